"""A table's file as rows of bare numbers, converted by the units in its header."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.checks import sorted_columns
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.channels import chosen_channel
from dynamics.inputs.headers import AXIS_NAMES, stray_unit
from dynamics.inputs.quantities import convert, unit_in_header
from dynamics.inputs.spelling import usual_symbol
from dynamics.inputs.tables import read_columns

_EXAMPLES = {"time": "t (ns), V (mV)", "energy": "E (meV), b"}
_USUAL = {"time": "ns", "energy": "mV", "field": "mT"}


def read_rows(
    path: Path, kinds: tuple[str, str], units: Units, keys: Mapping[str, Any]
) -> tuple[Array, str]:
    """The sorted rows of columns of these `kinds`, and a note of the units they were read in.

    `keys` are those of the run file that say how to read the table.
    """
    if "step" in keys:
        checks.positive("step", keys["step"])
    channel = chosen_channel(path, read_columns(path), kinds[0], keys)
    first, second = (heading.name in AXIS_NAMES[kinds[0]] for heading in channel.headings)
    if second and not first and "time_column" not in keys:
        raise InputError(
            f"the header of {path} puts {channel.headings[1].name!r} second, but the {kinds[0]} "
            "must be the first column. Swap the columns"
            + (", or set time_column = 2." if kinds[0] == "time" else ".")
        )
    rows = np.transpose(sorted_columns(str(path), channel.first, channel.second))
    reading, given = _Reading(path, channel.header, kinds, units), _given_units(keys, kinds, units)
    if "step" in keys:
        given[0] = given[0] or (f"in steps of {keys['step']:g} {units.time}".strip(), 1.0)
    (first_words, first_factor), (second_words, second_factor) = (
        own or reading.column(heading.unit, kind)
        for own, heading, kind in zip(given, channel.headings, kinds, strict=True)
    )
    axis = "times" if kinds[0] == "time" else "energies"
    note = f"{path.name} was read with {axis} {first_words} and values {second_words}."
    return rows * [first_factor, second_factor], note


def written_rows(
    key: str, rows: Any, kinds: tuple[str, str], units: Units, keys: Mapping[str, Any]
) -> Array:
    """Those in a run file itself. A cell may carry a unit, which goes before that of its column."""
    try:
        factors = [own[1] if own else 1.0 for own in _given_units(keys, kinds, units)]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if isinstance(rows, list) and any(
        isinstance(x, str) for row in rows if isinstance(row, list | tuple) for x in row
    ):
        rows = [
            [
                convert(key, x, kind, units) / factor if isinstance(x, str) else x
                for x, kind, factor in zip(row, kinds, factors, strict=True)
            ]
            if isinstance(row, list | tuple) and len(row) == 2
            else row
            for row in rows
        ]
    return np.transpose(checks.two_columns(key, rows)) * factors


def _given_units(
    keys: Mapping[str, Any], kinds: tuple[str, str], units: Units
) -> list[tuple[str, float] | None]:
    """How `time_unit` and `unit` have the columns read, in words and as a factor."""
    found: list[tuple[str, float] | None] = []
    for key, kind in zip(("time_unit", "unit"), kinds, strict=True):
        if (unit := keys.get(key)) is None:
            found.append(None)
        elif not units.energy:
            raise InputError(f'{key} needs a device with units. Add units = "meV" or the like.')
        elif own := isinstance(unit, str) and unit_in_header(unit, kind, units):
            found.append((f"in {own[0]}", own[1]))
        else:
            raise InputError(
                f"{key}: {unit!r} is not a unit of {kind}. Use one such as {_USUAL[kind]!r}."
            )
    return found


class _Reading:
    def __init__(self, path: Path, header: list[str], kinds: tuple[str, str], units: Units) -> None:
        self._path, self._header, self._units = path, header, units
        self._remedy = f"Head the columns as in '{_EXAMPLES[kinds[0]]}'"
        self._remedy += ", or set time_unit and unit." if kinds[0] == "time" else "."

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
            return f"in {self._units.of(kind)} (the header gives no unit)", 1.0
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
