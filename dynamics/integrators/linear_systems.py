"""GMRES that bounds the error rather than the residual, and fails loudly.

SciPy's orthogonalizes one vector at a time, which here costs more than the operator itself, and it
does not show the small singular values by which a slow mode hides a large error.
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
from dynamics.integrators.arnoldi import project_out
from dynamics.threads import available_cores, in_parallel

# A sign of life from deep inside a long solve, for whoever shows progress.

_LISTENER: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def heartbeat(fraction: float) -> None:
    """Tell how much of the present solve is done."""
    if listener := _LISTENER.get():
        listener(fraction)


@contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


# Dense solves.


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


# The diagonal blocks of a sparse matrix: their resolvent, and their eigenvectors.

_LARGE = 40  # from this size on, a block is multiplied by itself and not in one sparse matrix
_WORTH_A_THREAD = 250_000  # entries


class BlockDiagonal:
    """The entries of `A` between unknowns of the same `block`, plus a `diagonal`.

    The unknowns of a block stand together. It is quickest if the blocks are sorted by size.
    """

    def __init__(self, A: csr_array, block: Array, diagonal: Array) -> None:
        self.starts = np.flatnonzero(np.append(True, block[1:] != block[:-1]))
        self.sizes, self._diagonal = np.diff(self.starts, append=block.size), diagonal
        rows = np.repeat(np.arange(block.size), np.diff(A.indptr))
        inside = block[rows] == block[A.indices]
        rows, columns = rows[inside], A.indices[inside]
        # With the blocks laid end to end: where each row starts, and where each entry stands.
        self._first_column = np.repeat(self.starts, self.sizes)
        self._rows = np.append(0, np.cumsum(np.repeat(self.sizes, self.sizes)))
        self._places = self._rows[rows] + columns - self._first_column[rows]
        self._values, self._bounds = (
            A.data[inside],
            np.searchsorted(rows, np.arange(block.size + 1)),
        )

    def resolvent(self, shift: complex) -> LinearMap:
        """b ↦ (shift − the blocks)⁻¹ b."""

        def inverses(first: int, count: int) -> Array:
            return np.linalg.inv(shift * np.eye(self.sizes[first]) - self.dense(first, count))

        small = int(np.argmax(np.append(self.sizes, _LARGE) >= _LARGE))
        runs = np.flatnonzero(np.diff(self.sizes[:small], prepend=0))
        matrix = self._sparse(
            list(map(inverses, runs.tolist(), np.diff(runs, append=small).tolist()))
        )
        shares = _shared(np.arange(small, self.sizes.size), self.sizes[small:] ** 2)

        def inverted(thread: int) -> list[tuple[slice, Array]]:
            return [(self.part(block), inverses(block, 1)[0]) for block in shares[thread]]

        return partial(_multiplied, matrix, in_parallel(inverted, len(shares)))

    def diagonalized(self, chosen: Array) -> tuple[Array, LinearMap, LinearMap]:
        """The diagonal in the eigenbasis of the `chosen` blocks, and the maps into it and back."""
        diagonal = np.zeros(self._diagonal.size, dtype=complex)
        shapes = []
        for block in chosen.tolist():
            diagonal[self.part(block)], own = np.linalg.eig(self.dense(block, 1)[0])
            shapes.append(own)
        return (
            diagonal,
            self._acting(chosen, map(np.linalg.inv, shapes)),
            self._acting(chosen, shapes),
        )

    def part(self, block: int) -> slice:
        return slice(self.starts[block], self.starts[block] + self.sizes[block])

    def dense(self, first: int, count: int) -> Array:
        """`count` blocks of equal size, from the block `first` on."""
        start, size = self.starts[first], self.sizes[first]
        stop = start + count * size
        own = slice(self._bounds[start], self._bounds[stop])
        blocks = np.zeros((count, size * size), dtype=complex)
        blocks.ravel()[self._places[own] - self._rows[start]] = self._values[own]
        blocks[:, :: size + 1] += self._diagonal[start:stop].reshape(count, size)
        return blocks.reshape(count, size, size)

    def _sparse(self, blocks: list[Array]) -> csr_array:
        """The first blocks as one matrix."""
        entries = np.concatenate([np.zeros(0, complex), *blocks], axis=None)
        size = int(np.searchsorted(self._rows, entries.size))
        rows = self._rows[: size + 1].astype(np.int32)
        columns = np.repeat(self._first_column[:size] - rows[:-1], np.diff(rows)) + np.arange(
            rows[-1]
        )
        return csr_array((entries, columns.astype(np.int32), rows), (size, size))

    def _acting(self, chosen: Array, matrices: Iterable[Array]) -> LinearMap:
        pairs = [(self.part(block), own) for block, own in zip(chosen, matrices, strict=True)]

        def act(x: Array) -> Array:
            x = x.astype(complex)
            for part, own in pairs:
                x[part] = own @ x[part]
            return x

        return act


def _multiplied(small: csr_array, large: list[list[tuple[slice, Array]]], b: Array) -> Array:
    def multiply(thread: int) -> None:
        for part, block in large[thread]:
            np.dot(block, b[part], out=x[part])

    x = np.empty_like(b)
    x[: small.shape[0]] = small @ b[: small.shape[0]]
    in_parallel(multiply, len(large))
    return x


def _shared(blocks: Array, work: Array) -> list[list[int]]:
    """Dealt to the threads, the largest first, each to the one with least to do."""
    threads = max(1, min(available_cores(), work.sum() // _WORTH_A_THREAD))
    shares: list[list[int]] = [[] for _ in range(threads)]
    loads = np.zeros(threads)
    for n in np.argsort(-work):
        shares[loads.argmin()].append(blocks[n])
        loads[loads.argmin()] += work[n]
    return shares


_ROUNDING = 2e-15
_RESTARTS = 8
_SOLVE_MARGIN = 10
_LARGE_SHIFT = 20.0  # in units of the rate of tunnelling
_MOST_VECTORS = 150
_BASIS_BYTES = 2**30
_FEWEST_VECTORS = 40


def solve_iteratively(apply: LinearMap, b: Array, accuracy: float, margin: float = 1.0) -> Array:
    """x with `apply`(x) = b, for an operator that is already preconditioned.

    The residual is taken `margin` times below `accuracy`, so that slow modes come to light.
    """
    most = min(max(_BASIS_BYTES // b.nbytes, _FEWEST_VECTORS), _MOST_VECTORS, b.size)
    basis = np.empty((most + 1, b.size), dtype=b.dtype)
    x, residual, weakest, before = np.zeros_like(b), b, 1.0, math.inf
    size = length = _length(b)
    for _ in range(_RESTARTS):
        if length == 0:
            return x
        basis[0] = residual / length
        hessenberg = np.zeros((most + 1, most), dtype=b.dtype)
        # The residual is the part of the first unit vector along this left null vector.
        null = np.ones(1, dtype=b.dtype)
        for n in range(most):
            image, known = apply(basis[n]), basis[: n + 1]
            rest = _orthogonalize(image, known, hessenberg[: n + 1, n])
            hessenberg[n + 1, n], left = rest, 0.0
            if rest > 1e-15:
                np.divide(image, rest, out=basis[n + 1])
                null = np.append(null, -(null @ hessenberg[: n + 1, n]) / rest)
                left = length / _length(null)
            wanted = size * max(accuracy * min(weakest, 1 / margin), _ROUNDING)
            heartbeat(math.log(max(left, wanted) / size) / math.log(wanted / size))
            if left > wanted and n < most - 1:
                continue
            target = np.eye(n + 2, 1)[:, 0] * length
            step, _, _, values = np.linalg.lstsq(hessenberg[: n + 2, : n + 1], target, rcond=0)
            weakest = min(weakest, values[-1])
            if left <= max(accuracy * size * weakest, _ROUNDING * size):
                break
        x += step @ known
        if left <= max(accuracy * size * min(weakest, 1 / margin), _ROUNDING * size):
            # Rounding, magnified by the slowest mode, is a floor under the error.
            if 1e3 * max(accuracy, 1e-12) * weakest < _ROUNDING:
                break
            return x
        residual = b - apply(x)
        before, length = length, _length(residual)
        if not length < 0.5 * before:
            break
    raise SolverFailure(
        "The iterative solver stalled: the device relaxes too slowly, as a spin does deep in "
        "blockade, or the coupling is too strong for this tier.",
        "Try a higher kT, a looser tolerance or a lower tier.",
    )


def noise_for(accuracy: float) -> float:
    """The relative error allowed in each solve, if results are to have this `accuracy`."""
    return max(accuracy / _SOLVE_MARGIN, 1e-13)


def accuracy_at(shift: complex, rate: float, accuracy: float) -> float:
    """For (shift − A)⁻¹. Its relative error acts as one in A of that times the shift.

    That must stay small against the `rate` at which the state changes.
    """
    return (
        max(accuracy * min(1.0, _LARGE_SHIFT * rate / abs(shift)), 1e-13)
        if shift and rate
        else accuracy
    )


def _orthogonalize(image: Array, known: Array, overlaps: Array) -> float:
    """Take the `known` rows out of `image`, add their shares to `overlaps`, and give its length."""
    before = _length(image)
    for _ in range(2):
        overlaps += project_out(known, image)
        rest = _length(image)
        if rest > 0.02 * before:
            break
    return rest


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)
