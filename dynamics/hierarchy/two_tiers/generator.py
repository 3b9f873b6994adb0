"""The rule written out for two tiers, with the terms of `born`, `scba` or `heom2`.

    ρ'    = −iL ρ                  − i Σ_j [D_j†, φ_j]
    φ_j'  = −(iL + γ_j) φ_j        − i (l_j D_j ρ − r_j ρ D_j) − i Σ_k {D_k†, φ_jk}
    φ_jk' = −(iL + γ_j + γ_k) φ_jk − i (l_k D_k φ_j + r_k φ_j D_k) [+ the same with j ↔ k, negated]

Tier n is an array (element, earlier node, last node); `Sectors` says what its elements are.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy.rates import grid_sums, log_rates
from dynamics.hierarchy.two_tiers.operators import SystemOperators

# The stationary response of the first tier, with the rates of the Fermi function itself.


def first_tier_response(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """Σ_j φ_j from (D·ρ, −ρ·D), as (element, side)."""
    sums = grid_sums(frame.sectors.newest[0], frame.bohr[1], modes, mu)
    return -1j * (_true_rates(frame, modes, mu, sums) + 1j * sums.imag)


def rate_errors(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """By how much the grids miss the true rate of each first-tier element and side."""
    sums = grid_sums(frame.sectors.newest[0], frame.bohr[1], modes, mu)
    return _true_rates(frame, modes, mu, sums) - sums.real


def balanced_populations(frame: SystemOperators, logs: Array) -> Array:
    """A rate equation by state reduction (Grassmann, Taksar and Heyman), in logarithms.

    It never subtracts, so rates like e^−1000 still set the populations that depend on them. The
    last axis of `logs` runs over the first tier's elements.
    """
    tier, size = frame.sectors.tiers[1], frame.sectors.dimension
    rate = np.full((size, size, *logs.shape[:-1]), -np.inf)  # from row to column
    with np.errstate(divide="ignore"):
        each = np.moveaxis(logs + 2 * np.log(np.abs(frame.flow)), -1, 0)
    np.logaddexp.at(rate, (tier.column, tier.row), each)
    for last in range(size - 1, 0, -1):
        rate[:last, last] -= np.logaddexp.reduce(rate[last, :last])
        detour = rate[:last, last, None] + rate[last, :last]
        rate[:last, :last] = np.logaddexp(rate[:last, :last], detour)
    weight = np.zeros(rate.shape[1:])
    for state in range(1, size):
        weight[state] = np.logaddexp.reduce(weight[:state] + rate[:state, state])
    populations = np.exp(weight - weight.max(axis=0))
    return np.moveaxis(populations / populations.sum(axis=0), 0, -1)


def _true_rates(frame: SystemOperators, modes: Modes, mu: Array, sums: Array) -> Array:
    """A transition that jump operators broaden has no small rate, and keeps that of the grid."""
    rates = np.exp(log_rates(frame.sectors.newest[0], frame.bohr[1], modes, mu))
    return np.where(frame.bohr[1].imag[:, None], sums.real, rates) if frame.damped else rates


class TwoTierGenerator:
    """For the modes at the chemical potentials `mu`; `accuracy` bounds any iterative solve."""

    def __init__(self, frame: SystemOperators, modes: Modes, mu: Array, accuracy: float) -> None:
        self.frame, self.modes, self.mu, self.accuracy = frame, modes, mu, accuracy
        self.sectors = sectors = frame.sectors
        count, rates = modes.count, modes.decay(mu)
        self.rates = rates
        self.shapes = [
            (t.size, *((1, 1), (1, count), (count, count))[n]) for n, t in enumerate(sectors.tiers)
        ]
        self._slices = slices(self.shapes)
        self.decay = [1j * bohr[:, None, None] for bohr in frame.bohr]
        self.decay[1] = self.decay[1] + rates[sectors.newest[0], None, :]
        if sectors.depth == 2:
            first = rates[sectors.tiers[2].label // sectors.families, :, None]
            self.decay[2] = (self.decay[2] + first) + rates[sectors.newest[1], None, :]
        # −i(l, r) for each element of the tiers below ρ, and the same for the wide-band part.
        sides = -1j * np.stack([modes.left, modes.right], axis=1)
        self.weights = [sides[family] for family in sectors.newest]
        self.instant = [-0.25j * modes.flat[family, None] for family in sectors.newest]
        self.has_instant = bool(modes.flat.any())
        self.size = self._slices[-1].stop

    def split(self, y: Array) -> list[Array]:
        """Views of the tiers of y."""
        return [
            y[part].reshape(shape) for part, shape in zip(self._slices, self.shapes, strict=True)
        ]

    def sides(self, n: int, x: Array) -> Array:
        """(D·X, ∓X·D) of tier n, with shape (element of tier n + 1, side, node)."""
        return (self.frame.up[n] @ x.reshape(len(x), -1)).reshape(self.shapes[n + 1][0], 2, -1)

    def drive(self, n: int, sides: Array, rows: slice = slice(None)) -> Array:
        """What tier n, through its `sides`, adds to the derivative of these rows of tier n + 1."""
        if n == 0 or not self.sectors.exchange:
            return sides[rows].transpose(0, 2, 1) @ self.weights[n][rows]
        weights, swapped = self.weights[n], self.sectors.swapped[rows]
        earlier = np.concatenate([sides[rows], -weights[swapped]], axis=1)
        return earlier.transpose(0, 2, 1) @ np.concatenate([weights[rows], sides[swapped]], axis=1)

    def total(self, n: int, below: Array, sides: Array | None = None) -> Array:
        """Tier n + 1 summed over its last node; with `sides`, plus the wide band's instant part."""
        summed = (below.reshape(-1, self.modes.count) @ self._ones).reshape(below.shape[:2])
        if sides is not None and self.has_instant:
            summed += self.instant[n] * sides.sum(axis=1)
        return summed

    def feedback(self, n: int, total: Array) -> Array:
        """What tier n + 1, through its `total`, adds to the derivative of tier n."""
        return (self.frame.down[n] @ total).reshape(self.shapes[n])

    def derivative(self, y: Array) -> Array:
        change = np.empty_like(y)
        tiers, changes = self.split(y), self.split(change)
        for n, tier in enumerate(tiers):
            np.multiply(self.decay[n], tier, out=changes[n])
            if n:
                sides = self.sides(n - 1, tiers[n - 1])
                np.subtract(self.drive(n - 1, sides), changes[n], out=changes[n])
                changes[n - 1] += self.feedback(n - 1, self.total(n - 1, tier, sides))
            else:
                changes[n] *= -1
            if self.frame.operators.hopping is not None or n in self.frame.dissipators:
                flat = tier.reshape(len(tier), -1)
                changes[n] += np.reshape(self.frame.within(n, flat), tier.shape)
        return change

    def correct_rates(self) -> None:
        """Put the fit's error at each transition on the fastest node, where it acts at once.

        Deep in blockade a true rate is far below that error, which would else make it negative.
        """
        element = np.arange(self.shapes[1][0])
        node = np.argmax(self.rates.real, axis=1)[self.sectors.newest[0]]
        missing = rate_errors(self.frame, self.modes, self.mu)
        self.weights[0][element, :, node] += -1j * missing * self.decay[1][element, :, node]

    @cached_property
    def scales(self) -> list[Array]:
        """The natural size of each component, tier by tier."""
        sectors, scale = self.sectors, self.modes.scale
        tiers = [np.ones(self.shapes[0]), scale[sectors.newest[0], None, :]]
        if sectors.depth == 2:
            first = scale[sectors.tiers[2].label // sectors.families, :, None]
            tiers.append(first * scale[sectors.newest[1], None, :])
        return tiers

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.modes.count, dtype=complex)


def slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Where arrays of these shapes lie when laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(map(math.prod, shapes), initial=0))]
