"""The matrix elements of ρ, φ_j and φ_jk that can become nonzero.

No symmetry is assumed. H splits the states into blocks, and the pairs of blocks that the
equations reach from ρ are collected until no more appear. Whatever H and the channels conserve
(charge, S_z, parity) shows as pairs that are never reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.limits import require_memory

SMALLER = "Use fewer orbitals or leads, a cheaper method, or a looser tolerance."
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

    def label_matrices(self, values: Array, labels: int) -> Array:
        """One value for each element, as full matrices (label, row, column)."""
        full = np.zeros((labels, self.dimension, self.dimension), dtype=values.dtype)
        full[self.label, self.row, self.column] = values
        return full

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

    Args:
        hamiltonian, channels: where H and each channel's annihilator can be nonzero.
        seeds: where the start is nonzero, as (label, row, column), from the top tier down.
        depth: the number of tiers below the top one.
        exchange: whether φ_jk also draws on φ_k.
        odd: the top tier is not ρ but an operator of odd parity, as in a spectral function.
    """

    def __init__(
        self,
        hamiltonian: Array,
        channels: Array,
        seeds: Sequence[Array],
        depth: int,
        *,
        exchange: bool = False,
        odd: bool = False,
    ) -> None:
        self.depth, self.exchange, self.odd = depth, exchange, odd
        self.dimension, self.families = len(hamiltonian), 2 * len(channels)
        self.block = _connected_blocks(hamiltonian)
        member = np.eye(self.block.max() + 1, dtype=np.float32)[self.block]
        require_memory(24.0 * self.families**depth * self.dimension**2, "This device", SMALLER)
        annihilate = member.T @ channels.astype(np.float32) @ member > 0
        moves = np.concatenate([annihilate.transpose(0, 2, 1), annihilate])
        seeds = [member.T @ seed.astype(np.float32) @ member > 0 for seed in seeds]
        pairs = _reach(moves, seeds, depth, exchange)
        sizes = member.sum(axis=0, dtype=float)
        counts = [(mask @ sizes @ sizes).sum() for mask in pairs]
        # An element of the last tier takes part in about two products per state of its block.
        nonzeros = counts[-1] * 2 * (sizes @ sizes) / self.dimension
        require_memory(80 * nonzeros + 32 * counts[0] ** 2, "This device", SMALLER)
        self._moves = self._expand(moves)
        kept = (np.nonzero(self._expand(mask)) for mask in pairs)
        self.tiers = [Tier(label, row, column, self.dimension) for label, row, column in kept]

    @property
    def is_diagonal(self) -> bool:
        """Whether H is diagonal in the device's basis."""
        return bool(self.block.max() + 1 == self.dimension)

    @cached_property
    def blocks(self) -> list[Array]:
        return [np.flatnonzero(self.block == index) for index in range(self.block.max() + 1)]

    @cached_property
    def newest(self) -> list[Array]:
        """For each tier below the top, the family of each element's last mode."""
        return [tier.label % self.families for tier in self.tiers[1:]]

    @cached_property
    def raising(self) -> list[Product]:
        """For each tier but the last, X ↦ (D·X, X·D) as alternate rows of the next tier."""
        products = []
        for source, target, family in zip(self.tiers, self.tiers[1:], self.newest, strict=False):
            left, right = _products(
                source, target, target.label // self.families, family, self._moves
            )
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
        allowed = (self.block[:, None] == self.block)[None]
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

    def _expand(self, mask: Array) -> Array:
        return mask[:, self.block[:, None], self.block]


def _connected_blocks(pattern: Array) -> Array:
    """A block number for each state: the connected components of `pattern`."""
    linked = pattern | pattern.T
    lowest = np.arange(len(linked))
    while True:
        spread = np.minimum(lowest, np.where(linked, lowest, len(linked)).min(axis=1))
        if (spread == lowest).all():
            return np.unique(lowest, return_inverse=True)[1]
        lowest = spread[spread]


def _reach(moves: Array, seeds: Sequence[Array], depth: int, exchange: bool) -> list[Array]:
    """For each tier, a mask (label, block, block) that the equations never leave."""
    families, blocks = moves.shape[:2]
    forward = moves.astype(np.float32)
    backward = forward.transpose(0, 2, 1)
    masks = list(seeds)
    masks += [np.zeros((families**n, blocks, blocks), bool) for n in range(len(seeds), depth + 1)]
    while True:
        for n in range(depth):
            above = masks[n].astype(np.float32)[:, None]
            below = forward @ above + above @ forward > 0
            if n == 1 and exchange:
                below |= masks[2].reshape(below.shape)
                below |= below.transpose(1, 0, 2, 3)
            masks[n + 1] |= below.reshape(-1, blocks, blocks)
        found = [mask.sum() for mask in masks]
        for n in reversed(range(depth)):
            lower = masks[n + 1].astype(np.float32).reshape(-1, families, blocks, blocks)
            masks[n] |= (backward @ lower + lower @ backward).sum(axis=1) > 0
        if found == [mask.sum() for mask in masks]:
            return masks


def _products(
    source: Tier, target: Tier, label: Array, operator: Array, allowed: Array
) -> tuple[Product, Product]:
    """O·X and X·O, where each target element reads the source `label` through its `operator`."""

    def product(element: Array, origin: Array, row: Array, column: Array) -> Product:
        entry = np.ravel_multi_index((operator[element], row, column), allowed.shape)
        kept = origin >= 0
        return Product(element[kept], origin[kept], entry[kept], (target.size, source.size))

    e, inner = np.nonzero(allowed[operator, target.row])
    left = product(e, source.find(label[e], inner, target.column[e]), target.row[e], inner)
    e, inner = np.nonzero(allowed[operator, :, target.column])
    right = product(e, source.find(label[e], target.row[e], inner), inner, target.column[e])
    return left, right
