"""The back ends for one or two tiers of a small device."""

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
from dynamics.hierarchy.periodic_drive import Cycle, Shaking
from dynamics.hierarchy.rule import Truncation
from dynamics.hierarchy.two_tiers.cycle import FloquetCycle
from dynamics.hierarchy.two_tiers.driven import SparseDrive
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import Markov
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.integrators.arnoldi import Arnoldi
from dynamics.methods import Method

# Look for a mode that grows away from a steady state.

_VECTORS = 12
_BEATS = 6
_CROWDED = 100.0  # in kT
_CHEAP_TO_FACTOR = 50_000


def one_tier_growth(equations: Equations, steady: Array, bohr: Array, coupling: float) -> float:
    """The rate of a growing mode near the slowest of ρ's `bohr` frequencies, or 0."""
    if not (start := _kick(equations, steady, bohr.size)).any():
        return 0.0
    # Deep in blockade the first tier is all but singular at zero itself.
    shifts = (coupling * (1e-6 + 1j * _beats(bohr, coupling))).tolist()
    return max(_growth_near(shift, equations, start, coupling) for shift in shifts)


def two_tier_growth(equations: TwoTiers, steady: Array, coupling: float) -> float:
    """The rate of a growing mode among the slow ones and ρ's slowest beats, or 0."""
    bohr = equations.frame.bohr[0]
    if not (start := _kick(equations, steady, bohr.size)).any():
        return 0.0
    # The second tier has damped modes at each Bohr frequency, which would hide a shifted beat.
    count = _BEATS // 2 if equations.coordinates.size < _CHEAP_TO_FACTOR else 0
    shifts = (coupling * (0.5 + 1j * _beats(bohr, coupling)[1:count])).tolist()
    found = [_growth_near(shift, equations, start, coupling) for shift in shifts]
    if growth := max([_slow_growth(equations, start, coupling), *found]):
        return growth
    # At low kT, the leads' own slow modes crowd around zero and hide all others from it.
    if growth := real_growth(equations, coupling):
        return growth
    slowest = _CROWDED * min(grid.kT for grid in equations.modes.grids)
    shifts = [x for x in coupling / 10.0 ** np.arange(1, 7) if x > slowest]
    return max((_growth_near(x, equations, start, coupling) for x in shifts), default=0.0)


def real_growth(equations: TwoTiers, coupling: float) -> float:
    """Where det(s − A) changes its sign, or 0; the steady state's factors tell if it does."""

    def is_negative(shift: float) -> bool:
        return equations.hermitian_elimination(shift).sign() == -1

    low, high = 1e-10 * coupling, equations.packed.fastest
    if not (is_negative(0.0) and is_negative(low)):
        return 0.0
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_negative(middle) else (low, middle)
    return low


def _kick(equations: Equations, steady: Array, elements: int) -> Array:
    """The derivative after a random change of ρ. It is traceless, as a solve at zero needs."""
    coordinates, change = equations.coordinates, np.random.default_rng(0).normal(size=elements)
    kicked = coordinates.pack(steady + coordinates.product_state(change))
    return equations.derivative(coordinates.unpack(kicked))


def _beats(bohr: Array, coupling: float) -> Array:
    """The slowest frequencies of ρ, in Γ."""
    return np.unique(np.abs(bohr.real / coupling).round(1))[:_BEATS]


def _slow_growth(equations: Equations, start: Array, coupling: float) -> float:
    """With the factors that gave the steady state."""
    packed = equations.packed

    def generator(z: Array) -> Array:
        return packed.derivative(z.real.copy()) + 1j * packed.derivative(z.imag.copy())

    rate, mode = _least_damped(packed.pack(start), 0.0, packed.resolvent(0.0), coupling)
    return _verified(rate, mode, generator, coupling)


def _growth_near(shift: complex, equations: Equations, start: Array, coupling: float) -> float:
    scale = equations.coordinates.scale

    def near(shift: complex, balanced: Array) -> tuple[complex, Array]:
        solve = equations.resolvent(shift)
        return _least_damped(balanced, shift, lambda b: solve(b * scale) / scale, coupling)

    rate, mode = near(shift, start / scale)
    if rate.real > 1e-10 * coupling:
        # The leads move a beat away from its Bohr frequency; a shift beside it pins it down.
        rate, mode = near(rate + rate.real / 2, mode)
    return _verified(rate, mode, lambda z: equations.derivative(z * scale) / scale, coupling)


def _least_damped(
    start: Array, shift: complex, solve: LinearMap, coupling: float
) -> tuple[complex, Array]:
    arnoldi = Arnoldi(start, _VECTORS)
    # Around zero, half the vectors often show that every mode is well damped.
    for size in (_VECTORS // 2, _VECTORS) if shift == 0 else (_VECTORS,):
        while arnoldi.size < size and not arnoldi.is_full:
            arnoldi.grow(shift, solve)
        model = arnoldi.model()
        if arnoldi.is_full or model.rates.real.max() < -0.01 * coupling:
            break
    # Modes far from the shift are only guesses.
    index = np.argmax(np.where(model.residuals < coupling, model.rates.real, -np.inf))
    return complex(model.rates[index]), model.shapes[:, index] @ arnoldi.basis[: arnoldi.size]


def _verified(rate: complex, mode: Array, generator: LinearMap, coupling: float) -> float:
    """Beside a very slow mode, rounding invents others. The generator tells the true ones."""
    if rate.real <= 1e-10 * coupling:
        return 0.0
    residual = np.linalg.norm(generator(mode) - rate * mode)
    return rate.real if residual < 0.05 * rate.real * np.linalg.norm(mode) else 0.0


_KEPT_FRAMES = 4
_WORKING_VECTORS = 30

_sectors_of = lru_cache(maxsize=8)(Sectors)


class SmallBackend(Backend[FockSpace, SomeEquations]):
    """What the methods with and without memory share."""

    tuning = FACTORED

    def __init__(self, method: Method, space: FockSpace, flows: tuple[str, ...]) -> None:
        super().__init__(method, space, flows)
        self.resolves_tiny_rates = method.depth == 1
        self._frames: dict[tuple[bytes, bool], SystemOperators] = {}

    @property
    def sectors(self) -> Sectors:
        return _sectors_of(self.space.symmetry, Truncation.of(self.method))

    def frame(self, snapshot: Snapshot, diagonalize: bool = True) -> SystemOperators:
        key = (snapshot.system_key, diagonalize)
        if key not in self._frames:
            if len(self._frames) >= _KEPT_FRAMES:
                del self._frames[next(iter(self._frames))]
            operators = self.space.operators(snapshot, diagonalize)
            self._frames[key] = SystemOperators(self.sectors, operators, diagonalize)
        return self._frames[key]

    def memory(self, modes: Modes, in_time: bool) -> float:
        space, depth, nodes = self.space, self.method.depth, modes.count
        top, *lower = space.symmetry.unknowns([1] * modes.lead.size, Truncation(depth, False))
        entries: float = _WORKING_VECTORS * lower[-1] * nodes**depth
        # An element takes part in about two products per state of its block.
        entries += 10 * lower[-1] * int(space.blocks.sizes @ space.blocks.sizes) / space.dimension
        if not modes.is_real:  # on the real grid nothing is factored
            entries += 8 * top**2 + (depth - 1) * 5 * lower[0] ** 2 * nodes / modes.lead.size
        return 16.0 * entries


class MarkovBackend(SmallBackend[Markov]):
    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[Markov]:
        def build(snapshot: Snapshot, frozen: bool) -> Markov:
            return Markov(self.frame(snapshot).counted(counting), modes, snapshot, self.flows[1:])

        return build

    def growth(self, equations: Markov, steady: Array, thorough: bool) -> float:
        bohr, coupling = equations.frame.bohr[0], equations.snapshot.coupling
        return one_tier_growth(equations, steady, bohr, coupling) if thorough else 0.0


class TwoTierBackend(SmallBackend[TwoTiers]):
    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[TwoTiers]:
        def build(snapshot: Snapshot, frozen: bool) -> TwoTiers:
            true_rates = self.method.depth == 1 and frozen and not modes.is_real
            frame = self.frame(snapshot, frozen).counted(counting)
            return TwoTiers(frame, modes, snapshot, accuracy, self.flows[1:], true_rates)

        return build

    def driven(
        self, reference: TwoTiers, integrals: int, clamp: Callable[[float], float]
    ) -> SparseDrive | None:
        device = reference.snapshot.device
        sums_other_flows = len(self.flows) > 1 and integrals > len(device.leads)
        if reference.modes.is_real or device.jumps_move or sums_other_flows:
            return None
        terms = device.hamiltonian.driven_terms()
        return None if terms is None else SparseDrive(reference, terms, integrals, clamp)

    def quick_cycle(self, shaking: Shaking, count: int) -> type[Cycle] | None:
        return FloquetCycle if FloquetCycle.suits(shaking, self.space.rows.size, count) else None

    def after_creating(self, creator: Array, steady: TwoTiers, state: Array) -> OddProblem:
        """For `scba` the propagator is U(ω), which has one tier, and acts on ρ alone."""
        snapshot, even = steady.snapshot, self.sectors
        truncation = Truncation(2 if even.exchange else 1)
        odd = Sectors(self.space.symmetry.after(creator != 0), truncation, odd=True)
        frame = SystemOperators(odd, self.space.operators(snapshot), True)
        equations = TwoTiers(frame, steady.modes, snapshot, steady.generator.accuracy)
        tiers = steady.generator.split(steady.coordinates.leave(state))[: 3 if even.exchange else 1]
        start = np.zeros(equations.coordinates.size, dtype=complex)
        for n, (tier, part) in enumerate(
            zip(tiers, equations.generator.split(start), strict=False)
        ):
            left, right = even.products_into(odd, n, creator)
            part[:] = ((right + (-1) ** n * left) @ tier.reshape(len(tier), -1)).reshape(part.shape)
        return OddProblem(equations, equations.coordinates.enter(start), equations.trace)

    def growth(self, equations: TwoTiers, steady: Array, thorough: bool) -> float:
        bohr, coupling = equations.frame.bohr[0], equations.snapshot.coupling
        if self.method.depth == 1:
            return one_tier_growth(equations, steady, bohr, coupling) if thorough else 0.0
        if thorough:
            return two_tier_growth(equations, steady, coupling)
        return real_growth(equations, coupling)
