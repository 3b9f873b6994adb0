"""Find which matrix elements of the hierarchy can be nonzero, and store only those.

A *block* is a set of states that H connects. An operator then consists of rectangles, one for each
pair of blocks, and most of these stay zero. Its *sector* is the pairs that it can fill. A boolean
matrix over pairs of states is called a *pattern*, and one over pairs of blocks a *mask*.

No symmetry is assumed beforehand: `Symmetry` finds whatever is conserved from these patterns alone.
Each channel of a lead has an annihilator d, and channels whose d have the same mask are of one
*kind*. The *charge* of an auxiliary density operator counts, for each kind, its modes with σ = +
(which act through d†) less those with σ = −. Operators of equal charge share a sector. Starting
from ρ, the pairs of blocks that the equations reach at each charge are collected until no more
appear.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.rule import Truncation

Charge: TypeAlias = tuple[int, ...]

# Up to so many states, matrices are multiplied whole. Beyond, skipping their zeros is worth the
# overhead that it takes.
MOST_DENSE_STATES = 64

# The columns of a table of products, which the loops of `any_tier/kernels.py` read by position.
# Each row stands for target[m × n] += factor · left[m × k] · source[k × p] · right[p × n].
_TARGET, _SOURCE, _M, _K, _P, _N, _LEFT, _RIGHT, _FACTOR = range(9)


class Blocks:
    """The sets of states that a `pattern` connects, by itself or together with `more` patterns.

    Attributes:
        of_state: The block of each state.
        sizes: The number of states in each block.
        dimension: The number of states.
        count: The number of blocks.
        is_diagonal: Whether `pattern` itself connects no two states.
    """

    def __init__(self, pattern: Array, *more: Array) -> None:
        self.is_diagonal = np.count_nonzero(pattern) == np.count_nonzero(pattern.diagonal())
        self.dimension = len(pattern)
        linked = np.any([pattern, *more], axis=0)
        linked |= linked.T
        # Each state takes the lowest label among its neighbours, until a block has only one label.
        labels = np.arange(self.dimension)
        while True:
            lowest = np.minimum(labels, np.where(linked, labels, self.dimension).min(axis=1))
            if (lowest == labels).all():
                break
            labels = lowest[lowest]
        self.of_state = np.unique(labels, return_inverse=True)[1]
        self.sizes = np.bincount(self.of_state)
        self.count = self.sizes.size

    @cached_property
    def states(self) -> list[Array]:
        """The states of each block, in rising order."""
        return np.split(np.argsort(self.of_state, kind="stable"), np.cumsum(self.sizes)[:-1])

    def coarse(self, nonzero: Array) -> Array:
        """Turn patterns, as (…, state, state), into masks, as (…, block, block)."""
        *outer, rows, columns = np.nonzero(nonzero)
        mask = np.zeros((*nonzero.shape[:-2], self.count, self.count), bool)
        mask[(*outer, self.of_state[rows], self.of_state[columns])] = True
        return mask

    def fine(self, mask: Array) -> Array:
        """Turn masks, as (…, block, block), into patterns, as (…, state, state)."""
        return mask[..., self.of_state[:, None], self.of_state]

    def diagonalize(self, H: Array) -> tuple[Array, Array]:
        """Return the energies of H, and its eigenvectors as columns.

        Each eigenvector takes the place of a state of its own block, so all masks stay valid.
        """
        energies = H.diagonal().real.copy()
        basis = np.eye(len(H), dtype=complex)
        for states in self.states:
            block = np.ix_(states, states)
            has_hopping = np.count_nonzero(H[block]) > np.count_nonzero(energies[states])
            if has_hopping:
                energies[states], basis[block] = np.linalg.eigh(H[block])
        return energies, basis

    def rotated(self, operators: Array, basis: Array) -> Array:
        """Return basis† · operator · basis for a stack of operators. `basis` mixes no blocks."""
        if self.dimension <= MOST_DENSE_STATES:
            return basis.conj().T @ operators @ basis
        rotated = np.zeros(operators.shape, dtype=complex)
        for index, row_block, column_block in np.argwhere(self.coarse(operators != 0)):
            rows = self.states[row_block]
            columns = self.states[column_block]
            left = basis[np.ix_(rows, rows)]
            right = basis[np.ix_(columns, columns)]
            block = np.ix_(rows, columns)
            rotated[index][block] = left.conj().T @ operators[index][block] @ right
        return rotated


class Sector:
    """The layout of an operator that fills only the pairs of blocks in `mask`.

    Its rectangles are stored one after another in a flat array, each of them row by row.

    Attributes:
        size: The length of that array.
        start: Where each rectangle starts in it, as (block, block); −1 if it is not stored.
    """

    def __init__(self, blocks: Blocks, mask: Array) -> None:
        self.blocks = blocks
        self.mask = mask
        self._pairs = np.nonzero(mask)
        row_blocks, column_blocks = self._pairs
        ends = np.cumsum(blocks.sizes[row_blocks] * blocks.sizes[column_blocks])
        self.size = int(ends[-1]) if ends.size else 0
        self.start = np.full(mask.shape, -1, dtype=np.int32)
        self.start[row_blocks, column_blocks] = np.append(0, ends)[:-1]

    @cached_property
    def elements(self) -> tuple[Array, Array]:
        """The row and the column of each stored element, in the order of storage."""
        rows, columns = np.nonzero(self.blocks.fine(self.mask))
        order = np.argsort(self.find(rows, columns))
        return rows[order], columns[order]

    def find(self, rows: Array, columns: Array) -> Array:
        """Return the places of these matrix elements in the flat array, or −1 if not stored."""
        blocks = self.blocks
        within = np.empty(blocks.dimension, int)  # the place of each state within its block
        within[np.concatenate(blocks.states)] = np.concatenate([np.arange(n) for n in blocks.sizes])
        column_blocks = blocks.of_state[columns]
        start = self.start[blocks.of_state[rows], column_blocks]
        places = start + within[rows] * blocks.sizes[column_blocks] + within[columns]
        return np.where(start < 0, -1, places)

    def products(
        self,
        source: "Sector",
        left: tuple["Sector", int] | None,
        right: tuple["Sector", int] | None,
        factor: int = 0,
    ) -> Array:
        """Return the table of the products of rectangles that add left · source · right to this.

        `left` and `right` are slots of an `OperatorStore`, or None for the identity. `factor` is
        the index of a prefactor that is supplied later. The table has a row for each product that
        lands in this sector, with the starts and the sizes of its rectangles; an identity starts
        at −1.
        """
        # Each product is left[row, a] · source[a, b] · right[b, column], with indices of blocks.
        a, b = source._pairs
        row = a
        if left is not None:
            left_sector, left_start = left
            pair, row = np.nonzero(left_sector.mask[:, a].T)
            a = a[pair]
            b = b[pair]
        column = b
        if right is not None:
            right_sector, right_start = right
            pair, column = np.nonzero(right_sector.mask[b])
            row = row[pair]
            a = a[pair]
            b = b[pair]
        table = np.full((a.size, _FACTOR + 1), -1)
        table[:, _TARGET] = self.start[row, column]
        table[:, _SOURCE] = source.start[a, b]
        table[:, _M : _N + 1] = self.blocks.sizes[np.transpose([row, a, b, column])]
        table[:, _FACTOR] = factor
        if left is not None:
            table[:, _LEFT] = left_start + left_sector.start[row, a]
        if right is not None:
            table[:, _RIGHT] = right_start + right_sector.start[b, column]
        return table[table[:, _TARGET] >= 0]


class OperatorStore:
    """The layout of several operators, one for each of the `masks`, end to end in a flat array.

    `slots` has each operator's sector, and the place where its elements start.
    """

    def __init__(self, blocks: Blocks, masks: Sequence[Array]) -> None:
        sectors = [Sector(blocks, mask) for mask in masks]
        starts = np.cumsum([0, *(sector.size for sector in sectors)]).tolist()
        self.slots = list(zip(sectors, starts, strict=False))

    def pack(self, operators: Sequence[Array]) -> Array:
        """Return the flat array for these full matrices, one for each slot."""
        parts = [
            operator[sector.elements]
            for operator, (sector, _) in zip(operators, self.slots, strict=True)
        ]
        return np.concatenate(parts, dtype=complex)


class Symmetry:
    """The sector of each charge that the hierarchy reaches, out to the tier `depth`.

    `channels` and `jumps` are the masks of each channel's d and of each jump operator. `seeds`
    gives the mask of the start at each charge, where None stands for the charge of ρ.

    A *family* is a channel and a sign σ: first every channel with D = d†, then with D = d.

    Attributes:
        moves: The mask of each family's D, as (family, block, block).
        steps: The charge of one mode of each family, as (family, kind).
        neutral: The charge of ρ, which is all zeros.
        sectors: The sector of each charge whose operators can be nonzero.
    """

    def __init__(
        self,
        blocks: Blocks,
        channels: Array,
        jumps: Array,
        seeds: Mapping[Charge | None, Array],
        depth: int,
    ) -> None:
        self.blocks = blocks
        self.channels = channels
        self.jumps = jumps
        self.depth = depth
        self.moves = np.concatenate([channels.transpose(0, 2, 1), channels])
        kinds = list(dict.fromkeys(mask.tobytes() for mask in channels))
        kind_of_channel = [kinds.index(mask.tobytes()) for mask in channels]
        adding = np.eye(len(kinds), dtype=int)[kind_of_channel]
        self.steps = np.concatenate([adding, -adding])
        self.neutral: Charge = (0,) * len(kinds)
        masks = self._reachable({charge or self.neutral: mask for charge, mask in seeds.items()})
        self.sectors = {
            charge: Sector(blocks, mask) for charge, mask in masks.items() if mask.any()
        }

    def after(self, operator: Array) -> "Symmetry":
        """Return the sectors of a hierarchy that starts from operator·φ_S and φ_S·operator.

        `operator` is a pattern, and φ_S are the auxiliary density operators in the present sectors.
        """
        mask = self.blocks.coarse(operator).astype(np.float32)
        seeds: dict[Charge | None, Array] = {
            charge: mask @ sector.mask + sector.mask @ mask > 0
            for charge, sector in self.sectors.items()
        }
        return Symmetry(self.blocks, self.channels, self.jumps, seeds, self.depth)

    def unknowns(self, nodes: Sequence[int], truncation: Truncation) -> list[int]:
        """Return how many numbers each tier stores, if each family has so many `nodes`.

        A family has one mode for each node of its lead's grid. With the exchange term, an operator
        carries a set of distinct modes. Without it, as in SCBA, it carries an ordered sequence.
        """
        steps = [tuple(step) for step in self.steps.tolist()]
        depth = truncation.depth
        counts = Counter({(0, self.neutral): 1})  # the number of operators, by tier and charge
        if truncation.exchange:
            # An operator carries a set of modes, to which one family after another adds some.
            for step, available in zip(steps, nodes, strict=True):
                for (n, charge), count in list(counts.items()):
                    for more in range(1, min(available, depth - n) + 1):
                        charge = _moved(charge, step)
                        counts[n + more, charge] += count * math.comb(available, more)
        else:
            # An operator carries a sequence of modes, to which each tier appends any one.
            for tier in range(depth):
                for (n, charge), count in list(counts.items()):
                    if n == tier:
                        for step, available in zip(steps, nodes, strict=True):
                            counts[n + 1, _moved(charge, step)] += count * available
        sizes = [0] * (depth + 1)
        for (n, charge), count in counts.items():
            if charge in self.sectors:
                sizes[n] += count * self.sectors[charge].size
        return sizes

    def _reachable(self, masks: dict[Charge, Array]) -> dict[Charge, Array]:
        """Widen the `masks`, in place, until no term of the equations leads out of them.

        A family's D acts from either side and changes the charge. A jump operator acts from both
        sides at once, and keeps it. Masks are multiplied as floats, for which NumPy uses BLAS.
        """
        moves = {
            tuple(step): move.astype(np.float32)
            for step, move in zip(self.steps.tolist(), self.moves, strict=True)
        }
        jumps = self.jumps.astype(np.float32)
        waiting = dict.fromkeys(masks)  # a queue of charges, with no repeats
        while waiting:
            charge = next(iter(waiting))
            del waiting[charge]
            mask = masks[charge].astype(np.float32)
            products = [(_moved(charge, step), D @ mask + mask @ D) for step, D in moves.items()]
            products += [(charge, c @ mask @ c.T) for c in jumps]
            for target, product in products:
                known = masks.get(target, np.zeros(mask.shape, bool))
                if sum(map(abs, target)) <= self.depth and ((product > 0) & ~known).any():
                    masks[target] = known | (product > 0)
                    waiting[target] = None
        return masks


def _moved(charge: Charge, step: Charge) -> Charge:
    return tuple(a + b for a, b in zip(charge, step, strict=True))
