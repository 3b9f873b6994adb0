"""A steady state with dI/dV."""

from collections.abc import Callable
from typing import Any

from dynamics.accuracy.solution import Answer
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.hierarchy.observables import current_floor
from dynamics.methods import method_named
from dynamics.questions.conductance import bias_step, slope_magnitude
from dynamics.questions.steady import Response
from dynamics.results.steady import SteadyState
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.slope import current_change
from dynamics.stationary.state import Stationary, settled_snapshot


class ConductanceJob(SteadyJob):
    """It gives the steady state, and dI/dV of each lead. `shifted(δ)` has a bias δ higher."""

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
        response = Response(self._slopes, self._magnitude, nearby=self._nearby)
        super().__init__(device, method, None, tolerance, response=response, **options)

    def describe(self, found: Answer) -> tuple[SteadyState, Array]:
        units = self.question.request.device.units
        return super().describe(found), found.values["response"].real * units.per_energy

    def _slopes(self, steady: Stationary) -> Array:
        change = current_change(steady, self._nearby, self.question.request.tolerance)
        return change / (2 * self._step)

    def _magnitude(self, slopes: Array, current: float) -> float:
        question, snapshot = self.question, self.question.snapshot
        if snapshot.in_equilibrium:  # whatever current flows there tells nothing of dI/dV
            current = current_floor(question.scales.coupling, question.request.tolerance)
        return slope_magnitude(question, self._step, slopes, current, snapshot.mu)
