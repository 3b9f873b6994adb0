"""The Born–Markov equation: `born` with each φ_j at its stationary value for the present ρ."""

from functools import cached_property

import numpy as np
from scipy.special import log_expit, logsumexp

from dynamics.arrays import Array, LinearMap
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Equations
from dynamics.hierarchy.operators import SystemOperators
from dynamics.hierarchy.top_tier import TopTier


class Markov(Equations):
    """Redfield's equation with principal parts and no secular approximation.

    Its rates need the eigenbasis of the present H, so each call rotates there and back.
    """

    def __init__(self, frame: SystemOperators, modes: Modes, mu: Array) -> None:
        self.frame, self.modes, self.mu = frame, modes, mu
        self.layout = [(frame.sectors.tiers[0].keys, 1)]
        self._log_rates = _log_rates(frame, modes, mu)
        self._response = -1j * (np.exp(self._log_rates) + 1j * _grid_sums(frame, modes, mu).imag)

    @property
    def fastest(self) -> float:
        widest = self.modes.lead.size * np.abs(self.frame.flow).max() ** 2
        return float(np.abs(self.frame.bohr[0]).max() + widest)

    def derivative(self, y: Array) -> Array:
        rho = self._inward(y)
        change = self.frame.down[0] @ self._first_tier(rho) - 1j * self.frame.bohr[0] * rho
        return self._outward(change)

    def resolvent(self, shift: complex) -> LinearMap:
        top = self._top(shift)
        return lambda b: self._outward(top.solve(self._inward(b)))

    def steady(self, accuracy: float) -> Array:
        return self._outward(self.steady_in_eigenbasis(accuracy))

    def steady_in_eigenbasis(self, accuracy: float) -> Array:
        tier = self.frame.sectors.tiers[0]
        if (tier.row == tier.column).all():
            return self._balance_populations().astype(complex)
        top = self._top(0.0)
        top.require_resolved(accuracy)
        return top.solve(top.source)

    def observe(self, y: Array) -> Array:
        return np.append(self._currents @ self._first_tier(self._inward(y)), y)

    def counted(self, factors: Array) -> Equations:
        return Markov(self.frame.counted(factors), self.modes, self.mu)

    def pack(self, y: Array) -> Array:
        return y.real + y.imag

    def unpack(self, packed: Array) -> Array:
        transposed = packed[self.frame.sectors.mirrored[0]]
        return (packed + transposed) / 2 + 0.5j * (packed - transposed)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)

    def _inward(self, y: Array) -> Array:
        return self.frame.rotate(0, y, True)

    def _outward(self, y: Array) -> Array:
        return self.frame.rotate(0, y, False)

    def _first_tier(self, rho: Array) -> Array:
        return np.sum(self._response * (self.frame.up[0] @ rho).reshape(-1, 2), axis=1)

    def _top(self, shift: complex) -> TopTier:
        return TopTier(self.frame, shift, self.frame.fold(0, self._response))

    def _balance_populations(self) -> Array:
        """A rate equation by state reduction (Grassmann, Taksar and Heyman), in logarithms.

        It never subtracts, so rates like e^−1000 still set the populations that depend on them.
        """
        tier, size = self.frame.sectors.tiers[1], self.frame.sectors.dimension
        rate = np.full((size, size), -np.inf)  # from row to column
        with np.errstate(divide="ignore"):
            each = self._log_rates[:, 0] + 2 * np.log(np.abs(self.frame.flow))
        np.logaddexp.at(rate, (tier.column, tier.row), each)
        for last in range(size - 1, 0, -1):
            rate[:last, last] -= np.logaddexp.reduce(rate[last, :last])
            detour = rate[:last, last, None] + rate[last, :last]
            rate[:last, :last] = np.logaddexp(rate[:last, :last], detour)
        weight = np.zeros(size)
        for state in range(1, size):
            weight[state] = np.logaddexp.reduce(weight[:state] + rate[:state, state])
        populations = np.exp(weight - logsumexp(weight))
        return populations / populations.sum()


def currents(frame: SystemOperators, modes: Modes) -> Array:
    """The matrix from the summed first tier to the current of each lead."""
    lead = modes.lead[frame.sectors.newest[0]]
    return (lead == np.arange(len(modes.grids))[:, None]) * frame.flow


def rate_errors(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """By how much the grids miss the true rate of each first-tier element and side."""
    return np.exp(_log_rates(frame, modes, mu)) - _grid_sums(frame, modes, mu).real


def _grid_sums(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """Σ_j (l_j, r_j)/(iω + γ_j) at the Bohr frequency of each first-tier element."""
    family = frame.sectors.newest[0]
    inverse = 1 / (1j * frame.bohr[1][:, None] + modes.decay(mu)[family])
    sums = [np.sum(side[family] * inverse, axis=1) for side in (modes.left, modes.right)]
    return np.stack(sums, axis=1) + modes.flat[family, None] / 4


def _log_rates(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """The logarithms of b·f/2 and b·(1 − f)/2 that those sums' real parts stand for."""
    family = frame.sectors.newest[0]
    lead, sign = modes.lead[family], modes.sign[family]
    energy = sign * frame.bohr[1] - mu[lead]
    logs = np.empty((family.size, 2))
    for index, grid in enumerate(modes.grids):
        own = lead == index
        x = (sign[own] * energy[own] / grid.kT)[:, None] * [-1, 1]
        # A fitted band can dip below zero, by less than its reported error.
        logs[own] = np.log(np.abs(grid.band(energy[own])) / 2 + 1e-300)[:, None] + log_expit(x)
    return logs
