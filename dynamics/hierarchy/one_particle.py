"""The method `exact`: without interactions, the second tier closes in the one-particle space.

With n = ⟨a†a⟩, u_j = Tr[a φ_j] and Y_jk = Tr φ_jk gathered in X = [[n, u], [u†, Y]],

    X' = B X + X B† + S,

where B couples the orbitals to one damped level for each node of each channel.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm, lapack, schur

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Builder, Equations, HilbertSpace
from dynamics.hierarchy.flows import cutoff_heat


class OneParticleSpace(HilbertSpace):
    """Here the density is the matrix n_μν = ⟨a†_ν a_μ⟩."""

    method = "exact"

    def __init__(self, snapshots: Sequence[Snapshot], flows: tuple[str, ...]) -> None:
        self.flows = flows
        if snapshots[0].device.is_dissipative:
            raise InputError(
                "The method 'exact' cannot have jump operators (c_ops, dephasing, spin_flip or "
                "damping): with them the equations no longer close on one-particle averages. "
                "Use 'converged' or 'heom2'."
            )
        for snapshot in snapshots:
            snapshot.device.hamiltonian.one_body(snapshot.t)
        self.dimension = size = len(snapshots[0].device.hamiltonian.orbitals)
        self.rows, self.columns = np.divmod(np.arange(size**2), size)

    def occupations_of(self, densities: Array) -> Array:
        return densities[..., :: self.dimension + 1].real

    def transitions(self, snapshot: Snapshot) -> Array:
        return np.linalg.eigvalsh(snapshot.device.hamiltonian.one_body(snapshot.t))

    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        return not _dark_projector(snapshot).any()

    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        dark = np.mean([_dark_projector(snapshot) for snapshot in snapshots], axis=0)
        return bool(np.linalg.eigvalsh(dark)[-1] < 1 - 1e-9)

    def memory(self, modes: Modes, in_time: bool) -> float:
        return 16.0 * 40 * (self.dimension + modes.left.size // 2) ** 2

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        return lambda snapshot, frozen: OneParticle(snapshot, modes, self.flows)

    def lowest_eigenvalue(self, densities: Array) -> float:
        """Of a Gaussian ρ, whose eigenvalues are products of each natural orbital's n or 1 − n."""
        filling = np.linalg.eigvalsh(densities.reshape(-1, self.dimension, self.dimension))
        return float(np.prod(np.minimum(filling, 1 - filling), axis=1).min())


class OneParticle(Equations):
    has_propagator = True

    def __init__(self, snapshot: Snapshot, modes: Modes, flows: Sequence[str]) -> None:
        self._snapshot, self._modes, self._flows = snapshot, modes, flows
        self._h = h = snapshot.device.hamiltonian.one_body(snapshot.t)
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
        self._matrix = np.block([[-1j * h - wide / 2, -1j * self._coupling], [back, levels]])
        feed = -1j * each * filled / scale
        self._source = np.block([[wide / 2, feed], [feed.conj().T, np.zeros_like(levels)]])
        self.size, self.keys = self._matrix.size, [np.zeros(1, int)]

    @property
    def fastest(self) -> float:
        return 2 * float(np.abs(self._matrix).sum(axis=1).max())

    def derivative(self, y: Array) -> Array:
        x = y.reshape(self._matrix.shape)
        return (self._matrix @ x + x @ self._matrix.conj().T + self._source).ravel()

    def resolvent(self, shift: complex) -> LinearMap:
        return _sylvester(self._schur, shift) if shift else self._at_zero

    def steady(self, accuracy: float) -> Array:
        y = self._at_zero(self._source.ravel())
        return y + self._at_zero(self.derivative(y))

    @property
    def packed_decay(self) -> Array:
        own = self._matrix.diagonal()
        return -(own[:, None] + own.conj()).ravel()

    def observe(self, y: Array) -> Array:
        x, own = y.reshape(self._matrix.shape), self._orbitals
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
        """Of each channel; `flows.py` has the terms."""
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

    def product_state(self, density: Array) -> Array:
        x, own = np.zeros_like(self._matrix), self._orbitals
        x[:own, :own] = density.reshape(own, own)
        return x.ravel()

    def propagator(self, duration: float) -> LinearMap:
        step = expm(self._matrix * duration)
        return lambda y: (step @ y.reshape(step.shape) @ step.conj().T).ravel()

    @cached_property
    def _at_zero(self) -> LinearMap:
        # Damping the dark states, which nothing feeds, picks the solution that leaves them empty.
        matrix, own = self._matrix.copy(), slice(self._orbitals)
        matrix[own, own] -= self.fastest * _dark_projector(self._snapshot)
        return _sylvester(schur(matrix, output="complex"), 0.0)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self._matrix, output="complex")


def _sylvester(factors: tuple[Array, Array], shift: complex) -> LinearMap:
    """b ↦ X with shift·X − B X − X B† = b, from the Schur `factors` of B."""
    triangle, basis = factors
    shifted = triangle - shift * np.eye(len(triangle))

    def solve(b: Array) -> Array:
        rotated = basis.conj().T @ b.reshape(basis.shape) @ basis
        x, scale, _ = lapack.ztrsyl(shifted, triangle, -rotated, tranb="C")
        return (basis @ x @ basis.conj().T).ravel() / scale

    return solve


def _dark_projector(snapshot: Snapshot) -> Array:
    """The projector on the eigenstates of h that no channel touches."""
    energies, states = np.linalg.eigh(snapshot.device.hamiltonian.one_body(snapshot.t))
    gaps = np.diff(energies) > 1e-13 * (np.abs(energies).max() + snapshot.coupling)
    projector = np.zeros_like(states)
    for level in np.split(states, np.flatnonzero(gaps) + 1, axis=1):
        amplitudes = snapshot.channels @ level
        widths, mixtures = np.linalg.eigh(amplitudes.conj().T @ amplitudes)
        dark = level @ mixtures[:, widths <= 1e-13 * snapshot.coupling]
        projector += dark @ dark.conj().T
    return projector
