"""Two-column tables, however they were saved."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from dynamics.errors import InputError
from dynamics.inputs.numbers import is_number, may_group_thousands, to_number
from dynamics.inputs.text import read_text

_COMMENT = re.compile(r"(^|\s)(#|%|!|//).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0!|[A-Z]{3,6}[!?])")
_UNIT = r"\([^()]*\)|\[[^\[\]]*\]|/\s*\w+"
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|n/?a|null)", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    first: list[float]
    second: list[float]
    names: list[str]  # the first words of a header's two columns, in lower case, or empty
    units: list[str]  # the two bracketed words of a header such as "t (ns), V (mV)", or empty


def read_columns(path: Path) -> Columns:
    """Lines of text above the numbers are a header. Any other line must be two numbers."""
    rows: list[tuple[int, list[str]]] = []
    names, units, below_header = ["", ""], ["", ""], False
    for number, line in enumerate(read_text(path)[0].split("\n"), start=1):
        cells = _cells(line)
        if len(cells) == 2 and all(map(is_number, cells)):
            rows.append((number, cells))
        elif cells and (rows or _looks_like_data(cells, below_header)):
            raise InputError(f"{path}, line {number}: {_complaint(line.strip()[:80], cells)}")
        elif not rows:
            header = _header_columns(line)
            # Two words with only a space between them may as well be a title.
            below_header = len(cells) == 2 and bool(re.search(r"[;,\t|]|^\s*\S \S\s*$", line))
            names, units = _names(header) or names, _units(header) or units
    if len(rows) < 2:
        raise InputError(
            f"{path} needs at least two rows of two numbers each, but has {len(rows)}."
        )
    _check_commas(path, rows)
    first, second = ([to_number(cells[side]) for _, cells in rows] for side in (0, 1))
    return Columns(first, second, names, units)


def _cells(line: str) -> list[str]:
    line = (line if _SPREADSHEET_ERROR.search(line) else _COMMENT.sub("", line)).strip()
    separator = next((mark for mark in ";\t|" if mark in line), None)
    if separator is None and (('"' in line and '" ' not in line) or not re.search(r"\s", line)):
        separator = ","
    if separator is None:
        cells = re.split(r"\s*,\s+|\s+,?", line.rstrip(", "))
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    return [cell for cell in cells if cell]


def _looks_like_data(cells: list[str], below_header: bool) -> bool:
    """A damaged first row must not pass for a title."""
    numeric = [is_number(cell) or bool(_MISSING.fullmatch(cell)) for cell in cells]
    if all(numeric) or _SPREADSHEET_ERROR.match(cells[0]):
        return True
    if below_header and len(cells) == 2 and numeric[1]:
        return True
    near = re.fullmatch(r"[-+]?[\d.,]+\w{0,3}[\d.,]*|\w?[.,]\d+", cells[0]) is not None
    return (len(cells) <= 2 and (numeric[0] or near)) or (numeric[0] and sum(numeric) > 1)


def _complaint(line: str, cells: list[str]) -> str:
    if len(cells) == 2:
        bad = next(cell for cell in cells if not is_number(cell))
        return f"{bad[:40]!r} is not a plain finite number. Correct it, or start the line with #."
    hint = (
        " With decimal commas, separate the columns by ; or a tab." if line.count(",") > 1 else ""
    )
    return f"{line!r} has {len(cells)} columns, not two. Correct it, or start it with #.{hint}"


def _check_commas(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not commas:
        return
    number, cell = commas[0]
    if any("." in cell for _, cells in rows for cell in cells):
        raise InputError(
            f"{path}, line {number}: {cell!r} has a comma while other numbers have a point, so one "
            "of them may separate thousands. Use one decimal mark, and no thousands separator."
        )
    if all(may_group_thousands(cell) for _, cell in commas):
        raise InputError(
            f"{path}, line {number}: the comma in {cell!r} is ambiguous; it could be a decimal "
            "mark or separate thousands. Use decimal points, and no thousands separator."
        )


def _header_columns(line: str) -> list[str]:
    """The two columns of a header such as "t (ns), V [mV]" or "t/ns V/mV"; none for a title."""
    line = line.strip().lstrip("#%!").strip()
    ways = (
        re.split(r"[;,\t|]", line.strip(";,\t|")),
        re.findall(rf"[^\s(\[/]+(?:\s*(?:{_UNIT}))?", line),
        re.findall(_UNIT, line),
    )
    return next((columns for columns in ways if len(columns) == 2), [])


def _names(header: list[str]) -> list[str]:
    words = [re.search(r"[^\W\d_]+", column) for column in header]
    return [word[0].lower() if word else "" for word in words]


def _units(header: list[str]) -> list[str]:
    found = [re.search(_UNIT, column) for column in header]
    return [unit[0].strip("()[]/ ") if unit else "" for unit in found] if any(found) else []
