"""What the solvers need from the equations of any method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from dynamics.arrays import Array, LinearMap, places
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.eigenbasis import BlockOperators

# How a state is written as a vector, and how a saved one finds its way back into it.

GROUPED = np.array([-1])  # the first key of a state that is stored in groups


class Coordinates:
    """Of states with `size` numbers. By default they start with the density, in the device's basis.

    Equations may choose another basis. `enter` and `leave` convert from and to the device's, in
    which states pass from one set of equations to the next.
    """

    def __init__(self, size: int, keys: list[Array]) -> None:
        self.size, self._keys = size, keys

    @property
    def keys(self) -> list[Array]:
        """What a saved state needs to say which elements it holds; empty if none can be saved."""
        return self._keys

    @property
    def scale(self) -> Array:
        """The natural size of each component."""
        return np.ones(self.size)

    def product_state(self, density: Array) -> Array:
        """In the device's basis, the state that has no correlations with the leads."""
        y = np.zeros(self.size, dtype=complex)
        y[: density.size] = density
        return y

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        """A saved state. These coordinates may hold more elements than it did."""
        return embedded(keys, state, self.keys, [self.size // self.keys[0].size])

    def enter(self, y: Array) -> Array:
        return y

    def leave(self, y: Array) -> Array:
        return y

    def pack(self, y: Array) -> Array:
        """A Hermitian state as a real vector of numbers of like size: complex ones, as pairs."""
        return (y / self.scale).view(float)

    def unpack(self, packed: Array) -> Array:
        return packed.view(complex) * self.scale


def is_grouped(keys: Sequence[Array]) -> bool:
    return np.array_equal(keys[0], GROUPED)


def places_of_saved(keys: Array, saved: Array) -> Array:
    """Where each of the `saved` keys is among `keys`."""
    if not np.isin(saved, keys).all():
        raise InputError(
            "The earlier run had couplings that this device never has. Describe the whole "
            "protocol with waveforms in one device, and continue with that."
        )
    return places(keys, saved)


def embedded(
    saved: Sequence[Array], state: Array, keys: Sequence[Array], widths: Sequence[int]
) -> Array:
    """For states that hold, tier by tier, `widths` numbers under each key."""
    tiers, start = [], 0
    for old, new, width in zip(saved, keys, widths, strict=True):
        tier = np.zeros((new.size, width), dtype=complex)
        tier[places_of_saved(new, old)] = state[start : start + old.size * width].reshape(-1, width)
        tiers.append(tier)
        start += old.size * width
    return np.concatenate(tiers, axis=None)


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


# What both back ends of `markov` share: its state is ρ alone, in the device's basis.


class DensityCoordinates(Coordinates):
    """For these elements of ρ, listed row by row."""

    def __init__(self, rows: Array, columns: Array, dimension: int) -> None:
        super().__init__(rows.size, [rows * dimension + columns])
        self.rows, self.columns, self._transposed = rows, columns, np.lexsort((rows, columns))

    def pack(self, y: Array) -> Array:
        return self.unpack(y).view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.view(complex)
        return (y + y[self._transposed].conj()) / 2


class Memoryless(Equations):
    """`born`, with each φ_j at its stationary value for the present ρ."""

    coordinates: DensityCoordinates
    operators: BlockOperators
    modes: Modes

    @property
    def packed(self) -> Packed:
        return _PackedDensity(self)


class _PackedDensity(Packed[Memoryless]):
    @property
    def decay(self) -> Array:
        energies, elements = self.equations.operators.bare_energies, self.equations.coordinates
        return 1j * (energies[elements.rows] - energies[elements.columns])

    @property
    def fastest(self) -> float:
        operators, elements = self.equations.operators, self.equations.coordinates
        bohr = operators.energies[elements.rows] - operators.energies[elements.columns]
        widest = self.equations.modes.lead.size * operators.rate + operators.off_diagonal
        return float(np.abs(bohr).max() + widest)


# Equations whose parameters move, split for an exponential integrator.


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
