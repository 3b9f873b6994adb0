"""Where each operator lies in the flat state, on given grids, and the passes over that state.

A group is one array (set of nodes of the first axis, …, of the last axis, element). Adding a mode
acts along one axis, by a small table of nodes that all groups share. D is multiplied on the
smaller tier, block by block. So nothing like a superoperator is ever stored.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy import rule
from dynamics.hierarchy.any_tier import kernels
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.threads import available_cores, in_parallel

_WORTH_A_THREAD = 12_000  # elements
_NOTHING = np.zeros(0, dtype=complex)


class Storage:
    """For `groups`, with `nodes[family]` nodes. Its scratch space serves one pass at a time.

    With `hermitian`, a pass covers only the first group of each Hermitian pair.
    """

    def __init__(self, groups: Groups, nodes: Sequence[int]) -> None:
        self.groups, self.depth = groups, groups.truncation.depth
        family, count = groups.axes[..., 0], groups.axes[..., 1]
        orders = range(self.depth + 1)
        tables = {(K, n): _node_table(K, n) for K in set(nodes) for n in orders}
        starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
        self._nodes = np.concatenate(list(tables.values()))
        first = np.array([[starts[K, n] for n in orders] for K in nodes])[family, count]
        choose = np.array([[math.comb(K, n) for n in orders] for K in nodes])
        sets = choose[family, count]
        self._axes = np.stack([family, sets, first, first + sets * count], axis=-1)
        before = np.cumprod(np.pad(sets, ((0, 0), (1, 0)), constant_values=1), axis=1)
        after = np.cumprod(np.pad(sets[:, :0:-1], ((0, 0), (1, 0)), constant_values=1), axis=1)
        sizes = np.array([sector.size for sector in groups.sectors])
        width, operators = sizes[groups.sector], before[:, -1]
        ends = np.append(0, np.cumsum(operators * width))
        own, above, which, axis, order = groups.links[:, :5].T
        self._links = np.column_stack(
            [
                *(above, which, order, before[own, axis], after[:, ::-1][own, axis] * width[own]),
                *(sets[own, axis], choose[which, count[own, axis] - 1]),
                *(self._axes[own, axis, 2:], groups.links[:, 5:]),
            ]
        )
        index, (partner, sign, adding) = np.arange(len(width)), groups.mirrors
        self.table = np.column_stack(
            [
                *(ends[:-1], operators, width),
                *(np.searchsorted(own, index), np.searchsorted(own, index, side="right")),
                *(partner, sign, before[index, adding]),
                *((np.cumsum(sizes) - sizes)[groups.sector], groups.sector),
            ]
        )
        self.size = int(ends[-1])
        self.tiers = [slice(ends[a], ends[c]) for a, _, c in groups.bounds]
        self.halves = [slice(ends[a], ends[b]) for a, b, _ in groups.bounds]
        self._room = int(max(np.diff(ends).max(), 4 * (operators[above] * width[own]).max()))
        self._cores = available_cores()
        self._shares: dict[tuple[int, bool], list[Array]] = {}

    def parts(self, hermitian: bool) -> list[slice]:
        return self.halves if hermitian else self.tiers

    def group(self, y: Array, index: int) -> Array:
        """A view of one group, as (operator, element)."""
        start, count, width = self.table[index, :3]
        return y[start : start + count * width].reshape(count, width)

    def visit(
        self,
        n: int,
        hermitian: bool,
        steps: int,
        couplings: tuple[Array, Array, Array],
        *,
        state: Array = _NOTHING,
        above: Array = _NOTHING,
        inverse: Array = _NOTHING,
        feeds: Array | None = None,
    ) -> None:
        """`kernels.visit` on tier n. What it feeds back to tier n − 1 is added to `feeds`."""
        tables = (self.table, self._links, self._nodes, self.groups.products)
        shares, upper = self._shared(n, hermitian), self.tiers[n - 1]
        given = (steps | kernels.HALVE * hermitian, *couplings, above, inverse, state)

        def work(thread: int) -> None:
            scratch, out = self._workspace[thread]
            if feeds is not None:
                out[upper] = 0
            kernels.visit(shares[thread], *tables, scratch, out, *given)

        in_parallel(work, len(shares))
        if feeds is None:
            return
        total = self._workspace[0][1]
        for _, other in self._workspace[1 : len(shares)]:
            total[upper] += other[upper]
        if hermitian:
            self._mirror(n - 1, not steps & kernels.WEIGH, total, feeds, False)
        else:
            feeds[upper] += total[upper]

    def within(self, n: int, hermitian: bool, stretch: tuple[int, int], *operands: Array) -> None:
        """Add a stretch of `Groups.within` of (matrices, factors, source, target) on tier n."""
        shares = self._shared(n, hermitian)
        bounds = np.ascontiguousarray(self.groups.within[:, stretch])
        given = (self.table, bounds, self.groups.products, *operands)
        in_parallel(lambda thread: kernels.within(shares[thread], *given), len(shares))

    def complete(self, n: int, y: Array) -> None:
        """Make tier n of y Hermitian, from the first group of each pair."""
        self._mirror(n, True, y, y, True)

    def conjugate(self, n: int, diagonal: Array) -> None:
        """The same for the diagonal of a map that keeps states Hermitian."""
        self._mirror(n, False, diagonal, diagonal, True)

    def spread(self, of_node: Array, of_element: Array) -> Array:
        """For every element of every φ_S: Σ_{k∈S} `of_node`[k], plus `of_element` in its sector."""
        out = np.empty(self.size, dtype=complex)
        given = (np.ascontiguousarray(x, dtype=complex) for x in (of_node, of_element))
        kernels.spread(self.table, self._axes, self._nodes, *given, out)
        return out

    def _mirror(self, n: int, signed: bool, source: Array, target: Array, fill: bool) -> None:
        first, last, _ = self.groups.bounds[n]
        transposed = self.groups.elements[2]
        kernels.mirror(first, last, self.table, transposed, signed, source, target, fill)

    def _shared(self, n: int, hermitian: bool) -> list[Array]:
        """The groups of tier n, in stretches of equal work for the threads."""
        if (n, hermitian) not in self._shares:
            first, half, last = self.groups.bounds[n]
            chosen = np.arange(first, half if hermitian else last)
            rows = self.table[chosen]
            size = rows[:, kernels.COUNT] * rows[:, kernels.WIDTH]
            work = np.cumsum(size * (1 + rows[:, kernels.LINKS_END] - rows[:, kernels.LINKS]))
            threads = max(1, min(self._cores, size.sum() // _WORTH_A_THREAD))
            cuts = np.searchsorted(work, work[-1:] * np.arange(1, threads) / threads, "right")
            self._shares[n, hermitian] = np.split(chosen, cuts)
        return self._shares[n, hermitian]

    @cached_property
    def _workspace(self) -> list[tuple[Any, Any]]:
        upper = self.tiers[-1].start
        return [
            (np.empty((2, self._room), complex), np.empty(upper, complex))
            for _ in range(self._cores)
        ]


@cache
def _node_table(nodes: int, n: int) -> Array:
    """Rows of (set, that set without the node, node, s_k), for the sets of n among the nodes."""
    subsets = {subset: i for i, subset in enumerate(combinations(range(nodes), max(n - 1, 0)))}
    rows = [
        (index, subsets[chosen[:place] + chosen[place + 1 :]], node, rule.sign(place, n))
        for index, chosen in enumerate(combinations(range(nodes), n))
        for place, node in enumerate(chosen)
    ]
    return np.array(rows, dtype=int).reshape(-1, 4)
