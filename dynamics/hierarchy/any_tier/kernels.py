"""The compiled loops, which apply the terms of the hierarchy to a flat state.

The state holds the auxiliary density operators φ_S in *groups*, whose members differ only in the
nodes of their modes (see `groups.py`). A group is an array of (operator, element), and its operator
index runs over several axes, one for each family of modes. A *link* leads from a group to the one
in the tier above that has one mode fewer on some axis. Seen along that axis, the two are arrays of

    (OUTER, SETS, INNER)    and    (OUTER, SUBSETS, INNER).

The loops know no physics. They follow integer tables of groups, links and nodes, which `storage.py`
builds and whose columns are named below, and a table of block products from `blocks.py`.

Numba compiles them once and keeps the result on disk. They release the interpreter's lock, so
plain threads can share the groups among the cores. Indices are cast to `uint64` because Numba then
leaves out its test for negative ones, which would keep a loop from being vectorized.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit, uint64
from numba.core.caching import FunctionCache

from dynamics.arrays import Array

# The columns of the table of groups.
START = 0  # of the group in the state
COUNT = 1  # of its operators
WIDTH = 2  # the number of elements of each operator
LINKS = 3  # the first of its rows in the table of links
LINKS_END = 4
PARTNER = 5  # the group of the adjoints
SIGN = 6  # in φ_S̄ = ±φ_S†, where S̄ has every σ flipped
ADDING = 7  # the number of choices of nodes on those axes with σ = + that the flip moves
ELEMENTS = 8  # where its sector starts among the elements of all sectors
SECTOR = 9

# The columns of the table of links.
ABOVE = 0  # the group with one mode fewer
FAMILY = 1  # of that mode
LINK_SIGN = 2  # s_k of the last mode on the axis
OUTER = 3  # the number of choices of nodes on the earlier axes
INNER = 4  # that on the later axes, times the lower group's WIDTH
SETS = 5  # the number of sets of nodes on the axis
SUBSETS = 6  # the same in the group above
NODES = 7  # the first of the axis's rows in the table of nodes
NODES_END = 8
PRODUCTS = 9  # the first of four bounds of block products: around D·X, X·D, and both with D†

# The columns of the table of nodes, which has a row for each node of each set of nodes.
SET = 0
SUBSET = 1  # the set without that node
NODE = 2
NODE_SIGN = 3  # −1 if an odd number of the set's nodes come after it, and otherwise 1

# The steps that `visit` can take on each group, as bits. Its docstring explains them.
LOAD, DESCEND, DIVIDE, STORE, ADD, ASCEND, WEIGH, HALVE = (1 << bit for bit in range(8))

# From so many multiplications on, BLAS gains more than gathering the blocks for it costs.
_WORTH_BLAS = 400
# From so many reals in a row on, vector instructions gain more than setting them up costs.
_WORTH_VECTORS = 16


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba at its first call, and keep the result on disk if possible."""
    loop = njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})(function)
    with suppress(RuntimeError, OSError):  # there is no folder that can be written
        loop._cache = _ForgivingCache(function)  # as `cache=True` sets Numba's own
    return loop


class _ForgivingCache(FunctionCache):
    """Numba's cache on disk, except that trouble with it costs a compilation and never the job."""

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
    """Apply the couplings between the `chosen` groups of one tier and the tier above.

    Each group is worked on in a buffer φ. The bits of `steps` select among these, in this order:

        LOAD      start φ from `state`, and not from zero
        DESCEND   add Σ_{k∈S} s_k (l_k D·X + r_k X·D), where X is φ_{S−k} in `above`
        DIVIDE    multiply φ by `inverse`, element by element
        STORE     write φ into `state`
        ADD       add φ to `state`
        ASCEND    add s_k (f D†·φ + f' φ·D†) to the operator S − k in `above_out`, for each k in S
        WEIGH     do as ASCEND does, with l_k in place of s_k
        HALVE     in those two, count a group only half if it is its own partner

    D is the system operator of mode k's family, and s_k is the fermionic sign of k within S.
    `weights` holds l and r as (side, family, node). `factors` holds f for each family, and then
    f'. `matrices` holds the blocks of the system's operators, and `scratch` has two rows of space.
    """
    phi = scratch[0]
    sides = scratch[1]
    one = np.ones(1, np.complex128)
    phi_reals = phi.view(np.float64)
    side_reals = sides.view(np.float64)
    for g in chosen:
        start = uint64(groups[g, START])
        width = groups[g, WIDTH]
        size = uint64(groups[g, COUNT] * width)
        for x in range(size):
            phi[x] = state[start + x] if steps & LOAD else 0
        # This range is empty unless the group is to DESCEND.
        for row in range(groups[g, LINKS], groups[g, LINKS_END] if steps & DESCEND and size else 0):
            # D is multiplied on the tier above, which has fewer operators.
            upper = links[row, ABOVE]
            count = groups[upper, COUNT]
            at = (groups[upper, START], groups[upper, WIDTH])
            for x in range(uint64(4 * count * width)):
                side_reals[x] = 0
            for side in range(2):
                first = links[row, PRODUCTS + side]
                last = links[row, PRODUCTS + side + 1]
                to = (side * count * width, width)
                multiply(products, first, last, matrices, one, count, above, at, sides, to)
            _descend(links[row], nodes, weights, side_reals, phi_reals)
        if steps & DIVIDE:
            for x in range(size):
                phi[x] *= inverse[start + x]
        if steps & STORE:
            for x in range(size):
                state[start + x] = phi[x]
        if steps & ADD:
            for x in range(size):
                state[start + x] += phi[x]
        if not (steps & (ASCEND | WEIGH) and size):
            continue
        share = 0.5 if steps & HALVE and groups[g, PARTNER] == g else 1.0
        for row in range(groups[g, LINKS], groups[g, LINKS_END]):
            # The nodes are summed over first, so that D† too is multiplied on the tier above.
            upper = links[row, ABOVE]
            first = links[row, PRODUCTS + 2]
            last = links[row, PRODUCTS + 3]
            count = groups[upper, COUNT]
            to = (groups[upper, START], groups[upper, WIDTH])
            for x in range(uint64(2 * count * width)):
                side_reals[x] = 0
            if steps & WEIGH:
                _weigh(links[row], nodes, share, weights, phi, sides)
            else:
                _ascend(links[row], nodes, share, phi_reals, side_reals)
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
    """Add block products of the `chosen` groups of `source` to the same groups of `target`.

    `bounds` has the shape (sector, 2), and encloses the rows of `products` for each sector.
    """
    for g in chosen:
        first = bounds[groups[g, SECTOR], 0]
        last = bounds[groups[g, SECTOR], 1]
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
    """Apply the symmetry φ_S̄ = ±φ_S† to the groups from `first` up to `last`.

    With `fill`, write the adjoint of each group into its partner; a group that is its own partner
    is replaced by its Hermitian part. Otherwise, add each group and its partner's adjoint to that
    group of `target`. The ± is left out unless `signed`. `transposed` gives the place of each
    element in the adjoint.
    """
    for g in range(first, last):
        start = groups[g, START]
        count = groups[g, COUNT]
        width = groups[g, WIDTH]
        partner_start = groups[groups[g, PARTNER], START]
        adding = groups[g, ADDING]
        sign = groups[g, SIGN] if signed else 1
        elements = groups[g, ELEMENTS]
        # The operators of the group are an array of (adding, removing), by the σ of their axes.
        # Those of its partner are the transpose of that.
        removing = count // max(adding, 1)
        for i in range(adding):
            for j in range(removing):
                here = start + (i * removing + j) * width
                there = partner_start + (j * adding + i) * width
                for e in range(width):
                    a = uint64(here + e)
                    b = uint64(there + transposed[uint64(elements + e)])
                    if not fill:
                        target[a] += source[a] + sign * np.conj(source[b])
                    elif start != partner_start:
                        target[b] = sign * np.conj(source[a])
                    elif a <= b:
                        value = (source[a] + sign * np.conj(source[b])) / 2
                        target[a] = value
                        target[b] = sign * np.conj(value)


@compiled
def spread(
    groups: Array, axes: Array, nodes: Array, of_node: Array, of_element: Array, out: Array
) -> None:
    """Set out[S, element] = Σ_{k∈S} of_node[k] + of_element[element], on the whole state.

    `of_node` has the shape (family, node). For each group and axis, `axes` holds the family, the
    number of sets of nodes, and the two bounds of their rows in `nodes`.
    """
    for g in range(len(groups)):
        start = groups[g, START]
        count = groups[g, COUNT]
        width = groups[g, WIDTH]
        if count == 0:
            continue
        block = out[start:]
        size = width
        for e in range(width):
            block[e] = of_element[groups[g, ELEMENTS] + e]
        # From the last axis to the first, the `size` numbers so far are repeated for each set.
        for axis in range(axes.shape[1] - 1, -1, -1):
            family = axes[g, axis, 0]
            sets = axes[g, axis, 1]
            first = axes[g, axis, 2]
            per_set = (axes[g, axis, 3] - first) // sets
            # Set 0 overwrites those numbers, so it comes last. An axis with no modes is skipped.
            for chosen in range(sets - 1, -1 if per_set else sets, -1):
                total = 0j
                for entry in range(first + chosen * per_set, first + (chosen + 1) * per_set):
                    total += of_node[family, nodes[entry, NODE]]
                for x in range(uint64(size)):
                    block[uint64(chosen * size) + x] = block[x] + total
            size *= sets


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
    """Add the block products in the rows `first` to `last` of `table`, for `count` operators.

    A row comes from `Sector.products`, and stands for

        target[m × n] += factor · left[m × k] · source[k × p] · right[p × n].

    `left` and `right` are places in `matrices`, or −1 for the identity. `source_at` and `target_at`
    each give the start of the first operator, and the stride from one operator to the next.
    """
    source_stride = uint64(source_at[1])
    target_stride = uint64(target_at[1])
    for row in range(first, last):
        to = target_at[0] + table[row, 0]
        start = source_at[0] + table[row, 1]
        m = table[row, 2]
        k = table[row, 3]
        p = table[row, 4]
        n = table[row, 5]
        left = table[row, 6]
        right = table[row, 7]
        factor = factors[table[row, 8]]
        if factor == 0:
            continue
        terms_per_element = (k if left >= 0 else 1) * (p if right >= 0 else 1)
        if terms_per_element > 2 and terms_per_element * m * n * count >= _WORTH_BLAS:
            origin = (start, source_at[1])
            place = (to, target_at[1])
            _large_products(table[row], matrices, factor, count, source, origin, target, place)
            continue
        # Small blocks: target[i, j] gains left[i, a]·source[a, b]·right[b, j], for one such term
        # at a time across all the operators. The ranges skip the zeros of `left` and `right`.
        for i in range(m):
            for a in range(0 if left >= 0 else i, k if left >= 0 else i + 1):
                outer = factor * matrices[left + i * k + a] if left >= 0 else factor
                for j in range(n if outer != 0 else 0):
                    for b in range(0 if right >= 0 else j, p if right >= 0 else j + 1):
                        value = outer * matrices[right + b * n + j] if right >= 0 else outer
                        ij = uint64(to + i * n + j)
                        ab = uint64(start + a * p + b)
                        for op in range(uint64(count if value != 0 else 0)):
                            target[ij + op * target_stride] += (
                                value * source[ab + op * source_stride]
                            )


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
    """Add one `row` of block products as `multiply` does, but by BLAS.

    The blocks are gathered as (row, operator, column). The product from each side is then a single
    matrix product for all the operators.
    """
    m = row[2]
    k = row[3]
    p = row[4]
    n = row[5]
    left = row[6]
    right = row[7]
    blocks = np.empty(k * count * p, np.complex128)
    for op in range(count):
        for i in range(k):
            to = uint64((i * count + op) * p)
            start = uint64(source_at[0] + op * source_at[1] + i * p)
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
            start = uint64((i * count + op) * n)
            to = uint64(target_at[0] + op * target_at[1] + i * n)
            for j in range(uint64(n)):
                target[to + j] += factor * blocks[start + j]


@compiled
def _descend(link: Array, nodes: Array, weights: Array, sides: Array, out: Array) -> None:
    """Add Σ_{k∈S} s_k (l_k·left[S − k] + r_k·right[S − k]) to out[S], along the axis of a link.

    `sides` holds left = D·X and then right = X·D, and has room for a copy of both. In it and in
    `out`, complex numbers come as two reals. For long rows the sides are first copied times i.
    That leaves only real products, which run in vector registers.
    """
    outer = uint64(link[OUTER])
    inner = uint64(2 * link[INNER])
    family = link[FAMILY]
    lower_stride = uint64(link[SETS]) * inner
    upper_stride = uint64(link[SUBSETS]) * inner
    size = outer * upper_stride  # the reals of one side, and the complex numbers of both
    one = uint64(1)
    two = uint64(2)
    times_i = two * size  # where the copy starts
    is_long = inner >= _WORTH_VECTORS
    for x in range(size if is_long else uint64(0)):
        sides[times_i + two * x] = -sides[two * x + one]
        sides[times_i + two * x + one] = sides[two * x]
    for entry in range(link[NODES], link[NODES_END]):
        sign = link[LINK_SIGN] * nodes[entry, NODE_SIGN]
        node = nodes[entry, NODE]
        l_k = sign * weights[0, family, node]
        r_k = sign * weights[1, family, node]
        to = uint64(nodes[entry, SET]) * inner
        start = uint64(nodes[entry, SUBSET]) * inner
        if is_long:
            for o in range(outer):
                place = to + o * lower_stride
                left = start + o * upper_stride
                for x in range(inner):
                    out[place + x] += (
                        l_k.real * sides[left + x]
                        + l_k.imag * sides[times_i + left + x]
                        + r_k.real * sides[size + left + x]
                        + r_k.imag * sides[times_i + size + left + x]
                    )
            continue
        for x in range(uint64(0), inner, two):
            for o in range(outer):
                place = to + o * lower_stride + x
                left = start + o * upper_stride + x
                value = l_k * complex(sides[left], sides[left + one])
                value += r_k * complex(sides[size + left], sides[size + left + one])
                out[place] += value.real
                out[place + one] += value.imag


@compiled
def _ascend(link: Array, nodes: Array, share: float, phi: Array, total: Array) -> None:
    """Add share·Σ_{k∉S} s_k phi[S + k] to total[S], along the axis of a link.

    In both arrays, complex numbers come as two reals.
    """
    outer = uint64(link[OUTER])
    inner = uint64(2 * link[INNER])
    lower_stride = uint64(link[SETS]) * inner
    upper_stride = uint64(link[SUBSETS]) * inner
    for entry in range(link[NODES], link[NODES_END]):
        factor = share * link[LINK_SIGN] * nodes[entry, NODE_SIGN]
        start = uint64(nodes[entry, SET]) * inner
        to = uint64(nodes[entry, SUBSET]) * inner
        if inner >= _WORTH_VECTORS:
            for o in range(outer):
                place = to + o * upper_stride
                origin = start + o * lower_stride
                for x in range(inner):
                    total[place + x] += factor * phi[origin + x]
            continue
        for x in range(uint64(0), inner, uint64(2)):
            for o in range(outer):
                place = to + o * upper_stride + x
                origin = start + o * lower_stride + x
                real = phi[origin]
                imaginary = phi[origin + uint64(1)]
                total[place] += factor * real
                total[place + uint64(1)] += factor * imaginary


@compiled
def _weigh(
    link: Array, nodes: Array, share: float, weights: Array, phi: Array, total: Array
) -> None:
    """Add share·Σ_{k∉S} weights[0, k]·phi[S + k] to total[S], along the axis of a link.

    Unlike in `_ascend`, the arrays are complex, and there is no sign s_k.
    """
    outer = link[OUTER]
    inner = link[INNER]
    for entry in range(link[NODES], link[NODES_END]):
        weight = share * weights[0, link[FAMILY], nodes[entry, NODE]]
        for o in range(outer):
            place = uint64((o * link[SUBSETS] + nodes[entry, SUBSET]) * inner)
            origin = uint64((o * link[SETS] + nodes[entry, SET]) * inner)
            for x in range(uint64(inner)):
                total[place + x] += weight * phi[origin + x]
