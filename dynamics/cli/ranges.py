"""LO:HI:N and A,B,C on the command line."""

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.document import parse_value
from dynamics.inputs.quantities import convert
from dynamics.limits import MAX_POINTS


def parse_range(name: str, text: str, kind: str, units: Units) -> Array:
    """The values as bare numbers; each may carry a unit of this `kind`."""

    def number(part: str) -> float:
        value = parse_value(part) if part.strip() else part
        return checks.real(
            name, convert(name, value, kind, units) if isinstance(value, str) else value
        )

    if ":" not in text:
        return np.array([number(part) for part in text.split(",")])
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise InputError(f"{name} needs LO:HI:N with a whole number N, or A,B,C; not {text!r}.")
    low, high = number(parts[0]), number(parts[1])
    count = checks.whole(f"N of {name}", int(parts[2][:30]), least=1, most=MAX_POINTS)
    if (count == 1) != (low == high):
        raise InputError(f"{name}: give two different ends and N ≥ 2, or a single value.")
    values = np.linspace(low, high, count)
    # The middle of a symmetric range is meant to be zero, not a speck of rounding.
    return np.where(np.abs(values) < 1e-14 * max(abs(low), abs(high)), 0.0, values)
