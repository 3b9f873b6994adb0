"""One or two tiers of a small device over a period of its drive, in the Floquet basis of H.

The Floquet modes u(t) are periodic, and solve (H(t) − i ∂/∂t) u = ε u with a constant quasienergy
ε. In their basis the driven system stands still. A moving chemical potential is removed likewise,
by taking the phase exp(iσ ∫(μ − its mean) dt) out of an auxiliary density operator for each of its
modes. What still depends on time is mainly the coupling between the tiers.

So φ_j and φ_jk are nearly diagonal, harmonic by harmonic, and eliminating them nearly inverts the
equations at any amplitude. With that preconditioner, GMRES takes a few iterations for a strong
drive, where the plain `Cycle` takes hundreds.

The equations and their notation are those of `generator.py`. All functions of time are given at
evenly spaced times of one period, and a `frequency` is ħΩ of that period.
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
from dynamics.hierarchy.periodic_drive import Cycle, PeriodicDrive
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Product
from dynamics.integrators.fourier import circulant, filtered, harmonics, orders, slopes, swings
from dynamics.integrators.linear_systems import Factored

# In Γ. At a smaller amplitude the plain `Cycle` does better, with the undriven equations as its
# preconditioner.
_WEAK_AMPLITUDE = 0.5
# The most elements of ρ times harmonics. They form one dense matrix, whose factorization is what
# the saved iterations have to pay for.
_MOST_DENSE_UNKNOWNS = 2500
# In Γ: roughly what the second tier adds to the rates of the first. It enters the preconditioner
# alone, so it affects the number of iterations and not the result.
_BROADENING = 0.5
# A candidate for the next Floquet mode must have this much outside the modes already chosen,
# relative to the one that has most. A higher value puts independence before having few harmonics.
_LEAST_NEW_PART = 0.5


class FloquetCycle(Cycle):
    """The equations at all times of a period together, in the Floquet basis.

    A state has a row for each time, and a tier of it is an array (time, element, earlier node, last
    node). Each sparse matrix acts on the first two of those axes, and has a block for each time.
    """

    reference: TwoTiers

    @staticmethod
    def suits(periodic_drive: PeriodicDrive, elements: int, count: int) -> bool:
        """Tell whether this class should serve a drive, with `count` times and `elements` of ρ.

        The `periodic_drive` must be strong, the times must resolve the phases that it gives to the
        transitions, and the dense equation of ρ must be affordable.
        """
        is_weak = periodic_drive.amplitude < _WEAK_AMPLITUDE * periodic_drive.typical.coupling
        return not is_weak and 2 * periodic_drive.quanta < count <= _MOST_DENSE_UNKNOWNS / elements

    def __init__(
        self,
        build: Callable[[Snapshot, bool], Any],
        snapshots: Sequence[Snapshot],
        periodic_drive: PeriodicDrive,
    ) -> None:
        super().__init__(build, snapshots, periodic_drive)
        self._generator = generator = self.reference.generator
        self._sectors = sectors = generator.sectors
        self._count = len(snapshots)
        self._frames = _frames_without_H(generator.frame, snapshots)
        modes = generator.modes
        mu = np.array([snapshot.mu for snapshot in snapshots])
        rates = modes.decay(mu.mean(axis=0))
        mu_phases = np.exp(1j * modes.sign * swings(mu, self.frequency).real[:, modes.lead])
        H = np.array([snapshot.H for snapshot in snapshots])
        energies, basis, residual = floquet_frame(sectors.symmetry.blocks, H, self.frequency)

        # Each of these lists has an entry for each tier.
        self._outward = []  # the map from the Floquet basis to the device's
        self._inward = []  # its inverse
        self._within = []  # what the residual of H and any dissipator add to the derivative
        self._decay = []  # iL + Σγ, with the quasienergies and the mean chemical potentials
        for n, (tier, (left, right)) in enumerate(zip(sectors.tiers, sectors.within, strict=True)):
            # The family of each of the tier's n modes, for each element.
            families = [tier.label // sectors.families, tier.label % sectors.families][2 - n :]
            phases = [mu_phases[:, family] for family in families]
            phase = np.prod([np.ones((self._count, tier.size)), *phases], axis=0)
            rotation = _over_time(left, basis) @ _over_time(right, basis.conj().swapaxes(1, 2))
            self._outward.append(csr_array(rotation @ diags_array(phase.ravel())))
            self._inward.append(csr_array(self._outward[n].conj().T))
            within = -1j * (_over_time(left, residual) - _over_time(right, residual))
            if n in generator.frame.dissipators:
                dissipator = _stacked([frame.dissipators[n] for frame in self._frames])
                within += self._inward[n] @ dissipator @ self._outward[n]
            self._within.append(within)
            decay = 1j * (energies[tier.row] - energies[tier.column])[:, None, None]
            # The rate of each mode is constant along the other mode's axis of nodes.
            for other_axis, family in zip((2, 1)[2 - n :], families, strict=True):
                decay = decay + np.expand_dims(rates[family], other_axis)
            self._decay.append(decay)

        self._up = []  # from tier n to tier n + 1, as one matrix for D·X and one for ∓X·D
        self._down = []  # from tier n + 1 to tier n
        for n in range(sectors.depth):
            up = _stacked([frame.up[n] for frame in self._frames])
            inward = self._inward[n + 1]
            self._up.append([inward @ up[side::2] @ self._outward[n] for side in (0, 1)])
            down = _stacked([frame.down[n] for frame in self._frames])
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
        readouts = {frame: currents(frame, self.reference.modes) for frame in set(self._frames)}
        flows = np.array([readouts[frame] for frame in self._frames]) @ total
        density = _applied(self._outward[0], rho)
        return np.append(flows[..., 0], density[..., 0, 0], axis=1)

    def rough_inverse(self, source: Array, rate: float) -> LinearMap:
        """Return the preconditioner, an approximate inverse of ∂/∂t − A(t) + source·⟨Tr ρ⟩.

        It sweeps from the last tier to ρ, dividing each tier by its diagonal. It then solves for ρ
        at all times together, and sweeps back.
        """
        # Entry n belongs to tier n + 1.
        inverses = [self._diagonal_inverse(n) for n in range(1, self._sectors.depth + 1)]
        top = self._factored_top(inverses[0], source)

        def inverse(rows: Array) -> Array:
            tiers = self._split(rows)
            for n in reversed(range(len(inverses))):
                tiers[n + 1] = filtered(tiers[n + 1], inverses[n])
                tiers[n] = tiers[n] + self._feedback(n, self._total(n, tiers[n + 1]))
            tiers[0] = top.solve(tiers[0].ravel()).reshape(tiers[0].shape)
            for n in range(len(inverses)):
                tiers[n + 1] += filtered(self._drive(n, self._sides(n, tiers[n])), inverses[n])
            return _joined(tiers)

        return inverse

    def _diagonal_inverse(self, n: int) -> Array:
        """Return 1 over the diagonal of ∂/∂t − A on tier n, as (harmonic, element, node, node)."""
        rates = -self._within[n].diagonal().reshape(self._count, -1).mean(axis=0)
        if n < self._sectors.depth:
            rates += _BROADENING * np.mean([snapshot.coupling for snapshot in self.snapshots])
        rates = rates + 1j * self.frequency * orders(self._count)[:, None]
        return 1 / (rates[..., None, None] + self._decay[n])

    def _factored_top(self, first_inverse: Array, source: Array) -> Factored:
        """Factor the equation of ρ at all times, with φ_j eliminated by its `first_inverse`.

        `source` times the mean of Tr ρ is added to the equation, which fixes the normalization.
        """
        count = self._count
        generator = self._generator
        tier = self._sectors.tiers[0]
        size = tier.size
        left, right = self._up[0]
        # The terms without memory: the residual of H, the dissipator and the wide band.
        instant = diags_array(np.tile(generator.instant[0][:, 0], count))
        matrix = -(self._within[0] + self._down[0] @ instant @ (left + right)).toarray()
        matrix = matrix.reshape(count, size, count, size)
        # ∂/∂t + iL is diagonal in the harmonics, and so a circulant matrix in the times.
        by_harmonic = 1j * self.frequency * orders(count)[:, None] + self._decay[0].ravel()
        np.einsum("tasa->tsa", matrix)[:] += circulant(by_harmonic)
        # The memory kernel: ρ drives φ_j at one time, and φ_j acts back on ρ at the time t.
        # The indices are the harmonic n, side s, first-tier element e, node j and element a of ρ.
        response = np.einsum("esj,nej->nse", generator.weights[0], first_inverse[:, :, 0])
        down = _unstacked(coo_array(self._down[0]), count)
        up = np.stack([_unstacked(coo_array(side), count) for side in (left, right)], axis=1)
        for t, kernel in enumerate(circulant(response)):
            matrix[t] -= np.moveaxis(down[t] @ np.einsum("tse,tsea->tea", kernel, up), 0, 1)
        matrix[..., tier.row == tier.column] += source[:size, None, None] / count
        return Factored(matrix.reshape(count * size, -1))

    # These are the methods of `TwoTierGenerator` with the same names, with a first axis for time.

    def _split(self, rows: Array) -> list[Array]:
        ends = np.cumsum([np.prod(shape) for shape in self._generator.shapes])
        parts = zip(np.split(rows, ends[:-1], axis=1), self._generator.shapes, strict=True)
        return [part.reshape(self._count, *shape) for part, shape in parts]

    def _sides(self, n: int, tier: Array) -> Array:
        products = [side @ tier.reshape(side.shape[1], -1) for side in self._up[n]]
        elements = self._sectors.tiers[n + 1].size
        return np.stack(products, axis=1).reshape(self._count, elements, 2, -1)

    def _drive(self, n: int, sides: Array) -> Array:
        driven = sides.swapaxes(2, 3) @ self._generator.weights[n]
        if n and self._sectors.exchange:
            driven -= driven[:, self._sectors.swapped].swapaxes(2, 3)
        return driven

    def _total(self, n: int, next_tier: Array, sides: Array | None = None) -> Array:
        total = next_tier @ np.ones(next_tier.shape[-1], dtype=complex)
        if sides is not None and self._generator.has_instant:
            total += self._generator.instant[n] * sides.sum(axis=2)
        return total

    def _feedback(self, n: int, total: Array) -> Array:
        feedback = self._down[n] @ total.reshape(self._down[n].shape[1], -1)
        return feedback.reshape(self._count, *self._generator.shapes[n])


def floquet_frame(blocks: Blocks, H: Array, frequency: float) -> tuple[Array, Array, Array]:
    """Return the quasienergies, the Floquet modes and the residual of H, given at each time.

    H, the modes and the residual are arrays (time, row, column). Each mode is a column, and is
    shifted by as many quanta of the drive as leave it with the fewest harmonics. The residual is
    what H has beyond the quasienergies in that moving basis. It is small if the modes are good.
    """
    diagonal = np.einsum("tii->ti", H).real
    energies = diagonal.mean(axis=0)
    modes = np.zeros_like(H)
    residual = np.zeros_like(H)
    # A state that H couples to no other only gains a phase.
    phases = swings(diagonal, frequency).real
    np.einsum("tii->ti", modes)[:] = np.exp(-1j * phases)
    for states in blocks.states:
        block = np.ix_(np.arange(len(H)), states, states)
        has_hopping = np.count_nonzero(H[block]) > np.count_nonzero(diagonal[:, states])
        if has_hopping:
            # A phase that the whole block shares may be too fast for these times, so it is taken
            # out before the diagonalization and put back after it.
            shared_shift = (diagonal - energies)[:, states].mean(axis=1)[:, None, None]
            block_H = H[block] - shared_shift * np.eye(states.size)
            energies[states], vectors = _floquet_modes(block_H, frequency)
            miss = block_H @ vectors - vectors * energies[states] - 1j * slopes(vectors, frequency)
            residual[block] = vectors.conj().swapaxes(1, 2) @ miss
            modes[block] = vectors * np.exp(-1j * phases[:, states].mean(axis=1))[:, None, None]
    return energies, modes, (residual + residual.conj().swapaxes(1, 2)) / 2


def _floquet_modes(H: Array, frequency: float) -> tuple[Array, Array]:
    """Return quasienergies, and eigenvectors of H(t) − i ∂/∂t as (time, state, mode).

    Each mode occurs many times among the eigenvectors, multiplied by e^{inΩt}. Of those copies, the
    one with the narrowest spectrum is chosen.
    """
    count, size, _ = H.shape
    order = orders(count)
    energies, vectors = np.linalg.eigh(
        linalg.block_diag(*H) + np.kron(circulant(frequency * order + 0j), np.eye(size))
    )
    vectors = vectors.reshape(count, size, -1) * np.sqrt(count)
    widths = order**2 @ np.sum(np.abs(harmonics(vectors)) ** 2, axis=1)
    # All copies of a mode are parallel at any one time, so projecting one out removes them all.
    new_parts = vectors[0]
    chosen = []
    for _ in range(size):
        lengths = np.linalg.norm(new_parts, axis=0)
        is_new = lengths > _LEAST_NEW_PART * lengths.max()
        best = int(np.argmin(np.where(is_new, widths, np.inf)))
        chosen.append(best)
        direction = new_parts[:, best] / lengths[best]
        new_parts = new_parts - np.outer(direction, direction.conj() @ new_parts)
    # Take the nearest unitary matrix at each time.
    left, _, right = np.linalg.svd(vectors[:, :, chosen])
    return energies[chosen], left @ right


def _frames_without_H(
    reference: SystemOperators, snapshots: Sequence[Snapshot]
) -> list[SystemOperators]:
    """Return the channels and jump operators of each snapshot, as matrices on the tiers.

    H is left out, so that one object serves all times unless a coupling or a jump operator moves.
    """
    frames: dict[bytes, SystemOperators] = {}
    blocks = reference.operators.blocks
    keys = [snapshot.channels.tobytes() + snapshot.jumps.tobytes() for snapshot in snapshots]
    for key, snapshot in zip(keys, snapshots, strict=True):
        if key not in frames:
            channels = snapshot.channel_operators
            operators = BlockOperators(blocks, 0 * snapshot.H, channels, snapshot.jumps, False)
            frames[key] = SystemOperators(reference.sectors, operators, diagonal=False)
    return [frames[key] for key in keys]


def _over_time(product: Product, operators: Array) -> csr_array:
    """Return the block-diagonal matrix of a `product` with one of the `operators` at each time."""
    values = operators.reshape(len(operators), -1)[:, product.entry]
    return _repeated(values, product.target, product.source, product.shape)


def _stacked(matrices: Sequence[Any]) -> csr_array:
    """Return the block-diagonal matrix with one of the `matrices` for each time."""
    if any(matrix is not matrices[0] for matrix in matrices):
        return csr_array(block_diag([coo_array(matrix) for matrix in matrices]))
    block = coo_array(matrices[0])
    return _repeated(np.tile(block.data, (len(matrices), 1)), block.row, block.col, block.shape)


def _unstacked(matrix: coo_array, count: int) -> Array:
    """Return the `count` diagonal blocks of a matrix, as a dense array (time, row, column)."""
    width = matrix.shape[1] // count
    blocks = np.zeros((matrix.shape[0], width), dtype=complex)
    blocks[matrix.row, matrix.col % width] = matrix.data
    return blocks.reshape(count, -1, width)


def _repeated(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Return a block-diagonal matrix whose blocks share a pattern; `values` has a row for each."""
    count = len(values)
    block = np.arange(count)[:, None]
    is_nonzero = values != 0
    all_rows = (rows + shape[0] * block)[is_nonzero]
    all_columns = (columns + shape[1] * block)[is_nonzero]
    full_shape = (count * shape[0], count * shape[1])
    return csr_array((values[is_nonzero], (all_rows, all_columns)), full_shape)


def _applied(matrix: Any, tier: Array) -> Array:
    """Apply a square matrix to the axes (time, element) of a tier."""
    return (matrix @ tier.reshape(matrix.shape[1], -1)).reshape(tier.shape)


def _joined(tiers: Sequence[Array]) -> Array:
    """Return the state with these tiers, with one row for each time."""
    return np.concatenate([tier.reshape(len(tier), -1) for tier in tiers], axis=1)
