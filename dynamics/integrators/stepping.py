"""Run SciPy's `solve_ivp` so that each step is handed over as it is made, and none is stored."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, SolverFailure


def integrate(
    method: Any,
    function: Callable[[float, Array], Array],
    state: Array,
    span: tuple[float, float],
    after_step: Callable[[Any], None],
    **options: Any,
) -> Array:
    """Advance `state` from the first time of `span` to the second, and return the final state.

    Args:
        method: A subclass of SciPy's `OdeSolver`.
        function: The right-hand side f(t, y) that the method takes.
        after_step: Is called with the solver after each accepted step. It may read `solver.t`,
            `solver.y` and `solver.dense_output()`.
        options: Further arguments of the method. They must include `first_step`.
    """
    final_state = state

    def watch(solver: Any) -> None:
        nonlocal final_state
        final_state = solver.y
        after_step(solver)

    options["first_step"] = min(options["first_step"], span[1] - span[0])
    solution = solve_ivp(function, span, state, _watched(method), t_eval=(), watch=watch, **options)
    if not solution.success:
        raise ConvergenceError(
            f"solve_ivp stopped: {solution.message} If a Python function jumps or diverges, "
            "list that time in dyn.Function(f, edges=[…])."
        )
    return final_state


def require_bounded(scaled_state: Array, bound: float) -> None:
    """Raise `SolverFailure` if the 2-norm of a state has reached `bound`, or is NaN.

    Each component must have been divided by its natural size.
    """
    if not np.vdot(scaled_state, scaled_state).real < bound**2:
        raise SolverFailure(
            "A mode grows without bound: the method is unstable for this device.",
            "Use 'converged', or a shorter run.",
        )


@cache
def _watched(method: Any) -> Any:
    """Return a subclass of the solver `method` that calls its option `watch` after each step."""

    class Watched(method):
        def __init__(self, *arguments: Any, watch: Callable[[Any], None], **options: Any) -> None:
            super().__init__(*arguments, **options)
            self._watch = watch

        def step(self) -> str | None:
            message = super().step()
            if self.status != "failed":
                self._watch(self)
            return message

    return Watched
