"""Python functions as waveforms: they are scanned to find their jumps and quiet stretches."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.waveforms import BEFORE, FINAL, Constant, Motion, Waveform, require_bare
from dynamics.errors import InputError

_LATE_TIMES = (1.1e30, 2.7e31, 7.3e33)
_STILL = 1e-13  # changes below this fraction of the value are rounding


class MissingArguments(InputError):
    """A function asks for an argument that `args` may yet supply."""


class Function(Waveform):
    """A Python function of time.

    A run scans it at 100,001 even steps, at its output times and around `edges`. List in `edges`
    the ends of any feature so short that it could fall between those samples.
    """

    scan_points = 100_001

    def __init__(self, function: Callable[[float], Any], edges: Sequence[float] = ()) -> None:
        if not callable(function):
            raise InputError(f"Function needs a function of time, not {function!r}.")
        self.function = function
        self.edges = sorted(checks.real("An edge", edge) for edge in edges)

    def __call__(self, t: float) -> Any:
        if t == FINAL:
            return self._final()
        try:
            return self._checked(self.function(t))
        except (ArithmeticError, TypeError, ValueError) as error:
            when = "just before t = 0" if t == BEFORE else f"at t = {t:g}"
            raise InputError(f"{self!r} fails {when}: {error}") from error

    def _checked(self, value: Any) -> Any:
        if type(value) is float and math.isfinite(value):
            return value
        return checks.real("its value", np.asarray(value).item() * 1)

    def _final(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                first, *others = (self(t) for t in _LATE_TIMES)
        except InputError:
            return self(0.0) * math.nan
        return first if all(np.array_equal(first, x) for x in others) else first * math.nan

    def lowest(self) -> float:
        return float(self(0.0))

    def motions(self, times: Array) -> list[Motion]:
        edges = [edge for edge in self.edges if times[0] < edge < times[-1]]
        scans = [np.linspace(times[0], times[-1], self.scan_points), times]
        scans += [np.linspace(a, b, 33) for a, b in pairwise(edges)]
        grid = np.unique(np.concatenate(scans))
        found = _scan(self, grid) if grid.size > 1 else []
        return found + [Motion(edge, edge) for edge in edges]

    def __repr__(self) -> str:
        return f"Function({getattr(self.function, '__name__', type(self.function).__name__)})"


class Coefficient(Function):
    """The complex coefficient of one term of a QuTiP Hamiltonian."""

    def _checked(self, value: Any) -> Any:
        if not np.isfinite(value).all():
            raise ValueError("its value is not finite.")
        return value


class MatrixFunction(Coefficient):
    """A whole Hamiltonian matrix as a function of time; each sample is dearer."""

    scan_points = 4001


def as_waveform(name: str, value: Any) -> Waveform:
    """A number, function or waveform, as a waveform."""
    if isinstance(value, Waveform):
        return require_bare(name, value)
    return Function(value) if callable(value) else Constant(checks.real(name, value))


def _scan(function: Function, grid: Array) -> list[Motion]:
    samples = grid.tolist()
    values = np.array([function(t) for t in samples]).reshape(grid.size, -1)
    noise = _STILL * np.abs(values).max()
    change = np.abs(np.diff(values, axis=0)).max(axis=1)
    moving = change > noise
    slope = change / np.diff(grid)
    neighbours = np.minimum(np.append(0, slope[:-1]), np.append(slope[1:], 0))
    motions = []
    for step in np.flatnonzero(moving & (slope > 4 * neighbours)):
        start, stop = samples[step : step + 2]
        before, after = _steepest_instant(function, start, stop)
        jump = np.abs(function(after) - function(before)).max()
        if jump > change[step] / 4:
            motions.append(Motion(after, after))
            slope[step] = 0
            moving[step] = abs(change[step] - jump) > noise
    bounds = np.flatnonzero(np.diff(moving, prepend=False, append=False))
    for first, last in bounds.reshape(-1, 2):
        swing = np.abs(values[first : last + 1] - values[first]).max()
        steepest = slope[first:last].max()
        max_step = swing / steepest if steepest else math.inf
        motions.append(Motion(samples[first], samples[last], max_step))
    return motions


def _steepest_instant(function: Function, start: float, stop: float) -> tuple[float, float]:
    """Bisect towards the larger change, down to neighbouring times."""
    low, high = function(start), function(stop)
    for _ in range(80):
        middle = (start + stop) / 2
        if middle in (start, stop):
            break
        value = function(middle)
        if np.abs(value - low).max() >= np.abs(high - value).max():
            stop, high = middle, value
        else:
            start, low = middle, value
    return start, stop
