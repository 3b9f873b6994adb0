"""The question of a periodic state."""

import math
from functools import cached_property

import numpy as np

from dynamics.accuracy.question import Pass, Question, Request, largest
from dynamics.accuracy.refine import accuracies
from dynamics.arrays import Array
from dynamics.device.period import settled_time
from dynamics.device.schedule import Segment
from dynamics.grids.grid import Modes
from dynamics.hierarchy.spaces import SeveralSteadyStates, Spaces
from dynamics.integrators.pulse import listening
from dynamics.methods import DEFAULT_TOLERANCE
from dynamics.propagation.driven import Stepper
from dynamics.propagation.evolution import Demands, Evolution
from dynamics.propagation.heat import heat_has_no_limit
from dynamics.propagation.periodic import averaged, settle
from dynamics.propagation.protocol import Protocol

_AVERAGED_ELEMENTS = 400


class PeriodicQuestion(Question):
    """The values have a row for each time, which ends in the charges; the means come last."""

    title, in_time = "The periodic state", True

    def __init__(self, request: Request, period: float, points: int) -> None:
        self.request, device = request, request.device
        # Whole periods later, the drive is in the same phase as at t = 0.
        origin = period * (math.floor(settled_time(device) / period) + 1)
        self.protocol = protocol = Protocol(device, origin + np.linspace(0, period, points), origin)
        self.snapshot, self.method = protocol.before, request.first_method(protocol.snapshots)
        self.spaces = Spaces(protocol.snapshots, request.reach, flows=request.flows)
        self.scales = protocol.scales(self.space)
        self.duration = period / device.units.hbar
        self.set_readings(protocol.snapshots, False, self.duration)
        if not self.space.has_unique_driven_state(protocol.snapshots):
            raise SeveralSteadyStates(
                "This device has more than one periodic state: part of it never reaches a lead, so "
                "the outcome depends on the start. Couple that part, or evolve from a given state."
            )
        self._known: Array | None = None
        self._density: Array | None = None

    def usual_accuracies(self) -> list[float]:
        first = max(self.aim / 3, min(self.aim, DEFAULT_TOLERANCE))
        return accuracies(first / (10 if self.method == "markov" else 1), ratio=10.0)

    def size(self, change: Array, values: Array) -> float:
        scales = self.readings.scales(values[:-1])
        # A mean can be far smaller than the peak, and is what an experiment measures.
        own = self.readings.scales(values[-1], scales / 30)
        return max(largest(change[:-1], scales), largest(change[-1], own))

    def solve(self, method: str, accuracy: float, precision: float | None, label: str) -> Pass:
        protocol, readings, grids = self.protocol, self.readings, self.grids(accuracy)
        driven, stop = precision or accuracy, readings.density.stop
        demands = Demands(self.request.tolerance, driven, driven, self._known)
        given = (self.snapshot, protocol.times, self.scales, readings, demands, stop)
        evolution = Evolution(self.spaces[method], grids, *given)
        has_memory = method != "markov" and "heat" not in readings.flows
        segments, reached = protocol.segments_from(protocol.origin, driven, has_memory), [0.0]

        def report(t: float) -> None:
            reached[0] = (t - protocol.origin) / (protocol.times[-1] - protocol.origin)
            self.request.progress(label, reached[0])

        evolution.report = report
        with listening(lambda _: self.request.progress(label, reached[0])):
            guess = self._guess(evolution, segments)
            settle(evolution, segments, Stepper(evolution), self._relaxation, guess)
        rows = np.append(evolution.values, evolution.sums[:, : readings.leads], axis=1)
        means = np.append(evolution.sums[-1] / self.duration, np.full(readings.leads, np.nan))
        values = np.vstack([rows, means])
        if "heat" in readings.flows:
            endless = heat_has_no_limit(protocol, False)
            values[:, readings.of("heat")][np.vstack([endless, endless.any(axis=0)])] = np.nan
        if not precision:
            self._known, self._density = readings.scales(values[:-1]), values[0, readings.density]
        return Pass(method, accuracy, grids, values, bool(precision), evolution.imbalance)

    def _guess(self, evolution: Evolution, segments: list[Segment]) -> Array:
        """The lower tiers of a steady state, which soon forget it, under the best ρ so far."""
        snapshot = segments[-2].at(segments[-2].stop)
        equations, space = evolution.build(snapshot, False), evolution.space
        mixed = (space.rows == space.columns) / (2 if space.method == "exact" else space.dimension)
        if self._density is not None:
            return equations.product_state(self._density)
        if (state := evolution.steady_if_any(snapshot)) is None:
            return equations.product_state(mixed)
        return evolution.equations(snapshot).leave(state)

    @cached_property
    def _relaxation(self) -> Array | None:
        """The generator of `markov`, averaged over the period."""
        if self.method == "exact" or self.space.rows.size > _AVERAGED_ELEMENTS:
            return None
        modes = Modes(self.grids(1e-2), self.request.device.channel_lead)
        build, unit = self.spaces["markov"].builder(modes, 1e-2), np.eye(self.space.rows.size) + 0j

        def generator_at(segment: Segment, t: float) -> Array:
            equations = build(segment.at(t), False)
            return np.transpose([equations.derivative(column) for column in unit])

        return averaged(generator_at, self.protocol.segments)
