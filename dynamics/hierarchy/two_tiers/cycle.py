"""One or two tiers of a small device over a period, in the Floquet modes of H.

There the tiers below ρ are diagonal, harmonic by harmonic, so eliminating them nearly inverts the
equations at any amplitude. A strong drive takes a few iterations, where `Cycle` takes hundreds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import block_diag, coo_array, csr_array, diags_array

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.blocks import Blocks
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.periodic_drive import Cycle, Shaking
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Product
from dynamics.integrators.fourier import circulant, filtered, harmonics, orders, slopes, swings
from dynamics.integrators.linear_systems import Factored

# The Floquet modes of H(t): the basis in which a periodically driven system stands still.

_NEW = 0.5  # so much of a mode must lie outside those before it


def floquet_frame(blocks: Blocks, H: Array, frequency: float) -> tuple[Array, Array, Array]:
    """From H at evenly spaced times: the quasienergies, and at each time the modes and a rest.

    The modes are columns, each shifted by so many quanta that it has the fewest harmonics. The rest
    is what H has beyond the quasienergies in that moving basis. It is small if the modes are good.
    """
    diagonal = np.einsum("tii->ti", H).real
    energies, modes, rest = diagonal.mean(axis=0), np.zeros_like(H), np.zeros_like(H)
    phases = swings(diagonal, frequency).real
    np.einsum("tii->ti", modes)[:] = np.exp(-1j * phases)
    for states in blocks.states:
        block = np.ix_(np.arange(len(H)), states, states)
        if np.count_nonzero(H[block]) > np.count_nonzero(diagonal[:, states]):
            # A phase that the whole block shares may be too fast for these times.
            shared = (diagonal - energies)[:, states].mean(axis=1)[:, None, None]
            own = H[block] - shared * np.eye(states.size)
            energies[states], vectors = _of_block(own, frequency)
            miss = own @ vectors - vectors * energies[states] - 1j * slopes(vectors, frequency)
            rest[block] = vectors.conj().swapaxes(1, 2) @ miss
            modes[block] = vectors * np.exp(-1j * phases[:, states].mean(axis=1))[:, None, None]
    return energies, modes, (rest + rest.conj().swapaxes(1, 2)) / 2


def _of_block(H: Array, frequency: float) -> tuple[Array, Array]:
    """Eigenvectors of H(t) − i ∂/∂t."""
    count, size, _ = H.shape
    n = orders(count)
    energies, vectors = np.linalg.eigh(
        linalg.block_diag(*H) + np.kron(circulant(frequency * n + 0j), np.eye(size))
    )
    vectors = vectors.reshape(count, size, -1) * np.sqrt(count)
    widths = n**2 @ np.sum(np.abs(harmonics(vectors)) ** 2, axis=1)
    rest, chosen = vectors[0], []
    for _ in range(size):  # all copies of a mode are parallel at any one time
        lengths = np.linalg.norm(rest, axis=0)
        chosen.append(int(np.argmin(np.where(lengths > _NEW * lengths.max(), widths, np.inf))))
        new = rest[:, chosen[-1]] / lengths[chosen[-1]]
        rest = rest - np.outer(new, new.conj() @ rest)
    left, _, right = np.linalg.svd(vectors[:, :, chosen])
    return energies[chosen], left @ right


# The system's operators at many times, as sparse matrices with a block for each.


def frames_over(reference: SystemOperators, snapshots: Sequence[Snapshot]) -> list[SystemOperators]:
    """Without H, so that mostly one serves all times."""
    known: dict[bytes, SystemOperators] = {}
    keys = [x.channels.tobytes() + x.jumps.tobytes() for x in snapshots]
    for key, x in zip(keys, snapshots, strict=True):
        if key not in known:
            given = reference.operators.blocks, 0 * x.H, x.channel_operators, x.jumps
            known[key] = SystemOperators(reference.sectors, BlockOperators(*given, False), False)
    return [known[key] for key in keys]


def over_time(product: Product, operators: Array) -> csr_array:
    values = operators.reshape(len(operators), -1)[:, product.entry]
    return _repeated(values, product.target, product.source, product.shape)


def stacked(matrices: Sequence[Any]) -> csr_array:
    if any(x is not matrices[0] for x in matrices):
        return csr_array(block_diag([coo_array(x) for x in matrices]))
    one = coo_array(matrices[0])
    return _repeated(np.tile(one.data, (len(matrices), 1)), one.row, one.col, one.shape)


def blocks_of(matrix: coo_array, count: int) -> Array:
    """The inverse of `stacked`, as a dense array."""
    blocks = np.zeros((matrix.shape[0], width := matrix.shape[1] // count), dtype=complex)
    blocks[matrix.row, matrix.col % width] = matrix.data
    return blocks.reshape(count, -1, width)


def _repeated(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Blocks of one pattern, with a row of `values` for each."""
    starts, kept = np.arange(len(values))[:, None], values != 0
    places = (rows + shape[0] * starts)[kept], (columns + shape[1] * starts)[kept]
    return csr_array((values[kept], places), (len(values) * shape[0], len(values) * shape[1]))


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
