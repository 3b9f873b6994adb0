"""A Coulomb diamond in a field. Tier 2 has the inelastic cotunneling step that SCBA misses."""

import numpy as np
from drawing import COLOURS, DASHES, NAMES, main
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson

U, ZEEMAN = 10, 1.0
GATE, BIAS = np.linspace(-5, 3, 25), np.linspace(0, 14, 43)


def draw(figure: Figure) -> None:
    device = anderson(0, U, 0.1, 0.15, zeeman=ZEEMAN)
    *maps, cut = figure.subplots(1, 3, sharey=True, width_ratios=(3, 3, 2))
    # dI/dV is even in V and in ε + U/2, so one quadrant is computed and mirrored.
    bias, gate = np.append(-BIAS[:0:-1], BIAS), np.append(-U - GATE[:0:-1], GATE)
    for ax, method in zip(maps, ("scba", "heom2"), strict=True):
        over = {"bias": BIAS, "sites.dot.energy": GATE}
        quadrant = dyn.sweep(device, over, method, tolerance=1e-2, progress=True).dIdV["L"]
        slope = 2 * np.pi * np.pad(quadrant, ((BIAS.size - 1, 0), (GATE.size - 1, 0)), "reflect")
        mesh = ax.pcolormesh(gate, bias, slope, norm=LogNorm(2e-4, 0.3), rasterized=True)
        ax.set(xlabel=r"level $\varepsilon$", title=NAMES[method])
        look = {"color": COLOURS[method], "dashes": DASHES[method], "label": NAMES[method]}
        cut.semilogx(slope[:, gate.size // 2], bias, **look)
    label = "d$I$/d$V$ ($e^2/h$)"
    figure.colorbar(mesh, ax=maps, label=label, extend="min")
    maps[0].set_ylabel("bias $V$")
    cut.set(xlabel=label, title=r"at $\varepsilon = -U/2$", ylim=(bias[0], bias[-1]), xmargin=0.05)
    cut.legend(loc="center right")


if __name__ == "__main__":
    main(draw, "coulomb-diamond", (8, 3.2))
