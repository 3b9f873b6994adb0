"""Read the values of a flag: a range LO:HI:N or LO:HI:N:log, a list A,B,C, or one number."""

import math
import re
from functools import partial

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.document import parse_value
from dynamics.inputs.quantities import conversion_factor, convert, unit_in, usual_symbol
from dynamics.limits import MAX_POINTS


def parse_range(name: str, text: str, kind: str, units: Units) -> Array:
    """Return the values of the flag `name` as bare numbers in the device's `units`.

    Each number in the `text` may carry a unit of this `kind`, such as "energy" or "time".
    """
    number = partial(parse_number, name, kind=kind, units=units)
    if ":" not in text:
        return np.array([number(part) for part in text.split(",")])
    parts = text.split(":")
    if logarithmic := parts[-1].strip().lower() == "log":
        parts.pop()
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise InputError(
            f"{name} needs LO:HI:N or LO:HI:N:log with a whole number N, or A,B,C; not {text!r}."
        )
    low = number(parts[0])
    high = number(parts[1])
    count = checks.whole(f"N of {name}", int(parts[2][:30]), least=1, most=MAX_POINTS)
    if (count == 1) != (low == high):
        raise InputError(f"{name}: give two different ends and N ≥ 2, or a single value.")
    if logarithmic:
        if np.sign(low) * np.sign(high) <= 0:
            raise InputError(f"{name}: a logarithmic range cannot reach or cross 0. Move that end.")
        return np.geomspace(low, high, count)
    values = np.linspace(low, high, count)
    # The middle of a symmetric range is meant to be zero, not a speck of rounding.
    return np.where(np.abs(values) < 1e-14 * max(abs(low), abs(high)), 0.0, values)


def parse_number(name: str, text: str, kind: str, units: Units) -> float:
    """Return one value of the flag `name` as a bare number, as in `parse_range`."""
    value = parse_value(text) if text.strip() else text
    return checks.real(name, convert(name, value, kind, units) if isinstance(value, str) else value)


def typed_unit(text: str, kind: str, units: Units) -> tuple[str, float] | None:
    """Return the last unit in a valid range or list, if any, and how many bare units it is."""
    for part in reversed(re.split("[:,]", text)):
        if unit := unit_in(part.strip(" \"'")):
            size = convert(text, f"1 {unit}", kind, units)
            usual = usual_symbol(unit, kind)
            is_usual = usual and math.isclose(conversion_factor(usual, kind, units) or 0, size)
            return usual if usual and is_usual else unit, size
    return None


def parse_keys(text: str) -> tuple[str, ...]:
    """Split KEY,KEY into its keys. A quoted part of a key may itself hold a comma."""
    keys = re.findall(r"""(?:"[^"]*"|'[^']*'|[^,])+""", text)
    return tuple(key.strip() for key in keys or [text])
