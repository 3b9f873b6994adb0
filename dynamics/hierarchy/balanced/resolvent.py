"""(s − A)⁻¹ on a cut: GMRES behind a pass up the tiers and down again.

The pass inverts the rates and iL within each tier exactly, block by block, and gives ρ the slow
part of what the first tier does to it. Spectators never act back, so they are solved last.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.balanced.eigenframe import Eigenframe
from dynamics.hierarchy.balanced.layout import Layout
from dynamics.integrators.blocks import BlockDiagonal
from dynamics.integrators.iterative import accuracy_at, solve_iteratively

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
