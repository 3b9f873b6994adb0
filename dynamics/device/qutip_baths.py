"""Read the `a_ops` of QuTiP's Bloch–Redfield solver, `brmesolve`.

Each entry is a pair of a coupling operator X and a power spectrum S(ω). `brmesolve` takes the
spectrum in many forms, some of which may also depend on time. Here each form has the same meaning,
and a spectrum that depends on time is refused.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core.cy.coefficient import InterCoefficient

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.functions import arguments_for

# A compiled coefficient cannot be inspected, so its value at t = 0 is compared with that at these
# times. None of them is a round number, at which a periodic factor could return to its start.
_PROBED_TIMES = np.geomspace(1.1e-6, 1.3e12, 61).tolist()


class _UsesTime(Exception):
    """A spectrum has tried to compute with its argument t."""


class _UnusableTime:
    """Stands in for t in a call of f(t, w), and objects to any arithmetic or comparison."""

    def _object(self, *_: Any, **__: Any) -> Any:
        raise _UsesTime

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __abs__ = _object
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __pow__ = __rpow__ = _object
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _object
    __bool__ = __float__ = __complex__ = __int__ = __array__ = _object


def listed_baths(a_ops: Any) -> Sequence[Any]:
    """Return `a_ops` as a list of pairs (X, spectrum), which is empty if it is None."""
    a_ops = [] if a_ops is None else a_ops
    if isinstance(a_ops, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in a_ops
    ):
        return a_ops
    raise InputError("a_ops must be a list of pairs, as in [(X, spectrum)].")


def power_spectrum(name: str, spectrum: Any, args: Mapping[str, Any]) -> Callable[[Array], Array]:
    """Return a function that gives S at each frequency of an array.

    `name` is how error messages refer to this bath, and `args` are the device's arguments.
    """
    if isinstance(spectrum, qutip.BosonicEnvironment):
        if spectrum.T is not None and spectrum.T < 0:
            raise InputError(
                f"{name} has the negative temperature {spectrum.T:g}; correct its sign."
            )
        return partial(_checked_rates, name, spectrum.power_spectrum)
    at_one_frequency = _function_of_frequency(name, spectrum, args)
    return partial(_checked_rates, name, partial(_one_by_one, at_one_frequency))


def _function_of_frequency(
    name: str, spectrum: Any, args: Mapping[str, Any]
) -> Callable[[float], Any]:
    """Return S as a function of a single ω, for any form but an environment."""
    if isinstance(spectrum, str):
        if re.search(r"(?<![\w.])t\b", spectrum):
            raise _time_dependence_error(name)
        return partial(_at_time_zero, qutip.coefficient(spectrum, args={**args, "w": 0}))
    if isinstance(spectrum, InterCoefficient):
        return spectrum  # The `tlist` of a tabulated spectrum holds frequencies.
    if isinstance(spectrum, qutip.Coefficient):
        return partial(_at_any_time, spectrum)
    if not callable(spectrum):
        raise InputError(
            f"{name} needs a BosonicEnvironment or a function of ω as its spectrum, not "
            f"{type(spectrum).__name__}. A fermionic bath is a Lead."
        )
    if _takes_time_first(spectrum):
        return partial(_without_time, spectrum, args)
    return spectrum


def _takes_time_first(function: Callable[..., Any]) -> bool:
    """Tell whether a function has QuTiP's form f(t, w) or f(t, args), and is not f(ω)."""
    if isinstance(function, Waveform):
        return False  # Its argument is called t, but a table of S(ω) is all that can be meant.
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Compiled functions do not tell their arguments.
        return False
    return names[:1] == ["t"] or "w" in names[1:] or names[1:] == ["args"]


def _without_time(function: Callable[..., Any], args: Mapping[str, Any], omega: float) -> Any:
    return function(_UnusableTime(), **arguments_for(function, {**args, "w": omega}))


def _at_time_zero(coefficient: Any, omega: float) -> Any:
    return coefficient(0.0, w=omega)


def _at_any_time(coefficient: Any, omega: float) -> Any:
    """Return a coefficient's value at the frequency `omega`, which must not depend on time."""
    at_frequency = coefficient.replace_arguments(w=omega)
    rate = at_frequency(0.0)
    if np.isfinite(rate) and any(at_frequency(t) != rate for t in _PROBED_TIMES):
        raise _UsesTime
    return rate


def _time_dependence_error(name: str) -> InputError:
    return InputError(
        f"The spectrum of {name} depends on the time t, but may depend only on the frequency w. "
        "To switch a bath in time, give its operator a coefficient, as in "
        "([X, f], spectrum); the rates then go as f(t)²."
    )


def _one_by_one(function: Callable[[float], Any], omega: Array) -> list[Any]:
    return [function(w) for w in omega.tolist()]


def _checked_rates(name: str, spectrum: Callable[[Array], Any], omega: Array) -> Array:
    """Return the `spectrum` at each of `omega` as real numbers, asking once for each frequency."""
    distinct, places = np.unique(omega, return_inverse=True)
    try:
        with np.errstate(over="ignore"):
            rates = np.real_if_close(spectrum(distinct)).astype(float, casting="same_kind")
        return rates.reshape(distinct.shape)[places]
    except _UsesTime:
        raise _time_dependence_error(name) from None
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"The spectrum of {name} must give one real number at each ω, 0 included: {error}"
        ) from error
