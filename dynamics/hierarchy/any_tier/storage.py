"""Lay the hierarchy out as one flat vector on given grids, and run the compiled loops over it.

An auxiliary density operator φ_S of tier n carries a set S of n modes of the leads. The modes that
share a system operator D (one channel of a lead, and d or d†) are a *family*, and differ in their
*node*, which is a pole of that lead's grid. A *group* has all φ_S with the same number of modes in
each family. It has an *axis* for each family that occurs in it, and is one array of

    (set of nodes on the first axis, …, set of nodes on the last axis, element).

The vector holds the groups one after another. An axis with n modes of a family with K nodes has
C(K, n) sets, in the order of `combinations`. A *link* joins a group to the one with a mode fewer.
Adding a mode acts along one axis, by a small table of nodes that all groups share. The system's
operator D is multiplied on the smaller tier, block by block. So nothing like a superoperator is
ever stored.

The adjoints of a group's operators lie in its *partner*. Each tier lists first one group of each
such pair, and that *half* of the tier determines the rest of a Hermitian state.

`Storage` has the layout and the passes over it. `States` adds what depends on the weights of the
modes. The functions after them describe a state for saving, and read saved ones back.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.any_tier import kernels
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.equations import GROUPED, is_grouped, places_of_saved
from dynamics.threads import available_cores, in_parallel

# With fewer elements than this, handing work to a thread costs more time than it saves.
_WORTH_A_THREAD = 12_000
# This stands for an array that a pass does not read, and has the type that the kernel expects.
_UNUSED = np.zeros(0, dtype=complex)


class Couplings(NamedTuple):
    """The numbers in the terms between one tier and the tier above it."""

    matrices: Array  # the system's operators, as `Groups.store` packs them
    weights: Array  # going down: the factors of D·φ and of φ·D, as (side, family, node)
    factors: Array  # going up: the factor of D†·φ for each family, and then that of φ·D†


class Storage:
    """The layout of the `groups` with `nodes[family]` nodes, and the passes over its tiers.

    With `hermitian`, a pass covers only the first group of each Hermitian pair. The scratch space
    serves one pass at a time.

    Attributes:
        size: The number of complex numbers in a state.
        tiers: The slice of the state that each tier takes.
        halves: The part of each of those that holds the first group of each pair.
    """

    def __init__(self, groups: Groups, nodes: Sequence[int]) -> None:
        self.groups = groups
        self.depth = groups.truncation.depth

        # The table of nodes has a stretch for each number of nodes K and each number of modes n.
        mode_counts = range(self.depth + 1)
        tables = {(K, n): _node_table(K, n) for K in set(nodes) for n in mode_counts}
        starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
        self._nodes = np.concatenate(list(tables.values()))
        binomials = np.array([[math.comb(K, n) for n in mode_counts] for K in nodes])

        # These have the shape (group, axis).
        family = groups.axes[..., 0]
        count = groups.axes[..., 1]
        sets = binomials[family, count]
        first_row = np.array([[starts[K, n] for n in mode_counts] for K in nodes])[family, count]
        self._axes = np.stack([family, sets, first_row, first_row + sets * count], axis=-1)
        # These count the choices of nodes on all axes before each one, and on all after it.
        before = _products_before(sets)
        after = _products_before(sets[:, :0:-1])[:, ::-1]

        sector_sizes = np.array([sector.size for sector in groups.sectors])
        width = sector_sizes[groups.sector]
        operators = before[:, -1]
        offsets = np.append(0, np.cumsum(operators * width))
        self.size = int(offsets[-1])
        self.tiers = [slice(offsets[tier.start], offsets[tier.stop]) for tier in groups.bounds]
        self.halves = [slice(offsets[tier.start], offsets[tier.partners]) for tier in groups.bounds]

        # The compiled loops read these two tables: one row for each link, and one for each group.
        # The comments give the name under which `kernels.py` knows each column. A row of
        # `groups.links` has the five entries unpacked here, and then where its block products are.
        lower, upper, link_family, axis, link_sign = groups.links[:, :5].T
        self._links = np.column_stack(
            [
                upper,  # ABOVE
                link_family,  # FAMILY
                link_sign,  # LINK_SIGN
                before[lower, axis],  # OUTER
                after[lower, axis] * width[lower],  # INNER
                sets[lower, axis],  # SETS
                binomials[link_family, count[lower, axis] - 1],  # SUBSETS
                self._axes[lower, axis, 2:],  # NODES and NODES_END
                groups.links[:, 5:],  # PRODUCTS, in four columns
            ]
        )
        index = np.arange(len(width))
        partner, partner_sign, adding_axes = groups.mirrors
        self._table = np.column_stack(
            [
                offsets[:-1],  # START
                operators,  # COUNT
                width,  # WIDTH
                np.searchsorted(lower, index),  # LINKS
                np.searchsorted(lower, index, side="right"),  # LINKS_END
                partner,  # PARTNER
                partner_sign,  # SIGN
                before[index, adding_axes],  # ADDING
                (np.cumsum(sector_sizes) - sector_sizes)[groups.sector],  # ELEMENTS
                groups.sector,  # SECTOR
            ]
        )

        # A row of scratch space must hold any group, or D·X and X·D with their copies times i.
        largest_product = (operators[upper] * width[lower]).max()
        self._scratch_size = int(max(np.diff(offsets).max(), 4 * largest_product))
        self._cores = available_cores()
        self._shares: dict[tuple[int, bool], list[Array]] = {}

    def parts(self, hermitian: bool) -> list[slice]:
        """Return the slice of each tier that a pass covers."""
        return self.halves if hermitian else self.tiers

    def group(self, y: Array, index: int) -> Array:
        """Return a view of one group of the state y, as (operator, element)."""
        start, count, width = self._table[index, :3]
        return y[start : start + count * width].reshape(count, width)

    def visit(
        self,
        n: int,
        hermitian: bool,
        steps: int,
        couplings: Couplings,
        *,
        state: Array = _UNUSED,
        above: Array = _UNUSED,
        inverse: Array = _UNUSED,
        feeds: Array | None = None,
    ) -> None:
        """Apply the couplings between tier n and tier n − 1, to all groups in parallel.

        `steps` is a sum of the flags of `kernels.visit`, which choose from this sequence: LOAD a
        group; DESCEND, which adds how the tier above drives it; DIVIDE it by its diagonal; STORE it
        or ADD it to the state; and ASCEND, which adds how it acts back on the tier above. WEIGH
        ascends with the modes' weights in place of their signs.

        The tier is loaded from and written to `state`, and divided by means of `inverse`. What
        descends into it is read from tier n − 1 of `above`, and what ascends from it is added to
        tier n − 1 of `feeds`. All four are indexed as the whole state is.
        """
        tables = (self._table, self._links, self._nodes, self.groups.products)
        shares = self._thread_shares(n, hermitian)
        upper = self.tiers[n - 1]
        if hermitian:
            steps |= kernels.HALVE

        def work(thread: int) -> None:
            # Several groups feed the same one above, so each thread sums into its own array.
            scratch, fed = self._workspace[thread]
            if feeds is not None:
                fed[upper] = 0
            kernels.visit(
                shares[thread], *tables, scratch, fed, steps, *couplings, above, inverse, state
            )

        in_parallel(work, len(shares))
        if feeds is None:
            return
        total = self._workspace[0][1]
        for _, fed in self._workspace[1 : len(shares)]:
            total[upper] += fed[upper]
        if hermitian:
            # The partners were skipped, and would have fed the adjoint of this. WEIGH sums the
            # diagonal of a map, which takes no sign; see `conjugate`.
            self._mirror(n - 1, total, feeds, signed=not steps & kernels.WEIGH, fill=False)
        else:
            feeds[upper] += total[upper]

    def within(
        self,
        n: int,
        hermitian: bool,
        kind: tuple[int, int],
        matrices: Array,
        factors: Array,
        source: Array,
        target: Array,
    ) -> None:
        """Add products of each operator on tier n of `source` to the same operator of `target`.

        `kind` is `ROTATION`, `SYSTEM` or `WIDE_BAND` from `groups.py`.
        """
        shares = self._thread_shares(n, hermitian)
        bounds = np.ascontiguousarray(self.groups.within[:, kind])
        tables = (self._table, bounds, self.groups.products)

        def work(thread: int) -> None:
            kernels.within(shares[thread], *tables, matrices, factors, source, target)

        in_parallel(work, len(shares))

    def complete(self, n: int, y: Array) -> None:
        """Make tier n of y Hermitian in place, from the first group of each pair."""
        self._mirror(n, y, y, signed=True, fill=True)

    def conjugate(self, n: int, diagonal: Array) -> None:
        """Fill in the partners on tier n of the `diagonal` of a map that keeps states Hermitian.

        Such a diagonal is only conjugated, without the sign that a state takes.
        """
        self._mirror(n, diagonal, diagonal, signed=False, fill=True)

    def spread(self, of_node: Array, of_element: Array) -> Array:
        """Return Σ_{k∈S} of_node[k] + of_element[element], for every element of every φ_S.

        `of_node` has the shape (family, node), and `of_element` runs over `Groups.elements`.
        """
        out = np.empty(self.size, dtype=complex)
        of_node = np.ascontiguousarray(of_node, dtype=complex)
        of_element = np.ascontiguousarray(of_element, dtype=complex)
        kernels.spread(self._table, self._axes, self._nodes, of_node, of_element, out)
        return out

    def _mirror(self, n: int, source: Array, target: Array, *, signed: bool, fill: bool) -> None:
        """Run `kernels.mirror` on the first group of each pair in tier n."""
        first, last, _ = self.groups.bounds[n]
        transposed = self.groups.elements[2]
        kernels.mirror(first, last, self._table, transposed, signed, source, target, fill)

    def _thread_shares(self, n: int, hermitian: bool) -> list[Array]:
        """Return the groups of tier n, split into stretches of equal work for the threads."""
        if (n, hermitian) not in self._shares:
            tier = self.groups.bounds[n]
            chosen = np.arange(tier.start, tier.partners if hermitian else tier.stop)
            rows = self._table[chosen]
            size = rows[:, kernels.COUNT] * rows[:, kernels.WIDTH]
            work = np.cumsum(size * (1 + rows[:, kernels.LINKS_END] - rows[:, kernels.LINKS]))
            threads = max(1, min(self._cores, size.sum() // _WORTH_A_THREAD))
            splits = np.searchsorted(work, work[-1:] * np.arange(1, threads) / threads, "right")
            self._shares[n, hermitian] = np.split(chosen, splits)
        return self._shares[n, hermitian]

    @cached_property
    def _workspace(self) -> list[tuple[Any, Any]]:
        """Return each thread's scratch space, and its array for what it feeds to a tier above."""
        all_but_last_tier = self.tiers[-1].start
        return [
            (np.empty((2, self._scratch_size), complex), np.empty(all_but_last_tier, complex))
            for _ in range(self._cores)
        ]


class States:
    """How to read and to pack the states on given `modes`. It is the same throughout a run.

    A *packed* state is what the integrators see: the half of each tier that determines a Hermitian
    state, divided by its `scale`, as a real vector.

    Attributes:
        top: The rows and the columns of the elements of ρ, in the order in which they are stored.
        by_rows: The permutation that lists those row by row, as the rest of the package does.
    """

    def __init__(self, groups: Groups, modes: Modes) -> None:
        self.modes = modes
        self.storage = Storage(groups, modes.nodes)
        self.top = groups.sectors[groups.sector[0]].elements
        self.by_rows = np.lexsort(self.top[::-1])
        self._first_tier_groups = range(groups.bounds[1].start, groups.bounds[1].stop)
        sizes = (half.stop - half.start for half in self.storage.halves)
        self._packed_tiers = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @cached_property
    def first_tier(self) -> tuple[Array, Array, Array]:
        """Return the family, the row and the column of each number that `summed` gives."""
        groups = self.storage.groups
        sectors = [groups.sectors[groups.sector[g]] for g in self._first_tier_groups]
        families = [groups.keys[g][0] for g in self._first_tier_groups]
        return (
            np.repeat(families, [sector.size for sector in sectors]),
            np.concatenate([sector.elements[0] for sector in sectors]),
            np.concatenate([sector.elements[1] for sector in sectors]),
        )

    def summed(self, y: Array, weights: Array | None = None) -> Array:
        """Return Σ_j φ_j over the nodes of each family, with any `weights` as (family, node)."""
        storage = self.storage
        sums = []
        for g in self._first_tier_groups:
            group = storage.group(y, g)
            (family,) = storage.groups.keys[g]
            sums.append(group.sum(0) if weights is None else weights[family, : len(group)] @ group)
        return np.concatenate(sums)

    @cached_property
    def scale(self) -> Array:
        """Return the natural size of each number in a state: the product of its modes' scales."""
        zeros = np.zeros(self.storage.groups.elements[0].size)
        return np.exp(self.storage.spread(np.log(self.modes.scale), zeros).real)

    def halved(self, y: Array, tiers: int | None = None) -> Array:
        """Return a copy of the first `tiers` of y, with only the first group of each pair."""
        return np.concatenate([y[half] for half in self.storage.halves[:tiers]])

    def pack(self, y: Array, tiers: int | None = None) -> Array:
        """Return the packed form of the first `tiers` of a Hermitian state."""
        packed = self.halved(y, tiers).view(float)
        packed *= self._inverse_packed_scale[: packed.size]
        return packed

    def unpack(self, packed: Array, tiers: int | None = None, whole: bool = True) -> Array:
        """Return the first `tiers` of the state that `packed` stands for.

        Unless `whole`, the partners in the last tier are left unset. A Hermitian pass never reads
        them.
        """
        storage = self.storage
        y = np.empty(storage.tiers[:tiers][-1].stop, dtype=complex)
        for n, half in enumerate(storage.halves[:tiers]):
            part = self._packed_tiers[n]
            reals = slice(2 * part.start, 2 * part.stop)
            np.multiply(packed[reals], self._packed_scale[reals], out=y[half].view(float))
            if whole or n < storage.depth:
                storage.complete(n, y)
        return y

    @cached_property
    def _packed_scale(self) -> Array:
        return np.repeat(self.halved(self.scale), 2)

    @cached_property
    def _inverse_packed_scale(self) -> Array:
        return 1 / self._packed_scale


def saved_keys(storage: Storage) -> list[Array]:
    """Return the arrays that are saved with a state to say what each of its numbers is.

    The first is the mark `GROUPED`. The second has a row for each group, with its sector and its
    families, padded with −1. Then come the elements of each sector.
    """
    groups = storage.groups
    table = np.full((len(groups.keys), 1 + storage.depth), -1)
    for row, sector, key in zip(table, groups.sector, groups.keys, strict=True):
        row[: 1 + len(key)] = sector, *key
    return [GROUPED, table, *_element_keys(storage)]


def restored(storage: Storage, modes: Modes, keys: Sequence[Array], state: Array) -> Array:
    """Return a `state` that was saved with these `keys`, in the layout of `storage`.

    That layout may hold more elements, which are set to zero. If it lacks one, this raises an
    `InputError`.
    """
    target = _RestoredState(storage)
    if is_grouped(keys):
        _read_groups(keys, state, target)
    elif len(keys) == 1:
        _read_flat_list(keys, state, modes, target)
    else:
        _read_one_tier(keys, state, modes, target)
    return target.y


class _RestoredState:
    """A state `y` that starts as zeros, and is filled from a saved one."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.y = np.zeros(storage.size, dtype=complex)
        self._element_keys = _element_keys(storage)

    def locate(self, key: tuple[int, ...], saved: Array) -> tuple[Array, Array]:
        """Return a view of the group with this `key`, and its columns for the `saved` elements."""
        groups = self.storage.groups
        index = groups.index.get(key)
        # A missing group offers no elements, so that `places_of_saved` refuses the state.
        available = saved[:0] if index is None else self._element_keys[groups.sector[index]]
        places = places_of_saved(available, saved)
        assert index is not None
        return self.storage.group(self.y, index), places


def _read_groups(keys: Sequence[Array], state: Array, target: _RestoredState) -> None:
    """Read a state whose `keys` come from `saved_keys`."""
    _, table, *sector_elements = keys
    start = 0
    for sector, *families in table.tolist():
        elements = sector_elements[sector]
        group, places = target.locate(tuple(f for f in families if f >= 0), elements)
        stop = start + len(group) * elements.size
        group[:, places] = state[start:stop].reshape(-1, elements.size)
        start = stop


def _read_one_tier(
    keys: Sequence[Array], state: Array, modes: Modes, target: _RestoredState
) -> None:
    """Read a state of `born` from a file of format 1 or 2.

    Whatever the size of the device, those list it as `two_tiers` does: ρ, and then the first tier
    as (element, node).
    """
    rho_keys, phi_keys = keys
    group, places = target.locate((), rho_keys)
    group[0, places] = state[: rho_keys.size]
    families, elements = np.divmod(phi_keys, target.storage.groups.symmetry.blocks.dimension**2)
    phi = state[rho_keys.size :].reshape(phi_keys.size, -1)
    for family in np.unique(families).tolist():
        in_family = families == family
        group, places = target.locate((family,), elements[in_family])
        group[:, places] = phi[in_family, : modes.nodes[family]].T


def _read_flat_list(
    keys: Sequence[Array], state: Array, modes: Modes, target: _RestoredState
) -> None:
    """Read deep tiers from a file of format 1, which lists them as `qutip.HEOMSolver` does.

    There the modes run over channel, node and σ, and the operators are sorted as rows of 0 and 1.
    The columns of each operator are stacked. Its signs count the modes before k, where those of
    `rule.py` count the modes after k.
    """
    channels = modes.lead.size // 2
    dimension = target.storage.groups.symmetry.blocks.dimension
    mode_count = modes.left.size
    sets = [S for n in range(target.storage.depth + 1) for S in combinations(range(mode_count), n)]
    sets.sort(key=lambda S: sum(1 << (mode_count - k) for k in S))
    order = np.argsort(keys[0])
    operator, element = np.divmod(keys[0][order], dimension**2)
    starts = np.flatnonzero(np.diff(operator, prepend=-1))
    for entries in map(slice, starts, [*starts[1:], None]):
        # This lists the modes of one operator in their saved order, each as (family, node).
        members = []
        for k in sets[operator[entries][0]]:
            channel, node = divmod(k // 2, modes.count)
            members.append((k % 2 * channels + channel, node))
        if any(node >= modes.nodes[family] for family, node in members):
            continue  # a padding mode, which stays zero
        sign = (-1) ** sum(a < b for a, b in combinations(members, 2))
        key = tuple(sorted(family for family, _ in members))
        index_in_group = 0
        for family in sorted(set(key)):
            nodes = tuple(sorted(node for f, node in members if f == family))
            node_sets = list(combinations(range(modes.nodes[family]), len(nodes)))
            index_in_group = index_in_group * len(node_sets) + node_sets.index(nodes)
        column, row = np.divmod(element[entries], dimension)
        group, places = target.locate(key, row * dimension + column)
        group[index_in_group, places] = sign * state[order[entries]]


def _element_keys(storage: Storage) -> list[Array]:
    """Return the elements of each sector, as row·dimension + column."""
    size = storage.groups.symmetry.blocks.dimension
    return [sector.elements[0] * size + sector.elements[1] for sector in storage.groups.sectors]


def _products_before(counts: Array) -> Array:
    """Return the product of the first 0, 1, 2, … entries of each row, which adds one column."""
    return np.cumprod(np.pad(counts, ((0, 0), (1, 0)), constant_values=1), axis=1)


@cache
def _node_table(nodes: int, n: int) -> Array:
    """Return a row for each node of each set of n among so many `nodes`.

    It holds the index of the set, the index of that set without the node, the node, and its sign
    s_k within the set.
    """
    subsets = {subset: i for i, subset in enumerate(combinations(range(nodes), max(n - 1, 0)))}
    rows = [
        (index, subsets[chosen[:place] + chosen[place + 1 :]], node, rule.sign(place, n))
        for index, chosen in enumerate(combinations(range(nodes), n))
        for place, node in enumerate(chosen)
    ]
    return np.array(rows, dtype=int).reshape(-1, 4)
