"""Print, whatever the terminal can show and whether or not anyone still reads."""

import codecs
import os
import sys
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

SPELL_OUT = "scba-spell-out"  # a way to encode what a console has no character for
_SPELLINGS = {"−": "-", "–": "-", "…": "...", "·": "*", "×": "x", "≥": ">=", "≤": "<=", "µ": "u"}
_SPELLINGS |= {"↑": "_up", "↓": "_down", "ħ": "hbar", "²": "^2"}


def say(text: str, end: str = "\n") -> None:
    """To standard output. A reader that has left, like `head`, is no failure."""
    try:
        with suppress(BrokenPipeError):
            _print(text + end, sys.stdout)
    except OSError as error:
        raise OSError(error.errno, f"Cannot print to standard output: {error.strerror}") from None


def tell(text: str) -> None:
    """To standard error."""
    with suppress(OSError):
        _print(text + "\n", sys.stderr)


def warn(sentences: Iterable[str]) -> None:
    for sentence in dict.fromkeys(sentences):
        tell(f"warning: {sentence}")


def _print(text: str, stream: Any) -> None:
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, SPELL_OUT).decode(encoding), end="", file=stream, flush=True)
    except OSError:
        # Python would try again when it exits, and fail with a traceback.
        with suppress(OSError, ValueError), Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _spell_out(error: Any) -> tuple[str, int]:
    character = error.object[error.start]
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"]:
        return name[-1].title() if character.isupper() else name[-1].lower(), error.start + 1
    return _SPELLINGS.get(character, ascii(character)[1:-1]), error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)
