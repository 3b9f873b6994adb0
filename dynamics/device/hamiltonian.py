"""The system without its leads, and its form for orbitals with density–density interactions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_STATES
from dynamics.waveforms.base import Constant, Waveform, is_constant, terms_of


class Hamiltonian(ABC):
    """H(t) and the annihilators of the named orbitals, as arrays."""

    orbitals: tuple[str, ...]
    dims: list[int]
    waveforms: list[Waveform]

    @property
    @abstractmethod
    def annihilators(self) -> Array:
        """Shape (orbitals, states, states)."""

    @property
    @abstractmethod
    def parity(self) -> Array:
        """A label for each basis state; a coherence between different labels is unphysical."""

    @abstractmethod
    def matrix(self, t: float) -> Array:
        """The many-body matrix H(t)."""

    @abstractmethod
    def driven_terms(self) -> list[tuple[Waveform, Array]] | None:
        """H(t) = Σ waveform(t)·matrix, the constant term first; None for a matrix function."""

    @abstractmethod
    def is_noninteracting(self, t: float | None = None) -> bool:
        """Whether `one_body` can give H at the time `t`, or is certain to at all times."""

    def is_quadratic(self, t: float | None = None) -> bool:
        """The same for an H that is bilinear in the orbitals' operators, pairing allowed."""
        return self.is_noninteracting(t)

    def key(self, t: float) -> bytes:
        """Equal whenever H is."""
        return self.matrix(t).tobytes()

    @abstractmethod
    def pattern(self, times: Sequence[float]) -> Array:
        """Which elements of H can be nonzero. Only a matrix function needs the `times`."""

    @abstractmethod
    def one_body(self, t: float) -> Array:
        """h(t) of H = Σ h_μν a†_μ a_ν; refused if H has any other form."""

    @abstractmethod
    def components(self, operator: Any) -> Array:
        """The vector c with `operator` = Σ c_μ a_μ."""


def advice_for_many_body(hamiltonian: Hamiltonian) -> str:
    """Return the end of a sentence that tells what to use where the method 'exact' cannot serve."""
    if math.prod(hamiltonian.dims) <= MAX_STATES:
        return "use 'converged'"
    return f"keep at most {MAX_STATES.bit_length() - 1} orbitals and use 'born'"


def merged(terms: Iterable[tuple[Waveform, Array]], zero: Array) -> list[tuple[Waveform, Array]]:
    """The same sum, with one term for each distinct waveform and the constant term first."""
    one = Constant(1.0)
    matrices: dict[Waveform, Array] = {one: zero}
    for waveform, matrix in terms:
        for factor, part in terms_of(waveform):
            if isinstance(part, Constant):
                factor, part = factor * part.value, one
            if factor:
                matrices[part] = matrices.get(part, zero) + factor * matrix
    return list(matrices.items())


class SiteHamiltonian(Hamiltonian):
    """H = Σ_terms waveform(t)·Σ h_μν a†_μ a_ν + Σ_{μ<ν} U_μν n_μ n_ν.

    Each term lists its elements {(μ, ν): h_μν}. Nothing many-body is built until it is asked for,
    so a noninteracting device may have hundreds of orbitals.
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
        return fock_annihilators(len(self._filling.T))

    @property
    def parity(self) -> Array:
        return self._filling.sum(axis=1) % 2

    def matrix(self, t: float) -> Array:
        return self.many_body(self._hopping(t)) + np.diag(self._interaction)

    def driven_terms(self) -> list[tuple[Waveform, Array]]:
        zero = np.zeros(self._repulsion.shape, dtype=complex)
        hoppings = []
        for waveform, elements in self._terms:
            hoppings.append((waveform, h := zero.copy()))
            h[tuple(zip(*elements, strict=True))] = list(elements.values())
        (one, constant), *driven = ((x, self.many_body(h)) for x, h in merged(hoppings, zero))
        return [(one, constant + np.diag(self._interaction)), *driven]

    def is_noninteracting(self, t: float | None = None) -> bool:
        return not self._repulsion.any()

    def key(self, t: float) -> bytes:
        return self._hopping(t).tobytes() + self._repulsion.tobytes()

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
        return self._hopping(t)

    def components(self, operator: Any) -> Array:
        return np.array([name == operator for name in self.orbitals], dtype=complex)

    def _hopping(self, t: float) -> Array:
        h = np.zeros(self._repulsion.shape, dtype=complex)
        for waveform, elements in self._terms:
            value = waveform(t)
            for index, element in elements.items():
                h[index] += value * element
        return h

    def many_body(self, h: Array) -> Array:
        """The matrix of Σ h_μν a†_μ a_ν."""
        matrix = np.diag(self._filling @ h.diagonal())
        rows, columns, first, second, signs = _hops(len(self.orbitals))
        matrix[rows, columns] = signs * h[first, second]
        return matrix

    @cached_property
    def _interaction(self) -> Array:
        return np.sum((self._filling @ self._repulsion) * self._filling, axis=1)

    @cached_property
    def _filling(self) -> Array:
        count = len(self.orbitals)
        if 2**count > MAX_STATES:
            raise InputError(
                f"{count} orbitals have 2^{count} many-body states, above the limit of "
                f"{MAX_STATES}: one operator on them needs {16 * 4.0 ** min(count - 15, 400):.2g} "
                "GiB of memory, and the hierarchy holds thousands. Use fewer sites, or the method "
                "'exact' if there is no interaction."
            )
        return _filling(count)


@lru_cache(maxsize=4)
def _above_diagonal(count: int) -> Array:
    return ~np.tri(count, dtype=bool)


@lru_cache(maxsize=4)
def _hops(count: int) -> tuple[Array, ...]:
    """Every nonzero element of every a†_first a_second with first ≠ second."""
    filling = _filling(count)
    columns, first, second = np.nonzero(filling[:, :, None] < filling[:, None, :])
    bit = 1 << np.arange(count)[::-1]
    left_of = np.cumsum(filling, axis=1) - filling
    crossed = left_of[columns, second] + left_of[columns, first] - (second < first)
    return columns + bit[first] - bit[second], columns, first, second, (-1.0) ** crossed


@lru_cache(maxsize=4)
def _filling(count: int) -> Array:
    """The occupation of each orbital in each basis state, with orbital 0 leftmost."""
    return (np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1


@lru_cache(maxsize=4)
def fock_annihilators(count: int) -> Array:
    """The matrices of `qutip.fdestroy(count, i)`, without the second that importing QuTiP takes."""
    filling = _filling(count)
    states, orbitals = np.nonzero(filling)
    crossed = (np.cumsum(filling, axis=1) - filling)[states, orbitals]
    operators = np.zeros((count, 2**count, 2**count))
    operators[orbitals, states - (1 << (count - 1 - orbitals)), states] = (-1.0) ** crossed
    return operators
