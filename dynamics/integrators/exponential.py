"""An exponential `OdeSolver` for `solve_ivp`: y' = −decay·y + f(t, y), with the diagonal exact."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from dynamics.arrays import Array

_TAYLOR = [1 / math.factorial(n) for n in range(14, 2, -1)]
_KEPT_BYTES = 2**28


class Steps:
    """The weights of each step size, and the last size that served; both outlive a segment."""

    def __init__(self, decay: Array) -> None:
        self.decay, self.last = decay, math.nan
        self.rungs = 2 if decay.size > 100_000 else 3  # sizes to the octave
        self._most = min(max(_KEPT_BYTES // (8 * decay.nbytes), 2), 200)
        self._weights: dict[float, tuple[Array, ...]] = {}

    def weights(self, step: float) -> tuple[Array, ...]:
        key = float(f"{step:.11e}")
        if key not in self._weights:
            if len(self._weights) >= self._most:
                del self._weights[next(iter(self._weights))]
            x = self.decay * (-step / 2)
            half, p1, p2, p3 = phi_functions(x)
            # The same functions at twice the argument.
            q1, q2, q3 = (half + 1) * p1 / 2, (p1 * p1 + 2 * p2) / 4, (p1 * p2 + p2 + 2 * p3) / 8
            scaled = (p1 / 2, p2, q1, 2 * q2, 2 * q2 - 4 * q3, 4 * q3 - q2)
            self._weights[key] = (half, half * half, *(step * weight for weight in scaled))
        return self._weights[key]


def phi_functions(x: Array) -> tuple[Array, Array, Array, Array]:
    """e^x and φ_1 to φ_3, where φ_n(x) = Σ_k x^k/(k + n)!."""
    near, exponential = np.abs(x) < 0.5, np.exp(x)
    small, inverse = x[near], 1 / np.where(near, 1, x)
    p1 = (exponential - 1) * inverse
    p2 = (p1 - 1) * inverse
    p3 = (p2 - 0.5) * inverse
    p3[near] = series = np.polyval(_TAYLOR, small)
    p2[near] = series = series * small + 0.5
    p1[near] = series * small + 1
    return exponential, p1, p2, p3


class ExponentialRungeKutta(OdeSolver):
    """Krogstad's method of order 4. A step errs by at most 1 in the 2-norm of `weight`·y."""

    def __init__(
        self,
        fun: Callable[[float, Array], Array],
        t0: float,
        y0: Array,
        t_bound: float,
        *,
        steps: Steps,
        weight: Array,
        first_step: float,
        max_step: float,
        vectorized: bool = False,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        self._fun, self._steps, self._weight, self._max_step = fun, steps, weight, max_step
        self._step, self._slope = first_step, fun(t0, y0)
        self._earlier: tuple[float, Array] | None = None
        self._dense: Any = None

    def _step_impl(self) -> tuple[bool, str | None]:
        t: float = self.t  # type: ignore[has-type]
        y: Array = self.y  # type: ignore[has-type]
        fun, first, rungs = self._fun, self._slope, self._steps.rungs
        while True:
            # A few fixed step sizes let the weights be used again.
            wanted = min(self._step, self._max_step)
            step = 2 ** (math.floor(rungs * math.log2(wanted) + 1e-9) / rungs)
            stop = self.t_bound if t + 1.01 * step >= self.t_bound else t + step
            if stop == t:
                return False, self.TOO_SMALL_STEP
            size = stop - t if stop == self.t_bound else step
            half, whole, a21, a32, a41, a43, b23, b4 = self._steps.weights(size)
            stage = half * y + a21 * first
            second = fun(t + size / 2, stage) - first
            third = fun(t + size / 2, stage + a32 * second) - first
            stage = whole * y + a41 * first
            fourth = fun(stop, stage + a43 * third) - first
            middle = second + third
            stage += b23 * middle + b4 * fourth
            last = fun(stop, stage)
            change = last - first
            error = self._norm(b4 * (change - fourth))
            if self._earlier is not None:
                # That difference is blind to what depends on time alone; the cubic term is not.
                ratio = self._earlier[0] / size
                cubic = self._earlier[1] - first
                cubic += 2 * ratio * (1 + ratio) * middle - ratio * (1 + 2 * ratio) * change
                error += self._norm(b23 * cubic) / (12 * ratio * (ratio + 0.5) * (ratio + 1))
            factor = 0.92 * max(error, 1e-10) ** -0.25 if error == error else 0.2
            if error <= 1:
                self._step = self._steps.last = max(
                    min(size * factor, 2.01 * step), step * (factor > 1)
                )
                self._dense = (t, stop, y, first, middle, change)
                self._earlier, self._slope, self.t, self.y = (size, first), last, stop, stage
                return True, None
            self._step = size * max(factor, 0.2)

    def _norm(self, x: Array) -> float:
        x *= self._weight
        return math.sqrt(np.vdot(x, x).real)

    def _dense_output_impl(self) -> Any:
        return _Between(self._steps.decay, *self._dense)


class _Between(DenseOutput):
    """The exact solution for f on a parabola through its three values in the step."""

    def __init__(self, decay: Array, t_old: float, t: float, *values: Array) -> None:
        super().__init__(t_old, t)
        self._decay, self._values = decay, values

    def rows(self, times: Array, count: int | None = None) -> Array:
        """The first `count` components, as one row for each time."""
        y, first, middle, change = (x[:count] for x in self._values)
        elapsed = times[:, None] - self.t_old
        part = elapsed / (self.t - self.t_old)
        exponential, p1, p2, p3 = phi_functions(-elapsed * self._decay[:count])
        bent = p2 * (2 * middle - change) + 4 * part * p3 * (change - middle)
        return exponential * y + elapsed * (p1 * first + part * bent)

    def _call_impl(self, t: Array) -> Array:
        rows = self.rows(np.atleast_1d(t))
        return rows.T if t.ndim else rows[0]
