"""The question of a run: its passes, from the start or from where an earlier run left them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Pass, Question, Request, Resolution, largest
from dynamics.accuracy.refine import accuracies
from dynamics.accuracy.stability import real_growth, steady_growth
from dynamics.accuracy.steady import SteadyQuestion
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, InputError
from dynamics.grids.grid import Grid
from dynamics.grids.real import memory_time, real_grids
from dynamics.hierarchy.base import is_grouped, scatter
from dynamics.hierarchy.spaces import Spaces, require_unique_steady_state
from dynamics.integrators.pulse import listening
from dynamics.limits import require_memory
from dynamics.methods import DEFAULT_TOLERANCE, tiers
from dynamics.propagation.driven import Stepper
from dynamics.propagation.evolution import Demands, Evolution
from dynamics.propagation.heat import heat_has_no_limit
from dynamics.propagation.passage import pass_through
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Restart, SavedState
from dynamics.propagation.warm_up import warmed_up
from dynamics.waveforms.base import BEFORE


@dataclass(frozen=True)
class Trace:
    """What a pass knows beyond its values."""

    saved: SavedState | None
    imbalance: float
    final_growth: float  # the rate of a mode that grows around the final steady state
    resolved: Array  # i(ω) at each output time, on a real grid


def demands_for(question: Question, resolution: Resolution, known: Array | None) -> Demands:
    """The first two passes need no more than the tolerance; later ones must outdo their errors."""
    tolerance, accuracy, precision = question.tolerance, resolution.accuracy, resolution.precision
    constant = precision or min(max(accuracy / 2, tolerance / 4), 25 * accuracy)
    driven = precision or min(3 * accuracy, tolerance)
    return Demands(question.request.tolerance, constant, driven, known)


class RunQuestion(Question):
    """The values have a row for each output time, then for the steady states before and after.

    `start` is a product state, or None for the steady one; it is of the kind that `method` takes.
    """

    title, in_time = "The run", True

    def __init__(
        self,
        request: Request,
        protocol: Protocol,
        method: str,
        start: Array | None,
        restart: Restart | None,
        is_real: bool,
        always_step: bool,
    ) -> None:
        self.request, self.protocol, self.method, self.start = request, protocol, method, start
        self.restart, self.is_real, self._always_step = restart, is_real, always_step or is_real
        self.snapshot, times = protocol.before, protocol.times
        if is_real and (request.method == "markov" or tiers(request.method) > 2):
            raise InputError(
                f"'{request.method}' has no real-frequency form; use grid = \"poles\"."
            )
        if (
            is_real
            and "heat" in request.flows
            and any(x.band is None for x in request.device.leads)
        ):
            raise InputError(
                'The real grid cannot give the heat current of a wide band. Use grid = "poles", or '
                "give each lead a bandwidth."
            )
        saved = restart.states if restart and method != "converged" else []
        self._saved = [replace(x, method=x.method or method) for x in saved]
        self.spaces = Spaces(
            protocol.snapshots, request.reach, self._seed(), request.flows, self._shortcuts()
        )
        self.scales = protocol.scales(self.space)
        duration = times[-1] / request.device.units.hbar * ("charge" in request.observe)
        is_still = len(protocol.snapshots) == 1 and start is None and restart is None
        self.set_readings(
            protocol.snapshots, is_still, duration or 1e-300 * ("charge" in request.observe)
        )
        if start is None and restart is None:
            remedy = 'Set initial to "empty" or to a list of filled orbitals.'
            require_unique_steady_state(self.space, protocol.before, remedy)
        job = f"Keeping ρ at {times.size:,} output times"
        require_memory(80.0 * times.size * self.readings.width, job, "Ask for fewer points.")
        # A continued run can be repeated from t = 0 only if this device also made its past.
        self.repeatable = not restart or (not protocol.past and protocol.has_made(restart))
        self.repeated = False
        self.finished: list[Pass] = []  # the last two of each kind, in case of Ctrl-C
        self._running: tuple[Evolution, Pass] | None = None
        self._final: Array | None = None
        self._known: Array | None = None
        self._earlier = np.zeros(self.readings.width)
        self._earlier[self.readings.of("current")] = restart.peak if restart else 0.0

    def usual_accuracies(self) -> list[float]:
        if self.is_real:
            return accuracies(3 * self.aim, ratio=6.0)
        # A whole trace rarely agrees by chance, so its grids can be closer than a steady state's.
        # The roughest fits miss their aim by most, so a loose tolerance starts a little finer.
        first = max(self.aim / 3, min(self.aim, DEFAULT_TOLERANCE))
        # 'markov' sees the fit at only a few energies and can agree by chance, but poles are cheap.
        return accuracies(first / (100 if self.method == "markov" else 1), ratio=10.0)

    def accuracies(self) -> list[float]:
        saved = [x.accuracy for x in self._saved if not x.corrects]
        return saved + [x for x in super().accuracies() if x < min(saved, default=math.inf) / 2]

    def coarse_accuracies(self, method: str) -> Iterator[float]:
        saved = self._saved_corrections(method)
        fresh = super().coarse_accuracies(method)
        return chain(saved, (x for x in fresh if x < min(saved, default=math.inf) / 1.5))

    def first_accuracy(self, method: str) -> float | None:
        return max(self._saved_corrections(method), default=None)

    def grids(self, accuracy: float) -> list[Grid]:
        for saved in self._saved:
            if saved.accuracy == accuracy:
                return saved.grids
        if not self.is_real:
            return super().grids(accuracy)
        duration = self.protocol.times[-1] / self.request.device.units.hbar + self._warm_up(
            accuracy
        )
        return real_grids(self.snapshot, self.scales, accuracy, duration, self._damping)

    def size(self, change: Array, values: Array) -> float:
        scales = self.scales_of(values)
        # The steady current has a scale of its own if the run stops short of it.
        own = self.readings.scales(values[-1], scales)
        return max(largest(change[:-2], scales), largest(change[-1], own))

    def scales_of(self, values: Array) -> Array:
        return self.readings.scales(values[:-2], self._earlier)

    def solve(self, resolution: Resolution, label: str) -> Pass:
        protocol, method = self.protocol, resolution.space.method
        demands = replace(demands_for(self, resolution, self._known), earlier=self._earlier)
        integrals = self.readings.leads * bool(self.readings.duration)
        given = (self.snapshot, protocol.times, self.scales, self.readings, demands, integrals)
        evolution = Evolution(resolution.space, resolution.grids, *given)
        own = resolution.giving(np.full((2, self.readings.width), np.nan + 0j))
        self._running, reached = (evolution, own), [0.0]

        def report(t: float) -> None:
            reached[0] = t / protocol.times[-1] if t else 0.0
            self.request.progress(label, reached[0])

        evolution.report = report
        with listening(lambda _: self.request.progress(label, reached[0])):
            start = self._begin(evolution, own)
            has_memory = method != "markov" and "heat" not in self.request.flows
            segments = protocol.segments_from(start, demands.driven, has_memory)
            pass_through(
                evolution, segments, Stepper(evolution), math.inf if self._always_step else 0
            )
            done = self._pass(evolution, own, self._end(evolution, own))
        alike = [x for x in self.finished if (x.method, x.corrects) == (method, own.corrects)]
        self.finished = [
            x for x in self.finished if x not in alike[: -3 if own.corrects else -1]
        ] + [done]
        self._running = None
        if not own.corrects:
            self._known = self.scales_of(done.values)
        return done

    def unfinished(self) -> list[Pass]:
        """After Ctrl-C: the pass that was under way, as far as it came."""
        return [self._pass(*self._running, 0.0)] if self._running and self._running[0].done else []

    def saved_states(self, passes: list[Pass], keep_earlier: bool) -> list[SavedState]:
        """With `keep_earlier`, also those of the continued run that were not taken up."""
        states = [*(self._saved if keep_earlier else []), *(x.details.saved for x in passes)]
        latest = {(x.method, x.accuracy, x.corrects): x for x in states if x is not None}
        stopped = self.restart.time if self.restart else None
        return [
            replace(x, time=stopped) if x.time is None and any(x is y for y in self._saved) else x
            for x in sorted(latest.values(), key=lambda x: (x.corrects, -x.accuracy))
        ]

    def _begin(self, evolution: Evolution, own: Pass) -> float:
        """Set the state, and give its time."""
        space, before = evolution.space, self.protocol.before
        for saved in self._saved:
            same = (saved.method, saved.accuracy, saved.corrects) == (
                own.method,
                own.accuracy,
                own.corrects,
            )
            if same and (saved.charge is not None or not evolution.integrals):
                assert self.restart is not None
                evolution.state = evolution.build(before, False).restored(saved.keys, saved.state)
                evolution.sum += 0 if saved.charge is None else saved.charge[: evolution.integrals]
                return self.restart.time if saved.time is None else saved.time
        if not (self.repeatable or self.protocol.past):
            raise ConvergenceError(
                "The earlier run does not hold all that this continuation needs (finer grids, a "
                "deeper tier or the charge so far), and this device did not make its past, so it "
                "cannot be repeated. Repeat that run with a tighter tolerance and the same observe."
            )
        self.repeated |= self.restart is not None
        if self.start is not None:
            density = self.start[space.rows, space.columns]
            evolution.state = evolution.build(before, False).product_state(density)
        elif self.is_real:
            evolution.state = warmed_up(evolution, before, self._held, self._warm_up(own.accuracy))
        else:
            state, equations = evolution.steady(before), evolution.equations(before)
            own.values[0, : self.readings.density.stop] = equations.observe(state)
            evolution.state = equations.leave(state)
        return 0.0

    def _end(self, evolution: Evolution, own: Pass) -> float:
        """Add the final steady state, and give the rate of any mode that grows away from it."""
        final = self.protocol.final
        if final is None or (state := evolution.steady_if_any(final)) is None:
            return 0.0
        equations = evolution.equations(final)
        observed, earlier = equations.observe(state), self._final
        if not own.corrects and self.method != "converged":
            self._final = observed
            # Deep in blockade it can need far finer grids than the run, and is then left to itself.
            scales = self.readings.scales(
                np.pad(observed, (0, self.readings.width - observed.size)),
                0.0 if self._known is None else self._known,
            )
            if (
                earlier is not None
                and largest(observed - earlier, scales[: observed.size]) > self.tolerance
            ):
                return 0.0
        own.values[1, : observed.size] = observed
        stepped = self._always_step or any(segment.smooth for segment in self.protocol.segments)
        if own.corrects or earlier is None or self.is_deep:
            return evolution.growth
        if not stepped:
            return evolution.growth or real_growth(equations, self.scales.coupling)
        return steady_growth(evolution.space, final, equations, state)

    def _pass(self, evolution: Evolution, own: Pass, final_growth: float) -> Pass:
        (done, last_state), stop, times = (
            evolution.reached,
            self.readings.density.stop,
            self.protocol.times,
        )
        rows = np.append(evolution.values[:done, :stop], evolution.sums[:done], axis=1)
        values = np.concatenate([rows, own.values])
        if "heat" in self.readings.flows:
            values[:done, self.readings.of("heat")][self._no_limit[:done]] = np.nan
        assert last_state is not None
        keys = evolution.build(self.protocol.before, False).keys
        saved = (
            None
            if not keys
            else SavedState(
                own.accuracy,
                own.grids,
                keys,
                last_state(),
                own.method,
                own.corrects,
                None if done == times.size else float(times[done - 1]),
                evolution.sums[done - 1].real if evolution.integrals else None,
            )
        )
        trace = Trace(
            saved,
            evolution.imbalance,
            final_growth,
            evolution.values[:done, stop:].copy(),
        )
        return replace(own, values=values, details=trace, growth=evolution.growth)

    def _saved_corrections(self, method: str) -> list[float]:
        """The grids on which `method` corrected the tier below it."""
        own = [x.accuracy for x in self._saved if x.corrects and x.method == method]
        below = f"heom{tiers(method) - 2 + tiers(method) % 2}"
        return [
            x.accuracy
            for x in self._saved
            if x.corrects and x.method == below and x.accuracy in own
        ][-2:]

    def _seed(self) -> Array | None:
        if self.restart is None or self.method == "exact":
            return self.start
        rows, columns = self.restart.elements
        return scatter(
            np.ones(rows.size), rows, columns, math.prod(self.request.device.hamiltonian.dims)
        )

    def _shortcuts(self) -> bool | None:
        """A saved state says how it is laid out, and only the shortcuts resolve i(ω)."""
        low = [x for x in self._saved if tiers(x.method) <= 2 and len(x.keys) > 1]
        return not is_grouped(low[0].keys) if low else self.is_real or None

    @cached_property
    def _no_limit(self) -> Array:
        return heat_has_no_limit(self.protocol, self.start is not None and self.method != "markov")

    @cached_property
    def _held(self) -> Array:
        request = Request(self.request.device, self.method, self.tolerance / 100)
        steady = SteadyQuestion(request, BEFORE)
        matrix = steady.space.matrices(answer(steady).values[steady.readings.density])
        return matrix[self.space.rows, self.space.columns]

    def _warm_up(self, accuracy: float) -> float:
        if self.start is not None:
            return 0.0
        return 1.5 * memory_time(self.snapshot, self.scales, accuracy, self._damping)

    @property
    def _damping(self) -> float:
        return self.snapshot.coupling / 2 if tiers(self.method) == 2 else 0.0
