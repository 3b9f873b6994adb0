"""The question of a periodic state."""

import math
from functools import cached_property

import numpy as np

from dynamics.accuracy.question import Pass, Question, Request, Resolution, largest
from dynamics.accuracy.refine import accuracies
from dynamics.accuracy.transient import demands_for
from dynamics.arrays import Array
from dynamics.device.period import settled_time
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.spaces import SeveralSteadyStates, Spaces
from dynamics.hierarchy.two_tiers.markov import Markov
from dynamics.hierarchy.two_tiers.space import TwoTierSpace
from dynamics.integrators.pulse import listening
from dynamics.methods import DEFAULT_TOLERANCE
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.heat import heat_has_no_limit
from dynamics.propagation.periodic import rough_map, settle
from dynamics.propagation.protocol import Protocol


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

    def solve(self, resolution: Resolution, label: str) -> Pass:
        protocol, readings = self.protocol, self.readings
        stop = readings.density.stop
        demands = demands_for(self, resolution, self._known)
        given = (self.snapshot, protocol.times, self.scales, readings, demands, stop)
        evolution = Evolution(resolution.space, resolution.grids, *given)
        has_memory = self.method != "markov" and "heat" not in readings.flows
        segments, reached = (
            protocol.segments_from(protocol.origin, demands.driven, has_memory),
            [0.0],
        )

        def report(t: float) -> None:
            reached[0] = (t - protocol.origin) / (protocol.times[-1] - protocol.origin)
            self.request.progress(label, reached[0])

        evolution.report = report
        with listening(lambda _: self.request.progress(label, reached[0])):
            guess = self._guess(evolution, segments)
            settle(evolution, segments, self._rough, guess)
        rows = np.append(evolution.values, evolution.sums[:, : readings.leads], axis=1)
        means = np.append(evolution.sums[-1] / self.duration, np.full(readings.leads, np.nan))
        values = np.vstack([rows, means])
        if "heat" in readings.flows:
            endless = heat_has_no_limit(protocol, False)
            values[:, readings.of("heat")][np.vstack([endless, endless.any(axis=0)])] = np.nan
        if not resolution.corrects:
            self._known, self._density = readings.scales(values[:-1]), values[0, readings.density]
        return resolution.giving(values, evolution.imbalance)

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
    def _rough(self) -> Array | None:
        """The map of `markov` over the period."""
        space = None if self.method == "exact" else self.spaces["markov"]
        if not isinstance(space, TwoTierSpace) or space.is_iterative:
            return None
        modes = Modes(self.grids(1e-2), self.request.device.channel_lead)
        # Where H(t) commutes with itself, the phases need not be resolved.
        phases = self.duration * self.scales.reach * (not space.system.blocks.is_diagonal)
        pieces = round(min(max(phases, 16), 2e6 / space.rows.size**2, 400))

        def generator_at(snapshot: Snapshot) -> Array:
            return Markov(space.frame(snapshot), modes, snapshot).matrix()

        return rough_map(generator_at, self.protocol.segments, pieces)
