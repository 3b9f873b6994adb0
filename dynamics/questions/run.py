"""The question of a run, from t = 0 or from where an earlier run ended."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dynamics.accuracy.question import Request
from dynamics.accuracy.solution import Magnitudes, Resolution, Solution, Values
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, Interrupted
from dynamics.grids.grid import Grid
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import tightening
from dynamics.integrators.linear_systems import listening
from dynamics.limits import require_memory
from dynamics.methods import Method, Refinement
from dynamics.propagation.driven import Stepper, pass_through
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Outputs, Restart, SavedState
from dynamics.questions.continuation import SavedStates
from dynamics.questions.curve_times import extra_times
from dynamics.questions.in_time import QuestionInTime

_BYTES_PER_VALUE = 80.0  # over all the solutions that are held at once
_LOOSE_FLOOR = 1e3


@dataclass(frozen=True)
class RunDetails:
    """What a solution knows beyond its values."""

    saved: SavedState | None
    outputs: Outputs
    from_zero: bool  # whether it started at t = 0, and not from a saved state


class RunQuestion(QuestionInTime):
    """A run. Its values are the "trace", with a row of observables for each output time.

    Where they exist, there are also the rows "between" the outputs, and the steady states "before"
    and "after". Errors are estimated between the outputs too, but only count there if the run is
    the truth that other methods are compared with.
    `start` is a product state of the kind that `method` takes, or None for the steady state.
    """

    title = "The run"
    # Deep in blockade, the final state can need far finer grids than the run does.
    optional = ("before", "after")
    shortcuts: bool | None = None  # see `Backends`

    def __init__(
        self,
        request: Request,
        protocol: Protocol,
        method: Method,
        start: Array | None,
        restart: Restart | None,
        always_step: bool,
        is_compared: bool,
    ) -> None:
        self.start, self.restart, self._always_step = start, restart, always_step
        self._is_compared = is_compared
        self.saved = SavedStates(restart, method)
        reached = None
        if restart is not None and restart.states and not method.is_one_particle:
            reached = restart.pattern(request.device)
        shortcuts = self.shortcuts or self.saved.shortcuts
        backends = Backends(
            protocol.snapshots, request.depth, start, request.flows, shortcuts, reached
        )
        super().__init__(request, method, backends, protocol)
        self.outputs = times = protocol.times
        self.protocol = protocol.with_extra_times(self._extra_times())
        starts_steady = start is None and restart is None
        self.observables = self.observables_over(
            protocol.snapshots,
            is_still=starts_steady and len(protocol.snapshots) == 1,
            duration=times[-1] / request.device.units.hbar if "charge" in request.observe else None,
        )
        if starts_steady:
            remedy = 'Set initial to "empty" or to a list of filled orbitals.'
            self.space.require_unique_steady_state(protocol.before, remedy)
        size = _BYTES_PER_VALUE * self.protocol.times.size * self.observables.width
        require_memory(size, f"Keeping ρ at {times.size:,} output times", "Ask for fewer points.")
        # A continued run can start again at t = 0 only if it has had this device all along.
        self.is_repeatable = not restart or (
            not protocol.past and protocol.is_the_device_of(restart)
        )
        # The values hold 0 in these places.
        self.unbounded = self.unbounded_heat(start is not None and method.has_memory)
        self._earlier_peaks = np.zeros(self.observables.width)
        self._earlier_peaks[self.observables.of("current")] = restart.peak if restart else 0.0

    @property
    def can_be_replayed(self) -> bool:
        """Whether the protocol reaches back to t = 0, so that a record of it would be whole."""
        return self.is_repeatable or bool(self.protocol.past)

    @cached_property
    def is_interacting(self) -> bool:
        return bool(self.restart and self.restart.was_interacting) or super().is_interacting

    @property
    def is_dissipative(self) -> bool:
        return bool(self.restart and self.restart.was_dissipative) or super().is_dissipative

    def _extra_times(self) -> Array:
        """An interrupted run that is completed keeps its own, as far as it had come."""
        restart = self.restart
        start = min(restart.time, self.outputs[0]) if restart else 0.0
        starts_steady = self.start is None and restart is None
        extra = extra_times(self.protocol, self.space, self.scales, start, starts_steady)
        if not restart or not restart.outputs:
            return extra
        earlier = np.concatenate([outputs.extra_times for outputs in restart.outputs])
        earlier = earlier[earlier < self.outputs[-1]]
        return np.union1d(earlier, extra[extra > earlier.max(initial=restart.time)])

    def solve(self, resolution: Resolution, label: str) -> Solution:
        saved, earlier = self._earlier(resolution)
        if earlier and earlier.row_count == self.protocol.times.size:
            details = RunDetails(saved, earlier, from_zero=False)
            return resolution.solution(Values(earlier.values), details, earlier.growth)
        evolution = self.evolution(resolution, label, self.observables.charges, self._earlier_peaks)
        steady = Values(earlier.values).only(["before"]) if earlier and saved else Values()
        try:
            with listening(evolution.heartbeat):
                if saved is None:
                    steady |= self._begin(evolution, resolution.accuracy)
                    start = 0.0
                else:
                    start = evolution.restore(saved, earlier)
                segments = self.segments_from(start, evolution)
                stepped_up_to = math.inf if self._always_step else 0.0
                pass_through(evolution, segments, Stepper(evolution), stepped_up_to)
                final, growth = self._end(evolution, resolution)
        except KeyboardInterrupt:
            if not self.protocol.is_output[: evolution.done].any():
                raise
            raise Interrupted(self._solution(evolution, resolution, steady, 0.0, saved)) from None
        return self._solution(evolution, resolution, Values(steady | final), growth, saved)

    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        peaks = sizes["trace"].copy()
        peaks[: self._earlier_peaks.size] = np.maximum(
            peaks[: self._earlier_peaks.size], self._earlier_peaks
        )
        trace = self.row_magnitudes(peaks, by_lead=False)
        magnitudes = {"trace": trace}
        for part in sizes.only(["before", "between"]):  # They only serve as evidence.
            magnitudes[part] = Magnitudes(*[trace.floor + np.inf] * 3)
        if "between" in sizes and self._is_compared and self.refinement is Refinement.CUTS:
            # The other methods are measured against this curve, so it aims for the tolerance at all
            # times. With so high a floor, falling short of that aim is no miss.
            whole = self.row_magnitudes(np.maximum(peaks, sizes["between"]), by_lead=False).floor
            magnitudes["between"] = Magnitudes(whole, _LOOSE_FLOOR * whole, whole)
        if "after" in sizes:
            magnitudes["after"] = self.row_magnitudes(sizes["after"], True, least=trace.floor)
        return magnitudes

    def imbalances(self, values: Values) -> Values:
        """What the steady states lose of charge or energy, the run between them loses too."""
        snapshots = {"before": self.protocol.before, "after": self.protocol.final}
        found = Values(
            (part, self.observables.imbalances(values[part], snapshot))
            for part, snapshot in snapshots.items()
            if part in values and snapshot is not None
        )
        return Values(found, trace=np.max(list(found.values()), axis=0)) if found else found

    def tightening(self, guide: Values) -> float:
        peak = max(self.observables.peak_magnitudes(guide["trace"])[0], self._earlier_peaks[0])
        return tightening(peak, self.scales.coupling)

    def usual_accuracies(self) -> list[float]:
        return self.trace_accuracies(finer_without_memory=100)

    def accuracies(self) -> list[float]:
        return self.saved.accuracies(super().accuracies())

    def correction_accuracies(self, method: Method, first: float) -> Iterator[float]:
        usual = partial(super().correction_accuracies, method)
        return self.saved.correction_accuracies(method, usual, first)

    def grids(self, accuracy: float) -> list[Grid]:
        return self.saved.grids(accuracy) or self.new_grids(accuracy)

    def new_grids(self, accuracy: float) -> list[Grid]:
        return super().grids(accuracy)

    def begin_steady(self, evolution: Evolution, accuracy: float) -> Values:
        state, equations = evolution.steady(self.snapshot), evolution.equations(self.snapshot)
        evolution.state = equations.coordinates.leave(state)
        return Values(before=equations.observe(state))

    def _earlier(self, resolution: Resolution) -> tuple[SavedState | None, Outputs | None]:
        """A state to go on from, and the outputs before it. One that lacks any is of no use."""
        saved = self.saved.find(resolution, bool(self.observables.charges))
        known = self.restart.outputs if self.restart else []
        outputs = next((x for x in known if x.key == _key(resolution)), None)
        rows = outputs.row_count if outputs else 0
        if saved and np.searchsorted(self.protocol.times, saved.time or 0.0) > rows:
            saved = None
        return saved, outputs

    def _begin(self, evolution: Evolution, accuracy: float) -> Values:
        """Set the state at t = 0, and give its observables if it is the steady one."""
        if not self.can_be_replayed:
            raise ConvergenceError(
                "This continuation needs more than the earlier run saved (finer grids, a deeper "
                "tier, more channels or the charge so far). It cannot start again from t = 0, "
                "because the earlier run used another device, and kept no record of it that is "
                "exact enough. Describe the whole protocol with waveforms in one device."
            )
        if self.start is None:
            return self.begin_steady(evolution, accuracy)
        density = self.start[self.space.rows, self.space.columns]
        evolution.state = evolution.coordinates.product_state(density)
        return Values()

    def _end(self, evolution: Evolution, resolution: Resolution) -> tuple[Values, float]:
        """The final steady state, and the rate of any mode that grows away from it."""
        final = self.protocol.final
        if final is None or (state := evolution.steady_if_any(final)) is None:
            return Values(), 0.0
        equations, growth = evolution.equations(final), evolution.growth
        may_be_last = resolution.guide is not None and self.refinement is Refinement.GRIDS
        if may_be_last and not growth:
            # The exponentials of a run that is not stepped have already shown all that it excites.
            was_stepped = self._always_step or any(x.smooth for x in self.protocol.segments)
            growth = resolution.backend.growth(equations, state, thorough=was_stepped)
        return Values(after=equations.observe(state)), growth

    def _solution(
        self,
        evolution: Evolution,
        resolution: Resolution,
        steady: Values,
        final_growth: float,
        taken_up: SavedState | None,
    ) -> Solution:
        done, stop = evolution.done, self.observables.density.stop
        rows = np.append(evolution.values[:done, :stop], evolution.sums[:done], axis=1)
        rows = np.where(self.unbounded[:done], 0, rows)
        is_output = self.protocol.is_output[:done]
        values = Values(steady, trace=rows[is_output])
        if not is_output.all():
            values["between"] = rows[~is_output]
        outputs = Outputs(
            key=_key(resolution),
            values=values,
            resolved=evolution.values[:done, stop:].copy(),
            imbalance=evolution.imbalance,
            growth=evolution.growth,
            final_growth=final_growth,
            extra_times=self.protocol.times[:done][~is_output],
        )
        saved = evolution.saved(resolution.accuracy, resolution.corrects)
        details = RunDetails(saved, outputs, from_zero=taken_up is None)
        return resolution.solution(values, details, evolution.growth)


def _key(resolution: Resolution) -> tuple[str, float, float, bool]:
    budget = resolution.budget
    return resolution.backend.method.name, resolution.accuracy, budget, resolution.corrects
