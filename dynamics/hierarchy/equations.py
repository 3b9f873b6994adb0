"""The hierarchy of `born`, `scba` and `heom2`: one set of equations, with more or fewer terms.

    ρ'    = −iL ρ                  − i Σ_j [D_j†, φ_j]
    φ_j'  = −(iL + γ_j) φ_j        − i (l_j D_j ρ − r_j ρ D_j) − i Σ_k {D_k†, φ_jk}
    φ_jk' = −(iL + γ_j + γ_k) φ_jk − i (l_k D_k φ_j + r_k φ_j D_k) [+ the same with j ↔ k, negated]

Tier n is an array (element, earlier node, last node); `Sectors` says what its elements are.
"""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Equations
from dynamics.hierarchy.frame import Frame
from dynamics.hierarchy.markov import Markov, currents, rate_errors
from dynamics.hierarchy.resolvent import Resolvent


class Hierarchy(Equations):
    """The equations in one frame, for the modes of given grids at the chemical potentials `mu`.

    `accuracy` bounds any iterative solve. With `exact_rates`, a first tier that is also the last
    is corrected so that its stationary rates are those of the true Fermi function.
    """

    def __init__(
        self, frame: Frame, modes: Modes, mu: Array, accuracy: float, exact_rates: bool = False
    ) -> None:
        self.frame, self.modes, self.mu, self.accuracy = frame, modes, mu, accuracy
        self.sectors = sectors = frame.sectors
        self.exact_rates = exact_rates
        count, rates = modes.count, modes.decay(mu)
        self.shapes = [
            (t.size, *((1, 1), (1, count), (count, count))[n]) for n, t in enumerate(sectors.tiers)
        ]
        self.layout = [(tier.keys, count**n) for n, tier in enumerate(sectors.tiers)]
        ends = accumulate((keys.size * width for keys, width in self.layout), initial=0)
        self._slices = [slice(*bounds) for bounds in pairwise(ends)]
        self.decay = [1j * bohr[:, None, None] for bohr in frame.bohr]
        self.decay[1] = self.decay[1] + rates[sectors.newest[0], None, :]
        if sectors.depth == 2:
            first = rates[sectors.tiers[2].label // sectors.families, :, None]
            self.decay[2] = (self.decay[2] + first) + rates[sectors.newest[1], None, :]
        # −i(l, r) for each element of the tiers below ρ, and the same for the wide-band part.
        sides = -1j * np.stack([modes.left, modes.right], axis=1)
        self.weights = [sides[family] for family in sectors.newest]
        self.instant = [-0.25j * modes.flat[family, None] for family in sectors.newest]
        self._has_instant = bool(modes.flat.any())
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

    def drive(self, n: int, sides: Array) -> Array:
        """What tier n, through its `sides`, adds to the derivative of tier n + 1."""
        weights = self.weights[n]
        if n == 1 and self.sectors.exchange:
            swapped = self.sectors.swapped
            sides, weights = (
                np.concatenate([sides, -weights[swapped]], axis=1),
                np.concatenate([weights, sides[swapped]], axis=1),
            )
        return sides.transpose(0, 2, 1) @ weights

    def total(self, n: int, below: Array, sides: Array | None = None) -> Array:
        """Tier n + 1 summed over its last node; with `sides`, plus the wide band's instant part."""
        summed = (below.reshape(-1, self.modes.count) @ self._ones).reshape(below.shape[:2])
        if sides is not None and self._has_instant:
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
        return self._at_zero if shift == 0 else Resolvent(self, shift)

    def steady(self, accuracy: float) -> Array:
        if not self.exact_rates:
            self._at_zero.top.require_resolved(accuracy)
            return self._at_zero(self.product_state(self._at_zero.top.source))
        # Exponentially small rates would drown in the rounding of a sum over nodes.
        markov = Markov(self.frame, self.modes, self.mu)
        y = self.product_state(markov.steady_in_eigenbasis(accuracy))
        rho, phi = self.split(y)
        phi[:] = self.drive(0, self.sides(0, rho)) / self.decay[1]
        return y

    def observe(self, y: Array) -> Array:
        rho, phi = self.split(y)[:2]
        sides = self.sides(0, rho) if self._has_instant else None
        parts = [self._currents @ self.total(0, phi, sides), self.frame.rotate(0, rho[:, 0], False)]
        if self.modes.is_real:
            parts.append(self._currents @ phi[:, 0])
        return np.concatenate(parts, axis=None)

    def counted(self, factors: Array) -> Equations:
        frame = self.frame.counted(factors)
        return Hierarchy(frame, self.modes, self.mu, self.accuracy, self.exact_rates)

    def enter(self, y: Array) -> Array:
        return self._rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self._rotate(y, False)

    def pack(self, y: Array) -> Array:
        """Only σ_j = + is kept: the rest follows from φ_j̄ = φ_j† and φ_j̄k̄ = −φ_jk†."""
        halves = [tier[: len(tier) // 2] if n else tier for n, tier in enumerate(self.split(y))]
        packed = np.concatenate(halves, axis=None).view(float)
        packed /= self._packed_scale
        return packed

    def unpack(self, packed: Array) -> Array:
        values = (packed * self._packed_scale).view(complex)
        y = np.empty(self._slices[-1].stop, dtype=complex)
        rho, *lower = self.split(y)
        mirrored, start = self.sectors.mirrored, rho.size
        rho[:, 0, 0] = (values[:start] + values[mirrored[0]].conj()) / 2
        for n, tier in enumerate(lower, start=1):
            half, stop = len(tier) // 2, start + tier.size // 2
            tier[:half] = values[start:stop].reshape(half, *tier.shape[1:])
            np.conjugate(tier[mirrored[n][half:]], out=tier[half:])
            if n == 2:
                np.negative(tier[half:], out=tier[half:])
            start = stop
        return y

    @cached_property
    def scale(self) -> Array:
        sectors, scale = self.sectors, self.modes.scale
        parts = [np.ones(sectors.tiers[0].size), scale[sectors.newest[0]]]
        if sectors.depth == 2:
            first = scale[sectors.tiers[2].label // sectors.families, :, None]
            parts.append(first * scale[sectors.newest[1], None, :])
        return np.concatenate(parts, axis=None)

    @cached_property
    def fastest(self) -> float:
        ringing = np.sqrt(np.abs(self.modes.left).sum() * np.abs(self.frame.flow).max() ** 2)
        return float(np.abs(self.decay[-1]).max() + self.frame.hopping_size + ringing)

    @cached_property
    def _packed_scale(self) -> Array:
        tiers = self.split(self.scale)
        halves = [tier[: len(tier) // 2] if n else tier for n, tier in enumerate(tiers)]
        return np.repeat(np.concatenate(halves, axis=None), 2)

    @cached_property
    def _at_zero(self) -> Resolvent:
        return Resolvent(self, 0.0)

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
