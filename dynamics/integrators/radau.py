"""An implicit `OdeSolver` for `solve_ivp` that takes a resolvent in place of a Jacobian matrix.

It is the Radau IIA collocation method for y' = f(t, y). Within a step of length h the solution is a
polynomial, which must obey the equation at five times t + c_i·h, the last of which ends the step.
The unknowns are the *stages* Z_i = y(t + c_i·h) − y(t):

    Σ_j S_ij Z_j / h = f(t + c_i·h, y + Z_i)

Here S gives the slopes of the polynomial from its values. Newton's method solves this with the
Jacobian A = ∂f/∂y frozen at one time. In the eigenbasis of S, with the eigenvalues s_i, an
iteration splits into five solves (s_i/h − A)⁻¹. So A is never needed as a matrix.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from scipy.integrate import DenseOutput, OdeSolver

from dynamics.arrays import Array, LinearMap

_STAGES = 5  # for the order 9; more allow longer steps, but each takes a factorization
_CACHED_STEP_SIZES = 3  # whose factorizations are kept, which trades memory against time
# The next step is this share of what the error estimate allows, so that few are rejected. It is
# also within these factors of the last one.
_SAFETY = 0.9
_LEAST_STEP_FACTOR = 0.1
_GREATEST_STEP_FACTOR = 8.0
# Newton's method is abandoned after so many iterations, or if a correction is not below this share
# of the one before. More patience saves factorizations, and spends solves.
_MOST_ITERATIONS = 12
_SLOWEST_CONTRACTION = 0.7
_MANY_ITERATIONS = 8  # after more than these, the next step is not made longer
# In units of the error allowed in a step: Newton's method has converged if its last correction is
# below the first of these, or the estimated sum of all later ones below the second.
_NEGLIGIBLE_CORRECTION = 0.01
_NEGLIGIBLE_REMAINDER = 0.02

_ROOTS: Array = (Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots()
_NODES = (np.sort(_ROOTS.real) + 1) / 2  # the c_i; NumPy 2.5 types real roots as complex
_POWERS = np.arange(1, _STAGES + 1)
# The stages lie on a polynomial through zero. These give its coefficients, and its slopes (S).
_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _COEFFICIENTS
_SHIFTS, _FROM_EIGENBASIS = np.linalg.eig(_SLOPES)
_TO_EIGENBASIS = np.linalg.inv(_FROM_EIGENBASIS)
_REAL_SHIFT = int(np.argmin(np.abs(_SHIFTS.imag)))  # which of the s_i is the real one


class Jacobian:
    """The resolvents of A frozen at one time, kept until Newton's method fails with them.

    One object can serve several solvers in a row. `freeze(t)` must return the function from a shift
    s to the map b ↦ (s − A(t))⁻¹ b.

    Attributes:
        time: The time at which A is frozen, or None before the first `refresh`.
        last_step: The step size that the last solver would have tried next, or None.
    """

    def __init__(self, freeze: Callable[[float], Callable[[complex], LinearMap]]) -> None:
        self._freeze = freeze
        self.time: float | None = None
        self.last_step: float | None = None
        self._solvers: dict[float, list[LinearMap]] = {}

    def refresh(self, t: float) -> None:
        """Freeze A at the time t, and drop the old factorizations."""
        self._resolvent = self._freeze(t)
        self.time = t
        self._solvers.clear()

    def solvers(self, step: float) -> list[LinearMap]:
        """Return the maps (s_i/h − A)⁻¹, where h is `step` rounded to three digits."""
        rounded = float(f"{step:.3g}")
        if rounded not in self._solvers:
            if len(self._solvers) >= _CACHED_STEP_SIZES:
                oldest = next(iter(self._solvers))
                del self._solvers[oldest]
            self._solvers[rounded] = [self._resolvent(shift / rounded) for shift in _SHIFTS]
        return self._solvers[rounded]


class ResolventRadau(OdeSolver):
    """Radau collocation with adaptive steps. A step errs by at most 1 in the 2-norm of `weight`·y.

    Attributes:
        integrals: The integral since t0 of any `integrand`(t, y), by the same collocation.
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
        self.integrals: Any = 0.0
        self._jacobian = jacobian
        self._weight = weight
        self._integrand = integrand
        self._next_step = first_step
        self._max_step = max_step
        self._polynomial: _Polynomial | None = None  # of the last step
        if jacobian.time is None:
            jacobian.refresh(t0)

    def _step_impl(self) -> tuple[bool, str | None]:
        """Take one step, trying again until Newton's method converges and the error is small."""
        t: float = self.t  # type: ignore[has-type]
        y: Array = self.y  # type: ignore[has-type]
        slope = self.fun(t, y)
        while True:
            # Steps are rounded down to powers of √2, so that the factorizations can be used again.
            wanted = min(self._next_step, self._max_step)
            step = 2 ** (math.floor(2 * math.log2(wanted) + 1e-9) / 2)
            stop = self.t_bound if t + 1.01 * step >= self.t_bound else t + step
            if stop == t:
                return False, self.TOO_SMALL_STEP
            step = stop - t
            stages, iterations = self._collocate(t, y, step)
            if stages is None:
                # First freeze A in the middle of this step. If that has been tried, halve the step.
                if self._jacobian.time == t + step / 2:
                    self._next_step = step / 2
                else:
                    self._jacobian.refresh(t + step / 2)
                continue
            coefficients = _COEFFICIENTS @ stages
            # The error is estimated from how far the polynomial misses the equation at the start
            # of the step. A solve filters that, so that stiff modes do not inflate it.
            defect = slope - coefficients[0] / step
            error = self._norm(self._jacobian.solvers(step)[_REAL_SHIFT](defect))
            factor = _SAFETY * max(error, 1e-10) ** (-1 / (_STAGES + 1))
            factor = min(max(factor, _LEAST_STEP_FACTOR), _GREATEST_STEP_FACTOR)
            if iterations > _MANY_ITERATIONS:
                factor = min(factor, 1.0)
            self._next_step = step * factor
            if error <= 1:
                gained = np.zeros((_STAGES, 0))  # the stages of the integrals
                if self._integrand:
                    values = list(map(self._integrand, t + step * _NODES, y + stages))
                    gained = np.linalg.solve(_SLOPES, values) * step
                self._polynomial = _Polynomial(
                    t, stop, y, coefficients, self.integrals, _COEFFICIENTS @ gained
                )
                self.integrals = self.integrals + gained[-1]
                self._jacobian.last_step = self._next_step
                self.t = stop
                self.y = y + stages[-1]
                return True, None

    def _collocate(self, t: float, y: Array, step: float) -> tuple[Array | None, int]:
        """Return the stages as rows, or None if Newton's method fails, and its iterations."""
        times = t + step * _NODES
        solvers = self._jacobian.solvers(step)
        stages = np.zeros((_STAGES, y.size), dtype=complex)
        # The last step's polynomial gives the first guess, unless it would have to reach too far.
        last = self._polynomial
        if last is not None and step < 2.1 * (last.t - last.t_old):
            stages = last(times).T - y
        previous_size = math.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            slopes = np.array([self.fun(s, y + z) for s, z in zip(times, stages, strict=True)])
            residuals = _TO_EIGENBASIS @ (slopes - _SLOPES @ stages / step)
            solved = [solve(residual) for solve, residual in zip(solvers, residuals, strict=True)]
            correction = _FROM_EIGENBASIS @ solved
            stages += correction
            size = self._norm(correction)
            ratio = size / previous_size
            remainder = size * ratio / (1 - ratio) if 0 < ratio < 1 else math.inf
            if size < _NEGLIGIBLE_CORRECTION or remainder < _NEGLIGIBLE_REMAINDER:
                return stages, iteration
            if not ratio < _SLOWEST_CONTRACTION:  # or NaN
                break
            previous_size = size
        return None, iteration

    def _norm(self, rows: Array) -> float:
        """Return the weighted 2-norm of a vector, or its root mean square over several rows."""
        return float(np.linalg.norm(rows * self._weight) / math.sqrt(rows.size / rows.shape[-1]))

    def _dense_output_impl(self) -> Any:
        return self._polynomial


class _Polynomial(DenseOutput):
    """The state and the integrals within one step.

    Each is its value at the start, plus its coefficients times the powers 1 to 5 of the fraction of
    the step that has passed.
    """

    def __init__(
        self,
        t_old: float,
        t: float,
        start: Array,
        coefficients: Array,
        integrals_at_start: Array,
        integral_coefficients: Array,
    ) -> None:
        super().__init__(t_old, t)
        self._start = start
        self._coefficients = coefficients
        self._integrals_at_start = integrals_at_start
        self._integral_coefficients = integral_coefficients

    def integrals(self, t: Array) -> Array:
        """Return the integrals at the times t, with a row for each."""
        return self._integrals_at_start + self._powers(t) @ self._integral_coefficients

    def _call_impl(self, t: Array) -> Array:
        return (self._start + self._powers(t) @ self._coefficients).T

    def _powers(self, t: Array) -> Array:
        fraction = (t - self.t_old) / (self.t - self.t_old)
        return fraction[..., None] ** _POWERS
