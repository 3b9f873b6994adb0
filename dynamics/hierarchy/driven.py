"""Equations whose parameters move, split for an exponential integrator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.equations import Equations


class DrivenEquations(ABC):
    """z' = −decay·z + remainder(t, z), in the device's unit of time.

    z starts with the integrals over t/ħ of the first `integrals` observables. The state follows,
    balanced and without what symmetry repeats. Its first `observed` numbers give the observables.
    """

    decay: Array
    integrals: int
    observed: int | None

    @abstractmethod
    def remainder(self, t: float, z: Array) -> Array: ...

    @abstractmethod
    def pack(self, y: Array) -> Array:
        """The state's part of z."""

    @abstractmethod
    def unpack(self, packed: Array) -> Array: ...

    @abstractmethod
    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        """For each row of `packed`, `observe`, and rows that end in the density's derivative."""


class Rebuilt(DrivenEquations):
    """For any method: its equations are made anew at each instant, and taken as they are."""

    def __init__(
        self, build: Callable[[float], Equations], reference: Equations, hbar: float, integrals: int
    ) -> None:
        self._at, self._coordinates, self._hbar = build, reference.coordinates, hbar
        self.integrals, self.observed = integrals, reference.packed.observed
        self._diagonal = reference.packed.decay
        self.decay = np.append(np.zeros(integrals), self._diagonal / hbar)

    def remainder(self, t: float, z: Array) -> Array:
        packed, state = self._at(t).packed, z[self.integrals :]
        change = packed.derivative(state.view(float)).view(complex)
        change += self._diagonal * state
        if self.integrals:
            observed = packed.observe(state.view(float)[None])[0]
            change = np.append(observed[: self.integrals], change)
        return change if self._hbar == 1 else change / self._hbar

    def pack(self, y: Array) -> Array:
        return self._coordinates.pack(self._coordinates.enter(y)).view(complex)

    def unpack(self, packed: Array) -> Array:
        return self._coordinates.leave(self._coordinates.unpack(packed.view(float)))

    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        rows = zip(map(self._at, times.tolist()), packed.view(float), strict=True)
        values, changes = zip(
            *(at.packed.observe_with_change(row) for at, row in rows), strict=True
        )
        return np.array(values), np.array(changes)
