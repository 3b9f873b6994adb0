"""List the auxiliary density operators that a budget allows, and the elements that they can hold.

Each balanced mode k has a cost, −ln of its importance, so a mode that matters e times less costs
one more (see `modes.py`). A `Cut` with the budget Λ keeps the operator φ_S of a set S of modes if

    Σ_{k∈S} cost_k ≤ Λ.

A *family* is the modes that share a system operator D, and a *spectator* is a mode that is driven
but never acts back. The *children* of φ_S are the operators φ_{S+k} that the budget still allows.
Costs rise within a family, so the children take its first m modes, and the others are eliminated
adiabatically. That *closure* depends on m, which is why a cut counts children.

The modes in S give φ_S a *charge*, which decides its *sector*: the matrix elements that can become
nonzero (see `Symmetry`). `Elements` lists those, and writes products with the system's operators
as sparse maps between them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, places, ranges
from dynamics.grids.basis import Basis
from dynamics.hierarchy.blocks import Symmetry

# Each cut has `_GROWTH` times the operators of the one before, and a budget that is at least
# `_LEAST_STEP` larger. Smaller steps overshoot the tolerance by less, but the change from one cut
# to the next then says less about the error.
_GROWTH = 1.8
_LEAST_STEP = 0.7
# The search for a cut of some size raises Λ in these steps. With longer ones it builds fewer trial
# cuts, but the last of them is larger.
_SEARCH_STEP = 0.4
# A cut with fewer unknowns than this costs no time, and tells nothing. So the first cut is widened
# to this size, though by no more than `_HEAD_START` in Λ.
_FEWEST_UNKNOWNS = 700
_HEAD_START = 2.0
# Equal costs differ by rounding. This much more budget keeps them on the same side of the cut.
_COST_ROUNDING = 1e-9


class Links(NamedTuple):
    """The links from each operator S up to S − k. Each array has an entry for every k in each S."""

    operator: Array  # the index of S
    mode: Array  # k
    sign: Array  # s_k, which is −1 if an odd number of the modes in S come after k
    above: Array  # the index of S − k, or −1 if its charge holds no element
    siblings: Array  # the number of children that S − k has in k's family, or −1 for no closure


class Cut:
    """The operators φ_S within the `budget` Λ that have at most `depth` modes.

    At most one of those modes is a spectator. A set whose charge has no sector among the `elements`
    is left out, since its operator stays zero. The operators with a spectator come last. Both
    parts are sorted by tier, then by group, and then by falling cost, so operator 0 is ρ.

    Attributes:
        sets: The modes of each operator in rising order, padded with −1, as (operator, tier).
        cost, tier, sector, has_spectator: Each is an array over the operators.
        group: A label that is equal for operators with equally many modes of each family.
        widths: The number of elements of each operator.
        deepest: The deepest tier that has an operator.
    """

    def __init__(self, basis: Basis, elements: "Elements", budget: float, depth: int) -> None:
        self.basis = basis
        self.elements = elements
        self.budget = budget
        self.depth = depth
        # Sets, groups and charges are looked up by hashes, which are sums of random tags. With 64
        # bits, a collision is out of the question. The 0 at the end serves the padding −1.
        steps = elements.symmetry.steps
        random = np.random.default_rng(0)
        mode_tags = random.integers(2**63, size=basis.costs.size)
        family_tags = random.integers(2**63, size=basis.costs.size)
        charge_tags = random.integers(2**63, size=steps.shape[1])
        self._mode_tags = np.append(mode_tags, 0)
        self._family_tags = np.append(family_tags[basis.family], 0)

        sets, cost = _affordable_sets(basis, budget, depth)
        # A mode changes the charge as any one channel of its family does, and `channel` names one.
        charge = np.append((steps @ charge_tags)[basis.channel], 0)[sets].sum(axis=1)
        sector = places(np.array(elements.charges) @ charge_tags, charge)
        has_sector = sector >= 0
        sets = sets[has_sector]
        cost = cost[has_sector]
        sector = sector[has_sector]

        tier = (sets >= 0).sum(axis=1)
        group = self._family_tags[sets].sum(axis=1)
        has_spectator: Any = np.append(basis.is_spectator, False)[sets].any(axis=1)
        order = np.lexsort((-cost, group, tier, has_spectator))
        self.deepest = int(tier.max())
        self.sets = sets[order, : max(self.deepest, 1)]
        self.cost = cost[order]
        self.sector = sector[order]
        self.tier = tier[order]
        self.group = group[order]
        self.has_spectator = has_spectator[order]
        self.widths = elements.sizes[self.sector]

    @cached_property
    def is_capped(self) -> bool:
        """Tell whether the depth leaves out an operator that the budget allows."""
        if self.deepest < self.depth:
            return False
        return self.with_limits(self.budget, self.depth + 1).deepest > self.depth

    def with_limits(self, budget: float, depth: int) -> "Cut":
        """Return the cut in the same modes with another budget and depth."""
        return Cut(self.basis, self.elements, budget, depth)

    def widening(self) -> Iterator["Cut"]:
        """Yield ever wider cuts, from about this one on, until the depth allows no more."""
        cut = self
        budget_for_all = self.depth * self.basis.costs.max()
        while cut.widths.sum() < _FEWEST_UNKNOWNS and cut.budget < self.budget + _HEAD_START:
            cut = cut.with_limits(cut.budget + _SEARCH_STEP, self.depth)
        while True:
            yield cut
            wanted_operators = round(_GROWTH * cut.cost.size)
            least_budget = cut.budget + _LEAST_STEP
            trial = cut.with_limits(least_budget, self.depth)
            while trial.cost.size < wanted_operators and trial.budget < budget_for_all:
                trial = trial.with_limits(trial.budget + _SEARCH_STEP, self.depth)
            if trial.cost.size == cut.cost.size:
                return
            dearest_wanted = np.sort(trial.cost)[:wanted_operators][-1]
            cut = cut.with_limits(max(least_budget, dearest_wanted) + _COST_ROUNDING, self.depth)

    def find(self, sets: Array) -> Array:
        """Return the index of the operator with the modes of each row, in any order, or −1."""
        return places(self._hashes, self._mode_tags[sets].sum(axis=1))

    @cached_property
    def links(self) -> Links:
        """Return the link from each operator up to each one that has one of its modes fewer."""
        operator, place = np.nonzero(self.sets >= 0)
        mode = self.sets[operator, place]
        modes_after = self.tier[operator] - 1 - place
        sign = 1 - 2 * (modes_after % 2)
        above = places(self._hashes, self._hashes[operator] - self._mode_tags[mode])
        budget_left = self.budget - self.cost[operator] + self.basis.costs[mode]
        # A link's closure corrects the rate and the couplings of mode k for its siblings beyond the
        # cut. Links from ρ get none, except those to spectators, which could otherwise grow.
        has_closure = (self.tier[operator] > 1) | self.basis.is_spectator[mode]
        siblings = self._modes_within(budget_left, self.basis.family[mode])
        return Links(operator, mode, sign, above, np.where(has_closure, siblings, -1))

    def children(self, operators: Array, family: int) -> Array:
        """Return how many modes of the `family` the budget allows below each of the `operators`.

        For ρ it returns −1, which stands for no closure. The currents are read from the first
        tier, and what that tier lacks is tiny.
        """
        counts = self._modes_within(self.budget - self.cost[operators], family)
        return np.where(operators == 0, -1, counts)

    @property
    def modes_by_family(self) -> Array:
        """Return how many modes of each family are within the budget."""
        return np.bincount(self.basis.family, self.basis.costs <= self.budget).astype(int)

    def swaps(self, chosen: Array) -> tuple[Array, Array]:
        """Return the pairs of links that the matrix of rates G couples, as indices into `links`.

        A pair is (S, k) and (S − k + j, j), where j is in the family of k and may be k itself.
        `chosen` is a mask over the operators, and selects the S.
        """
        operator, mode, *_ = self.links
        # Two links form a pair if they agree in the operator above and in the family.
        label = self._hashes[operator] - self._mode_tags[mode] + self._family_tags[mode]
        order = np.argsort(label)
        label = label[order]
        selected = np.flatnonzero(chosen[operator[order]])
        first = np.searchsorted(label, label[selected])
        stop = np.searchsorted(label, label[selected], "right")
        which, other = ranges(first, stop - first)
        return order[selected][which], order[other]

    def _modes_within(self, budgets: Array, family: Array | int) -> Array:
        """Return how many modes of the `family` cost no more than each of the `budgets`."""
        costs = self.basis.costs
        families = self.basis.family
        order = np.argsort(costs)
        # Row n counts each family's members among the n cheapest modes.
        counts = np.cumsum(families[order, None] == np.arange(families[-1] + 1), axis=0)
        counts = np.vstack([0 * counts[0], counts])
        return counts[np.searchsorted(costs[order], budgets, "right"), family]

    @cached_property
    def _hashes(self) -> Array:
        return self._mode_tags[self.sets].sum(axis=1)


class ElementMap(NamedTuple):
    """A sparse linear map on an operator's elements, each of which is counted within its sector.

    The entries that start from the sector q are those from `bounds[q]` up to `bounds[q + 1]`.
    """

    target: Array
    source: Array
    value: Array
    bounds: Array

    def within(self, sector: int, size: int) -> csr_array:
        """Return the matrix on one `sector` of `size` elements, for a map that stays inside it."""
        entries = slice(*self.bounds[sector : sector + 2])
        indices = self.target[entries], self.source[entries]
        return csr_array((self.value[entries], indices), (size, size))


class Elements:
    """The matrix elements of all the sectors of a `symmetry`, laid end to end.

    Attributes:
        rows, columns, sector: Each is an array over the elements.
        charges, sizes, starts: Each sector's charge, its number of elements, and its first one.
    """

    def __init__(self, symmetry: Symmetry) -> None:
        self.symmetry = symmetry
        self.charges = list(symmetry.sectors)
        by_sector = [sector.elements for sector in symmetry.sectors.values()]
        self.rows = np.concatenate([rows for rows, _ in by_sector])
        self.columns = np.concatenate([columns for _, columns in by_sector])
        self.sizes = np.array([rows.size for rows, _ in by_sector])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.sector, self._place_in_sector = ranges(0 * self.sizes, self.sizes)
        self._sector_of_charge = {charge: index for index, charge in enumerate(self.charges)}
        self._keys = self._key(self.sector, self.rows, self.columns)

    def sectors(self, charges: Array) -> Array:
        """Return the sector of each row of `charges`, or −1 if it has none."""
        return np.array([self._sector_of_charge.get(tuple(row), -1) for row in charges.tolist()])

    def find(self, sector: Array, rows: Array, columns: Array) -> Array:
        """Return the place of each of these elements within its sector, or −1 if it has none."""
        index = places(self._keys, self._key(sector, rows, columns))
        return np.where(index < 0, -1, self._place_in_sector[index])

    def product(
        self,
        pairs: list[tuple[Array, Array]],
        step: Array | int = 0,
        onto: "Elements | None" = None,
    ) -> ElementMap:
        """Return the map X ↦ Σ left·X·right, summed over the `pairs` of matrices (left, right).

        It leads from each sector into the one whose charge is `step` more, among these elements or
        those of `onto`. Whatever falls outside that sector is dropped.
        """
        onto = onto or self
        parts = []
        for left, right in pairs:
            source, rows, left_values = _nonzeros_in_rows(left.T, self.rows)
            entry, columns, right_values = _nonzeros_in_rows(right, self.columns[source])
            parts.append((source[entry], rows[entry], columns, left_values[entry] * right_values))
        source, rows, columns, value = map(np.concatenate, zip(*parts, strict=True))
        target_sector = onto.sectors(np.array(self.charges) + step)
        target = onto.find(target_sector[self.sector[source]], rows, columns)

        # Entries are sorted by their source, and those between the same two elements are summed.
        is_inside = target >= 0
        width = onto.sizes.max()
        keys, key_of_entry = np.unique((source * width + target)[is_inside], return_inverse=True)
        summed = np.zeros(keys.size, dtype=complex)
        np.add.at(summed, key_of_entry, value[is_inside])
        source, target = np.divmod(keys[summed != 0], width)
        bounds = np.searchsorted(source, np.append(self.starts, self.rows.size))
        return ElementMap(target, self._place_in_sector[source], summed[summed != 0], bounds)

    def _key(self, sector: Array, rows: Array, columns: Array) -> Array:
        size = self.symmetry.blocks.dimension
        return (sector * size + rows) * size + columns


def _affordable_sets(basis: Basis, budget: float, depth: int) -> tuple[Array, Array]:
    """Return all sets of modes within the limits, as rows padded with −1, and the cost of each.

    The sets of one tier are those of the tier above, each extended by a mode after its last one.
    Spectators come last among the modes, and a set that ends in one is not extended.
    """
    by_cost = np.argsort(basis.costs, kind="stable")
    is_spectator = np.append(basis.is_spectator, False)  # the last entry serves the padding −1
    sets = [np.full((1, depth), -1)]
    costs = [np.zeros(1)]
    for n in range(depth):
        last_mode = sets[-1][:, n - 1]
        affordable = np.searchsorted(basis.costs[by_cost], budget - costs[-1], "right")
        parent, rank = ranges(0 * affordable, np.where(is_spectator[last_mode], 0, affordable))
        mode = by_cost[rank]
        is_later = mode > last_mode[parent]
        parent = parent[is_later]
        mode = mode[is_later]
        if not mode.size:
            break
        sets.append(sets[-1][parent])
        sets[-1][:, n] = mode
        costs.append(costs[-1][parent] + basis.costs[mode])
    return np.concatenate(sets), np.concatenate(costs)


def _nonzeros_in_rows(matrix: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Return, for each nonzero in these `rows`, its row's place in `rows`, its column and value."""
    all_rows, all_columns = np.nonzero(matrix)
    counts = np.bincount(all_rows, minlength=len(matrix))
    which, entry = ranges((np.cumsum(counts) - counts)[rows], counts[rows])
    return which, all_columns[entry], matrix[all_rows, all_columns][entry]
