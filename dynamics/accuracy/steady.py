"""The question of a steady state, and of whatever is computed around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dynamics.accuracy.question import Pass, Question, Request, Resolution, largest
from dynamics.accuracy.refine import accuracies
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.spaces import Spaces, require_unique_steady_state, scales_of
from dynamics.integrators.pulse import listening
from dynamics.methods import tiers
from dynamics.stationary.state import Stationary, settled_snapshot


@dataclass(frozen=True)
class Response:
    """More values, `computed` from a steady state, whose errors count on their `scale`."""

    computed: Callable[[Stationary], Array] = lambda _: np.zeros(0)
    scale: Callable[[Array, Array], Array | float] = lambda own, readings: 1.0
    energies: Array | None = None  # that the grids must also cover
    nearby: Sequence[Snapshot] = ()  # that the sectors must also suit
    is_krylov: bool = False  # whether it keeps many states, as a run does
    leads_apart: LeadsApart = LeadsApart.BY_SPECTATORS


class SteadyQuestion(Question):
    """The values are the readings, then those of the response."""

    scout = True

    def __init__(
        self, request: Request, at: float | None, response: Response | None = None
    ) -> None:
        self.request, self.response = request, response or Response()
        self.snapshot = snapshot = settled_snapshot(request.device, at)
        snapshots = [snapshot, *self.response.nearby]
        self.method, self.in_time = request.first_method(snapshots), self.response.is_krylov
        self.leads_apart, self.nearby = self.response.leads_apart, self.response.nearby
        self.title = f"The steady state of '{request.method}'"
        self.spaces = Spaces(snapshots, request.reach, flows=request.flows)
        remedy = "Couple that part, or evolve from a given initial state."
        require_unique_steady_state(self.space, snapshot, remedy)
        energies = self.response.energies
        drive = 0.0 if energies is None else np.abs(energies[:, None] - snapshot.mu).max()
        self.scales = scales_of(self.space, [snapshot], drive=drive)
        self.set_readings([snapshot], True)
        self._faintness = 1.0

    def usual_accuracies(self) -> list[float]:
        return accuracies(self.aim, scout=True)

    def solve(self, resolution: Resolution, label: str) -> Pass:
        space, request = resolution.space, self.request
        accuracy, precision = resolution.accuracy, resolution.precision
        modes, exactness = (
            Modes(resolution.grids, request.device.channel_lead),
            precision or accuracy,
        )
        if space.is_iterative and precision is None:
            exactness = max(accuracy, self.tolerance / 20)
        own = exactness * (self._faintness if space.is_iterative else 1)
        equations = space.builder(modes, own)(self.snapshot, True)
        with listening(partial(request.progress, label)):
            state = equations.steady(request.tolerance / 10)
            steady = Stationary(
                space,
                self.snapshot,
                resolution.scales,
                accuracy,
                exactness,
                modes,
                equations,
                state,
            )
            values = np.append(observed := equations.observe(state), self.response.computed(steady))
        if not resolution.corrects:
            current = self.readings.scales(observed)[0]
            self._faintness = min(max(10 * current / self.scales.coupling, 1e-4), 1.0)
        return resolution.giving(values, None if precision else steady)

    def size(self, change: Array, values: Array) -> float:
        observed, more = np.split(values, [self.readings.width])
        scales = self.readings.scales(observed)
        if self.method == "converged" and self.leads_apart is LeadsApart.NOT:
            scales[self.readings.of("current")] = np.inf
        own = np.broadcast_to(self.response.scale(more, scales), more.shape)
        return largest(change, np.append(scales, own))


def slope_step(snapshot: Snapshot, method: str) -> float:
    """A change of the bias that is small against every energy of the device."""
    coupling = snapshot.coupling
    step = 1e-3 * min(lead.kT or 1e-2 * coupling for lead in snapshot.device.leads)
    if method == "converged":
        step /= math.e  # its spectators vanish at zero bias, so no round bias may step onto it
    return min(step, 1e-3 * coupling) if tiers(method) > 1 and coupling else step


def slope_scale(question: Question, step: float, slope: Any, current: Any, bias: Any) -> Any:
    """Where dI/dV passes through zero, the slope of the chord stands in for it.

    Deep in blockade both are below the rounding of the currents, and need no relative accuracy.
    """
    rounding = 1e-14 * question.scales.coupling / (step * question.request.tolerance)
    return np.maximum(
        np.maximum(slope, current / np.maximum(bias, 1e3 * step) / 10), min(rounding, 1e-4)
    )
