"""Heat and spin currents, as linear functions of the first tier.

With T = Σ_j φ_j over the modes of a family, and sums over the families of a lead:

    current  I = i Σ σ Tr[D† T]
    spin       = the same, with each orbital in D weighted by ±1
    heat     J = Re Σ Tr[D† Z] − μ I,     Z = Σ_j (−γ_j φ_j − i (l_j D ρ − r_j ρ D))

The first part of Z weighs each mode by its energy. The second has no real trace for a finite band;
in a wide one it cancels a term that grows with the range of the fit. A wide band's instant mode,
whose part of T is T_∞, is the limit of a Lorentzian one. It adds

    i Tr[[D†, H] T_∞]     and, with two tiers or more,     −½ Σ' {D†, D'†} Tr[D T'],

where the last sum runs over the families of all leads; see also `cutoff_heat`. The *loss* of a
lead is the power with which jump operators feed its coupling, and for the first lead also H. It
closes the first law.
"""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.scales import band_seen_from_mu


def lead_currents(modes: Modes, family: Array, entries: Array) -> Array:
    """The matrix from T to each lead's current, given the `entries` of D at T's elements."""
    return _by_lead(modes, family, 1j * modes.sign[family] * entries.conj())


class MoreFlows:
    """The `kinds` beyond the current, for T at the `elements` (family, row, column).

    `rotate` takes a stack of operators into the basis of those elements and of `density`'s.
    """

    def __init__(
        self,
        kinds: Sequence[str],
        snapshot: Snapshot,
        modes: Modes,
        depth: int,
        rotate: LinearMap,
        elements: tuple[Array, Array, Array],
        density: tuple[Array, Array],
    ) -> None:
        self._snapshot, self._modes, self._rotate = snapshot, modes, rotate
        self._elements, self._depth = elements, depth
        self._D = both_signs(rotate(snapshot.channel_operators))
        leads, size = len(modes.grids), elements[0].size
        # The weights of T, T_∞ and Z, and then of ρ.
        self._weights = np.zeros((len(kinds), leads, 3, size), dtype=complex)
        self._of_density = np.zeros((len(kinds), leads, density[0].size), dtype=complex)
        for kind, weights, of_density in zip(kinds, self._weights, self._of_density, strict=True):
            if kind == "spin":
                weights[:, 0] = self._spin()
            elif kind == "heat":
                weights[:] = np.stack(self._heat(), axis=1)
                if depth > 1:
                    of_density[:] = np.outer(cutoff_heat(snapshot, modes), density[0] == density[1])
            else:
                weights[:, 0] = self._traced(self._dissipated(_adjoint(self._D)))
                of_density[0] = self._dissipated(rotate(snapshot.H[None]))[0][density[::-1]]

    def __call__(self, rho: Array, total: Array, instant: Array, energy: Array) -> Array:
        flows = np.tensordot(self._weights, [total, instant, energy], 2) + self._of_density @ rho
        return flows.real.ravel()

    def _spin(self) -> Array:
        device = self._snapshot.device
        weighted = self._snapshot.channels * device.spins
        D = both_signs(self._rotate(np.tensordot(weighted, device.hamiltonian.annihilators, 1)))
        return lead_currents(self._modes, self._elements[0], D[self._elements])

    def _heat(self) -> tuple[Array, Array, Array]:
        snapshot, modes, D = self._snapshot, self._modes, self._D
        family, row, column = self._elements
        adjoint = _adjoint(D)
        of_total = -snapshot.mu[:, None] * lead_currents(modes, family, D[self._elements])
        of_instant = np.zeros_like(of_total)
        if modes.flat.any():
            H = self._rotate(snapshot.H[None])[0]
            of_instant = self._traced(1j * (adjoint @ H - H @ adjoint))
        if modes.flat.any() and self._depth > 1:
            overlap = snapshot.channels @ snapshot.channels.conj().T
            brackets = np.block([[0 * overlap, overlap], [overlap.conj(), 0 * overlap]])
            each = -0.5 * modes.flat[:, None] * brackets[:, family] * D[:, column, row]
            of_total = of_total + (modes.lead == np.arange(len(modes.grids))[:, None]) @ each
        return of_total, of_instant, self._traced(adjoint)

    def _dissipated(self, operators: Array) -> Array:
        return dissipated(self._rotate(self._snapshot.jumps), operators)

    def _traced(self, operators: Array) -> Array:
        """The weights of Σ Tr[operator·T] over each lead's families."""
        family, row, column = self._elements
        return _by_lead(self._modes, family, operators[family, column, row])


def dissipated(jumps: Array, operators: Array) -> Array:
    """How jump operators change observables, in the Heisenberg picture."""
    change = np.zeros(operators.shape, dtype=complex)
    for c, adjoint in zip(jumps, _adjoint(jumps), strict=True):
        change += adjoint @ operators @ c - (adjoint @ c @ operators + operators @ adjoint @ c) / 2
    return change


def cutoff_heat(snapshot: Snapshot, modes: Modes) -> Array:
    """What each lead's heat lacks because the fits of two wide bands end at different energies.

    Out there the fitted f differ though the true ones do not, and the transmission ΓΓ'/ω² carries
    the heat ΓΓ'/2π for each factor e between the two ends.
    """
    ends = np.zeros(len(modes.grids))
    for index, grid in enumerate(modes.grids):
        if grid.band.flat:
            nodes, filled = (x[grid.band.poles.size :] for x in (grid.nodes, grid.filled))
            ends[index] = (
                np.log(grid.kT) - 2 * np.pi * np.sum(filled / (nodes * grid.band(nodes))).real
            )
    lead = snapshot.device.channel_lead
    rows = snapshot.channels * np.sqrt(modes.flat[: lead.size, None])
    each = np.abs(rows @ rows.conj().T) ** 2 * (ends[lead, None] - ends[lead])
    return np.bincount(lead, each.sum(axis=1), ends.size) / (2 * np.pi)


def endless_heat(snapshots: Sequence[Snapshot]) -> tuple[int, ...]:
    """The leads with a wide band that jump operators heat without limit.

    Their noise is white, so it lifts electrons to any height in such a band, unless it leaves
    that lead's D alone.
    """
    device, found = snapshots[0].device, set()
    for snapshot in snapshots if device.is_dissipative else []:
        rate = np.abs(snapshot.jumps).max() ** 2 * snapshot.coupling
        for lead, d in zip(device.channel_lead.tolist(), snapshot.channel_operators, strict=True):
            if band_seen_from_mu(device.leads[lead], snapshot.mu[lead], 0.1).flat:
                changed = dissipated(snapshot.jumps, d.conj().T)
                # The median passes over the last levels of a truncated oscillator.
                if np.median(np.abs((changed @ d + d @ changed).diagonal().real)) > 1e-9 * rate:
                    found.add(lead)
    return tuple(sorted(found))


def _by_lead(modes: Modes, family: Array, weights: Array) -> Array:
    return (modes.lead[family] == np.arange(len(modes.grids))[:, None]) * weights


def _adjoint(operators: Array) -> Array:
    return operators.conj().transpose(0, 2, 1)


def both_signs(channels: Array) -> Array:
    return np.concatenate([_adjoint(channels), channels])
