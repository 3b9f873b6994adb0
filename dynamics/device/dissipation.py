"""Dissipation other than through the leads: jump operators and thermal baths.

Each jump operator L adds the Lindblad term LρL† − ½{L†L, ρ} to the equation of motion, so it
includes the square root of its rate. A thermal bath that couples through the Hermitian operator X,
with the power spectrum S(ω), acts as the single jump operator

    L = Σ_mn √S(E_n − E_m) X_mn |m⟩⟨n|

where |n⟩ and E_n are the eigenstates and energies of H(t). Positive ω means that the system gives
energy to the bath. This form keeps ρ positive and obeys detailed balance, with no secular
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

# Elements of X and frequencies below this fraction of the largest element or energy count as zero.
# A lower bound would resolve finer splittings, but let rounding split degenerate levels.
_ROUNDING = 1e-12
# A fingerprint samples a spectrum at so many frequencies. More would notice a change in a narrower
# window, at the cost of one call of the user's function for each, at every point of a sweep.
_FINGERPRINT_SAMPLES = 2048
# Those samples are shared between the range of the device's transitions and one a little wider.
_FINGERPRINT_RANGES = (1.0, 1.1)


class Jumps(ABC):
    """The jump operators of a device. Any that are zero have been left out."""

    count: int
    thermal = 0  # So many of the operators, which come last, stand for thermal baths.
    waveforms: Sequence[Waveform] = ()  # These are the coefficients that depend on time.

    @property
    def moves(self) -> bool:
        """Whether any of the operators depends on time."""
        return bool(self.waveforms)

    def under(self, hamiltonian: Hamiltonian) -> "Jumps":
        """Return the jump operators of the same device with another H, which baths follow."""
        return self

    def spectra_fingerprint(self, times: Sequence[float]) -> str:
        """Return a digest of each bath's S(ω), or an empty text if there are no baths.

        It covers the frequencies of the transitions at these `times`, and all that lie between.
        """
        return ""

    @abstractmethod
    def matrices(self, t: float) -> Array:
        """Return the operators at the time `t`, with the shape (count, states, states)."""

    @abstractmethod
    def key(self, t: float) -> bytes:
        """Return a key for caches: equal whenever the matrices are, and empty if there are none."""

    @property
    def patterns(self) -> Array:
        """A boolean array (count, states, states) of where each operator can be nonzero.

        For a bath it marks the elements of X. Its L can be nonzero anywhere between the blocks of H
        that those connect.
        """
        return self.matrices(0.0) != 0


class SiteJumps(Jumps):
    """Constant jump operators Σ l_μν a†_μ a_ν, each given by its elements {(μ, ν): l_μν}.

    Their many-body matrices are not built until they are asked for.
    """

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
        orbitals = len(self._hamiltonian.orbitals)
        states = len(self._hamiltonian.parity)
        matrices = np.zeros((self.count, states, states), dtype=complex)
        for matrix, elements in zip(matrices, self._operators, strict=True):
            one_body = np.zeros((orbitals, orbitals))
            rows, columns = zip(*elements, strict=True)
            one_body[rows, columns] = list(elements.values())
            matrix[:] = self._hamiltonian.many_body(one_body)
        return matrices


class MatrixJumps(Jumps):
    """Jump operators that are each a sum Σ waveform(t)·matrix, on a space of so many `states`."""

    def __init__(self, operators: Sequence[Terms], states: int) -> None:
        nonzero_terms = (
            [(waveform, matrix) for waveform, matrix in terms if matrix.any()]
            for terms in operators
        )
        self._operators = [terms for terms in nonzero_terms if terms]
        self._states = states
        self.count = len(self._operators)
        self.waveforms = [
            waveform
            for terms in self._operators
            for waveform, _ in terms
            if not isinstance(waveform, Constant)
        ]

    def matrices(self, t: float) -> Array:
        return self._at(t) if self.waveforms else self._constant_matrices

    def key(self, t: float) -> bytes:
        return self._at(t).tobytes() if self.waveforms else self._constant_key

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
    def _constant_matrices(self) -> Array:
        return self._at(0.0)

    @cached_property
    def _constant_key(self) -> bytes:
        return sha1(self._constant_matrices.tobytes()).digest() if self.count else b""

    def __repr__(self) -> str:
        return repr([printable_terms(terms) for terms in self._operators])


class Bath(NamedTuple):
    """A thermal bath. Error messages call it by its `name`."""

    name: str
    coupling: Jumps  # This holds X as its only operator, or none if X is zero.
    spectrum: Callable[[Array], Array]  # This gives the rate S at each frequency of an array.


@dataclass(frozen=True)
class PowerLaw:
    """The power spectrum of a bosonic bath at the temperature `kT`:

        S(ω) = rate·(|ω|/at)^exponent·(n_B + 1)     for emission, ω > 0
        S(ω) = rate·(|ω|/at)^exponent·n_B           for absorption, ω < 0

    Here n_B is the Bose function of |ω|, so `rate` is that of spontaneous emission at ω = `at`.
    """

    rate: float
    at: float
    kT: float
    exponent: float

    def __call__(self, omega: Array) -> Array:
        # This is ω/(1 − e^(−ω/kT)): |ω|·(n_B + 1) above 0 and |ω|·n_B below, and smooth between.
        thermal = self.kT / exprel(-omega / self.kT) if self.kT else np.maximum(omega, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            power = (np.abs(omega) / self.at) ** (self.exponent - 1)
            return np.where(thermal > 0, self.rate * thermal / self.at * power, 0.0)


def with_baths(plain: Jumps, baths: Sequence[Bath], hamiltonian: Hamiltonian) -> Jumps:
    """Return the `plain` jump operators, followed by one for each bath whose X is not zero."""
    coupled = [bath for bath in baths if bath.coupling.count]
    return _JumpsWithBaths(plain, coupled, hamiltonian) if coupled else plain


class _JumpsWithBaths(Jumps):
    """The `plain` jump operators, and then one for each bath, which follows the levels of H(t)."""

    def __init__(self, plain: Jumps, baths: Sequence[Bath], hamiltonian: Hamiltonian) -> None:
        self._plain = plain
        self._baths = baths
        self._hamiltonian = hamiltonian
        self.count = plain.count + len(baths)
        self.thermal = len(baths)
        of_baths = [waveform for bath in baths for waveform in bath.coupling.waveforms]
        self.waveforms = [*plain.waveforms, *of_baths]
        # The latest time and its matrices are kept, since each new time has to diagonalize H.
        self._latest: tuple[float, Array] | None = None

    @property
    def moves(self) -> bool:
        return bool(self.waveforms) or not all(map(is_constant, self._hamiltonian.waveforms))

    @property
    def patterns(self) -> Array:
        of_baths = [bath.coupling.patterns for bath in self._baths]
        return np.concatenate([self._plain.patterns, *of_baths])

    def matrices(self, t: float) -> Array:
        if self._latest is not None:
            latest_time, matrices = self._latest
            if latest_time == t or not self.moves:
                return matrices
        energies, basis = _eigenstates(self._hamiltonian.matrix(t))
        thermal = [_bath_jump(bath, t, energies, basis)[None] for bath in self._baths]
        matrices = np.concatenate([self._plain.matrices(t), *thermal])
        self._latest = (t, matrices)
        return matrices

    def key(self, t: float) -> bytes:
        return self.matrices(t).tobytes()

    def under(self, hamiltonian: Hamiltonian) -> Jumps:
        return _JumpsWithBaths(self._plain, self._baths, hamiltonian)

    def spectra_fingerprint(self, times: Sequence[float]) -> str:
        """Hash each S at the frequencies of the transitions, and on even grids that span them."""
        digest = sha256()
        eigenstates = [_eigenstates(self._hamiltonian.matrix(t)) for t in times]
        count = _FINGERPRINT_SAMPLES // len(_FINGERPRINT_RANGES)
        for bath in self._baths:
            at_each_time = [
                _transitions(bath, t, energies, basis)[1]
                for t, (energies, basis) in zip(times, eigenstates, strict=True)
            ]
            omega = np.unique(np.concatenate(at_each_time))
            digest.update(bath.spectrum(omega).tobytes())
            if not omega.size:
                continue
            for widening in _FINGERPRINT_RANGES:
                # A spectrum need not be defined at frequencies that the device never has.
                with suppress(InputError), np.errstate(all="ignore"):
                    between = widening * np.linspace(omega[0], omega[-1], count)
                    digest.update(bath.spectrum(between).tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        couplings = [bath.coupling for bath in self._baths]
        at_start = np.round(self.matrices(0.0), 14).tolist()
        return f"{self._plain!r} and baths on {couplings}, which at t = 0 give {at_start}"


def _bath_jump(bath: Bath, t: float, energies: Array, basis: Array) -> Array:
    """Return the jump operator L of a bath at the time `t`, in the device's basis.

    The `energies` and the columns of `basis` are the eigenvalues and eigenvectors of H(t).
    """
    X, omega = _transitions(bath, t, energies, basis)
    rates = bath.spectrum(omega)
    is_valid = np.isfinite(rates) & (rates >= 0)
    if not is_valid.all():
        bad = int(np.argmin(is_valid))
        advice = "A rate must not be negative; check its sign and that of the temperature."
        if rates[bad] == np.inf:
            advice = "Between levels of equal energy, a warm bath needs an exponent of 1 or more."
        raise InputError(f"{bath.name} has S({omega[bad]:g}) = {rates[bad]:g}. {advice}")
    X[X != 0] *= np.sqrt(rates)
    return basis @ X @ basis.conj().T


def _transitions(bath: Bath, t: float, energies: Array, basis: Array) -> tuple[Array, Array]:
    """Return X in the eigenbasis of H, and E_n − E_m for each of its nonzero elements X_mn."""
    X = bath.coupling.matrices(t)[0]
    if np.abs(X - X.conj().T).max() > 10 * _ROUNDING * np.abs(X).max():
        raise InputError(f"{bath.name} must couple through a Hermitian operator; add its adjoint.")
    X = basis.conj().T @ X @ basis
    X[np.abs(X) <= _ROUNDING * np.abs(X).max()] = 0
    m, n = np.nonzero(X)
    omega = energies[n] - energies[m]
    # S may jump at ω = 0, so rounding must not decide on which side degenerate levels fall.
    omega[np.abs(omega) <= _ROUNDING * np.abs(energies).max()] = 0
    return X, omega


def _eigenstates(H: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of H, unsorted, and a matrix with the eigenvectors as its columns.

    Each block is diagonalized alone, so that degenerate levels do not mix what H keeps apart.
    """
    energies = H.diagonal().real.copy()
    basis = np.eye(len(H), dtype=complex)
    for states in _blocks((H != 0).tobytes(), len(H)):
        block = np.ix_(states, states)
        energies[states], basis[block] = np.linalg.eigh(H[block])
    return energies, basis


@lru_cache(maxsize=8)
def _blocks(pattern: bytes, size: int) -> list[Array]:
    """Return each group of two or more states that a boolean matrix, given as bytes, connects."""
    _, labels = connected_components(np.frombuffer(pattern, bool).reshape(size, size))
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def printable_terms(terms: Terms) -> list[tuple[Waveform, dict[tuple[int, ...], complex]]]:
    """Return the terms with each matrix as its `nonzero_elements`, for the record of a result."""
    return [(waveform, nonzero_elements(matrix)) for waveform, matrix in terms]


def nonzero_elements(matrix: Array) -> dict[tuple[int, ...], complex]:
    """Return {(row, column): element}, whose `repr`, unlike that of an array, omits nothing."""
    return {tuple(index): complex(matrix[tuple(index)]) for index in np.argwhere(matrix).tolist()}
