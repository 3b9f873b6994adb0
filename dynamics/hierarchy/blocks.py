"""The blocks of H, and matrices that are stored as some pairs of those blocks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array

# The columns of a table of products: target[m × n] += factor · left[m × k] · source[k × p] · right.
TARGET, SOURCE, M, K, P, N, LEFT, RIGHT, FACTOR = range(9)


class Blocks:
    """The sets of states that a `pattern` of nonzeros connects, by itself or with `more`."""

    def __init__(self, pattern: Array, *more: Array) -> None:
        self.is_diagonal = np.count_nonzero(pattern) == np.count_nonzero(pattern.diagonal())
        linked = np.any([pattern, *more], axis=0)
        linked |= linked.T
        lowest = np.arange(len(linked))
        while True:
            spread = np.minimum(lowest, np.where(linked, lowest, len(linked)).min(axis=1))
            if (spread == lowest).all():
                break
            lowest = spread[spread]
        self.of_state = np.unique(lowest, return_inverse=True)[1]
        self.sizes = np.bincount(self.of_state)
        self.dimension, self.count = len(linked), self.sizes.size

    @cached_property
    def states(self) -> list[Array]:
        return np.split(np.argsort(self.of_state, kind="stable"), np.cumsum(self.sizes)[:-1])

    def coarse(self, nonzero: Array) -> Array:
        """Masks over pairs of states, as masks over pairs of blocks."""
        *outer, rows, columns = np.nonzero(nonzero)
        mask = np.zeros((*nonzero.shape[:-2], self.count, self.count), bool)
        mask[(*outer, self.of_state[rows], self.of_state[columns])] = True
        return mask

    def fine(self, mask: Array) -> Array:
        return mask[..., self.of_state[:, None], self.of_state]

    def diagonalize(self, H: Array) -> tuple[Array, Array]:
        """The energies, and the eigenvectors as columns; each stays in its block."""
        energies, basis = H.diagonal().real.copy(), np.eye(len(H), dtype=complex)
        for states in self.states:
            block = np.ix_(states, states)
            if np.count_nonzero(H[block]) > np.count_nonzero(energies[states]):
                energies[states], basis[block] = np.linalg.eigh(H[block])
        return energies, basis

    def rotated(self, operators: Array, basis: Array) -> Array:
        """basis† · operator · basis, for a stack of operators."""
        if self.dimension <= 64:
            return basis.conj().T @ operators @ basis
        rotated = np.zeros(operators.shape, dtype=complex)
        for index, a, b in np.argwhere(self.coarse(operators != 0)):
            rows, columns = self.states[a], self.states[b]
            left, right = basis[np.ix_(rows, rows)], basis[np.ix_(columns, columns)]
            block = np.ix_(rows, columns)
            rotated[index][block] = left.conj().T @ operators[index][block] @ right
        return rotated


class Sector:
    """The pairs of blocks in `mask`, stored one after another, each row by row."""

    def __init__(self, blocks: Blocks, mask: Array) -> None:
        self.blocks, self.mask = blocks, mask
        self._pairs = a, b = np.nonzero(mask)
        ends = np.cumsum(blocks.sizes[a] * blocks.sizes[b])
        self.size = int(ends[-1]) if ends.size else 0
        self.start = np.full(mask.shape, -1, dtype=np.int32)
        self.start[a, b] = np.append(0, ends)[:-1]

    @cached_property
    def elements(self) -> tuple[Array, Array]:
        """The row and the column of each."""
        rows, columns = np.nonzero(self.blocks.fine(self.mask))
        order = np.argsort(self.find(rows, columns))
        return rows[order], columns[order]

    def find(self, rows: Array, columns: Array) -> Array:
        """The places of these elements, or −1 for those that are not kept."""
        blocks = self.blocks
        place = np.empty(blocks.dimension, int)
        place[np.concatenate(blocks.states)] = np.concatenate([np.arange(n) for n in blocks.sizes])
        a, b = blocks.of_state[rows], blocks.of_state[columns]
        start = self.start[a, b]
        return np.where(start < 0, -1, start + place[rows] * blocks.sizes[b] + place[columns])

    def products(
        self,
        source: "Sector",
        left: tuple["Sector", int] | None,
        right: tuple["Sector", int] | None,
        factor: int = 0,
    ) -> Array:
        """The table of block products in left · source · right that land in this sector.

        An operator is given as its sector and the place where its elements start; None is 1.
        """
        sizes, (a, b) = self.blocks.sizes, source._pairs
        row = a
        if left is not None:
            pair, row = np.nonzero(left[0].mask[:, a].T)
            a, b = a[pair], b[pair]
        column = b
        if right is not None:
            pair, column = np.nonzero(right[0].mask[b])
            row, a, b = row[pair], a[pair], b[pair]
        table = np.full((a.size, 9), -1)
        table[:, TARGET], table[:, SOURCE] = self.start[row, column], source.start[a, b]
        table[:, M : N + 1] = sizes[np.transpose([row, a, b, column])]
        table[:, FACTOR] = factor
        if left is not None:
            table[:, LEFT] = left[1] + left[0].start[row, a]
        if right is not None:
            table[:, RIGHT] = right[1] + right[0].start[b, column]
        return table[table[:, TARGET] >= 0]


class OperatorStore:
    """Operators with the given masks, laid end to end in one flat array."""

    def __init__(self, blocks: Blocks, masks: Sequence[Array]) -> None:
        sectors = [Sector(blocks, mask) for mask in masks]
        starts = np.cumsum([0, *(sector.size for sector in sectors)]).tolist()
        self.slots = list(zip(sectors, starts, strict=False))

    def pack(self, operators: Sequence[Array]) -> Array:
        parts = [x[sector.elements] for x, (sector, _) in zip(operators, self.slots, strict=True)]
        return np.concatenate(parts, dtype=complex)
