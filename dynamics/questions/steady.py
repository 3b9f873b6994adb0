"""The question of a steady state, and of whatever is computed around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dynamics.accuracy.question import Question, Request
from dynamics.accuracy.refine import falling_accuracies
from dynamics.accuracy.solution import Magnitudes, Resolution, Solution, Values
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import tightening
from dynamics.integrators.linear_systems import listening
from dynamics.methods import Refinement
from dynamics.stationary.state import Stationary, settled_snapshot

_FINEST_SOLVE = 1 / 20  # of the tolerance: iterative solves need be no more exact


@dataclass(frozen=True)
class Response:
    """More values, `computed` from a steady state."""

    computed: Callable[[Stationary], Array]
    magnitudes: Callable[[Array, float], Magnitudes]  # from their sizes and the currents' floor
    is_curve: bool = False  # whether its first axis runs along a curve, with one uncertainty
    energies: Array | None = None  # that the grids must also cover
    nearby: Sequence[Snapshot] = ()  # that the sectors must also suit
    modes_follow: bool = True  # whether balanced modes move with those, as for a slope
    is_krylov: bool = False  # whether it keeps many states, as a run does
    leads_apart: LeadsApart = LeadsApart.BY_SPECTATORS


_NO_RESPONSE = Response(
    lambda steady: np.zeros(0), lambda sizes, floor: Magnitudes(sizes, sizes, sizes)
)


class SteadyQuestion(Question):
    """Its values are the observables of the "state", and the "response"."""

    has_few_values = True

    def __init__(
        self, request: Request, at: float | None, response: Response | None = None
    ) -> None:
        self._response = response = response or _NO_RESPONSE
        snapshot = settled_snapshot(request.device, at)
        snapshots = [snapshot, *response.nearby]
        backends = Backends(snapshots, request.depth, flows=request.flows)
        super().__init__(request, request.cheapest_method(snapshots), backends, snapshot)
        self.title = f"The steady state of '{request.method.name}'"
        self.in_time = response.is_krylov
        self.nearby = response.nearby if response.modes_follow else ()
        self.leads_apart = response.leads_apart
        remedy = "Couple that part, or evolve from a given initial state."
        self.space.require_unique_steady_state(snapshot, remedy)
        energies = response.energies
        drive = 0.0 if energies is None else np.abs(energies[:, None] - snapshot.mu).max()
        self.scales = self.space.scales([snapshot], drive=drive)
        self.observables = self.observables_over([snapshot], is_still=True)

    @cached_property
    def is_interacting(self) -> bool:
        snapshots = [self.snapshot, *self._response.nearby]
        return not all(x.device.hamiltonian.is_quadratic(x.t) for x in snapshots)

    def usual_accuracies(self) -> list[float]:
        return falling_accuracies(self.aim, rough_first=True)

    def solve(self, resolution: Resolution, label: str) -> Solution:
        modes = Modes(resolution.grids, self.request.device.channel_lead)
        precision = resolution.precision or max(resolution.accuracy, _FINEST_SOLVE * self.tolerance)
        of_state = precision
        if resolution.guide is not None:
            current = self.observables.magnitudes(resolution.guide["state"])[0]
            of_state *= tightening(current, self.scales.coupling)
        equations = resolution.backend.builder(modes, of_state)(self.snapshot, True)
        with listening(partial(self.request.progress, label)):
            steady = Stationary(
                backend=resolution.backend,
                snapshot=self.snapshot,
                scales=resolution.scales,
                accuracy=resolution.accuracy,
                precision=precision,
                modes=modes,
                equations=equations,
                state=equations.steady(self.request.tolerance / 10),
            )
            values = Values(state=equations.observe(steady.state))
            values["response"] = self._response.computed(steady)
        # Deep tiers are too large to keep, and are not searched for growing modes.
        return resolution.solution(values, None if resolution.precision else steady)

    def sizes(self, values: Values) -> Values:
        response = np.abs(values["response"])
        response = response.max(axis=0) if self._response.is_curve else response
        return Values(state=self.observables.sizes(values["state"]), response=response.ravel())

    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        state = self.row_magnitudes(sizes["state"], by_lead=True)
        response = self._response.magnitudes(sizes["response"], state.floor[0])
        if self.refinement is Refinement.CUTS and self.leads_apart is LeadsApart.NOT:
            state.floor[self.observables.of("current")] = np.inf  # such modes do not tell them
        return {"state": state, "response": response}

    def imbalances(self, values: Values) -> Values:
        return Values(state=self.observables.imbalances(values["state"], self.snapshot))
