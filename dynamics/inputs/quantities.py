"""Convert values that carry a laboratory unit, such as "50 mK", to bare numbers.

A bare number is in the device's unit of energy, or in ps, tesla or radians. Those four are the
kinds of quantity: "energy", "time", "field" and "angle". Units are recognized in the many ways that
people spell them, and pint gives their sizes.
"""

import math
import re
import unicodedata
from functools import cache
from itertools import product
from typing import Any

from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.text import NUMBER, is_number, may_group_thousands, plain, to_number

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

_PREFIXES = {
    "femto": "f",
    "pico": "p",
    "nano": "n",
    "micro": "µ",
    "mikro": "µ",
    "milli": "m",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
    "tera": "T",
    "": "",
}
# Each kind has base units. With each come the prefixes that make sense, and its other names.
_BASES = {
    "time": {"s": ("fpnµm", "sec secs second seconds sek sekunde sekunden seconde secondes")},
    "energy": {
        "eV": ("pnµm", "electronvolt electronvolts"),
        "V": ("pnµm", "volt volts"),
        "K": ("nµm", "kelvin kelvins"),
        "Hz": ("kMGT", "hertz"),
        "Ha": ("m", "hartree hartrees eh e_h"),
        "Ry": ("m", "ryd rydberg rydbergs"),
        "cm⁻¹": ("", "cm^-1 cm**-1 cm^(-1) 1/cm /cm wavenumber wavenumbers"),
    },
    "field": {"T": ("nµm", "tesla teslas"), "G": ("mk", "gauss")},
    "angle": {"deg": ("", "° degree degrees"), "rad": ("", "radian radians")},
}


def units_named(name: Any) -> Units:
    """Return the units of a device whose bare energies are in the unit `name`, such as "meV"."""
    in_electronvolts = None
    if isinstance(name, str):
        name = name if _size(name, "energy") else usual_symbol(name, "energy") or name
        in_electronvolts = _size(name, "energy")
    if in_electronvolts is None:
        raise InputError(f"units must be one of {_EXAMPLES['energy']} or the like, not {name!r}.")
    return Units(name.strip(), _hbar() / in_electronvolts)


def convert(key: str, text: str, kind: str, units: Units) -> float:
    """Return the quantity in `text` as a bare number of this `kind`. An error names the `key`.

    Letter case can change a unit, as from meV to MeV. A unit that is not the usual one in its case
    is taken as written only if that gives a sensible energy, and is otherwise refused.
    """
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
    as_written = conversion_factor(unit, kind, units)
    meant = conversion_factor(usual or unit, kind, units)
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
    """Return the symbol of the unit that heads a column, and how many bare units it is.

    Instruments often lose the letter case, so "MV" is mV. This returns None for another `kind`.
    """
    symbol = text if text == units.energy else usual_symbol(text, kind) or text
    factor = conversion_factor(symbol, kind, units)
    return None if factor is None else (symbol, factor)


def conversion_factor(unit: str, kind: str, units: Units) -> float | None:
    """Return how many bare units one `unit` is, or None if it is not of this `kind`."""
    size = _size(unit, kind)
    if size is None or kind != "energy":
        return size
    return size / (_size(units.energy, kind) or math.nan)


@cache
def _hbar() -> float:
    """Return ħ in eV·ps."""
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


def usual_symbol(text: str, kind: str) -> str | None:
    """Return the symbol that `text` stands for in any letter case: mV for "MV" or "Millivolts"."""
    return _SYMBOLS[kind].get(_folded(text))


def _folded(text: str) -> str:
    """Return a spelling without its letter case, spaces, hyphens and any full stop at its end."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("−", "-")
    return re.sub(r"\s|-(?!1)|(?<=[a-z]{3})\.$", "", text)


def _spellings(kind: str) -> dict[str, str]:
    """Return {folded spelling: symbol} for each unit of this `kind`, with each sensible prefix."""
    symbols: dict[str, str] = {}
    for base, (prefixes, names) in _BASES[kind].items():
        for word, prefix in _PREFIXES.items():
            if prefix in prefixes:
                starts = (word, prefix, "u") if prefix == "µ" else (word, prefix)
                for start, name in product(starts, (base, *names.split())):
                    symbols[_folded(start + name)] = prefix + base
    return symbols


_SYMBOLS = {kind: _spellings(kind) for kind in _BASES}
