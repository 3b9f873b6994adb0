"""How each method looks. Colour and dashes both tell the method, so that it shows in grey too."""

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_rgb


class Look(NamedTuple):
    name: str
    colour: str
    dashes: tuple[float, ...]
    hatch: str


# From the roughest method to the best.
# The colours are Okabe and Ito's, then Tol's: both stay distinct for colour-blind readers.
LOOKS = {
    "markov": Look("Markov", "#CC79A7", (1, 1.4), ".."),
    "born": Look("Born", "#E69F00", (4, 1.8), "//"),
    "scba": Look("SCBA", "#0072B2", (6, 1.4, 1.2, 1.4), "\\\\"),
    "heom2": Look("HEOM-2", "#009E73", (2, 1.2), "xx"),
    "heom3": Look("HEOM-3", "#D55E00", (4, 1.2, 1, 1.2, 1, 1.2), "--"),
    "heom4": Look("HEOM-4", "#56B4E9", (10, 2), "||"),
    "heom5": Look("HEOM-5", "#882255", (8, 1.2, 3, 1.2), "++"),
    "heom6": Look("HEOM-6", "#999933", (1, 1, 1, 4), "oo"),
    "heom7": Look("HEOM-7", "#332288", (4, 1, 4, 1, 1, 1), "/"),
    "heom8": Look("HEOM-8", "#AA4499", (3, 4), "\\"),
    "heom9": Look("HEOM-9", "#8C510A", (8, 1, 1, 1, 1, 1, 1, 1), "x"),
    "converged": Look("converged", "#000000", (14, 2), "+"),
    "exact": Look("exact", "#666666", (1, 3), "*"),
}
MARKERS = ("", "o", "s", "^", "D", "v")  # these tell the leads or the orbitals
SHADES = 10  # so many shades of one colour can be told apart


def ink() -> Any:
    """Black, unless the user's style writes in another colour."""
    return mpl.rcParams["text.color"]


def colour_of(method: str) -> Any:
    return ink() if method == "converged" else LOOKS[method].colour


def shade(colour: Any, place: int, count: int) -> Any:
    """One of `count` shades from light to dark."""
    if count == 1:
        return colour
    rgb = np.array(to_rgb(colour))
    own = float(np.clip(rgb @ (0.3, 0.59, 0.11), 1e-9, 1 - 1e-9))
    # Even steps in brightness, whatever the colour's own, keep the shades apart in grey.
    reach = min(0.26 + 0.08 * count, 0.62)
    wanted = 0.5 + reach * (0.5 - place / (count - 1))
    if wanted < own:
        return tuple(rgb * wanted / own)
    return tuple(1 - (1 - rgb) * (1 - wanted) / (1 - own))
