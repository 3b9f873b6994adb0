"""Draw a bias quench by every method, at weak and at strong coupling, beside the truth."""

import numpy as np
from drawing import line_style, main
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson

kT = 0.5


def draw(figure: Figure) -> None:
    """Draw a row without interactions and a row with them, each at two couplings."""
    for row, U, truth in zip(figure.subplots(2, 2), (0, 3), ("exact", "converged"), strict=True):
        for ax, gamma, t_max in zip(row, (0.1, 2.0), (10, 4), strict=True):
            device = anderson(-1, U, gamma / 2, kT, bandwidth=3, bias=dyn.Step(0, 3))
            methods = ["markov", "born", "scba", "heom2", truth]
            runs = dyn.compare(device, np.linspace(0, t_max, 161), methods, tolerance=1e-2)
            for method, traces in runs.items():
                layer = 1 if method == truth else 2  # The truth lies beneath the other curves.
                ax.plot(
                    traces.times, traces.current["L"] / gamma, zorder=layer, **line_style(method)
                )
            ax.set(xlabel="time $t$", ylabel=r"$I_\mathrm{L}/\Gamma$")
            ax.set_title(rf"$U = {U}$, $\Gamma/kT = {gamma / kT:g}$")
        row[0].legend(ncols=2, loc="lower right")


if __name__ == "__main__":
    main(draw, "compare-methods", (7, 5))
