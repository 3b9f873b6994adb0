"""Solve (s − A) x = b for the generator A of a cut hierarchy.

A small matrix is factored. A large one is solved by GMRES, and preconditioned by one sweep up the
tiers and one sweep down. With A↓ for the terms from tier n − 1 down to n, and A↑ for those back up:

    u_n = P_n⁻¹ (b_n + A↑ u_{n+1}),    and then    u_n += P_n⁻¹ A↓ u_{n−1}.

Below ρ, P_n = s + width + iL + G, where L = [H, ·] and G has the rates of the modes. It is inverted
exactly, in dense blocks. The constant width stands for the broadening by deeper tiers. For ρ, P_0
is a `DensityPreconditioner`, which holds what the first tier does to the populations and the slow
coherences.

A is kept in the device's basis, where it is sparse. Only the sweeps turn each tier into the
eigenbasis of H, where L is diagonal.

*Spectators* are modes that are driven but never act back. So A is block triangular: the operators
without a spectator are solved for first, and those with one after them.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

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
from dynamics.hierarchy.rates import DensityPreconditioner
from dynamics.integrators.linear_systems import BlockDiagonal, accuracy_at, solve_iteratively

# Up to so many nonzeros, a sparse factorization is quicker than GMRES.
DIRECT_ENTRIES = 20_000
# At the shift 0, the residual is taken this many times below the accuracy. A larger margin costs
# iterations, and with a smaller one a slowly relaxing mode can hide a large error.
_STEADY_MARGIN = 30.0
# This is the width, in units of Δ = Γ/2: roughly what the tiers below an operator add to its rate.
# It enters only the preconditioner, so it changes the number of iterations and not the solution.
_BROADENING = 0.3
# A spectrum may be asked for right on a line that only the deeper tiers broaden. P_0 then gets this
# fraction of the width, which keeps it from being singular and changes it little elsewhere.
_LEAST_BROADENING = 0.05


class CutResolvents:
    """The maps (shift − A)⁻¹ at any shift, to the relative `accuracy`.

    `A` is the generator of the `hierarchy` at the `snapshot`.

    Attributes:
        source: The b whose solution at the shift 0, with `fixes_trace`, is the steady state.
    """

    def __init__(
        self, hierarchy: Hierarchy, snapshot: Snapshot, A: csr_array, accuracy: float
    ) -> None:
        layout = hierarchy.layout
        eigenbasis = _Eigenbasis(hierarchy, snapshot)
        width = _BROADENING * hierarchy.half_width
        self._trace = layout.trace
        self._accuracy = accuracy
        self._rate = eigenbasis.rate
        self.source = np.zeros(layout.size, dtype=complex)
        self.source[np.flatnonzero(self._trace)] = self._rate / max(self._trace.sum(), 1)

        without_spectator = int(np.count_nonzero(~layout.cut.has_spectator[layout.operator]))
        spans = [slice(0, without_spectator)]
        if without_spectator < layout.size:
            spans.append(slice(without_spectator, layout.size))
        self._parts = []
        for span in spans:
            matrix = A[span, span]
            is_large = matrix.nnz > DIRECT_ENTRIES
            sweeps = _TierSweeps(layout, matrix, span, eigenbasis, width) if is_large else None
            self._parts.append(_Part(span, matrix, A[span, : span.start], sweeps))

    def at(self, shift: complex, fixes_trace: bool, iterates: bool = True) -> LinearMap:
        """Return the map b ↦ (shift − A)⁻¹ b.

        With `fixes_trace`, `source` times Tr ρ is added to the matrix, as in `TraceFixed`. That
        makes it regular at the shift 0. Unless `iterates`, the preconditioner stands in for GMRES.
        """
        solvers = []
        for part in self._parts:
            shift_matrix = shift * eye_array(part.matrix.shape[0], format="csr")
            if fixes_trace and part.span.start == 0:
                populations = np.flatnonzero(self._trace)
                rows, columns = (index.ravel() for index in np.meshgrid(populations, populations))
                entries = self.source[rows] * self._trace[columns]
                shift_matrix += csr_array((entries, (rows, columns)), part.matrix.shape)
            if part.sweeps is None:
                solvers.append(_factored(shift_matrix - part.matrix))
            elif iterates:
                solvers.append(self._iterated(shift_matrix, part.matrix, part.sweeps, shift))
            else:
                solvers.append(part.sweeps.at(shift))

        def solve(b: Array) -> Array:
            x = np.empty(b.size, dtype=complex)
            for part, solver in zip(self._parts, solvers, strict=True):
                x[part.span] = solver(b[part.span] + part.from_earlier @ x[: part.span.start])
            return x

        return solve

    def _iterated(
        self, shift_matrix: csr_array, A: csr_array, sweeps: "_TierSweeps", shift: complex
    ) -> LinearMap:
        """Return the map b ↦ (shift_matrix − A)⁻¹ b, by preconditioned GMRES."""
        precondition = sweeps.at(shift)
        margin = _STEADY_MARGIN if shift == 0 else 1.0
        accuracy = accuracy_at(shift, self._rate, self._accuracy)
        return lambda b: solve_iteratively(
            lambda x: precondition(shift_matrix @ x - A @ x), precondition(b), accuracy, margin
        )


class _Part(NamedTuple):
    """The unknowns without a spectator, or those with one."""

    span: slice  # of the state
    matrix: csr_array  # A among these unknowns
    from_earlier: csr_array  # A from all earlier unknowns to these
    sweeps: "_TierSweeps | None"  # None if the matrix is small enough to be factored


class _TierSweeps:
    """The preconditioner for the unknowns in one `span` of the state, whose own matrix is `A`."""

    def __init__(
        self, layout: Layout, A: csr_array, span: slice, eigenbasis: "_Eigenbasis", width: float
    ) -> None:
        self._eigenbasis = eigenbasis
        self._width = width
        self._has_rho = span.start == 0
        tier_of_unknown = layout.cut.tier[layout.operator[span]]
        bounds = [0, *np.flatnonzero(np.diff(tier_of_unknown)) + 1, tier_of_unknown.size]
        self._tiers = [slice(*ends) for ends in pairwise(bounds)]
        self._up = [A[upper, lower] for upper, lower in pairwise(self._tiers)]
        self._down = [A[lower, upper] for upper, lower in pairwise(self._tiers)]
        self._blocks = []
        self._rotations = []
        for tier in self._tiers:
            in_state = slice(span.start + tier.start, span.start + tier.stop)
            diagonal_change = eigenbasis.diagonal_change[in_state]
            self._blocks.append(
                BlockDiagonal(A[tier, tier], layout.block[in_state], diagonal_change)
            )
            self._rotations.append(eigenbasis.rotations(in_state))

    def at(self, shift: complex) -> LinearMap:
        """Return an approximation to (shift − A)⁻¹, which overwrites its argument."""
        inverses = [self._eigenbasis.top_inverse(shift, self._width)] if self._has_rho else []
        for blocks in self._blocks[len(inverses) :]:
            inverses.append(blocks.resolvent(shift + self._width))

        def solve_tier(n: int, b: Array) -> Array:
            inward, outward = self._rotations[n]
            return outward(inverses[n](inward(b)))

        def sweep(x: Array) -> Array:
            for n, tier in reversed(list(enumerate(self._tiers))):
                x[tier] = solve_tier(n, x[tier])
                if n:
                    x[self._tiers[n - 1]] += self._up[n - 1] @ x[tier]
            for n, (upper, lower) in enumerate(pairwise(self._tiers)):
                x[lower] += solve_tier(n + 1, self._down[n] @ x[upper])
            return x

        return sweep


class _Eigenbasis:
    """What the sweeps need to know of the eigenstates of H at one `snapshot`.

    `rate` is the largest rate of tunnelling there.
    """

    def __init__(self, hierarchy: Hierarchy, snapshot: Snapshot) -> None:
        self._hierarchy = hierarchy
        self._layout = hierarchy.layout
        self._snapshot = snapshot
        self._operators = hierarchy.space.operators(snapshot)
        self.rate = self._operators.rate

    @cached_property
    def diagonal_change(self) -> Array:
        """Return what the diagonal of A gains at each unknown by the move to the eigenbasis."""
        in_device_basis = self._hierarchy.space.operators(self._snapshot, diagonalize=False)
        return (self._decay(in_device_basis) - self._decay(self._operators))[self._layout.element]

    def rotations(self, tier: slice) -> tuple[LinearMap, LinearMap]:
        """Return the maps that rotate the unknowns of a `tier` into the eigenbasis, and back.

        Both work in place, on a vector that holds only that slice of the state.
        """
        layout = self._layout
        by_sector = []  # each sector, with the places of its operators as (element, operator)
        if self._operators.basis is not None:
            operators = layout.operator[tier]
            sectors = layout.cut.sector[operators]
            for sector in np.unique(sectors).tolist():
                places, _ = layout.reader(np.unique(operators[sectors == sector]))
                by_sector.append((sector, np.ascontiguousarray(places.T - tier.start, np.intp)))

        def rotation(direction: int) -> LinearMap:
            def rotate(x: Array) -> Array:
                for sector, places in by_sector:
                    left, right = self._rotation_matrices[direction][sector]
                    x[places] = left @ (right @ x[places])
                return x

            return rotate

        return rotation(0), rotation(1)

    def top_inverse(self, shift: complex, width: float) -> LinearMap:
        """Return P_0⁻¹, which solves for ρ in the eigenbasis once the first tier is eliminated.

        That tier is broadened by `width`, and so are the fast coherences of ρ.
        """
        layout = self._layout
        energies = self._operators.energies
        odd = self._hierarchy.odd
        rows, columns = layout.top
        diagonal = shift + width + 1j * (energies[rows] - energies[columns])
        slow_shift = shift + _LEAST_BROADENING * width if odd else shift
        response = self._response(shift + width)
        slow = DensityPreconditioner(
            self._operators, layout.top, slow_shift, response, diagonal, odd
        )
        # `DensityPreconditioner` takes all elements of ρ, of which the state may store only some.
        stored = layout.element[: layout.top_size] - layout.elements.starts[layout.cut.sector[0]]
        return lambda b: slow.solve(layout.density(b)[layout.top])[stored]

    def _response(self, shift: complex) -> Array:
        """Return the summed first tier that each element of D·ρ and of ρ·D gives rise to.

        The shape is (side, channel, row, column). Apart from factors of ±i, an element with the
        Bohr frequency ω has b·(shift + iω + G)⁻¹·l, or the same with r, plus ¼ for a wide band.
        The modes of a family are all counted under its strongest channel.
        """
        hierarchy = self._hierarchy
        basis = hierarchy.basis
        cut = self._layout.cut
        D = self._operators.D
        energies = self._operators.energies
        G = basis.decay(self._snapshot.mu)
        response = np.zeros((2, *D.shape), dtype=complex) + hierarchy.modes.flat[:, None, None] / 4
        acting = np.flatnonzero(~basis.is_spectator & (cut.basis.costs <= cut.budget))
        for family in np.unique(basis.family[acting]):
            modes = acting[basis.family[acting] == family]
            maps = hierarchy.maps(self._snapshot).families[family]
            rates, eigenvectors = np.linalg.eig(G[np.ix_(modes, modes)])
            driving = (maps.amplitudes @ [basis.left, basis.right])[:, modes]
            felt = maps.amplitudes.conj() @ basis.weights[:, modes]
            residues = np.linalg.solve(eigenvectors, driving.T).T * (felt @ eigenvectors)
            rows, columns = np.nonzero(D[maps.channel])
            poles = 1 / (shift + rates[:, None] + 1j * (energies[rows] - energies[columns]))
            response[:, maps.channel, rows, columns] += residues @ poles
        from_above, _ = rule.factors(1 + hierarchy.odd)
        return response * from_above[:, None, None, None]

    def _decay(self, operators: BlockOperators) -> Array:
        """Return the diagonal of iL − dissipator on all elements, in the basis of `operators`."""
        rows = self._layout.elements.rows
        columns = self._layout.elements.columns
        damping = operators.damping(rows, columns) if len(operators.jumps) else 0
        return 1j * (operators.energies[rows] - operators.energies[columns]) + damping

    @cached_property
    def _rotation_matrices(self) -> list[list[tuple[csr_array, csr_array]]]:
        """Return the products from the left and from the right, as [direction][sector].

        Direction 0 is U†·φ·U, and direction 1 is U·φ·U†, where U has the eigenvectors of H.
        """
        elements = self._layout.elements
        U = self._operators.basis
        assert U is not None
        one = np.eye(len(U))
        directions = []
        for matrix in (U.conj().T, U):
            left = elements.product([(matrix, one)])
            right = elements.product([(one, matrix.conj().T)])
            directions.append(
                [
                    (left.within(sector, size), right.within(sector, size))
                    for sector, size in enumerate(elements.sizes)
                ]
            )
        return directions


def _factored(matrix: csr_array) -> LinearMap:
    """Return the map b ↦ matrix⁻¹ b, by a sparse LU factorization."""
    try:
        # The pattern is nearly symmetric, and small panels suit these sizes.
        return splu(
            csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        ).solve
    except RuntimeError:
        raise ConvergenceError("The hierarchy is singular.") from None
