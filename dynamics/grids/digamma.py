"""A lead's self-energy in closed form, with the true Fermi function and no grid."""

import math

import numpy as np
from scipy.special import digamma

from dynamics.arrays import Array
from dynamics.grids.band_fit import RationalBand


def self_energies(band: RationalBand, kT: float, y: Array) -> tuple[Array, Array]:
    """S± = ∫dω/2π b(ω) f±(ω)/(y − ω + i0) for filled (f+ = f) and empty (f− = 1 − f) states.

    A wide band's divergent constant is dropped: it cancels between the two.
    """
    y = np.asarray(y)
    thermal = _thermal(y, kT)
    above = band.residues / (y[..., None] - band.poles)
    below = band.residues.conj() / (y[..., None] - band.poles.conj())
    at_poles = _thermal(band.poles, kT)
    retarded = -0.5j * band.flat - 1j * below.sum(axis=-1)
    odd = band(y) * thermal - above @ at_poles - below @ at_poles.conj()
    return retarded / 2 - odd / (2 * math.pi), retarded / 2 + odd / (2 * math.pi)


def _thermal(z: Array, kT: float) -> Array:
    """ψ(1/2 − iz/2πkT) + ln 2πkT, which tends to ln(−iz) at kT = 0."""
    if kT == 0:
        return np.log(-1j * z + 1e-300)
    return digamma(0.5 - 1j * z / (2 * math.pi * kT)) + math.log(2 * math.pi * kT)
