"""An implicit `OdeSolver` for `solve_ivp` that takes a resolvent in place of a Jacobian."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from scipy.integrate import DenseOutput, OdeSolver

from dynamics.arrays import Array, LinearMap

_STAGES = 5  # Radau IIA of order 9
_NEWTON_ITERATIONS = 12

_ROOTS: Array = (Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots()
_NODES = (np.sort(_ROOTS.real) + 1) / 2  # NumPy 2.5 types real roots as complex
_POWERS = np.arange(1, _STAGES + 1)
# The stages Z lie on a polynomial through zero; these give its coefficients and its slopes.
_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _COEFFICIENTS
_SHIFTS, _FROM_MODES = np.linalg.eig(_SLOPES)
_TO_MODES = np.linalg.inv(_FROM_MODES)
_REAL = int(np.argmin(np.abs(_SHIFTS.imag)))


class Jacobian:
    """Resolvents of A frozen at some time, kept from step to step until they stop serving."""

    def __init__(self, freeze: Callable[[float], Callable[[complex], LinearMap]]) -> None:
        self._freeze = freeze
        self.time: float | None = None
        self.last_step: float | None = None
        self._solvers: dict[float, list[LinearMap]] = {}

    def refresh(self, t: float) -> None:
        self.time, self._resolvent = t, self._freeze(t)
        self._solvers.clear()

    def solvers(self, step: float) -> list[LinearMap]:
        key = float(f"{step:.3g}")
        if key not in self._solvers:
            if len(self._solvers) >= 3:
                del self._solvers[next(iter(self._solvers))]
            self._solvers[key] = [self._resolvent(shift / key) for shift in _SHIFTS]
        return self._solvers[key]


class ResolventRadau(OdeSolver):
    """Radau collocation. A step errs by at most 1 in the 2-norm of `weight`·y.

    `integrals` follows the integral of any `integrand`(t, y), by the same collocation.
    """

    def __init__(
        self,
        fun: Callable[[float, Array], Array],
        t0: float,
        y0: Array,
        t_bound: float,
        *,
        jacobian: Jacobian,
        weight: Array,
        first_step: float,
        max_step: float,
        integrand: Callable[[float, Array], Array] | None = None,
        vectorized: bool = False,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        self._jacobian, self._weight, self._integrand = jacobian, weight, integrand
        self.integrals: Any = 0.0
        self._step, self._max_step = first_step, max_step
        self._dense: _Polynomial | None = None
        if jacobian.time is None:
            jacobian.refresh(t0)

    def _step_impl(self) -> tuple[bool, str | None]:
        t: float = self.t  # type: ignore[has-type]
        y: Array = self.y  # type: ignore[has-type]
        slope = self.fun(t, y)
        while True:
            # A few fixed step sizes let the factorizations be used again.
            step = 2 ** (math.floor(2 * math.log2(min(self._step, self._max_step)) + 1e-9) / 2)
            stop = self.t_bound if t + 1.01 * step >= self.t_bound else t + step
            if stop == t:
                return False, self.TOO_SMALL_STEP
            step = stop - t
            stages, iterations = self._collocate(t, y, step)
            if stages is None:
                if self._jacobian.time == t + step / 2:
                    self._step = step / 2
                else:
                    self._jacobian.refresh(t + step / 2)
                continue
            coefficients = _COEFFICIENTS @ stages
            # The defect at the start of the step, filtered so that stiff modes do not inflate it.
            defect = self._jacobian.solvers(step)[_REAL](slope - coefficients[0] / step)
            error = self._norm(defect)
            factor = min(max(0.9 * max(error, 1e-10) ** (-1 / (_STAGES + 1)), 0.1), 8.0)
            self._step = step * (min(factor, 1.0) if iterations > 8 else factor)
            if error <= 1:
                gained = np.zeros((_STAGES, 0))
                if self._integrand:
                    values = list(map(self._integrand, t + step * _NODES, y + stages))
                    gained = np.linalg.solve(_SLOPES, values) * step
                sums = (self.integrals, _COEFFICIENTS @ gained)
                self._dense = _Polynomial(t, stop, y, coefficients, sums)
                self.integrals, self._jacobian.last_step = self.integrals + gained[-1], self._step
                self.t, self.y = stop, y + stages[-1]
                return True, None

    def _collocate(self, t: float, y: Array, step: float) -> tuple[Array | None, int]:
        times, solvers = t + step * _NODES, self._jacobian.solvers(step)
        stages = np.zeros((_STAGES, y.size), dtype=complex)
        if self._dense is not None and step < 2.1 * (self._dense.t - self._dense.t_old):
            stages = self._dense(times).T - y
        previous = math.inf
        for iteration in range(1, _NEWTON_ITERATIONS + 1):
            slopes = np.array([self.fun(s, y + z) for s, z in zip(times, stages, strict=True)])
            residual = _TO_MODES @ (slopes - _SLOPES @ stages / step)
            change = _FROM_MODES @ [solve(r) for solve, r in zip(solvers, residual, strict=True)]
            stages += change
            size = self._norm(change)
            rate = size / previous
            if size < 0.01 or (0 < rate < 1 and size * rate / (1 - rate) < 0.02):
                return stages, iteration
            if not rate < 0.7:
                break
            previous = size
        return None, iteration

    def _norm(self, x: Array) -> float:
        return float(np.linalg.norm(x * self._weight) / math.sqrt(x.size / x.shape[-1]))

    def _dense_output_impl(self) -> Any:
        return self._dense


class _Polynomial(DenseOutput):
    def __init__(
        self, t_old: float, t: float, start: Array, coefficients: Array, sums: tuple[Array, Array]
    ) -> None:
        super().__init__(t_old, t)
        self._start, self._coefficients, self._sums = start, coefficients, sums

    def integrals(self, t: Array) -> Array:
        fraction = (t - self.t_old) / (self.t - self.t_old)
        return self._sums[0] + fraction[:, None] ** _POWERS @ self._sums[1]

    def _call_impl(self, t: Array) -> Array:
        fraction = (t - self.t_old) / (self.t - self.t_old)
        return (self._start + fraction[..., None] ** _POWERS @ self._coefficients).T
