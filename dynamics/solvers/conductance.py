"""A steady state with dI/dV."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynamics.accuracy.question import Answer
from dynamics.accuracy.steady import Response, slope_scale, slope_step
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.hierarchy.readings import current_floor
from dynamics.methods import check_method
from dynamics.results.steady import SteadyState
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.slope import current_change
from dynamics.stationary.state import Stationary, settled_snapshot


def steady_with_conductance(
    device: Device,
    shifted: Callable[[float], Device],
    method: str,
    tolerance: float | None,
    **options: Any,
) -> tuple[SteadyState, Array]:
    """The steady state, and dI/dV of each lead. `shifted(δ)` is the device at a bias δ higher.

    After a miss, the error's `partial` is such a pair too.
    """
    return ConductanceJob(device, shifted, method, tolerance, **options).solve()


class ConductanceJob(SteadyJob):
    def __init__(
        self,
        device: Device,
        shifted: Callable[[float], Device],
        method: str,
        tolerance: float | None,
        **options: Any,
    ) -> None:
        self._step = slope_step(settled_snapshot(device, None), check_method(method))
        self._nearby = [settled_snapshot(shifted(sign * self._step), None) for sign in (1, -1)]
        response = Response(self._slopes, self._scale, nearby=self._nearby)
        super().__init__(device, method, None, tolerance, response=response, **options)

    def describe(self, found: Answer) -> tuple[SteadyState, Array]:
        units = self.question.request.device.units
        return self.steady(found), self.response(found.values).real * units.per_energy

    def _slopes(self, steady: Stationary) -> Array:
        change = current_change(steady, self._nearby, self.question.request.tolerance)
        return change / (2 * self._step)

    def _scale(self, slopes: Array, scales: Array) -> float:
        question, current = self.question, scales[0]
        if question.snapshot.in_equilibrium:  # its current has a scale of its own for deep tiers
            current = min(
                current, current_floor(question.scales.coupling, question.request.tolerance)
            )
        return slope_scale(
            question, self._step, np.abs(slopes).max(), current, np.ptp(question.snapshot.mu)
        )
