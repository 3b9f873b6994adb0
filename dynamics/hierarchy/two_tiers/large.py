"""One tier of a large device: products block by block, and an iterative solve for ρ."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dynamics.arrays import Array
from dynamics.hierarchy import rule
from dynamics.hierarchy.blocks import OperatorStore, multiply_once
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.slow import SlowPart
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.integrators.iterative import solve_iteratively

_ACCURACY = 1e-9


class BlockProducts:
    """The tables of all products on ρ and the first tier. Their inputs are in rows, as ever."""

    def __init__(self, sectors: Sectors) -> None:
        symmetry, half = sectors.symmetry, sectors.families // 2
        diagonal = np.eye(symmetry.blocks.count, dtype=bool)
        self.store = OperatorStore(symmetry.blocks, [*symmetry.moves, diagonal, diagonal])
        *D, left, right = self.store.slots
        self.sectors = [
            [symmetry.sectors.get(charge) for charge in charges] for charges in sectors.charges
        ]
        top = self.sectors[0][0]
        assert top is not None
        self.order: list[Array] = []  # where each element of a tier lies among the blocks
        self.spans: list[dict[int, slice]] = []
        self.within: list[dict[int, tuple[Array, Array]]] = []
        self.up: dict[int, tuple[Array, Array]] = {}
        self.down: dict[int, tuple[Array, Array]] = {}
        for tier, each in zip(sectors.tiers, self.sectors, strict=True):
            order, spans, within = np.empty(tier.size, int), {}, {}
            for label, sector in enumerate(each):
                if sector is None:
                    continue
                spans[label] = span = slice(*np.searchsorted(tier.label, [label, label + 1]))
                order[span] = span.start + sector.find(tier.row[span], tier.column[span])
                within[label] = (
                    sector.products(sector, left, None),
                    sector.products(sector, None, right),
                )
                if self.order:
                    own, adjoint = D[label], D[label - half]
                    self.up[label] = (
                        sector.products(top, own, None),
                        sector.products(top, None, own),
                    )
                    self.down[label] = (
                        top.products(sector, adjoint, None),
                        top.products(sector, None, adjoint),
                    )
            self.order.append(order)
            self.spans.append(spans)
            self.within.append(within)

    @cached_property
    def paired(self) -> Array:
        """Where each element's left and right products lie, if all the left ones come first."""
        return (self.order[1][:, None] + [0, self.order[1].size]).ravel()

    def in_blocks(self, n: int, x: Array) -> Array:
        moved = np.empty(x.size, dtype=complex)
        moved[self.order[n]] = x.ravel()
        return moved


class LargeOperators(SystemOperators):
    """For `born` and `markov` without jump operators. No matrix on the tiers is formed."""

    def __init__(
        self, sectors: Sectors, operators: BlockOperators, products: BlockProducts
    ) -> None:
        self._products = products
        self.last_top: tuple[complex, Array, SlowPart, Array] | None = None
        self._matrices = products.store.pack([*operators.D, operators.D[0], operators.D[0]])
        super().__init__(sectors, operators, True)

    def top(self, shift: complex, response: Array, kernel: Array | None = None) -> Any:
        return _IterativeTop(self, shift, response)

    def sandwich(self, n: int, left: Array | None, right: Array | None, x: Array) -> Array:
        products, flat = self._products, x.reshape(len(x), -1)
        unused = self.operators.D[0]
        given = [unused if operator is None else operator for operator in (left, right)]
        matrices = np.append(
            self._matrices[: products.store.slots[-2][1]],
            [
                x[sector.elements]
                for x, (sector, _) in zip(given, products.store.slots[-2:], strict=True)
            ],
        )
        result = np.empty(flat.shape, dtype=complex)
        for node, column in enumerate(flat.T):
            source = products.in_blocks(n, column)
            for side in (side for side, x in enumerate((left, right)) if x is not None):
                target = np.zeros_like(source)
                for label, span in products.spans[n].items():
                    multiply_once(
                        products.within[n][label][side], matrices, source[span], target[span]
                    )
                source = target
            result[:, node] = source[products.order[n]]
        return result.reshape(x.shape)

    def _connect(self, factors: Array | None) -> None:
        # The sign of a product from the right, with its counting factor.
        signs = -(np.ones(self.sectors.families) if factors is None else factors)
        top, first = (tier.size for tier in self.sectors.tiers)
        self.up = [_linear(lambda x: self._raised(x, signs), (2 * first, top))]
        self.down = [_linear(lambda x: -1j * self.lowered(x, x, 1 / signs), (top, first))]

    def _raised(self, rho: Array, signs: Array) -> Array:
        products = self._products
        source, sides = products.in_blocks(0, rho), np.zeros((2, products.order[1].size), complex)
        for family, span in products.spans[1].items():
            for table, side in zip(products.up[family], sides, strict=True):
                multiply_once(table, self._matrices, source, side[span])
            sides[1, span] *= signs[family]
        return sides.ravel()[products.paired]

    def lowered(self, left: Array, right: Array, signs: Array, squared: bool = False) -> Array:
        """Σ D†·left + sign·right·D† over the families; or the same with |D†|² for D†."""
        products, matrices = self._products, self._squares if squared else self._matrices
        first = products.in_blocks(1, left)
        second = first if right is left else products.in_blocks(1, right)
        rho = np.zeros(products.order[0].size, dtype=complex)
        for family, span in products.spans[1].items():
            multiply_once(products.down[family][0], matrices, first[span], rho)
            multiply_once(products.down[family][1], matrices, signs[family] * second[span], rho)
        return rho[products.order[0]]

    @cached_property
    def _squares(self) -> Array:
        return np.abs(self._matrices) ** 2 + 0j


class _IterativeTop:
    """Finer grids change only the Lamb shifts, so they share a preconditioner and a first guess."""

    def __init__(self, frame: LargeOperators, shift: complex, response: Array) -> None:
        self._frame, self._response = frame, response
        top = frame.sectors.tiers[0]
        self._own, self._trace = shift + 1j * frame.bohr[0], top.row == top.column
        last = frame.last_top
        if last and last[0] == shift and np.allclose(last[1].imag, response.imag, 0.1, 0):
            self._slow, self._guess = last[2:]
        else:
            self._slow, self._guess = self._slow_part(shift), np.zeros(top.size, dtype=complex)
            frame.last_top = (shift, response, self._slow, self._guess)
        self.source, self.require_resolved = self._slow.source, self._slow.factored.require_resolved

    def solve(self, b: Array) -> Array:
        start = self._slow.solve(b)
        if b is not self.source:
            return solve_iteratively(self._preconditioned, start, _ACCURACY)
        rest = start - self._preconditioned(self._guess)
        share = float(np.linalg.norm(start) / (np.linalg.norm(rest) + 1e-300))
        self._guess += solve_iteratively(self._preconditioned, rest, min(_ACCURACY * share, 0.1))
        return self._guess.copy()

    def _slow_part(self, shift: complex) -> SlowPart:
        frame, (top, first) = self._frame, self._frame.sectors.tiers
        full = np.zeros((2, *frame.operators.D.shape), dtype=complex)
        full[:, first.label, first.row, first.column] = sides = (self._response * [1, -1]).T
        left, right = rule.factors(0)[1][:, None] * sides
        diagonal = self._own - frame.lowered(left, right, np.ones(frame.sectors.families), True)
        return SlowPart(frame.operators, (top.row, top.column), shift, full, diagonal)

    def _preconditioned(self, rho: Array) -> Array:
        sides = (self._frame.up[0] @ rho).reshape(-1, 2)
        first = self._response[:, 0] * sides[:, 0] + self._response[:, 1] * sides[:, 1]
        change = self._own * rho - self._frame.down[0] @ first
        return self._slow.solve(change + self.source * rho[self._trace].sum())


def _linear(apply: Callable[[Array], Array], shape: tuple[int, int]) -> Any:
    return LinearOperator(shape, apply, dtype=complex)
