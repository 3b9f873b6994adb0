"""The system's operators at many times, as sparse matrices with a block for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Product


def frames_over(reference: SystemOperators, snapshots: Sequence[Snapshot]) -> list[SystemOperators]:
    """Without H, so that mostly one serves all times."""
    known: dict[bytes, SystemOperators] = {}
    keys = [x.channels.tobytes() + x.jumps.tobytes() for x in snapshots]
    for key, x in zip(keys, snapshots, strict=True):
        if key not in known:
            given = reference.operators.blocks, 0 * x.H, x.channel_operators, x.jumps
            known[key] = SystemOperators(reference.sectors, BlockOperators(*given, False), False)
    return [known[key] for key in keys]


def over_time(product: Product, operators: Array) -> csr_array:
    values = operators.reshape(len(operators), -1)[:, product.entry]
    return _repeated(values, product.target, product.source, product.shape)


def stacked(matrices: Sequence[Any]) -> csr_array:
    if any(x is not matrices[0] for x in matrices):
        return csr_array(block_diag([coo_array(x) for x in matrices]))
    one = coo_array(matrices[0])
    return _repeated(np.tile(one.data, (len(matrices), 1)), one.row, one.col, one.shape)


def blocks_of(matrix: coo_array, count: int) -> Array:
    """The inverse of `stacked`, as a dense array."""
    blocks = np.zeros((matrix.shape[0], width := matrix.shape[1] // count), dtype=complex)
    blocks[matrix.row, matrix.col % width] = matrix.data
    return blocks.reshape(count, -1, width)


def _repeated(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Blocks of one pattern, with a row of `values` for each."""
    starts, kept = np.arange(len(values))[:, None], values != 0
    places = (rows + shape[0] * starts)[kept], (columns + shape[1] * starts)[kept]
    return csr_array((values[kept], places), (len(values) * shape[0], len(values) * shape[1]))
