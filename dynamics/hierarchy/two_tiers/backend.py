"""The back ends for one or two tiers of a small device."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import FACTORED, Backend, Builder, OddProblem
from dynamics.hierarchy.cycle import Cycle
from dynamics.hierarchy.equations import SomeEquations
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.rule import Truncation
from dynamics.hierarchy.shaking import Shaking
from dynamics.hierarchy.two_tiers.cycle import FloquetCycle
from dynamics.hierarchy.two_tiers.driven import SparseDrive
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.markov import Markov
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.hierarchy.two_tiers.stability import one_tier_growth, real_growth, two_tier_growth
from dynamics.methods import Method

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
