"""Take a state through a segment of time in which the parameters are constant.

There dy/dt = A y needs no time steps. With ħ = 1, and any *resting* state with A y_rest = 0,

    y(t) = y_rest + e^{At} (y(0) − y_rest).

The resting state is the steady one, if there is any, so that only the decaying *departure* from it
has to be approximated. The exponential is applied in a rational Krylov space, which gives many
output times at once (see `integrators/krylov.py`), unless the back end has it in closed form.

A *snapshot* is all parameters of the device at one instant. A *packed* state is a Hermitian one,
written as a real vector. Throughout, `offsets` are the output times and `duration` is the end of
the segment, both counted from its start and divided by ħ.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.equations import Equations
from dynamics.integrators import krylov
from dynamics.propagation.evolution import Evolution

# The least current, in units of Γ, to which `_magnitude_ceiling` can fall. A lower one would hold
# large currents more tightly for the sake of small outputs, at the cost of larger Krylov spaces.
_LEAST_CEILING = 1e-3
# Extra times before this one, in units of ħ over the job's range of energies, are checked like
# output times. The Krylov propagator's own checks cover the later ones, at no further cost.
_EARLY = 0.1
_NEGLIGIBLE_DEPARTURE = 1e-14  # A departure with a smaller norm is only rounding.


def exponentiate(evolution: Evolution, segment: Segment) -> None:
    """Advance `evolution` to the end of a constant `segment`, and record the outputs within it."""
    snapshot = segment.middle
    times = evolution.pending(segment)
    if times.size and times[0] == segment.start:
        evolution.record_state(snapshot)
        times = times[1:]
    offsets = (times - segment.start) / evolution.hbar
    duration = (segment.stop - segment.start) / evolution.hbar
    equations = evolution.equations(snapshot)
    if propagator := evolution.backend.propagator(equations):
        _in_closed_form(evolution, snapshot, lru_cache(maxsize=4)(propagator), offsets, duration)
    else:
        _in_krylov_space(evolution, snapshot, equations, offsets, duration)


def _in_krylov_space(
    evolution: Evolution, snapshot: Snapshot, equations: Equations, offsets: Array, duration: float
) -> None:
    """Propagate the departure in Krylov spaces, each of which covers one window of time."""
    coordinates = equations.coordinates
    state = coordinates.enter(evolution.state)
    steady = evolution.steady_if_any(snapshot)
    rest = _resting_part(evolution, equations, state) if steady is None else steady
    departure = coordinates.pack(state - rest)
    observed_at_rest = equations.observe(rest)
    width = observed_at_rest.size
    integrals = evolution.integrals
    sum_at_start = evolution.sum

    def whole_state(get_departure: Callable[[], Array]) -> Array:
        return coordinates.leave(rest + coordinates.unpack(get_departure()))

    def add_rest(elapsed: Array, rows: Array) -> Array:
        """Return whole observables and integrals, from `rows` with the departure's part of them."""
        sums = sum_at_start + elapsed[:, None] * observed_at_rest[:integrals]
        return rows + np.append(np.tile(observed_at_rest, (elapsed.size, 1)), sums, axis=1)

    windows: Iterable[krylov.TimeWindow]
    if np.linalg.norm(departure) < _NEGLIGIBLE_DEPARTURE:
        zeros = np.zeros((offsets.size, width + integrals))
        windows = [
            krylov.TimeWindow(
                zeros, zeros[:, :width], departure, lambda: departure, 0 * sum_at_start, 0.0
            )
        ]
    else:
        problem = _krylov_problem(evolution, equations, add_rest)
        is_output = evolution.protocol.is_output[evolution.done :][: offsets.size]
        is_checked = is_output | (offsets * evolution.scales.energy_range < _EARLY)
        windows = krylov.propagate(problem, departure, offsets, duration, is_checked)
    for window in windows:
        elapsed, offsets = np.split(offsets, [len(window.values)])
        values, sums = np.split(add_rest(elapsed, window.values), [width], axis=1)
        last_state = partial(whole_state, window.last_output)
        evolution.record(lambda _: snapshot, values, window.slopes, sums, last_state)
        evolution.growth = max(evolution.growth, window.growth)
    evolution.state = whole_state(lambda: window.state)
    evolution.sum = sum_at_start + duration * observed_at_rest[:integrals] + window.sum


def _resting_part(evolution: Evolution, equations: Equations, state: Array) -> Array:
    """Return a resting state for equations that have no unique steady one.

    That is the populations of `state` if nothing moves them, as behind closed barriers, so that
    they stay exact. Otherwise it is zero.
    """
    space = evolution.space
    is_population = equations.coordinates.product_state(space.rows == space.columns) != 0
    populations = state * is_population
    return np.zeros_like(state) if equations.derivative(populations).any() else populations


def _krylov_problem(
    evolution: Evolution, equations: Equations, add_rest: Callable[[Array, Array], Array]
) -> krylov.Problem:
    """Return the equation of the packed departure, with the measure of its errors.

    The error of an observable is relative to its peak so far. `add_rest` turns the departure's part
    of the observables into the whole of them.
    """
    demands = evolution.demands
    observables = evolution.observables
    packed = equations.packed
    earlier_rows = np.append(evolution.values, evolution.sums, axis=1)[: evolution.done]
    earlier_peaks = observables.peak_magnitudes(earlier_rows[:, : observables.width])
    least = np.maximum(earlier_peaks, demands.least)
    ceiling = _magnitude_ceiling(evolution, least.size)

    def resolvent(shift: float) -> LinearMap:
        solve = packed.resolvent(shift)

        def reporting_solve(b: Array) -> Array:
            evolution.report(evolution.times[max(evolution.done - 1, 0)])
            return solve(b)

        return reporting_solve

    def misfit(elapsed: Array, values: Array, errors: Array) -> Array:
        """Return the worst error at each time, in units of what is allowed."""
        peaks = observables.peak_magnitudes(add_rest(elapsed, values)[:, : least.size])
        magnitudes = np.minimum(np.maximum(peaks, least), ceiling)
        return (np.abs(errors[:, : least.size]) / magnitudes).max(axis=1) / demands.constant

    return krylov.Problem(
        resolvent,
        packed.complex_resolvent,
        packed.observe,
        misfit,
        state_tolerance=evolution.state_tolerance,
        typical=evolution.scales.energy_range,
        fastest=packed.fastest,
        integrals=evolution.integrals,
        noise=equations.noise,
    )


def _magnitude_ceiling(evolution: Evolution, width: int) -> Array:
    """Return the most that the error of each of the `width` observables may be relative to.

    The tolerance is relative to the peak at the output times, and sparse outputs can miss the large
    currents. All that goes before them must then be more exact than its own size would ask. An
    earlier solution tells that peak; without one there is no ceiling.
    """
    expected = evolution.demands.expected
    if expected is None:
        return np.full(width, math.inf)
    observables = evolution.observables
    floors = observables.magnitudes(np.zeros(width))
    least_over_floor = _LEAST_CEILING * evolution.scales.coupling / observables.floor
    ceiling = np.maximum(expected, least_over_floor * floors)
    ceiling[observables.density] = 1
    return ceiling


def _in_closed_form(
    evolution: Evolution,
    snapshot: Snapshot,
    propagator: Callable[[float], LinearMap],
    offsets: Array,
    duration: float,
) -> None:
    """Propagate the departure from one time to the next with `propagator`, which is t ↦ e^{At}.

    The output times form one chain of such steps, and the extra times between them another. The
    gaps within each chain repeat, and so can share their exponentials.
    """
    equations = evolution.equations(snapshot)
    integrals = evolution.integrals
    rest = equations.steady(evolution.demands.driven)
    observed_at_rest = equations.observe(rest)
    first_departure = evolution.state - rest
    sum_at_start = evolution.sum
    is_output = evolution.protocol.is_output[evolution.done :][: offsets.size].tolist()
    # The last time and departure of each chain, by whether it is that of the outputs.
    chain_ends = {True: (0.0, first_departure), False: (0.0, first_departure)}
    for index, elapsed in enumerate([*offsets.tolist(), duration]):
        chain = index == offsets.size or is_output[index]
        previous, departure = chain_ends[chain]
        gap = float(f"{elapsed - previous:.11e}")  # rounded, so that the cache sees equal gaps
        departure = propagator(gap)(departure)
        chain_ends[chain] = (elapsed, departure)
        evolution.state = rest + departure
        if integrals:
            # A times the integral of the departure is the change of the departure.
            integral = equations.resolvent(0.0)(first_departure - departure)
            observed_integral = equations.observe(rest + integral) - observed_at_rest
            gained = observed_integral + elapsed * observed_at_rest
            evolution.sum = sum_at_start + gained[:integrals]
        if index < offsets.size:
            evolution.record_state(snapshot)
            evolution.report(evolution.times[evolution.done - 1])
