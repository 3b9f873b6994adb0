"""What the figure scripts share: one style, and one way to be called."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

import dynamics as dyn
from dynamics.plots.labels import LOOKS

COLOURS = {method: look.colour or "#000000" for method, look in LOOKS.items()}
NAMES = {method: look.label for method, look in LOOKS.items()}
_DASHES = {method: look.dashes for method, look in LOOKS.items()} | {"converged": (), "exact": ()}
# These colours tell curves apart that belong to one method.
SERIES = [COLOURS[method] for method in ("converged", "scba", "heom3", "heom2")]
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "axes.xmargin": 0,
}


def line_style(method: str) -> dict[str, Any]:
    """Return the arguments of `plot` that give a method its usual colour, dashes and label."""
    return {"color": COLOURS[method], "dashes": _DASHES[method], "label": NAMES[method]}


def main(draw: Callable[[Figure], None], name: str, size: tuple[float, float]) -> None:
    """Let `draw` fill a figure of this `size` in inches, and save it where `--out` says."""
    parser = argparse.ArgumentParser(description=draw.__globals__["__doc__"])
    default = Path("figures") / f"{name}.png"
    parser.add_argument("--out", type=Path, default=default, help=f"by default {default}")
    path = parser.parse_args().out
    # These figures are about where the approximations fail.
    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=200)
    print("wrote", path)
