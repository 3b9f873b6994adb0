"""Which columns of a table hold the times and the values, and what a preamble says of them."""

import csv
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.inputs.headers import AXIS_NAMES, Heading, is_unit, read_headings
from dynamics.inputs.numbers import is_number, to_number
from dynamics.inputs.tables import DECIMAL_COMMAS, Columns

_INDEX_NAMES = ("index", "idx", "sample", "samples", "sequence", "point", "nr", "no", "row", "#")
_BEYOND_DATA = ("comment", "comments", "start", "increment")
# The settings of a preamble, in lower case and without spaces or underscores.
_TIME_UNIT = ("horizontalunits", "xunit", "xunits", "xunitlabel", "hunit", "timeunit", "timeunits")
_VALUE_UNIT = ("verticalunits", "yunit", "yunits", "yunitlabel", "vunit")
_STEP = ("increment", "deltax", "sampleinterval", "xincr", "hresolution")
_ORIGIN = ("start", "x0", "xzero")


class Channel(NamedTuple):
    """Two columns, with what the header says of each, and the text that it says that in."""

    first: Array
    second: Array
    headings: tuple[Heading, Heading]
    header: list[str]


def chosen_channel(path: Path, table: Columns, axis: str, keys: Mapping[str, Any]) -> Channel:
    """`axis` is the kind of the first column; `keys` are the run file's, for this table."""
    numbers, layout = np.array(table.numbers), _Layout(table)
    time, value, channels = _columns(path, numbers, layout, axis, keys)
    header = layout.of(time, value)
    first, second = read_headings(header)
    channel = channels.index(value)
    second = second._replace(unit=second.unit or layout.value_unit(channel))
    if time is not None:
        first = first._replace(unit=first.unit or layout.time_unit)
        return Channel(numbers[time], numbers[value], (first, second), header)
    step, origin, unit = keys.get("step"), 0.0, ""
    if step is None:
        step, origin = layout.number(_STEP), layout.number(_ORIGIN) or 0.0
        unit = layout.time_unit or "s"
    if step is None or axis != "time":
        advice = " Give the time between its rows as step." * (axis == "time")
        raise InputError(f"{path} has no column of the {axis}.{advice}")
    times = origin + step * np.arange(numbers.shape[1])
    return Channel(times, numbers[value], (Heading(unit=unit), second), header)


def _columns(
    path: Path, numbers: Array, layout: "_Layout", axis: str, keys: Mapping[str, Any]
) -> tuple[int | None, int, list[int]]:
    """Where the times are, if anywhere; where the values are; and all that could be values."""
    time, value = (layout.find(path, key, keys.get(key)) for key in ("time_column", "column"))
    places = list(range(layout.width))
    named = [n for n in places if layout.word(n) in AXIS_NAMES[axis] and n != value]
    if "step" in keys and named:
        raise InputError(f"{path} has a column of times, so step has no effect; remove it.")
    # Times may count 0, 1, 2 as well, so the header or the keys must also speak for an index.
    counts = numbers[0, 0] in (0, 1) and (np.diff(numbers[0]) == 1).all()
    is_index = "step" in keys or layout.has_index or (layout.width > 2 and bool(named))
    if counts and is_index and axis == "time" and 0 not in (time, value, *named) and places[1:]:
        places.remove(0)
    if time is None and places[1:] and "step" not in keys and not layout.lacks_times:
        time = named[0] if named and layout.width > 2 else places[0]
        may_be_index = counts and time == 0 and not named and value not in (None, 1)
        if may_be_index and (np.diff(numbers[1]) > 0).all():
            raise InputError(f"{path} may have its times in column 1 or 2; set time_column.")
    channels = [n for n in places if n != time]
    if value is None and len(channels) == 1:
        value = channels[0]
    if value is None or value not in channels:
        raise _ambiguous(path, layout, axis, channels)
    return time, value, channels


def _ambiguous(path: Path, layout: "_Layout", axis: str, channels: list[int]) -> InputError:
    every = ", ".join(f"{n} {x!r}" if x else str(n) for n, x in enumerate(layout.names, start=1))
    advice = "Keep only the energies and the band."
    if axis == "time":
        advice = (
            f"Choose the values by name or number, as in column = {[*channels, 1][0] + 1}, and if "
            "the times are not first, time_column too."
        )
    hint = DECIMAL_COMMAS * (layout.separator == "," and not any(layout.names) and layout.width > 3)
    return InputError(f"{path} has {layout.width} columns: {every}. {advice}{hint}")


class _Layout:
    """The header of a table, cut into cells as its rows are."""

    def __init__(self, table: Columns) -> None:
        self._lines, self.separator, self.width = table.header, table.separator, len(table.numbers)
        self._cells = [self._split(line) for line in table.header]
        self._heads = self._heading_lines()
        self._settings = {_key(x[0]): x[1:] for x in self._cells if len(x) > 1}
        beside = [self._cells[n][self.width :] for n in self._heads]
        for names, values in pairwise(beside):
            self._settings |= {_key(a): [b] for a, b in zip(names, values, strict=False)}
        rows = [self._cells[n][: self.width] for n in self._heads]
        # Origin writes a row of names, one of units, and one of comments.
        if len(rows) == 3 and _are_units(rows[1]) and not _are_units(rows[2]):
            self._lines, rows = self._lines[: self._heads.pop()], rows[:2]
        self._has_unit_row = len(rows) > 1 and any(
            x == "-" or is_unit(x.strip("()[]")) for x in rows[-1]
        )
        worded = [row for row in rows if not is_number(row[-1])] or rows or [[""] * self.width]
        self.names = rows[-2] if self._has_unit_row else worded[-1]

    def word(self, place: int) -> str:
        return re.split(r"[\W_]", self.names[place].lower())[0]

    @property
    def has_index(self) -> bool:
        """Whether the first column is headed as a count of the rows."""
        firsts = {self._cells[n][0].lower() for n in self._heads}
        return bool(firsts & set(_INDEX_NAMES)) or (self.width > 2 and firsts == {""})

    @property
    def lacks_times(self) -> bool:
        return "increment" in self._settings

    @property
    def time_unit(self) -> str:
        is_labview = self._settings.get("xdimension", [""])[0] == "Time"  # which writes seconds
        return self._text(_TIME_UNIT, 0) or "s" * is_labview

    def value_unit(self, channel: int) -> str:
        return self._text(_VALUE_UNIT, channel).rpartition(":")[2].strip()

    def number(self, names: tuple[str, ...]) -> float | None:
        return to_number(text) if is_number(text := self._text(names, 0)) else None

    def find(self, path: Path, key: str, given: Any) -> int | None:
        """The place of a column that is `given` by its name, or by its number from 1."""
        if given is None:
            return None
        if type(given) in (int, float) and given in range(1, self.width + 1):
            return int(given) - 1
        wanted = str(given).strip().casefold()
        for cut in (r"$", r"\s*[(\[/].*"):  # with its unit, or without
            names = [re.sub(cut, "", name).casefold() for name in self.names]
            if isinstance(given, str) and names.count(wanted) == 1:
                return names.index(wanted)
        listed = "".join(f", {name!r}" for name in self.names if name)
        raise InputError(
            f"{key} is {given!r}, but {path} has the columns 1 to {self.width}{listed}."
        )

    def of(self, time: int | None, value: int) -> list[str]:
        """The header as if the table had only these two columns."""
        widths = {self.width, *(len(self._cells[n]) for n in self._heads)}
        if (time, value) == (0, 1) and widths == {2}:
            return self._lines
        found = list(self._lines)
        for n in self._heads:
            absent = "-" if self._has_unit_row and n == self._heads[-1] else "t"
            cells = self._cells[n]
            found[n] = f"{absent if time is None else cells[time]}\t{cells[value]}"
        return found

    def _heading_lines(self) -> list[int]:
        """The last few, which head the columns; a preamble has other numbers of cells."""
        found: list[int] = []
        for n in reversed(range(len(self._cells))[-3:]):
            cells = self._cells[n]
            if _key(cells[0]) in (*_TIME_UNIT, *_VALUE_UNIT, *_STEP, "x0") or cells[0][:1] == "*":
                break
            beside = (x.lower() in _BEYOND_DATA or is_number(x) for x in cells[self.width :])
            if len(cells) >= self.width and all(beside):
                found.insert(0, n)
        return found

    def _text(self, names: tuple[str, ...], place: int) -> str:
        cells = [x for name in names for x in self._settings.get(name, []) if x]
        return cells[min(place, len(cells) - 1)] if cells else ""

    def _split(self, line: str) -> list[str]:
        line = re.sub(r"^\s*(#|%|!|//) ?(?![,;\t])", "", line)
        if self.separator is None:
            return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", line) or [""]
        separator = self.separator
        if self.width == 1:  # a lone column does not show one
            separator = next((mark for mark in "\t;" if mark in line), ",")
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), None)
        cells = [x.strip() for x in row or [""]]
        while len(cells) > self.width and not cells[-1]:
            cells.pop()
        return cells[1:] if self.width == 1 and cells[0] == "X_Value" and len(cells) > 1 else cells


def _are_units(row: list[str]) -> bool:
    return any(len(x) > 1 or x == "s" for x in row if is_unit(x.strip("()[]")))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
