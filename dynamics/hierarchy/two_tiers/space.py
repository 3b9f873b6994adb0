"""The methods up to tier 2 on the shortcuts."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Builder, Equations
from dynamics.hierarchy.fock import FockSpace, System
from dynamics.hierarchy.rule import Truncation
from dynamics.hierarchy.symmetry import Symmetry
from dynamics.hierarchy.two_tiers.driven import SparseDrive
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.large import BlockProducts, LargeOperators
from dynamics.hierarchy.two_tiers.markov import Markov
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors

_KEPT_FRAMES = 4
_WORKING_VECTORS = 30

sectors_of = lru_cache(maxsize=8)(Sectors)
_block_products = lru_cache(maxsize=2)(BlockProducts)


class TwoTierSpace(FockSpace):
    """With `is_iterative`, for one tier of a large device."""

    def __init__(
        self, method: str, system: System, flows: tuple[str, ...], is_iterative: bool = False
    ) -> None:
        super().__init__(method, system, flows)
        self.is_iterative = is_iterative
        self._frames: dict[tuple[bytes, bool], SystemOperators] = {}

    @property
    def sectors(self) -> Sectors:
        return sectors_of(self.system.symmetry, self.truncation)

    def frame(self, snapshot: Snapshot, diagonalize: bool = True) -> SystemOperators:
        key = (snapshot.system_key, diagonalize)
        if key not in self._frames:
            if len(self._frames) >= _KEPT_FRAMES:
                del self._frames[next(iter(self._frames))]
            sectors, operators = self.sectors, self.system.operators(snapshot, diagonalize)
            if self.is_iterative:
                self._frames[key] = LargeOperators(sectors, operators, _block_products(sectors))
            else:
                self._frames[key] = SystemOperators(sectors, operators, diagonalize)
        return self._frames[key]

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        flows = self.flows[1:]

        def build(snapshot: Snapshot, frozen: bool) -> Equations:
            if self.method == "markov":
                return Markov(self.frame(snapshot), modes, snapshot, flows)
            exact_rates = self.method == "born" and frozen and not modes.is_real
            frame = self.frame(snapshot, frozen)
            return TwoTiers(frame, modes, snapshot, accuracy, flows, exact_rates)

        return build

    def driven(self, reference: Equations, integrals: int, clamp: Callable[[float], float]) -> Any:
        device = self.system.device
        if not isinstance(reference, TwoTiers) or self.is_iterative or reference.modes.is_real:
            return None
        if device.jumps_move or (len(self.flows) > 1 and integrals > len(device.leads)):
            return None
        terms = reference.snapshot.device.hamiltonian.driven_terms()
        return terms and SparseDrive(reference, terms, integrals, clamp)

    def after_creating(
        self, creator: Array, steady: Equations, state: Array
    ) -> tuple[Equations, Array]:
        """For `scba` the propagator is U(ω), which has one tier, and acts on ρ alone."""
        assert isinstance(steady, TwoTiers)
        snapshot, even = steady.snapshot, self.sectors
        symmetry: Symmetry = self.system.symmetry.after(creator != 0)
        odd = Sectors(symmetry, self.truncation if even.exchange else Truncation(1), odd=True)
        frame = SystemOperators(odd, self.system.operators(snapshot), True)
        equations = TwoTiers(frame, steady.modes, snapshot, steady.accuracy)
        tiers = steady.split(steady.leave(state))[: 3 if even.exchange else 1]
        start = np.zeros(equations.size, dtype=complex)
        for n, (tier, part) in enumerate(zip(tiers, equations.split(start), strict=False)):
            left, right = even.products_into(odd, n, creator)
            part[:] = ((right + (-1) ** n * left) @ tier.reshape(len(tier), -1)).reshape(part.shape)
        return equations, equations.enter(start)

    def memory(self, modes: Modes, in_time: bool) -> float:
        symmetry, depth, nodes = self.system.symmetry, self.truncation.depth, modes.count
        top, first, *last = symmetry.unknowns([1] * modes.lead.size, Truncation(depth, False))
        if self.is_iterative:
            dense = (4 * modes.lead.size + 20) * self.dimension**2 + 3 * (self.dimension + 400) ** 2
            return 16.0 * (dense + first * nodes * (60 if in_time else 12))
        entries = _WORKING_VECTORS * [first, *last][-1] * nodes**depth + 8 * top**2
        # An element takes part in about two products per state of its block.
        sizes = self.system.blocks.sizes
        entries += 10 * [first, *last][-1] * int(sizes @ sizes) / self.dimension
        if last and not modes.is_real:
            entries += 5 * first**2 * nodes / modes.lead.size
        return 16.0 * entries
