"""A near-optimal pole expansion of the Fermi function.

The Matsubara sum tanh(x/2)/2 = Σ 2x/(x² + ν²) is compressed to a few terms by a Galerkin
projection that interpolates it at Zolotarev's points. Every pole then lies on the imaginary axis
with a positive residue, and no iteration is needed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import svd
from scipy.special import ellipj, ellipkm1

from dynamics.arrays import Array

_SUMMED_TERMS = 400
_PANEL_WIDTH = 1.5
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class FermiFit:
    """f(x) ≈ 1/2 − Σ residues·x/(x² + poles²), with x = ω/kT."""

    poles: Array
    residues: Array

    def __call__(self, x: Array) -> Array:
        x = np.asarray(x)[..., None]
        return 0.5 - np.sum(self.residues * x / (x**2 + self.poles**2), axis=-1)


def pole_count(fit_range: float, accuracy: float) -> int:
    """The number of poles that holds the error of f below 2·`accuracy` for |x| ≤ `fit_range`."""
    # The floor makes a tenfold better accuracy always add a pole.
    width = max(math.log(16 * (1 + (fit_range / math.pi) ** 2)), 8.6)
    return math.ceil(width * math.log(2 / accuracy) / (2 * math.pi**2))


@lru_cache(maxsize=256)
def fit_fermi(fit_range: float, count: int) -> FermiFit:
    """Fit the Fermi function on |x| ≤ `fit_range` with `count` poles."""
    frequency, weight = _matsubara_measure(fit_range)
    square, points = frequency[:, None] ** 2, _zolotarev_points(fit_range, count)
    # Blaschke factors keep the rational basis well conditioned.
    factors = (square - points - 2 * math.pi**2) / (square + points)
    basis = np.sqrt(weight)[:, None] / (square + points)
    basis[:, 1:] *= np.cumprod(factors[:, :-1], axis=1)
    basis = np.linalg.qr(basis / np.linalg.norm(basis, axis=0))[0]
    # QR iteration with the largest columns first keeps the small poles accurate. The default
    # driver, divide and conquer, does not.
    graded = (frequency[:, None] * basis)[::-1, ::-1]
    _, poles, rotation = svd(graded, full_matrices=False, lapack_driver="gesvd")
    residues = (rotation @ (np.sqrt(weight) @ basis)[::-1]) ** 2
    return FermiFit(poles[::-1], residues[::-1])


def _zolotarev_points(fit_range: float, count: int) -> Array:
    """The values of x² in [0, reach²] that are best against poles below −π²."""
    ratio = 1 / (1 + (fit_range / math.pi) ** 2)
    quarter_period = ellipkm1(ratio)
    u = (np.arange(count) + 0.5) / count * quarter_period
    # dn loses its digits past half the period; dn(K − u) = √ratio / dn(u) supplies them.
    dn = ellipj(np.minimum(u, quarter_period - u), 1 - ratio)[2]
    return math.pi**2 * (np.where(u < quarter_period / 2, 1 / dn**2, dn**2 / ratio) - 1)


def _matsubara_measure(fit_range: float) -> tuple[Array, Array]:
    """Frequencies and weights of the Matsubara sum, its tail as an Euler–Maclaurin integral."""
    summed = math.pi * (2 * np.arange(_SUMMED_TERMS + 1) + 1)
    weight = np.full(summed.size, 2.0)
    weight[-2:] = 2 - 1 / 12, 1 / 12
    first = math.log(2 * math.pi * _SUMMED_TERMS)
    panels = np.arange(first, max(first, math.log(fit_range)) + 33, _PANEL_WIDTH)
    tail = np.exp(panels[:, None] + _PANEL_WIDTH * (_PANEL_NODES + 1) / 2)
    tail_weight = tail * _PANEL_WEIGHTS * _PANEL_WIDTH / (2 * math.pi)
    return np.append(summed, tail), np.append(weight, tail_weight)
