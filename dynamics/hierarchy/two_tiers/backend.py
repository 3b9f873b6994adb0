"""The back ends for one or two tiers of a small device, and their search for unstable modes.

`TwoTierBackend` builds the equations of `born`, `scba` and `heom2`, and `MarkovBackend` those of
`markov`. Both rest on *frames*: the system's operators at one instant, as matrices on the tiers.

A truncated hierarchy dy/dt = A y can be unstable: A may have an eigenvalue with a positive real
part, and a run then leaves the steady state. The second half of this file looks for such a *growth
rate*, in two ways:

- A real eigenvalue above s changes the sign of det(s − A), which the factors of a solve show.
- A small Krylov space of (s − A)⁻¹ finds the eigenvalues near the shift s. The shifts lie near
  zero and near the slowest *beats*, the Bohr frequencies of the coherences in ρ.

Neither proves stability. There, a mode is an eigenvector of A, and `coupling` is the device's Γ.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import FACTORED, Backend, Builder, OddProblem
from dynamics.hierarchy.equations import Equations, SomeEquations
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.periodic_drive import Cycle, PeriodicDrive
from dynamics.hierarchy.rule import Truncation
from dynamics.hierarchy.two_tiers.cycle import FloquetCycle
from dynamics.hierarchy.two_tiers.driven import SparseDrive
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import Markov
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.integrators.arnoldi import Arnoldi
from dynamics.methods import Method

_CACHED_FRAMES = 4  # more take memory, and fewer are rebuilt when a protocol returns to them
_WORKING_VECTORS = 30  # the copies of the last tier that the estimate of memory allows for
_BYTES_PER_ENTRY = 16.0

# These trade the time of the search for growth against the chance of missing a mode.
_KRYLOV_VECTORS = 12  # at each shift; each takes a solve
_MOST_BEATS = 6  # each takes a factorization
_CHEAP_TO_FACTOR = 50_000  # unknowns; a larger state of two tiers is not searched at its beats
_CROWDED_RATES = 100.0  # in kT: below this, a shift finds only the leads' own slow modes
_WELL_DAMPED = 0.01  # in Γ: if all modes decay faster, the search around zero stops early
# These trade false alarms from rounding against the chance of dismissing a true mode.
_LEAST_GROWTH = 1e-10  # in Γ
_LARGEST_RESIDUAL = 0.05  # of a normalized mode, relative to its growth rate

_sectors_of = lru_cache(maxsize=8)(Sectors)


class SmallBackend(Backend[FockSpace, SomeEquations]):
    """What the back ends with and without memory share: the stored elements and the frames."""

    tuning = FACTORED

    def __init__(self, method: Method, space: FockSpace, flows: tuple[str, ...]) -> None:
        super().__init__(method, space, flows)
        self.resolves_tiny_rates = method.depth == 1
        self._frames: dict[tuple[bytes, bool], SystemOperators] = {}

    @property
    def sectors(self) -> Sectors:
        return _sectors_of(self.space.symmetry, Truncation.of(self.method))

    def frame(self, snapshot: Snapshot, diagonalize: bool = True) -> SystemOperators:
        """Return the system's operators at a snapshot, in the eigenbasis of H or the device's."""
        key = (snapshot.system_key, diagonalize)
        if key not in self._frames:
            if len(self._frames) >= _CACHED_FRAMES:
                oldest = next(iter(self._frames))
                del self._frames[oldest]
            operators = self.space.operators(snapshot, diagonalize)
            self._frames[key] = SystemOperators(self.sectors, operators, diagonalize)
        return self._frames[key]

    def memory(self, modes: Modes, in_time: bool) -> float:
        space = self.space
        depth = self.method.depth
        nodes = modes.count
        families = modes.lead.size
        # With one node in each family, the unknowns of a tier are its stored matrix elements.
        elements = space.symmetry.unknowns([1] * families, Truncation(depth, exchange=False))
        entries: float = _WORKING_VECTORS * elements[-1] * nodes**depth
        # The frames: an element takes part in about two products per state of its block.
        block_entries = int(space.blocks.sizes @ space.blocks.sizes)
        entries += 10 * elements[-1] * block_entries / space.dimension
        if not modes.is_real:  # on the real grid nothing is factored
            # The dense system of ρ, and with a second tier the matrices U(ω) of the first.
            propagators = 5 * elements[1] ** 2 * nodes / families if depth == 2 else 0
            entries += 8 * elements[0] ** 2 + propagators
        return _BYTES_PER_ENTRY * entries


class MarkovBackend(SmallBackend[Markov]):
    """The back end of `markov`, whose state is ρ alone."""

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[Markov]:
        def build(snapshot: Snapshot, frozen: bool) -> Markov:
            return Markov(self.frame(snapshot).counted(counting), modes, snapshot, self.flows[1:])

        return build

    def growth(self, equations: Markov, steady: Array, thorough: bool) -> float:
        return _one_tier_growth(equations, steady) if thorough else 0.0


class TwoTierBackend(SmallBackend[TwoTiers]):
    """The back end of `born`, `scba` and `heom2`."""

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[TwoTiers]:
        def build(snapshot: Snapshot, frozen: bool) -> TwoTiers:
            # Only frozen equations are solved, and so only they need the eigenbasis of H.
            frame = self.frame(snapshot, diagonalize=frozen).counted(counting)
            true_rates = self.method.depth == 1 and frozen and not modes.is_real
            return TwoTiers(frame, modes, snapshot, accuracy, self.flows[1:], true_rates)

        return build

    def driven(
        self, reference: TwoTiers, integrals: int, clamp: Callable[[float], float]
    ) -> SparseDrive | None:
        device = reference.snapshot.device
        integrates_other_flows = len(self.flows) > 1 and integrals > len(device.leads)
        if reference.modes.is_real or device.jumps_move or integrates_other_flows:
            return None
        terms = device.hamiltonian.driven_terms()
        return None if terms is None else SparseDrive(reference, terms, integrals, clamp)

    def quick_cycle(self, periodic_drive: PeriodicDrive, count: int) -> type[Cycle] | None:
        return (
            FloquetCycle
            if FloquetCycle.suits(periodic_drive, self.space.rows.size, count)
            else None
        )

    def odd_problem(self, creator: Array, steady: TwoTiers, state: Array) -> OddProblem:
        """Return the problem of odd parity whose solution gives the spectral function.

        It starts from φ_S·a† + (−1)^n a†·φ_S on each tier n of the steady `state`, where a† is the
        `creator`. `heom2` propagates all three tiers of that. `scba` propagates only the part from
        ρ, with one tier. That is U(ω), Eqs. (11) to (13) of the paper, Jin et al., J. Chem. Phys.
        140, 244111 (2014).
        """
        snapshot = steady.snapshot
        even = self.sectors
        truncation = Truncation(2 if even.exchange else 1)
        odd = Sectors(self.space.symmetry.after(creator != 0), truncation, odd=True)
        frame = SystemOperators(odd, self.space.operators(snapshot), diagonal=True)
        equations = TwoTiers(frame, steady.modes, snapshot, steady.generator.accuracy)
        steady_tiers = steady.generator.split(steady.coordinates.leave(state))
        start = np.zeros(equations.coordinates.size, dtype=complex)
        start_tiers = equations.generator.split(start)
        for n, tier in enumerate(steady_tiers if even.exchange else steady_tiers[:1]):
            left, right = even.products_into(odd, n, creator)
            created = (right + (-1) ** n * left) @ tier.reshape(len(tier), -1)
            start_tiers[n][:] = created.reshape(start_tiers[n].shape)
        return OddProblem(equations, equations.coordinates.enter(start), equations.trace)

    def growth(self, equations: TwoTiers, steady: Array, thorough: bool) -> float:
        if self.method.depth == 1:
            return _one_tier_growth(equations, steady) if thorough else 0.0
        return _two_tier_growth(equations, steady) if thorough else _real_growth(equations)


def _one_tier_growth(equations: Markov | TwoTiers, steady: Array) -> float:
    """Return the growth rate of a mode near one of the slowest beats of ρ, or 0 if none shows."""
    bohr = equations.frame.bohr[0]
    coupling = equations.snapshot.coupling
    start = _random_departure(equations, steady, bohr.size)
    if not start.any():
        return 0.0
    # The shifts lie just off the axis: deep in blockade, one tier is all but singular at zero.
    shifts = (coupling * (1e-6 + 1j * _slowest_beats(bohr, coupling))).tolist()
    return max(_growth_near(shift, equations, start, coupling) for shift in shifts)


def _two_tier_growth(equations: TwoTiers, steady: Array) -> float:
    """Return the growth rate of a slow mode or of one near a slow beat, or 0 if none shows."""
    bohr = equations.frame.bohr[0]
    coupling = equations.snapshot.coupling
    start = _random_departure(equations, steady, bohr.size)
    if not start.any():
        return 0.0
    # The second tier has damped modes at each Bohr frequency, which would hide a shifted beat. So
    # these shifts lie Γ/2 off the axis. The beat at zero is left to the search around zero.
    count = _MOST_BEATS // 2 if equations.coordinates.size < _CHEAP_TO_FACTOR else 0
    shifts = (coupling * (0.5 + 1j * _slowest_beats(bohr, coupling)[1:count])).tolist()
    near_beats = [_growth_near(shift, equations, start, coupling) for shift in shifts]
    if growth := max([_growth_near_zero(equations, start, coupling), *near_beats]):
        return growth
    # At low kT, the leads' own slow modes crowd around zero and hide all others from it. So try
    # the determinant, and then a real shift in each decade between that crowd and Γ.
    if growth := _real_growth(equations):
        return growth
    crowded = _CROWDED_RATES * min(grid.kT for grid in equations.modes.grids)
    shifts = [shift for shift in coupling / 10.0 ** np.arange(1, 7) if shift > crowded]
    return max((_growth_near(shift, equations, start, coupling) for shift in shifts), default=0.0)


def _real_growth(equations: TwoTiers) -> float:
    """Return a real s > 0 at which det(s − A) changes its sign, to 0.1%, or 0 if none shows.

    The determinant is positive at large s. If it is negative just above zero, an odd number of real
    eigenvalues lie between. The factors that gave the steady state tell that at no further cost.
    """

    def is_negative(shift: float) -> bool:
        return equations.hermitian_elimination(shift).sign() == -1

    low = _LEAST_GROWTH * equations.snapshot.coupling
    high = equations.packed.fastest
    if not (is_negative(0.0) and is_negative(low)):
        return 0.0
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        if is_negative(middle):
            low = middle
        else:
            high = middle
    return low


def _random_departure(equations: Equations, steady: Array, elements: int) -> Array:
    """Return a start for the Krylov spaces: dy/dt after a random change of the `elements` of ρ.

    Being a derivative, it is traceless, as a solve at zero needs.
    """
    coordinates = equations.coordinates
    change = np.random.default_rng(0).normal(size=elements)
    hermitian = coordinates.unpack(coordinates.pack(steady + coordinates.product_state(change)))
    return equations.derivative(hermitian)


def _slowest_beats(bohr: Array, coupling: float) -> Array:
    """Return the lowest distinct |Bohr frequencies|, zero included, in Γ and to one decimal."""
    return np.unique(np.abs(bohr.real / coupling).round(1))[:_MOST_BEATS]


def _growth_near_zero(equations: Equations, start: Array, coupling: float) -> float:
    """Return the growth rate of a slow mode, or 0. It reuses the factors of the steady state."""
    packed = equations.packed

    def generator(mode: Array) -> Array:
        # The packed equations act on real vectors only.
        return packed.derivative(mode.real.copy()) + 1j * packed.derivative(mode.imag.copy())

    rate, mode = _least_damped(packed.pack(start), 0.0, packed.resolvent(0.0), coupling)
    return _verified_growth(rate, mode, generator, coupling)


def _growth_near(shift: complex, equations: Equations, start: Array, coupling: float) -> float:
    """Return the growth rate of a mode near the `shift`, or 0."""
    scale = equations.coordinates.scale  # The search runs on states divided by this.

    def search(shift: complex, scaled_start: Array) -> tuple[complex, Array]:
        solve = equations.resolvent(shift)
        return _least_damped(scaled_start, shift, lambda b: solve(b * scale) / scale, coupling)

    def generator(mode: Array) -> Array:
        return equations.derivative(mode * scale) / scale

    rate, mode = search(shift, start / scale)
    if rate.real > _LEAST_GROWTH * coupling:
        # The leads move a beat away from its Bohr frequency; a shift beside it pins it down.
        rate, mode = search(rate + rate.real / 2, mode)
    return _verified_growth(rate, mode, generator, coupling)


def _least_damped(
    start: Array, shift: complex, solve: LinearMap, coupling: float
) -> tuple[complex, Array]:
    """Return the eigenvalue with the largest real part that a Krylov space shows, and its mode.

    `solve` applies (shift − A)⁻¹.
    """
    arnoldi = Arnoldi(start, _KRYLOV_VECTORS)
    # Around zero, half the vectors often show that every mode is well damped.
    sizes = (_KRYLOV_VECTORS // 2, _KRYLOV_VECTORS) if shift == 0 else (_KRYLOV_VECTORS,)
    for size in sizes:
        while arnoldi.size < size and not arnoldi.is_full:
            arnoldi.grow(shift, solve)
        model = arnoldi.model()
        if arnoldi.is_full or model.rates.real.max() < -_WELL_DAMPED * coupling:
            break
    # Modes far from the shift are only guesses, and have large residuals.
    index = np.argmax(np.where(model.residuals < coupling, model.rates.real, -np.inf))
    return complex(model.rates[index]), model.shapes[:, index] @ arnoldi.basis[: arnoldi.size]


def _verified_growth(rate: complex, mode: Array, generator: LinearMap, coupling: float) -> float:
    """Return the real part of `rate` if it is positive and A·mode ≈ rate·mode, and otherwise 0.

    Beside a very slow mode, rounding in the solves invents others. A itself tells the true ones.
    """
    if rate.real <= _LEAST_GROWTH * coupling:
        return 0.0
    residual = np.linalg.norm(generator(mode) - rate * mode)
    return rate.real if residual < _LARGEST_RESIDUAL * rate.real * np.linalg.norm(mode) else 0.0
