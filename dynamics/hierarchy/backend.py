"""A back end is one way to store and solve the equations of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.equations import DrivenEquations, Equations, SomeEquations
from dynamics.hierarchy.periodic_drive import Cycle, Shaking
from dynamics.hierarchy.space import Space
from dynamics.methods import Method

# Equations at a snapshot. Unless the flag says that they are frozen there, they need no resolvent.
Builder: TypeAlias = Callable[[Snapshot, bool], SomeEquations]
SomeSpace = TypeVar("SomeSpace", bound=Space)


class Tuning(NamedTuple):
    """What suits one kind of solve. None of it changes a result beyond its error."""

    threads_blas: bool  # whether it spends its time in large dense products
    adds_single_nodes: bool  # whether nodes are so dear that a grid has one more than the last
    kept_equations: int  # the frozen ones whose factors a run keeps
    explicit_steps: float  # within the time that a drive takes to change; beyond, implicit ones pay
    spectrum_margin: float  # by which a spectrum's model is held below the precision
    spectrum_offset: float  # in Γ: how far from the real axis a spectrum's solves are made
    largest_state: float = 1e8  # the length beyond which a state has blown up


FACTORED = Tuning(True, False, 3, 1500, spectrum_margin=10, spectrum_offset=0.0)
ITERATED = Tuning(False, True, 1, 15_000, spectrum_margin=1, spectrum_offset=0.5)


class OddProblem(NamedTuple):
    """What a spectral function propagates: (−1)^n a†·φ_S + φ_S·a† of a steady state."""

    equations: Equations  # for operators of odd parity
    start: Array
    trace: Callable[[Array, Array], Array]  # Tr[operator·top tier] of (state, stack of operators)


class Backend(ABC, Generic[SomeSpace, SomeEquations]):
    """For one job, before any grid is chosen. `flows` are what is observed of each lead."""

    tuning: Tuning
    resolves_tiny_rates = False  # whether its steady states do, as no linear solve can
    spins_are_alike = False  # whether two orbitals are known to mirror each other

    def __init__(self, method: Method, space: SomeSpace, flows: tuple[str, ...]) -> None:
        self.method, self.space, self.flows = method, space, flows

    @abstractmethod
    def memory(self, modes: Modes, in_time: bool) -> float:
        """The bytes that a steady state, or a run `in_time`, takes on these modes."""

    @abstractmethod
    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[SomeEquations]:
        """Makes the equations on these modes; `accuracy` bounds any iterative solve.

        Each D that acts from the right is multiplied, and each D† divided, by the `counting`
        factor of its family.
        """

    def after_creating(self, creator: Array, steady: SomeEquations, state: Array) -> OddProblem:
        """For every many-body method that has a spectrum."""
        raise NotImplementedError

    # The rest are shortcuts and checks that only some back ends have.

    def moved_to(self, snapshot: Snapshot) -> "Backend[SomeSpace, SomeEquations]":
        """For a snapshot beside the steady one, if its modes differ there."""
        return self

    def driven(
        self, reference: SomeEquations, integrals: int, clamp: Callable[[float], float]
    ) -> DrivenEquations | None:
        """Equations under a drive, if there is a quicker way than building them at each instant."""
        return None

    def quick_cycle(self, shaking: Shaking, count: int) -> type[Cycle] | None:
        """Equations at so many times of a period, if some suit this drive better than `Cycle`."""
        return None

    def propagator(self, equations: SomeEquations) -> Callable[[float], LinearMap] | None:
        """t ↦ e^{At}, on a difference of two states, if it has a closed form."""
        return None

    def growth(self, equations: SomeEquations, steady: Array, thorough: bool) -> float:
        """The rate of a mode that is found to grow away from the `steady` state, or 0."""
        return 0.0
