"""A steady state with dI/dV."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Answer, Magnitudes
from dynamics.arrays import Array
from dynamics.assessment import evidence, laws
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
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
        snapshot = settled_snapshot(device, None)
        self._step = bias_step(snapshot, method_named(method))
        self._nearby = [snapshot.beside(shifted(sign * self._step)) for sign in (1, -1)]
        response = Response(self._slopes, self._magnitudes, nearby=self._nearby)
        super().__init__(device, method, None, tolerance, response=response, **options)

    def describe(self, found: Answer) -> tuple[SteadyState, Array, Array]:
        given = found.values["response"].real, found.uncertainties["response"]
        notes, slopes, errors = described_slopes(self.question, found, self._nearby, *given)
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
    question: Question,
    found: Answer,
    nearby: Sequence[Snapshot],
    slopes: Array,
    uncertainties: Array,
) -> tuple[list[Diagnostic], Array, Array]:
    """Return the diagnostics on each lead's dI/dV, then it and its uncertainty in device units.

    The two `nearby` snapshots have the bias one `bias_step` higher and lower.
    """
    request, step = question.request, bias_step(question.snapshot, question.request.method)
    errors, unit = np.maximum(uncertainties, slope_rounding(question, step)), request.device.units
    notes = [] if found.shortfall else evidence.below_floor("dI/dV", request, abs(slopes), errors)
    upper, lower = nearby
    leads = zip(upper.device.leads, lower.device.leads, strict=True)
    if all(above.kT == below.kT for above, below in leads):
        shares = (upper.mu - lower.mu) / (2 * step)
        notes += laws.slope_failures(question, question.snapshot, shares, slopes, errors)
    return (
        notes,
        slopes * unit.current_per_energy,
        spread_over(slopes, errors * unit.current_per_energy),
    )
