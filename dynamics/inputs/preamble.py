"""The settings that an instrument writes beside its samples: their spacing, units and scale."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.inputs.headers import is_comment, is_unit, split_cells, uncommented
from dynamics.inputs.quantities import usual_symbol
from dynamics.inputs.text import NUMBER, is_number, may_group_thousands, to_number

# Each setting's names, in lower case and with nothing but letters and digits.
_NAMES = {
    "time unit": r"(horizontal|h|x|time|t)(axis)?units?(label)?",
    "value unit": r"(vertical|v|y|value|voltage|amplitude)(axis)?units?(label)?",
    "dimension": r"xdimension",
    "step": r"(sample|sampling|time|[xht]|horizontal)(interval|step|inc|incr|increment|resolution)"
    r"|sampl(e|ing)(period|time)|increment|delta[xt]|xdelta",
    "loose step": r"dt|δt|dx|step|interval",
    "rate": r"sampl(e|ing)(rate|freq|frequency|clock)|clock(rate)?|srate|fs|abtastrate",
    "origin": r"start|[xt](0|zero|org|origin|start)",
    "high level": r"highlevel",
    "low level": r"lowlevel",
    "code size": r"y(mult|multiplier|inc|incr|increment)",
    "code of origin": r"y(off|ref|reference)",
    "value origin": r"y(zero|org|origin)",
    "data type": r"datatype",
    "screen scale": r"verticalscale",
}
_TEXT_SETTINGS = ("time unit", "value unit", "dimension", "data type")
_OSCILLOSCOPE = re.compile(
    r"lecroy|oscilloscope|record ?length|segment ?size"
    r"|trig(ger)? ?(time|point)|horizontal (scale|offset)|\btinc\b|^\W*time\W+ampl\W*$",
    re.IGNORECASE,
)
SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


class Quantity(NamedTuple):
    number: float
    unit: str  # empty if the file gives none


class Preamble:
    """The settings among some lines of text, whether written "name,value" or "name = value".

    A setting with one value for each channel is read for the channel that `select` has chosen.
    """

    def __init__(self, lines: Sequence[str]) -> None:
        self._values: dict[str, list[str]] = {}
        self._channel = 0
        self._channel_count = 1
        self.other_lines: list[str] = []  # the lines that do not start with a known setting
        self.asides: list[str] = []  # any phrases that share a line with the settings
        cut_lines = [_cut(line) for line in lines]
        for n, line in enumerate(lines):
            cells_below = cut_lines[n + 1] if n + 1 < len(lines) else []
            if not self._read_line(cut_lines[n], cells_below):
                self.other_lines.append(line)
        self.is_from_oscilloscope = any(
            _OSCILLOSCOPE.search(line) for line in lines if not is_comment(line)
        )

    def select(self, channel: int, channel_count: int) -> None:
        self._channel = channel
        self._channel_count = channel_count

    @property
    def time_unit(self) -> str:
        # LabVIEW names only the dimension, and always writes it in seconds.
        return self._text("time unit") or ("s" if self._text("dimension") == "Time" else "")

    @property
    def value_unit(self) -> str:
        return self._text("value unit")

    @property
    def step(self) -> Quantity | None:
        """The time between samples, from an interval or else from a rate."""
        step = self._quantity("step") or self._quantity("loose step")
        if step and step.number > 0:
            # A bare "dt = 2" could be in any unit, but nobody writes 2e-9 in any but seconds.
            is_clear_if_bare = self.time_unit or "step" in self._values or step.number < 1e-4
            if usual_symbol(step.unit, "time") if step.unit else is_clear_if_bare:
                return step
        rate = self._quantity("rate")
        if rate is None or rate.number <= 0 or (not rate.unit and rate.number < 1e3):
            return None
        prefix = re.fullmatch(r"([kKMGT]?)(?i:hz|(sa?|samples?) ?/ ?s(ec)?|sps)|", rate.unit)
        return prefix and Quantity(1 / (rate.number * _RATE_PREFIXES[prefix[1] or ""]), "s")

    @property
    def origin(self) -> Quantity:
        """The time of the first sample."""
        return self._quantity("origin") or Quantity(0.0, "")

    def holds_codes(self, values: Array, are_integers: bool, has_times: bool) -> bool:
        """Return whether `values` are a converter's codes, which the settings turn into volts."""
        has_scale = "code size" in self._values
        if not has_times:  # A program that writes out the times converts the values too.
            if self.levels():
                return True
            has_scale |= "screen scale" in self._values
            has_scale |= re.match(r"(?i)short|u?int", self._text("data type")) is not None
        return are_integers and has_scale and bool(values.any())

    def decoded(self, codes: Array) -> Array | None:
        """Return the values that the codes stand for, or None if the settings leave it open."""
        if size := self._quantity("code size"):
            code_of_origin = self._quantity("code of origin") or Quantity(0.0, "")
            origin = self._quantity("value origin") or Quantity(0.0, "")
            if size.unit not in ("", "V") or origin.unit not in ("", "V"):
                return None
            return (codes - code_of_origin.number) * size.number + origin.number
        levels = self.levels()
        if levels and np.allclose([codes.min(), codes.max()], levels, rtol=1e-3, atol=0):
            return codes
        if not levels or not np.ptp(codes):
            return None
        # The levels could be those of the waveform's extremes or those of the converter's. The
        # former is safe where the codes span the converter's range, or are in proportion to them.
        low, high = levels
        lowest_code = codes.min()
        highest_code = codes.max()
        mismatch = abs(low * highest_code - high * lowest_code)
        is_proportional = mismatch <= 1e-3 * (high - low) * np.abs(codes).max()
        is_full_scale = highest_code in (255, 4095, 16383, 65535) and lowest_code == 0
        is_full_scale |= highest_code in (1, 127, 2047, 8191, 32767) and (
            abs(lowest_code + highest_code) <= (highest_code > 1)
        )
        if not (is_proportional or is_full_scale):
            return None
        return np.interp(codes, [lowest_code, highest_code], levels)

    def levels(self) -> list[float]:
        """Return a generator's low and high level in volts, or nothing if either is missing."""
        volts = {"": 1.0, "V": 1.0, "mV": 1e-3, "µV": 1e-6}
        levels = [self._quantity("low level"), self._quantity("high level")]
        return [
            level.number * volts.get(usual_symbol(level.unit, "energy") or level.unit, math.nan)
            for level in levels
            if level and all(levels)
        ]

    def _read_line(self, cells: list[str], cells_below: list[str]) -> bool:
        """Store the settings in one line, and return whether the line starts with one."""
        starts_with_setting = False
        parsed_cells = [_parse_cell(cell) for cell in cells]
        for place, (name, unit, value) in enumerate(parsed_cells):
            if not name:
                continue
            values = [value] if value else []
            for (next_name, _, _), cell in zip(
                parsed_cells[place + 1 :], cells[place + 1 :], strict=True
            ):
                if next_name or "=" in cell:
                    break
                # Siglent puts the channel in front of each value, as in "CH1:V CH2:V".
                values += filter(None, re.split(r"\s*\bC[Hh]?\d: ?", cell))
            if name not in _TEXT_SETTINGS:
                # Rigol writes the names of its settings in one row, and their values in the next.
                values = _quantities(values or cells_below[place : place + 1], unit)
            if values:
                self._values.setdefault(name, []).extend(values)
                starts_with_setting |= not any(cells[:place])
        if starts_with_setting:
            others = [x for x, (name, _, _) in zip(cells, parsed_cells, strict=True) if not name]
            self.asides += [cell for cell in others if re.match(r"[^\W\d]+[ (\[/:=]", cell)]
        return starts_with_setting

    def _text(self, name: str) -> str:
        """Return a setting's value for the chosen channel, or all its values if that is unclear."""
        values = self._values.get(name, [""])
        if len(values) == self._channel_count:
            return values[self._channel]
        rivals = {x: None for x in values if name not in _TEXT_SETTINGS or is_unit(x)}
        return " or ".join(rivals) if len(rivals) > 1 else values[0]

    def _quantity(self, name: str) -> Quantity | None:
        match = re.fullmatch(rf"({NUMBER})\s*(\D*)", self._text(name))
        if match is None or may_group_thousands(match[1]):
            return None
        return Quantity(to_number(match[1]), match[2].strip())


def _cut(line: str) -> list[str]:
    """Cut a line of settings into cells, each a name, a value, or "name = value"."""
    line = uncommented(line)[:2000]
    separator = next((mark for mark in "\t;|" if mark in line), ",")
    if separator == ",":
        # After a colon or an equals sign, a comma between digits belongs to the number.
        line = re.sub(r"([:=] *[-+]?\d+),(\d{3}\b[\d,]*)", r"\1?\2", line)
        line = re.sub(r"([:=] *[-+]?\d+),(?=\d)", r"\1.", line)
    line = re.sub(r"(= *[^\s=,;]+(?: [^\s=,;]+)??) +(?=\w+ *=)", rf"\1{separator}", line)
    return split_cells(line, separator)


def _parse_cell(cell: str) -> tuple[str, str, str]:
    """Return the setting that a cell names, any unit in that name, and any value in the cell."""
    parts = re.split(r"\s*[:=]\s*|\s+(?=[-+]?\.?\d)|(?i:(?<=unit)s?)\s+(?=\S+$)", cell, maxsplit=1)
    label = parts[0]
    unit = ""
    marked = re.fullmatch(r"(.+?)\s*(?:[(\[](.+)[)\]]|(?:_| in |/)(\S+))", label)
    if marked and (marked[2] or is_unit(marked[3])):
        label = marked[1]
        unit = marked[2] or marked[3]
    key = re.sub(r"[\W_]", "", label.lower())
    name = next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, key)), "")
    return name, unit, "".join(parts[1:]).strip("\"' ")


def _quantities(cells: list[str], unit: str) -> list[str]:
    """Return the leading cells that hold numbers, each joined to its unit."""
    quantities = []
    for cell, next_cell in zip(cells, [*cells[1:], ""], strict=False):
        if not re.match(NUMBER, cell):
            break
        is_unit_beside = is_unit(next_cell) or re.fullmatch(r"\w+/s", next_cell)
        own_unit = next_cell if is_unit_beside else unit
        quantities.append(f"{cell} {own_unit}".strip() if is_number(cell) else cell)
    return quantities
