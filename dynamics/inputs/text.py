"""Read text and numbers as people and their programs write them.

This is the one place where users' files become text, in whichever encoding they were saved. A
number may have a decimal comma, a Fortran exponent or grouped thousands.
"""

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

NUMBER = r"[-+–]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+–]?\d+)?"
_GROUPED = (
    r"[-+–]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?"
)
_NUMBER_PATTERN = re.compile(NUMBER, re.ASCII)
_GROUPED_PATTERN = re.compile(_GROUPED, re.ASCII)
_AS_IN_PYTHON = str.maketrans(",dD–", ".ee-")


def read_text(path: Path) -> tuple[str, bool]:
    """Return the text of a file, and whether its encoding was only guessed, as Windows-1252."""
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
    """Return the text in `data`, and whether its encoding was guessed.

    A byte-order mark decides if there is one. Many zero bytes mean UTF-16 without a mark.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data.count(0) > len(data) / 4:
        marked = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(marked or "utf-8"), False
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} is damaged or not text. Save it again as UTF-8.") from None
        return data.decode("cp1252", errors="replace"), True


def is_number(text: str) -> bool:
    """Return whether `text` is a finite number with no separator between its thousands."""
    return _NUMBER_PATTERN.fullmatch(text) is not None


def to_number(text: str) -> float:
    """Return the value of a text that `is_number` accepts."""
    return float(text.translate(_AS_IN_PYTHON))


def thousands_separator(text: str) -> str | None:
    """Return the character that could separate thousands in a number such as 1.250 or 1 250,5."""
    match = _GROUPED_PATTERN.fullmatch(text)
    return match["group"] if match else None


def may_group_thousands(text: str) -> bool:
    """Return whether the comma in a number like 1,250 could as well separate thousands."""
    return is_number(text) and thousands_separator(text) == ","


def to_number_with_mark(text: str, decimal_mark: str) -> float | None:
    """Return the value of `text` with this decimal mark, or None if it is then no number."""
    separator = thousands_separator(text)
    if separator not in (None, decimal_mark):
        text = text.replace(str(separator), "")
    other_mark = "," if decimal_mark == "." else "."
    return to_number(text) if other_mark not in text and is_number(text) else None
