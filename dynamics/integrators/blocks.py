"""The diagonal blocks of a sparse matrix: their resolvent, and their eigenvectors."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.threads import available_cores, in_parallel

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
