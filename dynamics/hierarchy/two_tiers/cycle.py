"""One or two tiers of a small device over a period, in the Floquet modes of H.

There the tiers below ρ are diagonal, harmonic by harmonic, so eliminating them nearly inverts the
equations at any amplitude. A strong drive takes a few iterations, where `Cycle` takes hundreds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.cycle import Cycle
from dynamics.hierarchy.floquet import floquet_frame
from dynamics.hierarchy.shaking import Shaking
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.over_time import blocks_of, frames_over, over_time, stacked
from dynamics.integrators.direct import Factored
from dynamics.integrators.fourier import circulant, filtered, orders, swings

_WEAK = 0.5  # in Γ: a smaller amplitude is better served by the typical equations
_MOST_COUPLED = 2500  # elements of ρ times harmonics, in one dense matrix
_BROADENING = 0.5  # of Γ: what the second tier adds to the rates of the first, roughly


class FloquetCycle(Cycle):
    """A tier is an array (time, element, earlier node, last node).

    Each matrix acts on the first two of those axes, and has a block for each time.
    """

    reference: TwoTiers

    @staticmethod
    def suits(shaking: Shaking, elements: int, count: int) -> bool:
        is_weak = shaking.amplitude < _WEAK * shaking.typical.coupling
        return not is_weak and 2 * shaking.quanta < count <= _MOST_COUPLED / elements

    def __init__(
        self,
        build: Callable[[Snapshot, bool], Any],
        snapshots: Sequence[Snapshot],
        shaking: Shaking,
    ) -> None:
        super().__init__(build, snapshots, shaking)
        self._generator = generator = self.reference.generator
        self._sectors, self._count = sectors, _ = generator.sectors, len(snapshots)
        self._frames = frames_over(generator.frame, snapshots)
        mu, modes = np.array([x.mu for x in snapshots]), generator.modes
        rates = modes.decay(mu.mean(axis=0))
        phases = np.exp(1j * modes.sign * swings(mu, self.frequency).real[:, modes.lead])
        H = np.array([x.H for x in snapshots])
        energies, basis, rest = floquet_frame(sectors.symmetry.blocks, H, self.frequency)
        self._outward, self._inward, self._within, self._decay = [], [], [], []
        for n, (tier, (left, right)) in enumerate(zip(sectors.tiers, sectors.within, strict=True)):
            families = [tier.label // sectors.families, tier.label % sectors.families][2 - n :]
            turned = np.prod(
                [np.ones((self._count, tier.size)), *(phases[:, f] for f in families)], 0
            )
            rotation = over_time(left, basis) @ over_time(right, basis.conj().swapaxes(1, 2))
            self._outward.append(csr_array(rotation @ diags_array(turned.ravel())))
            self._inward.append(csr_array(self._outward[n].conj().T))
            within = -1j * (over_time(left, rest) - over_time(right, rest))
            if n in generator.frame.dissipators:
                dissipator = stacked([x.dissipators[n] for x in self._frames])
                within += self._inward[n] @ dissipator @ self._outward[n]
            self._within.append(within)
            decay = 1j * (energies[tier.row] - energies[tier.column])[:, None, None]
            for axis, family in zip((2, 1)[2 - n :], families, strict=True):
                decay = decay + np.expand_dims(rates[family], axis)
            self._decay.append(decay)
        self._up, self._down = [], []
        for n in range(sectors.depth):
            up, inward = stacked([x.up[n] for x in self._frames]), self._inward[n + 1]
            self._up.append([inward @ up[side::2] @ self._outward[n] for side in (0, 1)])
            down = stacked([x.down[n] for x in self._frames])
            self._down.append(self._inward[n] @ down @ self._outward[n + 1])

    def enter(self, rows: Array) -> Array:
        return _joined(list(map(_applied, self._inward, self._split(rows))))

    def leave(self, rows: Array) -> Array:
        return _joined(list(map(_applied, self._outward, self._split(rows))))

    def derivative(self, rows: Array) -> Array:
        tiers = self._split(rows)
        changes = list(map(_applied, self._within, tiers))
        for n, tier in enumerate(tiers):
            changes[n] -= self._decay[n] * tier
            if n:
                sides = self._sides(n - 1, tiers[n - 1])
                changes[n] += self._drive(n - 1, sides)
                changes[n - 1] += self._feedback(n - 1, self._total(n - 1, tier, sides))
        return _joined(changes)

    def observe(self, rows: Array) -> Array:
        if self.reference.flows:
            return super().observe(self.leave(rows))
        rho, phi = self._split(rows)[:2]
        total = _applied(self._outward[1], self._total(0, phi, self._sides(0, rho)))
        weights = {x: currents(x, self.reference.modes) for x in set(self._frames)}
        flows = np.array([weights[x] for x in self._frames]) @ total
        return np.append(flows[..., 0], _applied(self._outward[0], rho)[..., 0, 0], axis=1)

    def rough_inverse(self, source: Array, rate: float) -> LinearMap:
        inverses = [self._diagonal_inverse(n) for n in range(1, self._sectors.depth + 1)]
        top = self._top(inverses[0], source)

        def inverse(rows: Array) -> Array:
            tiers = self._split(rows)
            for n, own in reversed(list(enumerate(inverses))):
                tiers[n + 1] = filtered(tiers[n + 1], own)
                tiers[n] = tiers[n] + self._feedback(n, self._total(n, tiers[n + 1]))
            tiers[0] = top.solve(tiers[0].ravel()).reshape(tiers[0].shape)
            for n, own in enumerate(inverses):
                tiers[n + 1] += filtered(self._drive(n, self._sides(n, tiers[n])), own)
            return _joined(tiers)

        return inverse

    def _diagonal_inverse(self, n: int) -> Array:
        """Of tier n by itself, for each harmonic."""
        rates = -self._within[n].diagonal().reshape(self._count, -1).mean(axis=0)
        if n < self._sectors.depth:
            rates += _BROADENING * np.mean([x.coupling for x in self.snapshots])
        rates = rates + 1j * self.frequency * orders(self._count)[:, None]
        return 1 / (rates[..., None, None] + self._decay[n])

    def _top(self, first: Array, source: Array) -> Factored:
        """The equation of ρ at all times, with the tier eliminated whose inverse is `first`."""
        count, tier, generator = self._count, self._sectors.tiers[0], self._generator
        size, (left, right) = tier.size, self._up[0]
        instant = diags_array(np.tile(generator.instant[0][:, 0], count))
        matrix = -(self._within[0] + self._down[0] @ instant @ (left + right)).toarray()
        matrix = matrix.reshape(count, size, count, size)
        turning = 1j * self.frequency * orders(count)[:, None] + self._decay[0].ravel()
        np.einsum("tasa->tsa", matrix)[:] += circulant(turning)
        weights = np.einsum("esj,nej->nse", generator.weights[0], first[:, :, 0])
        back = blocks_of(coo_array(self._down[0]), count)
        there = np.stack([blocks_of(coo_array(x), count) for x in (left, right)], axis=1)
        for t, kernel in enumerate(circulant(weights)):
            matrix[t] -= np.moveaxis(back[t] @ np.einsum("tse,tsea->tea", kernel, there), 0, 1)
        matrix[..., tier.row == tier.column] += source[:size, None, None] / count
        return Factored(matrix.reshape(count * size, -1))

    def _split(self, rows: Array) -> list[Array]:
        ends = np.cumsum([np.prod(shape) for shape in self._generator.shapes])
        parts = zip(np.split(rows, ends[:-1], axis=1), self._generator.shapes, strict=True)
        return [part.reshape(self._count, *shape) for part, shape in parts]

    def _sides(self, n: int, tier: Array) -> Array:
        raised = np.stack([x @ tier.reshape(x.shape[1], -1) for x in self._up[n]], axis=1)
        return raised.reshape(self._count, self._sectors.tiers[n + 1].size, 2, -1)

    def _drive(self, n: int, sides: Array) -> Array:
        driven = sides.swapaxes(2, 3) @ self._generator.weights[n]
        if n and self._sectors.exchange:
            driven -= driven[:, self._sectors.swapped].swapaxes(2, 3)
        return driven

    def _total(self, n: int, below: Array, sides: Array | None = None) -> Array:
        total = below @ np.ones(below.shape[-1], dtype=complex)
        if sides is not None and self._generator.has_instant:
            total += self._generator.instant[n] * sides.sum(axis=2)
        return total

    def _feedback(self, n: int, total: Array) -> Array:
        lowered = self._down[n] @ total.reshape(self._down[n].shape[1], -1)
        return lowered.reshape(self._count, *self._generator.shapes[n])


def _applied(matrix: Any, tier: Array) -> Array:
    return (matrix @ tier.reshape(matrix.shape[1], -1)).reshape(tier.shape)


def _joined(tiers: Sequence[Array]) -> Array:
    return np.concatenate([tier.reshape(len(tier), -1) for tier in tiers], axis=1)
