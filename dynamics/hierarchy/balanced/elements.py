"""The matrix elements that operators can hold, and products with system operators on them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, places, ranges
from dynamics.hierarchy.symmetry import Symmetry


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
