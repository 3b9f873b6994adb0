"""What the solvers need from the equations of any method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.hierarchy.coordinates import Coordinates


class Equations(ABC):
    """dy/dt = A y of one method, on given grids, at one set of parameters, with ħ = 1.

    The state y is a flat complex vector, written in the `coordinates`. It holds ρ and every φ_S.
    """

    coordinates: Coordinates
    noise = 0.0  # the relative error of a solve, if it is iterative

    @abstractmethod
    def derivative(self, y: Array) -> Array:
        """A y."""

    @abstractmethod
    def resolvent(self, shift: complex) -> LinearMap:
        """b ↦ (shift − A)⁻¹ b. At shift 0, the traceless solution for a traceless b."""

    def rough_resolvent(self, shift: complex) -> LinearMap:
        """The same without any iteration, as a preconditioner. The shift is not 0."""
        return self.resolvent(shift)

    @abstractmethod
    def steady(self, accuracy: float) -> Array:
        """The stationary state; `ConvergenceError` if rounding could move it by `accuracy`."""

    @abstractmethod
    def observe(self, y: Array) -> Array:
        """Each flow of each lead, then the density in the device's basis, then any i(ω)."""

    @property
    @abstractmethod
    def packed(self) -> "Packed":
        """The same equations, as the integrators take them."""


SomeEquations = TypeVar("SomeEquations", bound=Equations)


class Packed(ABC, Generic[SomeEquations]):
    """Equations on Hermitian states alone, which `Coordinates.pack` makes into real vectors.

    Each method here goes by way of the whole state. A back end overrides those for which half of
    the state is enough.
    """

    observed: int | None = None  # how many complex numbers at the start give the observables
    # Where factoring is cheap: the packed Hermitian part of the solution, plus i times the rest.
    complex_resolvent: Callable[[complex], LinearMap] | None = None

    def __init__(self, equations: SomeEquations) -> None:
        self.equations = equations
        self.pack, self.unpack = equations.coordinates.pack, equations.coordinates.unpack

    @property
    @abstractmethod
    def decay(self) -> Array:
        """About the diagonal of −A, for each complex number of a packed state."""

    @property
    @abstractmethod
    def fastest(self) -> float:
        """An estimate of the largest |eigenvalue| of A."""

    def derivative(self, packed: Array) -> Array:
        return self.pack(self.equations.derivative(self.unpack(packed)))

    def resolvent(self, shift: float) -> LinearMap:
        """At shift 0 it uses the factors that gave the steady state."""
        solve = self.equations.resolvent(shift)
        return lambda packed: self.pack(solve(self.unpack(packed)))

    def observe(self, rows: Array) -> Array:
        """The observables of each row of a matrix of packed states."""
        return np.array([self.equations.observe(self.unpack(row)) for row in rows])

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        """The observables of one state, and their derivative, which may leave out the flows."""
        equations, y = self.equations, self.unpack(packed)
        return equations.observe(y), equations.observe(equations.derivative(y))
