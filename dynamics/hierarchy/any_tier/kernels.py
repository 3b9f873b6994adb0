"""The compiled loops. They know tables of numbers, which `storage.py` explains, and no physics.

Numba compiles them once and keeps the result on disk. They release the interpreter's lock, so
plain threads can share the groups among the cores.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, uint64

from dynamics.arrays import Array

# The columns of the table of groups, and of that of links.
START, COUNT, WIDTH, LINKS, LINKS_END, PARTNER, SIGN, ADDING, ELEMENTS, SECTOR = range(10)
ABOVE, FAMILY, ORDER, OUTER, INNER, SETS, SUBSETS, NODES, NODES_END, DOWN = range(10)
# What `visit` does to each group.
LOAD, DESCEND, DIVIDE, STORE, ADD, ASCEND, WEIGH, HALVE = (1 << bit for bit in range(8))

_WORTH_BLAS = 150


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return njit(**options)(function)


@_compiled
def _one_side(a: Array, b: Array, c: Array, m: int, k: int, n: int, factor: complex) -> None:
    """c[m × n] += factor · a[m × k] · b[k × n], each at the start of its array."""
    if m * k * n >= _WORTH_BLAS:
        product = np.dot(a[: m * k].reshape(m, k), b[: k * n].reshape(k, n)).reshape(m * n)
        for x in range(uint64(m * n)):
            c[x] += factor * product[x]
        return
    for i in range(m):
        for j in range(n):
            total = 0j
            for x in range(k):
                total += a[uint64(i * k + x)] * b[uint64(x * n + j)]
            c[uint64(i * n + j)] += factor * total


@_compiled
def multiply(
    table: Array,
    matrices: Array,
    factors: Array,
    count: int,
    source: Array,
    source_width: int,
    target: Array,
    target_width: int,
) -> None:
    """Add a table of block products of each of `count` operators in `source` to `target`."""
    for row in range(len(table)):
        to, start, m, k, p, n = table[row, :6]
        left, right, factor = table[row, 6], table[row, 7], factors[table[row, 8]]
        if factor == 0:
            continue
        if m * k * p * n >= _WORTH_BLAS or (left >= 0 and right >= 0 and m * k * p * n > 1):
            for op in range(count):
                block, out = source[op * source_width + start :], target[op * target_width + to :]
                if right < 0:
                    _one_side(matrices[left:], block, out, m, k, n, factor)
                    continue
                if left >= 0:
                    half = np.zeros(m * p, np.complex128)
                    _one_side(matrices[left:], block, half, m, k, p, 1.0 + 0j)
                    block = half
                _one_side(block, matrices[right:], out, m, p, n, factor)
            continue
        # Small blocks: one pair of elements at a time, across all the operators.
        for i in range(m):
            for j in range(n):
                for x in range(k if left >= 0 else p):
                    if left >= 0:
                        value, origin = factor * matrices[left + i * k + x], start + x * p + j
                        if right >= 0:
                            value *= matrices[right]
                    else:
                        value, origin = factor * matrices[right + x * n + j], start + i * p + x
                    if value != 0:
                        place = to + i * n + j
                        for op in range(count):
                            target[uint64(op * target_width + place)] += (
                                value * source[uint64(op * source_width + origin)]
                            )


@_compiled
def _descend(link: Array, nodes: Array, weights: Array, sides: Array, out: Array) -> None:
    """out[S] += Σ_{k∈S} s_k (l_k·left[S − k] + r_k·right[S − k]), along one axis."""
    outer, inner, family = link[OUTER], link[INNER], link[FAMILY]
    step, short = uint64(link[SETS] * inner), uint64(link[SUBSETS] * inner)
    right = uint64(outer) * short
    for entry in range(link[NODES], link[NODES_END]):
        order = link[ORDER] * nodes[entry, 3]
        a, b = (
            order * weights[0, family, nodes[entry, 2]],
            order * weights[1, family, nodes[entry, 2]],
        )
        to, start = uint64(nodes[entry, 0] * inner), uint64(nodes[entry, 1] * inner)
        if inner < 8:
            for x in range(uint64(inner)):
                for o in range(uint64(outer)):
                    origin = start + o * short + x
                    out[to + o * step + x] += a * sides[origin] + b * sides[right + origin]
        else:
            for o in range(uint64(outer)):
                place, origin = to + o * step, start + o * short
                for x in range(uint64(inner)):
                    out[place + x] += a * sides[origin + x] + b * sides[right + origin + x]


@_compiled
def _ascend(link: Array, nodes: Array, share: float, own: Array, total: Array) -> None:
    """total[S] += Σ_{k∉S} s_k own[S + k], along one axis; complex numbers come as two reals."""
    outer, inner = link[OUTER], 2 * link[INNER]
    step, short = uint64(link[SETS] * inner), uint64(link[SUBSETS] * inner)
    for entry in range(link[NODES], link[NODES_END]):
        order = share * link[ORDER] * nodes[entry, 3]
        start, to = uint64(nodes[entry, 0] * inner), uint64(nodes[entry, 1] * inner)
        if inner < 16:
            for x in range(uint64(0), uint64(inner), uint64(2)):
                for o in range(uint64(outer)):
                    place, origin = to + o * short + x, start + o * step + x
                    total[place] += order * own[origin]
                    total[place + uint64(1)] += order * own[origin + uint64(1)]
        else:
            for o in range(uint64(outer)):
                place, origin = to + o * short, start + o * step
                for x in range(uint64(inner)):
                    total[place + x] += order * own[origin + x]


@_compiled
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


@_compiled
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
    for g in chosen:
        start, width = uint64(groups[g, START]), groups[g, WIDTH]
        size = uint64(groups[g, COUNT] * width)
        for x in range(size):
            own[x] = state[start + x] if steps & LOAD else 0
        for row in range(groups[g, LINKS], groups[g, LINKS_END] if steps & DESCEND else 0):
            link = links[row]
            origin, count, wide = groups[link[ABOVE], :3]
            sides[: 2 * count * width] = 0
            for side in range(2):
                table, out = (
                    products[link[DOWN + side] : link[DOWN + side + 1]],
                    sides[side * count * width :],
                )
                multiply(table, matrices, one, count, above[origin:], wide, out, width)
            _descend(link, nodes, weights, sides, own)
        if steps & DIVIDE:
            for x in range(size):
                own[x] *= inverse[start + x]
        if steps & STORE:
            for x in range(size):
                state[start + x] = own[x]
        if steps & ADD:
            for x in range(size):
                state[start + x] += own[x]
        share = 0.5 if steps & HALVE and groups[g, PARTNER] == g else 1.0
        for row in range(groups[g, LINKS], groups[g, LINKS_END] if steps & (ASCEND | WEIGH) else 0):
            link = links[row]
            origin, count, wide = groups[link[ABOVE], :3]
            sides[: count * width] = 0
            if steps & WEIGH:
                _weigh(link, nodes, share, weights, own, sides)
            else:
                _ascend(link, nodes, share, own.view(np.float64), sides.view(np.float64))
            table = products[link[DOWN + 2] : link[DOWN + 3]]
            multiply(table, matrices, factors, count, sides, width, above_out[origin:], wide)


@_compiled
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
        start, count, width = groups[g, :3]
        table = products[bounds[groups[g, SECTOR], 0] : bounds[groups[g, SECTOR], 1]]
        multiply(table, matrices, factors, count, source[start:], width, target[start:], width)


@_compiled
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
        start, count, width = groups[g, :3]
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


@_compiled
def spread(
    groups: Array, axes: Array, nodes: Array, of_node: Array, of_element: Array, out: Array
) -> None:
    """out[S, element] = Σ_{k∈S} of_node[k] + of_element[element]."""
    for g in range(len(groups)):
        start, count, width = groups[g, :3]
        if count == 0:
            continue
        block, size = out[start:], width
        block[:width] = of_element[groups[g, ELEMENTS] : groups[g, ELEMENTS] + width]
        for axis in range(axes.shape[1] - 1, -1, -1):
            family, sets, first, last = axes[g, axis]
            each = (last - first) // sets
            for chosen in range(sets - 1, -1 if each else sets, -1):
                total = 0j
                for entry in range(first + chosen * each, first + (chosen + 1) * each):
                    total += of_node[family, nodes[entry, 2]]
                for x in range(uint64(size)):
                    block[uint64(chosen * size) + x] = block[x] + total
            size *= sets
