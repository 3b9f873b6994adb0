"""A stretch with constant parameters: exponentiate the departure from the steady state."""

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

_LEAST_CEILING = 1e-3  # in Γ
_EARLY = 0.1  # in ħ over the range of energies


def exponentiate(evolution: Evolution, segment: Segment) -> None:
    snapshot, times = segment.middle, evolution.pending(segment)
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
    coordinates = equations.coordinates
    state, steady = coordinates.enter(evolution.state), evolution.steady_if_any(snapshot)
    rest = _resting_part(evolution, equations, state) if steady is None else steady
    departure, level = coordinates.pack(state - rest), equations.observe(rest)
    count, before = evolution.integrals, evolution.sum

    def in_full(departure: Callable[[], Array]) -> Array:
        return coordinates.leave(rest + coordinates.unpack(departure()))

    def with_level(elapsed: Array, values: Array) -> Array:
        """Departures of the observables and of their integrals, as the whole of them."""
        sums = before + elapsed[:, None] * level[:count]
        return values + np.append(np.tile(level, (elapsed.size, 1)), sums, axis=1)

    if np.linalg.norm(departure) < 1e-14:
        still = np.zeros((offsets.size, level.size + count))
        windows: Iterable[krylov.TimeWindow] = [
            krylov.TimeWindow(
                still, still[:, : level.size], departure, lambda: departure, 0 * before, 0.0
            )
        ]
    else:
        problem = _problem(evolution, equations, with_level)
        # The propagator's own checks cover the extra times, except for the very earliest.
        is_checked = evolution.protocol.is_output[evolution.done :][: offsets.size]
        is_checked = is_checked | (offsets * evolution.scales.energy_range < _EARLY)
        windows = krylov.propagate(problem, departure, offsets, duration, is_checked)
    for window in windows:
        elapsed, offsets = np.split(offsets, [len(window.values)])
        values, sums = np.split(with_level(elapsed, window.values), [level.size], axis=1)
        last = partial(in_full, window.last_output)
        evolution.record(lambda _: snapshot, values, window.slopes, sums, last)
        evolution.growth = max(evolution.growth, window.growth)
    evolution.state = in_full(lambda: window.state)
    evolution.sum = before + duration * level[:count] + window.sum


def _resting_part(evolution: Evolution, equations: Equations, state: Array) -> Array:
    """The populations, if nothing moves them, as behind closed barriers; they then stay exact."""
    space = evolution.space
    populations = state * (equations.coordinates.product_state(space.rows == space.columns) != 0)
    return np.zeros_like(state) if equations.derivative(populations).any() else populations


def _problem(
    evolution: Evolution, equations: Equations, with_level: Callable[[Array, Array], Array]
) -> krylov.Problem:
    demands, observables, packed = evolution.demands, evolution.observables, equations.packed
    earlier = np.append(evolution.values, evolution.sums, axis=1)[: evolution.done]
    least = np.maximum(observables.peak_magnitudes(earlier[:, : observables.width]), demands.least)
    # Sparse outputs can miss the large currents, and then ask more of all that goes before.
    ceiling = np.full(least.size, math.inf)
    if demands.expected is not None:
        in_floors = _LEAST_CEILING * evolution.scales.coupling / observables.floor
        ceiling = np.maximum(
            demands.expected, in_floors * observables.magnitudes(np.zeros(least.size))
        )
        ceiling[observables.density] = 1

    def resolvent(shift: float) -> LinearMap:
        solve = packed.resolvent(shift)

        def reporting_solve(b: Array) -> Array:
            evolution.report(evolution.times[max(evolution.done - 1, 0)])
            return solve(b)

        return reporting_solve

    def misfit(elapsed: Array, values: Array, errors: Array) -> Array:
        peaks = observables.peak_magnitudes(with_level(elapsed, values)[:, : least.size])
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


def _in_closed_form(
    evolution: Evolution,
    snapshot: Snapshot,
    propagator: Callable[[float], LinearMap],
    offsets: Array,
    duration: float,
) -> None:
    equations, count = evolution.equations(snapshot), evolution.integrals
    level = equations.observe(rest := equations.steady(evolution.demands.driven))
    first = evolution.state - rest
    before = evolution.sum
    # The output times and the extra ones are reached by a chain of steps each, since the gaps
    # within each chain repeat, and so can share their exponentials.
    is_output = evolution.protocol.is_output[evolution.done :][: offsets.size].tolist()
    chains = {True: (0.0, first), False: (0.0, first)}
    for index, elapsed in enumerate([*offsets.tolist(), duration]):
        chain = index == offsets.size or is_output[index]
        earlier, departure = chains[chain]
        departure = propagator(float(f"{elapsed - earlier:.11e}"))(departure)
        chains[chain] = elapsed, departure
        evolution.state = rest + departure
        if count:
            # The departure's integral obeys A·∫ = its change.
            summed = equations.observe(rest + equations.resolvent(0.0)(first - departure)) - level
            evolution.sum = before + (summed + elapsed * level)[:count]
        if index < offsets.size:
            evolution.record_state(snapshot)
            evolution.report(evolution.times[evolution.done - 1])
