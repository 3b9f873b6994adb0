"""Thermal baths. One that couples through X, with the power spectrum S, is the jump operator

    L = Σ √S(E_n − E_m) X_mn |m⟩⟨n|

in the eigenbasis of H(t). It keeps ρ positive and obeys detailed balance, with no secular
approximation. It does not see the width that the leads give the levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import sha1, sha256
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import exprel

from dynamics.arrays import Array
from dynamics.device.hamiltonian import Hamiltonian, SiteHamiltonian
from dynamics.errors import InputError
from dynamics.waveforms.base import Constant, Terms, Waveform, is_constant

# Jump operators L, each of which adds LρL† − ½{L†L, ρ} to the equation of motion.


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


_ROUNDING = 1e-12
# A fingerprint samples a spectrum at so many frequencies. More would notice a change in a narrower
# window, at the cost of one call of the user's function for each, at every point of a sweep.
_FINGERPRINT_SAMPLES = 2048


@dataclass(frozen=True)
class PowerLaw:
    """S(ω) = rate·(|ω|/at)^exponent, times n_B + 1 for emission and n_B for absorption."""

    rate: float
    at: float
    kT: float
    exponent: float

    def __call__(self, omega: Array) -> Array:
        # ω·(n_B + 1) is smooth through 0, and serves both signs.
        thermal = self.kT / exprel(-omega / self.kT) if self.kT else np.maximum(omega, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            power = (np.abs(omega) / self.at) ** (self.exponent - 1)
            return np.where(thermal > 0, self.rate * thermal / self.at * power, 0.0)


class Bath(NamedTuple):
    name: str
    coupling: Jumps  # X, as its one operator
    spectrum: Callable[[Array], Array]


class WithBaths(Jumps):
    """The `plain` jump operators, and then one for each bath."""

    def __init__(self, plain: Jumps, baths: Sequence[Bath], hamiltonian: Hamiltonian) -> None:
        self._plain, self._baths, self._hamiltonian = plain, baths, hamiltonian
        self.count, self.thermal = plain.count + len(baths), len(baths)
        self.waveforms = [*plain.waveforms, *(x for bath in baths for x in bath.coupling.waveforms)]
        self._latest: tuple[float, Array] | None = None

    @property
    def moves(self) -> bool:
        return bool(self.waveforms) or not all(map(is_constant, self._hamiltonian.waveforms))

    @property
    def patterns(self) -> Array:
        return np.concatenate([self._plain.patterns, *(x.coupling.patterns for x in self._baths)])

    def matrices(self, t: float) -> Array:
        if (latest := self._latest) is None or (latest[0] != t and self.moves):
            energies, basis = _eigenstates(self._hamiltonian.matrix(t))
            thermal = [_jump(bath, t, energies, basis)[None] for bath in self._baths]
            self._latest = latest = t, np.concatenate([self._plain.matrices(t), *thermal])
        return latest[1]

    def key(self, t: float) -> bytes:
        return self.matrices(t).tobytes()

    def under(self, hamiltonian: Hamiltonian) -> Jumps:
        return WithBaths(self._plain, self._baths, hamiltonian)

    def spectra_fingerprint(self, times: Sequence[float]) -> str:
        digest = sha256()
        eigenstates = [_eigenstates(self._hamiltonian.matrix(t)) for t in times]
        for bath in self._baths:
            at_each_time = [
                _transitions(bath, t, *states)[1]
                for t, states in zip(times, eigenstates, strict=True)
            ]
            omega = np.unique(np.concatenate(at_each_time))
            digest.update(bath.spectrum(omega).tobytes())
            # A spectrum need not be defined at frequencies that the device never has.
            for margin in (1.0, 1.1) if omega.size else ():
                with suppress(InputError), np.errstate(all="ignore"):
                    between = margin * np.linspace(omega[0], omega[-1], _FINGERPRINT_SAMPLES // 2)
                    digest.update(bath.spectrum(between).tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        couplings = [bath.coupling for bath in self._baths]
        at_start = np.round(self.matrices(0.0), 14).tolist()
        return f"{self._plain!r} and baths on {couplings}, which at t = 0 give {at_start}"


def with_baths(plain: Jumps, baths: Sequence[Bath], hamiltonian: Hamiltonian) -> Jumps:
    acting = [bath for bath in baths if bath.coupling.count]
    return WithBaths(plain, acting, hamiltonian) if acting else plain


def _transitions(bath: Bath, t: float, energies: Array, basis: Array) -> tuple[Array, Array]:
    """Return X in the eigenbasis of H, and E_n − E_m for each of its nonzero elements X_mn."""
    X = bath.coupling.matrices(t)[0]
    if np.abs(X - X.conj().T).max() > 10 * _ROUNDING * np.abs(X).max():
        raise InputError(f"{bath.name} must couple through a Hermitian operator; add its adjoint.")
    X = basis.conj().T @ X @ basis
    X[np.abs(X) <= _ROUNDING * np.abs(X).max()] = 0
    m, n = np.nonzero(X)
    omega = energies[n] - energies[m]
    omega[np.abs(omega) <= _ROUNDING * np.abs(energies).max()] = 0  # S may have an edge there
    return X, omega


def _jump(bath: Bath, t: float, energies: Array, basis: Array) -> Array:
    """Return the jump operator L of a bath at the time `t`, in the device's basis."""
    X, omega = _transitions(bath, t, energies, basis)
    rates = bath.spectrum(omega)
    if not (is_good := np.isfinite(rates) & (rates >= 0)).all():
        worst = int(np.argmin(is_good))
        advice = "A rate must not be negative; check its sign and that of the temperature."
        if rates[worst] == np.inf:
            advice = "Between levels of equal energy, a warm bath needs an exponent of 1 or more."
        raise InputError(f"{bath.name} has S({omega[worst]:g}) = {rates[worst]:g}. {advice}")
    X[X != 0] *= np.sqrt(rates)
    return basis @ X @ basis.conj().T


def _eigenstates(H: Array) -> tuple[Array, Array]:
    """Block by block, so that degenerate levels do not mix what H keeps apart."""
    energies, basis = H.diagonal().real.copy(), np.eye(len(H), dtype=complex)
    for states in _blocks((H != 0).tobytes(), len(H)):
        energies[states], basis[np.ix_(states, states)] = np.linalg.eigh(H[np.ix_(states, states)])
    return energies, basis


@lru_cache(maxsize=8)
def _blocks(pattern: bytes, size: int) -> list[Array]:
    labels = connected_components(np.frombuffer(pattern, bool).reshape(size, size))[1]
    return [np.flatnonzero(labels == x) for x in np.flatnonzero(np.bincount(labels) > 1)]
