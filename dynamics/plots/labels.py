"""Labels in a physicist's symbols. What follows an underscore in a symbol is a subscript."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_rgb

from dynamics.methods import METHODS, OFFERED

# Colours and markers.

LOOKS = {method.name: method.look for method in OFFERED}
MARKERS = ("", "o", "s", "^", "D", "v")  # these tell the leads or the orbitals
SHADES = 10  # so many shades of one colour can be told apart
_PALEST_TRUTH = 0.33  # beside other methods, which are all paler


def ink() -> Any:
    """Black, unless the user's style writes in another colour."""
    return mpl.rcParams["text.color"]


def colour_of(method: str) -> Any:
    return LOOKS[method].colour or ink()


def colour_among(drawn: Sequence[tuple[str, str]], method: str, member: str) -> Any:
    """Of one of the (method, member) in a panel. Shades only tell apart those of one method."""
    members = list(dict.fromkeys(own for each, own in drawn if each == method))
    place, count = members.index(member), len(members)
    if METHODS[method].error_covers_truncation and len({each for each, _ in drawn}) > 1:
        paper = _PALEST_TRUTH * (count - 1 - place) / max(count - 1, 1)
        colours = to_rgb(colour_of(method)), to_rgb(mpl.rcParams["axes.facecolor"])
        return tuple(np.average(colours, axis=0, weights=[1 - paper, paper]))
    return shade(colour_of(method), place, count)


def shade(colour: Any, place: int, count: int) -> Any:
    """One of `count` shades from light to dark."""
    if count == 1:
        return colour
    rgb = np.array(to_rgb(colour))
    own = float(np.clip(rgb @ (0.3, 0.59, 0.11), 1e-9, 1 - 1e-9))
    # Even steps in brightness, whatever the colour's own, keep the shades apart in grey.
    spread = min(0.26 + 0.08 * count, 0.62)
    wanted = 0.5 + spread * (0.5 - place / (count - 1))
    if wanted < own:
        return tuple(rgb * wanted / own)
    return tuple(1 - (1 - rgb) * (1 - wanted) / (1 - own))


_SYMBOLS = {
    "current": "I",
    "occupation": "n",
    "heat": "J",
    "charge": "Q",
    "spin_current": "I_s",
    "fano": "F",
    "A": "A",
    "S": "S",
}
_GREEK = {
    "α": "alpha",
    "γ": "gamma",
    "Γ": "Gamma",
    "Δ": "Delta",
    "ε": "varepsilon",
    "η": "eta",
    "μ": "mu",
    "µ": "mu",
    "τ": "tau",
    "φ": "varphi",
    "ω": "omega",
    "Ω": "Omega",
    "ħ": "hbar",
    "↑": "uparrow",
    "↓": "downarrow",
}
_SIMPLE = re.compile(f"[A-Za-z0-9,{''.join(_GREEK)}]*")


def formula(symbol: str) -> str:
    """A symbol as mathematics; a subscript that is no simple name stays text."""
    if symbol.startswith("Re "):
        return f"Re {formula(symbol[3:])}"
    spin = symbol[-1] * (symbol[-1] in "↑↓")  # too small to read as a subscript
    base, _, subscript = symbol.removesuffix(spin).partition("_")
    subscript = subscript.replace("_", ",")
    if not _SIMPLE.fullmatch(subscript):
        return f"{formula(base)} [{literal(subscript + spin)}]"
    text = rf"{base}_\mathrm{{{subscript}}}" if subscript else base
    return "$" + _commands(f"{text}\\!{spin}\\!" if spin else text, "{}") + "$"


def literal(text: str) -> str:
    """Keep Matplotlib, or LaTeX, from reading a user's name as mathematics."""
    if not mpl.rcParams["text.usetex"]:
        return text.replace("$", r"\$")
    text = re.sub(r"([$&%#_{}])", r"\\\1", re.sub(r"[\\^~]", " ", text))
    return _commands(text, "${}$")


def _commands(text: str, around: str) -> str:
    """LaTeX takes no Greek letters as they are."""
    if not mpl.rcParams["text.usetex"]:
        return text
    return "".join(around.format(f"\\{_GREEK[x]} ") if x in _GREEK else x for x in text)


def series_label(quantity: str, name: str = "", names: Sequence[str] = ()) -> str:
    """For the lead or orbital `name` among `names`, or for the quantity as a whole."""
    quantity = quantity.removesuffix("_imag")
    if quantity == "capacitance":
        return formula("C_q")
    if quantity == "S" and len(set(name.split(","))) > 1:
        return formula(f"Re S_{name}")
    if quantity == "expect":
        return rf"$\langle${literal(name) or '$O$'}$\rangle$"
    if quantity in ("occupation", "A"):
        name = _orbital(name, names)
    if quantity in ("dIdV", "conductance"):
        return f"d{series_label('current', name)}/d$V$"
    symbol = _SYMBOLS.get(quantity) or f"C_{quantity[1:]}"
    return formula(symbol + ("," if "_" in symbol else "_") + name if name else symbol)


def _orbital(name: str, names: Sequence[str]) -> str:
    """The site is left out if there is only one."""
    site = re.sub("_(up|down)$", "", name)
    spin = {"_up": "↑", "_down": "↓"}.get(name[len(site) :], "")
    alone = len({re.sub("_(up|down)$", "", other) for other in names}) == 1
    return spin if alone else site + spin


def with_unit(label: str, variable: Any) -> str:
    unit = variable.attrs.get("units", "")
    text = {"e²/h": "$e^2/h$", "electrons": "$e$"}.get(unit) or literal(unit)
    return f"{label} ({text})" if unit else label


def axis_symbol(axis: Any) -> str:
    symbols = [_measured_in(axis.attrs.get("units", ""), x) for x in axis.attrs["symbols"]]
    return " = ".join(symbols) or literal(axis.attrs["long_name"])


def _measured_in(unit: str, symbol: str) -> str:
    """An energy in hertz is one over h, and one in kelvin over Boltzmann's constant."""
    if unit.endswith("Hz"):
        is_angular = symbol in ("ω", "ħΩ")
        return formula(symbol[-1]) + r"$/2\pi$" if is_angular else formula(symbol) + "$/h$"
    if unit.endswith("K"):
        is_thermal = symbol.startswith("kT")
        return formula(symbol[1:]) if is_thermal else f"{formula(symbol)}$/${formula('k_B')}"
    return formula(symbol)


def axis_label(axis: Any) -> str:
    return with_unit(axis_symbol(axis), axis)


def value_label(axis: Any, value: float) -> str:
    number = f"{value:.4g}".replace("-", "$-$")
    return f"{axis_symbol(axis)} = {number} {literal(axis.attrs.get('units', ''))}".strip()


def method_label(data: Any) -> str:
    """With the name of its result, where several are overlaid."""
    name, source = LOOKS[data.method.item()].label, data.attrs["source"]
    return f"{name}, {literal(source)}" if source else name
