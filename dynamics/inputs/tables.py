"""The numbers of a table, however it was saved."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from dynamics.errors import InputError
from dynamics.inputs.numbers import is_number, may_group_thousands, to_number
from dynamics.inputs.spelling import usual_symbol
from dynamics.inputs.text import read_text

DECIMAL_COMMAS = " With decimal commas, separate the columns by ; or a tab."
_COMMENT = re.compile(r"(^|\s)(#|%|!|//).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0!|[A-Z]{3,6}[!?])")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|n/?a|null)", re.IGNORECASE)
# A number with a slip in it, or what stands in for one.
_DAMAGED = re.compile(r"[-+–(]?[.,]?\d\S*( \S+)?|[-+–]?[\dOoIl.,]+|[^\w\s]+|\S{1,2}\d*[.,]\d+")


@dataclass(frozen=True)
class Columns:
    numbers: list[list[float]]  # column by column
    header: list[str]  # the lines above the numbers
    separator: str | None  # between the columns; None for spaces


def read_columns(path: Path) -> Columns:
    """Lines of text above the numbers are a header. Any other line is a row like the first."""
    rows: list[tuple[int, list[str]]] = []
    lines, aside = _without_side_notes(read_text(path)[0].split("\n"))
    texts: list[int] = []
    remarks = False  # whether the last column is for text
    for number, line in enumerate(lines, start=1):
        cells = _cells(line)
        cells = cells[:-1] if remarks and len(cells) > 1 and not is_number(cells[-1]) else cells
        width = len(rows[0][1]) if rows else len(cells)
        if cells and len(cells) == width and all(map(is_number, cells)):
            rows.append((number, cells))
        elif cells and (rows or _looks_like_data(cells)):
            raise _bad_line(path, number, line, cells, width if rows else None)
        elif cells:
            texts.append(number)
            remarks = cells[-1].lower() in ("comment", "comments")
    if rows and texts and not _ends_a_preamble([lines[n - 1] for n in texts[-2:]]):
        line = lines[texts[-1] - 1]
        if cells := _as_damaged_row(line, lines[rows[0][0] - 1]):
            raise _bad_line(path, texts[-1], line, cells, len(rows[0][1]))
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two rows of numbers, but has {len(rows)}.")
    _check_commas(path, rows)
    header = [line[:500] for line in [*aside, *lines[: rows[0][0] - 1]] if line.strip(" \t,;")]
    numbers = [list(map(to_number, x)) for x in zip(*(cells for _, cells in rows), strict=True)]
    return Columns(numbers, header, _separator(lines[rows[0][0] - 1]))


def _without_side_notes(lines: list[str]) -> tuple[list[str], list[str]]:
    """Some oscilloscopes put their settings into three columns to the left of the first rows."""
    filled = [line for line in lines if line.strip()]
    parts = [line.split(",", 3) for line in lines]
    if not filled or not filled[0].lstrip('"').startswith("Record Length"):
        return lines, []
    if not all(
        len(x) == 4 and is_number(x[3].split(",")[0].strip()) for x in parts if x[0] or x[1:]
    ):
        return lines, []
    return [x[-1] for x in parts], [",".join(x[:2]) for x in parts if x[0]]


def _ends_a_preamble(lines: list[str]) -> bool:
    """Two lines of names with numbers are settings, where one alone could be a damaged row."""
    cells = [_cells(line) for line in lines]
    if len(cells) < 2 or not all(len(x[0]) > 2 or x[0] in "Xx" for x in cells):
        return False
    return cells[1][0].lower() == "sequence" or all(is_number(x[-1]) for x in cells)


def _separator(row: str) -> str | None:
    row = _COMMENT.sub("", row)
    spaced = re.search(r"[^,\s] +[^,\s]", row.strip())
    return next((mark for mark in ";\t|" if mark in row), None if spaced else ",")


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
    separator = _separator(row)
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


def _bad_line(
    path: Path, number: int, line: str, cells: list[str], width: int | None
) -> InputError:
    """`width` is that of the other rows, if there are any yet."""
    if width in (None, len(cells)):
        bad = next(cell for cell in cells if not is_number(cell))
        complaint = (
            f"{bad[:40]!r} is not a plain finite number. Correct it, or start the line with #."
        )
    else:
        count = "1 column" if len(cells) == 1 else f"{len(cells)} columns"
        complaint = (
            f"{line.strip()[:80]!r} has {count}, not {width}. Correct it, or start it with #."
        )
        complaint += DECIMAL_COMMAS * (line.count(",") > 1)
    return InputError(f"{path}, line {number}: {complaint}")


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
