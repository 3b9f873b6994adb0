"""Values that carry a laboratory unit, converted with pint."""

import math
import re
from functools import cache
from typing import Any

from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.numbers import NUMBER, may_group_thousands, to_number

# Only a unit's name reaches pint, never an expression that it would have to evaluate.
_UNIT = r"(?:(?:1|rad)?\s*/\s*)?[^\W\d_]{1,24}"
_EXAMPLES = {
    "energy": "meV, µeV, eV, K, mK, mV or GHz",
    "time": "fs, ps or ns",
    "angle": "deg or rad",
}


def units_named(name: Any) -> Units:
    """The units of a run file whose bare energies are in `name`."""
    in_electronvolts = _size(name, "energy") if isinstance(name, str) else None
    if in_electronvolts is None:
        raise InputError(f"units must be one of {_EXAMPLES['energy']} or the like, not {name!r}.")
    return Units(
        name.strip(), float(_registry().Quantity(1, "hbar").m_as("eV*ps")) / in_electronvolts
    )


def convert(key: str, text: str, kind: str, units: Units) -> float:
    """The quantity `text` as a bare "energy", "time" or "angle"."""
    match = re.fullmatch(rf"\s*({NUMBER})\s*({_UNIT})\s*", text)
    if match is None or kind not in _EXAMPLES:
        quoted = ', or a number and a unit such as "50 mK"' if kind in _EXAMPLES else ""
        raise InputError(f"{key} must be a number without quotes{quoted}, not {text[:60]!r}.")
    if not units.energy and kind != "angle":
        raise InputError(
            f'{key} = {text!r} has a unit, but the device has none. Add units = "meV" or '
            "the like, at the top of the file or as an argument, or give a bare number."
        )
    if may_group_thousands(match[1]):
        raise InputError(f"{key}: the comma in {text!r} is ambiguous. Use a decimal point.")
    factor = conversion_factor(match[2], kind, units)
    if factor is None:
        raise InputError(f"{key}: {match[2]!r} is not a unit of {kind}. Use {_EXAMPLES[kind]}.")
    return to_number(match[1]) * factor


def conversion_factor(unit: str, kind: str, units: Units) -> float | None:
    """How many bare units of this kind one `unit` is; None if it is of another kind."""
    size = _size(unit, kind)
    if size is None or kind != "energy":
        return size
    return size / (_size(units.energy, kind) or math.nan)


@cache
def _size(unit: str, kind: str) -> float | None:
    """In eV, ps or radians. K counts as k_B·T, V as e·V, Hz as h·f, and 1/s as ħ·ω."""
    import pint

    registry, unit = _registry(), unit.strip()
    if not re.fullmatch(_UNIT, unit):
        return None
    try:
        one = registry.Quantity(1.0, registry.parse_units(re.sub("^/", "1/", unit)))
        if kind == "time":
            return float(one.m_as("ps"))
        if kind == "angle":
            return float(one.m_as("rad"))
        planck = "planck_constant" if "hertz" in str(one.units) else "hbar"
        for constant in ("", "boltzmann_constant", "elementary_charge", planck):
            energy = one * registry.Quantity(1, constant)
            if energy.check("[energy]"):
                return float(energy.m_as("eV"))
    except (pint.PintError, ValueError):
        return None
    return None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
