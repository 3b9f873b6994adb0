"""Find the times that a Python function singles out, by watching what it does with its argument.

A function that compares t with 499, subtracts 499 from it or interpolates there may have a feature
at 499 that is too narrow for any even scan. Such a time is a *landmark*. There are two kinds: a
*mark* is where a sum, difference or comparison changes sign, and a *knot* is a row of a table that
the function interpolates. Landmarks only tell `functions.py` where to look more closely, so a false
one does no harm.

The function is called with a `_Time` in place of t. As in forward automatic differentiation, that
is a float which also carries its slope by t. Each sum or difference that is linear in t then notes
the time at which it would vanish:

    mark = t − value/slope

Any operation that is not linear gives a plain number, and the watching ends there.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array

# The search starts with calls at so many even times. More would enter more of the branches whose
# conditions cannot be watched.
_FIRST_CALLS = 17
# The search ends after about so many calls. More would follow a longer train of pulses to its end,
# but delay the start of the run.
_MOST_CALLS = 20_000
# Each round sorts all marks so far, and is charged one call for so many of them. That also ends a
# search of very many rounds with few calls each.
_MARKS_PER_CALL = 50
# These NumPy functions are redirected to Python's operators, so that they are watched too.
_UFUNCS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.remainder: operator.mod,
    np.absolute: operator.abs,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}


def landmarks(function: Callable[[float], Any], start: float, stop: float) -> tuple[Array, Array]:
    """Return the marks and the knots of a function from `start` to `stop`, as two sorted arrays.

    One call shows only the branch that it takes. So the function is called again on both sides of
    each new mark, until no more appear.
    """
    marks: set[float] = set()
    knots_by_table: dict[tuple[int, float, float], Array] = {}
    times = np.linspace(start, stop, _FIRST_CALLS).tolist()
    calls = 0
    while times and calls < _MOST_CALLS:
        seen = [mark for t in times for mark in marks_near(function, t, knots_by_table)]
        # The same mark comes out of each call with a different rounding, which 13 digits hide.
        new = {float(f"{mark:.13g}") for mark in seen if start <= mark <= stop} - marks
        marks |= new
        ordered = sorted({start, stop, *marks})
        times = [(a + b) / 2 for a, b in pairwise(ordered) if a in new or b in new]
        calls += len(times) + len(ordered) // _MARKS_PER_CALL
    knots = np.unique(np.concatenate([_knots_of_interpolant(function), *knots_by_table.values()]))
    return np.array(sorted(marks)), knots[(knots > start) & (knots < stop)]


def marks_near(
    function: Callable[[float], Any], t: float, knots_by_table: dict[Any, Array] | None = None
) -> list[float]:
    """Return the marks that one call of the function at the time `t` shows.

    The knots of any table that it interpolates are added to `knots_by_table`.
    """
    log = _CallLog(t, [], {} if knots_by_table is None else knots_by_table)
    with suppress(Exception), np.errstate(all="ignore"):  # The scan itself reports any failure.
        function(_Time(t, 1.0, log))
    return log.marks


def _knots_of_interpolant(function: Any) -> Array:
    """Return the knots of a SciPy interpolant or a QuTiP array coefficient, or none for others.

    These run compiled code, which cannot be watched, but they store their knots.
    """
    module = type(function).__module__
    if module.startswith("qutip"):
        from dynamics.waveforms.inside_qutip import samples_of

        samples = samples_of(function)
        return samples[0] if samples else np.empty(0)
    if module.startswith("scipy.interpolate"):
        return np.ravel(getattr(function, "x", getattr(function, "t", [])))
    return np.empty(0)


class _CallLog(NamedTuple):
    """The landmarks that are seen during one call of a function, at the time `t`."""

    t: float
    marks: list[float]
    knots_by_table: dict[Any, Array]


def _slope(value: Any) -> float:
    return value.slope if isinstance(value, _Time) else 0.0


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, _Time) else value


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[["_Time", Any], Any]:
    """Return a method of `_Time` that compares as usual, and marks where both sides are equal."""

    def method(self: "_Time", other: Any) -> Any:
        self.signed_sum(other, 1.0, -1.0)
        return compare(float(self), _plain(other))

    return method


class _Time(float):
    """A number that is linear in t nearby, and logs where its sums and differences vanish."""

    slope: float  # the derivative by t
    log: _CallLog

    def __new__(cls, value: float, slope: float, log: _CallLog) -> "_Time":
        self = super().__new__(cls, value)
        self.slope = slope
        self.log = log
        return self

    def signed_sum(self, other: Any, sign: float, other_sign: float) -> Any:
        """Return sign·self + other_sign·other, and log the time at which it vanishes.

        If `other` is an array, each of its elements gives a mark.
        """
        value = sign * float(self) + other_sign * _plain(other)
        slope = sign * self.slope + other_sign * _slope(other)
        if slope:
            self.log.marks.extend(np.ravel(self.log.t - np.real(value) / slope).tolist())
        return _Time(value, slope, self.log) if isinstance(value, float) else value

    def __add__(self, other: Any) -> Any:
        return self.signed_sum(other, 1.0, 1.0)

    def __sub__(self, other: Any) -> Any:
        return self.signed_sum(other, 1.0, -1.0)

    def __rsub__(self, other: Any) -> Any:
        return self.signed_sum(other, -1.0, 1.0)

    def __mul__(self, other: Any) -> Any:
        value = float(self) * _plain(other)
        is_linear = isinstance(value, float) and not _slope(other)
        return _Time(value, self.slope * other, self.log) if is_linear else value

    def __truediv__(self, other: Any) -> Any:
        value = float(self) / _plain(other)
        is_linear = isinstance(value, float) and not _slope(other)
        return _Time(value, self.slope / other, self.log) if is_linear else value

    def __neg__(self) -> Any:
        return self * -1.0

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def __mod__(self, period: Any) -> Any:
        remainder = _Time(float(self) % _plain(period), self.slope, self.log)
        # The remainder jumps at both ends of the present cycle, so those are marks.
        remainder.signed_sum(np.array([0.0, _plain(period)]), 1.0, -1.0)
        return remainder

    __radd__ = __add__
    __rmul__ = __mul__
    __lt__ = _comparison(operator.lt)
    __le__ = _comparison(operator.le)
    __gt__ = _comparison(operator.gt)
    __ge__ = _comparison(operator.ge)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a NumPy ufunc. Arithmetic on scalars, and subtracting an array, are watched."""
        if (
            ufunc in _UFUNCS
            and not options
            and all(np.ndim(_plain(operand)) == 0 for operand in inputs)
        ):
            scalars = (
                operand if isinstance(operand, _Time) else np.asarray(operand).item()
                for operand in inputs
            )
            return _UFUNCS[ufunc](*scalars)
        for other in inputs:
            if isinstance(other, np.ndarray) and ufunc is np.subtract:
                self.signed_sum(other, 1.0, -1.0)
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        """Apply any other NumPy function, and log the knots of `interp` and `searchsorted`."""
        if function in (np.interp, np.searchsorted) and self.slope:
            table = np.asarray(inputs[1 if function is np.interp else 0], dtype=float)
            origin = self.log.t - float(self) / self.slope  # This number is zero at that time.
            # The key lets the many calls that read one table log its knots only once.
            key = (table.size, table.sum(), float(f"{origin:.10g}"))
            if key not in self.log.knots_by_table:
                self.log.knots_by_table[key] = origin + table / self.slope
        return function(*map(_plain, inputs), **options)
