"""The unit and the axis label of each quantity."""

from dynamics.results.base import Result

_WORDS = {
    "t": "time t",
    "omega": "energy ω",
    "current": "current I",
    "occupation": "occupation n",
    "dIdV": "dI/dV",
    "A": "spectral function A",
}


def unit_of(result: Result, quantity: str) -> str:
    """Empty in natural units."""
    units = result.units
    if quantity in (swept := getattr(result, "over_units", {})):
        return swept[quantity]
    if not units.energy:
        return ""
    return {
        "t": units.time,
        "omega": units.energy,
        "current": units.current,
        "dIdV": f"{units.current}/{units.voltage}",
        "A": f"1/{units.energy}",
    }.get(quantity, "")


def axis_label(result: Result, quantity: str) -> str:
    unit = unit_of(result, quantity)
    return literal(_WORDS.get(quantity, quantity) + (f" ({unit})" if unit else ""))


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")
