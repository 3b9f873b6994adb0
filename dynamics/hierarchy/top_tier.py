"""The last step of every elimination: the dense equation that is left for ρ."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.operators import SystemOperators


class Factored:
    """An LU factorization, without the checks that cost more than a small solve."""

    def __init__(self, matrix: Array) -> None:
        factor, self._solve, self._condition = get_lapack_funcs(
            ("getrf", "getrs", "gecon"), (matrix,)
        )
        self._lu, self._pivots, self._singular = factor(matrix, overwrite_a=True)

    def solve(self, b: Array) -> Array:
        if self._singular:
            raise ConvergenceError(_TOO_SLOW)
        return self._solve(self._lu, self._pivots, b)[0]

    def inverse_norm(self) -> float:
        reciprocal = 0 if self._singular else self._condition(self._lu, 1.0)[0]
        return 1 / reciprocal if reciprocal else np.inf


class TopTier(Factored):
    """shift + iL − `kernel`, where `kernel` is the effect on ρ of all the tiers below.

    At shift 0 the matrix is singular, so `source`·Tr is added to it. Solving for `source` then
    gives the steady state, and solving for anything traceless gives the traceless solution.
    """

    def __init__(self, frame: SystemOperators, shift: complex, kernel: Array) -> None:
        tier = frame.sectors.tiers[0]
        matrix = -kernel
        matrix[np.diag_indices(tier.size)] += shift + 1j * frame.bohr[0]
        self._rate = float(np.abs(frame.flow).max() ** 2)
        trace = tier.row == tier.column
        self.source = trace * (self._rate / tier.dimension + 0j)
        if shift == 0 and not frame.sectors.odd:
            matrix[:, trace] += self.source[:, None]
        super().__init__(matrix)

    def require_resolved(self, accuracy: float) -> None:
        """Refuse a steady state that rests on rates lost in the rounding of the larger ones."""
        if np.finfo(float).eps * self._rate * self.inverse_norm() > accuracy:
            raise ConvergenceError(_TOO_SLOW)


_TOO_SLOW = (
    "The steady state cannot be computed: it is set by rates too small to resolve in double "
    "precision, as they are for 'born' and 'markov' deep in blockade. Use 'heom2', which has "
    "cotunneling, raise kT, or start from a given state."
)
