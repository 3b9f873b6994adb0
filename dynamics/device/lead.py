"""A lead: a reservoir of electrons, and its coupling to the system.

The coupling is a matrix on the lead's operators, times a band shape b that depends on energy:

    Γ_μν(ω, t) = Γ_μν √(g_μ(t) g_ν(t)) b(ω)        Γ_μν = Σ_c v_cμ v*_cν

The constant matrix is stored as its factors v_c, the *channels*, and the strengths g as waveforms.
Widths that the user gives as numbers or waveforms become the g, beside an identity matrix.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.functions import as_waveform

# Parts of Γ below this fraction of its largest element are taken for rounding. A lower bound would
# keep weaker channels, but let rounding add false ones, each of which enlarges the hierarchy.
_ROUNDING = 1e-12


class Lead:
    """A reservoir of noninteracting electrons in equilibrium, coupled to some orbitals.

    With the tunnelling term Σ_μk (t_μk a†_μ b_k + h.c.) between the annihilators a_μ in `operators`
    and the lead's states k of energy E_k, the coupling is

        Γ_μν(E) = 2π Σ_k t_μk t*_νk δ(E − E_k) = Γ_μν b(E − E_c)

    Γ_μν is the argument `gamma`. It is a full width: alone, the lead empties a level at the rate
    Γ/ħ. The band shape b is centred on E_c, which is the chemical potential `mu` unless
    `band_centre` pins it. By default b = 1, the wide band. A `bandwidth` W gives the Lorentzian of
    Eq. (E1) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014):

        b(ω) = W²/(ω² + W²)

    The matrix is factored as Γ_μν = Σ_c v_cμ v*_cν. Each vector v_c is a *channel*, through which
    the lead couples to the one combination d_c = Σ_μ v*_cμ a_μ of the orbitals.

    Widths, temperatures and energies are all in the unit of the device's H, with ħ = k_B = 1.

    Args:
        name: the key of this lead's current in results.
        operators: one QuTiP annihilator, or a list of n.
        gamma: the full width Γ, in one of three forms. A number, waveform or function of time is
            the same width for each operator, and a list of n gives each its own; in both, Γ_μν is
            diagonal. A constant n × n matrix must be Hermitian with no negative eigenvalue, and may
            have any rank.
        kT: the temperature, as an energy; 0 is allowed.
        mu: the chemical potential, as a number, a waveform or a function of time.
        bandwidth: the half-width W of a Lorentzian band. Without it or `band`, the band is
            infinitely wide.
        band: any other band shape, as a function b(ω) or a tuple of columns (ω, b), with ω counted
            from the band's centre. It must not be negative, and a table is zero beyond its ends.
        band_centre: the energy at which the band is pinned; `mu` must then be constant in time.
            By default the band follows `mu`.
        modulation: a waveform g(t) ≥ 0 that multiplies a matrix `gamma`, or a list with one for
            each operator, which gives Γ_μν √(g_μ g_ν). It has no unit.

    Raises:
        InputError: if an argument is out of its range, or two of them contradict each other.

    Example:
        A lead whose μ steps up at t = 0, and which couples more strongly to spin up:

        >>> import qutip
        >>> import dynamics as dyn
        >>> up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
        >>> lead = dyn.Lead("L", [up, down], [0.8, 0.2], kT=0.1, mu=dyn.Step(0, 2), bandwidth=10)
        >>> print(lead.channel_count, lead.mu(1.0))
        2 2.0
        >>> v = lead.channels(0.0)
        >>> print((v.T @ v.conj()).real.round(3).tolist())
        [[0.8, 0.0], [0.0, 0.2]]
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
            self.band = _band_shape(bandwidth, band, band_centre)
            self.band_centre = (
                None if band_centre is None else checks.real("band_centre", band_centre)
            )
            matrix, self.modulation = _split_coupling(gamma, modulation, len(self.operators))
            self._factors = factorize(matrix)  # (channel, operator), without the modulation
        except InputError as error:
            # Each message starts with the name of an argument, which this completes to a key.
            raise InputError(f"leads.{name}.{error}") from None

    @property
    def channel_count(self) -> int:
        """The number of channels: the rank of a matrix `gamma`, or else one for each operator."""
        return len(self._factors)

    def channels(self, t: float) -> Array:
        """Factor the coupling matrix at one time, as Γ_μν(t) = Σ_c v_cμ v*_cν.

        Args:
            t: the time, in the device's unit.

        Returns:
            The complex array v of shape (channels, operators), in the square root of the unit of
            energy.

        Raises:
            InputError: if a width or a modulation is negative at that time.
        """
        strengths = [waveform(t) for waveform in self.modulation]
        if any(strength < 0 for strength in strengths):
            raise InputError(
                f"leads.{self.name}.gamma must not be negative, but is at t = {max(t, 0):g}."
            )
        return self._factors * np.sqrt(strengths)

    def with_args(self, args: Mapping[str, Any]) -> "Lead":
        """Give arguments to the Python functions in `mu`, `gamma` and `modulation`.

        Args:
            args: {name: value}. As in QuTiP, they reach functions of the forms f(t, name),
                f(t, **kwargs) and f(t, args).

        Returns:
            A new lead. The original is not changed.
        """
        lead = copy.copy(self)
        lead.mu = self.mu._with_args(args)
        # Operators that share one waveform go on sharing it.
        bound = {id(waveform): waveform._with_args(args) for waveform in self.modulation}
        lead.modulation = [bound[id(waveform)] for waveform in self.modulation]
        return lead

    def __repr__(self) -> str:
        return (
            f"Lead({self.name!r}, channels={self._factors.tolist()}, modulation={self.modulation}, "
            f"kT={self.kT}, mu={self.mu}, band={self.band}, band_centre={self.band_centre})"
        )


@dataclass(frozen=True)
class Lorentzian:
    """The band shape b(ω) = W²/(ω² + W²) of Eq. (E1) of the paper, where W is the `width`."""

    width: float


@dataclass(frozen=True)
class TabulatedBand:
    """A band shape with the `values` b at the energies `omega`, and zero beyond them.

    The columns are tuples so that the band can be hashed, and its fit found again in a cache.
    """

    omega: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class FunctionBand:
    """A band shape that is the user's `function` of a single energy ω."""

    function: Callable[[float], float]

    def __call__(self, omega: Array) -> Array:
        """Return b at each energy of a one-dimensional array, after checking the values."""
        try:
            with np.errstate(over="ignore"):
                values = np.array([self.function(w) for w in omega.tolist()])
            values = values.astype(float, casting="same_kind").reshape(omega.shape)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(
                f"band must return one real number at every energy, however far out: {error}"
            ) from error
        _check_band_values(omega, values)
        return values

    def __repr__(self) -> str:
        # Values tell two functions apart in a saved result, as an address would not.
        return f"FunctionBand({self(np.append(0, np.geomspace(1e-6, 1e6, 13))).tolist()})"


Band: TypeAlias = Lorentzian | TabulatedBand | FunctionBand | None  # None is the wide band.


def _band_shape(bandwidth: float | None, band: Any, centre: float | None) -> Band:
    """Return the band shape that a lead's arguments describe, or None for the wide band."""
    if bandwidth is not None and band is not None:
        raise InputError("band and bandwidth both give the band's shape; keep one.")
    if band is not None:
        return _custom_band(band)
    if bandwidth is not None and bandwidth != np.inf:
        return Lorentzian(checks.positive("bandwidth", bandwidth))
    if centre is not None:
        raise InputError("band_centre has no effect on a wide band; add bandwidth, or remove it.")
    return None


def _custom_band(band: Any) -> Band:
    """Return the band shape for a function of ω, or for a table of ω and b."""
    if callable(band):
        shape = FunctionBand(band)
        shape(np.zeros(1))  # A faulty function is refused here, where the lead is made.
        return shape
    omega, values = checks.two_columns("band", band)
    _check_band_values(omega, values)
    if not values.any():
        raise InputError("band is zero everywhere; its second column is b(ω), about 1 at the peak.")
    return TabulatedBand(tuple(omega.tolist()), tuple(values.tolist()))


def _check_band_values(omega: Array, values: Array) -> None:
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        raise InputError(
            f"band must be finite and not negative, but b({omega[bad[0]]:g}) = {values[bad[0]]:g}."
        )


def _split_coupling(gamma: Any, modulation: Any, size: int) -> tuple[Array, list[Waveform]]:
    """Split the coupling of `size` operators into a constant matrix and a strength g for each."""
    entries = gamma if isinstance(gamma, np.ndarray) else np.array(gamma, dtype=object)
    if entries.ndim < 2:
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


def _strengths(name: str, argument: Any, size: int) -> list[Waveform]:
    """Return a waveform for each of `size` operators, from a list or from one value for all."""
    is_list = isinstance(argument, Sequence | np.ndarray) and not isinstance(argument, str)
    waveforms = [as_waveform(name, value) for value in (argument if is_list else [argument])]
    if is_list and len(waveforms) != size:
        raise InputError(f"{name} has {len(waveforms)} entries for {size} operators.")
    for waveform in waveforms:
        # Only the sign is checked, since `lowest` is infinite for a function that awaits `args`.
        checks.real(name, min(waveform.lowest(), 0.0), least=0)
    return waveforms if is_list else waveforms * size


def factorize(gamma: Array) -> Array:
    """Return the fewest vectors v, one in each row, with Γ_μν = Σ v_μ v*_ν.

    This is a pivoted Cholesky factorization. Unlike eigenvectors, its factors keep uncoupled blocks
    such as the two spins apart. Their order can jump when Γ changes; see `contacts.py`.
    """
    return _cached_factors(gamma.astype(complex).tobytes(), len(gamma))


@lru_cache(maxsize=8)  # The points of a sweep mostly share their matrices.
def _cached_factors(elements: bytes, size: int) -> Array:
    """Do the work of `factorize`, on a matrix that is given as bytes so that it can be hashed."""
    matrix = np.frombuffer(elements, dtype=complex).reshape(size, size)
    noise = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.conj().T).max() > noise:
        raise InputError("gamma must be Hermitian: Γ_ba is the conjugate of Γ_ab.")
    factors = []
    remainder = matrix
    while (pivot := remainder.diagonal().real.max()) > noise:
        column = remainder[:, np.argmax(remainder.diagonal().real)] / np.sqrt(pivot)
        factors.append(column)
        remainder = remainder - np.outer(column, column.conj())
    # If no eigenvalue is negative, nothing but rounding remains once the diagonal is used up.
    if np.abs(remainder).max() > 10 * noise:
        raise InputError(
            f"gamma has the negative eigenvalue {np.linalg.eigvalsh(matrix)[0]:g}. "
            "A coupling matrix needs |Γ_ab|² ≤ Γ_aa Γ_bb, and no negative eigenvalue."
        )
    return np.array(factors).reshape(-1, len(matrix))
