"""The operators φ_S whose modes cost at most Λ together, and the links between them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, places, ranges
from dynamics.grids.basis import Basis
from dynamics.hierarchy.blocks import Symmetry

# The matrix elements that operators can hold, and products with system operators on them.


class ElementMap(NamedTuple):
    """A sparse map between elements, each counted within its sector.

    The entries from the sector q are those from `bounds[q]` up to `bounds[q + 1]`.
    """

    target: Array
    source: Array
    value: Array
    bounds: Array

    def within(self, sector: int, size: int) -> csr_array:
        """Its matrix on one sector of that `size`, if it stays there."""
        own = slice(*self.bounds[sector : sector + 2])
        return csr_array((self.value[own], (self.target[own], self.source[own])), (size, size))


class Elements:
    """Those of all the sectors of a `symmetry`, end to end."""

    def __init__(self, symmetry: Symmetry) -> None:
        self.symmetry, self.charges = symmetry, list(symmetry.sectors)
        each = [sector.elements for sector in symmetry.sectors.values()]
        self.rows, self.columns = map(np.concatenate, zip(*each, strict=True))
        self.sizes = np.array([rows.size for rows, _ in each])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.sector, self._place = ranges(0 * self.sizes, self.sizes)
        self._numbers = {charge: number for number, charge in enumerate(self.charges)}
        self._keys = self._key(self.sector, self.rows, self.columns)

    def sectors(self, charges: Array) -> Array:
        """The sector of each row of charges, or −1."""
        return np.array([self._numbers.get(tuple(charge), -1) for charge in charges.tolist()])

    def find(self, sector: Array, rows: Array, columns: Array) -> Array:
        """The place of each element within its sector, or −1."""
        found = places(self._keys, self._key(sector, rows, columns))
        return np.where(found < 0, -1, self._place[found])

    def product(
        self,
        pairs: list[tuple[Array, Array]],
        step: Array | int = 0,
        onto: "Elements | None" = None,
    ) -> ElementMap:
        """X ↦ Σ left·X·right, into the sector whose charge is `step` more, here or in `onto`."""
        onto, parts = onto or self, []
        for left, right in pairs:
            source, rows, outer = _reached(left.T, self.rows)
            entry, columns, inner = _reached(right, self.columns[source])
            parts.append((source[entry], rows[entry], columns, outer[entry] * inner))
        source, rows, columns, value = map(np.concatenate, zip(*parts, strict=True))
        moved = onto.sectors(np.array(self.charges) + step)
        target = onto.find(moved[self.sector[source]], rows, columns)
        # Entries are sorted by their source, and those between the same two elements are summed.
        kept, width = target >= 0, onto.sizes.max()
        keys, same = np.unique((source * width + target)[kept], return_inverse=True)
        summed = np.zeros(keys.size, dtype=complex)
        np.add.at(summed, same, value[kept])
        source, target = np.divmod(keys[summed != 0], width)
        bounds = np.searchsorted(source, np.append(self.starts, self.rows.size))
        return ElementMap(target, self._place[source], summed[summed != 0], bounds)

    def _key(self, sector: Array, rows: Array, columns: Array) -> Array:
        size = self.symmetry.blocks.dimension
        return (sector * size + rows) * size + columns


def _reached(matrix: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The nonzeros in each of these rows: which of them it is in, its column, and its value."""
    own, columns = np.nonzero(matrix)
    counts = np.bincount(own, minlength=len(matrix))
    which, entry = ranges((np.cumsum(counts) - counts)[rows], counts[rows])
    return which, columns[entry], matrix[own, columns][entry]


_GROWTH = 1.8  # in operators, from cut to cut
_LEAST_STEP, _STRIDE, _HEAD_START = 0.7, 0.4, 2.0  # in Λ
_FEWEST = 700  # elements


class Links(NamedTuple):
    """One entry for each mode k of each operator S."""

    operator: Array
    mode: Array
    sign: Array  # s_k
    above: Array  # the operator S − k, or −1 if its charge holds no element
    siblings: Array  # how many modes of k's family S − k has below it, as `children` counts them


class Cut:
    """The sets of at most `depth` modes, one spectator among them at most, within the `budget` Λ.

    Only those whose charge has a sector among the `elements` are operators. `sets` lists each one's
    modes, padded with −1, and starts with ρ. A `group` has equally many modes of each family.
    """

    def __init__(self, basis: Basis, elements: Elements, budget: float, depth: int) -> None:
        self.basis, self.elements, self.budget, self.depth = basis, elements, budget, depth
        steps = elements.symmetry.steps
        # Sums of random numbers name sets, charges and groups; 64 bits leave no room for chance.
        random = np.random.default_rng(0)
        self._tags = np.append(random.integers(2**63, size=basis.costs.size), 0)
        self._family_tags = np.append(
            random.integers(2**63, size=basis.costs.size)[basis.family], 0
        )
        of_charge = random.integers(2**63, size=steps.shape[1])
        sets, cost = _affordable(basis, budget, depth)
        charge = np.append((steps @ of_charge)[basis.channel], 0)[sets].sum(axis=1)
        sector = places(np.array(elements.charges) @ of_charge, charge)
        sets, cost, sector = (x[sector >= 0] for x in (sets, cost, sector))
        tier, group = (sets >= 0).sum(axis=1), self._family_tags[sets].sum(axis=1)
        watched: Any = np.append(basis.is_spectator, False)[sets].any(axis=1)
        order = np.lexsort((-cost, group, tier, watched))
        self.sets = sets[order, : max(tier.max(), 1)]
        self.cost, self.sector, self.tier = cost[order], sector[order], tier[order]
        self.group, self.is_watched = group[order], watched[order]
        self.widths, self.deepest = elements.sizes[self.sector], int(tier.max())

    @cached_property
    def is_capped(self) -> bool:
        """Whether the depth leaves out an operator that the budget allows."""
        if self.deepest < self.depth:
            return False
        return self.with_limits(self.budget, self.depth + 1).deepest > self.depth

    def with_limits(self, budget: float, depth: int) -> "Cut":
        return Cut(self.basis, self.elements, budget, depth)

    def widening(self) -> Iterator["Cut"]:
        """Ever wider cuts, until the depth allows no more."""
        cut, most = self, self.depth * self.basis.costs.max()
        # So small a cut costs no time, and tells nothing.
        while cut.widths.sum() < _FEWEST and cut.budget < self.budget + _HEAD_START:
            cut = cut.with_limits(cut.budget + _STRIDE, self.depth)
        while True:
            yield cut
            wanted, least = round(_GROWTH * cut.cost.size), cut.budget + _LEAST_STEP
            wide = cut.with_limits(least, self.depth)
            while wide.cost.size < wanted and wide.budget < most:
                wide = wide.with_limits(wide.budget + _STRIDE, self.depth)
            if wide.cost.size == cut.cost.size:
                return
            # Equal costs differ by rounding, and must be on the same side of the cut.
            cut = cut.with_limits(max(least, np.sort(wide.cost)[:wanted][-1]) + 1e-9, self.depth)

    def find(self, sets: Array) -> Array:
        """The operator with the modes of each row, in any order, or −1."""
        return places(self._keys, self._tags[sets].sum(axis=1))

    @cached_property
    def links(self) -> Links:
        operator, place = np.nonzero(self.sets >= 0)
        mode, sign = self.sets[operator, place], 1 - 2 * ((self.tier[operator] - 1 - place) % 2)
        above = places(self._keys, self._keys[operator] - self._tags[mode])
        room = self.budget - self.cost[operator] + self.basis.costs[mode]
        is_closed = (self.tier[operator] > 1) | self.basis.is_spectator[mode]
        siblings = np.where(is_closed, self._within(room, self.basis.family[mode]), -1)
        return Links(operator, mode, sign, above, siblings)

    def children(self, operators: Array, family: int) -> Array:
        """How many modes of the family are within the budget below each.

        Below ρ it is −1, for no closure: the flows are read there, and what ρ lacks is tiny.
        """
        return np.where(operators, self._within(self.budget - self.cost[operators], family), -1)

    @property
    def modes_by_family(self) -> Array:
        return np.bincount(self.basis.family, self.basis.costs <= self.budget).astype(int)

    def _within(self, room: Array, family: Array | int) -> Array:
        costs, families = self.basis.costs, self.basis.family
        order = np.argsort(costs)
        counts = np.cumsum(families[order, None] == np.arange(families[-1] + 1), axis=0)
        counts = np.vstack([0 * counts[0], counts])
        return counts[np.searchsorted(costs[order], room, "right"), family]

    def swaps(self, chosen: Array) -> tuple[Array, Array]:
        """The pairs of links (S, k) and (S − k + j, j) within a family, for the `chosen` S."""
        operator, mode, *_ = self.links
        rest = self._keys[operator] - self._tags[mode] + self._family_tags[mode]
        order = np.argsort(rest)
        rest, own = rest[order], np.flatnonzero(chosen[operator[order]])
        first = np.searchsorted(rest, rest[own])
        which, other = ranges(first, np.searchsorted(rest, rest[own], "right") - first)
        return order[own][which], order[other]

    @cached_property
    def _keys(self) -> Array:
        return self._tags[self.sets].sum(axis=1)


def _affordable(basis: Basis, budget: float, depth: int) -> tuple[Array, Array]:
    """Each set grows by a mode after its last. Spectators come last, so nothing follows one."""
    cheapest = np.argsort(basis.costs, kind="stable")
    sets, cost = [np.full((1, depth), -1)], [np.zeros(1)]
    for n in range(depth):
        last = sets[-1][:, n - 1]
        counts = np.searchsorted(basis.costs[cheapest], budget - cost[-1], "right")
        parent, rank = ranges(0 * counts, counts * ~np.append(basis.is_spectator, False)[last])
        mode = cheapest[rank]
        later = mode > last[parent]
        parent, mode = parent[later], mode[later]
        if not mode.size:
            break
        sets.append(sets[-1][parent])
        sets[-1][:, n] = mode
        cost.append(cost[-1][parent] + basis.costs[mode])
    return np.concatenate(sets), np.concatenate(cost)
