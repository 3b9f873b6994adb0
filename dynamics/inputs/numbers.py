"""Numbers as people write them: with a decimal comma, a Fortran exponent or grouped thousands."""

import re

NUMBER = r"[-+–]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+–]?\d+)?"
_GROUPED = (
    r"[-+–]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?"
)
_NUMBER_PATTERN = re.compile(NUMBER, re.ASCII)
_GROUPED_PATTERN = re.compile(_GROUPED, re.ASCII)
_PLAIN = str.maketrans(",dD–", ".ee-")


def is_number(text: str) -> bool:
    """Return whether `text` is a finite number with no separator between its thousands."""
    return _NUMBER_PATTERN.fullmatch(text) is not None


def to_number(text: str) -> float:
    """Return the value of a text that `is_number` accepts."""
    return float(text.translate(_PLAIN))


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
