"""The Born–Markov equation of a small device, and the flows that a first tier carries.

The Born equation, Eq. (3) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014), becomes
Markovian when each φ_j is eliminated adiabatically. It then has the value that it would settle to
at the present ρ:

    ρ' = −iL ρ − i Σ_j [D_j†, φ_j]        φ_j = −i (iL + γ_j)⁻¹ (l_j D_j ρ − r_j ρ D_j)

The notation is that of `generator.py`. A *frame* holds the system's operators as matrices on the
stored elements of ρ and φ_j.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.equations import DensityCoordinates, Memoryless
from dynamics.hierarchy.observables import MoreFlows
from dynamics.hierarchy.rates import log_rates
from dynamics.hierarchy.two_tiers.generator import stationary_populations, stationary_response
from dynamics.hierarchy.two_tiers.operators import SystemOperators


class Markov(Memoryless):
    """Redfield's equation with principal parts and no secular approximation.

    The state y is ρ in the device's basis. The rates need the eigenbasis of the present H, so each
    call rotates there and back. `flows` names what is observed beyond the current, such as "heat".
    """

    def __init__(
        self, frame: SystemOperators, modes: Modes, snapshot: Snapshot, flows: Sequence[str] = ()
    ) -> None:
        self.frame = frame
        self.modes = modes
        self.snapshot = snapshot
        self.operators = frame.operators
        self._flows = flows
        top = frame.sectors.tiers[0]
        self.coordinates = DensityCoordinates(top.row, top.column, top.dimension)
        self._response = stationary_response(frame, modes, snapshot.mu)

    def derivative(self, y: Array) -> Array:
        frame = self.frame
        rho = self._to_eigenbasis(y)
        change = frame.down[0] @ self._summed_first_tier(rho) - 1j * frame.bohr[0] * rho
        return self._from_eigenbasis(change + frame.within(0, rho))

    def matrix(self) -> Array:
        """Return the generator A as a dense matrix on the stored elements of ρ."""
        frame = self.frame
        inward = self._to_eigenbasis(np.eye(self.coordinates.size, dtype=complex))
        change = frame.fold(0, self._response) @ inward - 1j * frame.bohr[0][:, None] * inward
        return self._from_eigenbasis(change + frame.within(0, inward))

    def resolvent(self, shift: complex) -> LinearMap:
        factored = self.frame.top(shift, self._response)
        return lambda b: self._from_eigenbasis(factored.solve(self._to_eigenbasis(b)))

    def steady(self, accuracy: float) -> Array:
        return self._from_eigenbasis(self.steady_in_eigenbasis(accuracy))

    def steady_in_eigenbasis(self, accuracy: float) -> Array:
        """Return the stationary ρ in the eigenbasis of H.

        A plain rate equation is solved however small its rates are. With coherences or jump
        operators it takes a linear solve, which fails if rounding could move it by `accuracy`.
        """
        frame = self.frame
        top = frame.sectors.tiers[0]
        if (top.row == top.column).all() and not frame.damped:
            logs = log_rates(frame.sectors.newest[0], frame.bohr[1], self.modes, self.snapshot.mu)
            return stationary_populations(frame, logs[:, 0]).astype(complex)
        factored = frame.top(0.0, self._response)
        factored.require_resolved(accuracy)
        return factored.solve(factored.source)

    def observe(self, y: Array) -> Array:
        rho = self._to_eigenbasis(y)
        total = self._summed_first_tier(rho)
        flows = self._currents @ total
        if self._flows:
            # The heat needs Σ_j −γφ − i(lDρ − rρD). For a stationary φ_j that is iLφ. This holds
            # for the instant mode of a wide band too, so it needs no term of its own.
            energy = 1j * self.frame.bohr[1] * total
            sums = self.frame.elementwise(np.transpose([total, 0 * total, energy]))
            flows = np.append(flows, self._more_flows(rho, *sums.T))
        return np.append(flows, y)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return more_flows(self._flows, self.frame, self.modes, self.snapshot)

    def _to_eigenbasis(self, y: Array) -> Array:
        return self.frame.rotate(0, y, inward=True)

    def _from_eigenbasis(self, rho: Array) -> Array:
        return self.frame.rotate(0, rho, inward=False)

    def _summed_first_tier(self, rho: Array) -> Array:
        """Return the stationary φ_j summed over the nodes, for a ρ in the eigenbasis of H."""
        sides = (self.frame.up[0] @ rho).reshape(-1, 2)
        return np.sum(self._response * sides, axis=1)


def currents(frame: SystemOperators, modes: Modes) -> Array:
    """Return the matrix (lead, element) from the first tier, summed over nodes, to the currents.

    It gives I_α = i Σ_{j in α} σ_j Tr[D_j† φ_j], which is Eq. (5) or (8) in terms of the φ_j.
    """
    lead = modes.lead[frame.sectors.newest[0]]
    belongs_to_lead = lead == np.arange(len(modes.grids))[:, None]
    return belongs_to_lead * frame.flow


def more_flows(
    kinds: Sequence[str], frame: SystemOperators, modes: Modes, snapshot: Snapshot
) -> MoreFlows:
    """Return the function that reads these `kinds` of flow, such as heat, off ρ and φ_j."""
    top, first = frame.sectors.tiers[:2]
    elements = (first.label, first.row, first.column)
    density = (top.row, top.column)
    depth = frame.sectors.depth
    return MoreFlows(kinds, snapshot, modes, depth, frame.operators.rotated, elements, density)
