"""Python functions as waveforms: they are scanned to find their jumps and quiet stretches."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.waveforms.base import BEFORE, FINAL, Constant, Motion, Waveform, require_bare
from dynamics.waveforms.landmarks import landmarks, marks_near

_LATE_TIMES = (1.1e30, 2.7e31, 7.3e33)
_EVER_LATER = np.logspace(-0.5772, 29, 41)  # none is a round number, nor one times π
_NEARBY = 1e-10 * np.sqrt(np.arange(16) / 17)  # relative to such a time
_STILL = 1e-13  # changes below this fraction of the value are rounding
_CLOSER = np.append(0, np.outer([-1, 1], 3.0 ** -np.arange(16)))  # in steps of the even scan


class MissingArguments(InputError):
    """A function asks for an argument that `args` may yet supply."""


class Function(Waveform):
    """A Python function of time.

    A run scans it at 100,001 even steps, at its output times, around `edges`, and around the
    times that the function is seen to compare with t or subtract from it. List in `edges` the ends
    of any other feature so short that it could fall between those samples.
    """

    scan_points = 100_001

    def __init__(self, function: Callable[[float], Any], edges: Sequence[float] = ()) -> None:
        if not callable(function):
            raise InputError(f"Function needs a function of time, not {function!r}.")
        self.function = function
        self.sources = [function]  # the Python code behind it, to be watched for landmarks
        self.edges = sorted(checks.real("An edge", edge) for edge in edges)

    def __call__(self, t: float, **args: Any) -> Any:
        if args:  # from QuTiP, which hands them only to a function that asks
            return self._with_args(args)(t)
        if t == FINAL:
            with np.errstate(all="ignore"):
                return self(_LATE_TIMES[0])
        try:
            return self._checked(self.function(t))
        except (ArithmeticError, TypeError, ValueError) as error:
            when = "just before t = 0" if t == BEFORE else f"at t = {t:g}"
            raise InputError(f"{self!r} fails {when}: {error}") from error

    def _checked(self, value: Any) -> Any:
        if type(value) is float and math.isfinite(value):
            return value
        number = np.asarray(value).item() * 1
        is_real = isinstance(number, complex) and not number.imag  # as from a QuTiP coefficient
        return checks.real("its value", number.real if is_real else number)

    def _with_args(self, args: Mapping[str, Any]) -> Waveform:
        function: Any = self.function
        if hasattr(function, "replace_arguments"):
            return Function(function.replace_arguments(dict(args)), self.edges)
        taken = arguments_for(function, args)
        return Function(partial(function, **taken), self.edges) if taken else self

    def _comes_to_rest(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                first, *others = (self(t) for t in _LATE_TIMES)
        except InputError:
            return False
        return all(np.array_equal(first, x) for x in others) and not self._repeats

    @cached_property
    def _repeats(self) -> bool:
        """Rounding ends any square wave. Before that, it changes within the last digits of t."""
        for late in _EVER_LATER.tolist():
            times = late * (1 + _NEARBY)
            marks = np.unique([x for source in self.sources for x in marks_near(source, late)])
            marks = marks[np.abs(marks - late) < _NEARBY.max() * late]
            with suppress(InputError), np.errstate(all="ignore"):
                values = self._at(np.append(times, (marks[1:] + marks[:-1]) / 2))
                if np.abs(values - values[0]).max() > 1e-3 * np.abs(values).max():
                    return True
        return False

    def lowest(self) -> float:
        awaits_args = any(x.default is x.empty for x in _named(_parameters(self.function)))
        return math.inf if awaits_args else float(self(0.0))

    def motions(self, times: Array) -> list[Motion]:
        edges = [edge for edge in self.edges if times[0] < edge < times[-1]]
        scans = [np.linspace(times[0], times[-1], self.scan_points), times]
        scans += [np.linspace(a, b, 33) for a, b in pairwise(edges)]
        grid = np.unique(np.concatenate(scans))
        found = _scan(self, *self._samples(grid)) if grid.size > 1 else []
        return found + [Motion(edge, edge) for edge in edges]

    def _samples(self, grid: Array) -> tuple[Array, Array, Array]:
        """Times, values and the bounds of narrow features: `grid`, and whatever it misses."""
        values, step = self._at(grid), (grid[-1] - grid[0]) / (self.scan_points - 1)
        marks, knots = map(
            np.concatenate,
            zip(*(landmarks(x, grid[0], grid[-1]) for x in self.sources), strict=True),
        )
        if knots.size:
            missed = np.flatnonzero(_missed(grid, values, knots, self._at(knots)))
            knots = knots[np.clip(missed[:, None] + [-1, 0, 1], 0, knots.size - 1)].reshape(-1, 3)
        near = np.clip(marks[:, None] + step * _CLOSER, grid[0], grid[-1])
        if near.size:
            missed = _missed(grid, values, near.ravel(), self._at(near.ravel()))
            near = near[missed.reshape(near.shape).any(axis=1)]
        if not (added := np.setdiff1d(np.append(near, knots), grid)).size:
            return grid, values, added
        order = np.argsort(times := np.append(grid, added))
        bounds = [
            bound(x, axis=1) for x in (near, knots.reshape(-1, 3)) for bound in (np.min, np.max)
        ]
        return (
            times[order],
            np.concatenate([values, self._at(added)])[order],
            np.concatenate(bounds),
        )

    def _at(self, times: Array) -> Array:
        return np.array([self(t) for t in times.tolist()]).reshape(times.size, -1)

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        return f"Function({getattr(function, '__name__', type(function).__name__)})"


class Coefficient(Function):
    """The complex coefficient of one term of a QuTiP Hamiltonian."""

    def _checked(self, value: Any) -> Any:
        if not np.isfinite(value).all():
            raise ValueError("its value is not finite.")
        return value


class MatrixFunction(Coefficient):
    """A whole Hamiltonian matrix as a function of time; each sample is dearer."""

    scan_points = 4001

    def _samples(self, grid: Array) -> tuple[Array, Array, Array]:
        """A stretch also begins where an element first appears, so that a snapshot shows it."""
        times, values, bounds = super()._samples(grid)
        return times, values, np.append(bounds, times[(values != 0).argmax(axis=0)])


def as_waveform(name: str, value: Any) -> Waveform:
    """A number, function or waveform, as a waveform."""
    if isinstance(value, Waveform):
        return require_bare(name, value)
    return Function(value) if callable(value) else Constant(checks.real(name, value))


def arguments_for(function: Callable[..., Any], args: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords by which QuTiP hands `args` to f(t, name, …), f(t, **all) or f(t, args)."""
    parameters = _parameters(function)
    if any(x.kind is x.VAR_KEYWORD for x in parameters):
        return dict(args)
    names = [x.name for x in _named(parameters)]
    return {"args": args} if names == ["args"] else {x: args[x] for x in names if x in args}


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those that follow the time."""
    try:
        return list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # compiled functions do not say
        return []


def _named(parameters: Sequence[inspect.Parameter]) -> list[inspect.Parameter]:
    return [x for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]


def _missed(grid: Array, values: Array, times: Array, found: Array) -> Array:
    """Whether what is `found` at each of `times` is unlike the `values` on the grid around it."""
    after = np.clip(np.searchsorted(grid, times), 1, grid.size - 1)
    change = np.pad(np.abs(np.diff(values, axis=0)).max(axis=1), 1)
    expected = change[after - 1] + change[after] + change[after + 1]
    return np.abs(found - values[after]).max(axis=1) > 2 * expected + 1e-9 * np.abs(found).max()


def _scan(function: Function, grid: Array, values: Array, cuts: Array) -> list[Motion]:
    samples = grid.tolist()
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
    # A narrow feature gets a stretch of its own, so that it does not set the step of the rest.
    for first, last in pairwise(np.union1d(bounds, np.searchsorted(grid, cuts))):
        if not moving[first]:
            continue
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
