"""`solve_ivp`, with each step handed over as it is made rather than stored."""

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
    """Advance `state` over `span` with an `OdeSolver`, which is shown to `after_step` each time."""
    final = [state]

    def watch(solver: Any) -> None:
        final[0] = solver.y
        after_step(solver)

    options["first_step"] = min(options["first_step"], span[1] - span[0])
    solution = solve_ivp(function, span, state, _watched(method), (), watch=watch, **options)
    if not solution.success:
        raise ConvergenceError(
            f"solve_ivp stopped: {solution.message} If a Python function jumps or diverges, "
            "list that time in dyn.Function(f, edges=[…])."
        )
    return final[0]


def require_bounded(balanced: Array, bound: float) -> None:
    if not np.vdot(balanced, balanced).real < bound**2:
        raise SolverFailure(
            "A mode grows without bound: the method is unstable for this device.",
            "Use 'converged', or a shorter run.",
        )


@cache
def _watched(method: Any) -> Any:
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
