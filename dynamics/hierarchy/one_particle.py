"""Without interactions, the second tier closes in the one-particle space.

With n = ⟨a†a⟩, u_j = Tr[a φ_j] and Y_jk = Tr φ_jk gathered in X = [[n, u], [u†, Y]],

    X' = B X + X B† + S,

where B couples the orbitals to one damped level for each node of each channel.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm, lapack, schur

from dynamics.arrays import Array, LinearMap
from dynamics.device.hamiltonian import advice_for_many_body
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import FACTORED, Backend, Builder
from dynamics.hierarchy.equations import Coordinates, Equations, Packed
from dynamics.hierarchy.observables import cutoff_heat
from dynamics.hierarchy.space import Space

# One-particle averages, and the Gaussian many-body state that they stand for.

GAUSSIAN_ORBITALS = 6  # up to so many, the many-body ρ is built too


class OneParticleSpace(Space):
    """Here the density is the matrix n_μν = ⟨a†_ν a_μ⟩."""

    conserves_charge = True

    def __init__(self, snapshots: Sequence[Snapshot]) -> None:
        self._device = snapshots[0].device
        if self._device.is_dissipative:
            raise InputError(
                "The method 'exact' cannot have jump operators (c_ops, baths, dephasing, spin_flip "
                "or damping): with them the equations no longer close on one-particle averages. "
                f"Remove them, or {advice_for_many_body(self._device.hamiltonian)}."
            )
        for snapshot in snapshots:
            _ = snapshot.h  # This refuses a device that interacts.
        self.dimension = size = len(self._device.hamiltonian.orbitals)
        self.rows, self.columns = np.divmod(np.arange(size**2), size)
        self.mixed = (self.rows == self.columns) / 2

    def occupations_of(self, densities: Array) -> Array:
        return densities[..., :: self.dimension + 1].real

    def hamiltonian(self, snapshot: Snapshot) -> Array:
        return snapshot.h

    def transitions(self, snapshot: Snapshot) -> Array:
        return np.linalg.eigvalsh(self.hamiltonian(snapshot))

    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        return not dark_projector(snapshot).any()

    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        dark = np.mean([dark_projector(snapshot) for snapshot in snapshots], axis=0)
        return bool(np.linalg.eigvalsh(dark)[-1] < 1 - 1e-9)

    def lowest_eigenvalue(self, densities: Array) -> float:
        """Of a Gaussian ρ, whose eigenvalues are products of each natural orbital's n or 1 − n."""
        filling = np.linalg.eigvalsh(densities.reshape(-1, self.dimension, self.dimension))
        return float(np.prod(np.minimum(filling, 1 - filling), axis=1).min())

    def many_body(self, densities: Array) -> tuple[Array, Array, Array] | None:
        if self.dimension > GAUSSIAN_ORBITALS:
            return None
        a = self._device.hamiltonian.annihilators
        number = np.einsum("mij,mij->j", a, a.conj()).real
        is_diagonal = np.abs(number - number.round()).max() <= 1e-9  # N, in this basis
        rows, columns = np.nonzero((np.abs(number[:, None] - number) < 1e-9) | (not is_diagonal))
        states = [gaussian_state(a, n)[rows, columns] for n in self.matrices(densities)]
        return rows, columns, np.array(states)


def gaussian_state(annihilators: Array, density: Array) -> Array:
    """The many-body ρ of free fermions with ⟨a†_ν a_μ⟩ = density_μν."""
    fillings, vectors = np.linalg.eigh(density)
    rho = identity = np.eye(annihilators.shape[1])
    for filling, c in zip(fillings, np.tensordot(vectors.conj().T, annihilators, 1), strict=True):
        rho = rho @ ((1 - filling) * identity + (2 * filling - 1) * c.conj().T @ c)
    return rho


def dark_projector(snapshot: Snapshot) -> Array:
    """The projector on the eigenstates of h that no channel touches."""
    energies, states = np.linalg.eigh(snapshot.h)
    gaps = np.diff(energies) > 1e-13 * (np.abs(energies).max() + snapshot.coupling)
    projector = np.zeros_like(states)
    for level in np.split(states, np.flatnonzero(gaps) + 1, axis=1):
        amplitudes = snapshot.channels @ level
        widths, mixtures = np.linalg.eigh(amplitudes.conj().T @ amplitudes)
        dark = level @ mixtures[:, widths <= 1e-13 * snapshot.coupling]
        projector += dark @ dark.conj().T
    return projector


class OneParticleBackend(Backend[OneParticleSpace, "OneParticle"]):
    tuning = FACTORED

    def memory(self, modes: Modes, in_time: bool) -> float:
        return 16.0 * 40 * (self.space.dimension + modes.left.size // 2) ** 2

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder["OneParticle"]:
        assert counting is None, "its cumulants come from the scattering matrix"
        return lambda snapshot, frozen: OneParticle(snapshot, modes, self.flows)

    def propagator(self, equations: "OneParticle") -> Callable[[float], LinearMap]:
        """A long chain has too many slow modes for a Krylov space, and this costs one matrix."""
        return equations.propagator


class _MatrixCoordinates(Coordinates):
    """X, row by row."""

    def __init__(self, orbitals: int, levels: int) -> None:
        super().__init__(levels**2, [np.zeros(1, int)])
        self._orbitals, self._levels = orbitals, levels

    def product_state(self, density: Array) -> Array:
        x, own = np.zeros((self._levels,) * 2, dtype=complex), self._orbitals
        x[:own, :own] = density.reshape(own, own)
        return x.ravel()


class OneParticle(Equations):
    def __init__(self, snapshot: Snapshot, modes: Modes, flows: Sequence[str]) -> None:
        self._snapshot, self._modes, self._flows = snapshot, modes, flows
        self._h = h = snapshot.h
        plus, self._orbitals = slice(len(snapshot.channels)), len(h)
        vectors = snapshot.channels.conj().T
        self._lead, self._flat = modes.lead[plus], modes.flat[plus]
        scale, filled = modes.scale[plus].ravel(), modes.left[plus].ravel()
        width = filled + modes.right[plus].ravel()
        each = np.repeat(vectors, modes.count, axis=1)
        self._coupling = each * scale
        wide = (vectors * self._flat) @ vectors.conj().T
        levels = np.diag(-modes.decay(snapshot.mu)[plus].ravel().conj())
        back = -1j * (each * width / scale).conj().T
        self.matrix = np.block([[-1j * h - wide / 2, -1j * self._coupling], [back, levels]])
        feed = -1j * each * filled / scale
        self._source = np.block([[wide / 2, feed], [feed.conj().T, np.zeros_like(levels)]])
        self.coordinates = _MatrixCoordinates(len(h), len(self.matrix))

    def derivative(self, y: Array) -> Array:
        x = y.reshape(self.matrix.shape)
        return (self.matrix @ x + x @ self.matrix.conj().T + self._source).ravel()

    def resolvent(self, shift: complex) -> LinearMap:
        return _sylvester(self._schur, shift) if shift else self._at_zero

    def steady(self, accuracy: float) -> Array:
        y = self._at_zero(self._source.ravel())
        return y + self._at_zero(self.derivative(y))

    @property
    def packed(self) -> Packed:
        return _PackedMatrix(self)

    def observe(self, y: Array) -> Array:
        x, own = y.reshape(self.matrix.shape), self._orbitals
        of_lead = self._lead == np.arange(len(self._modes.grids))[:, None]
        parts = []
        for kind in self._flows:
            spins = self._snapshot.device.spins if kind == "spin" else np.ones(own)
            nodes, instant = self._currents(x, spins)
            each = self._heat(x, nodes, instant) if kind == "heat" else nodes.sum(axis=1) + instant
            lacking = cutoff_heat(self._snapshot, self._modes) if kind == "heat" else 0
            parts.append(of_lead @ each + lacking)
        parts.append(x[:own, :own])
        if self._modes.is_real:
            parts.append(of_lead @ self._currents(x, np.ones(own))[0])
        return np.concatenate(parts, axis=None)

    def _currents(self, x: Array, weights: Any) -> tuple[Array, Array]:
        """Through each (channel, node) and each channel's instant mode, with weighted orbitals."""
        own, channels = self._orbitals, self._snapshot.channels
        inward, outward = self._coupling.conj() * x[:own, own:], self._coupling * x[own:, :own].T
        nodes = 1j * (weights @ (inward - outward)).reshape(len(channels), -1)
        filled = x[:own, :own] * (weights[:, None] + weights) / 2
        vacant = np.sum((channels * weights / 2 - channels @ filled) * channels.conj(), axis=1)
        return nodes, self._flat * vacant

    def _heat(self, x: Array, nodes: Array, instant: Array) -> Array:
        """Of each channel; `observables.py` has the terms."""
        snapshot, modes, own = self._snapshot, self._modes, self._orbitals
        c, plus = snapshot.channels, slice(len(snapshot.channels))
        # Tr[a φ_j] as (orbital, channel, node), and the same for the instant modes.
        first = (x[:own, own:] * modes.scale[plus].ravel()).reshape(own, len(c), -1)
        quick = -0.25j * self._flat * (c.conj().T - 2 * x[:own, :own] @ c.conj().T)
        energy = -2 * np.einsum("cm,mck,ck->c", c, first, modes.decay(snapshot.mu)[plus])
        energy -= 1j * np.sum(np.abs(c) ** 2, axis=1) * (modes.left - modes.right)[plus].sum(axis=1)
        energy += 2j * np.sum(c @ self._h * quick.T, axis=1)
        total = c @ (first.sum(axis=2) + quick)
        energy -= self._flat * np.sum(total * (c.conj() @ c.T), axis=1)
        return (energy - snapshot.mu[self._lead] * (nodes.sum(axis=1) + instant)).real

    def propagator(self, duration: float) -> LinearMap:
        step = expm(self.matrix * duration)
        return lambda y: (step @ y.reshape(step.shape) @ step.conj().T).ravel()

    @cached_property
    def _at_zero(self) -> LinearMap:
        # Damping the dark states, which nothing feeds, picks the solution that leaves them empty.
        matrix, own = self.matrix.copy(), slice(self._orbitals)
        matrix[own, own] -= self.packed.fastest * dark_projector(self._snapshot)
        return _sylvester(schur(matrix, output="complex"), 0.0)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self.matrix, output="complex")


class _PackedMatrix(Packed[OneParticle]):
    @property
    def decay(self) -> Array:
        own = self.equations.matrix.diagonal()
        return -(own[:, None] + own.conj()).ravel()

    @property
    def fastest(self) -> float:
        return 2 * float(np.abs(self.equations.matrix).sum(axis=1).max())


def _sylvester(factors: tuple[Array, Array], shift: complex) -> LinearMap:
    """b ↦ X with shift·X − B X − X B† = b, from the Schur `factors` of B."""
    triangle, basis = factors
    shifted = triangle - shift * np.eye(len(triangle))

    def solve(b: Array) -> Array:
        rotated = basis.conj().T @ b.reshape(basis.shape) @ basis
        x, scale, _ = lapack.ztrsyl(shifted, triangle, -rotated, tranb="C")
        return (basis @ x @ basis.conj().T).ravel() / scale

    return solve
