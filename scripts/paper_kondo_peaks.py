"""Draw the Kondo peak in dI/dV and its Zeeman splitting, by SCBA.

This is Fig. 2 of Jin et al., J. Chem. Phys. 140, 244111 (2014). Its Γ = 3.4 meV is Γ_L + Γ_R. The
paper gives no Zeeman energies, so these are our choice.
"""

import numpy as np
from drawing import SERIES, main
from matplotlib.figure import Figure
from scipy import constants

import dynamics as dyn
from models import anderson

CONDUCTANCE_QUANTUM = 1e6 * constants.e**2 / constants.h  # e²/h in nA/mV
ZEEMAN = [0, 0.05, 0.1, 0.2]
BIAS = np.linspace(-0.6, 0.6, 241)


def draw(figure: Figure) -> None:
    device = anderson(energy=-5.2, U=120, gamma=1.7, kT=0.005, bandwidth=100, units="meV")
    result = dyn.sweep(device, {"sites.dot.zeeman": ZEEMAN, "bias": BIAS}, tolerance=1e-3)
    ax = figure.subplots()
    for zeeman, slope, colour in zip(ZEEMAN, result.dIdV["L"], SERIES, strict=True):
        ax.plot(BIAS, slope / CONDUCTANCE_QUANTUM, color=colour, label=f"{zeeman:g} meV")
    ax.set(xlabel="bias $V$ (mV)", ylabel="d$I$/d$V$ ($e^2/h$)")
    ax.legend(title=r"$g\mu_\mathrm{B}B$")


if __name__ == "__main__":
    main(draw, "paper-kondo-peaks", (5, 3.4))
