"""The compiled loops. They know tables of numbers, which `storage.py` explains, and no physics.

Numba compiles them once and keeps the result on disk. They release the interpreter's lock, so
plain threads can share the groups among the cores.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit, uint64
from numba.core.caching import FunctionCache

from dynamics.arrays import Array

# Numba, with a cache whose troubles cost a compilation and never the job.


def compiled(function: Callable[..., Any]) -> Any:
    loop = njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})(function)
    with suppress(RuntimeError, OSError):  # there is no folder that can be written
        loop._cache = _ForgivingCache(function)  # as `cache=True` sets Numba's own
    return loop


class _ForgivingCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk is full, or the damage could not be removed
            super().save_overload(sig, data)


# The columns of the table of groups, and of that of links.
START, COUNT, WIDTH, LINKS, LINKS_END, PARTNER, SIGN, ADDING, ELEMENTS, SECTOR = range(10)
ABOVE, FAMILY, ORDER, OUTER, INNER, SETS, SUBSETS, NODES, NODES_END, DOWN = range(10)
# What `visit` does to each group.
LOAD, DESCEND, DIVIDE, STORE, ADD, ASCEND, WEIGH, HALVE = (1 << bit for bit in range(8))

_WORTH_BLAS = 400  # multiplications
_WORTH_VECTORS = 16  # reals in a row


@compiled
def _large_products(
    row: Array,
    matrices: Array,
    factor: complex,
    count: int,
    source: Array,
    source_at: tuple[int, int],
    target: Array,
    target_at: tuple[int, int],
) -> None:
    """The blocks are gathered as (row, operator, column): then each side is one call of BLAS."""
    m, k, p, n, left, right = row[2], row[3], row[4], row[5], row[6], row[7]
    blocks = np.empty(k * count * p, np.complex128)
    for op in range(count):
        for i in range(k):
            to, start = (
                uint64((i * count + op) * p),
                uint64(source_at[0] + op * source_at[1] + i * p),
            )
            for j in range(uint64(p)):
                blocks[to + j] = source[start + j]
    if left >= 0:
        blocks = np.dot(matrices[left : left + m * k].reshape(m, k), blocks.reshape(k, -1)).ravel()
    if right >= 0:
        blocks = np.dot(
            blocks.reshape(-1, p), matrices[right : right + p * n].reshape(p, n)
        ).ravel()
    for op in range(count):
        for i in range(m):
            start, to = (
                uint64((i * count + op) * n),
                uint64(target_at[0] + op * target_at[1] + i * n),
            )
            for j in range(uint64(n)):
                target[to + j] += factor * blocks[start + j]


@compiled
def multiply(
    table: Array,
    first: int,
    last: int,
    matrices: Array,
    factors: Array,
    count: int,
    source: Array,
    source_at: tuple[int, int],
    target: Array,
    target_at: tuple[int, int],
) -> None:
    """Add some rows of a table of block products, for `count` operators at (start, stride)."""
    here, there = uint64(source_at[1]), uint64(target_at[1])
    for row in range(first, last):
        to, start = target_at[0] + table[row, 0], source_at[0] + table[row, 1]
        m, k, p, n = table[row, 2], table[row, 3], table[row, 4], table[row, 5]
        left, right, factor = table[row, 6], table[row, 7], factors[table[row, 8]]
        if factor == 0:
            continue
        each = (k if left >= 0 else 1) * (p if right >= 0 else 1)
        if each > 2 and each * m * n * count >= _WORTH_BLAS:
            origin, place = (start, source_at[1]), (to, target_at[1])
            _large_products(table[row], matrices, factor, count, source, origin, target, place)
            continue
        # Small blocks: one pair of elements at a time, across all the operators.
        for i in range(m):
            for a in range(0 if left >= 0 else i, k if left >= 0 else i + 1):
                outer = factor * matrices[left + i * k + a] if left >= 0 else factor
                for j in range(n if outer != 0 else 0):
                    for b in range(0 if right >= 0 else j, p if right >= 0 else j + 1):
                        value = outer * matrices[right + b * n + j] if right >= 0 else outer
                        cell, item = uint64(to + i * n + j), uint64(start + a * p + b)
                        for op in range(uint64(count if value != 0 else 0)):
                            target[cell + op * there] += value * source[item + op * here]


@compiled
def _descend(link: Array, nodes: Array, weights: Array, sides: Array, out: Array) -> None:
    """out[S] += Σ_{k∈S} s_k (l_k·left[S − k] + r_k·right[S − k]), along one axis.

    Complex numbers come as two reals. The sides are first copied times i, which leaves real
    products alone, and those run in vector registers.
    """
    outer, inner, family = uint64(link[OUTER]), uint64(2 * link[INNER]), link[FAMILY]
    step, short = uint64(link[SETS]) * inner, uint64(link[SUBSETS]) * inner
    size, one, two = outer * short, uint64(1), uint64(2)
    turned, long = two * size, inner >= _WORTH_VECTORS
    for x in range(size if long else uint64(0)):
        sides[turned + two * x] = -sides[two * x + one]
        sides[turned + two * x + one] = sides[two * x]
    for entry in range(link[NODES], link[NODES_END]):
        order, node = link[ORDER] * nodes[entry, 3], nodes[entry, 2]
        a, b = order * weights[0, family, node], order * weights[1, family, node]
        to, start = uint64(nodes[entry, 0]) * inner, uint64(nodes[entry, 1]) * inner
        if long:
            for o in range(outer):
                place, left = to + o * step, start + o * short
                for x in range(inner):
                    out[place + x] += (
                        a.real * sides[left + x]
                        + a.imag * sides[turned + left + x]
                        + b.real * sides[size + left + x]
                        + b.imag * sides[turned + size + left + x]
                    )
            continue
        for x in range(uint64(0), inner, two):
            for o in range(outer):
                place, left = to + o * step + x, start + o * short + x
                value = a * complex(sides[left], sides[left + one])
                value += b * complex(sides[size + left], sides[size + left + one])
                out[place] += value.real
                out[place + one] += value.imag


@compiled
def _ascend(link: Array, nodes: Array, share: float, own: Array, total: Array) -> None:
    """total[S] += Σ_{k∉S} s_k own[S + k], along one axis; complex numbers come as two reals."""
    outer, inner = uint64(link[OUTER]), uint64(2 * link[INNER])
    step, short = uint64(link[SETS]) * inner, uint64(link[SUBSETS]) * inner
    for entry in range(link[NODES], link[NODES_END]):
        order = share * link[ORDER] * nodes[entry, 3]
        start, to = uint64(nodes[entry, 0]) * inner, uint64(nodes[entry, 1]) * inner
        if inner >= _WORTH_VECTORS:
            for o in range(outer):
                place, origin = to + o * short, start + o * step
                for x in range(inner):
                    total[place + x] += order * own[origin + x]
            continue
        for x in range(uint64(0), inner, uint64(2)):
            for o in range(outer):
                place, origin = to + o * short + x, start + o * step + x
                real, imaginary = own[origin], own[origin + uint64(1)]
                total[place] += order * real
                total[place + uint64(1)] += order * imaginary


@compiled
def _weigh(
    link: Array, nodes: Array, share: float, weights: Array, own: Array, total: Array
) -> None:
    """As `_ascend`, with a weight for each node in place of s_k."""
    outer, inner = link[OUTER], link[INNER]
    for entry in range(link[NODES], link[NODES_END]):
        weight = share * weights[0, link[FAMILY], nodes[entry, 2]]
        for o in range(outer):
            place = uint64((o * link[SUBSETS] + nodes[entry, 1]) * inner)
            origin = uint64((o * link[SETS] + nodes[entry, 0]) * inner)
            for x in range(uint64(inner)):
                total[place + x] += weight * own[origin + x]


@compiled
def visit(
    chosen: Array,
    groups: Array,
    links: Array,
    nodes: Array,
    products: Array,
    scratch: Array,
    above_out: Array,
    steps: int,
    matrices: Array,
    weights: Array,
    factors: Array,
    above: Array,
    inverse: Array,
    state: Array,
) -> None:
    """For each chosen group, in this order and as far as `steps` asks:

    LOAD it from `state`; DESCEND, adding what `above` feeds into it; DIVIDE, by a product with
    `inverse`; STORE it in `state`, or ADD it there; ASCEND or WEIGH, adding what it feeds back to
    `above_out`. HALVE counts a group that is its own partner half in that.
    """
    own, sides, one = scratch[0], scratch[1], np.ones(1, np.complex128)
    own_reals, side_reals = own.view(np.float64), sides.view(np.float64)
    for g in chosen:
        start, width = uint64(groups[g, START]), groups[g, WIDTH]
        size = uint64(groups[g, COUNT] * width)
        for x in range(size):
            own[x] = state[start + x] if steps & LOAD else 0
        for row in range(groups[g, LINKS], groups[g, LINKS_END] if steps & DESCEND and size else 0):
            upper = links[row, ABOVE]
            count, at = groups[upper, COUNT], (groups[upper, START], groups[upper, WIDTH])
            for x in range(uint64(4 * count * width)):
                side_reals[x] = 0
            for side in range(2):
                first, last = links[row, DOWN + side], links[row, DOWN + side + 1]
                to = (side * count * width, width)
                multiply(products, first, last, matrices, one, count, above, at, sides, to)
            _descend(links[row], nodes, weights, side_reals, own_reals)
        if steps & DIVIDE:
            for x in range(size):
                own[x] *= inverse[start + x]
        if steps & STORE:
            for x in range(size):
                state[start + x] = own[x]
        if steps & ADD:
            for x in range(size):
                state[start + x] += own[x]
        if not (steps & (ASCEND | WEIGH) and size):
            continue
        share = 0.5 if steps & HALVE and groups[g, PARTNER] == g else 1.0
        for row in range(groups[g, LINKS], groups[g, LINKS_END]):
            upper, first, last = links[row, ABOVE], links[row, DOWN + 2], links[row, DOWN + 3]
            count, to = groups[upper, COUNT], (groups[upper, START], groups[upper, WIDTH])
            for x in range(uint64(2 * count * width)):
                side_reals[x] = 0
            if steps & WEIGH:
                _weigh(links[row], nodes, share, weights, own, sides)
            else:
                _ascend(links[row], nodes, share, own_reals, side_reals)
            at = (np.int64(0), width)
            multiply(products, first, last, matrices, factors, count, sides, at, above_out, to)


@compiled
def within(
    chosen: Array,
    groups: Array,
    bounds: Array,
    products: Array,
    matrices: Array,
    factors: Array,
    source: Array,
    target: Array,
) -> None:
    """Add the products between `bounds` of each group's sector, inside that group."""
    for g in chosen:
        first, last = bounds[groups[g, SECTOR], 0], bounds[groups[g, SECTOR], 1]
        at = (groups[g, START], groups[g, WIDTH])
        multiply(products, first, last, matrices, factors, groups[g, COUNT], source, at, target, at)


@compiled
def mirror(
    first: int,
    last: int,
    groups: Array,
    transposed: Array,
    signed: bool,
    source: Array,
    target: Array,
    fill: bool,
) -> None:
    """`fill`: write each group's adjoint into its partner. Else add the partner's adjoint to it."""
    for g in range(first, last):
        start, count, width = groups[g, START], groups[g, COUNT], groups[g, WIDTH]
        other, adding = groups[groups[g, PARTNER], START], groups[g, ADDING]
        sign, elements = groups[g, SIGN] if signed else 1, groups[g, ELEMENTS]
        removing = count // max(adding, 1)
        for i in range(adding):
            for j in range(removing):
                here, there = start + (i * removing + j) * width, other + (j * adding + i) * width
                for e in range(width):
                    a, b = uint64(here + e), uint64(there + transposed[uint64(elements + e)])
                    if not fill:
                        target[a] += source[a] + sign * np.conj(source[b])
                    elif start != other:
                        target[b] = sign * np.conj(source[a])
                    elif a <= b:
                        value = (source[a] + sign * np.conj(source[b])) / 2
                        target[a], target[b] = value, sign * np.conj(value)


@compiled
def spread(
    groups: Array, axes: Array, nodes: Array, of_node: Array, of_element: Array, out: Array
) -> None:
    """out[S, element] = Σ_{k∈S} of_node[k] + of_element[element]."""
    for g in range(len(groups)):
        start, count, width = groups[g, START], groups[g, COUNT], groups[g, WIDTH]
        if count == 0:
            continue
        block, size = out[start:], width
        for e in range(width):
            block[e] = of_element[groups[g, ELEMENTS] + e]
        for axis in range(axes.shape[1] - 1, -1, -1):
            family, sets, first = axes[g, axis, 0], axes[g, axis, 1], axes[g, axis, 2]
            each = (axes[g, axis, 3] - first) // sets
            for chosen in range(sets - 1, -1 if each else sets, -1):
                total = 0j
                for entry in range(first + chosen * each, first + (chosen + 1) * each):
                    total += of_node[family, nodes[entry, 2]]
                for x in range(uint64(size)):
                    block[uint64(chosen * size) + x] = block[x] + total
            size *= sets
