"""The back end of `converged`, at one cut."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis, Closure, LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backend import ITERATED, Backend, Builder, OddProblem
from dynamics.hierarchy.balanced.cut import Cut, Elements
from dynamics.hierarchy.balanced.hierarchy import Hierarchy, Readout
from dynamics.hierarchy.balanced.layout import Layout, Term
from dynamics.hierarchy.balanced.modes import BalancedModes
from dynamics.hierarchy.balanced.resolvent import CutResolvents, Eigenframe
from dynamics.hierarchy.equations import Coordinates, Equations, Packed
from dynamics.hierarchy.fock import FockSpace
from dynamics.integrators.linear_systems import noise_for
from dynamics.methods import CONVERGED

# The cut hierarchy at one snapshot.

_BROADENING = 0.3  # in Δ: what the tiers below an operator add to its rate, roughly


class CutEquations(Equations):
    """In the device's basis. `accuracy` bounds the iterative solves.

    Unless `frozen`, they are one instant of many, and get no matrix of their own; they
    are then packed in the coordinates of `hierarchy.py`.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        snapshot: Snapshot,
        frozen: bool,
        accuracy: float,
        counting: Array | None = None,
    ) -> None:
        self.hierarchy, self.snapshot, self.accuracy = hierarchy, snapshot, accuracy
        self._layout, self.frozen, self._counting = hierarchy.layout, frozen, counting
        self.coordinates, self.noise = _CutCoordinates(hierarchy, frozen), noise_for(accuracy)

    def derivative(self, y: Array) -> Array:
        change = self._parts[0][1] @ y
        for weight, matrix in self._parts[1:]:
            change += matrix @ (weight * y)
        return change

    def resolvent(self, shift: complex) -> LinearMap:
        return self._at_zero if shift == 0 else self._resolvents.at(shift, False)

    def rough_resolvent(self, shift: complex) -> LinearMap:
        return self._resolvents.at(shift, False, iterates=False)

    def steady(self, accuracy: float) -> Array:
        return self._at_zero(self._resolvents.source)

    def observe(self, y: Array) -> Array:
        rho, space = self._layout.density(y), self.hierarchy.space
        return np.append(self._readout(y, rho), rho[space.rows, space.columns])

    def trace(self, y: Array, operators: Array) -> Array:
        return np.einsum("nij,ji->n", operators, self._layout.density(y))

    @property
    def packed(self) -> Packed:
        return _PackedCut(self)

    @cached_property
    def _parts(self) -> list[tuple[float, csr_array]]:
        """Weights and matrices whose sum is A."""
        if self.frozen:
            return [(1.0, self.hierarchy.matrix(self.snapshot, self._counting))]
        return self.hierarchy.blend.at(self.snapshot)

    @property
    def matrix(self) -> csr_array:
        (_, total), *others = self._parts
        return sum((weight * matrix for weight, matrix in others), total)

    @cached_property
    def _resolvents(self) -> CutResolvents:
        frame, width = (
            Eigenframe(self.hierarchy, self.snapshot),
            _BROADENING * self.hierarchy.half_width,
        )
        return CutResolvents(self._layout, self.matrix, frame, width, self.noise)

    @cached_property
    def _at_zero(self) -> LinearMap:
        return self._resolvents.at(0.0, not self.hierarchy.odd)

    @cached_property
    def _readout(self) -> Readout:
        return self.hierarchy.readout(self.snapshot)


class _CutCoordinates(Coordinates):
    def __init__(self, hierarchy: Hierarchy, frozen: bool) -> None:
        # A cut's state means nothing on other modes, so it has no keys to be saved under.
        super().__init__(hierarchy.layout.size, [])
        self._hierarchy, self._frozen = hierarchy, frozen

    def product_state(self, density: Array) -> Array:
        return self._hierarchy.layout.product_state(self._hierarchy.space.matrices(density))

    def pack(self, y: Array) -> Array:
        packed = y.astype(complex) if self._frozen else self._hierarchy.stiff_blocks.inward(y)
        return packed.view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.astype(float).view(complex)
        return y if self._frozen else self._hierarchy.stiff_blocks.outward(y)


class _PackedCut(Packed[CutEquations]):
    @property
    def decay(self) -> Array:
        own = self.equations
        return -own.matrix.diagonal() if own.frozen else own.hierarchy.stiff_blocks.decay

    @property
    def fastest(self) -> float:
        own = self.equations
        operators = own.hierarchy.space.operators(own.snapshot, diagonalize=False)
        return float(np.abs(own.matrix.diagonal()).max() + operators.off_diagonal)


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
