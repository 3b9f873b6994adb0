"""The energies and times of a job, from which its grids are chosen.

A grid must reach as far from each lead's chemical potential μ as the job looks, and resolve the
finest energy that matters there. Both are found from *snapshots*, each of which is all parameters
of the device at one instant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.device.lead import Lead
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.band_fit import RationalBand, rational_band

# Two limits on how fine an energy must be resolved at kT = 0. A sharper Fermi edge costs poles.
_LEAST_BIAS = 1e-4  # in Γ: a smaller bias counts as this
_LONGEST_TRANSIENT = 30  # in ħ/Γ: later times are all but steady, and need no sharper edge


@dataclass(frozen=True)
class Scales:
    """The energy scales of one job. A time t enters as the energy ħ/t."""

    coupling: float  # the largest Γ
    energy_range: float  # how far from a lead's μ the job looks
    finest: float  # the smallest energy that a Fermi edge at kT = 0 must be sharp against
    fastest: float = 0.0  # ħ over the shortest time from a jump of the parameters to an output
    # This one is a relative error: bands are fitted, and grids extend, for no finer accuracy.
    roughness: float = 0.0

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
        """Return the scales of a job. Times are given in units of ħ/energy.

        Args:
            snapshots: The parameters at instants that cover the job.
            transitions: For each snapshot, the energies that it takes to add an electron.
            duration: The length of the run, or 0 for a steady state.
            shortest: The shortest time from a jump of the parameters to an output.
            drive: The largest energy ħω that a drive or a probe adds to a transition.
        """
        coupling = largest_coupling(snapshots)
        # Without leads, the energies are Bohr frequencies, and count from zero.
        potentials = [snapshot.mu if snapshot.mu.size else np.zeros(1) for snapshot in snapshots]
        widest = max(
            np.abs(energies[:, None] - mu).max() + np.ptp(mu)
            for mu, energies in zip(potentials, transitions, strict=True)
        )
        bias = max(np.ptp(mu) for mu in potentials)
        of_bias = max(bias, _LEAST_BIAS * coupling) if bias else math.inf
        of_duration = max(1 / duration, coupling / _LONGEST_TRANSIENT) if duration else math.inf
        return cls(
            coupling=coupling,
            energy_range=float(widest + coupling + drive),
            finest=float(min(coupling, of_bias, of_duration)),
            fastest=1 / shortest,
        )

    def edge_width(self, lead: Lead, accuracy: float) -> float:
        """Return the lead's kT, or at kT = 0 a width of the Fermi edge that meets `accuracy`.

        A fit by poles needs some width. The error that it causes goes as its square.
        """
        return lead.kT or 0.1 * self.finest * math.sqrt(accuracy)


def largest_coupling(snapshots: Sequence[Snapshot]) -> float:
    """Return the largest Γ or, if there is none, the largest rate of the jump operators.

    Either sets the rate at which the device relaxes.
    """
    coupling = max(snapshot.coupling for snapshot in snapshots)
    return coupling or max(np.abs(snapshot.jumps).max(initial=0) ** 2 for snapshot in snapshots)


def band_seen_from_mu(lead: Lead, mu: float, accuracy: float) -> RationalBand:
    """Return the lead's band, fitted to `accuracy`, as a function of the energy above `mu`."""
    try:
        band = rational_band(lead.band, accuracy)
    except InputError as error:
        raise InputError(f"leads.{lead.name}.{error}") from None
    return seen_from_mu(band, lead, mu)


def seen_from_mu(band: RationalBand, lead: Lead, mu: float) -> RationalBand:
    """Return a fitted `band` of this lead as a function of the energy above `mu`.

    A band moves with its μ, and so needs no shift, unless the lead pins it at `band_centre`.
    """
    return band if lead.band_centre is None else band.shifted(lead.band_centre - mu)
