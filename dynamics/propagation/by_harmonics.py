"""Find the periodic state under a smooth drive as a Fourier series, with no time steps.

The series is stored as its values at `count` evenly spaced times of the period, which is called an
*orbit*. The derivative acts on those through their harmonics, as a factor inΩ on harmonic n. So

    ∂y/∂t − A(t) y = 0

is one linear system for all times together, which preconditioned GMRES solves. No step is taken, so
the ratio U/ħΩ does not enter the cost.

`ByHarmonics` chooses the count, raises it until the missing harmonics are negligible, and tells
when time steps (`shooting.py`) would be cheaper. `OrbitSolver` solves the system for one count.

Two classes come from `hierarchy/periodic_drive.py`. `PeriodicDrive` measures how fast and how far
the drive moves the device. A `Cycle` is the equations at the times of an orbit, and a *quick* cycle
is a back end's faster version of it. The *density* is the stored elements of ρ, or of ⟨a†a⟩ for
`exact`, and a *flow* is a current of charge, heat or spin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError, InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.periodic_drive import Cycle, PeriodicDrive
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

# The most times in an orbit. More would admit stronger drives, at the cost of time and memory.
MOST_TIMES = 2001
# The share of the harmonics, the highest, that must be negligible. A larger share is a safer test
# of convergence, and spends more harmonics on it.
_TAIL = 0.2
# A tail below this share of the tolerance is negligible, however exact the solves are meant to be.
_LEAST_TAIL = 1 / 30
# The same for the checks of a drive that has no known kink. They also see the rounding noise of the
# solution, which more harmonics would not lower.
_LEAST_RESIDUAL = 1 / 5
# The factor by which too small a count is raised. A larger one needs fewer solves, but overshoots.
_GROWTH = 1.4
_FAR_OFF = 30.0  # If the error is this many times too large, that factor is applied twice.
# The least `Demands.tightening` that applies to a solve. A lower one would serve smaller currents,
# at the cost of more iterations.
_MOST_TIGHTENING = 1e-6

# These estimate costs, in order to choose between harmonics and time steps.
_STATES_PER_TIME = 60  # the least number of states that a solve holds for each time
_STEP_COST = 36  # one step, in all the periods that shooting tries, in evaluations of A y
_PLAIN_OVER_QUICK = 6  # the cost of one time in a plain `Cycle`, over that in a quick one
_MOST_TURNS = 3e4  # the radians of ringing in one period that time steps can still follow


class Orbit(NamedTuple):
    """A periodic solution, at the evenly spaced times of its `cycle`."""

    cycle: Cycle
    states: Array  # as (time, component), in the basis of the cycle
    observed: Array  # as (time, observable)


class ByHarmonics:
    """The search for the orbit over the period that starts at the time `origin`.

    The `evolution` supplies the back end, the grids, the output times and the allowed errors. Its
    state is not used.

    Attributes:
        errors: What the missing harmonics may add to each observable, once an orbit is found.
    """

    errors: Array

    def __init__(self, evolution: Evolution, periodic_drive: PeriodicDrive, origin: float) -> None:
        self._evolution = evolution
        self._periodic_drive = periodic_drive
        self._origin = origin
        self._period = math.tau * evolution.hbar / periodic_drive.frequency
        demands = evolution.demands
        scales = evolution.scales
        self._accuracy = demands.constant * max(demands.tightening, _MOST_TIGHTENING)
        # This rate stands for the slowest that matters; slower ones cost an iteration each.
        rate = 0.1 * scales.coupling * min(1.0, scales.coupling / scales.energy_range)
        is_homogeneous = not evolution.backend.method.is_one_particle
        density = evolution.observables.density
        self._solver = OrbitSolver(evolution.space, density, is_homogeneous, rate)

    def orbit(self) -> Orbit | None:
        """Return the orbit, with as many harmonics as it needs, or None if time steps are better.

        Raise `InputError` if the harmonics fail, and time steps could not follow the drive either.
        """
        device = self._periodic_drive.typical.device
        count = self._first_count(resolves_phases=True)
        fewer = self._first_count(resolves_phases=False)
        # Only a quick cycle is worth the larger count, and in a slow sweep not at any price.
        if not self._quick_cycle(count) or (
            self._periodic_drive.is_slow_sweep and count > _PLAIN_OVER_QUICK * fewer
        ):
            count = fewer
        orbit = None
        while self._fits(count):
            if not self._beats_steps(count):
                return None
            try:
                cycle = self._cycle(device, self._evolution.modes, count)
                orbit = self._solver.solved(cycle, self._accuracy, orbit)
            except ConvergenceError:  # Time steps can still solve the same equations.
                break
            excess = self._excess(orbit)
            if excess <= 1:
                return orbit
            count = fast_odd_count(min(count * self._growth(excess), 2 * MOST_TIMES))
        require_steps_can_follow(self._periodic_drive)
        return None

    def nearby(self, orbit: Orbit, device: Device, modes: Modes) -> Orbit:
        """Return the orbit of a slightly different `device`, on its `modes`, for a derivative.

        The error of the solve is relative to the difference from `orbit`.
        """
        cycle = self._cycle(device, modes, len(orbit.states))
        return self._solver.moved(orbit, cycle, self._evolution.demands.constant)

    def outputs(self, orbit: Orbit) -> tuple[Array, Array, Array, float]:
        """Read an orbit at the output times.

        Returns:
            The observables, as (time, observable).
            The charge from each lead since the start of the period, as (time, lead).
            The mean of each observable over the period.
            The largest violation of the conservation of charge, as a current.
        """
        evolution = self._evolution
        space = evolution.space
        observed = orbit.observed
        frequency = self._periodic_drive.frequency
        fractions = (evolution.times - self._origin) / self._period
        means = observed.mean(axis=0)

        # The charge is the integral of the oscillating part of the current, plus that of its mean.
        currents = observed[:, : evolution.observables.leads]
        oscillating = interpolated(swings(currents, frequency), np.append(0, fractions))
        elapsed = fractions[:, None] * self._period / evolution.hbar
        charges = oscillating[1:] - oscillating[0] + elapsed * currents.mean(axis=0)

        densities = observed[:, evolution.observables.density]
        sources = list(map(space.charge_source, orbit.cycle.snapshots, densities))
        gained = space.occupations_of(slopes(densities, frequency)).sum(axis=1)
        imbalance = np.abs(gained - currents.real.sum(axis=1) - sources).max()
        return interpolated(observed, fractions), charges, means, float(imbalance)

    def _first_count(self, resolves_phases: bool) -> int:
        """Estimate how many times the orbit needs, which is twice its highest harmonic.

        A level that swings by q·ħΩ gives a transition a phase whose harmonics are the Bessel
        functions J_n(q). They die out beyond n = q, over a range that grows as q^(1/3). Unless the
        count `resolves_phases`, it relies on a state that follows the drive having fewer harmonics.
        """
        periodic_drive = self._periodic_drive
        demands = self._evolution.demands
        digits = -math.log10(min(demands.constant, 0.1))
        quanta = periodic_drive.quanta / periodic_drive.order
        if not resolves_phases:
            quanta = min(
                quanta,
                periodic_drive.turns + digits * periodic_drive.amplitude / periodic_drive.width,
            )
        highest = (
            periodic_drive.order * (quanta + 3 + 1.5 * digits * quanta ** (1 / 3)) / (1 - _TAIL)
        )
        highest = max(highest, periodic_drive.order_of_baths(demands.tolerance))
        return fast_odd_count(min(2 * highest, 2 * MOST_TIMES))

    def _excess(self, orbit: Orbit) -> float:
        """Return how many times too large the error from the missing harmonics is.

        This also sets `errors`, unless the highest harmonics alone show that there are too few.
        """
        demands = self._evolution.demands
        peaks = self._evolution.observables.peak_magnitudes(orbit.observed)
        allowed = max(demands.constant, _LEAST_TAIL * demands.tolerance)
        excess = np.max(tail(orbit.observed, _TAIL) / peaks) / allowed
        has_kinks = self._periodic_drive.closings.size > 0  # √Γ has one wherever a Γ closes.
        if not has_kinks:
            if excess > 1:
                return float(excess)
            allowed = max(allowed, _LEAST_RESIDUAL * demands.tolerance)
        self.errors = np.maximum(
            truncation_error(orbit.observed, _TAIL), self._error_between_times(orbit)
        )
        return float(max(excess, np.max(self.errors / peaks) / allowed))

    def _error_between_times(self, orbit: Orbit) -> Array:
        """Hold the orbit against the equation itself, at a few times that the solver did not use.

        Return an estimate of the error in each observable. That of a flow is how far its Fourier
        series is from the flow of the state. That of ρ is the residual dρ/dt − (A y)_ρ, divided by
        the frequency at which an unresolved harmonic of that element would turn.
        """
        evolution = self._evolution
        density = evolution.observables.density
        frequency = self._periodic_drive.frequency
        fractions = np.append(UNEVEN_FRACTIONS, self._periodic_drive.closings)
        states = interpolated(orbit.cycle.leave(orbit.states), fractions)
        observed = interpolated(orbit.observed, fractions)
        changes = interpolated(slopes(orbit.observed[:, density], frequency), fractions)
        least_rate = frequency * len(orbit.states) / 2 + evolution.scales.coupling
        errors = np.zeros(observed.shape)
        for row, fraction in enumerate(fractions.tolist()):
            t = self._origin + fraction * self._period
            snapshot = Snapshot(self._periodic_drive.typical.device, t)
            equations = evolution.build(snapshot, False)
            state = equations.coordinates.enter(states[row])
            errors[row] = np.abs(equations.observe(state) - observed[row])
            residual = changes[row] - equations.observe(equations.derivative(state))[density]
            rates = least_rate + evolution.space.bohr_bounds(snapshot)
            errors[row, density] = np.abs(residual) / rates
        return errors.max(axis=0)

    def _growth(self, excess: float) -> float:
        """Return the factor by which to raise the count, for an error `excess` times too large."""
        if self._periodic_drive.closings.size:  # At a kink, the error falls as 1/count² at best.
            return _GROWTH * math.sqrt(excess)
        return _GROWTH if excess < _FAR_OFF else _GROWTH**2

    def _cycle(self, device: Device, modes: Modes, count: int) -> Cycle:
        """Return the equations of `device` on these `modes`, at `count` times of the period."""
        evolution = self._evolution
        offsets = self._period * np.arange(count) / count
        snapshots = [Snapshot(device, self._origin + offset) for offset in offsets.tolist()]
        if modes is evolution.modes:
            build = evolution.build
        else:
            build = evolution.backend.builder(modes, self._accuracy)
        cycle_class = self._quick_cycle(count) or Cycle
        return cycle_class(build, snapshots, self._periodic_drive)

    def _quick_cycle(self, count: int) -> type[Cycle] | None:
        return self._evolution.backend.quick_cycle(self._periodic_drive, count)

    def _beats_steps(self, count: int) -> bool:
        """Tell whether an orbit of `count` times is likely to be cheaper than shooting.

        Both are counted in evaluations of A y, with factors that were measured on single and double
        dots.
        """
        periodic_drive = self._periodic_drive
        evolution = self._evolution
        duration = math.tau / periodic_drive.frequency
        steps = (
            duration * evolution.scales.energy_range + 30 * periodic_drive.order
        )  # in one period
        if self._quick_cycle(count):
            # Steps can only win where two tiers make that cycle iterate, and few periods are tried.
            needs_few_periods = (
                duration * evolution.scales.coupling > 5 and evolution.demands.tightening > 0.1
            )
            observes_only_current = len(evolution.backend.flows) == 1
            steps_are_quick = needs_few_periods and observes_only_current and steps < 8 * count
            return evolution.backend.method.depth == 1 or not steps_are_quick
        iterations = 10 + 5 * periodic_drive.amplitude / max(
            periodic_drive.frequency, periodic_drive.width
        )
        cost = count * iterations * (2 + iterations / 20)
        return periodic_drive.is_slow_sweep or cost < _STEP_COST * steps

    def _fits(self, count: int) -> bool:
        """Tell whether a solve for `count` times stays within the memory and `MOST_TIMES`."""
        evolution = self._evolution
        bytes_per_time = 16.0 * _STATES_PER_TIME * evolution.coordinates.size
        if not self._quick_cycle(count):  # There is then a preconditioner for each harmonic.
            bytes_per_time += evolution.backend.memory(evolution.modes, in_time=False) / 3
        return count <= min(memory_limit() / bytes_per_time, MOST_TIMES)


class OrbitSolver:
    """The linear solver for the periodic solution of a `Cycle`.

    A many-body equation `is_homogeneous`, so any multiple of a solution is another. The trace of ρ
    is fixed by adding a slow relaxation, at the `rate` κ, towards the fully mixed state y_mixed:

        ∂y/∂t − A(t) y + κ y_mixed·(the mean of Tr ρ over the period) = κ y_mixed.

    The added terms cancel when Tr ρ = 1. The equation of `exact` has a constant term on the right
    instead, and needs no such addition. `density` is the place of ρ among the observables.
    """

    def __init__(self, space: Space, density: slice, is_homogeneous: bool, rate: float) -> None:
        self._space = space
        self._density = density
        self._rate = rate
        # This mask sums a density to the trace that is fixed. It is all False if none is.
        self._trace = (space.rows == space.columns) & is_homogeneous

    def solved(self, cycle: Cycle, accuracy: float, coarser: Orbit | None) -> Orbit:
        """Return the orbit to this relative `accuracy`, starting from a `coarser` one, if any."""
        count = len(cycle.snapshots)
        coordinates = cycle.reference.coordinates
        if coarser is None:
            return self._corrected(cycle, np.zeros((count, coordinates.size)), accuracy, 0.0)
        guess = cycle.enter(resampled(coarser.cycle.leave(coarser.states), count))
        return self._corrected(cycle, guess, accuracy, np.linalg.norm(guess / coordinates.scale))

    def moved(self, orbit: Orbit, cycle: Cycle, accuracy: float) -> Orbit:
        """Return the orbit of a `cycle` that is a little unlike that of `orbit`.

        The `accuracy` is relative to the change.
        """
        return self._corrected(cycle, cycle.enter(orbit.cycle.leave(orbit.states)), accuracy, 0.0)

    def _corrected(self, cycle: Cycle, guess: Array, accuracy: float, norm: Any) -> Orbit:
        """Return the orbit, by solving for the correction to a `guess`, as (time, component).

        The `accuracy` is relative to that correction, or to `norm` if that is more.
        """
        coordinates = cycle.reference.coordinates
        source = self._rate * coordinates.product_state(self._space.mixed * self._trace)
        scale = coordinates.scale
        trace = coordinates.product_state(self._trace).real
        precondition = cycle.rough_inverse(source, self._rate)
        constant = 0.0 if trace.any() else cycle.derivative(np.zeros(guess.shape, complex))

        def left_side(rows: Array) -> Array:
            # `derivative` includes any constant term, which is taken out again.
            total = slopes(rows, cycle.frequency)
            total -= cycle.derivative(rows)
            total += source * (rows.mean(axis=0) @ trace) + constant
            return total

        def preconditioned(scaled: Array) -> Array:
            return (precondition(left_side(scaled.reshape(guess.shape) * scale)) / scale).ravel()

        residual = source + constant - (left_side(guess) if guess.any() else guess)
        right_side = (precondition(residual) / scale).ravel()
        if correction_norm := np.linalg.norm(right_side):
            accuracy = max(accuracy, min(accuracy * norm / correction_norm, 0.1))
        correction = solve_iteratively(preconditioned, right_side, accuracy)
        states = guess + correction.reshape(guess.shape) * scale
        observed = cycle.observe(states)
        if trace.any():  # Where one spin is stored for both, the sum above is not quite the trace.
            true_trace = (observed[:, self._density] @ self._trace).mean().real
            states /= true_trace
            observed /= true_trace
        return Orbit(cycle, states, observed)


def require_steps_can_follow(periodic_drive: PeriodicDrive) -> None:
    """Raise `InputError` if a drive whose harmonics do not fit is also too fast for time steps."""
    if periodic_drive.turns > _MOST_TURNS:
        raise InputError(
            f"The drive moves a level by {periodic_drive.quanta:.2g} times ħω, and so needs about "
            f"{2 * periodic_drive.quanta:.1g} harmonics, more than fit. Nor is it so slow that "
            "time steps could follow it. Raise the frequency or lower the amplitude, and check "
            "their units."
        )
