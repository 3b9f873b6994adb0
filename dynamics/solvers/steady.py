"""The steady state, by elimination and without time stepping."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Answer, Report, Request
from dynamics.accuracy.stability import steady_growth
from dynamics.accuracy.steady import Response, SteadyQuestion
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.inputs.record import record_input
from dynamics.progress import Progress
from dynamics.results.observables import announce, delivered, describe_steady
from dynamics.results.steady import SteadyState
from dynamics.threads import blas_threads_for


def steady_state(
    device: Device,
    method: str = "scba",
    at: float | None = None,
    *,
    observe: Sequence[str] = (),
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> SteadyState:
    """Solve A y = 0 for the whole hierarchy.

    Args:
        device: its parameters are taken after every waveform has ended, or at the time `at`.
        method: "markov", "born", "scba", "heom2", "heom3", …, "converged" or "exact".
        observe: any of "heat" and "spin".
        tolerance: the error allowed in each current, relative to the largest, and in each
            occupation. By default 1e-4; for "converged" 1e-2, the approximation included.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: show a bar on standard error once the solve takes more than two seconds.
    """
    with Progress(progress) as bar:
        options: dict[str, Any] = {"observe": observe, "max_tier": max_tier, "progress": bar}
        return announce(SteadyJob(device, method, at, tolerance, **options).solve())


class SteadyJob:
    """Making one checks the input; `solve` then computes."""

    def __init__(
        self,
        device: Device,
        method: str,
        at: float | None,
        tolerance: float | None,
        *,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
        response: Response | None = None,
    ) -> None:
        request = Request(device, method, tolerance, max_tier, observe, progress)
        self.question = SteadyQuestion(request, at, response)
        require_room(self.question)

    def solve(self) -> Any:
        return delivered(self.question, self.describe)

    def describe(self, found: Answer) -> Any:
        return self.steady(found)

    def steady(self, found: Answer) -> SteadyState:
        question, own, growth = self.question, found.deepest.details, 0.0
        if own is not None and not question.is_deep:
            with blas_threads_for(question.space.dimension):
                growth = steady_growth(own.space, own.snapshot, own.equations, own.state)
        row = found.values, found.doubt
        state = describe_steady(question, found, question.snapshot, row, growth, self._input)
        if "charge" in question.request.observe:
            state.notes.append("A steady state has no transferred charge; it grows as I·t.")
        return state

    def response(self, values: Array) -> Array:
        return values[self.question.readings.width :]

    @cached_property
    def _input(self) -> str:
        return record_input(self.question.request.device, **self.question.request.settings)
