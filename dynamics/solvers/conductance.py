"""A steady state with dI/dV."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynamics.accuracy.magnitudes import Magnitudes
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Answer
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.device.device import Device
from dynamics.diagnostics import Diagnostic
from dynamics.hierarchy.observables import current_floor
from dynamics.methods import method_named
from dynamics.questions.conductance import bias_step, slope_magnitudes, slope_rounding
from dynamics.questions.steady import Response
from dynamics.results.steady import SteadyState
from dynamics.results.tabulated import spread_over
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.slope import current_change
from dynamics.stationary.state import Stationary, settled_snapshot


class ConductanceJob(SteadyJob):
    """It gives the steady state, dI/dV and its uncertainty. `shifted(δ)` has a bias δ higher."""

    def __init__(
        self,
        device: Device,
        shifted: Callable[[float], Device],
        method: str,
        tolerance: float | None,
        **options: Any,
    ) -> None:
        self._step = bias_step(settled_snapshot(device, None), method_named(method))
        self._nearby = [settled_snapshot(shifted(sign * self._step), None) for sign in (1, -1)]
        response = Response(self._slopes, self._magnitudes, nearby=self._nearby)
        super().__init__(device, method, None, tolerance, response=response, **options)

    def describe(self, found: Answer) -> tuple[SteadyState, Array, Array]:
        given = found.values["response"].real, found.uncertainties["response"]
        notes, slopes, errors = described_slopes(self.question, found, *given)
        return SteadyState(**self.steady_fields(found, notes)), slopes, errors

    def _slopes(self, steady: Stationary) -> Array:
        change = current_change(steady, self._nearby, self.question.request.tolerance)
        return change / (2 * self._step)

    def _magnitudes(self, sizes: Array, current: float) -> Magnitudes:
        question, snapshot = self.question, self.question.snapshot
        if snapshot.in_equilibrium:  # whatever current flows there tells nothing of dI/dV
            current = current_floor(question.scales.coupling, question.request.tolerance)
        return slope_magnitudes(question, self._step, sizes, current, snapshot.mu)


def described_slopes(
    question: Question, found: Answer, slopes: Array, uncertainties: Array
) -> tuple[list[Diagnostic], Array, Array]:
    """Any notes on dI/dV of each lead; and in the device's units, it and its uncertainty."""
    request, step = question.request, bias_step(question.snapshot, question.request.method)
    errors, unit = np.maximum(uncertainties, slope_rounding(question, step)), request.device.units
    notes = [] if found.shortfall else evidence.below_floor("dI/dV", request, abs(slopes), errors)
    return notes, slopes * unit.per_energy, spread_over(slopes, errors * unit.per_energy)
