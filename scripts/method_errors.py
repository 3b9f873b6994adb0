"""Draw and print how far each method is from the truth, in four cases where that is known."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from drawing import line_style, main
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson, resonant_level

RATIOS = [0.03, 0.1, 0.3, 1, 3]  # of the total width Γ to kT
METHODS = ["born", "scba", "heom2"]


def current(device: dyn.Device, method: str) -> float:
    return dyn.steady_state(device, method, tolerance=1e-3).current["L"]


def free_level(ratio: float, method: str) -> float:
    return current(resonant_level(0.5, ratio / 2, 1, bandwidth=6, bias=4), method)


def interacting_dot(ratio: float, method: str) -> float:
    return current(anderson(-2, 6, ratio / 2, 1, bandwidth=6, bias=4), method)


def cotunneling(energy: float, method: str) -> float:
    """Return dI/dV at zero bias of a blocked dot with U = 1, in units of Γ_L Γ_R/2π.

    Here "exact" stands for the closed form that holds in the limit of small Γ and kT.
    """
    if method == "exact":
        hole = -1 / energy
        particle = 1 / (energy + 1)
        return hole**2 + particle**2 + (hole + particle) ** 2
    result = dyn.sweep(anderson(energy, 1, 1e-4, 2e-3), {"bias": [0]}, method)
    return result.dIdV["L"][0] * 2 * np.pi / 1e-8


def noise(bias: float, method: str) -> float:
    return dyn.cumulants(resonant_level(0.25, (0.7, 0.3), 0.1, bias=bias), method, 2)["L"][1]


def panel(
    ax: Any,
    title: str,
    quantity: Callable[[float, str], float],
    points: Sequence[float],
    methods: Sequence[str],
    truth: str = "exact",
) -> None:
    """Draw and print each method's error in `quantity(point, method)`, in percent of the truth."""
    true = np.array([quantity(point, truth) for point in points])
    print(f"{title}\n{'at':8}", *(f"{point:9g}" for point in points))
    for method in methods:
        errors = 100 * (np.array([quantity(point, method) for point in points]) / true - 1)
        print(f"{method:8}", *(f"{error:8.2f}%" for error in errors))
        ax.plot(points, errors, marker="o", ms=3, **line_style(method))
    ax.axhline(0, color="0.7", lw=0.6, zorder=0)
    ax.set(title=title, ylabel="error (%)", xmargin=0.04)


def draw(figure: Figure) -> None:
    a, b, c, d = figure.subplots(2, 2).flat
    panel(a, "(a) current at U = 0", free_level, RATIOS, METHODS)
    panel(b, "(b) current at U = 6 kT", interacting_dot, RATIOS, METHODS, "converged")
    levels = [-0.8, -0.7, -0.6, -0.5, -0.4, -0.3, -0.2]
    panel(c, "(c) cotunneling conductance", cotunneling, levels, METHODS[1:])
    panel(d, "(d) noise at U = 0, kT = Γ/10", noise, [0.1, 0.3, 1, 2, 4, 10, 40], METHODS)
    for ax in (a, b):
        ax.set(xscale="log", xlabel=r"$\Gamma/kT$")
    c.set_xlabel(r"$\varepsilon/U$")
    d.set(xscale="log", xlabel=r"$V/\Gamma$")
    a.legend()


if __name__ == "__main__":
    main(draw, "method-errors", (7, 5))
