"""A reservoir of electrons and its coupling to the system."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.checks import two_columns
from dynamics.errors import InputError
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.functions import as_waveform

# Band shapes b(ω): the factor by which a lead's coupling depends on energy.


@dataclass(frozen=True)
class Lorentzian:
    """b = W²/(ω² + W²)."""

    width: float


@dataclass(frozen=True)
class TabulatedBand:
    """b at the energies `omega`, and zero beyond them. Tuples let a fit be found again."""

    omega: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class FunctionBand:
    function: Callable[[float], float]

    def __call__(self, omega: Array) -> Array:
        try:
            with np.errstate(over="ignore"):
                values = np.array([self.function(w) for w in omega.tolist()])
            values = values.astype(float, casting="same_kind").reshape(omega.shape)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(
                f"band must return one real number at every energy, however far out: {error}"
            ) from error
        return _physical(omega, values)

    def __repr__(self) -> str:
        # Values tell two functions apart in a saved result, as an address would not.
        return f"FunctionBand({self(np.append(0, np.geomspace(1e-6, 1e6, 13))).tolist()})"


Band: TypeAlias = Lorentzian | TabulatedBand | FunctionBand | None  # None is the wide band


def as_band(band: Any) -> Band:
    """A function of ω, or a table of ω and b."""
    if callable(band):
        shape = FunctionBand(band)
        shape(np.zeros(1))
        return shape
    omega, values = two_columns("band", band)
    if not _physical(omega, values).any():
        raise InputError("band is zero everywhere; its second column is b(ω), about 1 at the peak.")
    return TabulatedBand(tuple(omega.tolist()), tuple(values.tolist()))


def _physical(omega: Array, values: Array) -> Array:
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"band must be finite and not negative, but b({omega[bad[0]]:g}) = {values[bad[0]]:g}."
        )
    return values


_ROUNDING = 1e-12


class Lead:
    """A lead with the coupling Γ_μν(t)·b(ω) between the annihilators a_μ in `operators`.

    Args:
        name: the key of this lead's current in results.
        operators: one QuTiP annihilator, or a list of n.
        gamma: the full width Γ (a number or waveform, the same for each operator), n such
            widths, or a constant n × n Hermitian matrix of any rank.
        kT: the temperature; 0 is allowed.
        mu: the chemical potential, a number, waveform or function of time.
        bandwidth: W of a Lorentzian band. Without it or `band`, the band is infinitely wide.
        band: instead, a function b(ω) or a tuple of columns (ω, b), with ω from the band's centre.
        band_centre: pins the band at this energy; otherwise it follows `mu`.
        modulation: a waveform g(t) that multiplies a matrix `gamma`, or one for each operator,
            which gives Γ_μν √(g_μ g_ν).
    """

    def __init__(
        self,
        name: str,
        operators: Any,
        gamma: Any,
        kT: float,
        mu: Any = 0.0,
        *,
        bandwidth: float | None = None,
        band: Any = None,
        band_centre: float | None = None,
        modulation: Any = None,
    ) -> None:
        self.name = checks.label("A lead's name", name)
        self.operators = list(operators) if isinstance(operators, list | tuple) else [operators]
        try:
            if not self.operators:
                raise InputError("operators is empty; list the annihilators that it couples to.")
            self.kT = checks.real("kT", kT, least=0)
            self.mu = as_waveform("mu", mu)
            self.band = _band(bandwidth, band, band_centre)
            self.band_centre = (
                None if band_centre is None else checks.real("band_centre", band_centre)
            )
            matrix, self.modulation = _coupling(gamma, modulation, len(self.operators))
            self._factors = factorize(matrix)
        except InputError as error:
            raise InputError(f"leads.{name}.{error}") from None

    @property
    def channel_count(self) -> int:
        return len(self._factors)

    def channels(self, t: float) -> Array:
        """The vectors v, one a row, with Γ_μν(t) = Σ v_μ v*_ν."""
        strength = [waveform(t) for waveform in self.modulation]
        if any(value < 0 for value in strength):
            raise InputError(
                f"leads.{self.name}.gamma must not be negative, but is at t = {max(t, 0):g}."
            )
        return self._factors * np.sqrt(strength)

    def with_args(self, args: Mapping[str, Any]) -> "Lead":
        """A copy whose functions of time are given these arguments."""
        lead = copy.copy(self)
        lead.mu = self.mu._with_args(args)
        bound = {id(waveform): waveform._with_args(args) for waveform in self.modulation}
        lead.modulation = [bound[id(waveform)] for waveform in self.modulation]
        return lead

    def __repr__(self) -> str:
        return (
            f"Lead({self.name!r}, channels={self._factors.tolist()}, modulation={self.modulation}, "
            f"kT={self.kT}, mu={self.mu}, band={self.band}, band_centre={self.band_centre})"
        )


def _band(bandwidth: float | None, band: Any, centre: float | None) -> Band:
    if bandwidth is not None and band is not None:
        raise InputError("band and bandwidth both give the band's shape; keep one.")
    if band is not None:
        return as_band(band)
    if bandwidth is not None and bandwidth != np.inf:
        return Lorentzian(checks.positive("bandwidth", bandwidth))
    if centre is not None:
        raise InputError("band_centre has no effect on a wide band; add bandwidth, or remove it.")
    return None


def _coupling(gamma: Any, modulation: Any, size: int) -> tuple[Array, list[Waveform]]:
    """Split the coupling into a constant matrix and a strength for each operator."""
    if np.ndim(gamma if isinstance(gamma, np.ndarray) else np.array(gamma, dtype=object)) < 2:
        if modulation is not None:
            raise InputError("modulation goes with a matrix; give gamma itself as a waveform.")
        return np.eye(size), _strengths("gamma", gamma, size)
    try:
        matrix = np.array(gamma, dtype=complex)
    except (TypeError, ValueError):
        raise InputError("gamma as a matrix holds numbers; modulation makes it vary.") from None
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"gamma must be a finite {size} × {size} matrix: a row for each operator.")
    return matrix, _strengths("modulation", 1.0 if modulation is None else modulation, size)


def _strengths(name: str, given: Any, size: int) -> list[Waveform]:
    is_list = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    waveforms = [as_waveform(name, value) for value in (given if is_list else [given])]
    if is_list and len(waveforms) != size:
        raise InputError(f"{name} has {len(waveforms)} entries for {size} operators.")
    for waveform in waveforms:
        checks.real(name, min(waveform.lowest(), 0.0), least=0)
    return waveforms if is_list else waveforms * size


def factorize(gamma: Array) -> Array:
    """Return the fewest vectors v, one in each row, with Γ_μν = Σ v_μ v*_ν.

    This is a pivoted Cholesky factorization. Unlike eigenvectors, its factors keep uncoupled blocks
    such as the two spins apart. Their order can jump when Γ changes; see `contacts.py`.
    """
    return _factorize(gamma.astype(complex).tobytes(), len(gamma))


@lru_cache(maxsize=8)  # the points of a sweep mostly share their matrices
def _factorize(elements: bytes, size: int) -> Array:
    rest = matrix = np.frombuffer(elements, dtype=complex).reshape(size, size)
    noise = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.conj().T).max() > noise:
        raise InputError("gamma must be Hermitian: Γ_ba is the conjugate of Γ_ab.")
    factors = []
    while (pivot := rest.diagonal().real.max()) > noise:
        column = rest[:, np.argmax(rest.diagonal().real)] / np.sqrt(pivot)
        factors.append(column)
        rest = rest - np.outer(column, column.conj())
    if np.abs(rest).max() > 10 * noise:
        raise InputError(
            f"gamma has the negative eigenvalue {np.linalg.eigvalsh(matrix)[0]:g}. "
            "A coupling matrix needs |Γ_ab|² ≤ Γ_aa Γ_bb, and no negative eigenvalue."
        )
    return np.array(factors).reshape(-1, len(matrix))
