"""The method `exact`: without interactions, the second tier closes in the one-particle space.

With n = ⟨a†a⟩, u_j = Tr[a φ_j] and Y_jk = Tr φ_jk gathered in X = [[n, u], [u†, Y]],

    X' = B X + X B† + S,

where B couples the orbitals to one damped level for each node of each channel.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import expm, lapack, schur

from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Builder, Equations, HilbertSpace
from dynamics.limits import require_memory


class OneParticleSpace(HilbertSpace):
    """Here the density is the matrix n_μν = ⟨a†_ν a_μ⟩."""

    method = "exact"

    def __init__(self, snapshots: list[Snapshot]) -> None:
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

    def require_memory(self, modes: Modes) -> None:
        size = self.dimension + modes.left.size // 2
        job = f"'exact' on {self.dimension} orbitals and {modes.count} nodes a channel"
        require_memory(16.0 * 40 * size**2, job, "Use fewer sites or a looser tolerance.")

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        self.require_memory(modes)
        return lambda snapshot, frozen: OneParticle(snapshot, modes)

    def lowest_eigenvalue(self, densities: Array) -> float:
        """Of a Gaussian ρ, whose eigenvalues are products of each natural orbital's n or 1 − n."""
        filling = np.linalg.eigvalsh(densities.reshape(-1, self.dimension, self.dimension))
        return float(np.prod(np.minimum(filling, 1 - filling), axis=1).min())


class OneParticle(Equations):
    def __init__(self, snapshot: Snapshot, modes: Modes) -> None:
        self._snapshot, self._modes = snapshot, modes
        h = snapshot.device.hamiltonian.one_body(snapshot.t)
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
        self.layout = [(np.zeros(1, int), self._matrix.size)]

    @property
    def fastest(self) -> float:
        return 2 * float(np.abs(self._matrix).sum(axis=1).max())

    def derivative(self, y: Array) -> Array:
        x = y.reshape(self._matrix.shape)
        return (self._matrix @ x + x @ self._matrix.conj().T + self._source).ravel()

    def resolvent(self, shift: complex) -> LinearMap:
        return _sylvester(self._schur, shift)

    def steady(self, accuracy: float) -> Array:
        # Damping the dark states, which nothing feeds, picks the solution that leaves them empty.
        matrix, own = self._matrix.copy(), slice(self._orbitals)
        matrix[own, own] -= self.fastest * _dark_projector(self._snapshot)
        solve = _sylvester(schur(matrix, output="complex"), 0.0)
        y = solve(self._source.ravel())
        return y + solve(self.derivative(y))

    def observe(self, y: Array) -> Array:
        x, own = y.reshape(self._matrix.shape), self._orbitals
        channels, density = self._snapshot.channels, x[:own, :own]
        inward, outward = self._coupling.conj() * x[:own, own:], self._coupling * x[own:, :own].T
        nodes = 1j * np.sum(inward - outward, axis=0).reshape(len(channels), -1)
        vacant = np.sum((channels / 2 - channels @ density) * channels.conj(), axis=1)
        of_lead = self._lead == np.arange(len(self._modes.grids))[:, None]
        parts = [of_lead @ (nodes.sum(axis=1) + self._flat * vacant), density]
        if self._modes.is_real:
            parts.append(of_lead @ nodes)
        return np.concatenate(parts, axis=None)

    def product_state(self, density: Array) -> Array:
        x, own = np.zeros_like(self._matrix), self._orbitals
        x[:own, :own] = density.reshape(own, own)
        return x.ravel()

    def propagator(self, duration: float) -> LinearMap:
        """Advances a difference of two states, on which the source has no effect."""
        step = expm(self._matrix * duration)
        return lambda y: (step @ y.reshape(step.shape) @ step.conj().T).ravel()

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
