"""(s − A)⁻¹ on a cut: GMRES behind a pass up the tiers and down again.

The pass inverts the rates and iL within each tier exactly, block by block, and gives ρ the slow
part of what the first tier does to it. Spectators never act back, so they are solved last.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.hierarchy import rule
from dynamics.hierarchy.balanced.hierarchy import Hierarchy
from dynamics.hierarchy.balanced.layout import Layout
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.rates import SlowPart
from dynamics.integrators.linear_systems import BlockDiagonal, accuracy_at, solve_iteratively

# What the pass of `resolvent.py` needs to know of the eigenstates of H.
#
# The generator is kept in the device's basis, where it is sparse. Only the pass turns each tier
# into
# the eigenbasis, where iL is diagonal.

_LEAST_BROADENING = 0.05  # of the width that stands for the deeper tiers


class Eigenframe:
    """At one `snapshot`. `rate` is the largest rate of tunnelling there."""

    def __init__(self, hierarchy: Hierarchy, snapshot: Snapshot) -> None:
        self._hierarchy, self._layout, self._snapshot = hierarchy, hierarchy.layout, snapshot
        self._operators = hierarchy.space.operators(snapshot)
        self.rate = self._operators.rate

    @cached_property
    def diagonal_change(self) -> Array:
        """What the diagonal of A gains in the eigenbasis."""
        bare = self._hierarchy.space.operators(self._snapshot, False)
        return (self._decay(bare) - self._decay(self._operators))[self._layout.element]

    def rotations(self, tier: slice) -> tuple[LinearMap, LinearMap]:
        """Of these unknowns, in place: into the eigenbasis, and back."""
        layout, sectors = self._layout, []
        if self._operators.basis is not None:
            sector = layout.cut.sector[layout.operator[tier]]
            for own in np.unique(sector).tolist():
                places, _ = layout.reader(np.unique(layout.operator[tier][sector == own]))
                sectors.append((own, np.ascontiguousarray(places.T - tier.start, np.intp)))

        def rotation(direction: int) -> LinearMap:
            def rotated(x: Array) -> Array:
                for own, places in sectors:
                    left, right = self._sides[direction][own]
                    x[places] = left @ (right @ x[places])
                return x

            return rotated

        return rotation(0), rotation(1)

    def top_inverse(self, shift: complex, width: float) -> LinearMap:
        """About that of the equation for ρ alone, with the first tier broadened by `width`."""
        layout, operators = self._layout, self._operators
        rows, columns = layout.top
        diagonal = shift + width + 1j * (operators.energies[rows] - operators.energies[columns])
        odd = self._hierarchy.odd
        # A spectrum may be asked for right on a line that only the deeper tiers broaden.
        broadened = shift + _LEAST_BROADENING * width * odd
        given = (broadened, self._response(shift + width), diagonal, odd)
        slow = SlowPart(operators, layout.top, *given)
        stored = layout.element[: layout.top_size] - layout.elements.starts[layout.cut.sector[0]]
        return lambda b: slow.solve(layout.density(b)[layout.top])[stored]

    def _response(self, shift: complex) -> Array:
        """The summed first tier from D·ρ and from ρ·D, as (side, channel, row, column)."""
        hierarchy, D, energies = self._hierarchy, self._operators.D, self._operators.energies
        basis, G, cut = hierarchy.basis, hierarchy.basis.decay(self._snapshot.mu), self._layout.cut
        response = np.zeros((2, *D.shape), dtype=complex) + hierarchy.modes.flat[:, None, None] / 4
        acting = np.flatnonzero(~basis.is_spectator & (cut.basis.costs <= cut.budget))
        for family in np.unique(basis.family[acting]):
            own = acting[basis.family[acting] == family]
            maps = hierarchy.maps(self._snapshot).families[family]
            rates, shapes = np.linalg.eig(G[np.ix_(own, own)])
            driving = (maps.amplitudes @ [basis.left, basis.right])[:, own]
            felt = maps.amplitudes.conj() @ basis.weights[:, own]
            residues = np.linalg.solve(shapes, driving.T).T * (felt @ shapes)
            rows, columns = np.nonzero(D[maps.channel])
            poles = 1 / (shift + rates[:, None] + 1j * (energies[rows] - energies[columns]))
            response[:, maps.channel, rows, columns] += residues @ poles
        return response * rule.factors(1 + hierarchy.odd)[0][:, None, None, None]

    def _decay(self, operators: BlockOperators) -> Array:
        rows, columns = self._layout.elements.rows, self._layout.elements.columns
        damping = operators.damping(rows, columns) if len(operators.jumps) else 0
        return 1j * (operators.energies[rows] - operators.energies[columns]) + damping

    @cached_property
    def _sides(self) -> list[list[tuple[csr_array, csr_array]]]:
        """For each direction and sector, the product from the left and that from the right."""
        elements, basis = self._layout.elements, self._operators.basis
        assert basis is not None
        one, found = np.eye(len(basis)), []
        for left in (basis.conj().T, basis):
            maps = [elements.product([pair]) for pair in ((left, one), (one, left.conj().T))]
            found.append(
                [(maps[0].within(q, n), maps[1].within(q, n)) for q, n in enumerate(elements.sizes)]
            )
        return found


DIRECT_ENTRIES = 20_000  # up to so many, a sparse factorization is quicker
_STEADY_MARGIN = 30.0


class CutResolvents:
    """Of the matrix `A` at any shift, to the relative `accuracy`.

    `width` stands in the pass for the broadening of each operator by the tiers below it.
    """

    def __init__(
        self, layout: Layout, A: csr_array, frame: Eigenframe, width: float, accuracy: float
    ) -> None:
        self._trace, self._accuracy, self._rate = layout.trace, accuracy, frame.rate
        # The b whose solution at the shift 0, with `fixes_trace`, is the steady state.
        self.source = np.zeros(layout.size, dtype=complex)
        self.source[: self._trace.size] = (
            frame.rate * (self._trace != 0) / max(self._trace.sum(), 1)
        )
        acting, self._parts = np.count_nonzero(~layout.cut.is_watched[layout.operator]), []
        for part in (slice(0, acting), slice(acting, layout.size))[: 1 + (acting < layout.size)]:
            own = A[part, part]
            tier_pass = (
                _TierPass(layout, own, part, frame, width) if own.nnz > DIRECT_ENTRIES else None
            )
            self._parts.append((part, A[part, : part.start], own, tier_pass))

    def at(self, shift: complex, fixes_trace: bool, iterates: bool = True) -> LinearMap:
        """With `fixes_trace`, `source` times Tr ρ is added to the matrix, as in `TraceFixed`."""
        solvers = []
        for part, _, own, tier_pass in self._parts:
            diagonal = shift * eye_array(own.shape[0], format="csr")
            if fixes_trace and not part.start:
                populations = np.flatnonzero(self._trace)
                rows, columns = (x.ravel() for x in np.meshgrid(populations, populations))
                entries = self.source[rows] * self._trace[columns]
                diagonal += csr_array((entries, (rows, columns)), own.shape)
            if tier_pass is None:
                solvers.append(_factored(diagonal - own))
            elif iterates:
                solvers.append(self._iterated(diagonal, own, tier_pass, shift))
            else:
                solvers.append(tier_pass.at(shift))

        def solve(b: Array) -> Array:
            x = np.empty(b.size, dtype=complex)
            for (part, driven, *_), solver in zip(self._parts, solvers, strict=True):
                x[part] = solver(b[part] + driven @ x[: part.start])
            return x

        return solve

    def _iterated(
        self, diagonal: csr_array, A: csr_array, tier_pass: "_TierPass", shift: complex
    ) -> LinearMap:
        inverse, margin = tier_pass.at(shift), _STEADY_MARGIN if shift == 0 else 1.0
        accuracy = accuracy_at(shift, self._rate, self._accuracy)
        return lambda b: solve_iteratively(
            lambda x: inverse(diagonal @ x - A @ x), inverse(b), accuracy, margin
        )


def _factored(matrix: csr_array) -> LinearMap:
    try:
        # The pattern is nearly symmetric, and small panels suit these sizes.
        tuning = {"relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}
        return splu(csc_array(matrix), "MMD_AT_PLUS_A", 0.01, **tuning).solve
    except RuntimeError:
        raise ConvergenceError("The hierarchy is singular.") from None


class _TierPass:
    """Over the `part` of a hierarchy with spectators, or that without; `A` is its own matrix."""

    def __init__(
        self, layout: Layout, A: csr_array, part: slice, frame: Eigenframe, width: float
    ) -> None:
        self._frame, self._width, self._has_top = frame, width, part.start == 0
        tier = layout.cut.tier[layout.operator[part]]
        bounds = [0, *np.flatnonzero(np.diff(tier)) + 1, tier.size]
        self._tiers = [slice(*ends) for ends in pairwise(bounds)]
        self._up = [A[upper, own] for upper, own in pairwise(self._tiers)]
        self._down = [A[own, upper] for upper, own in pairwise(self._tiers)]
        self._blocks, self._rotations = [], []
        for own in self._tiers:
            whole = slice(part.start + own.start, part.start + own.stop)
            self._blocks.append(
                BlockDiagonal(A[own, own], layout.block[whole], frame.diagonal_change[whole])
            )
            self._rotations.append(frame.rotations(whole))

    def at(self, shift: complex) -> LinearMap:
        """An approximate (shift − A)⁻¹, which overwrites its argument."""
        inverses = [self._frame.top_inverse(shift, self._width)] if self._has_top else []
        inverses += [own.resolvent(shift + self._width) for own in self._blocks[len(inverses) :]]

        def solved(n: int, b: Array) -> Array:
            inward, outward = self._rotations[n]
            return outward(inverses[n](inward(b)))

        def tier_pass(x: Array) -> Array:
            for n, own in reversed(list(enumerate(self._tiers))):
                x[own] = solved(n, x[own])
                if n:
                    x[self._tiers[n - 1]] += self._up[n - 1] @ x[own]
            for n, (upper, own) in enumerate(pairwise(self._tiers)):
                x[own] += solved(n + 1, self._down[n] @ x[upper])
            return x

        return tier_pass
