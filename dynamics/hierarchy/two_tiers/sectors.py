"""The kept elements of ρ, φ_j and φ_jk as flat lists, and the patterns of products on them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.hierarchy.blocks import Charge, Symmetry
from dynamics.hierarchy.rule import Truncation

_DENSE_ELEMENTS = 6000  # below this a dense product beats the overhead of a sparse one


@dataclass(frozen=True)
class Tier:
    """The kept elements of one tier.

    `label` is 0 for ρ, the family f of mode j for φ_j, and f·families + g for φ_jk.
    """

    label: Array
    row: Array
    column: Array
    dimension: int

    @property
    def size(self) -> int:
        return self.label.size

    @cached_property
    def keys(self) -> Array:
        return self._key(self.label, self.row, self.column)

    def find(self, label: Array, row: Array, column: Array) -> Array:
        """The positions of these elements, or −1 for those that are not kept."""
        keys = self._key(label, row, column)
        position = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[position] == keys, position, -1)

    def _key(self, label: Array, row: Array, column: Array) -> Array:
        return (label * self.dimension + row) * self.dimension + column


@dataclass(frozen=True)
class Product:
    """X ↦ O·X or X·O between two tiers: a sparse pattern, to be filled from any operators O."""

    target: Array
    source: Array
    entry: Array  # the position in the flattened O of each nonzero
    shape: tuple[int, int]

    def matrix(self, values: Array) -> Any:
        """The dense or sparse matrix with these nonzeros."""
        if self.shape[0] * self.shape[1] > _DENSE_ELEMENTS:
            return csr_array((values, self.source, self._row_starts), shape=self.shape)
        dense = np.zeros(self.shape, dtype=complex)
        dense[self.target, self.source] = values
        return dense

    def of(self, operators: Array) -> Any:
        return self.matrix(operators.ravel()[self.entry])

    @cached_property
    def _row_starts(self) -> Array:
        return np.searchsorted(self.target, np.arange(self.shape[0] + 1))


class Sectors:
    """The tiers of a hierarchy and the patterns of the products between them.

    With `odd`, the top tier is not ρ but an operator of odd parity, as in a spectral function.
    """

    def __init__(self, symmetry: Symmetry, truncation: Truncation, odd: bool = False) -> None:
        self.symmetry, self.odd, self.depth = symmetry, odd, truncation.depth
        self.exchange = truncation.exchange and self.depth == 2
        self.dimension, self.families = symmetry.blocks.dimension, len(symmetry.moves)
        # For each tier, the charge of each label.
        self.charges: list[list[Charge]] = [
            [
                tuple(symmetry.steps[list(label)].sum(axis=0).tolist())
                for label in product(range(self.families), repeat=n)
            ]
            for n in range(self.depth + 1)
        ]
        kept = {
            charge: np.array(np.nonzero(symmetry.blocks.fine(symmetry.sectors[charge].mask)))
            for charge in set(symmetry.sectors) & {q for tier in self.charges for q in tier}
        }
        self.tiers = []
        for charges in self.charges:
            each = [kept.get(charge, np.zeros((2, 0), int)) for charge in charges]
            label = np.repeat(np.arange(len(each)), [x.shape[1] for x in each])
            row, column = np.concatenate(each, axis=1)
            self.tiers.append(Tier(label, row, column, self.dimension))

    @cached_property
    def newest(self) -> list[Array]:
        """For each tier below the top, the family of each element's last mode."""
        return [tier.label % self.families for tier in self.tiers[1:]]

    @cached_property
    def raising(self) -> list[Product]:
        """For each tier but the last, X ↦ (D·X, X·D) as alternate rows of the next tier."""
        products, moves = [], self.symmetry.blocks.fine(self.symmetry.moves)
        for source, target, family in zip(self.tiers, self.tiers[1:], self.newest, strict=False):
            left, right = _products(source, target, target.label // self.families, family, moves)
            rows = np.append(2 * left.target, 2 * right.target + 1)
            order = np.argsort(rows, kind="stable")
            columns, entry = (
                np.append(left.source, right.source),
                np.append(left.entry, right.entry),
            )
            shape = (2 * target.size, source.size)
            products.append(Product(rows[order], columns[order], entry[order], shape))
        return products

    @cached_property
    def within(self) -> list[tuple[Product, Product]]:
        """For each tier, X ↦ O·X and X ↦ X·O for an O with the blocks of H."""
        block = self.symmetry.blocks.of_state
        allowed = (block[:, None] == block)[None]
        return [_products(t, t, t.label, np.zeros_like(t.label), allowed) for t in self.tiers]

    def products_into(self, other: "Sectors", n: int, operator: Array) -> tuple[Any, Any]:
        """X ↦ operator·X and X ↦ X·operator, from tier n here to tier n of `other`."""
        target = other.tiers[n]
        allowed, zeros = (operator != 0)[None], np.zeros_like(target.label)
        left, right = _products(self.tiers[n], target, target.label, zeros, allowed)
        return left.of(operator), right.of(operator)

    @cached_property
    def swapped(self) -> Array:
        """The position of each element of φ_jk in φ_kj."""
        tier = self.tiers[2]
        first, second = np.divmod(tier.label, self.families)
        return tier.find(second * self.families + first, tier.row, tier.column)

    @cached_property
    def mirrored(self) -> list[Array]:
        """For each tier, where each element's Hermitian partner is: transposed, σ flipped."""
        flip = np.roll(np.arange(self.families), self.families // 2)
        flipped = [np.zeros(1, int), flip, (flip[:, None] * self.families + flip).ravel()]
        return [
            tier.find(labels[tier.label], tier.column, tier.row)
            for tier, labels in zip(self.tiers, flipped, strict=False)
        ]

    def completed(self, n: int, half: Array, mirror: LinearMap | None = None) -> Array:
        """Tier n from its half with σ_j = +, by φ_j̄ = φ_j† and φ_j̄k̄ = −φ_jk†, or by `mirror`."""
        partners = half[self.mirrored[n][len(half) :]]
        if mirror is not None:
            return np.concatenate([half, mirror(partners)])
        return np.concatenate([half, partners.conj() if n == 1 else -partners.conj()])


def _products(
    source: Tier, target: Tier, label: Array, operator: Array, allowed: Array
) -> tuple[Product, Product]:
    """O·X and X·O, where each target element reads the source `label` through its `operator`."""

    def pattern(element: Array, origin: Array, row: Array, column: Array) -> Product:
        entry = np.ravel_multi_index((operator[element], row, column), allowed.shape)
        kept = origin >= 0
        return Product(element[kept], origin[kept], entry[kept], (target.size, source.size))

    e, inner = np.nonzero(allowed[operator, target.row])
    left = pattern(e, source.find(label[e], inner, target.column[e]), target.row[e], inner)
    e, inner = np.nonzero(allowed[operator, :, target.column])
    right = pattern(e, source.find(label[e], target.row[e], inner), inner, target.column[e])
    return left, right
