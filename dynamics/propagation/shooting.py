"""The state that one period maps onto itself, by shooting."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from dynamics.arrays import Array, LinearMap
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.equations import Equations
from dynamics.propagation.driven import Stepper, pass_through
from dynamics.propagation.evolution import Evolution

_MOST_PERIODS = 80
_MOST_TIGHTENING = 1e-5
_SHORT = 60.0


def settle(
    evolution: Evolution, segments: list[Segment], rough: Array | None, guess: Array
) -> None:
    """Leave `evolution` with the outputs of the periodic state, from a `guess` at its start.

    The map over a period is linear, so Anderson's mixing solves for its fixed point as GMRES
    would, while every trial stays near a physical state. `rough` is about that map on ρ alone, and
    tells how far a slow mode still has to go.
    """
    equations, stepper = evolution.build(segments[0].middle, False), Stepper(evolution, True)
    remaining = _remaining(evolution, equations, segments, rough)
    allowed = evolution.demands.constant * max(evolution.demands.tightening, _MOST_TIGHTENING)
    # Each constant stretch has an error of its own, which no start can cancel.
    noise = evolution.state_tolerance * sum(not segment.smooth for segment in segments[:-1])
    coordinates = equations.coordinates
    trials, misses = [coordinates.pack(guess)], list[Array]()
    for _ in range(_MOST_PERIODS):
        evolution.state, evolution.sum = coordinates.unpack(trials[-1]), 0 * evolution.sum
        evolution.reached, evolution.imbalance = (0, None), 0.0
        # In a short period the change is small, and only steps err in proportion to it.
        pass_through(
            evolution, segments, stepper, _SHORT * evolution.hbar / evolution.scales.energy_range
        )
        change = coordinates.pack(evolution.state) - trials[-1]
        step = miss = remaining(change)
        if misses:
            moves, gains = np.array(trials[:-1]) - trials[-1], np.array(misses) - miss
            sizes = np.linalg.norm(gains, axis=1)[:, None] + 1e-300
            mixture = np.linalg.lstsq((gains / sizes).T, -miss, rcond=1e-13)[0]
            step = miss + mixture @ ((moves + gains) / sizes)
            if np.linalg.norm(step) <= allowed and np.linalg.norm(change) <= allowed + noise:
                return
        misses.append(miss)
        # A guess that rests on too small a rate must not leave the physical states far behind.
        trials.append(trials[-1] + step / max(1.0, np.linalg.norm(step)))
    raise ConvergenceError(
        f"The periodic state did not settle in {_MOST_PERIODS} trials. Check that the period is "
        "right, loosen the tolerance, or follow the device with a run."
    )


def rough_map(
    generator_at: Callable[[Snapshot], Array], segments: list[Segment], pieces: int
) -> Array:
    """The map over the segments, with the generator held constant in about so many pieces."""
    period, hbar, total = segments[-1].stop - segments[0].start, segments[0].device.units.hbar, None
    for segment in segments[:-1]:
        length = segment.stop - segment.start
        count = math.ceil(pieces * length / period) if segment.smooth else 1
        for t in (segment.start + length * (np.arange(count) + 0.5) / count).tolist():
            piece = expm(generator_at(segment.at(t)) * length / count / hbar)
            total = piece if total is None else piece @ total
    return np.asarray(total)


def _remaining(
    evolution: Evolution, equations: Equations, segments: list[Segment], rough: Array | None
) -> LinearMap:
    """From the change over one period, about the sum of those over all later ones."""
    coordinates = equations.coordinates
    space, coupling = evolution.space, evolution.scales.coupling
    duration = (segments[-1].stop - segments[0].start) / evolution.hbar
    # This rate stands for cotunneling and photons, which a rough map knows nothing of.
    floor = coupling * 1e-3 * min(1.0, coupling / evolution.scales.energy_range)
    longest = max(segments, key=lambda segment: segment.stop - segment.start)
    typical = longest.at(longest.typical)
    if duration * np.abs(space.transitions(typical)[:, None] - typical.mu).max() < 2:
        # So short a period only shows the mean of the equations.
        mean = evolution.equations(typical)
        solve, of_mean = mean.packed.resolvent(floor), mean.coordinates

        def summed(packed: Array) -> Array:
            solved = of_mean.unpack(solve(of_mean.pack(of_mean.enter(coordinates.unpack(packed)))))
            return packed + coordinates.pack(of_mean.leave(solved)) / duration

        return summed
    # The leads give each operator about half their width, beyond its own decay.
    factors = -1 / np.expm1(-(equations.packed.decay + coupling / 4) * duration)
    if rough is None:
        return lambda packed: (packed.view(complex) * factors).view(float)
    size, diagonal = len(rough), space.rows == space.columns
    # The trace does not change at all, and its rounding must not be summed.
    fixed = np.outer(diagonal, diagonal) * min(1.0, coupling * duration) / diagonal.sum()
    summing = np.linalg.inv(np.eye(size) - rough * math.exp(-floor * duration) + fixed)
    density = coordinates.pack(coordinates.product_state(np.ones(size))).view(complex) != 0

    def remaining(packed: Array) -> Array:
        change = equations.observe(coordinates.unpack(packed))[evolution.observables.density]
        change[diagonal] -= change[diagonal].mean()
        own = coordinates.pack(coordinates.product_state(summing @ change)).view(complex)
        return np.where(density, own, packed.view(complex) * factors).view(float)

    return remaining
