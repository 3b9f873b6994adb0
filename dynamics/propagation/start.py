"""Turn the user's `initial` state into the density matrix that a run starts from.

Any start but the steady one is a *product state*: the system has the density matrix ρ and no
correlations with the leads, so all auxiliary density operators are zero.

The method `exact` follows only the one-particle matrix ⟨a†_ν a_μ⟩. It therefore needs a *Gaussian*
ρ, which is one that this matrix determines through Wick's theorem.
"""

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

_DEGENERATE = 1e-10  # Levels that are closer than this share of the largest energy count as equal.
# How far a state may be from normalized, Hermitian, positive or Gaussian. It is loose enough to
# admit a computed state, and tight enough to catch a mistake.
_ALLOWED_DEFECT = 1e-6
_ROUNDING = 1e-15  # Smaller elements of ρ are set to zero.


class NotGaussian(InputError):
    """The state holds more than one-particle averages."""


def starting_density(device: Device, initial: Any, one_particle: bool) -> Array | None:
    """Return the ρ that `initial` describes, or None if it asks for the steady state.

    `initial` is "steady", "empty", a list of filled orbitals or a QuTiP state. The result has the
    shape (states, states). With `one_particle` it is instead ⟨a†_ν a_μ⟩, as (μ, ν), and a state
    that is not Gaussian raises `NotGaussian`.
    """
    hamiltonian = device.hamiltonian
    if isinstance(initial, str):
        if checks.one_of("initial", initial, ("steady", "empty")) == "steady":
            return None
        initial = []
    if isinstance(initial, Sequence):
        filling = checks.filled_orbitals("initial", initial, hamiltonian.orbitals)
        return np.diag(filling + 0j) if one_particle else _ground_state_with(hamiltonian, filling)
    rho = _from_qobj(hamiltonian, initial)
    if not one_particle:
        return rho
    a = hamiltonian.annihilators
    density = np.einsum("mij,nij->mn", a @ rho, a.conj())
    if np.abs(gaussian_state(a, density) - rho).max() > _ALLOWED_DEFECT:
        raise NotGaussian(
            "The method 'exact' follows only one-particle averages, and this initial state holds "
            "correlations beyond them. Use 'heom2', which gives exact currents here too."
        )
    return density


def operator_matrix(name: str, operator: Any, dims: list[int]) -> Array:
    """Return the dense matrix of a Qobj, which must be finite and act on a space with these `dims`.

    `name` is what an error message calls it.
    """
    if getattr(operator, "dims", None) != [dims, dims] or not hasattr(operator, "full"):
        raise InputError(f"{name} must be a Qobj with the dims of H, {[dims, dims]}.")
    matrix = operator.full()
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return matrix


def _ground_state_with(hamiltonian: Hamiltonian, filling: Array) -> Array:
    """Return the ρ of lowest energy in which each orbital has its `filling`, which is 0 or 1.

    Anything else, such as a vibration, is thus in its ground state. Degenerate states are mixed
    with equal weights.
    """
    a = hamiltonian.annihilators
    numbers = a.conj().transpose(0, 2, 1) @ a
    # Up to a constant, this operator counts the orbitals that have the wrong occupation.
    mismatch = np.tensordot(1 - 2 * filling, numbers, 1)
    counts, states = np.linalg.eigh(mismatch)
    states = states[:, counts < counts[0] + 0.5]
    energies, mixtures = np.linalg.eigh(states.conj().T @ hamiltonian.matrix(BEFORE) @ states)
    ground = states @ mixtures[:, energies <= energies[0] + _DEGENERATE * np.abs(energies).max()]
    return _without_rounding(ground @ ground.conj().T / ground.shape[1])


def _from_qobj(hamiltonian: Hamiltonian, state: Any) -> Array:
    """Return the ρ of a QuTiP ket or density matrix. Raise `InputError` unless it is physical."""
    if not hasattr(state, "isket"):
        raise InputError(
            'initial must be "steady", "empty", a list of filled orbitals, a QuTiP state or an '
            f"earlier result, not {type(state).__name__}."
        )
    rho = operator_matrix("initial", state.proj() if state.isket else state, hamiltonian.dims)
    if abs(rho.trace() - 1) > _ALLOWED_DEFECT:
        raise InputError(
            f"initial has the trace {rho.trace().real:.12g}; normalize it with .unit()."
        )
    # An approximate method may have given one of its own results a negative population, and has
    # warned of that already.
    is_from_result = getattr(state, "is_from_scba", False)
    is_hermitian = np.abs(rho - rho.conj().T).max() <= _ALLOWED_DEFECT
    if not is_hermitian or (not is_from_result and np.linalg.eigvalsh(rho)[0] < -_ALLOWED_DEFECT):
        raise InputError(
            "initial must be a density matrix: Hermitian, with no negative eigenvalue."
        )
    rho = _without_rounding(rho)
    parity = hamiltonian.parity
    if rho[parity[:, None] != parity].any():
        raise InputError(
            "initial superposes even and odd numbers of electrons, which no state can. "
            "Use a mixture of the two instead."
        )
    return rho


def _without_rounding(rho: Array) -> Array:
    """Return ρ with its rounding errors set to zero.

    The solvers store every element that can become nonzero, so those would cost time for nothing.
    """
    return np.where(np.abs(rho) > _ROUNDING, rho, 0).astype(complex)
