"""Lists of the stored matrix elements of ρ, φ_j and φ_jk, and the patterns of products on them.

Conservation laws keep most elements of these operators at zero. The rest form a *sector*, and only
those are stored. Which they are depends on the *family* of each mode j, that is on its channel d
and its sign σ, but not on its node of the frequency grid. The operator of a family is D = d† for
σ = + and D = d for σ = −, and the families with σ = + come first.

So a tier is stored as an array whose first axis runs over its *elements*, each of which is

    (the families of the modes, a row, a column),

and whose other axes run over the nodes. A product such as D·X is then a sparse matrix that acts on
the first axis. This file finds where its nonzeros are, and `operators.py` fills in their values.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.hierarchy.blocks import Charge, Symmetry
from dynamics.hierarchy.rule import Truncation

# Up to this many entries, zeros included, a dense product beats the overhead of a sparse one.
_MOST_DENSE_ENTRIES = 6000


class Sectors:
    """The stored elements of each tier of a hierarchy, and the products that connect them.

    Attributes:
        odd: Whether tier 0 is not ρ but an operator of odd parity, as in a spectral function.
        depth: The number of the last tier, 1 or 2.
        exchange: Whether the second tier has the exchange term, as in `heom2`.
        dimension: The number of states of the system.
        families: The number of families.
        charges: For each tier, the charge of each of its labels (see `Tier`). A charge counts the
            modes with σ = + less those with σ = −, for each kind of channel. Labels with the same
            charge have the same sector.
        tiers: The elements of each tier.
    """

    def __init__(self, symmetry: Symmetry, truncation: Truncation, odd: bool = False) -> None:
        self.symmetry = symmetry
        self.odd = odd
        self.depth = truncation.depth
        self.exchange = truncation.exchange and self.depth == 2
        self.dimension = symmetry.blocks.dimension
        self.families = len(symmetry.moves)
        self.charges: list[list[Charge]] = [
            [
                tuple(symmetry.steps[list(families)].sum(axis=0).tolist())
                for families in product(range(self.families), repeat=n)
            ]
            for n in range(self.depth + 1)
        ]
        occurring = {charge for charges in self.charges for charge in charges}
        rows_and_columns = {
            charge: np.array(np.nonzero(symmetry.blocks.fine(symmetry.sectors[charge].mask)))
            for charge in set(symmetry.sectors) & occurring
        }
        self.tiers: list[Tier] = []
        for charges in self.charges:
            by_label = [rows_and_columns.get(charge, np.zeros((2, 0), int)) for charge in charges]
            label = np.repeat(np.arange(len(by_label)), [sector.shape[1] for sector in by_label])
            row, column = np.concatenate(by_label, axis=1)
            self.tiers.append(Tier(label, row, column, self.dimension))

    @cached_property
    def newest(self) -> list[Array]:
        """Entry n holds the family of the last mode, for each element of tier n + 1."""
        return [tier.label % self.families for tier in self.tiers[1:]]

    @cached_property
    def raising(self) -> list["Product"]:
        """Entry n is the pattern of X ↦ (D·X, X·D), from tier n to tier n + 1.

        D is the operator of the mode that is added. Element e of tier n + 1 has two rows: 2e for
        the product from the left, and 2e + 1 for that from the right.
        """
        products = []
        nonzeros_of_D = self.symmetry.blocks.fine(self.symmetry.moves)
        for source, target, family in zip(self.tiers, self.tiers[1:], self.newest, strict=False):
            source_label = target.label // self.families
            left, right = _products(source, target, source_label, family, nonzeros_of_D)
            rows = np.append(2 * left.target, 2 * right.target + 1)
            columns = np.append(left.source, right.source)
            entry = np.append(left.entry, right.entry)
            order = np.argsort(rows, kind="stable")
            shape = (2 * target.size, source.size)
            products.append(Product(rows[order], columns[order], entry[order], shape))
        return products

    @cached_property
    def within(self) -> list[tuple["Product", "Product"]]:
        """Entry n has the patterns of O·X and X·O on tier n, for an O with the blocks of H."""
        block = self.symmetry.blocks.of_state
        allowed = (block[:, None] == block)[None]
        return [
            _products(tier, tier, tier.label, np.zeros_like(tier.label), allowed)
            for tier in self.tiers
        ]

    def products_into(self, other: "Sectors", n: int, operator: Array) -> tuple[Any, Any]:
        """Return the matrices of operator·X and X·operator, from tier n to tier n of `other`."""
        target = other.tiers[n]
        allowed = (operator != 0)[None]
        which_operator = np.zeros_like(target.label)
        left, right = _products(self.tiers[n], target, target.label, which_operator, allowed)
        return left.of(operator), right.of(operator)

    @cached_property
    def swapped(self) -> Array:
        """The position of the same element of φ_kj, for each element of φ_jk."""
        tier = self.tiers[2]
        first, second = np.divmod(tier.label, self.families)
        return tier.find(second * self.families + first, tier.row, tier.column)

    @cached_property
    def mirrored(self) -> list[Array]:
        """The position of each element's Hermitian partner, tier by tier.

        The partner has row and column exchanged, and the opposite σ in each of its modes.
        """
        opposite = np.roll(np.arange(self.families), self.families // 2)
        opposite_pairs = (opposite[:, None] * self.families + opposite).ravel()
        opposite_labels = [np.zeros(1, int), opposite, opposite_pairs]
        return [
            tier.find(labels[tier.label], tier.column, tier.row)
            for tier, labels in zip(self.tiers, opposite_labels, strict=False)
        ]

    def completed(self, n: int, half: Array, mirror: LinearMap | None = None) -> Array:
        """Return all of tier n = 1 or 2 from its first `half`, the elements with σ_j = +.

        The rest follows from Hermiticity: φ_j̄ = φ_j† and φ_j̄k̄ = −φ_jk†, where a bar flips σ. For
        an array with another symmetry, `mirror` maps the partners' values to the missing ones.
        """
        partners = half[self.mirrored[n][len(half) :]]
        if mirror is not None:
            return np.concatenate([half, mirror(partners)])
        return np.concatenate([half, partners.conj() if n == 1 else -partners.conj()])


@dataclass(frozen=True)
class Tier:
    """The stored elements of one tier, sorted by label, then row, then column.

    The `label` names the families of an element's modes. It is 0 for ρ, f for φ_j and
    f·families + g for φ_jk, where j is of the family f and k of the family g.
    """

    label: Array
    row: Array
    column: Array
    dimension: int  # the number of states of the system

    @property
    def size(self) -> int:
        return self.label.size

    @cached_property
    def keys(self) -> Array:
        """One integer that identifies each element. They are in ascending order."""
        return self._key(self.label, self.row, self.column)

    def find(self, label: Array, row: Array, column: Array) -> Array:
        """Return the positions of these elements, with −1 for those that are not stored."""
        keys = self._key(label, row, column)
        position = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[position] == keys, position, -1)

    def _key(self, label: Array, row: Array, column: Array) -> Array:
        return (label * self.dimension + row) * self.dimension + column


@dataclass(frozen=True)
class Product:
    """The nonzeros of the map X ↦ O·X or X·O between two tiers, for any values of the operators O.

    The three arrays have one entry for each nonzero, and are sorted by `target`.
    """

    target: Array  # its row: an element of the result
    source: Array  # its column: an element of X
    entry: Array  # the position of its value in the flattened stack of operators O
    shape: tuple[int, int]

    def matrix(self, values: Array) -> Any:
        """Return the matrix with these `values` as its nonzeros. It is dense if it is small."""
        if self.shape[0] * self.shape[1] > _MOST_DENSE_ENTRIES:
            return csr_array((values, self.source, self._row_starts), shape=self.shape)
        dense = np.zeros(self.shape, dtype=complex)
        dense[self.target, self.source] = values
        return dense

    def of(self, operators: Array) -> Any:
        """Return the matrix of the product with these `operators` as O."""
        return self.matrix(operators.ravel()[self.entry])

    @cached_property
    def _row_starts(self) -> Array:
        return np.searchsorted(self.target, np.arange(self.shape[0] + 1))


def _products(
    source: Tier, target: Tier, source_label: Array, which_operator: Array, allowed: Array
) -> tuple[Product, Product]:
    """Return the patterns of O·X and of X·O, with X in `source` and the result in `target`.

    `allowed` (operator, row, column) marks the nonzeros of a stack of operators. For each element
    of the target, `which_operator` picks its O from the stack, and `source_label` its X.
    """

    def pattern(element: Array, origin: Array, row: Array, column: Array) -> Product:
        entry = np.ravel_multi_index((which_operator[element], row, column), allowed.shape)
        is_stored = origin >= 0
        shape = (target.size, source.size)
        return Product(element[is_stored], origin[is_stored], entry[is_stored], shape)

    # (O·X)[row, column] = Σ O[row, inner]·X[inner, column]
    element, inner = np.nonzero(allowed[which_operator, target.row])
    origin = source.find(source_label[element], inner, target.column[element])
    left = pattern(element, origin, target.row[element], inner)
    # (X·O)[row, column] = Σ X[row, inner]·O[inner, column]
    element, inner = np.nonzero(allowed[which_operator, :, target.column])
    origin = source.find(source_label[element], target.row[element], inner)
    right = pattern(element, origin, inner, target.column[element])
    return left, right
