"""The Hamiltonian of the system without its leads, as arrays.

This is H_S in Eq. (1) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014). `Hamiltonian` is
the interface that the solvers use. `SiteHamiltonian` implements it for run files and ready-made
models, and `from_qutip.py` for QuTiP operators.

An *orbital* is one fermionic mode with the annihilator a_μ, so a site with spin has two. In shapes,
`states` is the dimension of the many-body space. Matrices are in the device's unit of energy.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_STATES
from dynamics.waveforms.base import Constant, Terms, Waveform, is_constant, terms_of


class Hamiltonian(ABC):
    """The system's H(t) and the annihilators of its named orbitals, as arrays."""

    orbitals: tuple[str, ...]  # the names
    dims: list[int]  # the factors of the many-body space, as QuTiP lists them
    waveforms: list[Waveform]  # the coefficient of each term of H, constant ones included

    @property
    @abstractmethod
    def annihilators(self) -> Array:
        """The matrices a_μ, of shape (orbitals, states, states)."""

    @property
    @abstractmethod
    def parity(self) -> Array:
        """A label of each basis state's fermion parity. No coherence may join different labels."""

    @abstractmethod
    def matrix(self, t: float) -> Array:
        """Return the many-body matrix H(t), of shape (states, states)."""

    @abstractmethod
    def driven_terms(self) -> Terms | None:
        """Return the pairs in H(t) = Σ waveform(t)·matrix, with the constant term first.

        The result is None if H is a Python function that returns the whole matrix.
        """

    @abstractmethod
    def is_noninteracting(self, t: float | None = None) -> bool:
        """Tell whether H = Σ h_μν a†_μ a_ν at the time `t`, or for None, surely at all times."""

    def is_quadratic(self, t: float | None = None) -> bool:
        """Tell the same as `is_noninteracting`, but allow pairing terms a_μ a_ν + h.c. as well."""
        return self.is_noninteracting(t)

    def key(self, t: float) -> bytes:
        """Return a key for caches, which is equal whenever H is."""
        return self.matrix(t).tobytes()

    @abstractmethod
    def pattern(self, times: Sequence[float]) -> Array:
        """Return a boolean matrix (states, states) of the elements of H that can be nonzero.

        The `times` matter only if H is a function that returns the whole matrix. That is sampled.
        """

    @abstractmethod
    def one_body(self, t: float) -> Array:
        """Return the matrix h(t) in H = Σ h_μν a†_μ a_ν, or refuse an H of any other form."""

    @abstractmethod
    def components(self, operator: Any) -> Array:
        """Return the vector c for which one of a lead's operators equals Σ c_μ a_μ."""


class SiteHamiltonian(Hamiltonian):
    """Orbitals with hopping and density–density interactions:

        H = Σ_terms waveform(t)·Σ h_μν a†_μ a_ν + Σ_{μ<ν} U_μν n_μ n_ν

    Each of the `terms` is a waveform with its elements {(μ, ν): h_μν}. `repulsion` is the matrix U,
    of which only the part above the diagonal is read. A lead's operators are orbital names.

    Nothing many-body is built until it is asked for, so a noninteracting device may have hundreds
    of orbitals.
    """

    def __init__(
        self,
        orbitals: Sequence[str],
        terms: Sequence[tuple[Waveform, dict[tuple[int, int], complex]]],
        repulsion: Array,
    ) -> None:
        self.orbitals = tuple(orbitals)
        self.dims = [2] * len(orbitals)
        self.waveforms = [waveform for waveform, _ in terms]
        self._terms = terms
        self._repulsion = np.where(_above_diagonal(len(orbitals)), repulsion, 0.0)

    @property
    def annihilators(self) -> Array:
        # Taking the count from `_occupations` refuses a space that is too large.
        return fock_annihilators(self._occupations.shape[1])

    @property
    def parity(self) -> Array:
        return self._occupations.sum(axis=1) % 2

    def matrix(self, t: float) -> Array:
        return self.many_body(self._one_body_part(t)) + np.diag(self._interaction_energies)

    def driven_terms(self) -> Terms:
        zero = np.zeros(self._repulsion.shape, dtype=complex)
        one_body_terms = []
        for waveform, elements in self._terms:
            h = zero.copy()
            rows, columns = zip(*elements, strict=True)
            h[rows, columns] = list(elements.values())
            one_body_terms.append((waveform, h))
        terms = [(waveform, self.many_body(h)) for waveform, h in merged(one_body_terms, zero)]
        one, constant = terms[0]
        return [(one, constant + np.diag(self._interaction_energies)), *terms[1:]]

    def is_noninteracting(self, t: float | None = None) -> bool:
        return not self._repulsion.any()

    def key(self, t: float) -> bytes:
        return self._one_body_part(t).tobytes() + self._repulsion.tobytes()

    def pattern(self, times: Sequence[float]) -> Array:
        used = np.zeros_like(self._repulsion)
        for waveform, elements in self._terms:
            if not is_constant(waveform) or waveform(0.0):
                for index in elements:
                    used[index] = 1
        return self.many_body(used) != 0

    def one_body(self, t: float) -> Array:
        if self._repulsion.any():
            first, second = (self.orbitals[i] for i in np.argwhere(self._repulsion)[0])
            raise InputError(
                f"The method 'exact' is for noninteracting devices, but U couples {first} and "
                f"{second}. Set U = 0, or {advice_for_many_body(self)}."
            )
        return self._one_body_part(t)

    def components(self, operator: Any) -> Array:
        return np.array([name == operator for name in self.orbitals], dtype=complex)

    def many_body(self, h: Array) -> Array:
        """Return the matrix (states, states) of Σ h_μν a†_μ a_ν, for h (orbitals, orbitals)."""
        matrix = np.diag(self._occupations @ h.diagonal())
        rows, columns, created, annihilated, signs = _hopping_elements(len(self.orbitals))
        matrix[rows, columns] = signs * h[created, annihilated]
        return matrix

    def _one_body_part(self, t: float) -> Array:
        """Return the matrix h(t) of the levels and hoppings, whether or not there is also a U."""
        h = np.zeros(self._repulsion.shape, dtype=complex)
        for waveform, elements in self._terms:
            value = waveform(t)
            for index, element in elements.items():
                h[index] += value * element
        return h

    @cached_property
    def _interaction_energies(self) -> Array:
        """The energy Σ U_μν n_μ n_ν of each basis state."""
        return np.sum((self._occupations @ self._repulsion) * self._occupations, axis=1)

    @cached_property
    def _occupations(self) -> Array:
        """The table (states, orbitals) of the basis. A space that is too large is refused here."""
        count = len(self.orbitals)
        if 2**count > MAX_STATES:
            # A matrix has 4^count elements of 16 bytes, and a GiB is 4^15 bytes. The cap on the
            # exponent prevents an overflow.
            gibibytes = 16 * 4.0 ** min(count - 15, 400)
            raise InputError(
                f"{count} orbitals have 2^{count} many-body states, above the limit of "
                f"{MAX_STATES}: one operator on them needs {gibibytes:.2g} "
                "GiB of memory, and the hierarchy holds thousands. Use fewer sites, or the method "
                "'exact' if there is no interaction."
            )
        return _basis_occupations(count)


def advice_for_many_body(hamiltonian: Hamiltonian) -> str:
    """Return the end of a sentence that tells what to use where the method 'exact' cannot serve."""
    if math.prod(hamiltonian.dims) <= MAX_STATES:
        return "use 'converged'"
    return f"keep at most {MAX_STATES.bit_length() - 1} orbitals and use 'born'"


def merged(terms: Iterable[tuple[Waveform, Array]], zero: Array) -> Terms:
    """Return the sum Σ waveform(t)·matrix with one term for each distinct waveform.

    A waveform that is itself a sum is split first. All constants go into the first term, which is
    always there and has the waveform 1. `zero` is a matrix of zeros of the right shape.
    """
    one = Constant(1.0)
    matrices: dict[Waveform, Array] = {one: zero}
    for waveform, matrix in terms:
        for factor, part in terms_of(waveform):
            if isinstance(part, Constant):
                factor = factor * part.value
                part = one
            if factor:
                matrices[part] = matrices.get(part, zero) + factor * matrix
    return list(matrices.items())


@lru_cache(maxsize=4)
def fock_annihilators(count: int) -> Array:
    """Return the matrices of `qutip.fdestroy(count, i)`, with the shape (count, states, states).

    They are built here because importing QuTiP takes a second. Each element has the Jordan–Wigner
    sign: −1 for every electron in an earlier orbital.
    """
    occupations = _basis_occupations(count)
    states, orbitals = np.nonzero(occupations)
    electrons_before = (np.cumsum(occupations, axis=1) - occupations)[states, orbitals]
    emptied_states = states - (1 << (count - 1 - orbitals))
    operators = np.zeros((count, 2**count, 2**count))
    operators[orbitals, emptied_states, states] = (-1.0) ** electrons_before
    return operators


@lru_cache(maxsize=4)
def _basis_occupations(count: int) -> Array:
    """Return the occupation, 0 or 1, of each of `count` orbitals, with the shape (states, count).

    The occupations are the binary digits of the state's index, with orbital 0 leftmost.
    """
    return (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1


@lru_cache(maxsize=4)
def _hopping_elements(count: int) -> tuple[Array, ...]:
    """Return the row, column, μ, ν and sign of every nonzero element of every a†_μ a_ν, μ ≠ ν."""
    occupations = _basis_occupations(count)
    # A state can hop from each of its filled orbitals to each of its empty ones.
    columns, created, annihilated = np.nonzero(occupations[:, :, None] < occupations[:, None, :])
    bit = 1 << np.arange(count)[::-1]
    rows = columns + bit[created] - bit[annihilated]
    electrons_before = np.cumsum(occupations, axis=1) - occupations
    crossed = electrons_before[columns, annihilated] + electrons_before[columns, created]
    crossed[annihilated < created] -= 1  # The electron that hops has left before a†_μ acts.
    return rows, columns, created, annihilated, (-1.0) ** crossed


@lru_cache(maxsize=4)
def _above_diagonal(count: int) -> Array:
    return ~np.tri(count, dtype=bool)
