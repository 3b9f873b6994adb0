"""Band shapes b(ω): the factor by which a lead's coupling depends on energy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.checks import two_columns
from dynamics.errors import InputError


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
