"""One-particle averages, and the Gaussian many-body state that they stand for."""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.hamiltonian import advice_for_many_body
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.hierarchy.space import Space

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
