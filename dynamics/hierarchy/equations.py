"""What the solvers need from the equations of any method.

Every method is a linear equation for one flat complex vector y, the *state*:

    dy/dt = A y,    with ħ = 1.

The state holds ρ and all auxiliary density operators φ_S of `rule.py`. Its *density* is the stored
elements of ρ. (For `exact`, the density is ⟨a†a⟩, and the equation also has a constant term.)

    Equations          applies A, solves with it, and reads the observables off a state
    Coordinates        says how a state is laid out, and converts it to other layouts
    Packed             is the same equation for real vectors, as the integrators take them
    Memoryless         is the base of the equations whose state is ρ alone
    DrivenEquations    is the form that an exponential integrator takes, when A depends on time

A physical state is Hermitian, so about half of its numbers repeat the others. A *packed* state is a
real vector of numbers of like size, from which a back end may leave that half out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from dynamics.arrays import Array, LinearMap, places
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.eigenbasis import BlockOperators

# The first of the `Coordinates.keys` of a state that is stored in the groups of `any_tier`.
GROUPED = np.array([-1])


class Equations(ABC):
    """The equation dy/dt = A y of one method, on given grids, at one set of parameters."""

    coordinates: "Coordinates"  # the layout and the basis of y
    noise = 0.0  # the relative error of a solve, if it is iterative

    @abstractmethod
    def derivative(self, y: Array) -> Array:
        """Return A y."""

    @abstractmethod
    def resolvent(self, shift: complex) -> LinearMap:
        """Return the map b ↦ (shift − A)⁻¹ b.

        A itself is singular, since it conserves Tr ρ. So at shift 0, b must be traceless, and the
        map gives the traceless solution.
        """

    def rough_resolvent(self, shift: complex) -> LinearMap:
        """Return a preconditioner: `resolvent`, but without any iteration. The shift is not 0."""
        return self.resolvent(shift)

    @abstractmethod
    def steady(self, accuracy: float) -> Array:
        """Return the steady state; raise `ConvergenceError` if rounding may exceed `accuracy`."""

    @abstractmethod
    def observe(self, y: Array) -> Array:
        """Return the observables of a state, as one row.

        First comes each flow (the current, heat or spin) of each lead, and then the density in the
        device's basis. On a grid of real frequencies, the current at each of those, i(ω), follows.
        """

    @property
    @abstractmethod
    def packed(self) -> "Packed":
        """The same equations for packed states."""


SomeEquations = TypeVar("SomeEquations", bound=Equations)


class Coordinates:
    """The layout of states with `size` numbers. By default the density comes first.

    States pass from one set of equations to the next in the device's basis. Equations may work in
    another, such as the eigenbasis of H; `enter` and `leave` convert.
    """

    def __init__(self, size: int, keys: list[Array]) -> None:
        self.size = size
        self._keys = keys

    @property
    def keys(self) -> list[Array]:
        """Integer labels of the stored elements, which are saved with a state to continue a run.

        By default there is one array for each tier. The list is empty if no state can be saved.
        """
        return self._keys

    @property
    def scale(self) -> Array:
        """The natural size of each component of a state."""
        return np.ones(self.size)

    def product_state(self, density: Array) -> Array:
        """Return the state with this density and no correlations with the leads.

        Both are in the device's basis.
        """
        y = np.zeros(self.size, dtype=complex)
        y[: density.size] = density
        return y

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        """Return a `state` that was saved with `keys` in this layout, which may hold more."""
        return embedded(keys, state, self.keys, [self.size // self.keys[0].size])

    def enter(self, y: Array) -> Array:
        """Take a state from the device's basis into that of the equations."""
        return y

    def leave(self, y: Array) -> Array:
        """Take a state from the basis of the equations into the device's."""
        return y

    def pack(self, y: Array) -> Array:
        """Return a Hermitian state as a packed one, with each complex number as two real ones."""
        return (y / self.scale).view(float)

    def unpack(self, packed: Array) -> Array:
        """Return the whole state that a packed one stands for."""
        return packed.view(complex) * self.scale


class Packed(ABC, Generic[SomeEquations]):
    """The `equations` for Hermitian states alone, which `Coordinates.pack` makes real vectors.

    Each method here goes by way of the whole state. A back end overrides those for which half of
    the state is enough.
    """

    # The observables depend on so many complex numbers at the start of a packed state; None is all.
    observed: int | None = None
    # A back end for which factoring is cheap also offers the resolvent at complex shifts. Its
    # solution is x + i·x′, with Hermitian x and x′, and is returned as pack(x) + i·pack(x′).
    complex_resolvent: Callable[[complex], LinearMap] | None = None

    def __init__(self, equations: SomeEquations) -> None:
        self.equations = equations
        self.pack = equations.coordinates.pack
        self.unpack = equations.coordinates.unpack

    @property
    @abstractmethod
    def decay(self) -> Array:
        """An approximation to the diagonal of −A, for each complex number of a packed state."""

    @property
    @abstractmethod
    def fastest(self) -> float:
        """An estimate of the largest |eigenvalue| of A."""

    def derivative(self, packed: Array) -> Array:
        return self.pack(self.equations.derivative(self.unpack(packed)))

    def resolvent(self, shift: float) -> LinearMap:
        """Return b ↦ (shift − A)⁻¹ b. At shift 0 it reuses the factors of the steady state."""
        solve = self.equations.resolvent(shift)
        return lambda packed: self.pack(solve(self.unpack(packed)))

    def observe(self, rows: Array) -> Array:
        """Return the observables of each row of a matrix of packed states."""
        return np.array([self.equations.observe(self.unpack(row)) for row in rows])

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        """Return the observables of one state, and their derivative in time.

        An override may leave the flows out of the derivative.
        """
        equations = self.equations
        y = self.unpack(packed)
        return equations.observe(y), equations.observe(equations.derivative(y))


class DensityCoordinates(Coordinates):
    """The layout of a state that is ρ alone: its elements at `rows` and `columns`, row by row.

    Packing keeps all elements. Both it and unpacking take the Hermitian part.
    """

    def __init__(self, rows: Array, columns: Array, dimension: int) -> None:
        super().__init__(rows.size, [rows * dimension + columns])
        self.rows = rows
        self.columns = columns
        self._transposed = np.lexsort((rows, columns))

    def pack(self, y: Array) -> Array:
        return self.unpack(y).view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.view(complex)
        return (y + y[self._transposed].conj()) / 2


class Memoryless(Equations):
    """Equations whose state is ρ alone, in the device's basis.

    They serve a device with no leads, and both back ends of `markov`. That method is `born` with
    the first tier eliminated adiabatically: each φ_j has its stationary value for the present ρ.
    """

    coordinates: DensityCoordinates
    operators: BlockOperators
    modes: Modes

    @property
    def packed(self) -> Packed:
        return _PackedDensity(self)


class _PackedDensity(Packed[Memoryless]):
    @property
    def decay(self) -> Array:
        energies = self.equations.operators.bare_energies
        elements = self.equations.coordinates
        return 1j * (energies[elements.rows] - energies[elements.columns])

    @property
    def fastest(self) -> float:
        operators = self.equations.operators
        elements = self.equations.coordinates
        bohr = operators.energies[elements.rows] - operators.energies[elements.columns]
        widest = self.equations.modes.lead.size * operators.rate + operators.off_diagonal
        return float(np.abs(bohr).max() + widest)


class DrivenEquations(ABC):
    """Equations whose parameters move, split for an exponential integrator:

        dz/dt = −decay·z + remainder(t, z),    in the device's unit of time.

    The integrator takes the constant diagonal `decay` exactly. The complex vector z starts with the
    integrals over t/ħ of the first `integrals` observables, which give the transferred charge. The
    packed state follows, and its first `observed` numbers give the observables.
    """

    decay: Array
    integrals: int
    observed: int | None

    @abstractmethod
    def remainder(self, t: float, z: Array) -> Array:
        """Return dz/dt + decay·z."""

    @abstractmethod
    def pack(self, y: Array) -> Array:
        """Return the state's part of z, for a state in the device's basis."""

    @abstractmethod
    def unpack(self, packed: Array) -> Array:
        """Return the state in the device's basis, from its part of z."""

    @abstractmethod
    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        """Return two matrices with a row for each time, from the packed states at those times.

        The first holds the observables. Each row of the second ends in the density's derivative.
        """


class Rebuilt(DrivenEquations):
    """Driven equations for any method, which `build(t)` makes anew at each instant.

    The diagonal that is taken exactly is that of the `reference` equations.
    """

    def __init__(
        self, build: Callable[[float], Equations], reference: Equations, hbar: float, integrals: int
    ) -> None:
        self._equations_at = build
        self._coordinates = reference.coordinates
        self._hbar = hbar
        self.integrals = integrals
        self.observed = reference.packed.observed
        self._diagonal = reference.packed.decay
        self.decay = np.append(np.zeros(integrals), self._diagonal / hbar)

    def remainder(self, t: float, z: Array) -> Array:
        equations = self._equations_at(t).packed
        state = z[self.integrals :]
        change = equations.derivative(state.view(float)).view(complex)
        change += self._diagonal * state
        if self.integrals:
            observed = equations.observe(state.view(float)[None])[0]
            change = np.append(observed[: self.integrals], change)
        return change if self._hbar == 1 else change / self._hbar

    def pack(self, y: Array) -> Array:
        return self._coordinates.pack(self._coordinates.enter(y)).view(complex)

    def unpack(self, packed: Array) -> Array:
        return self._coordinates.leave(self._coordinates.unpack(packed.view(float)))

    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        readings = [
            self._equations_at(t).packed.observe_with_change(state)
            for t, state in zip(times.tolist(), packed.view(float), strict=True)
        ]
        values, changes = zip(*readings, strict=True)
        return np.array(values), np.array(changes)


def is_grouped(keys: Sequence[Array]) -> bool:
    """Tell whether a state with these keys was saved by the back end of `any_tier`."""
    return np.array_equal(keys[0], GROUPED)


def places_of_saved(keys: Array, saved: Array) -> Array:
    """Return where each of the `saved` keys is among `keys`. Refuse one that is not there."""
    if not np.isin(saved, keys).all():
        raise InputError(
            "The earlier run had couplings that this device never has. Describe the whole "
            "protocol with waveforms in one device, and continue with that."
        )
    return places(keys, saved)


def embedded(
    saved: Sequence[Array], state: Array, keys: Sequence[Array], widths: Sequence[int]
) -> Array:
    """Move a `state` from the layout of the `saved` keys into that of `keys`, padding with zeros.

    Both layouts go tier by tier, and tier n holds `widths[n]` numbers under each of its keys.
    """
    tiers = []
    start = 0
    for old, new, width in zip(saved, keys, widths, strict=True):
        tier = np.zeros((new.size, width), dtype=complex)
        tier[places_of_saved(new, old)] = state[start : start + old.size * width].reshape(-1, width)
        tiers.append(tier)
        start += old.size * width
    return np.concatenate(tiers, axis=None)
