"""States on given modes: their scale, their Hermitian half, and their first two tiers."""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.any_tier.storage import Storage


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
