"""Draw the Coulomb staircase by the Kondo formula, Eq. (27), and by Hartree–Fock, Eq. (28).

This is Fig. 3 of Jin et al., J. Chem. Phys. 140, 244111 (2014). The paper gives neither the
temperatures nor the bandwidth, so these are our choice. Energies are in meV.
"""

import numpy as np
from drawing import COLOURS, main
from matplotlib.figure import Figure
from scipy import constants

from models import AndersonFormulas

NANOAMPERE = 1e6 * constants.e**2 / constants.hbar  # e·meV/ħ in nA
BIAS = np.linspace(0, 14, 113)
STYLES = {
    "current": {"label": "Kondo formula", "color": COLOURS["scba"]},
    "hartree_fock_current": {"label": "Hartree–Fock", "color": COLOURS["heom3"], "ls": "--"},
}


def draw(figure: Figure) -> None:
    """Draw the current at four temperatures, each with dI/dV in an inset."""
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, letter, kT in zip(axes.flat, "abcd", (0.03, 0.1, 0.3, 1.0), strict=True):
        dots = [AndersonFormulas(2, 3, (0.15, 0.15), kT, bandwidth=100, bias=bias) for bias in BIAS]
        inset = ax.inset_axes((0.6, 0.13, 0.37, 0.3))
        for name, style in STYLES.items():
            current = NANOAMPERE * np.array([getattr(dot, name) for dot in dots])
            ax.plot(BIAS, current, **style)
            inset.plot(BIAS, np.gradient(current, BIAS), lw=1, **style)
        ax.set(xlabel="bias $V$ (mV)", ylabel="current $I$ (nA)", ylim=(0, 38))
        ax.set_title(f"({letter}) $kT$ = {kT:g} meV", loc="left")
        ax.label_outer()
        inset.set_title("d$I$/d$V$ (µS)", fontsize=7, pad=2)
        inset.set_ylim(bottom=0)
        inset.tick_params(labelsize=7)
    axes[0, 0].legend(loc="upper left")


if __name__ == "__main__":
    main(draw, "paper-staircase", (7, 5.2))
