"""Draw the true Kondo peak, by `converged`, beside that of SCBA. It takes some minutes.

The dot is that of Fig. 2 of Jin et al., J. Chem. Phys. 140, 244111 (2014). With U at 70 times the
level's half width, and Γ/kT = 680, it is at the edge of what converges. A point that misses its
tolerance is drawn hollow.
"""

import numpy as np
from drawing import COLOURS, NAMES, main
from matplotlib.figure import Figure
from paper_kondo_peaks import CONDUCTANCE_QUANTUM

import dynamics as dyn
from models import anderson

ZEEMAN = [0, 0.2]
BIAS = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6])  # dI/dV is even in V
TOLERANCE = 5e-2


def draw(figure: Figure) -> None:
    """Draw one panel for each Zeeman energy, and print the converged values."""
    axes = figure.subplots(1, len(ZEEMAN), sharey=True, squeeze=False)[0]
    for ax, zeeman in zip(axes, ZEEMAN, strict=True):
        device = anderson(-5.2, 120, 1.7, 0.005, bandwidth=100, zeeman=zeeman, units="meV")
        fine = np.linspace(0, BIAS[-1], 121)
        scba = dyn.sweep(device, {"bias": fine}, tolerance=1e-3).dIdV["L"]
        ax.plot(fine, scba / CONDUCTANCE_QUANTUM, color=COLOURS["scba"], label=NAMES["scba"])
        true = dyn.sweep(device, {"bias": BIAS}, "converged", tolerance=TOLERANCE)
        slope = true.dIdV["L"] / CONDUCTANCE_QUANTUM
        met = true.errors <= TOLERANCE
        print(f"zeeman {zeeman}: dI/dV {slope.round(3)}, errors {true.errors.round(3)}")
        look = {"color": COLOURS["converged"], "marker": "o", "ms": 4, "ls": ""}
        ax.errorbar(BIAS[met], slope[met], (slope * true.errors)[met], label="converged", **look)
        ax.plot(BIAS[~met], slope[~met], mfc="none", **look)
        ax.set(xlabel="bias $V$ (mV)", xlim=(-0.02, 0.62))
        ax.set(title=rf"$g\mu_\mathrm{{B}}B$ = {zeeman:g} meV")
    axes[0].set(ylabel="d$I$/d$V$ ($e^2/h$)", ylim=(0, 2))
    axes[0].legend()


if __name__ == "__main__":
    main(draw, "paper-kondo-truth", (7, 3))
