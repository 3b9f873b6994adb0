"""An exponential `OdeSolver` for `solve_ivp`, which treats a constant diagonal exactly.

For y' = −decay·y + f(t, y), a step of length h is

    y(t + h) = e^{−decay·h} y(t) + h ∫₀¹ e^{−decay·h(1 − θ)} f(t + θh) dθ.

The method is Adams's. The *predictor* takes for f the polynomial through its last few values, which
makes the integral a sum of the moments ∫₀¹ e^{x(1 − θ)} θ^k dθ. Then f is evaluated at the
predicted end. The *mismatch* between that and the polynomial gives the *corrector*, whose size is
also the estimate of the error. The earlier times, in units of h from t, are called the *nodes*.

A Runge–Kutta method would lose half its order here, since its inner stages miss the fast
components, which follow f at once.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from dynamics.arrays import Array

# Steps are rounded down to so many sizes for each factor of two. Fewer sizes reuse the cached
# weights more often, but make the steps shorter than they need be.
_SIZES_PER_OCTAVE = 3
# These bound each cache of weights, which trades memory against computing them again.
_CACHE_BYTES = 2**27
_MOST_CACHED_STEPS = 500
# A larger state gets a shorter buffer for the values of f, which is then copied more often.
_LARGE_STATE = 10**5
# A point is crowded if it follows its predecessor by less than this share of the step before.
_CROWDED = 0.2
_SAFETY = 0.9  # the share that is taken of the step that the error allows, so that few fail
_MOST_ATTEMPTS = 200  # at one step
# The error up to which a scripted step is taken again, where any other must stay below 1. More
# keeps a repeated span linear more often, at the price of accuracy.
_REPEATED_STEP_ERROR = 5.0
_EXTRA_SERIES_TERMS = 12  # in the moments near zero; each gains about a digit


class History:
    """The last values of f and the weights of recent steps, which outlive one call of `solve_ivp`.

    Args:
        decay: The diagonal that is treated exactly.
        points: The most values of f that the predictor uses, which is its order.

    Attributes:
        times: The times of the `values`, the oldest first. Shortening this list from its start
            forgets values, and emptying it restarts the method.
        step: The length that is wanted for the next step.
        script: None, or a dictionary in which each step is noted by its starting time, as (length,
            number of nodes). It is taken again when that time comes again. The map over a repeated
            span, such as the period of a drive, is then exactly linear.
        weights: `_weights`, with a cache.
    """

    def __init__(self, decay: Array, points: int) -> None:
        self.decay = decay
        self.points = points
        self.times: list[float] = []
        self.step = 0.0
        self.script: dict[float, tuple[float, int]] | None = None
        self._was_crowded = False
        rows = (2 if decay.size > _LARGE_STATE else 8) * points
        self._buffer = np.empty((rows, decay.size), dtype=complex)
        self._end = 0  # the first free row of the buffer
        cached = min(max(_CACHE_BYTES // (2 * points * decay.nbytes), 1), _MOST_CACHED_STEPS)
        self._moments = lru_cache(cached)(lambda step: _moments(-step * decay, points + 1))
        self.weights = lru_cache(cached)(self._weights)

    @property
    def values(self) -> Array:
        """The values of f, with a row for each of the `times`."""
        return self._buffer[self._end - len(self.times) : self._end]

    def add(self, t: float, value: Array) -> None:
        """Append the `value` of f at the time t, and forget the oldest one if there are too many.

        No row is ever overwritten, because a dense output may still hold earlier `values`.
        """
        times = self.times[1 - self.points :]
        # Points that all but coincide would spoil the polynomial, so the new one replaces the last.
        is_crowded = len(times) > 1 and t - times[-1] < _CROWDED * (times[-1] - times[-2])
        if is_crowded and self._was_crowded:  # The steps have become short, so the far points go.
            times = times[-1:]
            is_crowded = False
        self._was_crowded = is_crowded
        if is_crowded or self._end == len(self._buffer):
            retained = self._buffer[self._end - len(times) : self._end]
            if is_crowded:
                retained = retained[:-1]
                times = times[:-1]
            self._buffer = np.empty_like(self._buffer)
            self._buffer[: len(retained)] = retained
            self._end = len(retained)
        self._buffer[self._end] = value
        self._end += 1
        self.times = [*times, t]

    def _weights(self, step: float, nodes: tuple[float, ...]) -> tuple[Array, ...]:
        """Return the four sets of weights of a step.

        They are those of y (component), of the `values` in the predictor (node, component) and of
        the mismatch (component), and those that extrapolate the `values` to the step's end (node).
        """
        fit, correction = _polynomials(nodes)
        exponential, moments = self._moments(step)
        as_reals = moments.view(float)
        predictor = (step * fit.T @ as_reals[: len(fit)]).view(complex)
        corrector = (step * correction @ as_reals[: len(correction)]).view(complex)
        return exponential, predictor, corrector, fit.sum(axis=0)


class ExponentialAdams(OdeSolver):
    """The exponential Adams method with adaptive steps. `fun` is f, without the diagonal.

    A step errs by at most 1 in the 2-norm of `weight`·y. If the `history` ends at t0, the method
    goes on from it at full order. Otherwise it starts from one point, with the `first_step`.
    """

    def __init__(
        self,
        fun: Callable[[float, Array], Array],
        t0: float,
        y0: Array,
        t_bound: float,
        *,
        history: History,
        weight: Array,
        first_step: float,
        max_step: float,
        vectorized: bool = False,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        self._fun = fun
        self._history = history
        self._weight = weight
        self._max_step = max_step
        if history.times[-1:] != [t0]:
            history.times = []
            history.step = first_step
            history.add(t0, fun(t0, y0))
        self._last_step: Any = None  # the arguments of its `_StepInterpolant`, after `decay`
        self._steps_at_this_size = 0

    def _step_impl(self) -> tuple[bool, str | None]:
        """Take one step, shortening it until its error is small enough."""
        t: float = self.t  # type: ignore[has-type]
        y: Array = self.y  # type: ignore[has-type]
        history = self._history
        remaining = self.t_bound - t
        allowed_error = 1.0
        if history.script and t in history.script:
            history.step, node_count = history.script[t]
            history.times = history.times[-node_count:]
            allowed_error = _REPEATED_STEP_ERROR
        for failures in range(_MOST_ATTEMPTS):
            wanted = min(history.step, self._max_step)
            rung = math.floor(_SIZES_PER_OCTAVE * math.log2(wanted) + 1e-9)
            size = 2 ** (rung / _SIZES_PER_OCTAVE)
            # Near the end, stretch the step or take half of what remains, so as to leave no sliver.
            if remaining < 1.05 * size:
                step = remaining
            elif remaining < 1.5 * size:
                step = remaining / 2
            else:
                step = size
            stop = self.t_bound if step == remaining else t + step
            if stop == t:
                break
            # Steps that differ only by rounding should find the same weights in the cache.
            step = float(f"{step:.11e}")
            nodes = tuple([round((earlier - t) / step, 8) for earlier in history.times])
            exponential, predictor, corrector, extrapolator = history.weights(step, nodes)
            values = history.values
            new_y = exponential * y + np.einsum("kn,kn->n", predictor, values)
            mismatch = self._fun(stop, new_y) - (extrapolator @ values.view(float)).view(complex)
            correction = corrector * mismatch
            new_y += correction
            correction *= self._weight
            error = math.sqrt(np.vdot(correction, correction).real)
            if math.isnan(error):
                factor = 0.0
            else:
                factor = _SAFETY * max(error, 1e-12) ** (-1 / (len(nodes) + 1))
            if error <= allowed_error:
                if history.script is not None:
                    history.script[t] = (size, len(nodes))
                self._last_step = (t, stop, nodes, y, values, mismatch)
                self._choose_next_size(size, step * factor)
                self.t = stop
                self.y = new_y
                history.add(stop, self._fun(stop, new_y))
                return True, None
            # Shrink at most tenfold, and at least to the next of the fixed sizes.
            history.step = min(step * max(factor, 0.1), 0.9 * size)
            self._steps_at_this_size = 0
            allowed_error = 1.0
            if failures:  # A second failure is more likely a kink than too long a step.
                history.times = history.times[-2:]
        return False, self.TOO_SMALL_STEP

    def _choose_next_size(self, size: float, possible: float) -> None:
        """Set the next step from the present `size` and the `possible` one that the error allows.

        Steps grow fast while the order builds up. After that they grow only for a large gain, or
        once the size has held for a few steps, since uneven nodes need new weights.
        """
        history = self._history
        self._steps_at_this_size += 1
        is_starting = len(history.times) < history.points
        may_grow = is_starting or possible > 2 * size or self._steps_at_this_size > 3
        if may_grow and possible > 1.3 * size:
            history.step = min(possible, (2.01 if is_starting else 1.6) * size)
            self._steps_at_this_size = 0
        else:
            history.step = size

    def _dense_output_impl(self) -> Any:
        return _StepInterpolant(self._history.decay, *self._last_step)


class _StepInterpolant(DenseOutput):
    """The solution within one step. It is exact if f is the corrected polynomial of that step."""

    def __init__(
        self,
        decay: Array,
        t_old: float,
        t: float,
        nodes: tuple[float, ...],
        y_old: Array,
        values: Array,
        mismatch: Array,
    ) -> None:
        super().__init__(t_old, t)
        self._decay = decay
        self._nodes = nodes
        self._y_old = y_old
        self._values = values
        self._mismatch = mismatch

    def coefficients(self, count: int | None = None) -> Array:
        """Return y at the start of the step, and then a row for each power θ^k in f, from k = 0.

        The columns are the first `count` components of the state, by default all of them.
        """
        fit, correction = _polynomials(self._nodes)
        rows = np.append(0, correction)[:, None] * self._mismatch[:count]
        rows[0] = self._y_old[:count]
        rows[1:-1] += fit @ self._values[:, :count]
        return rows

    def _call_impl(self, t: Array) -> Array:
        elapsed = np.atleast_1d(t) - self.t_old
        rows = between(self._decay, self.coefficients()[None], elapsed, self.t - self.t_old)
        return rows.T if t.ndim else rows[0]


def between(decay: Array, coefficients: Array, elapsed: Array, step: Array | float) -> Array:
    """Return the solution at times within steps, as (time, component).

    Args:
        decay: The diagonal that is treated exactly.
        coefficients: For each time, the `coefficients` of its step's dense output, as (time, row,
            component). One set may also serve all times.
        elapsed: How long after the start of its step each time is.
        step: The length of each time's step.
    """
    count = coefficients.shape[1] - 1
    exponential, moments = _moments(-elapsed[:, None] * decay[: coefficients.shape[2]], count)
    powers = elapsed * (elapsed / step) ** np.arange(count)[:, None]
    terms = moments * powers[..., None] * coefficients[:, 1:].transpose(1, 0, 2)
    return exponential * coefficients[:, 0] + terms.sum(axis=0)


@lru_cache(maxsize=4096)
def _polynomials(nodes: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the matrix from values at the `nodes` to their polynomial, and the corrector's one.

    The corrector's polynomial is 0 at each node and 1 at θ = 1. Both list rising powers of θ.
    """
    vanishing = np.poly(nodes)[::-1]
    return np.linalg.inv(np.vander(nodes, increasing=True)), vanishing / vanishing.sum()


def _moments(x: Array, count: int) -> tuple[Array, Array]:
    """Return e^x, and along a new first axis m_k = ∫₀¹ e^{x(1−θ)} θ^k dθ for each k < `count`.

    Integration by parts gives the recurrence m_k = (k·m_{k−1} − 1)/x.
    """
    exponential = np.exp(x)
    is_small = np.abs(x) < 1
    inverse = 1 / np.where(is_small, 1, x)
    moments = np.empty((count, *x.shape), dtype=complex)
    moments[0] = (exponential - 1) * inverse
    for k in range(1, count):
        moments[k] = (k * moments[k - 1] - 1) * inverse
    # Near 0 that recurrence loses its digits, and the reverse one gains them.
    small = x[is_small]
    series = np.empty((count, small.size), dtype=complex)
    moment = 0 * small
    for k in range(count + _EXTRA_SERIES_TERMS, 0, -1):
        moment = (small * moment + 1) / k
        if k <= count:
            series[k - 1] = moment
    moments[:, is_small] = series
    return exponential, moments
