"""What the solvers need from a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.grid import Modes

GROUPED = np.array([-1])  # the first key of a state that is stored in groups


class Equations(ABC):
    """dy/dt = A y of one method, on given grids, at one set of parameters, with ħ = 1.

    The state y is a flat complex vector that begins with the elements of the density matrix. It
    is written in a basis of the equations' own choice; `enter` and `leave` convert from and to
    the device's basis, in which states pass between equations.
    """

    size: int
    keys: list[Array]  # what a saved state needs to say which elements it holds
    noise = 0.0  # the relative error of a solve, if it is iterative
    has_propagator = False
    packed_observed: int | None = None  # how many complex numbers of a packed state are observed
    # Where factoring is cheap: the packed Hermitian part of the solution, plus i times the rest.
    packed_complex_resolvent: Callable[[complex], LinearMap] | None = None

    @property
    @abstractmethod
    def fastest(self) -> float:
        """An estimate of the largest |eigenvalue| of A."""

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
        """Each flow of each lead, then the density in the device's basis, then any i(ω)."""

    def trace(self, y: Array, operators: Array) -> Array:
        """Tr[operator·top tier] for a stack of operators in the device's basis."""
        raise NotImplementedError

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

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        """A saved state, in a layout that may hold more elements."""
        return embedded(keys, state, self.keys, [self.size // self.keys[0].size])

    def enter(self, y: Array) -> Array:
        return y

    def leave(self, y: Array) -> Array:
        return y

    def pack(self, y: Array) -> Array:
        """A physical (Hermitian) state as a balanced real vector: complex numbers, as pairs."""
        return (y / self.scale).view(float)

    def unpack(self, packed: Array) -> Array:
        return packed.view(complex) * self.scale

    def packed_derivative(self, packed: Array) -> Array:
        return self.pack(self.derivative(self.unpack(packed)))

    @property
    @abstractmethod
    def packed_decay(self) -> Array:
        """About the diagonal of −A, for each complex number of a packed state."""

    def packed_resolvent(self, shift: float) -> LinearMap:
        solve = self.resolvent(shift)
        return lambda packed: self.pack(solve(self.unpack(packed)))

    def propagator(self, duration: float) -> LinearMap:
        """With `has_propagator`: e^{At}, on a difference of two states."""
        raise NotImplementedError

    def solve_physical(self, b: Array) -> Array:
        """`resolvent(0)(b)` for a Hermitian b, with the factors that gave the steady state."""
        return self.unpack(self.packed_resolvent(0.0)(self.pack(b)))

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        """`observe`, and its derivative; that may leave out the flows at its start."""
        y = self.unpack(packed)
        return self.observe(y), self.observe(self.derivative(y))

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
    flows: tuple[str, ...] = ("current",)  # what is observed of each lead; see `flows.py`
    conserves_charge = True
    is_iterative = False  # whether each solve takes many passes over the whole state
    largest_state = 1e8  # the length beyond which a state has blown up

    @abstractmethod
    def occupations_of(self, densities: Array) -> Array:
        """Each orbital's occupation, from those elements along the last axis."""

    @abstractmethod
    def transitions(self, snapshot: Snapshot) -> Array:
        """The energies that it takes to add an electron."""

    @abstractmethod
    def has_unique_steady_state(self, snapshot: Snapshot) -> bool: ...

    @abstractmethod
    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        """False if some part is out of the leads' reach at all of these snapshots."""

    @abstractmethod
    def memory(self, modes: Modes, in_time: bool) -> float:
        """The bytes that a steady state, or a run `in_time`, takes on these modes."""

    @abstractmethod
    def builder(self, modes: Modes, accuracy: float) -> Builder:
        """Makes the equations on these modes; `accuracy` bounds any iterative solve."""

    @abstractmethod
    def lowest_eigenvalue(self, densities: Array) -> float:
        """The least eigenvalue of the many-body ρ, over rows of density elements."""

    def moved_to(self, snapshot: Snapshot) -> "HilbertSpace":
        """For a snapshot beside the steady one. Only balanced modes differ there."""
        return self

    def driven(self, reference: Equations, integrals: int, clamp: Callable[[float], float]) -> Any:
        """`DrivenEquations` that are quicker than rebuilding these at each instant, or None."""
        return None

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        """The charge per time that pairing terms and jump operators create."""
        return np.zeros(density.shape[:-1])

    def matrices(self, densities: Array) -> Array:
        return scatter(densities, self.rows, self.columns, self.dimension)


def scatter(elements: Array, rows: Array, columns: Array, dimension: int) -> Array:
    """Full matrices from their kept elements, along the last axis."""
    full = np.zeros((*elements.shape[:-1], dimension, dimension), dtype=complex)
    full[..., rows, columns] = elements
    return full


def is_grouped(keys: Sequence[Array]) -> bool:
    return np.array_equal(keys[0], GROUPED)


def places_in(keys: Array, saved: Array) -> Array:
    """Where each of the `saved` keys is among `keys`."""
    if not np.isin(saved, keys).all():
        raise InputError(
            "The earlier run had couplings that this device never has. Describe the whole "
            "protocol with waveforms in one device, and continue with that."
        )
    order = np.argsort(keys)
    return order[np.searchsorted(keys, saved, sorter=order)]


def embedded(
    saved: Sequence[Array], state: Array, keys: Sequence[Array], widths: Sequence[int]
) -> Array:
    """For states that hold, tier by tier, `widths` numbers under each key."""
    tiers, start = [], 0
    for old, new, width in zip(saved, keys, widths, strict=True):
        tier = np.zeros((new.size, width), dtype=complex)
        tier[places_in(new, old)] = state[start : start + old.size * width].reshape(-1, width)
        tiers.append(tier)
        start += old.size * width
    return np.concatenate(tiers, axis=None)
