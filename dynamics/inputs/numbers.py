"""Numbers as people write them: with a decimal comma, or a Fortran exponent."""

import re

NUMBER = r"[-+–]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+–]?\d+)?"
_PLAIN = str.maketrans(",dD–", ".ee-")


def is_number(text: str) -> bool:
    return re.fullmatch(NUMBER, text, re.ASCII) is not None


def to_number(text: str) -> float:
    return float(text.translate(_PLAIN))


def may_group_thousands(text: str) -> bool:
    """Whether the comma in a number like 1,250 could as well separate thousands."""
    return re.fullmatch(r"[-+–]?[1-9]\d{0,2},\d{3}", text) is not None
