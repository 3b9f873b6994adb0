"""Fig. 2 of Jin, Li, Liu, Li and Yan: the Kondo peak in dI/dV, and its Zeeman splitting.

Their Γ = 3.4 meV is Γ_L + Γ_R. They give no Zeeman energies, so these are our choice.
"""

import numpy as np
from drawing import SERIES, main
from matplotlib.figure import Figure
from scipy import constants

import dynamics as dyn
from models import anderson

NANOAMPERE_PER_MILLIVOLT = 1e6 * constants.e**2 / constants.h
ZEEMAN = [0, 0.05, 0.1, 0.2]
BIAS = np.linspace(-0.6, 0.6, 241)


def draw(figure: Figure) -> None:
    device = anderson(-5.2, 120, 1.7, 0.005, bandwidth=100, units="meV")
    result = dyn.sweep(device, {"sites.dot.zeeman": ZEEMAN, "bias": BIAS}, tolerance=1e-3)
    ax = figure.subplots()
    for zeeman, slope, colour in zip(ZEEMAN, result.dIdV["L"], SERIES, strict=True):
        ax.plot(BIAS, slope / NANOAMPERE_PER_MILLIVOLT, color=colour, label=f"{zeeman:g} meV")
    ax.set(xlabel="bias $V$ (mV)", ylabel="d$I$/d$V$ ($e^2/h$)")
    ax.legend(title=r"$g\mu_\mathrm{B}B$")


if __name__ == "__main__":
    main(draw, "paper-kondo-peaks", (5, 3.4))
