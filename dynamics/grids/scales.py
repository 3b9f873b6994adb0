"""The energies and times of a job, from which its grids are chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.device.lead import Lead
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.band_fit import RationalBand, rational_band


@dataclass(frozen=True)
class Scales:
    """Everything is an energy; times enter as ħ/t."""

    coupling: float  # the largest Γ
    energy_range: float  # how far from a lead's μ the job looks
    finest: float  # the smallest energy that a Fermi edge at kT = 0 must be sharp against
    fastest: float = 0.0  # ħ over the shortest time between an edge and an output
    roughness: float = 0.0  # bands are fitted, and grids extend, for no finer accuracy

    @classmethod
    def of(
        cls,
        snapshots: Sequence[Snapshot],
        transitions: Sequence[Array],
        *,
        duration: float = 0.0,
        shortest: float = math.inf,
        drive: float = 0.0,
    ) -> "Scales":
        """From parameters over the job, with the energies that add an electron at each."""
        coupling = largest_coupling(snapshots)
        # Without leads, the energies are Bohr frequencies, and count from zero.
        potentials = [snapshot.mu if snapshot.mu.size else np.zeros(1) for snapshot in snapshots]
        widest = max(
            np.abs(energies[:, None] - mu).max() + np.ptp(mu)
            for mu, energies in zip(potentials, transitions, strict=True)
        )
        bias = max(np.ptp(mu) for mu in potentials)
        bias = max(bias, 1e-4 * coupling) if bias else math.inf
        # Very late times are all but steady, and need no sharper edge than the steady state.
        finest = min(coupling, bias, max(1 / duration, coupling / 30) if duration else math.inf)
        return cls(coupling, float(widest + coupling + drive), float(finest), 1 / shortest)

    def edge_width(self, lead: Lead, accuracy: float) -> float:
        """The lead's kT. At kT = 0, a width small enough: the error goes as its square."""
        return lead.kT or 0.1 * self.finest * math.sqrt(accuracy)


def largest_coupling(snapshots: Sequence[Snapshot]) -> float:
    """The largest Γ; with none, the largest rate of the jumps, which also make a device relax."""
    coupling = max(snapshot.coupling for snapshot in snapshots)
    return coupling or max(np.abs(x.jumps).max(initial=0) ** 2 for x in snapshots)


def band_seen_from_mu(lead: Lead, mu: float, accuracy: float) -> RationalBand:
    try:
        band = rational_band(lead.band, accuracy)
    except InputError as error:
        raise InputError(f"leads.{lead.name}.{error}") from None
    return seen_from_mu(band, lead, mu)


def seen_from_mu(band: RationalBand, lead: Lead, mu: float) -> RationalBand:
    return band if lead.band_centre is None else band.shifted(lead.band_centre - mu)
