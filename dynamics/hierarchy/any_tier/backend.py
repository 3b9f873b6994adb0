"""The general back end, which serves deep tiers, and every tier of a large device.

The modules that load Numba are imported only once equations are built, so that a job that is
refused does not have to wait for it.
"""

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

# The bytes that each unknown takes in a steady state and in a run, measured with
# `scripts/benchmark.py --only memory`.
_STEADY_BYTES = 140
_RUN_BYTES = 360
_COMPILED_CODE_BYTES = 100 * 2**20

# The groups do not depend on the grids, so all the refinements of a job share them.
_groups_of = lru_cache(maxsize=8)(Groups)


class AnyTierBackend(Backend[FockSpace, Any]):
    """Builds equations that store no matrix of the generator, and are solved iteratively."""

    tuning = ITERATED

    def builder(self, modes: Modes, accuracy: float, counting: Array | None = None) -> Builder:
        """Return the function that makes the equations on these `modes` at any snapshot."""
        from dynamics.hierarchy.any_tier.equations import AnyTier, StationaryFirstTier
        from dynamics.hierarchy.any_tier.storage import States

        states = States(_groups_of(self.space.symmetry, Truncation.of(self.method)), modes)
        has_memory = self.method.has_memory
        more_flows = self.flows[1:]
        # With one tier, a rate in blockade can be far below the error of the grid, and must be
        # corrected. Jump operators broaden every transition, so that none has such a tiny rate.
        has_sharp_lines = self.method.depth == 1 and not self.space.is_dissipative

        def build(snapshot: Snapshot, frozen: bool) -> Equations:
            # Solves work in the eigenbasis of H, and `markov` needs one for every derivative.
            operators = self.space.operators(snapshot, frozen or not has_memory)
            equations = AnyTier(
                states,
                operators,
                snapshot,
                accuracy,
                more_flows,
                counting=counting,
                true_rates=has_sharp_lines and frozen,
            )
            return equations if has_memory else StationaryFirstTier(equations)

        return build

    def odd_problem(self, creator: Array, steady: Any, state: Array) -> OddProblem:
        from dynamics.hierarchy.any_tier.equations import odd_problem

        return odd_problem(creator, steady, state)

    def unknowns(self, modes: Modes) -> int:
        """Return how many complex numbers a state on these `modes` has, without building it."""
        return sum(self.space.symmetry.unknowns(modes.nodes, Truncation.of(self.method)))

    def memory(self, modes: Modes, in_time: bool) -> float:
        bytes_per_unknown = _RUN_BYTES if in_time else _STEADY_BYTES
        # Full matrices on the system's states: a few for each family, and some for the system.
        dense_bytes = 16 * (4 * modes.lead.size + 20) * self.space.dimension**2
        return float(bytes_per_unknown * self.unknowns(modes) + dense_bytes + _COMPILED_CODE_BYTES)
