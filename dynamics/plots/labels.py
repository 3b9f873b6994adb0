"""The colours, markers and texts of a picture.

Each method has its own colour and dashes. Where a panel shows several curves of one method, such as
one for each swept value, those *members* get shades of its colour. Markers tell the leads or the
orbitals apart.

A *symbol* is plain text such as "Γ_L" or "n_dot↑", in which what follows the first underscore is a
subscript. The labels made from it work with Matplotlib's own mathematics and with LaTeX.
"""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_rgb

from dynamics.methods import METHODS, OFFERED

LOOKS = {method.name: method.look for method in OFFERED}
MARKERS = ("", "o", "s", "^", "D", "v")  # The first lead or orbital gets a plain line.
MOST_SHADES = 10  # So many shades of one colour can be told apart.

_LUMA = (0.3, 0.59, 0.11)  # what red, green and blue add to the brightness of a colour in grey
# A method whose error covers its truncation is the reference for the others, which are all paler.
# Beside them, its shades have at most this share of the background, so that it stays the darkest.
_PALEST_REFERENCE = 0.33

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
# The LaTeX command for each special character. There are two μ: the letter, and the micro sign.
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
_SIMPLE_SUBSCRIPT = re.compile(f"[A-Za-z0-9,{''.join(_GREEK)}]*")


def ink() -> Any:
    """Return the colour of text, which is black unless the user's style sets another."""
    return mpl.rcParams["text.color"]


def colour_of(method: str) -> Any:
    return LOOKS[method].colour or ink()


def colour_among(drawn: Sequence[tuple[str, str]], method: str, member: str) -> Any:
    """Return the colour of one of the (method, member) pairs that are `drawn` in a panel.

    Shades only tell apart the members of one method, so a method's only member has its full colour.
    """
    members = list(dict.fromkeys(name for its_method, name in drawn if its_method == method))
    index = members.index(member)
    count = len(members)
    has_other_methods = any(other != method for other, _ in drawn)
    if METHODS[method].error_covers_truncation and has_other_methods:
        paleness = _PALEST_REFERENCE * (count - 1 - index) / max(count - 1, 1)
        full_colour = to_rgb(colour_of(method))
        background = to_rgb(mpl.rcParams["axes.facecolor"])
        weights = [1 - paleness, paleness]
        return tuple(np.average([full_colour, background], axis=0, weights=weights))
    return shade(colour_of(method), index, count)


def shade(colour: Any, index: int, count: int) -> Any:
    """Return one of `count` shades of a colour, from the lightest at index 0 to the darkest.

    Their brightness takes even steps around ½, whatever that of the colour itself is. So they stay
    apart when printed in grey.
    """
    if count == 1:
        return colour
    rgb = np.array(to_rgb(colour))
    brightness = float(np.clip(rgb @ _LUMA, 1e-9, 1 - 1e-9))
    # More shades span a wider range, which stays clear of black and white.
    brightness_range = min(0.26 + 0.08 * count, 0.62)
    wanted = 0.5 + brightness_range * (0.5 - index / (count - 1))
    if wanted < brightness:
        return tuple(rgb * wanted / brightness)  # mixed with black
    return tuple(1 - (1 - rgb) * (1 - wanted) / (1 - brightness))  # mixed with white


def formula(symbol: str) -> str:
    """Return a symbol set as mathematics. A subscript that is no simple name follows as text."""
    if symbol.startswith("Re "):
        return f"Re {formula(symbol.removeprefix('Re '))}"
    # An arrow is too small to read as a subscript, so it follows at full size.
    spin = symbol[-1] if symbol[-1] in "↑↓" else ""
    base, _, subscript = symbol.removesuffix(spin).partition("_")
    subscript = subscript.replace("_", ",")
    if not _SIMPLE_SUBSCRIPT.fullmatch(subscript):
        return f"{formula(base)} [{literal(subscript + spin)}]"
    text = rf"{base}_\mathrm{{{subscript}}}" if subscript else base
    if spin:
        text += rf"\!{spin}\!"
    return "$" + _greek_as_commands(text, "{}") + "$"


def literal(text: str) -> str:
    """Escape a user's name, so that neither Matplotlib nor LaTeX reads it as mathematics."""
    if not mpl.rcParams["text.usetex"]:
        return text.replace("$", r"\$")
    text = re.sub(r"[\\^~]", " ", text)  # A backslash before these would not escape them.
    text = re.sub(r"([$&%#_{}])", r"\\\1", text)
    return _greek_as_commands(text, "${}$")


def series_label(quantity: str, name: str = "", names: Sequence[str] = ()) -> str:
    """Return a label such as I_L for the lead or orbital `name`, which is one of `names`.

    Without a name, it is the label of the quantity as a whole, such as I.
    """
    quantity = quantity.removesuffix("_imag")
    if quantity == "capacitance":
        return formula("C_q")
    if quantity == "S" and len(set(name.split(","))) > 1:  # The noise of two leads is complex.
        return formula(f"Re S_{name}")
    if quantity == "expect":
        return rf"$\langle${literal(name) or '$O$'}$\rangle$"
    if quantity in ("dIdV", "conductance"):
        return f"d{series_label('current', name)}/d$V$"
    if quantity in ("occupation", "A"):
        name = _orbital_subscript(name, names)
    symbol = _SYMBOLS.get(quantity) or f"C_{quantity[1:]}"  # The rest are the cumulants, as "C2".
    if not name:
        return formula(symbol)
    separator = "," if "_" in symbol else "_"
    return formula(symbol + separator + name)


def with_unit(label: str, variable: Any) -> str:
    """Return the label followed by any unit of the DataArray `variable`, in parentheses."""
    unit = variable.attrs.get("units", "")
    text = {"e²/h": "$e^2/h$", "electrons": "$e$"}.get(unit) or literal(unit)
    return f"{label} ({text})" if unit else label


def unit_on_second_line(label: str) -> str:
    """Return a label from `with_unit` with a line break before its unit."""
    return "\n(".join(label.rsplit(" (", 1))


def axis_label(axis: Any) -> str:
    """Return a label such as "V (mV)" for the coordinate `axis`."""
    return with_unit(_axis_symbol(axis), axis)


def value_label(axis: Any, value: float) -> str:
    """Return a label such as "V = 0.5 mV" for one value of the coordinate `axis`."""
    number = f"{value:.4g}".replace("-", "$-$")
    return f"{_axis_symbol(axis)} = {number} {literal(axis.attrs.get('units', ''))}".strip()


def method_label(data: Any) -> str:
    """Return the name of a dataset's method, with that of its result if several are overlaid."""
    name = LOOKS[data.method.item()].label
    source = data.attrs["source"]
    return f"{name}, {literal(source)}" if source else name


def _greek_as_commands(text: str, template: str) -> str:
    """Return the text with each Greek letter as a command in `template`, if LaTeX is in use."""
    if not mpl.rcParams["text.usetex"]:
        return text
    return "".join(
        template.format(f"\\{_GREEK[letter]} ") if letter in _GREEK else letter for letter in text
    )


def _orbital_subscript(name: str, names: Sequence[str]) -> str:
    """Return "dot↑" for the orbital "dot_up", or only "↑" if all `names` are on one site."""
    site = re.sub("_(up|down)$", "", name)
    spin = {"_up": "↑", "_down": "↓"}.get(name.removeprefix(site), "")
    all_sites = {re.sub("_(up|down)$", "", other) for other in names}
    return spin if len(all_sites) == 1 else site + spin


def _axis_symbol(axis: Any) -> str:
    """Return the symbols of the keys on an axis, joined by "=", or its name if it has none."""
    unit = axis.attrs.get("units", "")
    symbols = [_measured_in(unit, symbol) for symbol in axis.attrs["symbols"]]
    return " = ".join(symbols) or literal(axis.attrs["long_name"])


def _measured_in(unit: str, symbol: str) -> str:
    """Return the formula for a symbol's numbers in this `unit`.

    In hertz, an energy E is shown as E/h, and an angular frequency as ω/2π. In kelvin, E is shown
    as E/k_B, and kT as T.
    """
    if unit.endswith("Hz"):
        is_angular = symbol in ("ω", "ħΩ")
        return formula(symbol[-1]) + r"$/2\pi$" if is_angular else formula(symbol) + "$/h$"
    if unit.endswith("K"):
        is_thermal = symbol.startswith("kT")
        return formula(symbol[1:]) if is_thermal else f"{formula(symbol)}$/${formula('k_B')}"
    return formula(symbol)
