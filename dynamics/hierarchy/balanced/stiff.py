"""Coordinates for time steps, in which the fastest rates of the modes are diagonal.

The stepper treats only the diagonal exactly. What G has beside it limits the step, so the fastest
blocks are diagonalized: as many as save more steps than they cost.
"""

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.integrators.blocks import BlockDiagonal

# In units of one entry of a sparse product: an evaluation beyond its product, and each block.
_OVERHEAD, _PER_BLOCK = 200_000, 4_000


class StiffBlocks:
    """For the generator `A`, whose other terms limit the step as a rate of `slowest` would.

    `decay` is the diagonal of −A in these coordinates.
    """

    def __init__(self, A: csr_array, block: Array, slowest: float) -> None:
        blocks, self.decay = BlockDiagonal(A, block, np.zeros(block.size)), -A.diagonal()
        rates = np.maximum.reduceat(self.decay.real, blocks.starts) * (blocks.sizes > 1)
        order = np.argsort(-rates)
        work = np.append(0, np.cumsum(blocks.sizes[order] ** 2 + _PER_BLOCK)) + A.nnz + _OVERHEAD
        chosen = order[: np.argmin(work * np.maximum(np.append(rates[order], 0), slowest))]
        diagonal, self.inward, self.outward = blocks.diagonalized(chosen)
        self.decay = np.where(diagonal == 0, self.decay, -diagonal)
