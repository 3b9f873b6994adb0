"""A table's file as rows of bare numbers, converted by the units in its header."""

import warnings
from pathlib import Path

import numpy as np

from dynamics.arrays import Array
from dynamics.checks import sorted_columns
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.headers import AXIS_NAMES, read_headings, stray_unit
from dynamics.inputs.quantities import unit_in_header
from dynamics.inputs.spelling import usual_symbol
from dynamics.inputs.tables import read_columns

_EXAMPLES = {"time": "t (ns), V (mV)", "energy": "E (meV), b"}


def read_rows(path: Path, kinds: tuple[str, str], units: Units) -> tuple[Array, str]:
    """The sorted rows of columns of these `kinds`, and a note of the units they were read in."""
    columns = read_columns(path)
    headings = read_headings(columns.header)
    first, second = (heading.name in AXIS_NAMES[kinds[0]] for heading in headings)
    if second and not first:
        raise InputError(
            f"the header of {path} puts {headings[1].name!r} second, but the {kinds[0]} must be "
            "the first column. Swap the columns."
        )
    rows = np.transpose(sorted_columns(str(path), columns.first, columns.second))
    reading = _Reading(path, columns.header, kinds, units)
    (first_words, first_factor), (second_words, second_factor) = (
        reading.column(heading.unit, kind) for heading, kind in zip(headings, kinds, strict=True)
    )
    axis = "times" if kinds[0] == "time" else "energies"
    note = f"{path.name} was read with {axis} {first_words} and values {second_words}."
    return rows * [first_factor, second_factor], note


class _Reading:
    def __init__(self, path: Path, header: list[str], kinds: tuple[str, str], units: Units) -> None:
        self._path, self._header, self._units = path, header, units
        self._remedy = f"Head the columns as in '{_EXAMPLES[kinds[0]]}'."

    def column(self, unit: str, kind: str) -> tuple[str, float]:
        """How a column is read, in words and as a factor."""
        if kind == "number":
            return ("in percent", 0.01) if unit in ("%", "percent") else ("as plain numbers", 1.0)
        if not self._units.energy:
            return self._natural(unit, kind), 1.0
        if not unit:
            if stray := stray_unit(self._header, kind):
                raise InputError(
                    f"the text above the numbers of {self._path} mentions {stray!r}, but not as "
                    f"the unit of a column. {self._remedy}"
                )
            bare = self._units.time if kind == "time" else self._units.energy
            return f"in {bare} (the header gives no unit)", 1.0
        if found := unit_in_header(unit, kind, self._units):
            return f"in {found[0]}", found[1]
        swapped = usual_symbol(unit, "time" if kind == "energy" else "energy")
        raise InputError(
            f"the header of {self._path} gives {unit!r}, which is not a unit of {kind}. "
            + ("Are the columns swapped?" if swapped else self._remedy)
        )

    def _natural(self, unit: str, kind: str) -> str:
        if not usual_symbol(unit, kind):
            return "in natural units"
        warnings.warn(
            f"The header of {self._path} gives {unit!r}, but the device has no units, so the "
            'numbers are used as they stand. Add units = "meV" or the like to convert them.',
            stacklevel=2,
        )
        return f"in natural units (not in {unit}, as the device has no `units`)"
