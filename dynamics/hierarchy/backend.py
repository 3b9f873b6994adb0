"""The interface of a back end, which is one way to store and solve the equations of a method.

Equations dy/dt = A y are made in three steps, so that what is costly is done least often:

    backend = backends[method]                  once for a job
    build = backend.builder(modes, accuracy)    once for each grid of the leads' frequencies
    equations = build(snapshot, frozen)         at each instant

A *snapshot* is all parameters of the device at one instant. *Frozen* equations can be solved there,
for a steady state or a resolvent (s − A)⁻¹. Others need only apply A, and may be cheaper to make.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.equations import DrivenEquations, Equations, SomeEquations
from dynamics.hierarchy.periodic_drive import Cycle, PeriodicDrive
from dynamics.hierarchy.space import Space
from dynamics.methods import Method

Builder: TypeAlias = Callable[[Snapshot, bool], SomeEquations]  # (snapshot, frozen) ↦ equations
_SomeSpace = TypeVar("_SomeSpace", bound=Space)


class Tuning(NamedTuple):
    """Settings that suit the way a back end solves. None changes a result beyond its error."""

    # Whether the time goes into large dense products, which gain from several BLAS threads.
    threads_blas: bool
    # Whether nodes are so costly that each finer grid should have only one more than the last.
    adds_single_nodes: bool
    # How many frozen equations a run keeps. Each holds its factors in memory, and saves factoring
    # again when a waveform returns to the same parameters.
    kept_equations: int
    # The most explicit steps within the time that a drive takes to change. Beyond that, implicit
    # steps are cheaper, although each needs a solve.
    explicit_steps: float
    # The factor by which a spectrum's Krylov model is held below the precision. It costs solves.
    spectrum_margin: float
    # How far from the real axis a spectrum's solves are made, in units of Γ.
    spectrum_offset: float
    # The norm beyond which a state counts as having blown up.
    largest_state: float = 1e8


# For back ends that factor s − A, after which a solve is cheap and exact.
FACTORED = Tuning(
    threads_blas=True,
    adds_single_nodes=False,
    kept_equations=3,
    explicit_steps=1500,
    spectrum_margin=10,
    spectrum_offset=0.0,
)
# For back ends whose solves are iterative, and so are costly and inexact.
ITERATED = Tuning(
    threads_blas=False,
    adds_single_nodes=True,
    kept_equations=1,
    explicit_steps=15_000,
    spectrum_margin=1,
    spectrum_offset=0.5,
)


class OddProblem(NamedTuple):
    """The initial-value problem behind a spectral function, for operators of odd fermion parity.

    It starts from (−1)^n a†·φ_S + φ_S·a†, where φ_S are the auxiliary density operators of a steady
    state and n is their tier.
    """

    equations: Equations
    start: Array
    # Takes a state and a stack of operators, and returns Tr[operator·φ_∅] for each of those.
    trace: Callable[[Array, Array], Array]


class Backend(ABC, Generic[_SomeSpace, SomeEquations]):
    """The maker of one method's equations for one job, before any grid is chosen.

    `space` holds the states of the system. `flows` names what is observed of each lead, such as
    "current", "heat" and "spin".
    """

    tuning: Tuning
    # Whether steady states stay accurate for rates that a linear solve would lose in rounding.
    resolves_tiny_rates = False
    # Whether the two spin orbitals are known to mirror each other.
    spins_are_alike = False

    def __init__(self, method: Method, space: _SomeSpace, flows: tuple[str, ...]) -> None:
        self.method = method
        self.space = space
        self.flows = flows

    @abstractmethod
    def memory(self, modes: Modes, in_time: bool) -> float:
        """Estimate the bytes that a steady state, or a run `in_time`, takes on these modes."""

    @abstractmethod
    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[SomeEquations]:
        """Return the function that makes the equations on these modes at any snapshot.

        `accuracy` bounds the error of any iterative solve. `counting` has a factor for each family,
        that is for each of the operators D = d† and D = d of the leads' channels. Where D acts from
        the right it is multiplied by this factor, and D† is divided by it. That is how counting
        fields enter.
        """

    def odd_problem(self, creator: Array, steady: SomeEquations, state: Array) -> OddProblem:
        """Return the problem that starts with `creator`, an a†, acting on a steady `state`.

        `steady` are the equations of that state. Every many-body method that has a spectral
        function overrides this.
        """
        raise NotImplementedError

    # The rest are shortcuts and checks that only some back ends have.

    def moved_to(self, snapshot: Snapshot) -> "Backend[_SomeSpace, SomeEquations]":
        """Return the back end for a snapshot right beside the steady one, as dI/dV needs.

        It is another one only if the modes follow the bias, as balanced modes do.
        """
        return self

    def driven(
        self, reference: SomeEquations, integrals: int, clamp: Callable[[float], float]
    ) -> DrivenEquations | None:
        """Return equations under a drive that are quicker than new ones at each instant, or None.

        `reference` are the equations at a typical instant, and the first `integrals` observables
        are integrated over time. `clamp` moves a time into the present segment of the waveforms.
        """
        return None

    def quick_cycle(self, periodic_drive: PeriodicDrive, count: int) -> type[Cycle] | None:
        """Return a subclass of `Cycle` that is quicker for this periodic drive, or None.

        `count` is the number of times at which the period is sampled.
        """
        return None

    def propagator(self, equations: SomeEquations) -> Callable[[float], LinearMap] | None:
        """Return t ↦ e^{At}, for a difference of two states, or None if it has no closed form."""
        return None

    def growth(self, equations: SomeEquations, steady: Array, thorough: bool) -> float:
        """Look for an eigenvector of A that grows away from the `steady` state.

        Return its rate, or 0 if none is found. `thorough` asks for a wider, slower search.
        """
        return 0.0
