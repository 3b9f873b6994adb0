"""Two-column tables, however they were saved."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from dynamics.errors import InputError
from dynamics.inputs.numbers import is_number, may_group_thousands, to_number
from dynamics.inputs.spelling import usual_symbol
from dynamics.inputs.text import read_text

_COMMENT = re.compile(r"(^|\s)(#|%|!|//).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0!|[A-Z]{3,6}[!?])")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|n/?a|null)", re.IGNORECASE)
# A number with a slip in it, or what stands in for one.
_DAMAGED = re.compile(r"[-+–(]?[.,]?\d\S*( \S+)?|[-+–]?[\dOoIl.,]+|[^\w\s]+|\S{1,2}\d*[.,]\d+")


@dataclass(frozen=True)
class Columns:
    first: list[float]
    second: list[float]
    header: list[str]  # the lines above the numbers


def read_columns(path: Path) -> Columns:
    """Lines of text above the numbers are a header. Any other line must be two numbers."""
    rows: list[tuple[int, list[str]]] = []
    lines, last_text = read_text(path)[0].split("\n"), 0
    for number, line in enumerate(lines, start=1):
        cells = _cells(line)
        if len(cells) == 2 and all(map(is_number, cells)):
            rows.append((number, cells))
        elif cells and (rows or _looks_like_data(cells)):
            raise InputError(f"{path}, line {number}: {_complaint(line.strip()[:80], cells)}")
        elif cells:
            last_text = number
    if rows and last_text:
        line, row = lines[last_text - 1], lines[rows[0][0] - 1]
        if cells := _as_damaged_row(line, row):
            raise InputError(f"{path}, line {last_text}: {_complaint(line.strip()[:80], cells)}")
    if len(rows) < 2:
        raise InputError(
            f"{path} needs at least two rows of two numbers each, but has {len(rows)}."
        )
    _check_commas(path, rows)
    first, second = ([to_number(cells[side]) for _, cells in rows] for side in (0, 1))
    return Columns(first, second, [line[:500] for line in lines[: rows[0][0] - 1] if line.strip()])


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


def _looks_like_data(cells: list[str]) -> bool:
    """A damaged first row must not pass for a title."""
    numeric = [is_number(cell) or bool(_MISSING.fullmatch(cell)) for cell in cells]
    if all(numeric) or _SPREADSHEET_ERROR.match(cells[0]):
        return True
    near = re.fullmatch(r"[-+]?[\d.,]+\w{0,3}[\d.,]*|\w?[.,]\d+", cells[0]) is not None
    return (len(cells) <= 2 and (numeric[0] or near)) or (numeric[0] and sum(numeric) > 1)


def _as_damaged_row(line: str, row: str) -> list[str]:
    """The cells of the last line of text, if it is laid out like the `row` of numbers below it."""
    line, row = (_COMMENT.sub("", text).strip() for text in (line, row))
    spaced = re.search(r"[^,\s] +[^,\s]", row)
    separator = next((mark for mark in ";\t|" if mark in row), None if spaced else ",")
    cells = [cell for x in line.split(separator) if (cell := x.strip().strip("\"'"))]
    numeric = [is_number(cell) for cell in cells]
    # A row of units may read "meV, 1", or hold a dash for each column that has none.
    if all(numeric) or usual_symbol(cells[0], "energy") or set(cells) == {"-"}:
        return []
    if all(_DAMAGED.fullmatch(cell) for cell in cells) and (len(cells) > 1 or line[-1].isdigit()):
        return cells
    is_brief = all(len(cell.split()) <= 2 for cell in cells)
    fits = len(cells) == 2 or (separator and sum(numeric) > 1)
    return cells if any(numeric) and is_brief and fits else []


def _complaint(line: str, cells: list[str]) -> str:
    if len(cells) == 2:
        bad = next(cell for cell in cells if not is_number(cell))
        return f"{bad[:40]!r} is not a plain finite number. Correct it, or start the line with #."
    hint = (
        " With decimal commas, separate the columns by ; or a tab." if line.count(",") > 1 else ""
    )
    count = "1 column" if len(cells) == 1 else f"{len(cells)} columns"
    return f"{line!r} has {count}, not two. Correct it, or start it with #.{hint}"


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
