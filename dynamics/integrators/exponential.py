"""An exponential `OdeSolver` for `solve_ivp`: y' = −decay·y + f(t, y), with the diagonal exact.

It is Adams's predictor and corrector. A Runge–Kutta method would lose half its order here, since
its inner stages miss the fast components, which follow f at once.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from dynamics.arrays import Array

_KEPT_BYTES = 2**27
_REPEATED = 5.0  # the error up to which a noted step is taken again
_SIZES_PER_OCTAVE = 3


class History:
    """The last values of f, and the weights of recent steps; both outlive a segment."""

    def __init__(self, decay: Array, points: int) -> None:
        self.decay, self.points = decay, points
        self.times: list[float] = []
        self.step = 0.0  # that is wanted next
        self._was_crowded = False
        # If set, each step is noted here by its start, and taken again when that time comes again.
        # The map over a repeated span is then exactly linear.
        self.script: dict[float, tuple[float, int]] | None = None
        self._values, self._end = (
            np.empty(((2 if decay.size > 10**5 else 8) * points, decay.size), dtype=complex),
            0,
        )
        most = min(max(_KEPT_BYTES // (2 * points * decay.nbytes), 1), 500)
        self._moments = lru_cache(most)(lambda step: moments(-step * decay, points + 1))
        self.weights = lru_cache(most)(self._weights)

    @property
    def values(self) -> Array:
        return self._values[self._end - len(self.times) : self._end]

    def add(self, t: float, value: Array) -> None:
        """Earlier `values` stay as they are, for a dense output may still hold them."""
        times = self.times[1 - self.points :]
        # Points that all but coincide would spoil the polynomial.
        crowded = len(times) > 1 and t - times[-1] < 0.2 * (times[-1] - times[-2])
        if crowded and self._was_crowded:  # the steps have become short, so the far points go
            times, crowded = times[-1:], False
        self._was_crowded = crowded
        if crowded or self._end == len(self._values):
            kept = self._values[self._end - len(times) : self._end - crowded]
            self._values, times = np.empty_like(self._values), times[: len(kept)]
            self._values[: len(kept)], self._end = kept, len(kept)
        self._values[self._end] = value
        self._end, self.times = self._end + 1, [*times, t]

    def _weights(self, step: float, nodes: tuple[float, ...]) -> tuple[Array, ...]:
        """Of y, of the `values` and of the corrector; and the `values` carried on to the end."""
        fit, bump = _polynomials(nodes)
        exponential, each = self._moments(step)
        reals = each.view(float)
        predictor = (step * fit.T @ reals[: len(fit)]).view(complex)
        corrector = (step * bump @ reals[: len(bump)]).view(complex)
        return exponential, predictor, corrector, fit.sum(axis=0)


@lru_cache(maxsize=4096)
def _polynomials(nodes: tuple[float, ...]) -> tuple[Array, Array]:
    """From values at the nodes to coefficients; and those of one that is 0 there and 1 at 1."""
    bump = np.poly(nodes)[::-1]
    return np.linalg.inv(np.vander(nodes, increasing=True)), bump / bump.sum()


def moments(x: Array, count: int) -> tuple[Array, Array]:
    """e^x, and ∫₀¹ e^{x(1−θ)} θ^k dθ for each k below `count`."""
    exponential, near = np.exp(x), np.abs(x) < 1
    found, inverse = np.empty((count, *x.shape), dtype=complex), 1 / np.where(near, 1, x)
    found[0] = (exponential - 1) * inverse
    for k in range(1, count):
        found[k] = (k * found[k - 1] - 1) * inverse
    # Near 0 that recurrence loses its digits, and the reverse one gains them.
    small = x[near]
    series, value = np.empty((count, small.size), dtype=complex), 0 * small
    for k in range(count + 12, 0, -1):
        value = (small * value + 1) / k
        if k <= count:
            series[k - 1] = value
    found[:, near] = series
    return exponential, found


class ExponentialAdams(OdeSolver):
    """A step errs by at most 1 in the 2-norm of `weight`·y. It goes on from any `history`."""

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
        self._fun, self._history, self._weight, self._max_step = fun, history, weight, max_step
        if history.times[-1:] != [t0]:
            history.times, history.step = [], first_step
            history.add(t0, fun(t0, y0))
        self._last: Any = None
        self._steady = 0  # steps since the size last changed

    def _step_impl(self) -> tuple[bool, str | None]:
        t: float = self.t  # type: ignore[has-type]
        y: Array = self.y  # type: ignore[has-type]
        history, left = self._history, self.t_bound - t
        noted = history.script.get(t) if history.script else None
        for failures in range(200):
            if noted and not failures:
                history.step, history.times = noted[0], history.times[-noted[1] :]
            # A few fixed step sizes let the weights be used again.
            wanted = min(history.step, self._max_step)
            size = 2 ** (
                math.floor(_SIZES_PER_OCTAVE * math.log2(wanted) + 1e-9) / _SIZES_PER_OCTAVE
            )
            step = left if left < 1.05 * size else left / 2 if left < 1.5 * size else size
            stop = self.t_bound if step == left else t + step
            if stop == t:
                break
            step, values = float(f"{step:.11e}"), history.values
            nodes = tuple([round((earlier - t) / step, 8) for earlier in history.times])
            exponential, predictor, corrector, onward = history.weights(step, nodes)
            new = exponential * y + np.einsum("kn,kn->n", predictor, values)
            surprise = self._fun(stop, new) - (onward @ values.view(float)).view(complex)
            change = corrector * surprise
            new += change
            change *= self._weight
            error = math.sqrt(np.vdot(change, change).real)
            factor = 0.9 * max(error, 1e-12) ** (-1 / (len(nodes) + 1)) if error == error else 0.0
            if error <= (_REPEATED if noted and not failures else 1):
                if history.script is not None:
                    history.script[t] = (size, len(nodes))
                self._last = (t, stop, nodes, y, values, surprise)
                self._advance(size, step * factor)
                self.t, self.y = stop, new
                history.add(stop, self._fun(stop, new))
                return True, None
            history.step, self._steady = min(step * max(factor, 0.1), 0.9 * size), 0
            if failures:  # a kink, more likely than too long a step
                history.times = history.times[-2:]
        return False, self.TOO_SMALL_STEP

    def _advance(self, size: float, possible: float) -> None:
        """Grow fast while the order builds up, and after that only on a settled history."""
        history, self._steady = self._history, self._steady + 1
        starting = len(history.times) < history.points
        if possible > 1.3 * size and (starting or possible > 2 * size or self._steady > 3):
            history.step, self._steady = min(possible, (2.01 if starting else 1.6) * size), 0
        else:
            history.step = size

    def _dense_output_impl(self) -> Any:
        return _Between(self._history.decay, *self._last)


class _Between(DenseOutput):
    """The exact solution for f on the polynomial of the step."""

    def __init__(
        self, decay: Array, t_old: float, t: float, nodes: tuple[float, ...], *state: Array
    ) -> None:
        super().__init__(t_old, t)
        self._decay, self._nodes = decay, nodes
        self._y, self._values, self._surprise = state

    def coefficients(self, count: int | None = None) -> Array:
        """y at the start of the step, then the polynomial, for the first `count` components."""
        fit, bump = _polynomials(self._nodes)
        found = np.append(0, bump)[:, None] * self._surprise[:count]
        found[0] = self._y[:count]
        found[1:-1] += fit @ self._values[:, :count]
        return found

    def _call_impl(self, t: Array) -> Array:
        elapsed = np.atleast_1d(t) - self.t_old
        rows = between(self._decay, self.coefficients()[None], elapsed, self.t - self.t_old)
        return rows.T if t.ndim else rows[0]


def between(decay: Array, coefficients: Array, elapsed: Array, step: Array | float) -> Array:
    """A row for each time that has `elapsed` in a `step`, from that step's `coefficients`."""
    count = coefficients.shape[1] - 1
    exponential, each = moments(-elapsed[:, None] * decay[: coefficients.shape[2]], count)
    powers = elapsed * (elapsed / step) ** np.arange(count)[:, None]
    terms = each * powers[..., None] * coefficients[:, 1:].transpose(1, 0, 2)
    return exponential * coefficients[:, 0] + terms.sum(axis=0)
