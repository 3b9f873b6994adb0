"""`solve_ivp`, with each output handed over as it is passed rather than stored."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DOP853, solve_ivp

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError
from dynamics.integrators.radau import Jacobian, ResolventRadau

_BLOWN_UP = 1e8


def integrate(
    derivative: Callable[[float, Array], Array],
    state: Array,
    span: tuple[float, float],
    times: Array,
    record: Callable[[float, Array], None],
    *,
    tolerance: float,
    scale: Array,
    first_step: float,
    max_step: float = math.inf,
    jacobian: Jacobian | None = None,
) -> Array:
    """Advance `state` over `span`, calling `record(t, y)` at `times`; return the last state.

    Each step errs by at most `tolerance` in the 2-norm of y/`scale`. With a `jacobian` the method
    is implicit.
    """
    pending = list(times[::-1])
    method: Any = DOP853 if jacobian is None else ResolventRadau

    class Recording(method):
        def step(self) -> str | None:
            message = super().step()
            if self.status != "failed" and pending and pending[-1] <= self.t:
                interpolant = self.dense_output()
                while pending and pending[-1] <= self.t:
                    t = pending.pop()
                    record(t, interpolant(t))
            if not np.abs(self.y / scale).max() < _BLOWN_UP:
                raise ConvergenceError(
                    "A mode grows without bound: the method is unstable for this device. "
                    "Use a higher tier, or a shorter run."
                )
            return message

    options = {"rtol": 1e-13} if jacobian is None else {"jacobian": jacobian}
    solution = solve_ivp(
        derivative,
        span,
        state,
        method=Recording,
        t_eval=span[1:],
        atol=scale * max(tolerance, 1e-14) / math.sqrt(state.size),
        first_step=min(first_step, span[1] - span[0]),
        max_step=max_step,
        **options,
    )
    if not solution.success:
        raise ConvergenceError(
            f"solve_ivp stopped: {solution.message} If a Python function jumps or diverges, "
            "list that time in dyn.Function(f, edges=[…])."
        )
    return solution.y[:, -1].copy()
