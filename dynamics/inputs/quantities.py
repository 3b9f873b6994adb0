"""Values that carry a laboratory unit, converted with pint."""

import math
import re
from functools import cache
from typing import Any

from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.numbers import NUMBER, is_number, may_group_thousands, to_number
from dynamics.inputs.spelling import usual_symbol
from dynamics.inputs.text import plain

# Only a unit's name reaches pint, never an expression that it would have to evaluate.
_UNIT = r"(?:(?:1|rad)?\s*/\s*)?[^\W\d_]{1,24}"
_EXAMPLES = {
    "energy": "meV, µeV, eV, K, mK, mV, GHz, Ha or cm⁻¹",
    "time": "fs, ps, ns, µs, ms or s",
    "angle": "deg or rad",
    "field": "T, mT, µT or G",
}
_QUANTITY = re.compile(rf"\s*({NUMBER})\s*({_UNIT}|°|cm\S+)\s*")
_TESLAS = {"T": 1.0, "mT": 1e-3, "µT": 1e-6, "nT": 1e-9, "G": 1e-4, "mG": 1e-7, "kG": 0.1}
_IN_PINT = {"Ha": "hartree", "mHa": "millihartree", "Ry": "rydberg", "mRy": "millirydberg"}


def units_named(name: Any) -> Units:
    """The units of a run file whose bare energies are in `name`."""
    in_electronvolts = None
    if isinstance(name, str):
        name = name if _size(name, "energy") else usual_symbol(name, "energy") or name
        in_electronvolts = _size(name, "energy")
    if in_electronvolts is None:
        raise InputError(f"units must be one of {_EXAMPLES['energy']} or the like, not {name!r}.")
    return Units(name.strip(), _hbar() / in_electronvolts)


def convert(key: str, text: str, kind: str, units: Units) -> float:
    """The quantity `text` as a bare "energy", "field", "time" or "angle"."""
    match = _QUANTITY.fullmatch(plain(text))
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
    unit = match[2]
    usual = usual_symbol(unit, kind)
    as_written, meant = (conversion_factor(x, kind, units) for x in (unit, usual or unit))
    if meant is None:
        raise InputError(f"{key}: {unit!r} is not a unit of {kind}. Use {_EXAMPLES[kind]}.")
    if as_written is None or math.isclose(as_written, meant):
        return to_number(match[1]) * meant
    if kind == "energy" and 1e-3 <= as_written <= 1e3:
        return to_number(match[1]) * as_written
    raise InputError(
        f"{key}: {unit!r} is {as_written / meant:.0e} {usual}; did you mean {usual!r}? If not, "
        "give a bare number."
    )


def unit_in(text: str) -> str | None:
    """Return the unit in a text such as "5 mV", or None if the text is not of that form."""
    match = None if is_number(text) else _QUANTITY.fullmatch(plain(text))
    return match[2] if match else None


def unit_in_header(text: str, kind: str, units: Units) -> tuple[str, float] | None:
    """The symbol that heads a column of this kind, and its factor. Letter case is often lost."""
    symbol = text if text == units.energy else usual_symbol(text, kind) or text
    factor = conversion_factor(symbol, kind, units)
    return None if factor is None else (symbol, factor)


def conversion_factor(unit: str, kind: str, units: Units) -> float | None:
    """How many bare units of this kind one `unit` is; None if it is of another kind."""
    size = _size(unit, kind)
    if size is None or kind != "energy":
        return size
    return size / (_size(units.energy, kind) or math.nan)


@cache
def _hbar() -> float:
    return float(_registry().Quantity(1, "hbar").m_as("eV*ps"))


@cache
def _size(unit: str, kind: str) -> float | None:
    """Return the size of a unit in eV, T, ps or rad, or None if it is not of this kind.

    As an energy, K counts as k_B·T, V as e·V, Hz as h·f, 1/s as ħ·ω, and cm⁻¹ as hc/λ.
    """
    if kind == "field":
        return _TESLAS.get(usual_symbol(unit, kind) or "")
    import pint

    registry = _registry()
    unit = _IN_PINT.get(unit.strip(), unit.strip())
    if unit == "cm⁻¹" and kind == "energy":
        return float(registry.Quantity(1, "planck_constant * speed_of_light / cm").m_as("eV"))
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
