"""The hierarchy of `born`, `scba` and `heom2`: one set of equations, with more or fewer terms.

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

from dynamics.arrays import Array, LinearMap
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Equations
from dynamics.hierarchy.markov import Markov, currents, rate_errors
from dynamics.hierarchy.operators import SystemOperators
from dynamics.hierarchy.resolvent import Resolvent


class Hierarchy(Equations):
    """The equations in one frame, for the modes of given grids at the chemical potentials `mu`.

    `accuracy` bounds any iterative solve. With `exact_rates`, a first tier that is also the last
    is corrected so that its stationary rates are those of the true Fermi function.
    """

    def __init__(
        self,
        frame: SystemOperators,
        modes: Modes,
        mu: Array,
        accuracy: float,
        exact_rates: bool = False,
    ) -> None:
        self.frame, self.modes, self.mu, self.accuracy = frame, modes, mu, accuracy
        self.sectors = sectors = frame.sectors
        self.exact_rates = exact_rates
        count, rates = modes.count, modes.decay(mu)
        self.shapes = [
            (t.size, *((1, 1), (1, count), (count, count))[n]) for n, t in enumerate(sectors.tiers)
        ]
        self.layout = [(tier.keys, count**n) for n, tier in enumerate(sectors.tiers)]
        self._slices = _slices(self.shapes)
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
        if exact_rates:
            self._correct_rates(rates)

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
            if self.frame.hopping_size:
                changes[n] += np.reshape(self.frame.hop(n, tier.reshape(len(tier), -1)), tier.shape)
        return change

    def resolvent(self, shift: complex) -> LinearMap:
        resolvent = Resolvent(self, shift, physical=False)
        return lambda b: np.concatenate(resolvent(self.split(b)), axis=None)

    def packed_resolvent(self, shift: float) -> LinearMap:
        resolvent = self._at_zero if shift == 0 else Resolvent(self, shift, physical=True)
        return lambda b: self._packed(resolvent(self._unpacked(b)))

    def packed_complex_resolvent(self, shift: complex) -> LinearMap:
        """Gives the packed Hermitian part of the solution, plus i times its other part."""
        resolvent = Resolvent(self, shift, physical=False)

        def solve(b: Array) -> Array:
            tiers = resolvent(self.split(self.unpack(b)))
            pairs = zip((1, 1, -1), tiers, self.sectors.mirrored, strict=False)
            adjoint = self._packed([sign * tier[partner].conj() for sign, tier, partner in pairs])
            own = self._packed(tiers)
            return (own + adjoint) / 2 + 0.5j * (1j * (adjoint - own).view(complex)).view(float)

        return solve

    def steady(self, accuracy: float) -> Array:
        if not self.exact_rates:
            self._at_zero.top.require_resolved(accuracy)
            return self.solve_physical(self.product_state(self._at_zero.top.source))
        # Exponentially small rates would drown in the rounding of a sum over nodes.
        markov = Markov(self.frame, self.modes, self.mu)
        y = self.product_state(markov.steady_in_eigenbasis(accuracy))
        rho, phi = self.split(y)
        phi[:] = self.drive(0, self.sides(0, rho)) / self.decay[1]
        return y

    def observe(self, y: Array) -> Array:
        rho, phi = self.split(y)[:2]
        observed = self._observe(rho[:, 0], phi.sum(axis=2))[:, 0]
        return np.append(observed, self._currents @ phi[:, 0]) if self.modes.is_real else observed

    def observe_packed(self, packed: Array) -> Array:
        top, first = self._half_slices[:2]
        values = (packed[:, : 2 * first.stop] * self._packed_scale[: 2 * first.stop]).view(complex)
        half = values[:, first].reshape(len(packed), -1, self.modes.count).sum(axis=2)
        return self._observe(values[:, top].T, self.sectors.completed(1, half.T)).T

    def _observe(self, rho: Array, total: Array) -> Array:
        """From ρ and Σ φ_j, with a column for each state."""
        if self.has_instant:
            total = total + self.instant[0] * self.sides(0, rho).sum(axis=1)
        return np.concatenate([self._currents @ total, self.frame.rotate(0, rho, False)])

    def counted(self, factors: Array) -> Equations:
        frame = self.frame.counted(factors)
        return Hierarchy(frame, self.modes, self.mu, self.accuracy, self.exact_rates)

    def enter(self, y: Array) -> Array:
        return self._rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self._rotate(y, False)

    def pack(self, y: Array) -> Array:
        return self._packed(self.split(y))

    def unpack(self, packed: Array) -> Array:
        tiers = self._unpacked(packed)
        tiers[2:] = [self.sectors.completed(2, half) for half in tiers[2:]]
        return np.concatenate(tiers, axis=None)

    def _packed(self, tiers: list[Array]) -> Array:
        """Only σ_j = + is kept; Hermiticity gives the rest."""
        halves = [tier[:rows] for tier, (rows, *_) in zip(tiers, self._half_shapes, strict=True)]
        packed = np.concatenate(halves, axis=None).view(float)
        packed *= self._packed_weight
        return packed

    def _unpacked(self, packed: Array) -> list[Array]:
        """ρ and φ_j in full, and the half of φ_jk."""
        values = (packed * self._packed_scale).view(complex)
        parts = zip(self._half_slices, self._half_shapes, strict=True)
        rho, phi, *last = [values[part].reshape(shape) for part, shape in parts]
        hermitian = (rho + rho[self.sectors.mirrored[0]].conj()) / 2
        return [hermitian, self.sectors.completed(1, phi), *last]

    @cached_property
    def scales(self) -> list[Array]:
        """`scale`, tier by tier."""
        sectors, scale = self.sectors, self.modes.scale
        tiers = [np.ones(self.shapes[0]), scale[sectors.newest[0], None, :]]
        if sectors.depth == 2:
            first = scale[sectors.tiers[2].label // sectors.families, :, None]
            tiers.append(first * scale[sectors.newest[1], None, :])
        return tiers

    @property
    def scale(self) -> Array:
        return np.concatenate(self.scales, axis=None)

    @cached_property
    def fastest(self) -> float:
        ringing = np.sqrt(np.abs(self.modes.left).sum() * np.abs(self.frame.flow).max() ** 2)
        return float(np.abs(self.decay[-1]).max() + self.frame.hopping_size + ringing)

    @cached_property
    def _half_shapes(self) -> list[tuple[int, ...]]:
        return [self.shapes[0], *((rows // 2, *nodes) for rows, *nodes in self.shapes[1:])]

    @cached_property
    def _half_slices(self) -> list[slice]:
        return _slices(self._half_shapes)

    @cached_property
    def _packed_scale(self) -> Array:
        halves = [x[:rows] for x, (rows, *_) in zip(self.scales, self._half_shapes, strict=True)]
        return np.repeat(np.concatenate(halves, axis=None), 2)

    @cached_property
    def _packed_weight(self) -> Array:
        return 1 / self._packed_scale

    @cached_property
    def _at_zero(self) -> Resolvent:
        return Resolvent(self, 0.0, physical=True)

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.modes.count, dtype=complex)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)

    def _rotate(self, y: Array, inward: bool) -> Array:
        if self.frame.basis is None:
            return y
        flat = (tier.reshape(len(tier), -1) for tier in self.split(y))
        return np.concatenate([self.frame.rotate(n, x, inward) for n, x in enumerate(flat)], None)

    def _correct_rates(self, rates: Array) -> None:
        """Put the fit's error at each transition on the fastest node, where it acts at once.

        Deep in blockade a true rate is far below that error, which would else make it negative.
        """
        element = np.arange(self.shapes[1][0])
        node = np.argmax(rates.real, axis=1)[self.sectors.newest[0]]
        missing = rate_errors(self.frame, self.modes, self.mu)
        self.weights[0][element, :, node] += -1j * missing * self.decay[1][element, :, node]


def _slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Where arrays of these shapes lie when laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(map(math.prod, shapes), initial=0))]
