"""The times that a Python function singles out, found by watching what it does with its argument.

A function that compares t with 499, subtracts 499 from it or interpolates there may have a feature
at 499 that is too narrow for any even scan. Landmarks only say where to look more closely.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from dynamics.arrays import Array

_MOST_CALLS = 20_000
_FIRST_CALLS = 17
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
    """The times at which `function` branches or is centred, and those at which it interpolates."""
    marks: set[float] = set()
    knots: dict[tuple[int, float, float], Array] = {}
    times, calls = np.linspace(start, stop, _FIRST_CALLS).tolist(), 0
    while times and calls < _MOST_CALLS:
        found = [mark for t in times for mark in marks_near(function, t, knots)]
        # The same landmark comes out of each call with a rounding of its own.
        new = {float(f"{mark:.13g}") for mark in found if start <= mark <= stop} - marks
        marks |= new
        # Another branch may lie between any two.
        ordered = sorted({start, stop, *marks})
        times = [(a + b) / 2 for a, b in pairwise(ordered) if a in new or b in new]
        calls += len(times) + len(ordered) // 50
    samples = np.unique(np.concatenate([_own_knots(function), *knots.values()]))
    return np.array(sorted(marks)), samples[(samples > start) & (samples < stop)]


def marks_near(
    function: Callable[[float], Any], t: float, knots: dict[Any, Array] | None = None
) -> list[float]:
    """The times that one call singles out. Those at which it interpolates are added to `knots`."""
    found: list[float] = []
    with suppress(Exception), np.errstate(all="ignore"):  # the scan reports failures
        function(_Time(t, 1.0, _Call(t, found, {} if knots is None else knots)))
    return found


def _own_knots(function: Any) -> Array:
    """Those of one of SciPy's interpolants, or of QuTiP's array coefficients."""
    if type(function).__module__.startswith("qutip"):
        from dynamics.waveforms.inside_qutip import samples_of

        return samples[0] if (samples := samples_of(function)) else np.empty(0)
    if type(function).__module__.startswith("scipy.interpolate"):
        return np.ravel(getattr(function, "x", getattr(function, "t", [])))
    return np.empty(0)


class _Call:
    def __init__(self, t: float, marks: list[float], knots: dict[Any, Array]) -> None:
        self.t, self.marks, self.knots = t, marks, knots


def _slope(value: Any) -> float:
    return value.slope if isinstance(value, _Time) else 0.0


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, _Time) else value


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[["_Time", Any], Any]:
    def method(self: "_Time", other: Any) -> Any:
        self.combined(other, 1.0, -1.0)
        return compare(float(self), _plain(other))

    return method


class _Time(float):
    """A number that is linear in t nearby, and notes where its sums and differences vanish."""

    slope: float
    call: _Call

    def __new__(cls, value: float, slope: float, call: _Call) -> "_Time":
        self = super().__new__(cls, value)
        self.slope, self.call = slope, call
        return self

    def combined(self, other: Any, own: float, theirs: float) -> Any:
        """own·self + theirs·other."""
        value = own * float(self) + theirs * _plain(other)
        if slope := own * self.slope + theirs * _slope(other):
            self.call.marks += np.ravel(self.call.t - np.real(value) / slope).tolist()
        return _Time(value, slope, self.call) if isinstance(value, float) else value

    def __add__(self, other: Any) -> Any:
        return self.combined(other, 1.0, 1.0)

    def __sub__(self, other: Any) -> Any:
        return self.combined(other, 1.0, -1.0)

    def __rsub__(self, other: Any) -> Any:
        return self.combined(other, -1.0, 1.0)

    def __mul__(self, other: Any) -> Any:
        value = float(self) * _plain(other)
        is_linear = isinstance(value, float) and not _slope(other)
        return _Time(value, self.slope * other, self.call) if is_linear else value

    def __truediv__(self, other: Any) -> Any:
        value = float(self) / _plain(other)
        is_linear = isinstance(value, float) and not _slope(other)
        return _Time(value, self.slope / other, self.call) if is_linear else value

    def __neg__(self) -> Any:
        return self * -1.0

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def __mod__(self, period: Any) -> Any:
        rest = _Time(float(self) % _plain(period), self.slope, self.call)
        rest.combined(np.array([0.0, _plain(period)]), 1.0, -1.0)
        return rest

    __radd__, __rmul__ = __add__, __mul__
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _UFUNCS and not options and all(np.ndim(_plain(x)) == 0 for x in inputs):
            operands = (x if isinstance(x, _Time) else np.asarray(x).item() for x in inputs)
            return _UFUNCS[ufunc](*operands)
        for other in inputs:
            if isinstance(other, np.ndarray) and ufunc is np.subtract:
                self.combined(other, 1.0, -1.0)
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function in (np.interp, np.searchsorted) and self.slope:
            table = np.asarray(inputs[1 if function is np.interp else 0], dtype=float)
            zero = self.call.t - float(self) / self.slope
            if (key := (table.size, table.sum(), float(f"{zero:.10g}"))) not in self.call.knots:
                self.call.knots[key] = zero + table / self.slope
        return function(*map(_plain, inputs), **options)
