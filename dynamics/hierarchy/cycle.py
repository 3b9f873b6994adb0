"""The equations at evenly spaced times of one period. A state has a row for each time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from operator import call

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.equations import Equations
from dynamics.hierarchy.shaking import Shaking
from dynamics.integrators.fourier import harmonics, orders, samples_from


class Cycle:
    """For any method. A back end may have one in another basis; see `Coordinates`."""

    def __init__(
        self,
        build: Callable[[Snapshot, bool], Equations],
        snapshots: Sequence[Snapshot],
        shaking: Shaking,
    ) -> None:
        self._build, self.snapshots, self._shaking = build, snapshots, shaking
        self.frequency, self.reference = shaking.frequency, build(shaking.typical, False)

    def enter(self, rows: Array) -> Array:
        return rows

    def leave(self, rows: Array) -> Array:
        return rows

    def derivative(self, rows: Array) -> Array:
        """A(t) y(t)."""
        return np.array([x.derivative(y) for x, y in zip(self._each, rows, strict=True)])

    def observe(self, rows: Array) -> Array:
        return np.array([x.observe(y) for x, y in zip(self._each, rows, strict=True)])

    def rough_inverse(self, source: Array, rate: float) -> LinearMap:
        """About that of ∂/∂t − A(t) + `source`·(the mean of Tr ρ); Tr `source` is `rate`."""
        return self._time_by_time() if self._shaking.is_slow_sweep else self._by_harmonic(rate)

    def _by_harmonic(self, rate: float) -> LinearMap:
        """That of the typical equations."""
        frozen = self._build(self._shaking.typical, True)
        shifts = 1j * self.frequency * orders(len(self.snapshots))
        solvers = [_rough_resolvent(frozen, shift or rate) for shift in shifts.tolist()]
        return lambda rows: samples_from(np.array(list(map(call, solvers, harmonics(rows)))))

    def _time_by_time(self) -> LinearMap:
        """Implicit Euler steps through one period."""
        shift = self.frequency * len(self.snapshots) / math.tau
        solvers = [_rough_resolvent(self._build(x, True), shift) for x in self.snapshots]

        def inverse(rows: Array) -> Array:
            found = np.zeros(rows.shape, dtype=complex)
            for n, (solve, b) in enumerate(zip(solvers, rows, strict=True)):
                found[n] = solve(b + shift * found[n - 1])
            return found

        return inverse

    @cached_property
    def _each(self) -> list[Equations]:
        return [self._build(snapshot, False) for snapshot in self.snapshots]


def _rough_resolvent(frozen: Equations, shift: complex) -> LinearMap:
    solve, coordinates = frozen.rough_resolvent(shift), frozen.coordinates
    return lambda b: coordinates.leave(solve(coordinates.enter(b)))
