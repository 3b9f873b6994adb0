"""The back end of `converged`, at one cut."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis, LeadsApart
from dynamics.grids.closure import Closure
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import ITERATED, Backend, Builder, OddProblem
from dynamics.hierarchy.balanced.cut import Cut
from dynamics.hierarchy.balanced.elements import Elements
from dynamics.hierarchy.balanced.equations import CutEquations
from dynamics.hierarchy.balanced.hierarchy import Hierarchy
from dynamics.hierarchy.balanced.layout import Layout, Term
from dynamics.hierarchy.balanced.modes import BalancedModes
from dynamics.hierarchy.fock import FockSpace
from dynamics.methods import CONVERGED

_FIRST_BUDGET = 2.5  # beyond the cost of two tiers
_CLOSING_FREQUENCY = 0.3  # of the range of energies
# Bytes, measured with `scripts/benchmark.py --only memory`: for each unknown, and for each entry
# of a block, in a steady state and in a run.
_BYTES = {False: (4_000, 20), True: (4_000, 64)}

_closure = lru_cache(maxsize=3)(Closure)


def cut_backends(
    balanced: BalancedModes,
    modes: Modes,
    leads_apart: LeadsApart,
    depth: int,
    nearby: Sequence[tuple[Snapshot, Modes]] = (),
) -> Iterator["CutBackend"]:
    """Ever wider ones, until no operator of at most `depth` modes is left out."""
    basis, *moved = balanced.bases(modes, leads_apart, nearby)
    beside = {snapshot: own for (snapshot, _), own in zip(nearby, moved, strict=True)}
    first = Cut(basis, balanced.elements, 2 * balanced.tier_cost + _FIRST_BUDGET, depth)
    return (CutBackend(balanced, cut, beside) for cut in first.widening())


class CutBackend(Backend[FockSpace, CutEquations]):
    """`beside` has the modes at the two snapshots between which a slope is taken, if one is."""

    tuning = ITERATED._replace(largest_state=1e3)  # a cut that grows is given up at once

    def __init__(self, balanced: BalancedModes, cut: Cut, beside: dict[Snapshot, Basis]) -> None:
        super().__init__(CONVERGED, balanced.space, balanced.flows)
        self._balanced, self.cut, self._beside = balanced, cut, beside
        self._basis, self._snapshots = cut.basis, balanced.snapshots
        self.spins_are_alike = balanced.flip is not None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.cut, self._balanced.flip)

    def with_limits(self, budget: float, depth: int) -> "CutBackend":
        return CutBackend(self._balanced, self.cut.with_limits(budget, depth), self._beside)

    def moved_to(self, snapshot: Snapshot) -> "CutBackend":
        moved = copy.copy(self)
        moved._basis, moved._snapshots = self._beside[snapshot], [snapshot]
        return moved

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder[CutEquations]:
        balanced, mu = self._balanced, np.mean([x.mu for x in self._snapshots], axis=0)
        closure = _closure(self._basis, tuple(mu), _CLOSING_FREQUENCY * balanced.energy)
        closure.fill(self.cut.modes_by_family)
        hierarchy = Hierarchy(
            self.space,
            self._snapshots,
            self.layout,
            self._basis,
            closure,
            modes,
            balanced.energy,
            balanced.half_width,
            self.flows[1:],
        )
        return lambda snapshot, frozen: CutEquations(
            hierarchy, snapshot, frozen, accuracy, counting
        )

    def after_creating(self, creator: Array, steady: CutEquations, state: Array) -> OddProblem:
        even, elements = self.cut, Elements(self.space.symmetry.after(creator != 0))
        layout = Layout(Cut(even.basis, elements, even.budget, even.depth), None)
        source, one = even.find(layout.cut.sets), np.eye(self.space.dimension)
        target, source = np.flatnonzero(source >= 0), source[source >= 0]
        sides = ((creator, one), (-1) ** even.tier[source]), ((one, creator), np.ones(source.size))
        terms = [
            Term(target, source, factor, even.elements.product([pair], onto=elements))
            for pair, factor in sides
        ]
        odd = replace(steady.hierarchy, layout=layout, odd=True)
        equations = CutEquations(odd, steady.snapshot, True, steady.accuracy)
        return OddProblem(equations, layout.matrix(terms, self.layout) @ state, equations.trace)

    def memory(self, modes: Modes, in_time: bool) -> float:
        _, first, operators = np.unique(self.cut.group, return_index=True, return_counts=True)
        entries = float(self.cut.widths[first] @ operators**2)
        stored = np.dot(_BYTES[in_time], [self.cut.widths.sum(), entries]) / (
            1 + self.spins_are_alike
        )
        return float(stored + 16 * (8 * modes.lead.size + 20) * self.space.dimension**2)
