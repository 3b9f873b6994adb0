"""The operators of the hierarchy in groups, and the links between groups. No grid enters here.

A group holds the operators whose modes belong to the same families. They share one sector, and
differ only in their nodes. Its *axes* are those families, each with the number of its modes.
"""

from functools import cached_property
from itertools import combinations_with_replacement, groupby, product

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy import rule
from dynamics.hierarchy.blocks import OperatorStore, Sector, Symmetry
from dynamics.hierarchy.rule import Truncation

Group = tuple[int, ...]


class Groups:
    """Each tier lists first one of each Hermitian pair of groups, then their partners.

    The store holds every D, two block-diagonal operators, and each jump operator and its adjoint.
    """

    def __init__(self, symmetry: Symmetry, truncation: Truncation) -> None:
        self.symmetry, self.truncation = symmetry, truncation
        self.families = len(symmetry.moves)
        diagonal = np.eye(symmetry.blocks.count, dtype=bool)
        jumps = [mask for c in symmetry.jumps for mask in (c, c.T)]
        self.store = OperatorStore(symmetry.blocks, [*symmetry.moves, diagonal, diagonal, *jumps])
        self.sectors = list(symmetry.sectors.values())
        self.keys: list[Group] = []
        self._sector_of: dict[Group, int] = {}
        self.bounds = [self._add_tier(n) for n in range(truncation.depth + 1)]
        self.index = {key: index for index, key in enumerate(self.keys)}
        self.sector = np.array([self._sector_of[key] for key in self.keys])
        # (group, axis, [family, count]); the padding has no modes.
        self.axes = np.zeros((len(self.keys), truncation.depth, 2), int)
        self._tables: list[Array] = []
        self._rows = 0
        self._known: dict[tuple[int, ...], list[int]] = {}
        links = [link for index in range(len(self.keys)) for link in self._links_of(index)]
        self.links = np.array(links).reshape(-1, 9)
        self.within = np.array([self._within(sector) for sector in self.sectors])
        self.products = np.concatenate(self._tables)

    def partner(self, key: Group) -> Group:
        """The group of the adjoints, in which every σ is flipped."""
        flipped = [(family + self.families // 2) % self.families for family in key]
        return tuple(sorted(flipped) if self.truncation.exchange else flipped)

    @cached_property
    def mirrors(self) -> tuple[Array, Array, Array]:
        """For each group: its partner, the sign in φ_S̄ = ±φ_S†, and how many axes have σ = +.

        The flip moves those axes to the end, which without exchange it does not.
        """
        tier = self.axes[..., 1].sum(axis=1)
        adding = (self.axes[..., 0] < self.families // 2) & (self.axes[..., 1] > 0)
        adding &= self.truncation.exchange
        plus = np.sum(adding * self.axes[..., 1], axis=1)
        signs = 1 - 2 * ((tier * (tier - 1) // 2 + plus * (tier - plus)) % 2)
        partners = [self.index.get(self.partner(key), -1) for key in self.keys]
        return np.array(partners), signs, adding.sum(axis=1)

    @cached_property
    def elements(self) -> tuple[Array, Array, Array]:
        """Over all sectors end to end: rows, columns, and each one's place in the adjoint."""
        rows, columns = (np.concatenate([x.elements[n] for x in self.sectors]) for n in (0, 1))
        by_charge = self.symmetry.sectors
        transposed = [
            by_charge.get(tuple(-q for q in charge), sector).find(*sector.elements[::-1])
            for charge, sector in by_charge.items()
        ]
        return rows, columns, np.concatenate(transposed)

    def _add_tier(self, n: int) -> tuple[int, int, int]:
        """Where the tier starts, where its partners start, and where it ends."""
        families = range(self.families)
        exchange = self.truncation.exchange
        every = list(
            combinations_with_replacement(families, n) if exchange else product(families, repeat=n)
        )
        charges = self.symmetry.steps[np.array(every, int).reshape(len(every), n)].sum(axis=1)
        number = {charge: index for index, charge in enumerate(self.symmetry.sectors)}
        own: list[Group] = []
        partners: list[Group] = []
        for key, charge in zip(every, map(tuple, charges.tolist()), strict=True):
            if charge in number:
                self._sector_of[key] = number[charge]
                (own if key <= self.partner(key) else partners).append(key)
        start = len(self.keys)
        self.keys += own + partners
        return start, start + len(own), len(self.keys)

    def _links_of(self, index: int) -> list[list[int]]:
        """Rows of (group, the group above, family, axis, sign, four bounds in `products`)."""
        key, links, place = self.keys[index], [], -1
        runs = groupby(key) if self.truncation.exchange else ((f, [f]) for f in key)
        for axis, (family, run) in enumerate(runs):
            count = len(list(run))
            place += count
            self.axes[index, axis] = family, count
            above = self.index.get(key[:place] + key[place + 1 :])
            if place in self.truncation.leaving(key) and above is not None:
                bounds = self._between(self.sector[index], self.sector[above], family)
                # This is s_k of the axis's last mode; the table of nodes supplies the rest.
                links.append([index, above, family, axis, rule.sign(place, len(key)), *bounds])
        return links

    def _between(self, lower: int, upper: int, family: int) -> list[int]:
        """The bounds of D·X, of X·D, and of D†·Y with Y·D†."""
        if (lower, upper, family) not in self._known:
            below, above = self.sectors[lower], self.sectors[upper]
            D, adjoint = self._pair(family)
            back = [
                above.products(below, adjoint, None, family),
                above.products(below, None, adjoint, self.families + family),
            ]
            self._known[lower, upper, family] = self._add(
                [below.products(above, D, None)], [below.products(above, None, D)], back
            )
        return self._known[lower, upper, family]

    def _within(self, sector: Sector) -> list[int]:
        """The bounds of a rotation; of A·X + X·B; of every c·X·c†; and of every D·X·D†."""
        left, right, *jumps = self.store.slots[self.families :]
        return self._add(
            [sector.products(sector, left, right)],
            [sector.products(sector, left, None), sector.products(sector, None, right)],
            [sector.products(sector, *pair) for pair in zip(jumps[::2], jumps[1::2], strict=True)],
            [sector.products(sector, *self._pair(f), 1 + f) for f in range(self.families)],
        )

    def _pair(self, family: int) -> tuple[tuple[Sector, int], tuple[Sector, int]]:
        slots = self.store.slots
        return slots[family], slots[(family + self.families // 2) % self.families]

    def _add(self, *stretches: list[Array]) -> list[int]:
        bounds = [self._rows]
        for tables in stretches:
            self._tables += tables
            self._rows += sum(map(len, tables))
            bounds.append(self._rows)
        return bounds
