"""Each lead's flows, from ρ and the first tier in balanced modes.

A family's own modes give the flow through all its channels together. Each channel has its share of
that, by its Γ, plus a rest that the spectators tell. The rest is what a bias drives, so a small
current is as accurate as a large one.
"""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array, ranges
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis, LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.balanced.layout import Layout
from dynamics.hierarchy.flows import MoreFlows, both_signs, lead_currents


class FirstTier:
    """What stays the same at every instant: where the φ_k are, and the elements of each T."""

    def __init__(self, layout: Layout, basis: Basis, modes: Modes) -> None:
        cut, elements = layout.cut, layout.elements
        operators = np.flatnonzero(cut.tier == 1)
        self.basis, self.modes, self.kept = basis, modes, cut.sets[operators, 0]
        self._places, self._signs = layout.reader(operators)
        sector = elements.sectors(elements.symmetry.steps)
        is_open = basis.weights[:, self.kept].any(axis=1)
        channel, element = ranges(elements.starts[sector], elements.sizes[sector] * is_open)
        self.elements = channel, elements.rows[element], elements.columns[element]
        self.columns = channel, element - elements.starts[sector][channel]
        self.top = layout.top
        acting = basis.weights[:, ~basis.is_spectator] != 0
        # Which channels' flows are only known together, but for the spectators.
        is_apart = basis.leads_apart is LeadsApart.BY_MODES
        self.pooled = np.eye(len(acting), dtype=bool) if is_apart else acting @ acting.T
        self.is_one_sided = basis.leads_apart is LeadsApart.BY_SPECTATORS

    def __call__(self, y: Array) -> Array:
        """As (mode, element)."""
        return y[self._places] * self._signs


class Readout:
    """At one `snapshot`. `flows` are those beyond the current; `flows.py` has their formulas."""

    def __init__(self, first: FirstTier, snapshot: Snapshot, flows: Sequence[str]) -> None:
        self._first, self._mu, basis = first, snapshot.mu, first.basis
        self._D = both_signs(snapshot.channel_operators)
        rows = np.concatenate([snapshot.channels.conj(), snapshot.channels])
        overlap = rows @ rows.conj().T * first.pooled
        shares = overlap / np.maximum(first.pooled @ overlap.diagonal().real, 1e-300)[:, None]
        weights, is_spectator = basis.weights[:, first.kept], basis.is_spectator[first.kept]
        # Spectators with σ = + alone count twice, and the real part is taken.
        rest = (1 + first.is_one_sided) * (weights - shares @ weights)
        self._weights = np.where(is_spectator, rest, shares @ weights)
        self._currents = lead_currents(first.modes, first.elements[0], self._D[first.elements])
        given = (snapshot, first.modes, 2, lambda x: x, first.elements, first.top)
        self._more = MoreFlows(flows, *given) if flows else None

    def __call__(self, y: Array, rho: Array) -> Array:
        first, phi = self._first, self._first(y)
        left, right = self._D @ rho, rho @ self._D
        instant = (-0.25j * first.modes.flat[:, None, None] * (left - right))[first.elements]
        total = (self._weights @ phi)[first.columns] + instant
        currents = self._currents @ total
        if first.is_one_sided:
            currents = currents.real
        if self._more is None:
            return currents
        basis, own = first.basis, first.kept
        energy = -(self._weights @ basis.decay(self._mu)[np.ix_(own, own)] @ phi)[first.columns]
        for factor, driving, product in ((-1j, basis.left, left), (1j, basis.right, right)):
            summed = np.tensordot(self._weights @ driving[:, own].T, product, 1)
            energy += factor * summed[first.elements]
        return np.append(currents, self._more(rho[first.top], total, instant, energy))
