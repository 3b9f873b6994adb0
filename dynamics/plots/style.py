"""Colours and markers."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_rgb

from dynamics.methods import METHODS, OFFERED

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
