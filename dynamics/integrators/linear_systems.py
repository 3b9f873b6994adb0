"""Solvers of linear systems M x = b, which fail loudly where rounding would decide the answer.

- `solve_iteratively` is GMRES that bounds the error rather than the residual. SciPy's GMRES
  orthogonalizes against one vector at a time, which here costs more than the operator itself. Nor
  does it show the small singular values by which a slow mode hides a large error.
- `Factored` is a dense LU factorization, and `TraceFixed` one for the singular matrix of a master
  equation.
- `BlockDiagonal` inverts or diagonalizes the diagonal blocks of a sparse matrix.
- `listening` lets a display of progress hear from GMRES, deep inside a long solve.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.errors import SolverFailure
from dynamics.integrators.arnoldi import norm, project_out
from dynamics.threads import available_cores, in_parallel

# The basis of GMRES holds as many vectors as fit into these bytes, within these bounds. A longer
# one needs fewer restarts, but more memory and more work to keep it orthogonal.
_BASIS_BYTES = 2**30
_FEWEST_VECTORS = 40
_MOST_VECTORS = 150
_MOST_RESTARTS = 8  # before GMRES gives up
_ROUNDING = 2e-15  # the smallest relative residual that is asked for
# If Gram–Schmidt leaves less than this share of a vector, digits were lost and it runs again.
_SECOND_PASS = 0.02
# A solve is so many times more accurate than the results that are built from many solves. More
# takes more iterations in each. None is asked for a relative error below the second number.
_SOLVE_MARGIN = 10
_FINEST_ACCURACY = 1e-13
_LARGE_SHIFT = 20.0  # in units of the rate of tunnelling; beyond it, solves get more accurate

# From this size on, a block is applied as a dense matrix of its own. Smaller ones share one sparse
# matrix, which is slower for each entry but takes only one call.
_LARGE_BLOCK = 40
_WORTH_A_THREAD = 250_000  # the entries of large blocks that repay the overhead of one more thread

_LISTENER: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def solve_iteratively(apply: LinearMap, b: Array, accuracy: float, margin: float = 1.0) -> Array:
    """Return x with apply(x) = b, by restarted GMRES. The operator must be preconditioned already.

    The error of x can be as large as the residual divided by the operator's smallest singular
    value. That value is estimated from the Hessenberg matrix, and the iteration goes on until the
    quotient is below accuracy·|b|. The residual itself is also taken `margin` times below that
    bound, so that slow modes come to light.

    Raises:
        SolverFailure: If the iteration stalls, or rounding alone would far exceed the accuracy.
    """
    capacity = min(max(_BASIS_BYTES // b.nbytes, _FEWEST_VECTORS), _MOST_VECTORS, b.size)
    basis = np.empty((capacity + 1, b.size), dtype=b.dtype)
    x = np.zeros_like(b)
    residual = b
    b_norm = start_norm = norm(b)  # `start_norm` is that of the residual at the latest restart
    least_singular = 1.0
    for _ in range(_MOST_RESTARTS):
        if start_norm == 0:
            return x
        basis[0] = residual / start_norm
        hessenberg = np.zeros((capacity + 1, capacity), dtype=b.dtype)
        # The least-squares residual is the part of the first unit vector along this left null
        # vector of the Hessenberg matrix. That gives its norm without solving for x.
        null_vector = np.ones(1, dtype=b.dtype)
        for n in range(capacity):
            image = apply(basis[n])
            length = _orthogonalize(image, basis[: n + 1], hessenberg[: n + 1, n])
            hessenberg[n + 1, n] = length
            residual_norm = 0.0  # If nothing is left of the image, the space holds the solution.
            if length > 1e-15:
                np.divide(image, length, out=basis[n + 1])
                next_entry = -(null_vector @ hessenberg[: n + 1, n]) / length
                null_vector = np.append(null_vector, next_entry)
                residual_norm = start_norm / norm(null_vector)
            goal = b_norm * max(accuracy * min(least_singular, 1 / margin), _ROUNDING)
            _report_progress(math.log(max(residual_norm, goal) / b_norm) / math.log(goal / b_norm))
            if residual_norm > goal and n < capacity - 1:
                continue
            # Solving the small problem also gives its singular values, which may lower the goal.
            target = np.eye(n + 2, 1)[:, 0] * start_norm
            step, _, _, singular = np.linalg.lstsq(hessenberg[: n + 2, : n + 1], target, rcond=0)
            least_singular = min(least_singular, singular[-1])
            if residual_norm <= max(accuracy * b_norm * least_singular, _ROUNDING * b_norm):
                break
        x += step @ basis[: n + 1]
        goal = max(accuracy * b_norm * min(least_singular, 1 / margin), _ROUNDING * b_norm)
        if residual_norm <= goal:
            # Rounding, magnified by the slowest mode, is a floor under the error. The solve fails
            # if that floor is over a thousand times the accuracy.
            if 1e3 * max(accuracy, 1e-12) * least_singular < _ROUNDING:
                break
            return x
        residual = b - apply(x)
        previous_norm = start_norm
        start_norm = norm(residual)
        if not start_norm < 0.5 * previous_norm:
            break
    raise SolverFailure(
        "The iterative solver stalled: the device relaxes too slowly, as a spin does deep in "
        "blockade, or the coupling is too strong for this tier.",
        "Try a higher kT, a looser tolerance or a lower tier.",
    )


def solve_error_for(accuracy: float) -> float:
    """Return the relative error allowed in each solve, if results are to have this `accuracy`."""
    return max(accuracy / _SOLVE_MARGIN, _FINEST_ACCURACY)


def accuracy_at(shift: complex, rate: float, accuracy: float) -> float:
    """Return the `accuracy` of a solve with (shift − A)⁻¹, tightened if the shift is large.

    A relative error of the solve acts as an error in A of that times the shift. This must stay
    small against the `rate` at which the state changes.
    """
    if not (shift and rate):
        return accuracy
    return max(accuracy * min(1.0, _LARGE_SHIFT * rate / abs(shift)), _FINEST_ACCURACY)


@contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    """Within this context, call `listener` at each iteration of GMRES.

    It receives the fraction of the present solve that is done, counted in digits of the residual.
    """
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class Factored:
    """A dense LU factorization, without the checks that cost more than a small solve.

    The `matrix` may be overwritten.
    """

    def __init__(self, matrix: Array) -> None:
        factor, self._solve, self._condition = get_lapack_funcs(
            ("getrf", "getrs", "gecon"), (matrix,)
        )
        if matrix.size:
            self._lu, self._pivots, self._singular = factor(matrix, overwrite_a=True)

    def solve(self, b: Array) -> Array:
        """Return M⁻¹ b for a vector or for columns, or raise `SolverFailure` if M is singular."""
        if self._singular:
            raise unresolved_error()
        return self._solve(self._lu, self._pivots, b)[0]

    def sign(self) -> complex:
        """Return det M / |det M|."""
        swaps = np.count_nonzero(self._pivots != np.arange(self._pivots.size))
        return (-1) ** swaps * np.prod(np.sign(self._lu.diagonal()))

    def inverse_norm(self) -> float:
        """Return LAPACK's estimate of the 1-norm of M⁻¹, which is infinite if M is singular."""
        reciprocal = 0 if self._singular else self._condition(self._lu, 1.0)[0]
        return 1 / reciprocal if reciprocal else np.inf


class TraceFixed(Factored):
    """The factors of a matrix M that conserves a trace, and is thereby singular.

    The trace Tr x is the sum of the components that the mask `trace` marks. What is factored is
    x ↦ M x + source·Tr x. Solving for `source` then gives the null vector of M with trace 1, and
    solving for a traceless b gives the traceless solution of M x = b. If the mask marks nothing, M
    is factored as it is. `rate` is the size of the larger entries of M, and becomes Tr `source`.
    """

    def __init__(self, matrix: Array, trace: Array, rate: float) -> None:
        self._rate = rate
        self.source = trace * (rate / max(int(trace.sum()), 1) + 0j)
        matrix[:, trace] += self.source[:, None]
        super().__init__(matrix)

    def require_resolved(self, accuracy: float) -> None:
        """Raise `SolverFailure` if the rounding of M could move a solution by over `accuracy`."""
        if np.finfo(float).eps * self._rate * self.inverse_norm() > accuracy:
            raise unresolved_error()


class BlockDiagonal:
    """The diagonal blocks B of a sparse matrix, with their resolvent and their eigenvectors.

    Args:
        A: The matrix. Its entries between different blocks are ignored.
        block: A label for each unknown. Those of one block must stand together, and it is quickest
            if the blocks are sorted by size.
        diagonal: A number for each unknown, which is added to the diagonal.

    Attributes:
        starts: The first unknown of each block. The methods count the blocks in this order.
        sizes: The number of unknowns in each block.
    """

    def __init__(self, A: csr_array, block: Array, diagonal: Array) -> None:
        self.starts = np.flatnonzero(np.append(True, block[1:] != block[:-1]))
        self.sizes = np.diff(self.starts, append=block.size)
        self._diagonal = diagonal
        rows = np.repeat(np.arange(block.size), np.diff(A.indptr))
        is_inside = block[rows] == block[A.indices]
        rows = rows[is_inside]
        columns = A.indices[is_inside]
        # The nonzeros within the blocks, and where those of each row start among them.
        self._values = A.data[is_inside]
        self._first_value = np.searchsorted(rows, np.arange(block.size + 1))
        # With the dense blocks laid end to end: where each row starts, and each nonzero stands.
        self._first_column = np.repeat(self.starts, self.sizes)
        self._row_starts = np.append(0, np.cumsum(np.repeat(self.sizes, self.sizes)))
        self._places = self._row_starts[rows] + columns - self._first_column[rows]

    def resolvent(self, shift: complex) -> LinearMap:
        """Return the map b ↦ (shift − B)⁻¹ b."""

        def inverses(first: int, count: int) -> Array:
            return np.linalg.inv(shift * np.eye(self.sizes[first]) - self._dense(first, count))

        # The blocks before the first large one are inverted in runs of equal size.
        first_large = int(np.argmax(np.append(self.sizes, _LARGE_BLOCK) >= _LARGE_BLOCK))
        run_starts = np.flatnonzero(np.diff(self.sizes[:first_large], prepend=0))
        run_lengths = np.diff(run_starts, append=first_large)
        small = self._sparse(list(map(inverses, run_starts.tolist(), run_lengths.tolist())))
        # The others are inverted one by one, and shared among threads.
        large = np.arange(first_large, self.sizes.size)
        by_thread = _dealt_to_threads(large, self.sizes[first_large:] ** 2)

        def invert_share(thread: int) -> list[tuple[slice, Array]]:
            return [(self.part(block), inverses(block, 1)[0]) for block in by_thread[thread]]

        return partial(_multiply_blocks, small, in_parallel(invert_share, len(by_thread)))

    def diagonalized(self, chosen: Array) -> tuple[Array, LinearMap, LinearMap]:
        """Return the eigenvalues of the `chosen` blocks, and the maps to their eigenbasis and back.

        At the unknowns of other blocks the array of eigenvalues is zero, and the maps do nothing.
        """
        eigenvalues = np.zeros(self._diagonal.size, dtype=complex)
        eigenvectors = []
        for block in chosen.tolist():
            eigenvalues[self.part(block)], vectors = np.linalg.eig(self._dense(block, 1)[0])
            eigenvectors.append(vectors)
        inward = self._map_on(chosen, map(np.linalg.inv, eigenvectors))
        outward = self._map_on(chosen, eigenvectors)
        return eigenvalues, inward, outward

    def part(self, block: int) -> slice:
        """Return the range of the unknowns of one block."""
        return slice(self.starts[block], self.starts[block] + self.sizes[block])

    def _dense(self, first: int, count: int) -> Array:
        """Return `count` blocks of equal size from the block `first` on, as a stack of matrices."""
        start = self.starts[first]
        size = self.sizes[first]
        stop = start + count * size
        nonzeros = slice(self._first_value[start], self._first_value[stop])
        blocks = np.zeros((count, size * size), dtype=complex)
        blocks.ravel()[self._places[nonzeros] - self._row_starts[start]] = self._values[nonzeros]
        blocks[:, :: size + 1] += self._diagonal[start:stop].reshape(count, size)
        return blocks.reshape(count, size, size)

    def _sparse(self, stacks: list[Array]) -> csr_array:
        """Return one sparse matrix from `stacks` of dense ones, shaped like the first blocks."""
        entries = np.concatenate([np.zeros(0, complex), *stacks], axis=None)
        size = int(np.searchsorted(self._row_starts, entries.size))
        row_starts = self._row_starts[: size + 1].astype(np.int32)
        offsets = np.repeat(self._first_column[:size] - row_starts[:-1], np.diff(row_starts))
        columns = offsets + np.arange(row_starts[-1])
        return csr_array((entries, columns.astype(np.int32), row_starts), (size, size))

    def _map_on(self, chosen: Array, matrices: Iterable[Array]) -> LinearMap:
        """Return the map that applies one of the `matrices` to each of the `chosen` blocks."""
        pairs = [(self.part(block), matrix) for block, matrix in zip(chosen, matrices, strict=True)]

        def apply(x: Array) -> Array:
            x = x.astype(complex)
            for part, matrix in pairs:
                x[part] = matrix @ x[part]
            return x

        return apply


def _orthogonalize(vector: Array, basis: Array, overlaps: Array) -> float:
    """Take the rows of `basis` out of `vector` in place, and return the length of what is left.

    What was taken out of it is added to `overlaps`.
    """
    full_length = norm(vector)
    for _ in range(2):
        overlaps += project_out(basis, vector)
        length = norm(vector)
        if length > _SECOND_PASS * full_length:
            break
    return length


def _report_progress(fraction: float) -> None:
    if listener := _LISTENER.get():
        listener(fraction)


def unresolved_error() -> SolverFailure:
    """Return the error for a solution that is lost in the rounding of larger numbers."""
    return SolverFailure(
        "The steady state cannot be computed: it is set by rates too small to resolve in double "
        "precision.",
        "Raise kT, or start from a given state. If the method is 'born' or 'markov', whose rates "
        "vanish deep in blockade, 'heom2' adds the cotunneling that they lack.",
    )


def _multiply_blocks(small: csr_array, large: list[list[tuple[slice, Array]]], b: Array) -> Array:
    """Return the product of a block-diagonal matrix with b.

    `small` holds the first blocks. `large` lists the others for each thread, as (unknowns, matrix).
    """
    x = np.empty_like(b)
    x[: small.shape[0]] = small @ b[: small.shape[0]]

    def multiply_share(thread: int) -> None:
        for part, block in large[thread]:
            np.dot(block, b[part], out=x[part])

    in_parallel(multiply_share, len(large))
    return x


def _dealt_to_threads(blocks: Array, work: Array) -> list[list[int]]:
    """Return the `blocks` of each thread. They go, largest first, to the one with least to do."""
    threads = max(1, min(available_cores(), work.sum() // _WORTH_A_THREAD))
    shares: list[list[int]] = [[] for _ in range(threads)]
    loads = np.zeros(threads)
    for n in np.argsort(-work):
        idlest = loads.argmin()
        shares[idlest].append(blocks[n])
        loads[idlest] += work[n]
    return shares
