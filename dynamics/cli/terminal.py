"""How the command speaks: its exit statuses, and its printing.

Printing must work on a console that lacks Greek letters, and after the reader of a pipe has left.
"""

import codecs
import os
import sys
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

DONE = 0
FAILED = 1  # A computation failed, or missed its tolerance.
BAD_INPUT = 2
INTERRUPTED = 130  # This is what shells report after Ctrl-C.


SPELL_OUT = "scba-spell-out"  # the name of our handler for errors of encoding
_SPELLINGS = {"−": "-", "–": "-", "…": "...", "·": "*", "×": "x", "≥": ">=", "≤": "<=", "µ": "u"}
_SPELLINGS |= {"↑": "_up", "↓": "_down", "ħ": "hbar", "²": "^2"}


def say(text: str, end: str = "\n") -> None:
    """Print to standard output. It is no failure if the reader has left, as `head` does."""
    try:
        with suppress(BrokenPipeError):
            _print(text + end, sys.stdout)
    except OSError as error:
        raise OSError(error.errno, f"Cannot print to standard output: {error.strerror}") from None


def tell(text: str) -> None:
    """Print a line to standard error."""
    with suppress(OSError):
        _print(text + "\n", sys.stderr)


def warn(sentences: Iterable[str]) -> None:
    """Print each distinct sentence to standard error, as a warning."""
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
    """Return ASCII for a character that a codec failed on, such as "Gamma", and where to go on."""
    character = error.object[error.start]
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"]:
        return name[-1].title() if character.isupper() else name[-1].lower(), error.start + 1
    return _SPELLINGS.get(character, ascii(character)[1:-1]), error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)
