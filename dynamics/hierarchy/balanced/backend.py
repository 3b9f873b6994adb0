"""The back end of `converged`, which has one instance for each cut of the hierarchy.

A *cut* keeps the auxiliary density operators whose balanced modes cost at most a budget Λ together.
`cut_backends` yields a `CutBackend` for ever larger Λ. Each of those builds `CutEquations`,

    dy/dt = A y,

at any *snapshot*, which is the device's parameters at one instant. The generator A is sparse.
"""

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
from dynamics.hierarchy.balanced.resolvent import CutResolvents
from dynamics.hierarchy.equations import Coordinates, Equations, Packed
from dynamics.hierarchy.fock import FockSpace
from dynamics.integrators.linear_systems import solve_error_for
from dynamics.methods import CONVERGED

# The first cut has this much budget beyond the cost of two tiers. With more, a hard job skips some
# rough cuts, and an easy one solves larger cuts than it needs.
_FIRST_BUDGET = 2.5
# The modes beyond the cut are eliminated at this fraction of the device's range of energies. The
# elimination is exact there, so a lower value favours slow motion, and a higher one fast motion.
_CLOSING_FREQUENCY = 0.3

# The bytes for each unknown, and for each entry of the preconditioner's dense blocks in a steady
# state and in a run. They were measured with `scripts/benchmark.py --only memory`.
_BYTES_PER_UNKNOWN = 4_000
_STEADY_BYTES_PER_ENTRY = 20
_RUN_BYTES_PER_ENTRY = 64

# All cuts of a job share a closure, and each computes only the part that is still missing.
_closure_of = lru_cache(maxsize=3)(Closure)


def cut_backends(
    balanced: BalancedModes,
    modes: Modes,
    leads_apart: LeadsApart,
    depth: int,
    nearby: Sequence[tuple[Snapshot, Modes]] = (),
) -> Iterator["CutBackend"]:
    """Return back ends for ever wider cuts, until no operator of up to `depth` modes is left out.

    All of them use the same balanced modes, which are mixed from the poles in `modes`. For a slope
    such as dI/dV, `nearby` has the snapshot on either side, each with its poles.
    """
    basis, *nearby_bases = balanced.bases(modes, leads_apart, nearby)
    basis_at = dict(zip([snapshot for snapshot, _ in nearby], nearby_bases, strict=True))
    first = Cut(basis, balanced.elements, 2 * balanced.tier_cost + _FIRST_BUDGET, depth)
    return (CutBackend(balanced, cut, basis_at) for cut in first.widening())


class CutBackend(Backend[FockSpace, "CutEquations"]):
    """Builds the equations of one `cut`.

    `basis_at` has the modes at the two snapshots between which a slope is taken, if one is.
    """

    tuning = ITERATED._replace(largest_state=1e3)  # a cut that grows is given up at once

    def __init__(self, balanced: BalancedModes, cut: Cut, basis_at: dict[Snapshot, Basis]) -> None:
        super().__init__(CONVERGED, balanced.space, balanced.flows)
        self.cut = cut
        self.spins_are_alike = balanced.flip is not None
        self._balanced = balanced
        self._basis_at = basis_at
        self._basis = cut.basis
        self._snapshots = balanced.snapshots

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.cut, self._balanced.flip)

    def with_limits(self, budget: float, depth: int) -> "CutBackend":
        """Return the back end of the cut in the same modes with another budget and depth."""
        return CutBackend(self._balanced, self.cut.with_limits(budget, depth), self._basis_at)

    def moved_to(self, snapshot: Snapshot) -> "CutBackend":
        """Return a back end with the same operators, in the modes of one side of a slope."""
        moved = copy.copy(self)
        moved._basis = self._basis_at[snapshot]
        moved._snapshots = [snapshot]
        return moved

    def builder(
        self, modes: Modes, accuracy: float, counting: Array | None = None
    ) -> Builder["CutEquations"]:
        """Return the function that makes the equations at any snapshot.

        The modes beyond the cut are eliminated once for all snapshots, at the mean of each μ.
        """
        balanced = self._balanced
        mean_mu = np.mean([snapshot.mu for snapshot in self._snapshots], axis=0)
        closure = _closure_of(self._basis, tuple(mean_mu), _CLOSING_FREQUENCY * balanced.energy)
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

    def odd_problem(self, creator: Array, steady: "CutEquations", state: Array) -> OddProblem:
        """Return the equations of odd parity, and the start, whose propagation gives a spectrum.

        The start is (−1)^n a†·φ_S + φ_S·a† on each tier n of the steady `state`, where a† is the
        `creator`. An added electron breaks the symmetry of the spins, so all of it is stored.
        """
        even_cut = self.cut
        odd_elements = Elements(self.space.symmetry.after(creator != 0))
        odd_cut = Cut(even_cut.basis, odd_elements, even_cut.budget, even_cut.depth)
        odd_layout = Layout(odd_cut, None)

        counterpart = even_cut.find(odd_cut.sets)
        target = np.flatnonzero(counterpart >= 0)
        source = counterpart[target]
        one = np.eye(self.space.dimension)
        from_left = even_cut.elements.product([(creator, one)], onto=odd_elements)
        from_right = even_cut.elements.product([(one, creator)], onto=odd_elements)
        terms = [
            Term(target, source, (-1) ** even_cut.tier[source], from_left),
            Term(target, source, np.ones(source.size), from_right),
        ]
        start = odd_layout.matrix(terms, self.layout) @ state

        hierarchy = replace(steady.hierarchy, layout=odd_layout, odd=True)
        equations = CutEquations(hierarchy, steady.snapshot, frozen=True, accuracy=steady.accuracy)
        return OddProblem(equations, start, equations.trace)

    def memory(self, modes: Modes, in_time: bool) -> float:
        # The rates mix the operators of a group, which gives a dense block for each element.
        _, first, group_sizes = np.unique(self.cut.group, return_index=True, return_counts=True)
        block_entries = float(self.cut.widths[first] @ group_sizes**2)
        bytes_per_entry = _RUN_BYTES_PER_ENTRY if in_time else _STEADY_BYTES_PER_ENTRY
        cut_bytes = _BYTES_PER_UNKNOWN * self.cut.widths.sum() + bytes_per_entry * block_entries
        if self.spins_are_alike:
            cut_bytes /= 2
        # Full matrices on the system's states: a few for each channel, and some for the system.
        dense_bytes = 16 * (8 * modes.lead.size + 20) * self.space.dimension**2
        return float(cut_bytes + dense_bytes)


class CutEquations(Equations):
    """The cut hierarchy at one `snapshot`, in the device's basis.

    Args:
        frozen: Whether the equations get a matrix of their own, as they need for being solved.
            Otherwise they are one instant of a drive, and A is a weighted sum of a few matrices
            that all instants share.
        accuracy: The relative accuracy of the results, which bounds the iterative solves.
        counting: The factor that a counting field gives each channel, if there is one. Only frozen
            equations use it.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        snapshot: Snapshot,
        frozen: bool,
        accuracy: float,
        counting: Array | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.snapshot = snapshot
        self.frozen = frozen
        self.accuracy = accuracy
        self.noise = solve_error_for(accuracy)
        self.coordinates = _CutCoordinates(hierarchy, frozen)
        self._layout = hierarchy.layout
        self._counting = counting

    def derivative(self, y: Array) -> Array:
        (_, base), *others = self._weighted_matrices
        change = base @ y
        for weight, matrix in others:
            change += matrix @ (weight * y)
        return change

    def resolvent(self, shift: complex) -> LinearMap:
        if shift == 0:
            return self._steady_resolvent
        return self._resolvents.at(shift, fixes_trace=False)

    def rough_resolvent(self, shift: complex) -> LinearMap:
        return self._resolvents.at(shift, fixes_trace=False, iterates=False)

    def steady(self, accuracy: float) -> Array:
        return self._steady_resolvent(self._resolvents.source)

    def observe(self, y: Array) -> Array:
        rho = self._layout.density(y)
        space = self.hierarchy.space
        return np.append(self._readout(y, rho), rho[space.rows, space.columns])

    def trace(self, y: Array, operators: Array) -> Array:
        """Return Tr[operator·ρ] for each of a stack of `operators`."""
        return np.einsum("nij,ji->n", operators, self._layout.density(y))

    @property
    def packed(self) -> Packed:
        return _PackedCut(self)

    @property
    def matrix(self) -> csr_array:
        """Return A as a single sparse matrix."""
        (_, base), *others = self._weighted_matrices
        return sum((weight * matrix for weight, matrix in others), base)

    @cached_property
    def _weighted_matrices(self) -> list[tuple[float, csr_array]]:
        """Return pairs of a weight and a matrix that sum to A. The first weight is 1."""
        if self.frozen:
            return [(1.0, self.hierarchy.matrix(self.snapshot, self._counting))]
        return self.hierarchy.blend.at(self.snapshot)

    @cached_property
    def _resolvents(self) -> CutResolvents:
        return CutResolvents(self.hierarchy, self.snapshot, self.matrix, self.noise)

    @cached_property
    def _steady_resolvent(self) -> LinearMap:
        # An operator of odd parity has no trace that A conserves, so there is none to fix.
        return self._resolvents.at(0.0, fixes_trace=not self.hierarchy.odd)

    @cached_property
    def _readout(self) -> Readout:
        return self.hierarchy.readout(self.snapshot)


class _CutCoordinates(Coordinates):
    """States in the order of a `Layout`.

    Packing a state for the integrators writes its complex numbers as pairs of reals. Unless the
    equations are `frozen`, it first moves to the coordinates of `Hierarchy.stiff_blocks`, in which
    the fastest rates of the modes are diagonal.
    """

    def __init__(self, hierarchy: Hierarchy, frozen: bool) -> None:
        # A cut's state means nothing on other modes, so it has no keys to be saved under.
        super().__init__(hierarchy.layout.size, [])
        self._hierarchy = hierarchy
        self._frozen = frozen

    def product_state(self, density: Array) -> Array:
        return self._hierarchy.layout.product_state(self._hierarchy.space.matrices(density))

    def pack(self, y: Array) -> Array:
        packed = y.astype(complex) if self._frozen else self._hierarchy.stiff_blocks.inward(y)
        return packed.view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.astype(float).view(complex)
        return y if self._frozen else self._hierarchy.stiff_blocks.outward(y)


class _PackedCut(Packed[CutEquations]):
    """The equations on the real vectors of `_CutCoordinates.pack`."""

    @property
    def decay(self) -> Array:
        if self.equations.frozen:
            return -self.equations.matrix.diagonal()
        return self.equations.hierarchy.stiff_blocks.decay

    @property
    def fastest(self) -> float:
        equations = self.equations
        operators = equations.hierarchy.space.operators(equations.snapshot, diagonalize=False)
        return float(np.abs(equations.matrix.diagonal()).max() + operators.off_diagonal)
