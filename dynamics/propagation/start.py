"""Product states to start from, and Gaussian states for the method `exact`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.hamiltonian import Hamiltonian
from dynamics.errors import InputError
from dynamics.hierarchy.one_particle import gaussian_state
from dynamics.waveforms.base import BEFORE

_ROUNDING = 1e-10
_OUR_OWN = 1e-6  # how far a computed state may be from a proper one


class NotGaussian(InputError):
    """The state holds more than one-particle averages."""


def starting_density(device: Device, initial: Any, one_particle: bool) -> Array | None:
    """ρ, or the matrix ⟨a†_ν a_μ⟩ if `one_particle`; None for the steady state."""
    hamiltonian = device.hamiltonian
    if isinstance(initial, str):
        if checks.one_of("initial", initial, ("steady", "empty")) == "steady":
            return None
        initial = []
    if isinstance(initial, Sequence):
        filling = checks.filled_orbitals("initial", initial, hamiltonian.orbitals)
        return np.diag(filling + 0j) if one_particle else _lowest_with(hamiltonian, filling)
    rho = _from_qobj(hamiltonian, initial)
    if not one_particle:
        return rho
    a = hamiltonian.annihilators
    density = np.einsum("mij,nij->mn", a @ rho, a.conj())
    if np.abs(gaussian_state(a, density) - rho).max() > _OUR_OWN:
        raise NotGaussian(
            "The method 'exact' follows only one-particle averages, and this initial state holds "
            "correlations beyond them. Use 'heom2', which gives exact currents here too."
        )
    return density


def operator_matrix(name: str, operator: Any, dims: list[int]) -> Array:
    if getattr(operator, "dims", None) != [dims, dims] or not hasattr(operator, "full"):
        raise InputError(f"{name} must be a Qobj with the dims of H, {[dims, dims]}.")
    matrix = operator.full()
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return matrix


def _lowest_with(hamiltonian: Hamiltonian, filling: Array) -> Array:
    """The state with these occupations; anything else, such as a vibration, in its ground state."""
    a = hamiltonian.annihilators
    numbers = a.conj().transpose(0, 2, 1) @ a
    wrong = np.tensordot(1 - 2 * filling, numbers, 1)
    mismatch, states = np.linalg.eigh(wrong)
    states = states[:, mismatch < mismatch[0] + 0.5]
    energies, mixtures = np.linalg.eigh(states.conj().T @ hamiltonian.matrix(BEFORE) @ states)
    ground = states @ mixtures[:, energies <= energies[0] + _ROUNDING * np.abs(energies).max()]
    return _without_rounding(ground @ ground.conj().T / ground.shape[1])


def _from_qobj(hamiltonian: Hamiltonian, state: Any) -> Array:
    if not hasattr(state, "isket"):
        raise InputError(
            'initial must be "steady", "empty", a list of filled orbitals, a QuTiP state or an '
            f"earlier result, not {type(state).__name__}."
        )
    rho = operator_matrix("initial", state.proj() if state.isket else state, hamiltonian.dims)
    if abs(rho.trace() - 1) > _OUR_OWN:
        raise InputError(
            f"initial has the trace {rho.trace().real:.12g}; normalize it with .unit()."
        )
    # An approximation may have given it a negative population, which its result warned of.
    ours = getattr(state, "is_from_scba", False)
    if np.abs(rho - rho.conj().T).max() > _OUR_OWN or (
        not ours and np.linalg.eigvalsh(rho)[0] < -_OUR_OWN
    ):
        raise InputError(
            "initial must be a density matrix: Hermitian, with no negative eigenvalue."
        )
    rho, parity = _without_rounding(rho), hamiltonian.parity
    if rho[parity[:, None] != parity].any():
        raise InputError(
            "initial superposes even and odd numbers of electrons, which no state can. "
            "Use a mixture of the two instead."
        )
    return rho


def _without_rounding(rho: Array) -> Array:
    """Specks of rounding would widen the sectors for nothing."""
    return np.where(np.abs(rho) > 1e-15, rho, 0).astype(complex)
