"""The one place where users' files become text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from dynamics.errors import InputError
from dynamics.limits import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put in place of a space or a minus sign, or in no place.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2212": "-"}
)


def read_text(path: Path) -> tuple[str, bool]:
    """The text of a file, and whether its encoding was a guess (Windows-1252)."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is above the size limit of {MAX_FILE_BYTES >> 20} MiB. Thin it out."
        )
    text, guessed = _decode(data, path)
    if re.search("[\x00-\x08]", text):
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return plain(re.sub("\r+\n|[\r\x85\u2028]", "\n", text)), guessed


def plain(text: str) -> str:
    """Return the text with composed accents, and with ordinary spaces and minus signs."""
    return unicodedata.normalize("NFC", text.translate(_PLAIN))


def _decode(data: bytes, path: Path) -> tuple[str, bool]:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data.count(0) > len(data) / 4:
        marked = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(marked or "utf-8"), False
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} is damaged or not text. Save it again as UTF-8.") from None
        return data.decode("cp1252", errors="replace"), True
