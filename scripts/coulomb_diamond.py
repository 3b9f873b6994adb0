"""Draw a Coulomb diamond in a magnetic field.

Tier 2 has the step of inelastic cotunneling, at a bias equal to the splitting, which SCBA misses.
"""

import numpy as np
from drawing import NAMES, line_style, main
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson

U = 10
ZEEMAN = 1.0
GATE = np.linspace(-5, 3, 25)
BIAS = np.linspace(0, 14, 43)


def draw(figure: Figure) -> None:
    """Draw a map of dI/dV for each method, and their cuts through the middle of the diamond."""
    device = anderson(energy=0, U=U, gamma=0.1, kT=0.15, zeeman=ZEEMAN)
    *maps, cut = figure.subplots(1, 3, sharey=True, width_ratios=(3, 3, 2))
    # dI/dV is even in V and in ε + U/2, so one quadrant is computed and mirrored.
    bias = np.append(-BIAS[:0:-1], BIAS)
    gate = np.append(-U - GATE[:0:-1], GATE)
    for ax, method in zip(maps, ("scba", "heom2"), strict=True):
        over = {"bias": BIAS, "sites.dot.energy": GATE}
        quadrant = dyn.sweep(device, over, method, tolerance=1e-2, progress=True).dIdV["L"]
        slope = 2 * np.pi * np.pad(quadrant, ((BIAS.size - 1, 0), (GATE.size - 1, 0)), "reflect")
        mesh = ax.pcolormesh(gate, bias, slope, norm=LogNorm(2e-4, 0.3), rasterized=True)
        ax.set(xlabel=r"level $\varepsilon$", title=NAMES[method])
        cut.semilogx(slope[:, gate.size // 2], bias, **line_style(method))
    label = "d$I$/d$V$ ($e^2/h$)"
    figure.colorbar(mesh, ax=maps, label=label, extend="min")
    maps[0].set_ylabel("bias $V$")
    cut.set(xlabel=label, title=r"at $\varepsilon = -U/2$", ylim=(bias[0], bias[-1]), xmargin=0.05)
    cut.legend(loc="center right")


if __name__ == "__main__":
    main(draw, "coulomb-diamond", (8, 3.2))
