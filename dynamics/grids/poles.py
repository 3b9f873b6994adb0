"""The pole grid: the ω-integrals closed in the upper half plane."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import svd
from scipy.special import ellipj, ellipkm1

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.grids.band_fit import RationalBand, followed, rational_band
from dynamics.grids.grid import Grid
from dynamics.grids.scales import Scales, band_seen_from_mu, seen_from_mu

# A near-optimal pole expansion of the Fermi function.
#
# The Matsubara sum tanh(x/2)/2 = Σ 2x/(x² + ν²) is compressed to a few terms by a Galerkin
# projection that interpolates it at Zolotarev's points. Every pole then lies on the imaginary axis
# with a positive residue, and no iteration is needed.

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


_WIDEST_FIT = 1e14  # in kT; beyond it the fit runs out of digits
_ROUGHEST = 0.1
_APART = 0.08  # the relative distance at which cancelling weights become harmless


def pole_grids(
    snapshot: Snapshot, scales: Scales, accuracy: float, moved: Snapshot | None = None
) -> list[Grid]:
    """A grid for each lead, aiming at a relative error of `accuracy` in the results.

    With `moved`, the same fits follow its slightly different μ, kT and bands, for a derivative.
    """
    grids, of_band = [], max(accuracy, scales.roughness)
    for n, (lead, mu) in enumerate(zip(snapshot.device.leads, snapshot.mu, strict=True)):
        band, kT = band_seen_from_mu(lead, mu, of_band), scales.edge_width(lead, accuracy)
        fit_range = _fit_range(band, scales, of_band) / kT
        if fit_range > _WIDEST_FIT:
            raise ConvergenceError(
                f"Lead {lead.name} would need its Fermi function over {fit_range:.0e} kT, more "
                "than double precision resolves. Raise kT, or the tolerance."
            )
        fermi = _fit_apart_from(band.poles / kT, fit_range, accuracy)
        if moved is not None:
            other = moved.device.leads[n]
            kT = other.kT if lead.kT and other.kT else kT  # at kT = 0, currents go as its square
            band = followed(rational_band(lead.band, of_band), lead.band, other.band)
            band = seen_from_mu(band, other, moved.mu[n])
        grids.append(_residues(band, fermi, kT))
    return grids


def accuracies_node_by_node(snapshot: Snapshot, scales: Scales) -> Iterator[float]:
    """Falling accuracies, each the best that its number of poles gives, from three nodes up."""
    leads = list(zip(snapshot.device.leads, snapshot.mu, strict=True))
    bands = [band_seen_from_mu(lead, mu, _ROUGHEST) for lead, mu in leads]

    def nodes(accuracy: float) -> int:
        ranges = [
            _fit_range(band, scales, accuracy) / scales.edge_width(lead, accuracy)
            for (lead, _), band in zip(leads, bands, strict=True)
        ]
        counts = (pole_count(_rounded_up(fit_range), accuracy) for fit_range in ranges)
        return max(count + band.poles.size for count, band in zip(counts, bands, strict=True))

    accuracy, count = _ROUGHEST, nodes(_ROUGHEST)
    while accuracy > 1e-13:
        if (more := nodes(0.8 * accuracy)) > count >= 3:
            yield accuracy
        accuracy, count = 0.8 * accuracy, more


def _rounded_up(fit_range: float) -> float:
    """So that neighbouring points of a sweep share a fit."""
    return 2 ** (math.ceil(4 * math.log2(max(fit_range, 10))) / 4)


def _fit_range(band: RationalBand, scales: Scales, accuracy: float) -> float:
    """The energy out to which the Fermi function matters."""
    # Cutting a wide band off at X errs by (E/X)², and by E/X during the first ħ/X after an edge.
    wide = scales.energy_range / math.sqrt(accuracy) / 1.5
    wide = max(wide, min(10 * scales.fastest, scales.energy_range / accuracy))
    if band.flat:
        return max(wide, 3 * band.extent)
    # A band that falls as W²/ω² gains two more powers.
    return min(wide, max(band.extent, scales.energy_range) * accuracy**-0.25 / 4)


def _fit_apart_from(band_poles: Array, fit_range: float, accuracy: float) -> FermiFit:
    """A fit whose poles avoid the band's, since a near pair has huge cancelling weights."""
    fit_range = _rounded_up(fit_range)
    count = pole_count(fit_range, accuracy)
    for stretch in (1, 2**0.25, 2**0.5, 2, 4):
        fit = fit_fermi(fit_range * stretch, count)
        gaps = np.abs(1j * fit.poles[:, None] - band_poles).min(axis=1, initial=np.inf) / fit.poles
        if gaps.min() > _APART:
            return fit
    # A true Matsubara pole does not move. Splitting it in two errs by the square of the split.
    split = math.sqrt(accuracy) / 4
    near = gaps < split / 2
    poles = np.append(fit.poles * (1 + split * near), fit.poles[near] * (1 - split))
    return FermiFit(poles, np.append(fit.residues / (1 + near), fit.residues[near] / 2))


def _residues(band: RationalBand, fermi: FermiFit, kT: float) -> Grid:
    thermal = 1j * kT * fermi.poles
    weight = -0.5j * kT * fermi.residues * band(thermal)
    occupation = fermi(band.poles / kT)
    return Grid(
        nodes=np.append(band.poles, thermal),
        filled=np.append(1j * band.residues * occupation, weight),
        empty=np.append(1j * band.residues * (1 - occupation), -weight),
        band=band,
        kT=kT,
    )
