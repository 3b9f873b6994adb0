"""Colours and markers."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_rgb

from dynamics.methods import OFFERED

LOOKS = {method.name: method.look for method in OFFERED}
MARKERS = ("", "o", "s", "^", "D", "v")  # these tell the leads or the orbitals
SHADES = 10  # so many shades of one colour can be told apart


def ink() -> Any:
    """Black, unless the user's style writes in another colour."""
    return mpl.rcParams["text.color"]


def colour_of(method: str) -> Any:
    return LOOKS[method].colour or ink()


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
