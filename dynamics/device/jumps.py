"""Jump operators L, each of which adds LρL† − ½{L†L, ρ} to the equation of motion."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from hashlib import sha1

import numpy as np

from dynamics.arrays import Array
from dynamics.device.hamiltonian import Hamiltonian, SiteHamiltonian
from dynamics.waveforms.base import Constant, Terms, Waveform


class Jumps(ABC):
    """A device's jump operators, without any that are zero."""

    count: int
    thermal = 0  # how many of them, the last, stand for thermal baths
    waveforms: Sequence[Waveform] = ()  # their own that depend on time

    @property
    def moves(self) -> bool:
        return bool(self.waveforms)

    def under(self, hamiltonian: Hamiltonian) -> "Jumps":
        """Those of the same device with another H."""
        return self

    def spectra_fingerprint(self, times: Sequence[float]) -> str:
        """Return a digest of each bath's S(ω), or an empty text if there are no baths.

        It covers the frequencies of the transitions at these `times`, and all that lie between.
        """
        return ""

    @abstractmethod
    def matrices(self, t: float) -> Array:
        """Shape (count, states, states)."""

    @abstractmethod
    def key(self, t: float) -> bytes:
        """Equal whenever the matrices are, and empty if there are none."""

    @property
    def patterns(self) -> Array:
        """Where each operator can be nonzero, or else the blocks of H between which it can."""
        return self.matrices(0.0) != 0


class SiteJumps(Jumps):
    """Constant operators Σ l_μν a†_μ a_ν, each given by its elements {(μ, ν): l_μν}."""

    def __init__(
        self, hamiltonian: SiteHamiltonian, operators: Sequence[dict[tuple[int, int], float]] = ()
    ) -> None:
        self._hamiltonian = hamiltonian
        self._operators = [elements for elements in operators if any(elements.values())]
        self.count = len(self._operators)

    def matrices(self, t: float) -> Array:
        return self._matrices

    def key(self, t: float) -> bytes:
        return repr(self._operators).encode() if self.count else b""

    @cached_property
    def _matrices(self) -> Array:
        size, states = len(self._hamiltonian.orbitals), len(self._hamiltonian.parity)
        matrices = np.zeros((self.count, states, states), dtype=complex)
        for matrix, elements in zip(matrices, self._operators, strict=True):
            one_body = np.zeros((size, size))
            one_body[tuple(zip(*elements, strict=True))] = list(elements.values())
            matrix[:] = self._hamiltonian.many_body(one_body)
        return matrices


class MatrixJumps(Jumps):
    """Any operators on so many `states`."""

    def __init__(self, operators: Sequence[Terms], states: int) -> None:
        kept = ([term for term in terms if term[1].any()] for terms in operators)
        self._operators = [terms for terms in kept if terms]
        self._states, self.count = states, len(self._operators)
        self.waveforms = [
            x for terms in self._operators for x, _ in terms if not isinstance(x, Constant)
        ]

    def matrices(self, t: float) -> Array:
        return self._at(t) if self.waveforms else self._at_start

    def key(self, t: float) -> bytes:
        return self._at(t).tobytes() if self.waveforms else self._digest

    @cached_property
    def patterns(self) -> Array:
        patterns = np.zeros((self.count, self._states, self._states), dtype=bool)
        for pattern, terms in zip(patterns, self._operators, strict=True):
            for _, matrix in terms:
                pattern |= matrix != 0
        return patterns

    def _at(self, t: float) -> Array:
        matrices = np.zeros((self.count, self._states, self._states), dtype=complex)
        for total, terms in zip(matrices, self._operators, strict=True):
            for waveform, matrix in terms:
                total += waveform(t) * matrix
        return matrices

    @cached_property
    def _at_start(self) -> Array:
        return self._at(0.0)

    @cached_property
    def _digest(self) -> bytes:
        return sha1(self._at_start.tobytes()).digest() if self.count else b""

    def __repr__(self) -> str:
        return repr([described(terms) for terms in self._operators])


def described(terms: Terms) -> list[tuple[Waveform, dict[tuple[int, ...], complex]]]:
    return [(waveform, nonzeros(matrix)) for waveform, matrix in terms]


def nonzeros(matrix: Array) -> dict[tuple[int, ...], complex]:
    return {tuple(i): complex(matrix[tuple(i)]) for i in np.argwhere(matrix).tolist()}
