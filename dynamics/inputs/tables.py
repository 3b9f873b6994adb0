"""Cut a table's file into cells, find its block of rows, and settle its decimal mark.

Empty cells are kept, so that a column's number is the one that a spreadsheet shows. What the
columns mean is left to `channels.py`.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from dynamics.errors import InputError
from dynamics.inputs.headers import (
    AXIS_NAMES,
    INDEX_NAMES,
    is_comment,
    is_unit,
    read_headings,
    split_cells,
    unit_in_label,
)
from dynamics.inputs.preamble import Preamble
from dynamics.inputs.text import is_number, read_text, thousands_separator, to_number_with_mark

DECIMAL_COMMAS = " If its commas are decimal marks, separate the columns by ; or a tab instead."
_COMMENT = re.compile(r"(^|\s)(#|%|!|//).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0!|[A-Z]{3,6}[!?])")
# Programs pad a short column with one of these.
_FILLER = re.compile(r"|[-–—]+|[-+]?nan|#?n/?a|#nv|null|none", re.IGNORECASE)
# This matches a number with a slip in it, or what stands in for a number.
_DAMAGED = re.compile(
    r"[-+–(]?[.,]?\d\S*( \S+)?|[-+–]?[\dOoIl.,]+|[^\w\s]+|\S{1,2}\d*[.,]\d+|#\S+[!?A]"
    r"|(?i:[-+]?(nan|inf|infinity|n/?a|null))"
)


class _Line(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: str  # without its comment
    separator: str  # a space stands for any run of blanks
    cells: list[str]


@dataclass
class Columns:
    """The rows of a table as columns of text, with the lines around them."""

    path: Path
    cells: list[tuple[str, ...]]  # column by column
    line_numbers: list[int]  # row by row
    typical_places: tuple[int, ...]  # the columns in which a typical row has its numbers
    separator: str
    header: list[str]  # the lines above the rows
    comments: list[str]  # the comments among and below the rows
    decimal_mark: str = "."
    doubts: list[str] = field(default_factory=list)  # sentences that the user must be shown

    @cached_property
    def full_places(self) -> list[int]:
        """The places, from 0, of the columns that hold a number in every row."""
        return [place for place, cells in enumerate(self.cells) if all(map(is_numeric, cells))]

    @cached_property
    def numbers(self) -> list[list[float]]:
        """The values in the columns at `full_places`."""
        return [self._converted(place, len(self.line_numbers)) for place in self.full_places]

    def column(self, place: int, length: int | None = None) -> list[float]:
        """Return the first `length` numbers of a column, or refuse the first cell that is none."""
        if place in self.full_places:
            return self.numbers[self.full_places.index(place)][:length]
        return self._converted(place, length or len(self.line_numbers))

    def length(self, place: int) -> int:
        """Return the number of cells in a column, without the padding at its end."""
        cells = self.cells[place]
        return next((n for n in range(len(cells), 0, -1) if not _FILLER.fullmatch(cells[n - 1])), 0)

    def fault(self, row: int, complaint: str) -> InputError:
        return _bad_line(self.path, self.line_numbers[row], complaint)

    def _converted(self, place: int, length: int) -> list[float]:
        values = []
        for row, cell in enumerate(self.cells[place][:length]):
            value = to_number_with_mark(cell, self.decimal_mark)
            if value is None and is_numeric(cell):
                raise InputError(
                    f"{self.path}, line {self.line_numbers[row]}: {cell!r} is no number if the "
                    f"decimal mark is {self.decimal_mark!r}. Use one decimal mark throughout."
                )
            if value is None:
                raise self.fault(row, _not_a_number(cell, place))
            values.append(value)
        return values


def read_columns(path: Path, keys: Mapping[str, Any] | None = None) -> Columns:
    """Read the block of rows in a file.

    `keys` are the run file's keys for this table. They are None for a band, which has no keys, so
    that no message advises one.
    """
    raw_lines = read_text(path)[0].split("\n")
    lines = [line for n, text in enumerate(raw_lines, 1) if any((line := _cut(n, text)).cells)]
    while lines and all(map(_FILLER.fullmatch, lines[-1].cells)):
        lines.pop()
    first_row = _find_first_row(lines)
    rows = lines[first_row:]
    header_length = rows[0].number - 1 if rows else 0
    header = [text for text in raw_lines[:header_length] if text.strip(" \t,;")]
    if rows and first_row:
        _refuse_damaged_first_row(path, lines[:first_row], rows)
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two rows of numbers, but has {len(rows)}.")
    doubts: list[str] = []
    if keys is not None and _is_one_column_with_commas(path, rows, header, keys, doubts):
        rows = [row._replace(separator=";", cells=[row.text.strip()]) for row in rows]
    rows = _without_alignment_tabs(rows, header)
    typical_places = _typical_places(rows)
    _refuse_short_rows(path, rows, typical_places)
    table = Columns(
        path=path,
        cells=list(zip_longest(*(row.cells for row in rows), fillvalue="")),
        line_numbers=[row.number for row in rows],
        typical_places=typical_places,
        separator=rows[-1].separator,
        header=header,
        comments=[x[0] for x in map(_COMMENT.search, raw_lines[header_length:]) if x][-100:],
        doubts=doubts,
    )
    table.decimal_mark = _decimal_mark(table, keys)
    if not table.numbers:
        table.column(typical_places[0])  # This refuses the first damaged cell.
    return table


def is_numeric(cell: str) -> bool:
    """Return whether a cell holds a number, with or without a separator between its thousands."""
    return is_number(cell) or thousands_separator(cell) is not None


def _cut(number: int, text: str) -> _Line:
    """Cut one line at the separator that makes the best row of it."""
    if not _SPREADSHEET_ERROR.search(text):
        text = _COMMENT.sub("", text)
    separators = [mark for mark in ";\t|" if mark in text]
    separators += [" "] if " " in text.strip() else []
    separators += [","] if "," in text or not separators else []
    candidates = []
    for separator in separators:
        line = _Line(number, text, separator, _cells(text, separator))
        if separator == " " and "," in text and not re.search(r"[^,\s]\s+[^,\s]", text):
            line = line._replace(separator=",")  # Its spaces only pad its commas.
        if len(separators) == 1 or all(is_numeric(cell) for cell in line.cells if cell):
            return line
        candidates.append(line)
    # The line holds text, in which spaces are more likely to separate words than columns.
    candidates.sort(key=lambda line: line.separator == " ")
    return max(candidates, key=lambda line: min(2, sum(map(is_numeric, line.cells))))


def _cells(text: str, separator: str) -> list[str]:
    if separator == " ":
        filled_part = text.strip().rstrip(", ")
        cells = [cell.strip("\"'") for cell in re.split(r"\s*,\s+|\s+,?", filled_part)]
        return cells + [""] * (text.count(",") - filled_part.count(","))
    cells = split_cells(text, separator)
    return [cell.removesuffix(",") for cell in cells] if separator == "\t" else cells


def _number_places(cells: Sequence[str]) -> tuple[int, ...]:
    """Return the places of a row's numbers, without those in any notes beside the row."""
    places: list[int] = []
    if is_numeric(cells[0]):
        for place, cell in enumerate(cells):
            if is_numeric(cell):
                places.append(place)
            elif not _FILLER.fullmatch(cell):
                break
        return tuple(places)
    # Where labels or settings come first, the samples are the last run of numbers.
    for place in reversed(range(len(cells))):
        if is_numeric(cells[place]):
            places.insert(0, place)
        elif places:
            break
    return tuple(places)


def _typical_places(lines: Sequence[_Line]) -> tuple[int, ...]:
    """Return where most of the last three lines with numbers have them."""
    votes: Counter[tuple[int, ...]] = Counter()
    for line in reversed(lines):
        if places := _number_places(line.cells):
            votes[places] += 1
        if votes.total() == 3:
            break
    return max(votes, key=lambda places: (votes[places], len(places)), default=())


def _find_first_row(lines: Sequence[_Line]) -> int:
    """Return the index of the first line that holds only numbers or is laid out as the last are."""
    places = _typical_places(lines)
    if not places:
        return len(lines)
    model = next(line for line in reversed(lines) if _number_places(line.cells) == places)
    # Settings beside the rows take two columns or more, and a label is in every row.
    allows_leading_text = places[0] > 1 or bool(model.cells[0])

    def fits(line: _Line) -> bool:
        is_alike = line.separator == model.separator and len(line.cells) > places[-1]
        return is_alike and all(is_numeric(line.cells[place]) for place in places)

    first_row = next(
        index
        for index, line in enumerate(lines)
        if all(is_numeric(cell) for cell in line.cells if cell)
        or (fits(line) and (allows_leading_text or not line.cells[0]))
    )
    # If later rows start with a remark, the first rows may do so too.
    if places[0] == 1 and any(line.cells[0] for line in lines[first_row:]):
        while first_row and fits(lines[first_row - 1]):
            first_row -= 1
    return first_row


def _refuse_damaged_first_row(path: Path, above: Sequence[_Line], rows: Sequence[_Line]) -> None:
    """Refuse a last line of text that is laid out as a row, so that it cannot pass for a title."""
    line = above[-1]
    places = _typical_places(rows)
    all_cells = _cells(line.text, rows[0].separator)
    cells = [cell for cell in all_cells if cell]
    damaged = [cell for cell in cells if not is_numeric(cell)]
    # A row of units may read "meV,1", or hold a dash for each column that has no unit.
    is_unit_row = is_unit(cells[0]) or (cells[0] == "-" and len(damaged) == len(cells))
    if not damaged or is_unit_row or cells[0].lower() in INDEX_NAMES:
        return
    has_sample = any(map(is_numeric, (x for n, x in enumerate(all_cells) if n in places)))
    if has_sample and places[0] > 0 and 1 < places[-1] < len(all_cells):
        is_damaged = True
    elif all(map(_DAMAGED.fullmatch, cells)):
        # A lone run of symbols is a rule under the header.
        is_damaged = len(cells) > 1 or cells[0] in ("--", "?") or bool(re.search(r"\w", cells[0]))
        is_damaged &= len(cells) > 1 or len(places) == 1 or " " not in cells[0]
    elif _is_named_number(line) and (
        cells[0].endswith((":", "="))
        or not all(Preamble([x.text]).other_lines for x in above[-2:])
        or (len(above) > 1 and _is_named_number(above[-2]))
    ):
        is_damaged = False
    else:
        is_brief = all(len(cell.split()) <= 2 for cell in cells)
        fits = len(all_cells) == len(rows[0].cells) and has_sample
        fits &= rows[0].separator != " " or is_numeric(cells[0]) or len(damaged) == 1
        is_damaged = is_brief and (fits or (len(cells) == 2 and len(damaged) == 1))
    if is_damaged:
        faults = [(n, x) for n, x in enumerate(all_cells) if n in places and not is_numeric(x)]
        place, cell = faults[0] if faults else (0, damaged[0])
        raise _bad_line(path, line.number, _not_a_number(cell, place))


def _is_named_number(line: _Line) -> bool:
    cells = [cell for cell in line.cells if cell]
    is_name = (len(cells[0]) > 2 or cells[0] in "Xx") and not _DAMAGED.fullmatch(cells[0])
    return is_name and any(map(is_numeric, cells[1:]))


def _is_one_column_with_commas(
    path: Path, rows: list[_Line], header: list[str], keys: Mapping[str, Any], doubts: list[str]
) -> bool:
    """Return whether rows such as "0,50" are one number each, and not two."""
    if not all(is_numeric(row.text.strip()) and row.cells[-1] for row in rows):
        return False
    texts_with_comma = [row.text.strip() for row in rows if "," in row.text]
    if not texts_with_comma or keys.get("decimal_mark") == ",":
        return bool(texts_with_comma)
    if "decimal_mark" in keys and any(thousands_separator(x) != "," for x in texts_with_comma):
        return False
    preamble = Preamble(header)
    has_step = "step" in keys or preamble.step is not None
    last_line = "".join(preamble.other_lines[-1:]).rstrip(",; ")
    if set(re.findall(r"[^\W\d_]+", last_line.lower().replace("(t)", ""))) & set(
        AXIS_NAMES["time"]
    ):
        return False
    has_two_names = "," in last_line or sum(map(is_unit, re.findall(r"[^\W_]{2,}", last_line))) > 1
    has_one_name = bool(last_line) and not has_two_names and not is_comment(last_line)
    has_one_unit = has_one_name and is_unit(unit_in_label(last_line))
    # Nobody writes an integer as 05 or −0.
    is_padded = any(re.search(r",0\d|^-0,", text) for text in texts_with_comma)
    is_ragged = len(texts_with_comma) < len(rows)
    first_cells = [row.cells[0] for row in rows]
    if len(set(first_cells)) == len(rows) and not is_ragged:  # These could be times or an index.
        if has_one_unit and not has_step and "decimal_mark" not in keys:
            doubts.append(
                f"{path} has one heading, but its commas were taken to separate two columns. If "
                'they are decimal marks, set decimal_mark = ",", and if not, decimal_mark = ".".'
            )
        return has_step and (has_one_unit or is_padded)
    if is_padded or has_one_unit:
        return True
    if has_two_names or not has_step:
        return False
    if is_ragged or "decimal_mark" in keys:
        return is_ragged or has_one_name
    doubt = (
        f"{path}, line {rows[0].number}: {rows[0].text.strip()!r} could be one number or two. Set "
        'decimal_mark = "," if it is one number, or decimal_mark = "." if it is two.'
    )
    if "column" not in keys:
        raise InputError(doubt)
    doubts.append(f"{doubt} It was taken as two.")
    return False


def _without_alignment_tabs(rows: list[_Line], header: list[str]) -> list[_Line]:
    """Drop the empty cells of a file whose tabs only indent its rows or line them up."""
    if all("" not in row.cells[:-1] or row.separator != "\t" for row in rows):
        return rows
    patterns = {tuple(n for n, cell in enumerate(row.cells) if cell) for row in rows}
    counts = set(map(len, patterns))
    heading = split_cells(header[-1], "\t") if header else []
    named_places = tuple(n for n, cell in enumerate(heading) if cell)
    if len(counts) > 1 or len(named_places) > max(counts):
        return rows
    # A gap that is in every row is an empty column if it has a unit, or lies among single tabs.
    places = min(patterns)
    headings = read_headings(header, "\t", max(len(row.cells) for row in rows), places)[0]
    if len(patterns) == 1 and any(
        is_unit(headings[place].unit) for place in range(places[-1]) if place not in places
    ):
        return rows
    has_single_tab = any(right - left == 1 for left, right in pairwise(places))
    has_inner_gap = places[-1] - places[0] >= len(places)
    is_indented = len(named_places) != len(places) and not has_inner_gap
    is_aligned_to_names = len(named_places) == len(places) and named_places != places
    if len(patterns) == 1 and has_single_tab and not (is_indented or is_aligned_to_names):
        return rows
    return [row._replace(cells=[cell for cell in row.cells if cell]) for row in rows]


def _refuse_short_rows(path: Path, rows: Sequence[_Line], places: Sequence[int]) -> None:
    """Refuse a row that lacks a cell, since nothing shows which of its columns is missing."""
    for row in rows:
        if not any(map(is_numeric, row.cells)) and len(places) > 1:
            raise InputError(
                f"{path}, line {row.number}: {row.text.strip()[:80]!r} holds no number. If it "
                "starts another table, keep only one table in the file. If it is a remark, start "
                "it with #."
            )
        if len(row.cells) <= places[-1]:
            count = "1 column" if len(row.cells) == 1 else f"{len(row.cells)} columns"
            error = _bad_line(
                path, row.number, f"{row.text.strip()[:80]!r} has {count}, not {places[-1] + 1}"
            )
            raise InputError(f"{error}{DECIMAL_COMMAS}") if row.separator == "," else error


def _decimal_mark(table: Columns, keys: Mapping[str, Any] | None) -> str:
    """Return the decimal mark. A number such as 1.250 or 1,250 does not show it by itself."""
    if keys and "decimal_mark" in keys:
        if keys["decimal_mark"] not in (".", ","):
            raise InputError(f'decimal_mark must be "." or ",", not {keys["decimal_mark"]!r}.')
        return str(keys["decimal_mark"])
    cells = [cell for column in table.cells for cell in column if "," in cell or "." in cell]
    cells = [cell for cell in cells if is_numeric(cell)]
    for cell in cells:
        if not is_number(cell):  # Its thousands are grouped beyond doubt, as in 1.250,5.
            return "." if to_number_with_mark(cell, ".") is not None else ","
    with_comma = [cell for cell in cells if "," in cell]
    with_point = [cell for cell in cells if "." in cell]
    if with_comma and with_point:
        remedy = "Use one decimal mark, and no thousands separator"
        for mark, others in ((",", with_point), (".", with_comma)):
            if keys is not None and all(map(thousands_separator, others)):
                remedy += f'; or if {others[0]!r} counts thousands, set decimal_mark = "{mark}"'
        raise InputError(
            f"{_locate(table, with_comma[0])}: {with_comma[0]!r} has a comma while other numbers "
            f"have a point, so one of them may separate thousands. {remedy}."
        )
    mark = "," if with_comma else "."
    # Where commas separate the columns, a point is always the decimal mark.
    is_settled = mark == "." and table.separator == "," and len(table.cells) > 1
    if cells and all(map(thousands_separator, cells)) and not is_settled:
        _question_thousands(table, cells[0], mark, has_keys=keys is not None)
    return mark


def _question_thousands(table: Columns, cell: str, mark: str, has_keys: bool) -> None:
    """Refuse, or note as a doubt, a table in which every `mark` could separate thousands."""
    other_mark = "," if mark == "." else "."
    as_decimal = to_number_with_mark(cell, mark)
    as_thousands = to_number_with_mark(cell, other_mark)
    remedy = "Write the numbers with no thousands separator, or with four decimals."
    if has_keys:
        remedy = (
            f'Set decimal_mark = "{mark}" if it is {as_decimal:g}, or decimal_mark = '
            f'"{other_mark}" if it is {as_thousands:g}.'
        )
    doubt = (
        f"{_locate(table, cell)}: the {'point' if mark == '.' else 'comma'} in {cell!r} is "
        f"ambiguous; it could be a decimal mark or separate thousands. {remedy}"
    )
    # A program that pads decimals with zeros, as in 1.000, would not write 0 in the same column.
    is_inconsistent = any(
        any("." not in x for x in column) and any("." in x and x.endswith("0") for x in column)
        for column in map(table.cells.__getitem__, table.full_places)
    )
    if mark == "," or (is_inconsistent and table.separator != " "):
        raise InputError(doubt)
    table.doubts.append(doubt)


def _locate(table: Columns, cell: str) -> str:
    row = min(column.index(cell) for column in table.cells if cell in column)
    return f"{table.path}, line {table.line_numbers[row]}"


def _not_a_number(cell: str, place: int) -> str:
    return f"{cell[:40]!r} is not a plain finite number" if cell else f"column {place + 1} is empty"


def _bad_line(path: Path, number: int, complaint: str) -> InputError:
    # Commenting out a sample would shift all later ones in a file with no times.
    return InputError(
        f"{path}, line {number}: {complaint}. Correct it, or start the line with # if it is no "
        "row of the table."
    )
