"""Python functions as waveforms, and the scan that finds where they jump and change.

A function does not say where its edges are, so each run searches for them in three steps:

1. Sample the function on a fine, even grid.
2. Sample it more closely around its *landmarks*, the times that its own code singles out (see
   `landmarks.py`), and keep those samples if they show something that the grid missed.
3. Bisect each interval that is much steeper than a neighbour, to see whether it holds a jump. The
   other intervals in which the value changes are joined into smooth stretches.

Arrays of samples have the shape (times, elements), with one element unless the value is a matrix.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from inspect import Parameter
from itertools import pairwise
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.waveforms.base import BEFORE, FINAL, Constant, Motion, Waveform, require_bare
from dynamics.waveforms.landmarks import landmarks, marks_near

# A function that comes to rest has the same value at these times. The first stands in for t = ∞.
_LATE_TIMES = (1.1e30, 2.7e31, 7.3e33)
# A lasting oscillation is looked for in a narrow window after each of these times. None of them is
# a round number, nor one times π, at which a periodic function could be at a special phase.
_WINDOW_STARTS = np.logspace(-0.5772, 29, 41)
_WINDOW_OFFSETS = 1e-10 * np.sqrt(np.arange(16) / 17)  # These are relative to the window's start.
# A change within a window by this fraction of the value is an oscillation. A lower bound would
# notice weaker ones, but could take a steep transient for one.
_LEAST_OSCILLATION = 1e-3

# Changes below this fraction of the largest value are taken for rounding, and are not followed.
_ROUNDING = 1e-13
# A closer sample reveals a missed feature only if it stands out by this fraction of the largest of
# them. A lower bound would find fainter features, and more that are only rounding.
_FAINTEST_FEATURE = 1e-9
# The samples around a landmark close in on it from both sides. These are their distances from it,
# in steps of the even grid.
_LANDMARK_OFFSETS = np.append(0, np.outer([-1, 1], 3.0 ** -np.arange(16)))
# So many even samples lie between each two of the user's `edges`, however close those are. More
# would resolve finer structure there, at one call of the function each.
_SAMPLES_BETWEEN_EDGES = 33
# An interval is searched for a jump if it is so many times steeper than its flatter neighbour. A
# lower ratio would find smaller jumps on a slope, at the cost of more bisections.
_SUSPECT_STEEPNESS = 4
# What is left of the change after bisection is a jump if it is over this fraction of the change in
# the whole interval. That leaves room for a slope, or a second jump, in the same interval.
_LEAST_JUMP = 1 / 4
# Bisection normally ends at neighbouring floats. This limit ends it near t = 0, where they crowd.
_MOST_BISECTIONS = 80


class MissingArguments(InputError):
    """A function asks for an argument that `args` may yet supply."""


class Function(Waveform):
    """A Python function of time as a waveform.

    A plain function is accepted wherever a waveform is. Wrap it in this class to list its `edges`,
    or to add and scale it. Its value just before t = 0 sets the initial steady state.

    To find where it jumps and changes, a run samples it at 100,001 evenly spaced times, at the
    output times, between the `edges`, and around the times that the function is seen to compare
    with t or subtract from it. Any other feature that falls between those samples is missed.

    Args:
        function: a function f(t) that returns a finite real number, in the unit of the parameter
            that it drives. The time is in ħ per unit of energy, or in ps if the device has
            `units`. As in QuTiP, the forms f(t, name), f(t, **kwargs) and f(t, args) receive the
            `args` of the device or the run.
        edges: the times at which any very short feature begins and ends. The integrator stops at
            each of them.

    Attributes:
        scan_points: the number of evenly spaced samples in a run.

    Example:
        >>> import math
        >>> import dynamics as dyn
        >>> def spike(t):
        ...     return math.exp(-(((t - 5) / 0.001) ** 2))
        >>> bias = dyn.Function(spike, edges=[4.99, 5.01])
        >>> print(round(bias(5.001), 3), round((1 + 2 * bias)(5.0), 3))
        0.368 3.0
    """

    scan_points = 100_001  # More would find narrower features, at one call of the function each.

    def __init__(self, function: Callable[[float], Any], edges: Sequence[float] = ()) -> None:
        if not callable(function):
            raise InputError(f"Function needs a function of time, not {function!r}.")
        self.function = function
        self.sources = [function]  # This is the Python code that is watched for landmarks.
        self.edges = sorted(checks.real("An edge", edge) for edge in edges)

    def __call__(self, t: float, **args: Any) -> Any:
        """Evaluate the function at one time.

        Args:
            t: the time. Infinity is replaced by a very late finite time.
            **args: values for the function's further arguments. Any that it lacks are ignored.

        Returns:
            The function's value.

        Raises:
            InputError: if the function fails, or its value is not a finite real number.
        """
        if args:  # QuTiP hands its `args` only to a coefficient whose signature asks for them.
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
        """Return what the function gave as a finite float, or raise an error."""
        if type(value) is float and math.isfinite(value):
            return value
        number = np.asarray(value).item() * 1  # The product turns True and False into 1 and 0.
        # A QuTiP coefficient returns a complex number even where its value is real.
        is_real = isinstance(number, complex) and not number.imag
        return checks.real("its value", number.real if is_real else number)

    def _with_args(self, args: Mapping[str, Any]) -> Waveform:
        function: Any = self.function
        if hasattr(function, "replace_arguments"):  # It is a QuTiP coefficient.
            return Function(function.replace_arguments(dict(args)), self.edges)
        keywords = arguments_for(function, args)
        return Function(partial(function, **keywords), self.edges) if keywords else self

    def _comes_to_rest(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                first, *others = (self(t) for t in _LATE_TIMES)
        except InputError:
            return False
        return all(np.array_equal(first, other) for other in others) and not self._keeps_oscillating

    @cached_property
    def _keeps_oscillating(self) -> bool:
        """Whether the function still oscillates at times when only the last digits of t show it.

        A square wave can look constant at `_LATE_TIMES`, where floats are much further apart than
        its period. But at some earlier time a cycle fits into a window of 1e-10·t, which is too
        narrow for a transient to change in.
        """
        for start in _WINDOW_STARTS.tolist():
            times = start * (1 + _WINDOW_OFFSETS)
            # Those times could all miss a brief pulse, but it would lie between two landmarks.
            marks = np.unique([t for source in self.sources for t in marks_near(source, start)])
            marks = marks[np.abs(marks - start) < _WINDOW_OFFSETS.max() * start]
            with suppress(InputError), np.errstate(all="ignore"):
                values = self._at(np.append(times, (marks[1:] + marks[:-1]) / 2))
                if np.abs(values - values[0]).max() > _LEAST_OSCILLATION * np.abs(values).max():
                    return True
        return False

    def lowest(self) -> float:
        parameters = _named(_parameters_after_time(self.function))
        awaits_args = any(parameter.default is Parameter.empty for parameter in parameters)
        return math.inf if awaits_args else float(self(0.0))

    def motions(self, times: Array) -> list[Motion]:
        edges = [edge for edge in self.edges if times[0] < edge < times[-1]]
        scans = [np.linspace(times[0], times[-1], self.scan_points), times]
        scans += [np.linspace(a, b, _SAMPLES_BETWEEN_EDGES) for a, b in pairwise(edges)]
        grid = np.unique(np.concatenate(scans))
        motions = []
        if grid.size > 1:
            grid, values, cuts = self._samples(grid)
            motions = _motions_in_samples(self, grid, values, cuts)
        return motions + [Motion(edge, edge) for edge in edges]

    def _samples(self, grid: Array) -> tuple[Array, Array, Array]:
        """Sample the function on the `grid`, and around any landmarks where that misses something.

        Return the sorted times, the values there, and the times at which the narrow features that
        the grid missed begin and end.
        """
        values = self._at(grid)
        by_source = [landmarks(source, grid[0], grid[-1]) for source in self.sources]
        marks, knots = map(np.concatenate, zip(*by_source, strict=True))
        # In both of these arrays, a row holds the times that sample one missed feature.
        around_knots = self._missed_knots(grid, values, knots)
        around_marks = self._missed_marks(grid, values, marks)
        added = np.setdiff1d(np.append(around_marks, around_knots), grid)
        if not added.size:
            return grid, values, np.empty(0)
        cuts = []
        for features in (around_marks, around_knots):
            cuts += [features.min(axis=1), features.max(axis=1)]
        times = np.append(grid, added)
        values = np.concatenate([values, self._at(added)])
        order = np.argsort(times)
        return times[order], values[order], np.concatenate(cuts)

    def _missed_knots(self, grid: Array, values: Array, knots: Array) -> Array:
        """Return each knot of an interpolation that the grid misses, between its two neighbours."""
        if not knots.size:
            return np.empty((0, 3))
        missed = np.flatnonzero(_is_missed(grid, values, knots, self._at(knots)))
        return knots[np.clip(missed[:, None] + [-1, 0, 1], 0, knots.size - 1)]

    def _missed_marks(self, grid: Array, values: Array, marks: Array) -> Array:
        """Return a row of times around each landmark near which the grid misses something."""
        step = (grid[-1] - grid[0]) / (self.scan_points - 1)
        times = np.clip(marks[:, None] + step * _LANDMARK_OFFSETS, grid[0], grid[-1])
        if not times.size:
            return times
        is_missed = _is_missed(grid, values, times.ravel(), self._at(times.ravel()))
        return times[is_missed.reshape(times.shape).any(axis=1)]

    def _at(self, times: Array) -> Array:
        """Return the values at these times, with the shape (times, elements)."""
        return np.array([self(t) for t in times.tolist()]).reshape(times.size, -1)

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)  # Look inside a `partial`.
        return f"Function({getattr(function, '__name__', type(function).__name__)})"


class Coefficient(Function):
    """The coefficient of one term of a QuTiP operator, which may be complex."""

    def _checked(self, value: Any) -> Any:
        if not np.isfinite(value).all():
            raise ValueError("its value is not finite.")
        return value


class MatrixFunction(Coefficient):
    """A whole Hamiltonian matrix as a function of time."""

    scan_points = 4001  # Each sample builds a matrix, so there are fewer than for a number.

    def _samples(self, grid: Array) -> tuple[Array, Array, Array]:
        """Sample as any function does, and add a cut where each element first becomes nonzero.

        The solvers learn which elements to keep from a few times in each stretch. A stretch that
        begins where an element appears is sure to show it.
        """
        times, values, cuts = super()._samples(grid)
        first_nonzero = (values != 0).argmax(axis=0)
        return times, values, np.append(cuts, times[first_nonzero])


def as_waveform(name: str, value: Any) -> Waveform:
    """Return a number, a function of time or a waveform as a waveform. Errors call it `name`."""
    if isinstance(value, Waveform):
        return require_bare(name, value)
    return Function(value) if callable(value) else Constant(checks.real(name, value))


def arguments_for(function: Callable[..., Any], args: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords with which QuTiP would hand `args` to this function of time.

    f(t, **kwargs) gets them all, f(t, args) gets the dictionary itself, and f(t, name, …) gets
    those that it names.
    """
    parameters = _parameters_after_time(function)
    if any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters):
        return dict(args)
    names = [parameter.name for parameter in _named(parameters)]
    if names == ["args"]:
        return {"args": args}
    return {name: args[name] for name in names if name in args}


def _parameters_after_time(function: Callable[..., Any]) -> list[Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # Compiled functions do not tell their arguments.
        return []


def _named(parameters: Sequence[Parameter]) -> list[Parameter]:
    """Return the parameters that can be passed by their names."""
    kinds = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
    return [parameter for parameter in parameters if parameter.kind in kinds]


def _is_missed(grid: Array, grid_values: Array, times: Array, values: Array) -> Array:
    """Tell for each of `times` whether its value is one that the grid gives no hint of.

    That is so if it differs from the next value on the grid by over twice the total change in the
    three nearest intervals of the grid.
    """
    after = np.clip(np.searchsorted(grid, times), 1, grid.size - 1)
    # With the padding, change[i] belongs to the interval that ends at grid[i].
    change = np.pad(np.abs(np.diff(grid_values, axis=0)).max(axis=1), 1)
    expected = change[after - 1] + change[after] + change[after + 1]
    difference = np.abs(values - grid_values[after]).max(axis=1)
    return difference > 2 * expected + _FAINTEST_FEATURE * np.abs(values).max()


def _motions_in_samples(
    function: Function, grid: Array, values: Array, cuts: Array
) -> list[Motion]:
    """Return the jumps and the smooth stretches that a function's `values` on the `grid` show.

    A stretch ends where the value stops changing, and at each of the times in `cuts`. Its
    `max_step` is the time that its steepest slope would take to cover its whole swing.
    """
    times = grid.tolist()
    noise = _ROUNDING * np.abs(values).max()
    change = np.abs(np.diff(values, axis=0)).max(axis=1)
    is_moving = change > noise
    slope = change / np.diff(grid)
    flatter_neighbour = np.minimum(np.append(0, slope[:-1]), np.append(slope[1:], 0))
    motions = []
    for interval in np.flatnonzero(is_moving & (slope > _SUSPECT_STEEPNESS * flatter_neighbour)):
        before, after = _steepest_instant(function, times[interval], times[interval + 1])
        jump = np.abs(function(after) - function(before)).max()
        if jump > _LEAST_JUMP * change[interval]:
            motions.append(Motion(after, after))
            slope[interval] = 0  # The run is cut at the jump, so that need not shorten its steps.
            is_moving[interval] = abs(change[interval] - jump) > noise
    bounds = np.flatnonzero(np.diff(is_moving, prepend=False, append=False))
    # A narrow feature gets a stretch of its own, so that it does not set the step of the rest.
    for first, last in pairwise(np.union1d(bounds, np.searchsorted(grid, cuts))):
        if not is_moving[first]:
            continue
        swing = np.abs(values[first : last + 1] - values[first]).max()
        steepest = slope[first:last].max()
        max_step = swing / steepest if steepest else math.inf
        motions.append(Motion(times[first], times[last], max_step))
    return motions


def _steepest_instant(function: Function, start: float, stop: float) -> tuple[float, float]:
    """Return the two neighbouring times that bisection towards the larger change ends at."""
    at_start = function(start)
    at_stop = function(stop)
    for _ in range(_MOST_BISECTIONS):
        middle = (start + stop) / 2
        if middle in (start, stop):
            break
        at_middle = function(middle)
        if np.abs(at_middle - at_start).max() >= np.abs(at_stop - at_middle).max():
            stop = middle
            at_stop = at_middle
        else:
            start = middle
            at_start = at_middle
    return start, stop
