"""What the solvers need from a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes


class Equations(ABC):
    """dy/dt = A y of one method, on given grids, at one set of parameters, with ħ = 1.

    The state y is a flat complex vector that begins with the elements of the density matrix. It
    is written in a basis of the equations' own choice; `enter` and `leave` convert from and to
    the device's basis, in which states pass between equations.
    """

    layout: list[tuple[Array, int]]  # for each tier, its elements' keys and entries per element

    @property
    @abstractmethod
    def fastest(self) -> float:
        """An estimate of the largest |eigenvalue| of A."""

    @property
    def size(self) -> int:
        return sum(keys.size * width for keys, width in self.layout)

    @abstractmethod
    def derivative(self, y: Array) -> Array: ...

    @abstractmethod
    def resolvent(self, shift: complex) -> LinearMap:
        """b ↦ (shift − A)⁻¹ b. At shift 0, the traceless solution for a traceless b."""

    @abstractmethod
    def steady(self, accuracy: float) -> Array:
        """The stationary state; `ConvergenceError` if rounding could move it by `accuracy`."""

    @abstractmethod
    def observe(self, y: Array) -> Array:
        """The currents, then the density's elements in the device's basis, then any i(ω)."""

    def counted(self, factors: Array) -> "Equations":
        """The same equations with a counting factor on each family's right-acting operators."""
        raise NotImplementedError

    @property
    def scale(self) -> Array:
        """The natural size of each component of y."""
        return np.ones(self.size)

    def product_state(self, density: Array) -> Array:
        """In the device's basis, the state that has no correlations with the leads."""
        y = np.zeros(self.size, dtype=complex)
        y[: density.size] = density
        return y

    def enter(self, y: Array) -> Array:
        return y

    def leave(self, y: Array) -> Array:
        return y

    def pack(self, y: Array) -> Array:
        """A physical (Hermitian) state as a balanced real vector."""
        return (y / self.scale).view(float)

    def unpack(self, packed: Array) -> Array:
        return packed.view(complex) * self.scale

    def packed_resolvent(self, shift: float) -> LinearMap:
        solve = self.resolvent(shift)
        return lambda packed: self.pack(solve(self.unpack(packed)))

    def solve_physical(self, b: Array) -> Array:
        """`resolvent(0)(b)` for a Hermitian b, with the factors that gave the steady state."""
        return self.unpack(self.packed_resolvent(0.0)(self.pack(b)))

    def observe_packed(self, packed: Array) -> Array:
        """`observe` for each row of a matrix of packed states."""
        return np.array([self.observe(self.unpack(row)) for row in packed])


# Equations at a snapshot. Unless the flag says that they are frozen there, they need no resolvent.
Builder: TypeAlias = Callable[[Snapshot, bool], Equations]


class HilbertSpace(ABC):
    """What a method knows of a job before any grid is chosen."""

    method: str
    dimension: int
    rows: Array  # with `columns`, the elements of the density matrix that are kept
    columns: Array

    @abstractmethod
    def occupations_of(self, densities: Array) -> Array:
        """Each orbital's occupation, from those elements along the last axis."""

    @abstractmethod
    def transitions(self, snapshot: Snapshot) -> Array:
        """The energies that it takes to add an electron."""

    @abstractmethod
    def has_unique_steady_state(self, snapshot: Snapshot) -> bool: ...

    @abstractmethod
    def require_memory(self, modes: Modes) -> None:
        """Refuse equations on these modes if they would not fit."""

    @abstractmethod
    def builder(self, modes: Modes, accuracy: float) -> Builder:
        """Makes the equations on these modes, after checking that they fit."""

    @abstractmethod
    def lowest_eigenvalue(self, densities: Array) -> float:
        """The least eigenvalue of the many-body ρ, over rows of density elements."""

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        """i⟨[H, N]⟩: the charge per time that pairing terms create."""
        return np.zeros(density.shape[:-1])

    def matrices(self, densities: Array) -> Array:
        return scatter(densities, self.rows, self.columns, self.dimension)


def scatter(elements: Array, rows: Array, columns: Array, dimension: int) -> Array:
    """Full matrices from their kept elements, along the last axis."""
    full = np.zeros((*elements.shape[:-1], dimension, dimension), dtype=complex)
    full[..., rows, columns] = elements
    return full
