"""The blocks of H, and matrices that are stored as some pairs of those blocks."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.rule import Truncation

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


# The sector that each operator of the hierarchy lives in.
#
# No symmetry is assumed. Channels that connect the same blocks of H are of one kind, and an
# operator's *charge* counts, for each kind, its modes with σ = + less those with σ = −. The pairs
# of
# blocks that the equations reach at each charge are collected until no more appear.

Charge: TypeAlias = tuple[int, ...]


class Symmetry:
    """For masks over blocks of each channel's annihilator and of each jump operator.

    `seeds` gives the start's mask at each charge, or with None, that of ρ. Charges are followed out
    to the tier `depth`.
    """

    def __init__(
        self,
        blocks: Blocks,
        channels: Array,
        jumps: Array,
        seeds: Mapping[Charge | None, Array],
        depth: int,
    ) -> None:
        self.blocks, self.channels, self.jumps, self.depth = blocks, channels, jumps, depth
        self.moves = np.concatenate([channels.transpose(0, 2, 1), channels])
        distinct = list(dict.fromkeys(mask.tobytes() for mask in channels))
        unit = np.eye(len(distinct), dtype=int)[[distinct.index(x.tobytes()) for x in channels]]
        self.steps = np.concatenate([unit, -unit])  # the charge of one mode of each family
        self.neutral: Charge = (0,) * len(distinct)
        masks = self._closure({key or self.neutral: mask for key, mask in seeds.items()})
        self.sectors = {key: Sector(blocks, mask) for key, mask in masks.items() if mask.any()}

    def after(self, operator: Array) -> "Symmetry":
        """For operator·φ_S and φ_S·operator; `operator` is a mask over states."""
        mask = self.blocks.coarse(operator).astype(np.float32)
        seeds: dict[Charge | None, Array] = {
            charge: mask @ sector.mask + sector.mask @ mask > 0
            for charge, sector in self.sectors.items()
        }
        return Symmetry(self.blocks, self.channels, self.jumps, seeds, self.depth)

    def unknowns(self, nodes: Sequence[int], truncation: Truncation) -> list[int]:
        """The size of each tier, for these numbers of nodes in each family."""
        steps, depth = [tuple(step) for step in self.steps.tolist()], truncation.depth
        counts = Counter({(0, self.neutral): 1})
        if truncation.exchange:
            for step, available in zip(steps, nodes, strict=True):
                for (n, charge), count in list(counts.items()):
                    for more in range(1, min(available, depth - n) + 1):
                        charge = _moved(charge, step)
                        counts[n + more, charge] += count * math.comb(available, more)
        else:
            for tier in range(depth):
                for (n, charge), count in list(counts.items()):
                    for step, available in zip(steps, nodes, strict=True):
                        counts[n + 1, _moved(charge, step)] += count * available * (n == tier)
        sizes = [0] * (depth + 1)
        for (n, charge), count in counts.items():
            sizes[n] += count * self.sectors[charge].size if charge in self.sectors else 0
        return sizes

    def _closure(self, masks: dict[Charge, Array]) -> dict[Charge, Array]:
        moves = {
            tuple(step): move.astype(np.float32)
            for step, move in zip(self.steps.tolist(), self.moves, strict=True)
        }
        jumps, waiting = self.jumps.astype(np.float32), dict.fromkeys(masks)
        while waiting:
            charge = next(iter(waiting))
            del waiting[charge]
            own = masks[charge].astype(np.float32)
            reached = [(_moved(charge, step), x @ own + own @ x) for step, x in moves.items()]
            for target, found in reached + [(charge, c @ own @ c.T) for c in jumps]:
                known = masks.get(target, np.zeros(own.shape, bool))
                if sum(map(abs, target)) <= self.depth and ((found > 0) & ~known).any():
                    masks[target], waiting[target] = known | (found > 0), None
        return masks


def _moved(charge: Charge, step: Charge) -> Charge:
    return tuple(a + b for a, b in zip(charge, step, strict=True))
