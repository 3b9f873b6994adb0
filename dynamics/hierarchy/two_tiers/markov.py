"""The Born–Markov equation of a small device."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.equations import DensityCoordinates, Memoryless
from dynamics.hierarchy.observables import MoreFlows
from dynamics.hierarchy.rates import log_rates
from dynamics.hierarchy.two_tiers.generator import balanced_populations, first_tier_response
from dynamics.hierarchy.two_tiers.operators import SystemOperators


class Markov(Memoryless):
    """Redfield's equation with principal parts and no secular approximation.

    Its rates need the eigenbasis of the present H, so each call rotates there and back.
    """

    def __init__(
        self, frame: SystemOperators, modes: Modes, snapshot: Snapshot, flows: Sequence[str] = ()
    ) -> None:
        self.frame, self.modes, self.snapshot, self._flows = frame, modes, snapshot, flows
        top, self.operators = frame.sectors.tiers[0], frame.operators
        self.coordinates = DensityCoordinates(top.row, top.column, top.dimension)
        self._response = first_tier_response(frame, modes, snapshot.mu)

    def derivative(self, y: Array) -> Array:
        frame, rho = self.frame, self._inward(y)
        change = frame.down[0] @ self._first_tier(rho) - 1j * frame.bohr[0] * rho
        return self._outward(change + frame.within(0, rho))

    def matrix(self) -> Array:
        """A itself."""
        frame = self.frame
        inward = self._inward(np.eye(self.coordinates.size, dtype=complex))
        change = frame.fold(0, self._response) @ inward - 1j * frame.bohr[0][:, None] * inward
        return self._outward(change + frame.within(0, inward))

    def resolvent(self, shift: complex) -> LinearMap:
        top = self.frame.top(shift, self._response)
        return lambda b: self._outward(top.solve(self._inward(b)))

    def steady(self, accuracy: float) -> Array:
        return self._outward(self.steady_in_eigenbasis(accuracy))

    def steady_in_eigenbasis(self, accuracy: float) -> Array:
        tier = self.frame.sectors.tiers[0]
        if (tier.row == tier.column).all() and not self.frame.damped:
            given = (self.frame.sectors.newest[0], self.frame.bohr[1], self.modes, self.snapshot.mu)
            return balanced_populations(self.frame, log_rates(*given)[:, 0]).astype(complex)
        top = self.frame.top(0.0, self._response)
        top.require_resolved(accuracy)
        return top.solve(top.source)

    def observe(self, y: Array) -> Array:
        rho = self._inward(y)
        total = self._first_tier(rho)
        flows = self._currents @ total
        if self._flows:
            # A stationary φ_j has γφ + i(lDρ − rρD) = −iLφ, the instant mode included.
            first = np.transpose([total, 0 * total, 1j * self.frame.bohr[1] * total])
            flows = np.append(flows, self._more_flows(rho, *self.frame.elementwise(first).T))
        return np.append(flows, y)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return more_flows(self._flows, self.frame, self.modes, self.snapshot)

    def _inward(self, y: Array) -> Array:
        return self.frame.rotate(0, y, True)

    def _outward(self, y: Array) -> Array:
        return self.frame.rotate(0, y, False)

    def _first_tier(self, rho: Array) -> Array:
        return np.sum(self._response * (self.frame.up[0] @ rho).reshape(-1, 2), axis=1)


def currents(frame: SystemOperators, modes: Modes) -> Array:
    """The matrix from the summed first tier to the current of each lead."""
    lead = modes.lead[frame.sectors.newest[0]]
    return (lead == np.arange(len(modes.grids))[:, None]) * frame.flow


def more_flows(
    kinds: Sequence[str], frame: SystemOperators, modes: Modes, snapshot: Snapshot
) -> MoreFlows:
    top, first = frame.sectors.tiers[:2]
    known = (kinds, snapshot, modes, frame.sectors.depth, frame.operators.rotated)
    return MoreFlows(*known, (first.label, first.row, first.column), (top.row, top.column))
