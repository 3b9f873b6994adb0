"""The steady states of many small devices at once, where Python's overhead would dominate.

The devices share their couplings and grids, and differ in their energies and chemical potentials.
A map takes a fifth to a tenth of the time that its points would one by one.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dynamics.arrays import Array, LinearMap
from dynamics.grids.grid import Modes
from dynamics.hierarchy.rates import log_rates
from dynamics.hierarchy.two_tiers.generator import balanced_populations
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators, dense
from dynamics.integrators.linear_systems import Factored

_CHUNK = 2**17  # elements of the second tier at a time, so that they stay in the cache


class Points(NamedTuple):
    energies: Array
    mu: Array
    shares: Array  # dμ/dV

    def some(self, chosen: Array | slice) -> "Points":
        return Points(*(x[chosen] for x in self))


def by_rates(frame: SystemOperators, modes: Modes, points: Points, step: float) -> Array:
    """Rows of currents, ρ and dI/dV of one tier, where ρ holds populations alone."""
    tier, flow = frame.sectors.tiers[1], 2 * (currents(frame, modes) * frame.flow.conj()).real
    bohr, sign = (
        points.energies[:, tier.row] - points.energies[:, tier.column],
        modes.sign[tier.label],
    )
    mu = points.mu + step * np.multiply.outer([0, 1, -1], points.shares)
    logs = log_rates(tier.label, bohr, modes, mu)[..., 0]
    rho = balanced_populations(frame, logs)
    flows = (sign * np.exp(logs) * rho[..., tier.column]) @ flow.T
    return np.concatenate([flows[0], rho[0], (flows[1] - flows[2]) / (2 * step)], axis=1)


def by_elimination(frame: SystemOperators, modes: Modes, points: Points) -> tuple[Array, Array]:
    """The same for two tiers, and for each point False if an odd number of real modes grows."""
    size = frame.sectors.tiers[2].size * modes.count**2
    count, equations = max(1, _CHUNK // size), _UpperTiers(frame, modes)
    chunks = (slice(start, start + count) for start in range(0, len(points.mu), count))
    rows, is_stable = zip(*(equations.solve(points.some(chunk)) for chunk in chunks), strict=True)
    return np.concatenate(rows), np.concatenate(is_stable)


class _UpperTiers:
    """`Elimination` at shift 0, for Hermitian states.

    ρ is written in real numbers. The lower tiers hold their halves with σ = +, as (element, point,
    node, …): the frame's maps act on the first axis, and leave the points alone as they do nodes.
    """

    def __init__(self, frame: SystemOperators, modes: Modes) -> None:
        self._frame, self._modes, sectors = frame, modes, frame.sectors
        top, first, second = sectors.tiers
        self._half, self._pairs = first.size // 2, second.size // 2
        sides = -1j * np.stack([modes.left, modes.right], axis=1)
        self._weights = sides[sectors.newest[1]]
        identity = np.eye(top.size)
        self._to_rho = (0.5 + 0.5j) * identity + (0.5 - 0.5j) * identity[sectors.mirrored[0]]
        raised = dense(frame.up[0]).reshape(first.size, 2, -1) @ self._to_rho
        self._instant = -0.25j * modes.flat[first.label, None] * raised.sum(axis=1)
        self._driven = (sides[first.label].transpose(0, 2, 1) @ raised)[: self._half, None]
        self._trace, self._currents = top.row == top.column, currents(frame, modes)
        self._source = self._trace * frame.operators.rate / top.dimension
        self._back = np.linalg.solve(self._to_rho, dense(frame.down[0]))
        self._family, self._place = np.divmod(frame.slots[0][: self._half], frame.slots[1])
        self._earlier = second.label[: self._pairs] // sectors.families

    def solve(self, points: Points) -> tuple[Array, Array]:
        frame, modes, half = self._frame, self._modes, self._half
        tiers, newest = frame.sectors.tiers, frame.sectors.newest
        bohr = [1j * (points.energies.T[x.row] - points.energies.T[x.column]) for x in tiers]
        shifts, moved = (-1j * modes.sign[:, None] * x.T[modes.lead] for x in points[1:])
        rates = modes.decay(0 * points.mu[0])[:, None] + shifts[..., None]
        earlier, later = self._earlier, newest[1][: self._pairs]
        last = bohr[2][: self._pairs, :, None] + rates[earlier]
        last = np.reciprocal(last[..., None] + rates[later, :, None])
        solve_first, signs = self._first_tier(bohr[1][..., None] + rates[newest[0]], last)
        response = solve_first(np.repeat(self._driven, len(points.mu), axis=1))
        total = self._summed(response) + self._instant[:, None]
        top = np.linalg.solve(self._to_rho, bohr[0].T[..., None] * self._to_rho).real
        top += np.outer(self._source, self._trace) - self._on_rho(total)
        rho = np.linalg.solve(top, self._source)
        phi = np.einsum("epjr,pr->epj", response, rho)
        # A is linear in μ, so its change is that of the rates alone.
        pushed = -moved[newest[0][:half], :, None] * phi
        pushed -= self._through_last(
            phi, last * last * (moved[earlier] + moved[later])[..., None, None]
        )
        free = self._summed(solve_first(pushed[..., None]))
        change = np.linalg.solve(top, self._on_rho(free))[..., 0]
        flows = [np.einsum("epr,pr->ep", total, x) for x in (rho, change)]
        rows = [self._currents @ flows[0], frame.rotate(0, self._to_rho @ rho.T, False)]
        rows.append(self._currents @ (flows[1] + free[..., 0]))
        return np.concatenate(rows).T, signs * np.linalg.slogdet(top)[0] > 0

    def _summed(self, phi: Array) -> Array:
        return self._frame.sectors.completed(1, phi.sum(axis=2))

    def _on_rho(self, total: Array) -> Array:
        return (self._back @ total.transpose(1, 0, 2)).real

    def _through_last(self, phi: Array, last: Array) -> Array:
        """φ_j → φ_jk → φ_j, with these factors on the second tier."""
        frame, sectors, pairs = self._frame, self._frame.sectors, self._pairs
        whole = sectors.completed(1, phi)
        sides = (frame.up[1] @ whole.reshape(len(whole), -1)).reshape(-1, 2, *phi.shape[1:])
        total = np.sum(sides[:pairs] * self._over_last(self._weights[:pairs], last), axis=1)
        if sectors.exchange:
            swapped = sectors.swapped[:pairs]
            summed = last @ sides[swapped].transpose(0, 2, 3, 1)
            total -= np.einsum("epjs,esj->epj", summed, self._weights[swapped])
        fed = frame.down[1] @ sectors.completed(2, total).reshape(2 * pairs, -1)
        return fed[: self._half].reshape(phi.shape)

    @staticmethod
    def _over_last(weights: Array, last: Array) -> Array:
        summed = weights @ last.reshape(len(last), -1, last.shape[3]).transpose(0, 2, 1)
        return summed.reshape(len(last), 2, *last.shape[1:3])

    def _first_tier(self, own: Array, last: Array) -> tuple[LinearMap, Array | float]:
        """Its inverse on (element, point, node, source), and the sign of each determinant."""
        frame, sectors, (pairs, count, nodes, _) = self._frame, self._frame.sectors, last.shape
        sums = self._over_last(self._weights[:pairs], last).reshape(pairs, 2, -1)
        sums = sectors.completed(2, sums, lambda half: -half[:, ::-1].conj())
        sums -= 0.25j * self._modes.flat[sectors.newest[1], None, None]
        blocks = frame.blocks(own.reshape(len(own), -1), sums)[: sectors.families // 2]
        if sectors.exchange:
            return self._coupled(blocks, last)
        inverse = np.linalg.inv(blocks)

        def solve(sources: Array) -> Array:
            padded = np.zeros((*blocks.shape[:3], sources.shape[3]), dtype=complex)
            padded[self._family, :, self._place] = sources.reshape(self._half, count * nodes, -1)
            return (inverse @ padded)[self._family, :, self._place].reshape(sources.shape)

        return solve, 1.0

    def _coupled(self, blocks: Array, last: Array) -> tuple[LinearMap, Array]:
        """The exchange term ties φ_j to its adjoint, so each point has one real matrix."""
        sectors, half, (pairs, count, nodes, _) = self._frame.sectors, self._half, last.shape
        weights = self._weights[sectors.swapped[:pairs], :, None, :, None] * last[:, None]
        matrix = self._real_paths @ weights.reshape(2 * pairs, -1)
        matrix = matrix.reshape(half, half, 2, count, nodes, nodes)
        row, column = np.nonzero(self._family[:, None] == self._family)
        own = blocks[self._family[row], :, self._place[row], self._place[column]]
        diagonal = np.einsum("rcipjj->rcipj", matrix)
        diagonal[row, column] += np.array([[[1]], [[1j]]]) * own.reshape(-1, 1, count, nodes)
        by_columns = np.ascontiguousarray(matrix.transpose(3, 1, 5, 2, 0, 4)).view(float)
        each = [Factored(x.reshape(2 * half * nodes, -1).T) for x in by_columns]

        def solve(sources: Array) -> Array:
            columns = np.ascontiguousarray(sources.transpose(1, 3, 0, 2))
            reals = columns.view(float).reshape(count, sources.shape[3], -1)
            solved = np.array(
                [factored.solve(b.T).T for factored, b in zip(each, reals, strict=True)]
            )
            return solved.view(complex).reshape(columns.shape).transpose(2, 0, 3, 1)

        return solve, np.array([factored.sign() for factored in each])

    @cached_property
    def _real_paths(self) -> Any:
        """`exchange_paths`, with columns for the real and imaginary parts of φ_k with σ = +."""
        half, paths = self._half, csr_array(self._frame.exchange_paths[1])
        rows = 2 * half * np.arange(half)[:, None]
        mirror = self._frame.sectors.mirrored[1][:half]
        plus, minus = (paths[(rows + columns).ravel()] for columns in (np.arange(half), mirror))
        order = np.arange(2 * half**2).reshape(2, -1).T.ravel()
        return csr_array(vstack([plus + minus, 1j * (plus - minus)]))[order]
