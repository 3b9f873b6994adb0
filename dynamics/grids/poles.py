"""The pole grid: the integrals over a lead's frequencies, closed in the upper half plane.

If the band b(ω) and the Fermi function f(ω) are both rational, then for any g that is analytic
above the real axis,

    ∫dω/2π b f g = i Σ_k Res[b f](z_k) · g(z_k).

So the nodes of the grid are the poles z_k of b and of f, and the weights are i times the residues.
`band_fit.py` makes b rational. For f, with x = ω/kT, this file starts from the Matsubara sum

    f(x) = 1/2 − Σ_ν 2x/(x² + ν²),    ν = π, 3π, 5π, …

and compresses it to a few terms of the same form, which hold for |x| up to a *fit range*. That is
done by a Galerkin projection that interpolates the sum at Zolotarev's points, and is nearly
optimal. Every pole then lies on the imaginary axis with a positive residue, and no iteration is
needed. The number of poles grows as log(range)·log(1/accuracy).
"""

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

_WIDEST_FIT = 1e14  # in kT; beyond it the fit runs out of digits
_APART = 0.08  # the relative distance of two poles at which their cancelling weights are harmless
# The factors by which a fit range is widened, in turn, to move the poles apart from the band's.
# Each loses a little accuracy, since the number of poles stays the same.
_STRETCHES = (1, 2**0.25, 2**0.5, 2, 4)

# `accuracies_node_by_node` scans from the roughest accuracy to the finest, by this factor. A factor
# nearer to 1 would find the best accuracy of each grid more exactly, in more steps.
_ROUGHEST = 0.1
_FINEST = 1e-13
_SCAN_FACTOR = 0.8

# The Matsubara sum is taken term by term at first, and then as an integral over ln ν, in
# Gauss–Legendre panels. More terms or narrower panels make the fit's input more exact, and larger.
_SUMMED_TERMS = 400
_PANEL_WIDTH = 1.5
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(12)
_TAIL_LENGTH = 33  # in ln ν beyond the fit range: the rest falls as 1/ν, and is lost in rounding


def pole_grids(
    snapshot: Snapshot, scales: Scales, accuracy: float, moved: Snapshot | None = None
) -> list[Grid]:
    """Return a grid for each lead, aiming at a relative error of `accuracy` in the results.

    `snapshot` holds the device's parameters, and `scales` the energies of the job. `moved` is for a
    derivative: the fits are still chosen for `snapshot`, but then follow the slightly different μ,
    kT and bands of `moved`. New fits would differ by more than those do.
    """
    band_accuracy = max(accuracy, scales.roughness)  # A job may set a limit to how fine a fit is.
    grids = []
    for index, (lead, mu) in enumerate(zip(snapshot.device.leads, snapshot.mu, strict=True)):
        band = band_seen_from_mu(lead, mu, band_accuracy)
        # This is the lead's kT, or at kT = 0 a width of the Fermi edge that is too small to matter.
        kT = scales.edge_width(lead, accuracy)
        fit_range = _energy_reach(band, scales, band_accuracy) / kT
        if fit_range > _WIDEST_FIT:
            raise ConvergenceError(
                f"Lead {lead.name} would need its Fermi function over {fit_range:.0e} kT, more "
                "than double precision resolves. Raise kT, or the tolerance."
            )
        fermi = _fit_apart_from(band.poles / kT, fit_range, accuracy)
        if moved is not None:
            moved_lead = moved.device.leads[index]
            # At kT = 0 the edge keeps its width: currents go as kT², and so have no slope there.
            if lead.kT and moved_lead.kT:
                kT = moved_lead.kT
            band = followed(rational_band(lead.band, band_accuracy), lead.band, moved_lead.band)
            band = seen_from_mu(band, moved_lead, moved.mu[index])
        grids.append(_grid_of_residues(band, fermi, kT))
    return grids


def accuracies_node_by_node(snapshot: Snapshot, scales: Scales) -> Iterator[float]:
    """Yield falling accuracies, each the best that its number of nodes gives, from three nodes up.

    They serve deep tiers, whose cost rises steeply with every node.
    """
    leads = snapshot.device.leads
    bands = [
        band_seen_from_mu(lead, mu, _ROUGHEST) for lead, mu in zip(leads, snapshot.mu, strict=True)
    ]

    def most_nodes(accuracy: float) -> int:
        counts = []
        for lead, band in zip(leads, bands, strict=True):
            fit_range = _energy_reach(band, scales, accuracy) / scales.edge_width(lead, accuracy)
            counts.append(pole_count(_rounded_up(fit_range), accuracy) + band.poles.size)
        return max(counts)

    accuracy = _ROUGHEST
    count = most_nodes(accuracy)
    while accuracy > _FINEST:
        finer = _SCAN_FACTOR * accuracy
        finer_count = most_nodes(finer)
        if finer_count > count >= 3:
            yield accuracy
        accuracy = finer
        count = finer_count


@dataclass(frozen=True)
class _FermiFit:
    """The fit f(x) ≈ 1/2 − Σ residues·x/(x² + poles²), with x = ω/kT. Both arrays are positive."""

    poles: Array
    residues: Array

    def __call__(self, x: Array) -> Array:
        x = np.asarray(x)[..., None]
        return 0.5 - np.sum(self.residues * x / (x**2 + self.poles**2), axis=-1)


def pole_count(fit_range: float, accuracy: float) -> int:
    """Return how many poles hold the error of f below 2·`accuracy` for |x| ≤ `fit_range`."""
    # The floor, just above 2π²/ln 10, makes a tenfold better accuracy always add a pole.
    log_range = max(math.log(16 * (1 + (fit_range / math.pi) ** 2)), 8.6)
    return math.ceil(log_range * math.log(2 / accuracy) / (2 * math.pi**2))


@lru_cache(maxsize=256)
def fit_fermi(fit_range: float, count: int) -> _FermiFit:
    """Fit the Fermi function on |x| ≤ `fit_range` with `count` poles.

    The Matsubara sum is x·vᵀ(x² + N²)⁻¹v, where N is the diagonal matrix of the frequencies ν, and
    v has the square roots of their weights. N² is projected on the rational Krylov space of the
    vectors (x_m² + N²)⁻¹v, at Zolotarev's points x_m. With an orthonormal basis Q of that space,
    the new poles are the singular values of N·Q.
    """
    frequency, weight = _matsubara_measure(fit_range)
    square = frequency[:, None] ** 2
    points = _zolotarev_points(fit_range, count)
    # The vectors (x_m² + N²)⁻¹v are nearly parallel. Multiplying each by the Blaschke factors of
    # the points before it spans the same space, and keeps the basis well conditioned. The zero of
    # such a factor is the mirror image of its pole, about π², the lowest frequency squared.
    factors = (square - points - 2 * math.pi**2) / (square + points)
    basis = np.sqrt(weight)[:, None] / (square + points)
    basis[:, 1:] *= np.cumprod(factors[:, :-1], axis=1)
    basis = np.linalg.qr(basis / np.linalg.norm(basis, axis=0))[0]
    # QR iteration with the largest columns first keeps the small poles accurate. The default
    # driver, divide and conquer, does not.
    graded = (frequency[:, None] * basis)[::-1, ::-1]
    _, poles, rotation = svd(graded, full_matrices=False, lapack_driver="gesvd")
    residues = (rotation @ (np.sqrt(weight) @ basis)[::-1]) ** 2
    return _FermiFit(poles[::-1], residues[::-1])


def _zolotarev_points(fit_range: float, count: int) -> Array:
    """Return the values of x² in [0, fit_range²] at which it is best to interpolate.

    They are optimal for functions whose poles lie at x² ≤ −π², and are given by Jacobi's elliptic
    function dn at even steps through its quarter period K.
    """
    ratio = 1 / (1 + (fit_range / math.pi) ** 2)
    quarter_period = ellipkm1(ratio)
    u = (np.arange(count) + 0.5) / count * quarter_period
    # dn loses its digits past K/2, where dn(K − u) = √ratio / dn(u) supplies them.
    dn = ellipj(np.minimum(u, quarter_period - u), 1 - ratio)[2]
    return math.pi**2 * (np.where(u < quarter_period / 2, 1 / dn**2, dn**2 / ratio) - 1)


def _matsubara_measure(fit_range: float) -> tuple[Array, Array]:
    """Return a finite set of frequencies and weights that stands for the whole Matsubara sum."""
    summed = math.pi * (2 * np.arange(_SUMMED_TERMS + 1) + 1)
    weight = np.full(summed.size, 2.0)
    # The integral starts between the last two terms, which carry its Euler–Maclaurin correction.
    weight[-2] = 2 - 1 / 12
    weight[-1] = 1 / 12
    first = math.log(2 * math.pi * _SUMMED_TERMS)
    panels = np.arange(first, max(first, math.log(fit_range)) + _TAIL_LENGTH, _PANEL_WIDTH)
    tail = np.exp(panels[:, None] + _PANEL_WIDTH * (_PANEL_NODES + 1) / 2)
    tail_weight = tail * _PANEL_WEIGHTS * _PANEL_WIDTH / (2 * math.pi)
    return np.append(summed, tail), np.append(weight, tail_weight)


def _rounded_up(fit_range: float) -> float:
    """Round a fit range up to a power of 2^¼, so that nearby points of a sweep share a fit."""
    return 2 ** (math.ceil(4 * math.log2(max(fit_range, 10))) / 4)


def _energy_reach(band: RationalBand, scales: Scales, accuracy: float) -> float:
    """Return the energy X, measured from μ, out to which the Fermi function matters."""
    # With E the job's range of energies, cutting a wide band off at X errs by (E/X)². During the
    # first ħ/X after a jump of the parameters it errs by E/X, so outputs that early need more.
    # `scales.fastest` is ħ over the time from a jump to the earliest output after it.
    wide = scales.energy_range / math.sqrt(accuracy) / 1.5
    wide = max(wide, min(10 * scales.fastest, scales.energy_range / accuracy))
    if band.flat:
        return max(wide, 3 * band.extent)
    # A band that falls as W²/ω² gains two more powers of X.
    return min(wide, max(band.extent, scales.energy_range) * accuracy**-0.25 / 4)


def _fit_apart_from(band_poles: Array, fit_range: float, accuracy: float) -> _FermiFit:
    """Return a fit of the Fermi function whose poles avoid `band_poles`, given in units of kT.

    Two poles that nearly coincide have huge weights, which cancel.
    """
    fit_range = _rounded_up(fit_range)
    count = pole_count(fit_range, accuracy)
    for stretch in _STRETCHES:
        fit = fit_fermi(fit_range * stretch, count)
        gaps = np.abs(1j * fit.poles[:, None] - band_poles).min(axis=1, initial=np.inf) / fit.poles
        if gaps.min() > _APART:
            return fit
    # The lowest poles are true Matsubara frequencies, which no stretch moves. One that is hit is
    # split in two, with half of its residue each. That errs by the square of the split. A pole
    # that is only near keeps its place: its large weights cost digits, but the fit stays right.
    split = math.sqrt(accuracy) / 4
    is_hit = gaps < split / 2
    poles = np.where(is_hit, fit.poles * (1 + split), fit.poles)
    residues = np.where(is_hit, fit.residues / 2, fit.residues)
    return _FermiFit(
        np.append(poles, fit.poles[is_hit] * (1 - split)), np.append(residues, residues[is_hit])
    )


def _grid_of_residues(band: RationalBand, fermi: _FermiFit, kT: float) -> Grid:
    """Return the grid whose nodes are the poles of the band, and then those of the Fermi fit."""
    thermal_poles = 1j * kT * fermi.poles
    thermal_weights = -0.5j * kT * fermi.residues * band(thermal_poles)
    filling = fermi(band.poles / kT)
    return Grid(
        nodes=np.append(band.poles, thermal_poles),
        filled=np.append(1j * band.residues * filling, thermal_weights),
        empty=np.append(1j * band.residues * (1 - filling), -thermal_weights),
        band=band,
        kT=kT,
    )
