"""The question of a periodic state."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dynamics.accuracy.question import Request
from dynamics.accuracy.solution import Magnitudes, Resolution, Solution, Values
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.period import settled_time
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.periodic_drive import periodic_drive_of
from dynamics.hierarchy.space import SeveralSteadyStates
from dynamics.integrators.linear_systems import listening
from dynamics.methods import MARKOV
from dynamics.propagation.by_harmonics import MOST_TIMES, ByHarmonics, require_steps_can_follow
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.shooting import rough_map, shoot_periodic_state
from dynamics.questions.conductance import bias_scale, bias_step, slope_magnitudes
from dynamics.questions.curve_times import times_in_period
from dynamics.questions.in_time import QuestionInTime
from dynamics.stationary.slope import nearby_modes

# Of the peak: the floor of a mean, and what stands for one that cannot be told from zero.
_FLOOR_OF_MEAN, _ZERO_MEAN = 1 / 30, 1e-3
_FEWEST_PIECES, _MOST_PIECES, _MOST_WORK = 16, 400, 2e6  # of the rough map over a period


class PeriodicQuestion(QuestionInTime):
    """Its values are the "trace" over one period, and the "mean" of each observable.

    "unresolved" is one row with the error that the harmonics left out may cause in the trace.
    If `shifted(δ)` gives the device at a bias δ higher, there is also the "slope" of those means.
    """

    title = "The periodic state"

    def __init__(
        self,
        request: Request,
        period: float,
        points: int,
        finds_peaks: bool,
        shifted: Callable[[float], Device] | None = None,
    ) -> None:
        device, self._shifted = request.device, shifted
        # Whole periods later, the drive is in the same phase as at t = 0.
        origin = period * (math.floor(settled_time(device) / period) + 1)
        protocol = Protocol(device, origin + np.linspace(0, period, points), origin)
        backends = Backends(protocol.snapshots, request.depth, flows=request.flows)
        method, asked = request.cheapest_method(), protocol.times
        if finds_peaks:
            space = backends.space_of(method)
            more = times_in_period(protocol, space, protocol.scales(space))
            protocol = Protocol(device, np.union1d(asked, more), origin)
        super().__init__(request, method, backends, protocol)
        self.asked = np.searchsorted(protocol.times, asked)  # the rows of the trace that are shown
        self.duration = period / device.units.hbar
        self.observables = self.observables_over(protocol.snapshots, False, self.duration)
        if not self.space.has_unique_driven_state(protocol.snapshots):
            raise SeveralSteadyStates(
                "This device has more than one periodic state: part of it never reaches a lead, so "
                "the outcome depends on the start. Couple that part, or evolve from a given state."
            )
        self._periodic_drive = periodic_drive_of(protocol.segments, self.space)
        if self._periodic_drive and 2 * self._periodic_drive.quanta > MOST_TIMES:
            require_steps_can_follow(self._periodic_drive)
        # The values hold 0 in these places.
        self.unbounded = self.unbounded_heat(starts_suddenly=False)
        self.unbounded_mean = self.unbounded[:, : self.observables.density.stop].max(axis=0)

    def usual_accuracies(self) -> list[float]:
        return self.trace_accuracies(finer_without_memory=10)

    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        trace = self.row_magnitudes(sizes["trace"], by_lead=False)
        # A mean can be far smaller than the peak, and is what an experiment measures.
        mean = self.row_magnitudes(sizes["mean"], True, least=_FLOOR_OF_MEAN * trace.floor)
        zero = np.maximum(self.observables.magnitudes(sizes["mean"]), _ZERO_MEAN * trace.floor)
        found = {"trace": trace, "mean": mean._replace(zero=zero)}
        found["unresolved"] = Magnitudes(*[trace.floor + np.inf] * 3)
        if "slope" in sizes:
            own, step = self.observables.of("current"), bias_step(self.snapshot, self.method)
            slopes = slope_magnitudes(self, step, sizes["slope"][own], zero[0], self.snapshot.mu)
            found["slope"] = Magnitudes(*np.full((3, zero.size), np.inf))
            for whole, part in zip(found["slope"], slopes, strict=True):
                whole[own] = part
        return found

    def imbalances(self, values: Values) -> Values:
        """Over a period the charge returns, so the mean currents sum to zero.

        Two solutions with the same harmonics also share what those leave unresolved.
        """
        found, own = self.observables.sizes(0 * values["mean"]), self.observables.of("current")
        found[own] = abs(values["mean"][own].real.sum()) * self.space.conserves_charge
        return Values(mean=found, trace=self.observables.sizes(values["unresolved"]))

    def tightening(self, guide: Values) -> float:
        """An error in the state is one in the charge that a period moves."""
        own, usual = self.observables.of("current"), super().tightening(guide)
        peak, mean = (np.abs(guide[part][..., own]).max() for part in ("trace", "mean"))
        if mean > _FLOOR_OF_MEAN * peak:
            return usual * mean / peak
        moved = max(mean, _ZERO_MEAN * peak / 10) * min(self.duration, 1 / (peak or 1))
        return min(usual * _FLOOR_OF_MEAN, moved)

    def solve(self, resolution: Resolution, label: str) -> Solution:
        evolution = self.evolution(resolution, label, integrals=self.observables.density.stop)
        with listening(evolution.heartbeat):
            found = self._by_harmonics(evolution, resolution)
            values, imbalance = found or self._by_steps(evolution, resolution, label)
        values["trace"] = np.where(self.unbounded, 0, values["trace"])
        values["mean"] = np.where(self.unbounded_mean, 0, values["mean"])
        return resolution.solution(values, imbalance)

    def _by_harmonics(
        self, evolution: Evolution, resolution: Resolution
    ) -> tuple[Values, float] | None:
        if self._periodic_drive is None:
            return None
        harmonics = ByHarmonics(evolution, self._periodic_drive, self.protocol.origin)
        if (orbit := harmonics.orbit()) is None:
            return None
        observed, charges, means, imbalance = harmonics.outputs(orbit)
        values = Values(trace=np.append(observed, charges, axis=1), mean=means)
        values["unresolved"] = harmonics.errors
        if self._shifted is not None:
            step = bias_step(self.snapshot, self.method)
            sides = self._sides(step, evolution, resolution)
            upper, lower = (harmonics.nearby(orbit, *x).observed.mean(axis=0) for x in sides)
            values["slope"] = (upper - lower) / (2 * step)
        return values, imbalance

    def _by_steps(
        self, evolution: Evolution, resolution: Resolution, label: str
    ) -> tuple[Values, float]:
        means = self._settled(evolution, resolution.guide)
        trace = np.append(evolution.values, evolution.sums[:, : self.observables.leads], axis=1)
        values = Values(trace=trace, mean=means, unresolved=np.zeros(means.size))
        if self._shifted is not None:
            # The errors of the steps do not cancel, so the difference is wide and they are small.
            share = math.sqrt(evolution.demands.constant)
            step, sides = share * bias_scale(self.snapshot, self.method), []
            for device, modes in self._sides(step, evolution, resolution):
                finer = replace(resolution, grids=list(modes.grids), guide=values)
                protocol = Protocol(device, self.protocol.times[[0, -1]], self.protocol.origin)
                own = self.evolution(finer, label, evolution.integrals, protocol=protocol)
                own.demands = replace(own.demands, tightening=share * own.demands.tightening)
                sides.append(self._settled(own, values))
            values["slope"] = (sides[0] - sides[1]) / (2 * step)
        return values, evolution.imbalance

    def _settled(self, evolution: Evolution, guide: Values | None) -> Array:
        """The means, once `evolution` has been stepped to the periodic state."""
        segments = self.segments_from(self.protocol.origin, evolution)
        if (
            self._periodic_drive is not None
        ):  # The scan of a Python function can overlook a weak tone.
            max_step = (
                2 * evolution.hbar / (self._periodic_drive.frequency * self._periodic_drive.order)
            )
            segments = [replace(x, max_step=min(x.max_step, max_step)) for x in segments]
        shoot_periodic_state(
            evolution, segments, self._rough_map, self._guess(evolution, segments, guide)
        )
        return evolution.sums[-1] / self.duration

    def beside(self, step: float) -> list[Snapshot]:
        """Return the start of the period at a bias that is a `step` higher, and a `step` lower."""
        assert self._shifted is not None
        return [self.snapshot.beside(self._shifted(change)) for change in (step, -step)]

    def _sides(
        self, step: float, evolution: Evolution, resolution: Resolution
    ) -> list[tuple[Device, Modes]]:
        """At a bias that is a `step` higher, and lower."""
        nearby = self.beside(step)
        given = self.snapshot, evolution.modes, resolution.scales, resolution.accuracy
        return [(x.device, modes) for x, modes in nearby_modes(*given, nearby)]

    def _guess(self, evolution: Evolution, segments: list[Segment], guide: Values | None) -> Array:
        """The ρ of an earlier solution, or else the steady state where the period ends."""
        snapshot = segments[-2].at(segments[-2].stop)
        product_state = evolution.build(snapshot, False).coordinates.product_state
        if guide is not None:
            return product_state(guide["trace"][0, self.observables.density])
        if (state := evolution.steady_if_any(snapshot)) is None:
            return product_state(self.space.mixed)
        return evolution.equations(snapshot).coordinates.leave(state)

    @cached_property
    def _rough_map(self) -> Array | None:
        """That of `markov` over the period, for a small device."""
        if self.method.is_one_particle or (backend := self.backends.small(MARKOV)) is None:
            return None
        modes, space = Modes(self.grids(1e-2), self.request.device.channel_lead), backend.space
        # Where H(t) commutes with itself, the phases need not be resolved.
        phases = 0 if space.blocks.is_diagonal else self.duration * self.scales.energy_range
        most = min(_MOST_WORK / space.rows.size**2, _MOST_PIECES)
        build = backend.builder(modes, 1e-2)
        return rough_map(
            lambda snapshot: build(snapshot, True).matrix(),
            self.protocol.segments,
            pieces=round(min(max(phases, _FEWEST_PIECES), most)),
        )
