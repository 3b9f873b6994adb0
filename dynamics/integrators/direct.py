"""Dense solves."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from dynamics.arrays import Array
from dynamics.errors import SolverFailure


def _unresolved() -> SolverFailure:
    """Return the error for a solution that is lost in the rounding of larger numbers."""
    return SolverFailure(
        "The steady state cannot be computed: it is set by rates too small to resolve in double "
        "precision.",
        "Raise kT, or start from a given state. If the method is 'born' or 'markov', whose rates "
        "vanish deep in blockade, 'heom2' adds the cotunneling that they lack.",
    )


class Factored:
    """An LU factorization, without the checks that cost more than a small solve."""

    def __init__(self, matrix: Array) -> None:
        factor, self._solve, self._condition = get_lapack_funcs(
            ("getrf", "getrs", "gecon"), (matrix,)
        )
        if matrix.size:
            self._lu, self._pivots, self._singular = factor(matrix, overwrite_a=True)

    def solve(self, b: Array) -> Array:
        if self._singular:
            raise _unresolved()
        return self._solve(self._lu, self._pivots, b)[0]

    def sign(self) -> complex:
        """The determinant over its size."""
        swaps = np.count_nonzero(self._pivots != np.arange(self._pivots.size))
        return (-1) ** swaps * np.prod(np.sign(self._lu.diagonal()))

    def inverse_norm(self) -> float:
        reciprocal = 0 if self._singular else self._condition(self._lu, 1.0)[0]
        return 1 / reciprocal if reciprocal else np.inf


class TraceFixed(Factored):
    """A matrix that conserves the sum of the components in `trace`, and is thereby singular.

    `source` times that sum is added to it. Solving for `source` then gives the null vector with
    sum 1, and solving for anything with sum 0 gives the solution with sum 0. `rate` is the size
    of its larger entries.
    """

    def __init__(self, matrix: Array, trace: Array, rate: float) -> None:
        self._rate = rate
        self.source = trace * (rate / max(int(trace.sum()), 1) + 0j)
        matrix[:, trace] += self.source[:, None]
        super().__init__(matrix)

    def require_resolved(self, accuracy: float) -> None:
        if np.finfo(float).eps * self._rate * self.inverse_norm() > accuracy:
            raise _unresolved()
