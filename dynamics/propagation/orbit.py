"""The periodic solution of the equations at evenly spaced times.

∂/∂t acts on those through their harmonics. No step is taken, so U/ω does not enter.
"""

from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.periodic_drive import Cycle
from dynamics.hierarchy.space import Space
from dynamics.integrators.fourier import resampled, slopes
from dynamics.integrators.linear_systems import solve_iteratively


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
