"""The pole grid: the ω-integrals closed in the upper half plane."""

import math
from collections.abc import Iterator

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.grids.band_fit import RationalBand, rational_band
from dynamics.grids.fermi import FermiFit, fit_fermi, pole_count
from dynamics.grids.grid import Grid
from dynamics.grids.moved_band import followed
from dynamics.grids.scales import Scales, band_seen_from_mu, seen_from_mu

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
