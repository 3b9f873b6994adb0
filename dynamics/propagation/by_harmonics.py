"""One period by harmonics, with as many as it takes; and whether that beats time steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError, InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.periodic_drive import Cycle, Shaking
from dynamics.hierarchy.space import Space
from dynamics.integrators.fourier import (
    UNEVEN_FRACTIONS,
    fast_odd_count,
    interpolated,
    resampled,
    slopes,
    swings,
    tail,
    truncation_error,
)
from dynamics.integrators.linear_systems import solve_iteratively
from dynamics.limits import memory_limit
from dynamics.propagation.evolution import Evolution

# The periodic solution of the equations at evenly spaced times.
#
# ∂/∂t acts on those through their harmonics. No step is taken, so U/ω does not enter.


class Orbit(NamedTuple):
    """With a row for each time of the `cycle`."""

    cycle: Cycle
    states: Array
    observed: Array


class OrbitSolver:
    """Equations that are linear have no source, so the trace of ρ must fix their solution.

    It is added to them with the `rate` of a slow relaxation.
    """

    def __init__(self, space: Space, density: slice, is_linear: bool, rate: float) -> None:
        self._space, self._density, self._rate = space, density, rate
        self._trace = (space.rows == space.columns) * is_linear

    def solved(self, cycle: Cycle, accuracy: float, coarser: Orbit | None) -> Orbit:
        count, coordinates = len(cycle.snapshots), cycle.reference.coordinates
        if coarser is None:
            return self._corrected(cycle, np.zeros((count, coordinates.size)), accuracy, 0.0)
        guess = cycle.enter(resampled(coarser.cycle.leave(coarser.states), count))
        return self._corrected(cycle, guess, accuracy, np.linalg.norm(guess / coordinates.scale))

    def moved(self, orbit: Orbit, cycle: Cycle, accuracy: float) -> Orbit:
        """For a `cycle` a little unlike its own. The `accuracy` is relative to the change."""
        return self._corrected(cycle, cycle.enter(orbit.cycle.leave(orbit.states)), accuracy, 0.0)

    def _corrected(self, cycle: Cycle, guess: Array, accuracy: float, size: Any) -> Orbit:
        """The `accuracy` is relative to the correction, or to this `size` if that is more."""
        coordinates = cycle.reference.coordinates
        source = self._rate * coordinates.product_state(self._space.mixed * self._trace)
        scale, trace = coordinates.scale, coordinates.product_state(self._trace).real
        inverse = cycle.rough_inverse(source, self._rate)
        constant = 0.0 if trace.any() else cycle.derivative(np.zeros(guess.shape, complex))

        def left_side(rows: Array) -> Array:
            found = slopes(rows, cycle.frequency)
            found -= cycle.derivative(rows)
            found += source * (rows.mean(axis=0) @ trace) + constant
            return found

        def apply(z: Array) -> Array:
            return (inverse(left_side(z.reshape(guess.shape) * scale)) / scale).ravel()

        missing = source + constant - (left_side(guess) if guess.any() else guess)
        b = (inverse(missing) / scale).ravel()
        if length := np.linalg.norm(b):
            accuracy = max(accuracy, min(accuracy * size / length, 0.1))
        states = guess + solve_iteratively(apply, b, accuracy).reshape(guess.shape) * scale
        observed = cycle.observe(states)
        if trace.any():  # where one spin is stored for both, that sum is not quite the trace
            norm = (observed[:, self._density] @ self._trace).mean().real
            states /= norm
            observed /= norm
        return Orbit(cycle, states, observed)


MOST_TIMES = 2001
_TAIL = 0.2  # the share of the harmonics that must be negligible
_LEAST_TAIL = 1 / 30  # of the tolerance: what counts as negligible in any case
# The same for the checks of a drive that has no known kink. They also see the rounding noise of the
# solution, which more harmonics would not lower.
_LEAST_RESIDUAL = 1 / 5
_GROWTH, _FAR_OFF = 1.4, 30.0  # of their number if they are not; twice, if they are so far off
_KEPT_STATES = 60  # that a solve holds at each time, at least
_STEP_COST = 36  # of one step in each of the periods that are tried, in evaluations
_DEARER = 6  # a time in `Cycle`, against one in a quick cycle
_MOST_TURNS = 3e4  # that steps can follow in a period
_MOST_TIGHTENING = 1e-6


class ByHarmonics:
    """For the period from the time `origin`, with the back end and demands of an `evolution`.

    Once there is an orbit, `errors` tells for each observable what its missing harmonics may add.
    """

    errors: Array

    def __init__(self, evolution: Evolution, shaking: Shaking, origin: float) -> None:
        self._evolution, self._shaking, self._origin = evolution, shaking, origin
        self._period = math.tau * evolution.hbar / shaking.frequency
        demands, scales = evolution.demands, evolution.scales
        self._accuracy = demands.constant * max(demands.tightening, _MOST_TIGHTENING)
        # This rate stands for the slowest that matters; slower ones cost an iteration each.
        rate = 0.1 * scales.coupling * min(1.0, scales.coupling / scales.energy_range)
        is_linear = not evolution.backend.method.is_one_particle
        self._solver = OrbitSolver(evolution.space, evolution.observables.density, is_linear, rate)

    def orbit(self) -> Orbit | None:
        """None where time steps are better."""
        evolution, device, orbit = self._evolution, self._shaking.typical.device, None
        count = self._first_count(resolves_phases=True)
        fewer = self._first_count(resolves_phases=False)
        if not self._quick_cycle(count) or (
            self._shaking.is_slow_sweep and count > _DEARER * fewer
        ):
            count = fewer
        while self._fits(count):
            if not self._beats_steps(count):
                return None
            try:
                cycle = self._cycle(device, evolution.modes, count)
                orbit = self._solver.solved(cycle, self._accuracy, orbit)
            except ConvergenceError:  # steps solve the same equations
                break
            if (excess := self._excess(orbit)) <= 1:
                return orbit
            count = fast_odd_count(min(count * self._growth(excess), 2 * MOST_TIMES))
        require_steps_can_follow(self._shaking)
        return None

    def nearby(self, orbit: Orbit, device: Device, modes: Modes) -> Orbit:
        """That of a `device` which is a little different, to the accuracy of the difference."""
        cycle = self._cycle(device, modes, len(orbit.states))
        return self._solver.moved(orbit, cycle, self._evolution.demands.constant)

    def outputs(self, orbit: Orbit) -> tuple[Array, Array, Array, float]:
        """At the output times, the observables and the charges; the means; the charge's balance."""
        evolution, observed, frequency = self._evolution, orbit.observed, self._shaking.frequency
        fractions = (evolution.times - self._origin) / self._period
        means, currents = observed.mean(axis=0), observed[:, : evolution.observables.leads]
        charges = interpolated(swings(currents, frequency), np.append(0, fractions))
        elapsed = fractions[:, None] * self._period / evolution.hbar
        charges = charges[1:] - charges[0] + elapsed * currents.mean(axis=0)
        space, densities = evolution.space, observed[:, evolution.observables.density]
        sources = list(map(space.charge_source, orbit.cycle.snapshots, densities))
        gained = space.occupations_of(slopes(densities, frequency)).sum(axis=1)
        imbalance = np.abs(gained - currents.real.sum(axis=1) - sources).max()
        return interpolated(observed, fractions), charges, means, float(imbalance)

    def _excess(self, orbit: Orbit) -> float:
        """Return how many times too large the error is that comes from the missing harmonics."""
        demands = self._evolution.demands
        peaks = self._evolution.observables.peak_magnitudes(orbit.observed)
        allowed = max(demands.constant, _LEAST_TAIL * demands.tolerance)
        excess = np.max(tail(orbit.observed, _TAIL) / peaks) / allowed
        if not self._shaking.closings.size:
            if excess > 1:
                return float(excess)
            allowed = max(allowed, _LEAST_RESIDUAL * demands.tolerance)
        self.errors = np.maximum(
            truncation_error(orbit.observed, _TAIL), self._error_between_times(orbit)
        )
        return float(max(excess, np.max(self.errors / peaks) / allowed))

    def _error_between_times(self, orbit: Orbit) -> Array:
        """Hold the orbit against the equation itself, at a few times that the solver did not use.

        Returns an estimate of the error in each observable. That of a flow is how far its Fourier
        series is from the flow of the state. That of ρ is the residual dρ/dt − (A y)_ρ, divided by
        the frequency at which an unresolved harmonic of that element would turn.
        """
        evolution = self._evolution
        density = evolution.observables.density
        frequency = self._shaking.frequency
        fractions = np.append(UNEVEN_FRACTIONS, self._shaking.closings)
        states = interpolated(orbit.cycle.leave(orbit.states), fractions)
        observed = interpolated(orbit.observed, fractions)
        changes = interpolated(slopes(orbit.observed[:, density], frequency), fractions)
        least_rate = frequency * len(orbit.states) / 2 + evolution.scales.coupling
        errors = np.zeros(observed.shape)
        for row, fraction in enumerate(fractions.tolist()):
            t = self._origin + fraction * self._period
            snapshot = Snapshot(self._shaking.typical.device, t)
            equations = evolution.build(snapshot, False)
            state = equations.coordinates.enter(states[row])
            errors[row] = np.abs(equations.observe(state) - observed[row])
            residual = changes[row] - equations.observe(equations.derivative(state))[density]
            rates = least_rate + evolution.space.bohr_bounds(snapshot)
            errors[row, density] = np.abs(residual) / rates
        return errors.max(axis=0)

    def _growth(self, excess: float) -> float:
        """Return the factor by which to raise the count, for an error `excess` times too large."""
        if self._shaking.closings.size:  # At a kink, the error falls as 1/count² at best.
            return _GROWTH * math.sqrt(excess)
        return _GROWTH if excess < _FAR_OFF else _GROWTH**2

    def _cycle(self, device: Device, modes: Modes, count: int) -> Cycle:
        backend, times = self._evolution.backend, self._period * np.arange(count) / count
        snapshots = [Snapshot(device, self._origin + t) for t in times.tolist()]
        is_same = modes is self._evolution.modes
        build = self._evolution.build if is_same else backend.builder(modes, self._accuracy)
        return (self._quick_cycle(count) or Cycle)(build, snapshots, self._shaking)

    def _first_count(self, resolves_phases: bool) -> int:
        """A transition's phase is a series of Bessel functions, which ends just past `quanta`."""
        shaking, digits = self._shaking, -math.log10(min(self._evolution.demands.constant, 0.1))
        quanta = shaking.quanta / shaking.order
        if not resolves_phases:  # a state that follows the drive has fewer harmonics
            quanta = min(quanta, shaking.turns + digits * shaking.amplitude / shaking.width)
        highest = shaking.order * (quanta + 3 + 1.5 * digits * quanta ** (1 / 3)) / (1 - _TAIL)
        highest = max(highest, shaking.order_of_baths(self._evolution.demands.tolerance))
        return fast_odd_count(min(2 * highest, 2 * MOST_TIMES))

    def _quick_cycle(self, count: int) -> type[Cycle] | None:
        return self._evolution.backend.quick_cycle(self._shaking, count)

    def _beats_steps(self, count: int) -> bool:
        """Both are counted in evaluations of the equations, as measured on dots and pairs."""
        shaking, evolution = self._shaking, self._evolution
        duration = math.tau / shaking.frequency
        steps = duration * evolution.scales.energy_range + 30 * shaking.order
        if self._quick_cycle(count):
            # Steps can only win where two tiers make that cycle iterate, and few periods are tried.
            relaxes = (
                duration * evolution.scales.coupling > 5 and evolution.demands.tightening > 0.1
            )
            is_quick = relaxes and len(evolution.backend.flows) == 1 and steps < 8 * count
            return evolution.backend.method.depth == 1 or not is_quick
        iterations = 10 + 5 * shaking.amplitude / max(shaking.frequency, shaking.width)
        cost = count * iterations * (2 + iterations / 20)
        return shaking.is_slow_sweep or cost < _STEP_COST * steps

    def _fits(self, count: int) -> bool:
        evolution = self._evolution
        each = 16.0 * _KEPT_STATES * evolution.coordinates.size
        if not self._quick_cycle(count):  # there is a preconditioner for each harmonic
            each += evolution.backend.memory(evolution.modes, in_time=False) / 3
        return count <= min(memory_limit() / each, MOST_TIMES)


def require_steps_can_follow(shaking: Shaking) -> None:
    """Where the harmonics do not fit."""
    if shaking.turns > _MOST_TURNS:
        raise InputError(
            f"The drive moves a level by {shaking.quanta:.2g} times ħω, and so needs about "
            f"{2 * shaking.quanta:.1g} harmonics, more than fit. Nor is it so slow that time steps "
            "could follow it. Raise the frequency or lower the amplitude, and check their units."
        )
