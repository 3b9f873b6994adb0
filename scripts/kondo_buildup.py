"""Draw the current of a Kondo dot after a small step of the bias, at three temperatures.

The colder the dot is, the longer the current builds up, and the higher it gets.
"""

import numpy as np
from drawing import NAMES, SERIES, main
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson


def draw(figure: Figure) -> None:
    times = np.geomspace(1e-3, 1e3, 241)
    axes = figure.subplots(1, 2, sharey=True)
    for ax, method in zip(axes, ("scba", "heom2"), strict=True):
        for kT, colour in zip(("60 mK", "600 mK", "6 K"), SERIES, strict=False):
            device = anderson(
                -5.2, 120, 1.7, kT, bandwidth=100, bias=dyn.Step(0, 0.05), units="meV"
            )
            traces = dyn.evolve(device, times, method)
            ax.semilogx(times, traces.current["L"], color=colour, label=kT)
        ax.set(xlabel="time after a step of 50 µV (ps)", title=NAMES[method])
    axes[0].set_ylabel(r"current $I_\mathrm{L}$ (nA)")
    axes[0].legend(title="$T$")


if __name__ == "__main__":
    main(draw, "kondo-buildup", (7, 3))
