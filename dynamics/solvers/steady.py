"""The steady state, by elimination and without time stepping."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Report, Request
from dynamics.accuracy.solution import Answer
from dynamics.assessment import evidence
from dynamics.device.device import Device
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.grids.basis import LeadsApart
from dynamics.inputs.record import record_input
from dynamics.methods import Refinement
from dynamics.progress import Progress
from dynamics.questions.steady import Response, SteadyQuestion
from dynamics.results.steady import SteadyState
from dynamics.solvers.describe import (
    announce,
    common_fields,
    delivered,
    density_failures,
    steady_diagnostics,
    steady_fields,
)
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
    """Return the currents and occupations that a device settles to at constant parameters.

    It solves directly for the stationary ρ and its auxiliary operators, with no steps in time.

    Args:
        device: the system and its leads.
        method: the approximation, as in `evolve`.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        observe: more flows from each lead, out of "heat" and "spin".
        tolerance: the error allowed in each current, relative to the largest, and in each
            occupation. By default 1e-4. For "converged" it is 1e-2, and covers the approximation.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A `SteadyState` with the numbers `current[lead]` and `occupation[orbital]`. A current is
        positive when electrons enter the system, and is in nA if the device has `units`.

    Raises:
        InputError: for bad input, or if the device has several steady states.
        ConvergenceError: if the tolerance cannot be met. Its `partial` holds any best result.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=3)
        >>> print(f"{dyn.steady_state(dot, 'scba').current['L']:.3f}")
        0.132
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
        return SteadyState(**self.steady_fields(found))

    def steady_fields(
        self, found: Answer, diagnostics: Sequence[Diagnostic] = ()
    ) -> dict[str, Any]:
        question, request = self.question, self.question.request
        diagnostics = [*self.growth(found), *diagnostics]
        if "charge" in request.observe:
            diagnostics.append(Kind.NO_STEADY_CHARGE())
        return steady_fields(question, found, question.snapshot, "state", diagnostics, self.input)

    def response_fields(
        self, found: Answer, diagnostics: Sequence[Diagnostic], quantity: str = ""
    ) -> dict[str, Any]:
        """Return the fields of a result that shows a response, and not the steady state itself.

        A diagnostic on the response's error calls it by the name `quantity`, such as "noise".
        """
        question = self.question
        diagnostics = [*diagnostics, *self.growth(found)]
        row, errors = found.values["state"], found.uncertainties["state"]
        diagnostics += density_failures(question, row[None], errors)[1]
        if question.refinement is not Refinement.CUTS or question.leads_apart is not LeadsApart.NOT:
            diagnostics += steady_diagnostics(question, question.snapshot, row, errors)
        if quantity and not found.shortfall:
            magnitudes = question.magnitudes(question.sizes(found.values))["response"]
            if (
                share := magnitudes.error(found.uncertainties["response"])
            ) > question.request.tolerance:
                diagnostics.append(Kind.ROUGH_WHERE_SMALL(cause=quantity, share=float(share)))
        return common_fields(question, found, [question.snapshot], diagnostics, self.input)

    @cached_property
    def input(self) -> str:
        return record_input(self.question.request.device, **self.question.request.settings)

    def growth(self, found: Answer) -> list[Diagnostic]:
        question, steady = self.question, found.deepest.details
        if question.refinement is not Refinement.GRIDS:
            return []
        with blas_threads_for(question.space.dimension):
            rate = steady.backend.growth(steady.equations, steady.state, thorough=True)
        return evidence.growing_mode(question.request.method, rate, question.request.device.units)
