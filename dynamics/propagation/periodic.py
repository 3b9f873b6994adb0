"""The state that one period maps onto itself, by shooting."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from dynamics.arrays import Array, LinearMap
from dynamics.device.schedule import Segment
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.base import Equations
from dynamics.propagation.driven import Stepper
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.passage import pass_through

_MOST_PERIODS = 60
_SHORT = 60.0


def settle(
    evolution: Evolution,
    segments: list[Segment],
    stepper: Stepper,
    relaxation: Array | None,
    guess: Array,
) -> None:
    """Leave `evolution` with the outputs of the periodic state, from a `guess` at its start.

    The map over a period is linear, so Anderson's mixing solves for its fixed point as GMRES
    would, while every trial stays near a physical state. `relaxation` is a generator of ρ alone,
    averaged over the period, which tells how far a slow mode still has to go.
    """
    equations = evolution.build(segments[0].middle, False)
    duration = (segments[-1].stop - segments[0].start) / evolution.hbar
    remaining = _remaining(evolution, equations, relaxation, duration)
    allowed = evolution.demands.constant * max(evolution.faintness, 1e-3)
    trials, misses = [equations.pack(guess)], []
    for _ in range(_MOST_PERIODS):
        evolution.state, evolution.sum = equations.unpack(trials[-1]), 0 * evolution.sum
        evolution.reached, evolution.imbalance = (0, None), 0.0
        # In a short period the change is small, and only steps err in proportion to it.
        pass_through(evolution, segments, stepper, _SHORT * evolution.hbar / evolution.scales.reach)
        misses.append(remaining(equations.pack(evolution.state) - trials[-1]))
        step = misses[-1]
        if len(misses) > 1:
            moves, changes = (np.array(x[:-1]) - x[-1] for x in (trials, misses))
            mixture = np.linalg.lstsq(changes.T, -misses[-1], rcond=1e-12)[0]
            step = misses[-1] + mixture @ (moves + changes)
        if max(np.linalg.norm(step), np.linalg.norm(misses[-1]) / 3) <= allowed and len(misses) > 1:
            return
        trials.append(trials[-1] + step)
    raise ConvergenceError(
        f"The periodic state did not settle in {_MOST_PERIODS} trials. Check that the period is "
        "right, loosen the tolerance, or follow the device with a run."
    )


def averaged(generator_at: Callable[[Segment, float], Array], segments: list[Segment]) -> Array:
    """The mean of a matrix over the segments, from a few instants in each."""
    period, total = segments[-1].stop - segments[0].start, 0.0
    budget = max(1, 24 // max(1, sum(segment.smooth for segment in segments)))
    for segment in segments[:-1][:: 1 + len(segments) // 200]:
        count, length = budget if segment.smooth else 1, segment.stop - segment.start
        for t in segment.start + length * (np.arange(count) + 0.5) / count:
            total = total + generator_at(segment, t) * length / count
    return np.asarray(total / period * (1 + len(segments) // 200))


def _remaining(
    evolution: Evolution, equations: Equations, relaxation: Array | None, duration: float
) -> LinearMap:
    """From the change over one period, about the sum of those over all later ones."""
    space, coupling = evolution.space, evolution.scales.coupling
    # The leads give each operator about half their width, beyond its own decay.
    decay = equations.packed_decay + coupling / 4
    factors = -1 / np.expm1(-decay * duration)
    if relaxation is None:
        return lambda packed: (packed.view(complex) * factors).view(float)
    # The floor stands for cotunneling, which the averaged rates know nothing of.
    floor = coupling * 1e-3 * min(1.0, coupling / evolution.scales.reach) ** 2
    floor *= 1e-5 if space.method in ("markov", "born") else 1
    shifted = (relaxation - floor * np.eye(len(relaxation))) * duration
    diagonal = space.rows == space.columns
    # The trace does not change at all, and its rounding must not be summed.
    fixed = np.outer(diagonal, diagonal) * min(1.0, coupling * duration) / diagonal.sum()
    summing = np.linalg.inv(np.eye(len(shifted)) - expm(shifted) + fixed)
    places = equations.product_state(np.arange(1.0, len(shifted) + 1)).real
    where = np.flatnonzero(places)[np.argsort(places[places > 0])]
    density = equations.pack(equations.product_state(np.ones(len(shifted)))).view(complex) != 0

    def remaining(packed: Array) -> Array:
        change = equations.unpack(packed)[where]
        change[diagonal] -= change[diagonal].mean()
        summed = equations.pack(equations.product_state(summing @ change)).view(complex)
        return np.where(density, summed, packed.view(complex) * factors).view(float)

    return remaining
