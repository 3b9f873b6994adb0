"""The methods on the general storage: deep tiers, and tier 2 of large devices."""

from functools import lru_cache

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.base import Builder, Equations
from dynamics.hierarchy.fock import FockSpace

# Bytes for each unknown, measured with `scripts/benchmark.py --only memory`.
_STEADY_BYTES, _RUN_BYTES = 140, 360
_COMPILED_CODE = 100 * 2**20

groups_of = lru_cache(maxsize=8)(Groups)


class AnyTierSpace(FockSpace):
    """Numba loads only once equations are built, so a job that is refused does not wait for it."""

    is_iterative = True

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        from dynamics.hierarchy.any_tier.equations import AnyTier
        from dynamics.hierarchy.any_tier.markov import StationaryFirstTier
        from dynamics.hierarchy.any_tier.states import States

        states = States(groups_of(self.system.symmetry, self.truncation), modes)

        def build(snapshot: Snapshot, frozen: bool) -> Equations:
            operators = self.system.operators(snapshot, frozen or self.method == "markov")
            equations = AnyTier(states, operators, snapshot, accuracy, self.flows[1:])
            return StationaryFirstTier(equations) if self.method == "markov" else equations

        return build

    def after_creating(
        self, creator: Array, steady: Equations, state: Array
    ) -> tuple[Equations, Array]:
        from dynamics.hierarchy.any_tier.odd import after_creating

        return after_creating(creator, steady, state)

    def unknowns(self, modes: Modes) -> int:
        return sum(self.system.symmetry.unknowns(modes.nodes, self.truncation))

    def memory(self, modes: Modes, in_time: bool) -> float:
        each = _RUN_BYTES if in_time else _STEADY_BYTES
        dense = 16 * (4 * modes.lead.size + 20) * self.dimension**2
        return float(each * self.unknowns(modes) + dense + _COMPILED_CODE)
