"""Saved states: the keys that describe one, and its way back into a layout that may be wider."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy.any_tier.storage import Storage
from dynamics.hierarchy.coordinates import GROUPED, is_grouped, places_of_saved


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
