"""A(t) = Σ f_i(t) A_i for a small device, with constant sparse A_i that are built once.

A driven dot takes an eighth of the time that building the equations at each instant does.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot, channel_terms
from dynamics.errors import InputError
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.equations import DrivenEquations
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.waveforms.base import Waveform, is_constant

Entries = tuple[Any, Any, Any]  # rows, columns and values, to be broadcast together


class SparseDrive(DrivenEquations):
    """Around some `equations`, in the device's basis; H(t) is the sum of `terms`.

    Of the elements that Hermiticity and exchange tie together, z holds one. The A_i act on z and
    its conjugate, and their first rows give the currents and ρ. `clamp` keeps t in its segment.
    """

    def __init__(
        self,
        equations: TwoTiers,
        terms: list[tuple[Waveform, Array]],
        integrals: int,
        clamp: Callable[[float], float],
    ) -> None:
        reference, self._snapshot = equations.generator, equations.snapshot
        self._reference, self._clamp, self.integrals = reference, clamp, integrals
        self._index = reference.split(np.arange(reference.size))
        self._leads, hbar = len(reference.mu), self._snapshot.device.units.hbar
        self._scale, top = equations.coordinates.scale, reference.shapes[0][0]
        self._kept, self._expand = _independent(reference, self._scale)
        size, self._head = self._kept.size, self._leads + top
        self.observed = int(np.searchsorted(self._kept, top + self._index[1].size))
        self.decay = np.append(
            np.zeros(integrals), np.concatenate(reference.decay, None)[self._kept]
        )
        self.decay /= hbar
        self._factors: list[Callable[[float], complex]] = []
        self._row = np.full(self._head + reference.size, -1)
        self._row[self._head + self._kept] = self._head + np.arange(size)
        self._row[: self._head] = np.arange(self._head)
        stacked = self._stacked(list(self._terms(terms)))
        starts = np.arange(len(self._factors))[:, None] * (self._head + size)
        stepped = np.append(np.arange(integrals), self._head + np.arange(size))
        self._matrix = stacked[(starts + stepped).ravel()] / hbar
        upper = np.append(np.arange(self.observed), size + np.arange(self.observed))
        self._top_size = int(np.searchsorted(self._kept, top))
        self._readout = stacked[(starts + np.arange(self._head + self._top_size)).ravel()][:, upper]
        self._top_expand = self._expand[:top][
            :, np.r_[: self._top_size, size : size + self._top_size]
        ]
        self._top_decay = self.decay[integrals : integrals + self._top_size] * hbar
        self._both = np.empty(2 * size, dtype=complex)
        self._time: float | None = None  # of the `_values` of the factors
        self._values = np.zeros(0)

    def remainder(self, t: float, z: Array) -> Array:
        if t != self._time:
            self._time, self._values = t, self._factors_at(t)
        state = z[self.integrals :]
        self._both[: state.size] = state
        np.conjugate(state, out=self._both[state.size :])
        return self._values @ (self._matrix @ self._both).reshape(-1, z.size)

    def pack(self, y: Array) -> Array:
        return (y / self._scale)[self._kept]

    def unpack(self, packed: Array) -> Array:
        return self._expand @ np.append(packed, packed.conj())

    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        factors = np.array([self._factors_at(t) for t in times.tolist()])
        each = self._readout @ np.concatenate([packed, packed.conj()], axis=1).T
        rows = np.einsum("ti,irt->tr", factors, each.reshape(factors.shape[1], -1, times.size))
        change = rows[:, self._head :] - self._top_decay * packed[:, : self._top_size]
        return rows[:, : self._head], (self._top_expand @ np.append(change, change.conj(), 1).T).T

    def _factors_at(self, t: float) -> Array:
        t = self._clamp(t)
        return np.array([factor(t) for factor in self._factors], dtype=complex)

    def _terms(self, terms: list[tuple[Waveform, Array]]) -> Iterator[list[Entries]]:
        """The entries of each A_i, as each f_i joins the factors. `decay` is left out of them."""
        reference, index = self._reference, self._index
        snapshot, top = self._snapshot, index[0].ravel()
        (_, constant), *moving = channel_terms(snapshot.device)
        fixed = self._frame(snapshot, constant)
        diagonal = np.diag(reference.frame.operators.energies)
        self._factors.append(lambda t: 1.0)
        yield [
            (self._leads + top, top, 1.0),
            *self._system(terms[0][1] - diagonal),
            *(self._within(n, x) for n, x in reference.frame.dissipators.items()),
            *self._coupling(fixed),
            *self._instant(fixed, fixed),
        ]
        for waveform, matrix in terms[1:]:
            self._factors.append(waveform)
            yield list(self._system(matrix))
        for number, lead in enumerate(snapshot.device.leads):
            if not is_constant(lead.mu):
                self._factors.append(_less(lead.mu, snapshot.mu[number]))
                yield list(self._potential(number))
        frames = [(_root(waveform), self._frame(snapshot, rows)) for waveform, rows in moving]
        for amplitude, frame in frames:
            self._factors.append(amplitude)
            yield [
                *self._coupling(frame),
                *self._instant(frame, fixed),
                *self._instant(fixed, frame),
            ]
        for (first, one), (second, other) in product(frames, repeat=2):
            entries = list(self._instant(one, other))
            if any(np.any(values) for *_, values in entries):
                self._factors.append(_times(first, second))
                yield entries

    def _frame(self, snapshot: Snapshot, channels: Array) -> SystemOperators:
        """With these channels alone."""
        d = np.tensordot(channels, snapshot.device.hamiltonian.annihilators, 1)
        blocks = self._reference.frame.operators.blocks
        operators = BlockOperators(blocks, 0 * snapshot.H, d, snapshot.jumps[:0], False)
        return SystemOperators(self._reference.sectors, operators, False)

    def _system(self, H: Array) -> Iterator[Entries]:
        for n, products in enumerate(self._reference.sectors.within):
            for each, factor in zip(products, (-1j, 1j), strict=True):
                values = factor * H.ravel()[each.entry]
                own, index = values != 0, self._index[n]
                rows = self._head + index[each.target[own]]
                yield rows, index[each.source[own]], values[own, None, None]

    def _potential(self, lead: int) -> Iterator[Entries]:
        modes, sectors = self._reference.modes, self._reference.sectors
        shift = 1j * modes.sign * (modes.lead == lead)
        for n, tier in enumerate(sectors.tiers[1:], start=1):
            values = shift[sectors.newest[n - 1]] + (n - 1) * shift[tier.label // sectors.families]
            yield self._head + self._index[n], self._index[n], values[:, None, None]

    def _within(self, n: int, matrix: Any) -> Entries:
        rows, columns, values = _nonzeros(matrix)
        return self._head + self._index[n][rows], self._index[n][columns], values[:, None, None]

    def _coupling(self, frame: SystemOperators) -> Iterator[Entries]:
        reference, index, head = self._reference, self._index, self._head
        rows, columns, values = _nonzeros(currents(frame, reference.modes))
        yield rows[:, None, None], index[1][columns], values[:, None, None]
        for n, (up, down) in enumerate(zip(frame.up, frame.down, strict=True)):
            above = index[n].transpose(0, 2, 1)
            rows, columns, values = _nonzeros(up)
            element, side = np.divmod(rows, 2)
            values = (values[:, None] * reference.weights[n][element, side])[:, None]
            yield head + index[n + 1][element], above[columns], values
            if n and reference.sectors.exchange:
                swapped = index[2][reference.sectors.swapped[element]].transpose(0, 2, 1)
                yield head + swapped, above[columns], -values
            rows, columns, values = _nonzeros(down)
            yield head + above[rows], index[n + 1][columns], values[:, None, None]

    def _instant(self, lowering: SystemOperators, raising: SystemOperators) -> Iterator[Entries]:
        reference = self._reference
        for n, instant in enumerate(reference.instant if reference.has_instant else []):
            up = csr_array(raising.up[n])
            through = csr_array((up[::2] + up[1::2]).multiply(instant))
            yield self._within(n, lowering.down[n] @ through)
            if n == 0:
                yield _nonzeros(currents(lowering, reference.modes) @ through)

    def _stacked(self, terms: list[list[Entries]]) -> Any:
        """The A_i one below the other, on z and its conjugate."""
        height, parts = self._head + self._kept.size, []
        weight = np.append(np.ones(self._head), 1 / self._scale)
        for number, entries in enumerate(terms):
            for entry in entries:
                rows, columns, values = np.broadcast_arrays(*entry)
                own = (self._row[rows] >= 0) & (values != 0)
                rows = rows[own]
                parts.append(
                    (number * height + self._row[rows], columns[own], values[own] * weight[rows])
                )
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(terms) * height, self._reference.size)
        return csr_array((values, (rows, columns)), shape=shape) @ self._expand


def _independent(generator: TwoTierGenerator, scale: Array) -> tuple[Array, Any]:
    """The places in y of the numbers in z, and the matrix from z and its conjugate to y."""
    sectors, own = generator.sectors, np.arange(generator.size)
    index = generator.split(own)
    mirror = np.concatenate([x[m] for x, m in zip(index, sectors.mirrored, strict=True)], None)
    sign = np.where(own < index[0].size + index[1].size, 1.0, -1.0)
    images, signs, conjugate = [own, mirror], [np.ones(own.size), sign], [0, 1]
    if sectors.exchange:
        swap = np.concatenate([*index[:2], index[2][sectors.swapped].transpose(0, 2, 1)], None)
        images, signs, conjugate = (
            [*images, swap, swap[mirror]],
            [*signs, sign, signs[0]],
            [0, 1, 0, 1],
        )
    first = np.min(images, axis=0)
    kept = np.flatnonzero(first == own)
    which, rows = np.nonzero(np.array(images) == first)
    columns = np.searchsorted(kept, first[rows]) + np.array(conjugate)[which] * kept.size
    values = np.array(signs)[which, rows] * (scale / np.bincount(rows))[rows]
    return kept, csr_array((values + 0j, (rows, columns)), shape=(own.size, 2 * kept.size))


def _nonzeros(matrix: Any) -> tuple[Array, Array, Array]:
    if isinstance(matrix, np.ndarray):
        return *(places := np.nonzero(matrix)), matrix[places]  # type: ignore[return-value]
    found = coo_array(matrix)
    return found.row, found.col, found.data


def _less(waveform: Waveform, offset: float) -> Callable[[float], float]:
    return lambda t: waveform(t) - offset


def _root(waveform: Waveform) -> Callable[[float], float]:
    def amplitude(t: float) -> float:
        if (strength := waveform(t)) < 0:
            raise InputError(f"A lead's gamma must not be negative, but is at t = {t:g}.")
        return math.sqrt(strength)

    return amplitude


def _times(first: Callable[[float], float], second: Callable[[float], float]) -> Any:
    return lambda t: first(t) * second(t)
