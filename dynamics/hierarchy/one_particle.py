"""The method `exact`: without interactions, the hierarchy closes on one-particle averages.

It needs H = Σ h_μν a†_μ a_ν, which is Eq. (18) of the paper, Jin et al., J. Chem. Phys. 140, 244111
(2014). Take n_μν = ⟨a†_ν a_μ⟩, u_j = Tr[a φ_j] and Y_jk = Tr φ_jk, where φ_j and φ_jk are the first
two tiers of `rule.py`. Gathered in the matrix X = [[n, u], [u†, Y]], they obey

    dX/dt = B X + X B† + S.

B couples the orbitals to one damped level for each node of each channel of the leads, and the
constant S feeds electrons in. Each φ_j is stored divided by its `Modes.scale`. Solving for a steady
state or a resolvent is then a Sylvester equation, whose size grows only with the number of orbitals
and nodes. A *snapshot* is all parameters of the device at one instant.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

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

# Up to so many orbitals, the many-body ρ is built too. Each one more makes it four times larger.
GAUSSIAN_ORBITALS = 6

_BYTES_PER_ELEMENT = 16.0 * 40  # of X: room for 40 complex matrices of its size
_ROUNDING = 1e-13  # relative: a smaller splitting or width of a level counts as zero


class OneParticleBackend(Backend["OneParticleSpace", "_OneParticle"]):
    """The back end of `exact`."""

    tuning = FACTORED

    def memory(self, modes: Modes, in_time: bool) -> float:
        return _BYTES_PER_ELEMENT * (self.space.dimension + modes.left.size // 2) ** 2

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder["_OneParticle"]:
        assert counting is None, "its cumulants come from the scattering matrix"
        return lambda snapshot, frozen: _OneParticle(snapshot, modes, self.flows)

    def propagator(self, equations: "_OneParticle") -> Callable[[float], LinearMap]:
        """Return the propagator in closed form, which costs one matrix exponential.

        A long chain has too many slow modes for a Krylov space.
        """
        return equations.propagator


class _OneParticle(Equations):
    """The equation for X at one snapshot. A state is X, row by row, and `matrix` is B."""

    def __init__(self, snapshot: Snapshot, modes: Modes, flows: Sequence[str]) -> None:
        self._snapshot = snapshot
        self._modes = modes
        self._flows = flows
        self._h = h = snapshot.h
        self._orbitals = len(h)
        # Only the modes with σ = + get a level, since those with σ = − are their adjoints.
        self._plus = plus = slice(len(snapshot.channels))
        self._lead = modes.lead[plus]
        self._flat = modes.flat[plus]
        scale = modes.scale[plus].ravel()
        filled = modes.left[plus].ravel()
        width = filled + modes.right[plus].ravel()
        by_channel = snapshot.channels.conj().T  # (orbital, channel)
        by_level = np.repeat(by_channel, modes.count, axis=1)  # (orbital, level)
        self._coupling = by_level * scale
        wide = (by_channel * self._flat) @ by_channel.conj().T  # the Γ_μν of the wide bands
        levels = np.diag(-modes.decay(snapshot.mu)[plus].ravel().conj())
        back = -1j * (by_level * width / scale).conj().T
        self.matrix = np.block([[-1j * h - wide / 2, -1j * self._coupling], [back, levels]])
        feed = -1j * by_level * filled / scale
        self._source = np.block([[wide / 2, feed], [feed.conj().T, np.zeros_like(levels)]])
        self.coordinates = _MatrixCoordinates(len(h), len(self.matrix))

    def derivative(self, y: Array) -> Array:
        X = y.reshape(self.matrix.shape)
        return (self.matrix @ X + X @ self.matrix.conj().T + self._source).ravel()

    def resolvent(self, shift: complex) -> LinearMap:
        return _sylvester_solver(self._schur, shift) if shift else self._resolvent_at_zero

    def steady(self, accuracy: float) -> Array:
        y = self._resolvent_at_zero(self._source.ravel())
        return y + self._resolvent_at_zero(self.derivative(y))  # one step of iterative refinement

    def propagator(self, duration: float) -> LinearMap:
        """Return X ↦ e^{Bt} X e^{B†t}, which propagates a difference of two states."""
        step = expm(self.matrix * duration)
        return lambda y: (step @ y.reshape(step.shape) @ step.conj().T).ravel()

    @property
    def packed(self) -> Packed:
        return _PackedMatrix(self)

    def observe(self, y: Array) -> Array:
        """Return each flow of each lead, then n, then any current at each real frequency."""
        X = y.reshape(self.matrix.shape)
        size = self._orbitals
        is_of_lead = self._lead == np.arange(len(self._modes.grids))[:, None]  # (lead, channel)
        parts = []
        for kind in self._flows:
            weights = self._snapshot.device.spins if kind == "spin" else np.ones(size)
            assert weights is not None, "a spin current is only asked of a device with spins"
            nodes, instant = self._currents(X, weights)
            if kind == "heat":
                heat = is_of_lead @ self._heat(X, nodes, instant)
                parts.append(heat + cutoff_heat(self._snapshot, self._modes))
            else:
                parts.append(is_of_lead @ (nodes.sum(axis=1) + instant))
        parts.append(X[:size, :size])
        if self._modes.is_real:
            parts.append(is_of_lead @ self._currents(X, np.ones(size))[0])
        return np.concatenate(parts, axis=None)

    def _currents(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """Return the currents through each node, as (channel, node), and each instant mode.

        A channel's *instant* mode is the part of a wide band that acts without delay. Each orbital
        counts with its weight: 1 for the charge, and ±1 for the spin.
        """
        size = self._orbitals
        channels = self._snapshot.channels
        inward = self._coupling.conj() * X[:size, size:]
        outward = self._coupling * X[size:, :size].T
        nodes = 1j * (weights @ (inward - outward)).reshape(len(channels), -1)
        filled = X[:size, :size] * (weights[:, None] + weights) / 2
        vacant = np.sum((channels * weights / 2 - channels @ filled) * channels.conj(), axis=1)
        return nodes, self._flat * vacant

    def _heat(self, X: Array, nodes: Array, instant: Array) -> Array:
        """Return the heat current through each channel, given its two `_currents` of charge.

        The terms, and the symbols Z and T_∞, are those at the top of `observables.py`.
        """
        snapshot = self._snapshot
        modes = self._modes
        size = self._orbitals
        plus = self._plus
        c = snapshot.channels  # Each row gives one d = Σ c_μ a_μ.
        # Tr[a φ_j] as (orbital, channel, node), and Tr[a T_∞] as (orbital, channel).
        of_nodes = (X[:size, size:] * modes.scale[plus].ravel()).reshape(size, len(c), -1)
        of_instant = -0.25j * self._flat * (c.conj().T - 2 * X[:size, :size] @ c.conj().T)
        # The two parts of Z.
        energy = -2 * np.einsum("cm,mck,ck->c", c, of_nodes, modes.decay(snapshot.mu)[plus])
        energy -= 1j * np.sum(np.abs(c) ** 2, axis=1) * (modes.left - modes.right)[plus].sum(axis=1)
        # The two terms of a wide band.
        energy += 2j * np.sum(c @ self._h * of_instant.T, axis=1)
        total = c @ (of_nodes.sum(axis=2) + of_instant)
        energy -= self._flat * np.sum(total * (c.conj() @ c.T), axis=1)
        return (energy - snapshot.mu[self._lead] * (nodes.sum(axis=1) + instant)).real

    @cached_property
    def _resolvent_at_zero(self) -> LinearMap:
        # Dark states, which no lead touches, would make this singular. Nothing feeds them, so
        # damping them picks the solution that leaves them empty.
        matrix = self.matrix.copy()
        orbitals = slice(self._orbitals)
        matrix[orbitals, orbitals] -= self.packed.fastest * _dark_projector(self._snapshot)
        return _sylvester_solver(schur(matrix, output="complex"), 0.0)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self.matrix, output="complex")


class _MatrixCoordinates(Coordinates):
    """The layout of X, row by row. It has `levels` rows, of which the first are the `orbitals`."""

    def __init__(self, orbitals: int, levels: int) -> None:
        super().__init__(levels**2, [np.zeros(1, int)])
        self._orbitals = orbitals
        self._levels = levels

    def product_state(self, density: Array) -> Array:
        size = self._orbitals
        X = np.zeros((self._levels, self._levels), dtype=complex)
        X[:size, :size] = density.reshape(size, size)
        return X.ravel()


class _PackedMatrix(Packed[_OneParticle]):
    @property
    def decay(self) -> Array:
        diagonal = self.equations.matrix.diagonal()
        return -(diagonal[:, None] + diagonal.conj()).ravel()

    @property
    def fastest(self) -> float:
        return 2 * float(np.abs(self.equations.matrix).sum(axis=1).max())


class OneParticleSpace(Space):
    """The orbitals of a device without interactions. Its density is n_μν = ⟨a†_ν a_μ⟩, row by row.

    That matrix stands for a Gaussian many-body state.
    """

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
        return not _dark_projector(snapshot).any()

    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        # The mean of the projectors has the eigenvalue 1 only for a state that is always dark.
        dark = np.mean([_dark_projector(snapshot) for snapshot in snapshots], axis=0)
        return bool(np.linalg.eigvalsh(dark)[-1] < 1 - 1e-9)

    def lowest_eigenvalue(self, densities: Array) -> float:
        """Return the least eigenvalue of the Gaussian ρ of any of the densities.

        Each eigenvalue of such a ρ is a product of n or 1 − n over the natural orbitals.
        """
        filling = np.linalg.eigvalsh(densities.reshape(-1, self.dimension, self.dimension))
        return float(np.prod(np.minimum(filling, 1 - filling), axis=1).min())

    def many_body(self, densities: Array) -> tuple[Array, Array, Array] | None:
        if self.dimension > GAUSSIAN_ORBITALS:
            return None
        a = self._device.hamiltonian.annihilators
        number = np.einsum("mij,mij->j", a, a.conj()).real  # the diagonal of N
        # In a basis in which N is diagonal, ρ only joins states of equal N.
        is_diagonal = np.abs(number - number.round()).max() <= 1e-9
        rows, columns = np.nonzero((np.abs(number[:, None] - number) < 1e-9) | (not is_diagonal))
        states = [gaussian_state(a, n)[rows, columns] for n in self.matrices(densities)]
        return rows, columns, np.array(states)


def gaussian_state(annihilators: Array, density: Array) -> Array:
    """Return the many-body ρ of free fermions with ⟨a†_ν a_μ⟩ = density[μ, ν].

    `annihilators` is given as (orbital, state, state). The natural orbitals c, which diagonalize
    the density, are filled independently: ρ = Π ((1 − n) c c† + n c†c).
    """
    fillings, vectors = np.linalg.eigh(density)
    rho = identity = np.eye(annihilators.shape[1])
    for filling, c in zip(fillings, np.tensordot(vectors.conj().T, annihilators, 1), strict=True):
        rho = rho @ ((1 - filling) * identity + (2 * filling - 1) * c.conj().T @ c)
    return rho


def _dark_projector(snapshot: Snapshot) -> Array:
    """Return the projector on the dark states: the eigenstates of h that no channel touches."""
    energies, states = np.linalg.eigh(snapshot.h)
    is_gap = np.diff(energies) > _ROUNDING * (np.abs(energies).max() + snapshot.coupling)
    projector = np.zeros_like(states)
    # Any mixture of degenerate states is an eigenstate too, and may be dark.
    for degenerate in np.split(states, np.flatnonzero(is_gap) + 1, axis=1):
        amplitudes = snapshot.channels @ degenerate
        widths, mixtures = np.linalg.eigh(amplitudes.conj().T @ amplitudes)
        dark = degenerate @ mixtures[:, widths <= _ROUNDING * snapshot.coupling]
        projector += dark @ dark.conj().T
    return projector


def _sylvester_solver(factors: tuple[Array, Array], shift: complex) -> LinearMap:
    """Return the map b ↦ X that solves shift·X − B X − X B† = b, from the Schur `factors` of B."""
    triangle, basis = factors
    shifted = triangle - shift * np.eye(len(triangle))

    def solve(b: Array) -> Array:
        rotated = basis.conj().T @ b.reshape(basis.shape) @ basis
        X, scale, _ = lapack.ztrsyl(shifted, triangle, -rotated, tranb="C")
        return (basis @ X @ basis.conj().T).ravel() / scale

    return solve
