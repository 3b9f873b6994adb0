"""Where each operator lies in the flat state, on given grids, and the passes over that state.

A group is one array (set of nodes of the first axis, …, of the last axis, element). Adding a mode
acts along one axis, by a small table of nodes that all groups share. D is multiplied on the
smaller tier, block by block. So nothing like a superoperator is ever stored.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.any_tier import kernels
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.equations import GROUPED, is_grouped, places_of_saved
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


# States on given modes: their scale, their Hermitian half, and their first two tiers.


class States:
    """The same at every instant of a run."""

    def __init__(self, groups: Groups, modes: Modes) -> None:
        self.modes, self.storage = modes, Storage(groups, modes.nodes)
        self.top = groups.sectors[groups.sector[0]].elements
        self.by_rows = np.lexsort(self.top[::-1])  # the order in which others list ρ
        self._first = range(groups.bounds[1][0], groups.bounds[1][2])
        sizes = (half.stop - half.start for half in self.storage.halves)
        self._packed = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @cached_property
    def first_tier(self) -> tuple[Array, Array, Array]:
        """The family, row and column of each element of `summed`."""
        groups = self.storage.groups
        each = [groups.sectors[groups.sector[g]].elements for g in self._first]
        family = np.repeat([groups.keys[g][0] for g in self._first], [x.size for x, _ in each])
        return family, *(np.concatenate(part) for part in zip(*each, strict=True))  # type: ignore[return-value]

    def summed(self, y: Array, weights: Array | None = None) -> Array:
        """The first tier, summed over the nodes of each family; `weights` is (family, node)."""
        storage, parts = self.storage, []
        for g in self._first:
            group, (family,) = storage.group(y, g), storage.groups.keys[g]
            parts.append(group.sum(0) if weights is None else weights[family, : len(group)] @ group)
        return np.concatenate(parts)

    @cached_property
    def scale(self) -> Array:
        nothing = np.zeros(self.storage.groups.elements[0].size)
        return np.exp(self.storage.spread(np.log(self.modes.scale), nothing).real)

    def halved(self, y: Array, tiers: int | None = None) -> Array:
        return np.concatenate([y[half] for half in self.storage.halves[:tiers]])

    def pack(self, y: Array, tiers: int | None = None) -> Array:
        """The Hermitian half of the first `tiers`, balanced, as real numbers."""
        packed = self.halved(y, tiers).view(float)
        packed *= self._weight[: packed.size]
        return packed

    def unpack(self, packed: Array, tiers: int | None = None, whole: bool = True) -> Array:
        """Unless `whole`, the last tier's partners are left out: Hermitian passes skip them."""
        storage = self.storage
        y = np.empty(storage.tiers[:tiers][-1].stop, dtype=complex)
        for n, (half, part) in enumerate(zip(storage.halves[:tiers], self._packed, strict=False)):
            reals = slice(2 * part.start, 2 * part.stop)
            np.multiply(packed[reals], self._scale[reals], out=y[half].view(float))
            if whole or n < storage.depth:
                storage.complete(n, y)
        return y

    @cached_property
    def _scale(self) -> Array:
        return np.repeat(self.halved(self.scale), 2)

    @cached_property
    def _weight(self) -> Array:
        return 1 / self._scale


# Saved states: the keys that describe one, and its way back into a layout that may be wider.


def saved_keys(storage: Storage) -> list[Array]:
    """The mark; each group's sector and families, padded with −1; then each sector's elements."""
    groups = storage.groups
    table = np.full((len(groups.keys), 1 + storage.depth), -1)
    for row, sector, key in zip(table, groups.sector, groups.keys, strict=True):
        row[: 1 + len(key)] = sector, *key
    return [GROUPED, table, *_element_keys(storage)]


def restored(storage: Storage, modes: Modes, keys: Sequence[Array], state: Array) -> Array:
    y, known = np.zeros(storage.size, dtype=complex), _element_keys(storage)
    if not is_grouped(keys):
        migrate = _from_flat_list if len(keys) == 1 else _from_one_tier
        migrate(storage, modes, keys, state, y)
        return y
    start, groups = 0, storage.groups
    for sector, *families in keys[1].tolist():
        old, index = keys[2 + sector], groups.index.get(tuple(f for f in families if f >= 0))
        places = places_of_saved(old[:0] if index is None else known[groups.sector[index]], old)
        assert index is not None
        group = storage.group(y, index)
        stop = start + len(group) * old.size
        group[:, places], start = state[start:stop].reshape(-1, old.size), stop
    return y


def _element_keys(storage: Storage) -> list[Array]:
    size = storage.groups.symmetry.blocks.dimension
    return [sector.elements[0] * size + sector.elements[1] for sector in storage.groups.sectors]


def _from_one_tier(
    storage: Storage, modes: Modes, keys: Sequence[Array], state: Array, y: Array
) -> None:
    """Formats 1 and 2 hold `born` as `two_tiers` lists it, at any size: as (element, node)."""
    groups, known, (top, first) = storage.groups, _element_keys(storage), keys
    storage.group(y, 0)[0, places_of_saved(known[groups.sector[0]], top)] = state[: top.size]
    families, elements = np.divmod(first, groups.symmetry.blocks.dimension**2)
    phi = state[top.size :].reshape(first.size, -1)
    for family in np.unique(families).tolist():
        own, index = families == family, groups.index.get((family,))
        kept = first[:0] if index is None else known[groups.sector[index]]
        places = places_of_saved(kept, elements[own])
        assert index is not None
        storage.group(y, index)[:, places] = phi[own, : modes.nodes[family]].T


def _from_flat_list(
    storage: Storage, modes: Modes, keys: Sequence[Array], state: Array, y: Array
) -> None:
    """Format 1 holds deep tiers as `qutip.HEOMSolver` lists them.

    Its modes run over channel, node and σ; its operators are sorted as rows of 0 and 1; each one's
    columns are stacked; and its signs count the modes before k, where ours count those after.
    """
    groups, count, channels = storage.groups, modes.count, modes.lead.size // 2
    size, total, known = groups.symmetry.blocks.dimension, modes.left.size, _element_keys(storage)
    sets = [S for n in range(storage.depth + 1) for S in combinations(range(total), n)]
    sets.sort(key=lambda S: sum(1 << (total - k) for k in S))
    order = np.argsort(keys[0])
    operator, element = np.divmod(keys[0][order], size**2)
    starts = np.flatnonzero(np.diff(operator, prepend=-1))
    for own in map(slice, starts, [*starts[1:], None]):
        ours = [
            (k % 2 * channels + k // 2 // count, k // 2 % count) for k in sets[operator[own][0]]
        ]
        sign = (-1) ** sum(a < b for a, b in combinations(ours, 2))
        if any(node >= modes.nodes[family] for family, node in ours):
            continue  # a padding mode, which stays zero
        index, place = groups.index.get(tuple(sorted(family for family, _ in ours))), 0
        for family in sorted({family for family, _ in ours}):
            nodes = tuple(sorted(node for f, node in ours if f == family))
            every = list(combinations(range(modes.nodes[family]), len(nodes)))
            place = place * len(every) + every.index(nodes)
        column, row = np.divmod(element[own], size)
        places = places_of_saved(
            row[:0] if index is None else known[groups.sector[index]], row * size + column
        )
        assert index is not None
        storage.group(y, index)[place, places] = sign * state[order[own]]
