"""The general back end: deep tiers, and every tier of a large device."""

from functools import lru_cache
from typing import Any

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.backend import ITERATED, Backend, Builder, OddProblem
from dynamics.hierarchy.equations import Equations
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.rule import Truncation

# Bytes for each unknown, measured with `scripts/benchmark.py --only memory`.
_STEADY_BYTES, _RUN_BYTES = 140, 360
_COMPILED_CODE = 100 * 2**20

_groups_of = lru_cache(maxsize=8)(Groups)


class AnyTierBackend(Backend[FockSpace, Any]):
    """Numba loads only once equations are built, so a job that is refused does not wait for it."""

    tuning = ITERATED

    def builder(self, modes: Modes, accuracy: float, counting: Array | None = None) -> Builder:
        from dynamics.hierarchy.any_tier.equations import AnyTier, StationaryFirstTier
        from dynamics.hierarchy.any_tier.storage import States

        states = States(_groups_of(self.space.symmetry, Truncation.of(self.method)), modes)
        has_memory, flows = self.method.has_memory, self.flows[1:]
        # Jump operators broaden every transition, so that none has a tiny rate.
        has_sharp_lines = self.method.depth == 1 and not self.space.is_dissipative

        def build(snapshot: Snapshot, frozen: bool) -> Equations:
            operators = self.space.operators(snapshot, frozen or not has_memory)
            true_rates = has_sharp_lines and frozen
            own = AnyTier(states, operators, snapshot, accuracy, flows, False, counting, true_rates)
            return own if has_memory else StationaryFirstTier(own)

        return build

    def after_creating(self, creator: Array, steady: Any, state: Array) -> OddProblem:
        from dynamics.hierarchy.any_tier.equations import after_creating

        return after_creating(creator, steady, state)

    def unknowns(self, modes: Modes) -> int:
        return sum(self.space.symmetry.unknowns(modes.nodes, Truncation.of(self.method)))

    def memory(self, modes: Modes, in_time: bool) -> float:
        each = _RUN_BYTES if in_time else _STEADY_BYTES
        dense = 16 * (4 * modes.lead.size + 20) * self.space.dimension**2
        return float(each * self.unknowns(modes) + dense + _COMPILED_CODE)
