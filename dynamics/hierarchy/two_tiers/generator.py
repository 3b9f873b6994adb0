"""The right-hand side A·y of the `born`, `scba` and `heom2` equations.

These are Eqs. (D6a–c) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014), with each
integral over ω replaced by a sum over modes:

    ρ'    = −iL ρ                  − i Σ_j [D_j†, φ_j]                                 (D6a)
    φ_j'  = −(iL + γ_j) φ_j        − i (l_j D_j ρ − r_j ρ D_j) − i Σ_k {D_k†, φ_jk}    (D6b)
    φ_jk' = −(iL + γ_j + γ_k) φ_jk − i (l_k D_k φ_j + r_k φ_j D_k)                     (D6c)

`scba` is all three, and `born` drops φ_jk. `heom2` adds the exchange term to (D6c), which is minus
its last term with j ↔ k. The printed (D6b) has a commutator where the anticommutator belongs.

Here L = [H, ·], and φ_j and φ_jk are auxiliary density operators. A mode j is one node of the
frequency grid in one *family*, which is a channel d and a sign σ, with D_j = d† or d. It has the
complex rate γ_j, and the weights l_j and r_j on the two *sides* from which D_j can act. A wide band
also has an *instant* mode, with l = r = γ/4 and γ → ∞. It follows the previous tier without delay,
and so is not stored.

The state y holds the tiers one after another, each as an array (element, earlier node, last node).
An axis of a mode that the tier does not have has length 1. `Sectors` lists the elements, and a
*frame* holds the system's operators as matrices on them.

The functions after the class give the stationary first tier of `born` and `markov`, with the rates
of the Fermi function itself in place of those of the grid.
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


class TwoTierGenerator:
    """The right-hand side A·y of Eqs. (D6a–c), at fixed chemical potentials `mu`.

    Tier n acts on tier n + 1 through `sides` and then `drive`. Tier n + 1 acts back through `total`
    and then `feedback`. The resolvent is built from the same four steps.

    Attributes:
        accuracy: The bound on the relative error of any iterative solve with this generator.
        rates: γ_j, as (family, node).
        shapes: The shape of each tier.
        size: The length of y.
        decay: For each tier, iL + Σγ on its diagonal, in the shape of the tier.
        weights: Entry n is −i(l, r) of the last mode of tier n + 1, as (element, side, node).
        instant: Entry n is −i/4 for the elements of tier n + 1 whose last mode has a wide band and
            0 for the others, as (element, 1). That is −il/γ of the instant mode.
    """

    def __init__(self, frame: SystemOperators, modes: Modes, mu: Array, accuracy: float) -> None:
        self.frame = frame
        self.modes = modes
        self.mu = mu
        self.accuracy = accuracy
        self.sectors = sectors = frame.sectors
        self.rates = rates = modes.decay(mu)
        node_axes = ((1, 1), (1, modes.count), (modes.count, modes.count))
        self.shapes = [(tier.size, *node_axes[n]) for n, tier in enumerate(sectors.tiers)]
        self._slices = slices(self.shapes)
        self.size = self._slices[-1].stop
        self.decay = [1j * bohr[:, None, None] for bohr in frame.bohr]
        self.decay[1] = self.decay[1] + rates[sectors.newest[0], None, :]
        if sectors.depth == 2:
            earlier_rates = rates[sectors.tiers[2].label // sectors.families, :, None]
            self.decay[2] = (self.decay[2] + earlier_rates) + rates[sectors.newest[1], None, :]
        weights_by_family = -1j * np.stack([modes.left, modes.right], axis=1)
        self.weights = [weights_by_family[family] for family in sectors.newest]
        self.instant = [-0.25j * modes.flat[family, None] for family in sectors.newest]
        self.has_instant = bool(modes.flat.any())

    def derivative(self, y: Array) -> Array:
        """Return A·y."""
        change = np.empty_like(y)
        tiers = self.split(y)
        changes = self.split(change)
        for n, tier in enumerate(tiers):
            np.multiply(self.decay[n], tier, out=changes[n])
            if n:
                sides = self.sides(n - 1, tiers[n - 1])
                np.subtract(self.drive(n - 1, sides), changes[n], out=changes[n])
                changes[n - 1] += self.feedback(n - 1, self.total(n - 1, tier, sides))
            else:
                changes[n] *= -1
            if self.frame.operators.hopping is not None or n in self.frame.dissipators:
                columns = tier.reshape(len(tier), -1)
                changes[n] += np.reshape(self.frame.within(n, columns), tier.shape)
        return change

    def split(self, y: Array) -> list[Array]:
        """Return views of the tiers of y."""
        return [
            y[part].reshape(shape) for part, shape in zip(self._slices, self.shapes, strict=True)
        ]

    def sides(self, n: int, tier: Array) -> Array:
        """Return (D·ρ, −ρ·D) for n = 0, or (D·φ_j, φ_j·D) for n = 1, from the values of that tier.

        The shape is (element of tier n + 1, side, node of tier n). If tier 0 has odd parity, the
        two signs change places.
        """
        products = self.frame.up[n] @ tier.reshape(len(tier), -1)
        return products.reshape(self.shapes[n + 1][0], 2, -1)

    def drive(self, n: int, sides: Array, rows: slice = slice(None)) -> Array:
        """Return what tier n, given by its `sides`, adds to the derivative of tier n + 1.

        This is the term with C∓ of Eq. (D5) in Eq. (D6b) or (D6c), and any exchange term. `rows`
        selects elements of tier n + 1.
        """
        if n == 0 or not self.sectors.exchange:
            return sides[rows].transpose(0, 2, 1) @ self.weights[n][rows]
        # One product gives both terms: sides_j·weights_k − weights_j·sides_k.
        weights = self.weights[n]
        swapped = self.sectors.swapped[rows]
        of_earlier_node = np.concatenate([sides[rows], -weights[swapped]], axis=1)
        of_last_node = np.concatenate([weights[rows], sides[swapped]], axis=1)
        return of_earlier_node.transpose(0, 2, 1) @ of_last_node

    def total(self, n: int, next_tier: Array, sides: Array | None = None) -> Array:
        """Return tier n + 1 summed over its last node, as (element, earlier node).

        If the `sides` of tier n are given, the sum includes the instant mode of each wide band.
        """
        summed = (next_tier.reshape(-1, self.modes.count) @ self._ones).reshape(next_tier.shape[:2])
        if sides is not None and self.has_instant:
            summed += self.instant[n] * sides.sum(axis=1)
        return summed

    def feedback(self, n: int, total: Array) -> Array:
        """Return what tier n + 1, given by its `total`, adds to the derivative of tier n.

        This is the last term of Eq. (D6a) or (D6b).
        """
        return (self.frame.down[n] @ total).reshape(self.shapes[n])

    def correct_rates(self) -> None:
        """Change the `weights` so that the stationary rates are those of the Fermi function itself.

        Deep in blockade a true rate is far below the error of the grid, which could make it
        negative. So what the grid misses at each transition is put on the fastest node, where it
        acts almost at once.
        """
        element = np.arange(self.shapes[1][0])
        family = self.sectors.newest[0]
        node = np.argmax(self.rates.real, axis=1)[family]
        sums = grid_sums(family, self.frame.bohr[1], self.modes, self.mu)
        missing = _true_rates(self.frame, self.modes, self.mu, sums) - sums.real
        self.weights[0][element, :, node] += -1j * missing * self.decay[1][element, :, node]

    @cached_property
    def scales(self) -> list[Array]:
        """The natural size of each component, tier by tier: the product of its modes' scales."""
        sectors = self.sectors
        scale = self.modes.scale
        tiers = [np.ones(self.shapes[0]), scale[sectors.newest[0], None, :]]
        if sectors.depth == 2:
            earlier_scale = scale[sectors.tiers[2].label // sectors.families, :, None]
            tiers.append(earlier_scale * scale[sectors.newest[1], None, :])
        return tiers

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.modes.count, dtype=complex)


def slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Return where arrays of these shapes lie when they are flattened and laid end to end."""
    edges = accumulate(map(math.prod, shapes), initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def stationary_response(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """Return the factors that turn (D·ρ, −ρ·D) into the stationary Σ_j φ_j, as (element, side).

    They are −i Σ_j (l_j, r_j)/(iL + γ_j). The imaginary part of that sum shifts the levels, and
    comes from the grid. Its real part is a rate, and comes from the Fermi function itself.
    """
    sums = grid_sums(frame.sectors.newest[0], frame.bohr[1], modes, mu)
    return -1j * (_true_rates(frame, modes, mu, sums) + 1j * sums.imag)


def stationary_populations(frame: SystemOperators, logs: Array) -> Array:
    """Return the stationary populations of a rate equation, as (…, state).

    `logs` (…, element of the first tier) holds the logarithm of the rate from each element's column
    to its row, without the factor |D|². The method is the state reduction of Grassmann, Taksar and
    Heyman, in logarithms. It never subtracts, so that rates like e^−1000 still set the populations
    that depend on them.
    """
    tier = frame.sectors.tiers[1]
    size = frame.sectors.dimension
    log_rate = np.full((size, size, *logs.shape[:-1]), -np.inf)  # from row to column
    with np.errstate(divide="ignore"):
        by_element = np.moveaxis(logs + 2 * np.log(np.abs(frame.flow)), -1, 0)
    np.logaddexp.at(log_rate, (tier.column, tier.row), by_element)
    # Remove the states one by one, and add the detours through each to the rates among the rest.
    for last in range(size - 1, 0, -1):
        log_rate[:last, last] -= np.logaddexp.reduce(log_rate[last, :last])
        detour = log_rate[:last, last, None] + log_rate[last, :last]
        log_rate[:last, :last] = np.logaddexp(log_rate[:last, :last], detour)
    # Put them back in the reverse order. The inflow from the earlier states fixes each weight.
    log_weight = np.zeros(log_rate.shape[1:])
    for state in range(1, size):
        log_weight[state] = np.logaddexp.reduce(log_weight[:state] + log_rate[:state, state])
    populations = np.exp(log_weight - log_weight.max(axis=0))
    return np.moveaxis(populations / populations.sum(axis=0), 0, -1)


def _true_rates(frame: SystemOperators, modes: Modes, mu: Array, sums: Array) -> Array:
    """Return the rates that the Fermi function gives, as (element of the first tier, side).

    A transition that jump operators broaden has no small rate. It keeps that of the grid, which is
    the real part of `sums`.
    """
    rates = np.exp(log_rates(frame.sectors.newest[0], frame.bohr[1], modes, mu))
    if not frame.damped:
        return rates
    is_broadened = frame.bohr[1].imag != 0
    return np.where(is_broadened[:, None], sums.real, rates)
