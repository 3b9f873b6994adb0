"""Sort the auxiliary density operators φ_S into groups, and find the links between the groups.

A *family* is a channel with a sign σ, and has one system operator D. A *group* holds all φ_S whose
modes belong to the same families, and its *key* lists those, as (0, 0, 3) does for two modes of
family 0 and one of family 3. The operators of a group differ only in the nodes of their modes, so
no grid enters here. They also share one *sector*: the pairs of blocks of H that they can fill.

The *axes* of a group are its families, each with the number of its modes. Without exchange, as in
`scba`, the modes keep the order in which they came, and each has an axis of its own.

A *link* joins a group to the one in the tier above that has one mode fewer on some axis. All the
terms of `rule.py` between two tiers run along links:

    down, from X = φ_{S−k} to φ_S:    D·X and X·D
    up, from Y = φ_S to φ_{S−k}:      D†·Y and Y·D†

Each of these is listed as products of blocks, in the format of `Sector.products`.

The adjoint of φ_S has every σ flipped, and lies in the group's *partner*. In a Hermitian state it
is enough to compute one group of each such pair.
"""

from functools import cached_property
from itertools import combinations_with_replacement, groupby, product
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy import rule
from dynamics.hierarchy.blocks import OperatorStore, Sector, Symmetry
from dynamics.hierarchy.rule import Truncation

_Key = tuple[int, ...]

# The pairs of columns of `Groups.within` that enclose each kind of product inside a group.
ROTATION = (0, 1)  # A·X·B
SYSTEM = (1, 3)  # A·X + X·B, and c·X·c† for every jump operator c
WIDE_BAND = (3, 4)  # D·X·D† for every family


class _TierBounds(NamedTuple):
    """The indices of a tier's groups: first one of each Hermitian pair, then their partners."""

    start: int
    partners: int
    stop: int


class Groups:
    """All groups up to the depth of the `truncation`, numbered tier by tier. Group 0 is ρ.

    Attributes:
        keys: The key of each group; `index` maps a key back to its number.
        bounds: Where each tier starts, where its partners start, and where it stops.
        sector: For each group, the place of its sector in the list `sectors`.
        axes: The family and the number of modes of each axis, as (group, axis, 2). Axes that
            only pad the array have no modes.
        store: The layout of the system's operators in one flat array. It holds every D, two
            block-diagonal operators A and B, and then each jump operator and its adjoint.
        products: One table of all block products. `links` and `within` point to its rows.
        links: A row for each link, sorted by the lower group; see `_links_of`.
        within: For each sector, five bounds in `products`; see `_products_within`.
    """

    def __init__(self, symmetry: Symmetry, truncation: Truncation) -> None:
        self.symmetry = symmetry
        self.truncation = truncation
        self.families = len(symmetry.moves)
        diagonal = np.eye(symmetry.blocks.count, dtype=bool)
        jumps = [mask for c in symmetry.jumps for mask in (c, c.T)]
        self.store = OperatorStore(symmetry.blocks, [*symmetry.moves, diagonal, diagonal, *jumps])
        self.sectors = list(symmetry.sectors.values())

        self.keys: list[_Key] = []
        self._sector_of: dict[_Key, int] = {}
        self.bounds = [self._add_tier(n) for n in range(truncation.depth + 1)]
        self.index = {key: index for index, key in enumerate(self.keys)}
        self.sector = np.array([self._sector_of[key] for key in self.keys])

        self.axes = np.zeros((len(self.keys), truncation.depth, 2), int)
        self._tables: list[Array] = []
        self._row_count = 0
        self._link_bounds: dict[tuple[int, ...], list[int]] = {}
        links = [link for index in range(len(self.keys)) for link in self._links_of(index)]
        self.links = np.array(links).reshape(-1, 9)
        self.within = np.array([self._products_within(sector) for sector in self.sectors])
        self.products = np.concatenate(self._tables)

    def partner(self, key: _Key) -> _Key:
        """Return the key of the group of the adjoints, in which every σ is flipped."""
        flipped = [self._flipped(family) for family in key]
        return tuple(sorted(flipped) if self.truncation.exchange else flipped)

    @cached_property
    def mirrors(self) -> tuple[Array, Array, Array]:
        """Return three arrays over the groups that relate each φ_S to its partner φ_S̄ = ±φ_S†.

        They are the index of the partner (or −1), that sign, and the number of axes with σ = +.
        Those axes come first, and sorting the flipped modes moves them to the end. Without
        exchange nothing is sorted, so none is counted.
        """
        family = self.axes[..., 0]
        count = self.axes[..., 1]
        tier = count.sum(axis=1)
        is_moved = (family < self.families // 2) & (count > 0) & self.truncation.exchange
        moved_modes = np.sum(count, axis=1, where=is_moved)
        # The adjoint reverses the order of the modes, and the moved ones pass all the others.
        swaps = tier * (tier - 1) // 2 + moved_modes * (tier - moved_modes)
        partners = [self.index.get(self.partner(key), -1) for key in self.keys]
        return np.array(partners), (-1) ** swaps, is_moved.sum(axis=1)

    @cached_property
    def elements(self) -> tuple[Array, Array, Array]:
        """Return three arrays over the elements of all sectors, laid end to end.

        They are each element's row, its column, and the place of its transpose within the sector
        of the adjoint.
        """
        rows = np.concatenate([sector.elements[0] for sector in self.sectors])
        columns = np.concatenate([sector.elements[1] for sector in self.sectors])
        by_charge = self.symmetry.sectors
        transposed = []
        for charge, sector in by_charge.items():
            adjoint_sector = by_charge.get(tuple(-q for q in charge), sector)
            transposed.append(adjoint_sector.find(*sector.elements[::-1]))
        return rows, columns, np.concatenate(transposed)

    def _add_tier(self, n: int) -> _TierBounds:
        """Append the groups of tier n to `keys`, except those that can hold no element."""
        families = range(self.families)
        if self.truncation.exchange:
            candidates = list(combinations_with_replacement(families, n))
        else:
            candidates = list(product(families, repeat=n))
        key_table = np.array(candidates, int).reshape(len(candidates), n)
        charges = self.symmetry.steps[key_table].sum(axis=1)
        sector_of_charge = {charge: index for index, charge in enumerate(self.symmetry.sectors)}
        leading: list[_Key] = []
        partners: list[_Key] = []
        for key, charge in zip(candidates, map(tuple, charges.tolist()), strict=True):
            if charge in sector_of_charge:
                self._sector_of[key] = sector_of_charge[charge]
                (leading if key <= self.partner(key) else partners).append(key)
        start = len(self.keys)
        self.keys += leading + partners
        return _TierBounds(start, start + len(leading), len(self.keys))

    def _links_of(self, index: int) -> list[list[int]]:
        """Fill in the `axes` of a group, and return its links to the tier above.

        A link is a row of (group, the group above, family, axis, sign, four bounds in `products`).
        """
        key = self.keys[index]
        links = []
        place = -1  # in the key, of the last mode of the axis
        runs = groupby(key) if self.truncation.exchange else ((f, [f]) for f in key)
        for axis, (family, run) in enumerate(runs):
            count = len(list(run))
            place += count
            self.axes[index, axis] = family, count
            above = self.index.get(key[:place] + key[place + 1 :])
            if place in self.truncation.leaving(key) and above is not None:
                bounds = self._products_between(self.sector[index], self.sector[above], family)
                # This is s_k of the axis's last mode. The table of nodes in `storage.py` supplies
                # the further sign of the others.
                links.append([index, above, family, axis, rule.sign(place, len(key)), *bounds])
        return links

    def _products_between(self, lower: int, upper: int, family: int) -> list[int]:
        """Return the four bounds that enclose D·X, then X·D, then D†·Y together with Y·D†.

        X lies in the sector `upper`, and Y in `lower`. D†·Y takes the factor with the index
        `family`, and Y·D† that with `families + family`.
        """
        if (lower, upper, family) not in self._link_bounds:
            below = self.sectors[lower]
            above = self.sectors[upper]
            D, adjoint = self._slots_of(family)
            upward = [
                above.products(below, adjoint, None, family),
                above.products(below, None, adjoint, self.families + family),
            ]
            self._link_bounds[lower, upper, family] = self._add_products(
                [below.products(above, D, None)], [below.products(above, None, D)], upward
            )
        return self._link_bounds[lower, upper, family]

    def _products_within(self, sector: Sector) -> list[int]:
        """Return the five bounds that enclose A·X·B, A·X + X·B, every c·X·c†, and every D·X·D†.

        D·X·D† takes the factor with the index 1 + family, and all others take the factor 0.
        """
        left, right, *jumps = self.store.slots[self.families :]
        return self._add_products(
            [sector.products(sector, left, right)],
            [sector.products(sector, left, None), sector.products(sector, None, right)],
            [sector.products(sector, *pair) for pair in zip(jumps[::2], jumps[1::2], strict=True)],
            [sector.products(sector, *self._slots_of(f), 1 + f) for f in range(self.families)],
        )

    def _add_products(self, *stretches: list[Array]) -> list[int]:
        """Append each stretch of tables to `products`, and return the bounds around them."""
        bounds = [self._row_count]
        for tables in stretches:
            self._tables += tables
            self._row_count += sum(map(len, tables))
            bounds.append(self._row_count)
        return bounds

    def _slots_of(self, family: int) -> tuple[tuple[Sector, int], tuple[Sector, int]]:
        """Return where the `store` keeps a family's D, and where its D†."""
        return self.store.slots[family], self.store.slots[self._flipped(family)]

    def _flipped(self, family: int) -> int:
        """Return the family with the same channel and the opposite σ."""
        return (family + self.families // 2) % self.families
