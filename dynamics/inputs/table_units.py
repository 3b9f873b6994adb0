"""Convert a table to rows of bare numbers, and say in a note how it was read.

A column's unit comes from the first of these that gives one: the run file's key, the column's
heading, an instrument's setting, a phrase in the header, and what oscilloscopes always write. Only
a file that states no unit at all is silently taken to be in the device's units.
"""

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.channels import Channel, chosen_channel
from dynamics.inputs.headers import (
    CHANNEL_NAME,
    Heading,
    declared_unit,
    ends_in_lone_letter,
    mentioned_unit,
    units_in_phrases,
)
from dynamics.inputs.preamble import SECONDS
from dynamics.inputs.quantities import convert, unit_in_header, usual_symbol
from dynamics.inputs.tables import Columns, read_columns
from dynamics.prefixes import handy_unit

_UNIT_KEYS = ("time_unit", "unit")
_USUAL_UNITS = {"time": "ns", "energy": "mV", "field": "mT"}
_SHORTEST_BARE_TABLE = 1e-5  # ps; the bare times of a shorter table are surely seconds
_SMALLEST_BARE_CHANNEL = 0.01  # mV; the bare values of a smaller channel are surely volts
_LARGEST_VOLTAGE = 50  # V; an oscilloscope's larger numbers are more likely codes or mV


class _Unit(NamedTuple):
    """The unit in which a column is read."""

    symbol: str  # empty for plain numbers and natural units
    factor: float  # converts the column to bare numbers
    words: str  # completes "was read with times …" in the note
    is_default: bool = False  # whether nothing gave a unit


def read_rows(
    path: Path, kinds: tuple[str, str], units: Units, keys: Mapping[str, Any]
) -> tuple[Array, str]:
    """Return a file's sorted rows in bare numbers, of shape (n, 2), and a note on the reading.

    Args:
        path: The file.
        kinds: What the two columns are: ("time", "energy") or ("time", "field") for a waveform,
            and ("energy", "number") for a band.
        units: The device's units.
        keys: The run file's keys for this table. Its `scale` is not applied here.
    """
    if "step" in keys:
        checks.positive("step", keys["step"])
    table = read_columns(path, keys if kinds[0] == "time" else None)
    channel = chosen_channel(table, kinds[0], keys)
    reading = _Reading(table, channel, kinds, units, keys)
    axis, axis_unit = reading.axis()
    values, value_unit = reading.values(axis_unit)
    try:
        rows = np.transpose(checks.sorted_columns(str(path), axis, values))
    except InputError as error:
        raise InputError(f"{error}{reading.hint_on_repeated_times()}") from None
    for doubt in table.doubts:
        warnings.warn(doubt, stacklevel=2)
    axis_name = "times" if kinds[0] == "time" else "energies"
    sentences = [
        f"{path.name} was read with {axis_name} {axis_unit.words} and values {value_unit.words}.",
        channel.choice,
        _extent(rows, kinds[0], axis_unit, value_unit, keys),
        *(doubt.replace(str(path), path.name) for doubt in table.doubts),
    ]
    return rows * [axis_unit.factor, value_unit.factor], " ".join(filter(None, sentences))


def written_rows(
    key: str, rows: Any, kinds: tuple[str, str], units: Units, keys: Mapping[str, Any]
) -> Array:
    """Return the rows that a run file itself lists, in bare numbers.

    A cell may carry a unit, which goes before the unit of its column.
    """
    try:
        factors = [unit.factor if unit else 1.0 for unit in _units_from_keys(keys, kinds, units)]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

    def in_column_units(row: Any) -> Any:
        if not isinstance(row, list | tuple) or len(row) != 2:
            return row
        return [
            convert(key, cell, kind, units) / factor if isinstance(cell, str) else cell
            for cell, kind, factor in zip(row, kinds, factors, strict=True)
        ]

    if isinstance(rows, list):
        rows = [in_column_units(row) for row in rows]
    return np.transpose(checks.two_columns(key, rows)) * factors


def _units_from_keys(
    keys: Mapping[str, Any], kinds: tuple[str, str], units: Units
) -> list[_Unit | None]:
    """Return the units that `time_unit` and `unit` set, with None for a key that is absent."""
    column_units: list[_Unit | None] = []
    for key, kind in zip(_UNIT_KEYS, kinds, strict=True):
        text = keys.get(key)
        if text is None:
            column_units.append(None)
        elif not units.energy:
            raise InputError(f'{key} needs a device with units. Add units = "meV" or the like.')
        elif conversion := isinstance(text, str) and unit_in_header(text, kind, units):
            column_units.append(_Unit(*conversion, words=f"in {conversion[0]}"))
        else:
            raise InputError(
                f"{key}: {text!r} is not a unit of {kind}. Use one such as {_USUAL_UNITS[kind]!r}."
            )
    return column_units


def _extent(
    rows: Array, axis: str, axis_unit: _Unit, value_unit: _Unit, keys: Mapping[str, Any]
) -> str:
    """Return the sentence of the note that gives a table's duration and range."""
    first, last = rows[[0, -1], 0]
    values = _interval(rows[:, 1].min(), rows[:, 1].max(), value_unit.symbol)
    if axis != "time":
        span = _interval(first, last, axis_unit.symbol)
        return f"Its energies run {span}, and its values range {values}."
    # Starting from seconds, 7000 ps is shown as 7 ns.
    seconds = SECONDS.get(axis_unit.symbol, 1.0)
    time_symbol = "s" if axis_unit.symbol in SECONDS else axis_unit.symbol
    symbol, size = handy_unit(time_symbol, (last - first) * seconds)
    duration = f"{(last - first) * seconds / size:.4g} {symbol}".strip()
    if first:
        duration += f" ({_interval(first * seconds, last * seconds, time_symbol)})"
    before_scale = ", before scale" if "scale" in keys else ""
    return f"It lasts {duration}, and its values range {values}{before_scale}."


def _interval(low: float, high: float, symbol: str) -> str:
    symbol, size = handy_unit(symbol, max(abs(low), abs(high)))
    return f"from {low / size:zg} to {high / size:zg} {symbol}".strip()


class _Reading:
    """The units of one channel. Its doubts are added to those of the table."""

    def __init__(
        self,
        table: Columns,
        channel: Channel,
        kinds: tuple[str, str],
        units: Units,
        keys: Mapping[str, Any],
    ) -> None:
        self._table = table
        self._path = table.path
        self._channel = channel
        self._preamble = channel.preamble
        self._kinds = kinds
        self._units = units
        self._keys = keys
        self._key_units = _units_from_keys(keys, kinds, units)

    def axis(self) -> tuple[Array, _Unit]:
        """Return the times or energies, and the unit that they are in."""
        numbers = self._channel.axis
        if self._channel.axis_heading is None:
            return self._stepped_times()
        unit = self._stated_unit(0, self._channel.axis_heading, self._preamble.time_unit)
        if unit is None and self._kinds[0] == "time" and self._units.energy:
            unit = self._inferred_time_unit(numbers)
        return numbers, unit or self._default_unit(0)

    def values(self, axis_unit: _Unit) -> tuple[Array, _Unit]:
        """Return the values, and the unit that they are in."""
        channel = self._channel
        if self._kinds[1] == "number":
            return channel.values, self._band_unit()
        unit = self._stated_unit(1, channel.value_heading, self._preamble.value_unit)
        has_times = channel.axis_heading is not None
        holds_codes = self._preamble.holds_codes(channel.values, channel.are_integers, has_times)
        if holds_codes and (channel.are_integers or not channel.value_heading.unit):
            return self._decoded_values(unit)
        if unit is not None:
            return channel.values, unit
        unit = self._default_unit(1)
        if self._units.energy and (not axis_unit.is_default or self._is_named_as_channel()):
            unit = self._unit_of_bare_values(unit, axis_unit)
        return channel.values, unit

    def hint_on_repeated_times(self) -> str:
        """Return the other causes that two values at one time may have."""
        if self._kinds[0] != "time" or "time_column" in self._keys:
            return ""
        hint = " If that column does not hold the times, set time_column, or step if none does."
        if self._table.separator == "," and self._channel.are_integers:
            hint += ' If the commas are decimal marks, set decimal_mark = "," as well.'
        return hint

    def _stepped_times(self) -> tuple[Array, _Unit]:
        """Return the times of a file that has no column of them."""
        counts = self._channel.axis
        if "step" in self._keys:
            step = self._keys["step"]
            words = f"in steps of {step:g} {self._units.time}".strip()
            return step * counts, self._key_units[0] or _Unit(self._units.time, 1.0, words)
        step = self._preamble.step
        if step is None:
            example = 'step = "1 ns"' if self._units.energy else "step = 0.1"
            has_unit = self._channel.value_heading.unit or self._preamble.value_unit
            also = "" if has_unit or not self._units.energy else ", and the values' unit as unit"
            raise InputError(
                f"{self._path} has no column of the time. Give the time between its rows as step, "
                f"as in {example}{also}."
            )
        # A unit beside the number goes before `time_unit`, which is for bare numbers.
        bare_unit = self._stated_unit(0, Heading(), self._preamble.time_unit)
        if bare_unit is None and not step.unit:
            self._refuse_declared_unit(0)
        bare_unit = bare_unit or self._converted("s", 0)
        unit = self._converted(step.unit, 0) if step.unit else bare_unit
        origin = self._preamble.origin
        origin_unit = self._converted(origin.unit, 0) if origin.unit else bare_unit
        is_origin_bare = not (origin.unit or self._preamble.time_unit or self._key_units[0])
        if origin.number and is_origin_bare and bare_unit.factor != unit.factor:
            raise InputError(
                f"{self._path} gives its first time, {origin.number:g}, with no unit. Set "
                "time_unit to the unit of that number."
            )
        return origin.number * (origin_unit.factor / unit.factor) + step.number * counts, unit

    def _stated_unit(self, column: int, heading: Heading, setting: str) -> _Unit | None:
        """Return the unit that a key or the file gives to the axis (0) or to the values (1)."""
        kind = self._kinds[column]
        statements = [*heading.units, *filter(None, [setting])]
        if key_unit := self._key_units[column]:
            if statements and usual_symbol(statements[0], kind) != key_unit.symbol:
                words = f"{key_unit.words} (as {_UNIT_KEYS[column]} says, not {statements[0]!r})"
                return key_unit._replace(words=words)
            return key_unit
        if not statements:
            prose = self._channel.prose
            phrases = units_in_phrases(prose, heading, kind, not column, self._channel.is_alone)
            statements = phrases if len({usual_symbol(x, kind) for x in phrases}) == 1 else []
        if not statements:
            return None
        unit = self._converted(statements[0], column)
        rivals = [x for x in statements if usual_symbol(x, kind) not in (None, unit.symbol)]
        if rivals and self._units.energy:
            self._table.doubts.append(
                f"{self._path} gives both {unit.symbol} and {rivals[0]} for one column, and "
                f"{unit.symbol} was taken. {self._remedy(column)}"
            )
        if not setting and ends_in_lone_letter(heading) and unit.factor != 1:
            self._question_lone_letter(heading, column)
        return unit

    def _converted(self, text: str, column: int) -> _Unit:
        """Return the unit that a text of the file stands for, or refuse it."""
        kind = self._kinds[column]
        if not self._units.energy:
            if not usual_symbol(text, kind):
                return _Unit("", 1.0, "in natural units")
            warnings.warn(
                f"The header of {self._path} gives {text!r}, but the device has no units, so the "
                'numbers are used as they stand. Add units = "meV" or the like to convert them.',
                stacklevel=2,
            )
            return _Unit("", 1.0, f"in natural units (not in {text}, as the device has no `units`)")
        if conversion := unit_in_header(text, kind, self._units):
            return _Unit(*conversion, words=f"in {conversion[0]}")
        remedy = self._remedy(column)
        if self._kinds[0] == "time":
            key = ("time_column", "column")[column]
            remedy = f"If this is the wrong column, set {key}."
            # No key can mend a column of another quantity, so none is advised for it.
            if not any(usual_symbol(text, other) for other in _USUAL_UNITS):
                remedy += f" If it is the right one, {self._remedy(column).lower()}"
            elif column == 0:
                remedy += " If the file has no times, set step."
        raise InputError(
            f"the header of {self._path} gives {text!r}, which is not a unit of {kind}. {remedy}"
        )

    def _default_unit(self, column: int) -> _Unit:
        """Return the device's own unit for a column, unless the text may give it another."""
        kind = self._kinds[column]
        if not self._units.energy:
            if text := declared_unit(self._channel.prose, kind):
                return self._converted(text, column)
            return _Unit("", 1.0, "in natural units", is_default=True)
        self._refuse_declared_unit(column)
        symbol = self._units.of(kind)
        text = mentioned_unit(self._channel.prose, kind)
        if text and (unit_in_header(text, kind, self._units) or (text, 1))[1] != 1:
            self._table.doubts.append(
                f"{self._path} mentions {text!r}, but not as the unit of a column, so {symbol} was "
                f"taken. {self._remedy(column)}"
            )
        return _Unit(symbol, 1.0, f"in {symbol} (the header gives no unit)", is_default=True)

    def _refuse_declared_unit(self, column: int) -> None:
        if text := declared_unit(self._channel.prose, self._kinds[column]):
            raise InputError(
                f"the text around the numbers of {self._path} mentions {text!r}, but not as the "
                f"unit of a column. {self._remedy(column)}"
            )

    def _inferred_time_unit(self, times: Array) -> _Unit | None:
        """Return the unit of bare times where an instrument's settings show it."""
        duration = np.ptp(times)
        step = self._preamble.step
        if step and duration and (step.unit or step.number < 1e-4):
            seconds = step.number * SECONDS[usual_symbol(step.unit, "time") or "s"]
            for symbol, size in SECONDS.items():
                if math.isclose(duration / (times.size - 1) * size, seconds, rel_tol=0.01):
                    unit = self._converted(symbol, 0)
                    words = f"in {symbol} (by the stated interval)"
                    return unit._replace(words=words, is_default=symbol == self._units.time)
        if self._preamble.is_from_oscilloscope and duration < 1:
            self._refuse_declared_unit(0)
            return self._converted("s", 0)._replace(words="in s (as oscilloscopes write them)")
        has_value_unit = self._channel.value_heading.unit or self._preamble.value_unit
        doubt = (
            f"{self._path} gives no unit for its times, which span {duration:.3g}, and bare times "
            f'are in {self._units.time}. Set time_unit to their unit, such as "s" or "ps"'
            + ("." if has_value_unit else ", and unit too if the values have none.")
        )
        if 0 < duration < _SHORTEST_BARE_TABLE:
            raise InputError(doubt)
        if self._preamble.is_from_oscilloscope or has_value_unit:
            self._table.doubts.append(doubt)
        return None

    def _unit_of_bare_values(self, default: _Unit, axis_unit: _Unit) -> _Unit:
        """Return the unit of values that have none, in a file that is not in the device's units."""
        if self._kinds[1] != "energy":
            self._table.doubts.append(f"{self._no_unit_doubt(default)} {self._remedy(1)}")
            return default
        volts = self._converted("V", 1)._replace(words="in V (as oscilloscopes write them)")
        peak = np.abs(self._channel.values).max()
        if math.isclose(volts.factor, 1) or not peak:
            return default
        may_be_volts = peak < _LARGEST_VOLTAGE and not self._channel.are_integers
        is_in_seconds = axis_unit.symbol == "s" or "step" in self._keys
        is_channel = self._is_named_as_channel() or not self._channel.value_heading.label
        if self._preamble.is_from_oscilloscope and is_channel and is_in_seconds and may_be_volts:
            return default if self._is_scaled_by_hand(peak, peak * volts.factor) else volts
        doubt = (
            f'{self._no_unit_doubt(default)} Set unit = "V" if they are volts, or else unit = '
            f'"{default.symbol}" or whichever unit they are in.'
        )
        if self._channel.are_integers and peak > _LARGEST_VOLTAGE:
            doubt += " If they are a converter's codes, also set scale to the size of one code."
        is_tiny = 1e3 * peak / volts.factor < _SMALLEST_BARE_CHANNEL and "scale" not in self._keys
        if is_tiny and self._is_named_as_channel():
            raise InputError(doubt)
        self._table.doubts.append(doubt)
        return default

    def _no_unit_doubt(self, default: _Unit) -> str:
        peak = np.abs(self._channel.values).max()
        return (
            f"{self._path} gives no unit for its values, which reach {peak:.4g}, and bare values "
            f"are in {default.symbol}."
        )

    def _is_named_as_channel(self) -> bool:
        return CHANNEL_NAME.match(self._channel.value_heading.label) is not None

    def _decoded_values(self, stated_unit: _Unit | None) -> tuple[Array, _Unit]:
        """Return the values that a converter's codes stand for, and their unit."""
        codes = self._channel.values
        values = self._preamble.decoded(codes)
        # Levels are in volts, whereas the size of a code is in the unit of the values.
        file_unit = "" if self._preamble.levels() else self._preamble.value_unit
        unit = self._converted(file_unit if usual_symbol(file_unit, self._kinds[1]) else "V", 1)
        bare_code = stated_unit or _Unit(self._units.of(self._kinds[1]), 1.0, "as codes")
        if values is None or not np.isfinite(values).all():
            is_described_by_keys = {"unit", "step"} & set(self._keys) or not self._units.energy
            if "scale" in self._keys and is_described_by_keys:
                return codes, bare_code
            raise InputError(
                f"{self._path} holds a converter's codes, but does not settle what one code stands "
                'for. Set unit = "V", and scale to the volts of one code.'
            )
        peak_by_hand = np.abs(codes).max() * bare_code.factor
        if self._is_scaled_by_hand(peak_by_hand, np.abs(values).max() * unit.factor):
            return codes, bare_code
        return values, unit._replace(words=f"{unit.words} (as the file's settings convert them)")

    def _is_scaled_by_hand(self, peak_as_written: float, peak_in_settings: float) -> bool:
        """Return whether `scale` makes the conversion that the file's settings would make.

        A run file that gives the times' unit or step may give the values' conversion as well, and
        that conversion must not be made twice. Both peaks are bare numbers, before `scale`.
        """
        if "scale" not in self._keys or not {"step", "time_unit"} & set(self._keys):
            return False
        ratio = abs(self._keys["scale"]) * peak_as_written / (peak_in_settings or math.inf)
        if math.isclose(ratio, 1, rel_tol=0.01) or ("unit" in self._keys and ratio < 1):
            return True
        raise InputError(
            f"{self._path} shows how its numbers convert to volts, so scale could be that "
            "conversion or a factor on top of it. If it is the conversion, set unit to what it "
            "converts to. If it is a factor on top, remove step and time_unit."
        )

    def _question_lone_letter(self, heading: Heading, column: int) -> None:
        """Refuse or doubt a name such as delta_V, whose last letter may or may not be its unit."""
        stem = "".join(heading.words[:-1])
        doubt = (
            f"{self._path} has a column {heading.label!r}, whose {heading.unit} could be a unit or "
            f"a part of the name. {self._remedy(column)}"
        )
        if re.fullmatch(r"d|δ|delta|diff|mean|avg|abs|max|min|rms|re|im", stem):
            raise InputError(doubt)
        # A name that already says "voltage" has no other use for a V.
        names_quantity = re.search(r"^(v|u$|ch|t$)|volt|spannung|tension|time|zeit", stem)
        other_heading = self._channel.axis_heading if column else self._channel.value_heading
        is_usual_here = other_heading and re.search(r"\w[ _.][^\W_]+$", other_heading.label)
        if not names_quantity and not is_usual_here:
            self._table.doubts.append(f"{doubt} They were taken to be in {heading.unit}.")

    def _band_unit(self) -> _Unit:
        """Return the unit of a band's values, which are plain numbers or percentages."""
        heading = self._channel.value_heading
        text = heading.unit or self._preamble.value_unit
        if text.lower() in ("%", "percent") or re.search(r"(%|percent)\W*$", heading.label):
            return _Unit("%", 0.01, "in percent")
        if text.startswith("dB"):
            raise InputError(f"{self._path} gives its band in {text}. Give b(ω) as plain numbers.")
        return _Unit("", 1.0, "as plain numbers" + (f" (not in {text!r})" if text else ""))

    def _remedy(self, column: int) -> str:
        if self._kinds[0] != "time":
            return "Head the columns as in 'E (meV), b'."
        return (
            f"Set {_UNIT_KEYS[column]} to the unit that the {('times', 'values')[column]} are in."
        )
