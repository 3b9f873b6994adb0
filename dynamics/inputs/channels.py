"""Choose the columns of a table that hold the times and the values.

Here a channel is one recorded signal, as on an oscilloscope, and not a channel of a lead.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.inputs.headers import (
    AXIS_NAMES,
    CHANNEL_NAME,
    INDEX_NAMES,
    Heading,
    first_word,
    is_comment,
    is_unit,
    read_headings,
    split_cells,
    without_unit,
)
from dynamics.inputs.preamble import Preamble
from dynamics.inputs.quantities import usual_symbol
from dynamics.inputs.tables import DECIMAL_COMMAS, Columns, is_numeric
from dynamics.inputs.text import NUMBER

_MOST_NOTES = 100  # rows beside which settings are looked for


@dataclass
class Channel:
    """The numbers of a waveform or a band as they stand in the file, and what it says of them."""

    axis: Array  # the times or energies; without `axis_heading`, the samples counted from 0
    values: Array
    axis_heading: Heading | None
    value_heading: Heading
    are_integers: bool  # whether the values are written with no decimals and no exponent
    is_alone: bool  # whether no other column could have been the values
    preamble: Preamble
    prose: list[str]  # the text that is neither a heading nor a known setting
    choice: str  # a sentence that names the chosen columns, if there were others


def chosen_channel(table: Columns, axis: str, keys: Mapping[str, Any]) -> Channel:
    """Return the channel that the run file's `keys` ask for. `axis` is "time" or "energy"."""
    layout = _Layout(table, axis)
    value = layout.find("column", keys)
    time = layout.find("time_column", keys)
    index = layout.index_column(keys, chosen=(time, value))
    places = [place for place in layout.data_places if place != index]
    axis_places = layout.axis_columns(places)
    if time is None:
        time = layout.time_column(places, axis_places, value, keys)
    channels = [place for place in places if place not in (time, *axis_places)]
    channels = channels or [place for place in places if place != time]
    if value is None and len(channels) == 1:
        value = channels[0]
    if value is None or value == time:
        raise layout.choice_error(channels)
    if value in channels:
        layout.preamble.select(channels.index(value), len(channels))

    # Where each channel has its own times, one pair of columns may end before the others.
    length = max(2, table.length(value), 0 if time is None else table.length(time))
    values = np.array(table.column(value, length))
    if time is None:
        axis_numbers = layout.sample_numbers(index, length, keys)
    else:
        axis_numbers = np.array(table.column(time, length))
    choice = f"The values are column {layout.describe(value)}"
    choice += "." if time is None else f", and the times column {layout.describe(time)}."
    return Channel(
        axis=axis_numbers,
        values=values,
        axis_heading=None if time is None else layout.headings[time],
        value_heading=layout.headings[value],
        are_integers=all(cell.lstrip("+-").isdecimal() for cell in table.cells[value][:length]),
        is_alone=len(channels) == 1,
        preamble=layout.preamble,
        prose=layout.prose,
        choice=choice if len(channels) > 1 else "",
    )


class _Layout:
    """The columns of a table with their headings. A column's place counts from 0."""

    def __init__(self, table: Columns, axis: str) -> None:
        self._table = table
        self._axis = axis
        self._path = table.path
        filled_places = [place for place in range(len(table.cells)) if table.length(place)]
        # Spaces cut a remark into its words, which all stand below one heading.
        headed_places = [
            place
            for place in filled_places
            if table.separator != " " or any(map(all, table.cells[max(place - 1, 0) : place + 1]))
        ]
        self.headings, prose = read_headings(
            Preamble(table.header).other_lines, table.separator, len(table.cells), headed_places
        )
        self.data_places, note_places = self._sort_columns(filled_places)
        note_columns = [table.cells[place][:_MOST_NOTES] for place in note_places]
        notes = ["\t".join(row) for row in zip(*note_columns, strict=True) if any(row)]
        self.preamble = Preamble([*table.header, *notes])
        self.prose = [*prose, *self.preamble.asides, *Preamble(notes).other_lines, *table.comments]
        # LabVIEW heads an empty column X_Value when it saves no times, and numbers only channels.
        self._lacks_times = self.headings[0].label == "X_Value" and 0 not in filled_places
        self._first_number = 0 if self._lacks_times else 1
        self._refuse_other_layouts()

    def find(self, key: str, keys: Mapping[str, Any]) -> int | None:
        """Return the place of the column that a key gives by name or by number, if it is set."""
        wanted = keys.get(key)
        if wanted is None:
            return None
        last_place = self.data_places[-1]
        matches = []
        if type(wanted) in (int, float) and wanted in range(1, last_place + self._first_number + 1):
            matches = [int(wanted) - self._first_number]
        elif isinstance(wanted, str):
            matches = self._places_named(wanted.strip())
        if len(matches) > 1:
            numbers = " and ".join(str(place + self._first_number) for place in matches)
            raise InputError(
                f"{key} is {wanted!r}, which names the columns {numbers} of {self._path}. Give the "
                "number of one of them."
            )
        if not matches:
            labels = [x.label for x in self.headings[1 - self._first_number : last_place + 1]]
            listed = "".join(f", {label!r}" for label in labels if label)
            raise InputError(
                f"{key} is {wanted!r}, but {self._path} has the columns 1 to {len(labels)}{listed}."
            )
        if matches[0] not in self.data_places:
            raise InputError(
                f"{key} is {wanted!r}, but that column of {self._path} holds no samples. They are "
                f"in the columns {', '.join(map(self.describe, self.data_places))}."
            )
        return matches[0]

    def index_column(self, keys: Mapping[str, Any], chosen: tuple[int | None, ...]) -> int | None:
        """Return the place of a first column that only counts the rows, if there is one."""
        first, *others = self.data_places
        if self._axis != "time" or not others or first in chosen or self._axis_rank(first) > 1:
            return None
        heading = self.headings[first]
        if self._lacks_times or is_unit(heading.unit) or CHANNEL_NAME.match(heading.label):
            return None
        numbers = self._numbers(first)
        labels = {label.lower().rstrip(".") for label in heading.labels}
        has_step = "step" in keys or self.preamble.step is not None
        counts_rows = _counts_rows(numbers)
        if labels & set(INDEX_NAMES) and _increases(numbers) and not (numbers % 1).any():
            is_called_index = heading.label.lower() in INDEX_NAMES and "time_unit" not in keys
            return first if (counts_rows and is_called_index) or has_step or others[1:] else None
        if not counts_rows:
            return None
        # Times may count 0, 1, 2 as well, so something else must also speak for an index.
        is_called_time = self._axis_rank(first) or keys.get("time_unit", "s") != "s"
        if "step" in keys or (has_step and not is_called_time):
            return first
        is_unnamed = not labels and all(self.headings[place].labels for place in others)
        has_other_times = any(map(self._axis_rank, others)) or chosen[0] is not None
        return first if len(others) > 1 and (is_unnamed or has_other_times) else None

    def axis_columns(self, places: list[int]) -> list[int]:
        """Return those of `places` whose headings speak most clearly of times, or of energies."""
        ranks = {place: self._axis_rank(place) for place in places}
        best_rank = max(1, *ranks.values())
        return [place for place in places if ranks[place] == best_rank]

    def time_column(
        self, places: list[int], axis_places: list[int], value: int | None, keys: Mapping[str, Any]
    ) -> int | None:
        """Return the place of the times that belong to `value`, or None if the file has none."""
        candidates = [place for place in axis_places if place != value]
        if len(places) == 1 or self._lacks_times:
            return None
        if "step" in keys:
            if any(self._axis_rank(place) > 1 for place in candidates):
                raise InputError(
                    f"{self._path} has a column of times, so step has no effect; remove it."
                )
            return None
        if len(candidates) == len(places):
            return places[0]
        if len(candidates) > 1:
            return self._paired_time_column(candidates, places, value)
        if value is None and candidates == self.data_places[1:] and len(candidates) == 1:
            heading = self.headings[candidates[0]]
            if self._axis_rank(candidates[0]) > 1 or heading.label == "T":
                raise self._swapped_error(candidates[0])
            return places[0]
        if candidates:
            self._question_weak_heading(candidates[0], places, value)
            return candidates[0]
        return self._unnamed_time_column(places, value, keys)

    def sample_numbers(self, index: int | None, length: int, keys: Mapping[str, Any]) -> Array:
        """Return how many steps lie between the first row and each row of a file with no times."""
        if self._axis != "time":
            raise InputError(
                f"{self._path} has no column of the energy. Put the energies before the band."
            )
        if index is not None:
            counts = self._numbers(index)[:length]
            # The key `step` is the time between rows. A step that the file states is the time for
            # each count of its index, which may skip numbers.
            return (counts - counts[0]) / (np.diff(counts).min() if "step" in keys else 1)
        gaps = np.diff(self._table.line_numbers[:length])
        if gaps.max() > gaps.min():
            line_number = self._table.line_numbers[int(gaps.argmax())] + 1
            self._table.doubts.append(
                f"{self._path}, line {line_number}: this line holds no sample, and no time was "
                "left for it. If a sample is missing there, fill it in; if not, delete the line."
            )
        return np.arange(length, dtype=float)

    def describe(self, place: int) -> str:
        label = self.headings[place].label
        number = place + self._first_number
        return f"{number} {label!r}" if label else str(number)

    def choice_error(self, channels: list[int]) -> InputError:
        """Return the refusal of a table in which several columns could be the values."""
        advice = "Keep only the energies and the band."
        if self._axis == "time":
            in_volts = [place for place in channels if self.headings[place].unit.endswith("V")]
            example = [*in_volts, *channels, self.data_places[-1]][0] + self._first_number
            advice = f"Choose the values by name or number, as in column = {example}"
            has_times = any(map(self._axis_rank, self.data_places)) or self._lacks_times
            advice += "." if has_times else ", and if the times are not first, time_column too."
        if len(self.data_places) > len(self._table.line_numbers):
            advice += " If the samples run along its rows, transpose it instead."
        if self._may_have_decimal_commas() and not any(x.label for x in self.headings):
            advice += DECIMAL_COMMAS
        count = "1 column" if len(self.data_places) == 1 else f"{len(self.data_places)} columns"
        listed = ", ".join(map(self.describe, self.data_places))
        return InputError(f"{self._path} has {count} of numbers: {listed}. {advice}")

    def _sort_columns(self, filled_places: list[int]) -> tuple[list[int], list[int]]:
        """Return the places of the columns of samples, and those of notes beside the rows."""
        table = self._table
        data_places: list[int] = []
        note_places: list[int] = []
        for place in filled_places:
            cells = table.cells[place]
            follows_samples = place - 1 in data_places
            has_numbers = any(map(is_numeric, cells))
            names_settings = Preamble(cells[:1]).is_from_oscilloscope
            # Spaces cannot mark an empty cell, so there a gap may belong to any column.
            may_be_shifted = table.separator == " " and has_numbers and follows_samples
            if place in table.full_places or place in table.typical_places:
                data_places.append(place)
            elif follows_samples and all(cell == "" or is_unit(cell) for cell in cells):
                # A column of units belongs to the numbers on its left. If they differ from row to
                # row, the joined text is no unit, and so that column will be refused.
                units = " or ".join(dict.fromkeys(filter(None, cells)))
                self.headings[place - 1].units.insert(0, units)
            elif self.headings[place].label and not may_be_shifted:
                # A channel full of text stays a candidate, so that no other is taken in its place.
                heading = self.headings[place]
                is_channel = is_unit(heading.unit) or CHANNEL_NAME.match(heading.label)
                if has_numbers or is_channel or re.fullmatch(rf"{NUMBER} ?[^\W\d]+", cells[0]):
                    data_places.append(place)
            elif follows_samples and (has_numbers or not (all(cells) or names_settings)):
                raise self._ragged_error(place)
            else:
                note_places.append(place)
        return data_places, note_places

    def _ragged_error(self, place: int) -> InputError:
        """Return the refusal of a column with no name in which only some rows have a number."""
        cells = self._table.cells[place]
        if all(cells):
            row = next(row for row, cell in enumerate(cells) if not is_numeric(cell))
            return self._table.fault(row, f"{cells[row][:40]!r} is not a plain finite number")
        row = next(row for row, cell in enumerate(cells) if cell)
        error = self._table.fault(row, f"{cells[row][:40]!r} is in a column that other rows lack")
        return InputError(f"{error}{DECIMAL_COMMAS}") if self._table.separator == "," else error

    def _refuse_other_layouts(self) -> None:
        """Refuse the layouts in which any choice of columns would give a wrong curve."""
        table = self._table
        if first_word(table.cells[0][0]) in AXIS_NAMES[self._axis] and len(self.data_places) > 2:
            raise InputError(f"{self._path} has its samples along its rows. Transpose it.")
        is_lone_axis = len(self.data_places) == 1 and self._axis_rank(self.data_places[0]) == 3
        if is_lone_axis and not any(map(is_comment, table.header[-1:])):
            raise InputError(
                f"{self._path} has numbers only in column {self.describe(self.data_places[0])}, "
                f"which holds the {self._axis}. Add a column of values."
            )
        names = split_cells(table.header[-1], ",") if table.header else []
        has_too_few_names = 1 < len(names) < len(self.data_places) and all(names)
        names_axis = first_word(",".join(names)) in AXIS_NAMES[self._axis]
        if has_too_few_names and names_axis and self._may_have_decimal_commas():
            raise InputError(
                f"{self._path} has {len(self.data_places)} columns, but {len(names)} names."
                f"{DECIMAL_COMMAS} If they are not, name every column."
            )

    def _may_have_decimal_commas(self) -> bool:
        table = self._table
        has_point = any("." in cell for column in table.cells for cell in column)
        return table.separator == "," and len(self.data_places) > 2 and not has_point

    def _places_named(self, name: str) -> list[int]:
        """Return the columns with this label. An exact match goes before a looser one."""
        for simplify in (str, without_unit):
            for fold in (str, str.casefold):
                matches = [
                    place
                    for place, heading in enumerate(self.headings)
                    if fold(name) in (fold(simplify(label)) for label in heading.labels)
                ]
                if matches:
                    return matches
        return []

    def _axis_rank(self, place: int) -> int:
        """Return how clearly a heading speaks of the axis, from 0 (not at all) to 3.

        A name such as "time" gives 3, and a unit of time alone gives 2. A hint gives 1: the bare
        T that may be a temperature, or a name such as "Relative time".
        """
        heading = self.headings[place]
        names = AXIS_NAMES[self._axis]
        has_unit = usual_symbol(heading.unit, self._axis) is not None or heading.unit == "min"
        if is_unit(heading.unit) and not has_unit:
            return 0
        if heading.label == "X_Value" or (heading.words and heading.words[0] in names):
            return 1 if heading.label[0] == "T" and heading.words[0] == "t" and not has_unit else 3
        if has_unit:  # A band's values may be energies too, but a waveform's are never times.
            return 2 if self._axis == "time" or place == self.data_places[0] else 0
        if re.fullmatch(r"[xX]\d+", heading.label):
            return 1
        return int(any(len(word) > 1 and word in (*names, "timestamp") for word in heading.words))

    def _paired_time_column(
        self, candidates: list[int], places: list[int], value: int | None
    ) -> int:
        """Choose among several columns of times the one that belongs to the column `value`."""
        channels = [place for place in places if place not in candidates]
        if value is None and len(channels) > 1:
            raise self.choice_error(channels)
        value = channels[0] if value is None else value
        numbers = {place: self._numbers(place) for place in candidates}
        # A column that repeats its numbers holds a parameter, such as a rise time.
        distinct = [x for x in candidates if np.unique(numbers[x]).size == numbers[x].size]
        candidates = distinct or candidates
        by_tag = [x for x in candidates if self._tag(x) and self._tag(x) == self._tag(value)]
        if len(by_tag) == 1 or len(candidates) == 1:
            return (by_tag or candidates)[0]
        ranks = [places.index(place) for place in candidates]
        are_apart = (np.diff(ranks) > 1).all()
        if are_apart and ranks[0] == 0 and ranks[-1] < len(places) - 1:
            return max(place for place in candidates if place < value)
        if are_apart and ranks[0] > 0 and ranks[-1] == len(places) - 1:
            return min(place for place in candidates if place > value)
        # Columns that give the same times in different units need no choice.
        shapes = [numbers[x] / (np.abs(numbers[x]).max(initial=0) or 1) for x in candidates]
        if all(x.size == shapes[0].size and np.allclose(x, shapes[0]) for x in shapes):
            units = [self.headings[place].unit for place in candidates]
            are_equal = all(np.array_equal(numbers[x], numbers[candidates[0]]) for x in candidates)
            if len(set(units)) == (1 if are_equal else len(units)):
                return max(candidates, key=lambda place: bool(self.headings[place].unit))
        raise InputError(self._time_column_doubt(candidates))

    def _tag(self, place: int) -> str:
        """Return what tells one pair of columns from the next, such as the 2 in "t2 (ns)"."""
        tag = re.search(r"(\d+|(?<=[ _])[^\W_]+)$", without_unit(self.headings[place].label))
        return tag[0].casefold() if tag else ""

    def _unnamed_time_column(
        self, places: list[int], value: int | None, keys: Mapping[str, Any]
    ) -> int | None:
        """Return the first column as that of the times, unless the file shows that it is not."""
        first = places[0]
        if self._axis != "time":
            return first
        heading = self.headings[first]
        numbers = self._numbers(first)
        is_monotonic = _increases(numbers) or _increases(-numbers) or not numbers.size
        is_channel = bool(CHANNEL_NAME.match(heading.label)) or is_unit(heading.unit)
        is_channel |= first_word(heading.label).startswith("temp")
        if self.preamble.step and (is_channel or not (is_monotonic or "time_unit" in keys)):
            return None
        rivals = [x for x in places[1:] if x != value and _increases(self._numbers(x))]
        rivals = [x for x in rivals if not np.array_equal(self._numbers(x), numbers)]
        if value is not None and rivals:
            doubt = self._time_column_doubt([first, *rivals])
            if is_channel or not is_monotonic or (_counts_rows(numbers) and rivals[0] == places[1]):
                raise InputError(doubt)
            if rivals[0] < value:
                self._table.doubts.append(f"{doubt} The first was taken.")
        if is_channel and (not is_monotonic or CHANNEL_NAME.match(heading.label)):
            return None
        return first

    def _question_weak_heading(self, time: int, places: list[int], value: int | None) -> None:
        """Doubt times that only a hint speaks for, if another column could be the times too."""
        if self._axis_rank(time) > 1 or value is None:
            return
        others = [x for x in places if x not in (time, value) and not self.headings[x].unit]
        if rivals := [place for place in others if _increases(self._numbers(place))]:
            doubt = self._time_column_doubt(sorted([time, *rivals]))
            if time != places[0]:
                raise InputError(doubt)
            self._table.doubts.append(f"{doubt} The first was taken.")

    def _time_column_doubt(self, places: list[int]) -> str:
        listed = " or ".join(map(self.describe, places))
        if self._axis != "time":
            return f"{self._path} may have its energies in column {listed}; keep only one."
        return f"{self._path} may have its times in column {listed}; set time_column."

    def _swapped_error(self, time: int) -> InputError:
        remedy = f", or set time_column = {time + 1}." if self._axis == "time" else "."
        return InputError(
            f"the header of {self._path} puts the {self._axis} in column {self.describe(time)}, "
            f"after the values, as if the two were swapped. Swap the columns{remedy} If only the "
            "header is in the wrong order, correct the header instead."
        )

    def _numbers(self, place: int) -> Array:
        """Return the numbers of a column without its padding, or none if a cell is damaged."""
        try:
            return np.array(self._table.column(place, self._table.length(place)))
        except InputError:
            return np.array([])


def _counts_rows(numbers: Array) -> bool:
    return numbers.size > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _increases(numbers: Array) -> bool:
    return numbers.size > 1 and bool((numbers[1:] > numbers[:-1]).all())
