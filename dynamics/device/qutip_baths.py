"""The `a_ops` of QuTiP's Bloch–Redfield solver."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip

from dynamics.arrays import Array
from dynamics.errors import InputError


def listed_baths(a_ops: Any) -> Sequence[Any]:
    a_ops = [] if a_ops is None else a_ops
    if isinstance(a_ops, list | tuple) and all(
        isinstance(x, list | tuple) and len(x) == 2 for x in a_ops
    ):
        return a_ops
    raise InputError("a_ops must be a list of pairs, as in [(X, spectrum)].")


def power_spectrum(name: str, spectrum: Any, args: Mapping[str, Any]) -> Callable[[Array], Array]:
    """S as a function of many ω."""
    if isinstance(spectrum, qutip.BosonicEnvironment):
        if spectrum.T is not None and spectrum.T < 0:
            raise InputError(
                f"{name} has the negative temperature {spectrum.T:g}; correct its sign."
            )
        return partial(_evaluated, name, spectrum.power_spectrum)
    if isinstance(spectrum, str):
        spectrum = qutip.coefficient(spectrum, args={**args, "w": 0})
    if isinstance(spectrum, qutip.Coefficient):
        return partial(_evaluated, name, partial(_one_by_one, partial(_at_frequency, spectrum)))
    if not callable(spectrum):
        raise InputError(
            f"{name} needs a BosonicEnvironment or a function of ω as its spectrum, not "
            f"{type(spectrum).__name__}. A fermionic bath is a Lead."
        )
    return partial(_evaluated, name, partial(_one_by_one, spectrum))


def _at_frequency(coefficient: Any, omega: float) -> Any:
    return coefficient(0.0, w=omega)


def _one_by_one(function: Callable[[float], Any], omega: Array) -> list[Any]:
    return [function(w) for w in omega.tolist()]


def _evaluated(name: str, spectrum: Callable[[Array], Any], omega: Array) -> Array:
    distinct, places = np.unique(omega, return_inverse=True)
    try:
        with np.errstate(over="ignore"):
            rates = np.real_if_close(spectrum(distinct)).astype(float, casting="same_kind")
        return rates.reshape(distinct.shape)[places]
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"The spectrum of {name} must give one real number at each ω, 0 included: {error}"
        ) from error
