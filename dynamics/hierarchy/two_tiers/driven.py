"""The equations of a small device under a drive, as constant sparse matrices that are built once.

The generator of dy/dt = A(t) y, whose notation is that of `generator.py`, is split as

    A(t) = −decay + Σ_i f_i(t) A_i.

`decay` is the diagonal at one reference instant, which an exponential integrator treats exactly.
The scalar factors f_i are 1, the waveforms in H, the change of each moving μ, the square root of
each moving Γ and, for wide bands, the products of two such roots. A driven dot then takes an eighth
of the time that building the equations at each instant does.

Hermiticity ties each number in y to the conjugate of another, and in `heom2` φ_jk = −φ_kj as well.
The *packed* state holds one number of each such group, divided by its natural size. So the A_i act
on the packed state followed by its conjugate.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import channel_terms
from dynamics.errors import InputError
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.equations import DrivenEquations
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.waveforms.base import Waveform, is_constant

_Entries: TypeAlias = tuple[Any, Any, Any]  # rows, columns and values, to be broadcast together
_Factor: TypeAlias = Callable[[float], Any]  # one of the f_i(t)


class SparseDrive(DrivenEquations):
    """The driven equations z' = −decay·z + remainder(t, z), with z = (integrals, packed state).

    Each A_i also carries its share of the observables. It is assembled with the columns of y, and
    with rows for each lead's current, then for ρ, and then for dy/dt. The rows before dy/dt are
    called the *head*.

    Args:
        equations: The equations at the reference instant, in the device's basis.
        terms: Pairs (waveform, matrix) whose products add up to H(t), the constant one first.
        integrals: How many of the first observables are integrated over time.
        clamp: A function that keeps a time inside the present segment of the run.
    """

    def __init__(
        self,
        equations: TwoTiers,
        terms: list[tuple[Waveform, Array]],
        integrals: int,
        clamp: Callable[[float], float],
    ) -> None:
        self._generator = generator = equations.generator
        self._snapshot = equations.snapshot
        self._clamp = clamp
        self.integrals = integrals
        hbar = self._snapshot.device.units.hbar

        # The layout of y, and of the packed state.
        self._positions = generator.split(np.arange(generator.size))  # in y, tier by tier
        self._scale = equations.coordinates.scale
        self._independent, self._expand = _independent_part(generator, self._scale)
        size = self._independent.size
        rho_size = generator.shapes[0][0]
        self._leads = len(generator.mu)
        self._head = self._leads + rho_size
        self._packed_rho_size = packed_rho = int(np.searchsorted(self._independent, rho_size))
        self.observed = int(np.searchsorted(self._independent, rho_size + self._positions[1].size))
        diagonal = np.concatenate(generator.decay, axis=None)[self._independent]
        self.decay = np.append(np.zeros(integrals), diagonal)
        self.decay /= hbar

        # The A_i one below the other, with the rows that a time step needs.
        self._factors, entries = zip(*self._terms(terms), strict=True)
        stacked = self._stacked(entries)
        first_rows = np.arange(len(self._factors))[:, None] * (self._head + size)
        stepped_rows = np.append(np.arange(integrals), self._head + np.arange(size))
        self._matrix = stacked[(first_rows + stepped_rows).ravel()] / hbar

        # The same with the rows of the observables and of dρ/dt, which depend on ρ and φ_j alone.
        read_rows = np.arange(self._head + packed_rho)
        read_columns = np.append(np.arange(self.observed), size + np.arange(self.observed))
        self._readout = stacked[(first_rows + read_rows).ravel()][:, read_columns]
        rho_columns = np.append(np.arange(packed_rho), size + np.arange(packed_rho))
        self._expand_rho = self._expand[:rho_size][:, rho_columns]
        self._rho_decay = self.decay[integrals : integrals + packed_rho] * hbar

        # `remainder` reuses this buffer, and the factors of its last call if the time is the same.
        self._state_and_conjugate = np.empty(2 * size, dtype=complex)
        self._last_time: float | None = None
        self._last_factors = np.zeros(0)

    def remainder(self, t: float, z: Array) -> Array:
        if t != self._last_time:
            self._last_factors = self._factors_at(t)
            self._last_time = t
        state = z[self.integrals :]
        both = self._state_and_conjugate
        both[: state.size] = state
        np.conjugate(state, out=both[state.size :])
        return self._last_factors @ (self._matrix @ both).reshape(-1, z.size)

    def pack(self, y: Array) -> Array:
        return (y / self._scale)[self._independent]

    def unpack(self, packed: Array) -> Array:
        return self._expand @ np.append(packed, packed.conj())

    def read(self, times: Array, packed: Array) -> tuple[Array, Array]:
        """Return the currents and ρ, and ħ·dρ/dt, each with a row for each of the `times`.

        A row of `packed` holds the first `observed` numbers of the packed state at that time.
        """
        factors = np.array([self._factors_at(t) for t in times.tolist()])
        by_term = self._readout @ np.concatenate([packed, packed.conj()], axis=1).T
        rows = np.einsum("ti,irt->tr", factors, by_term.reshape(factors.shape[1], -1, times.size))
        change = rows[:, self._head :] - self._rho_decay * packed[:, : self._packed_rho_size]
        rho_change = self._expand_rho @ np.append(change, change.conj(), axis=1).T
        return rows[:, : self._head], rho_change.T

    def _factors_at(self, t: float) -> Array:
        t = self._clamp(t)
        return np.array([factor(t) for factor in self._factors], dtype=complex)

    def _terms(
        self, hamiltonian_terms: list[tuple[Waveform, Array]]
    ) -> Iterator[tuple[_Factor, list[_Entries]]]:
        """Yield each factor f_i with the entries of its A_i. `decay` is left out of them."""
        snapshot = self._snapshot
        frame = self._generator.frame
        (_, constant_H), *moving_H = hamiltonian_terms
        (_, constant_channels), *moving_channels = channel_terms(snapshot.device)
        fixed = self._frame_of(constant_channels)
        of_rho = self._positions[0].ravel()
        constant_entries = [
            (self._leads + of_rho, of_rho, 1.0),  # ρ as an observable
            *self._commutator_entries(constant_H - np.diag(frame.operators.energies)),
            *(self._entries_within(n, matrix) for n, matrix in frame.dissipators.items()),
            *self._coupling_entries(fixed),
            *self._wide_band_entries(fixed, fixed),
        ]
        yield (lambda t: 1.0), constant_entries
        for waveform, matrix in moving_H:
            yield waveform, list(self._commutator_entries(matrix))
        for number, lead in enumerate(snapshot.device.leads):
            if not is_constant(lead.mu):
                yield _minus(lead.mu, snapshot.mu[number]), list(self._potential_entries(number))
        # The coupling between tiers is linear in the channels, and the wide band's term quadratic.
        moving = [(_root(gamma), self._frame_of(channels)) for gamma, channels in moving_channels]
        for amplitude, part in moving:
            entries = [
                *self._coupling_entries(part),
                *self._wide_band_entries(part, fixed),
                *self._wide_band_entries(fixed, part),
            ]
            yield amplitude, entries
        for (first_amplitude, first), (second_amplitude, second) in product(moving, repeat=2):
            entries = list(self._wide_band_entries(first, second))
            if any(np.any(values) for _, _, values in entries):
                yield _times(first_amplitude, second_amplitude), entries

    def _frame_of(self, channels: Array) -> SystemOperators:
        """Return the maps between the tiers for these `channels` (channel, orbital) alone."""
        snapshot = self._snapshot
        d = np.tensordot(channels, snapshot.device.hamiltonian.annihilators, 1)
        blocks = self._generator.frame.operators.blocks
        operators = BlockOperators(blocks, 0 * snapshot.H, d, snapshot.jumps[:0], False)
        return SystemOperators(self._generator.sectors, operators, diagonal=False)

    def _commutator_entries(self, H: Array) -> Iterator[_Entries]:
        """Yield the entries of −i[H, ·] on every tier."""
        for positions, sides in zip(self._positions, self._generator.sectors.within, strict=True):
            for side, factor in zip(sides, (-1j, 1j), strict=True):
                values = factor * H.ravel()[side.entry]
                is_nonzero = values != 0
                rows = self._head + positions[side.target[is_nonzero]]
                yield rows, positions[side.source[is_nonzero]], values[is_nonzero, None, None]

    def _potential_entries(self, lead: int) -> Iterator[_Entries]:
        """Yield the entries of ∂A/∂μ for one lead: iσ on the diagonal, for each of its modes."""
        modes = self._generator.modes
        sectors = self._generator.sectors
        by_family = 1j * modes.sign * (modes.lead == lead)
        for n, tier in enumerate(sectors.tiers[1:], start=1):
            values = by_family[sectors.newest[n - 1]]
            if n == 2:
                values = values + by_family[tier.label // sectors.families]
            yield self._head + self._positions[n], self._positions[n], values[:, None, None]

    def _entries_within(self, n: int, matrix: Any) -> _Entries:
        """Return the entries of a matrix between the elements of tier n, the same at all nodes."""
        rows, columns, values = _nonzeros(matrix)
        positions = self._positions[n]
        return self._head + positions[rows], positions[columns], values[:, None, None]

    def _coupling_entries(self, frame: SystemOperators) -> Iterator[_Entries]:
        """Yield the entries that are linear in the channels: the currents, and tier to tier."""
        generator = self._generator
        positions = self._positions
        head = self._head
        rows, columns, values = _nonzeros(currents(frame, generator.modes))
        yield rows[:, None, None], positions[1][columns], values[:, None, None]
        for n, (up, down) in enumerate(zip(frame.up, frame.down, strict=True)):
            # The last node of tier n is the earlier node of tier n + 1.
            this_tier = positions[n].transpose(0, 2, 1)
            next_tier = positions[n + 1]
            rows, columns, values = _nonzeros(up)
            element, side = np.divmod(rows, 2)
            values = (values[:, None] * generator.weights[n][element, side])[:, None]
            yield head + next_tier[element], this_tier[columns], values
            if n and generator.sectors.exchange:
                swapped = next_tier[generator.sectors.swapped[element]].transpose(0, 2, 1)
                yield head + swapped, this_tier[columns], -values
            rows, columns, values = _nonzeros(down)
            yield head + this_tier[rows], next_tier[columns], values[:, None, None]

    def _wide_band_entries(
        self, lowering: SystemOperators, raising: SystemOperators
    ) -> Iterator[_Entries]:
        """Yield the entries of the part of a wide band that acts without delay, and of its current.

        That term, −¼ [D†, [D, ·]∓]∓, takes its D from `raising` and its D† from `lowering`.
        """
        generator = self._generator
        if not generator.has_instant:
            return
        for n, instant in enumerate(generator.instant):
            up = csr_array(raising.up[n])
            to_instant_mode = csr_array((up[::2] + up[1::2]).multiply(instant))
            yield self._entries_within(n, lowering.down[n] @ to_instant_mode)
            if n == 0:
                yield _nonzeros(currents(lowering, generator.modes) @ to_instant_mode)

    def _stacked(self, entries_by_term: tuple[list[_Entries], ...]) -> Any:
        """Return the A_i one below the other, acting on the packed state and its conjugate.

        Each keeps its head, and of dy/dt the rows of the packed state.
        """
        height = self._head + self._independent.size
        new_row = np.full(self._head + self._generator.size, -1)  # −1 for a row that is dropped
        new_row[: self._head] = np.arange(self._head)
        new_row[self._head + self._independent] = np.arange(self._head, height)
        row_weight = np.append(np.ones(self._head), 1 / self._scale)
        parts = []
        for number, term in enumerate(entries_by_term):
            for entries in term:
                rows, columns, values = np.broadcast_arrays(*entries)
                is_needed = (new_row[rows] >= 0) & (values != 0)
                rows = rows[is_needed]
                values = values[is_needed] * row_weight[rows]
                parts.append((number * height + new_row[rows], columns[is_needed], values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(entries_by_term) * height, self._generator.size)
        return csr_array((values, (rows, columns)), shape=shape) @ self._expand


def _independent_part(generator: TwoTierGenerator, scale: Array) -> tuple[Array, Any]:
    """Return the positions in y of the packed numbers, and the matrix that gives y back.

    That matrix acts on the packed state followed by its conjugate. Each symmetry says that
    y = sign·y[image], with or without a conjugation, and the first of a number's images is the one
    that is packed. If several symmetries lead to it, their mean is taken. That makes a population
    real, for example.
    """
    sectors = generator.sectors
    identity = np.arange(generator.size)
    positions = generator.split(identity)
    partners = [tier[mirrored] for tier, mirrored in zip(positions, sectors.mirrored, strict=True)]
    adjoint = np.concatenate(partners, axis=None)
    plus = np.ones(identity.size)
    minus_on_second_tier = np.where(identity < positions[0].size + positions[1].size, 1.0, -1.0)
    images = [identity, adjoint]
    signs = [plus, minus_on_second_tier]
    conjugates = [False, True]
    if sectors.exchange:
        swapped_tier = positions[2][sectors.swapped].transpose(0, 2, 1)
        swap = np.concatenate([*positions[:2], swapped_tier], axis=None)
        images += [swap, swap[adjoint]]
        signs += [minus_on_second_tier, plus]
        conjugates += [False, True]
    first_image = np.min(images, axis=0)
    independent = np.flatnonzero(first_image == identity)
    symmetry, rows = np.nonzero(np.array(images) == first_image)
    offsets = np.where(conjugates, independent.size, 0)
    columns = np.searchsorted(independent, first_image[rows]) + offsets[symmetry]
    values = np.array(signs)[symmetry, rows] * (scale / np.bincount(rows))[rows]
    shape = (identity.size, 2 * independent.size)
    return independent, csr_array((values + 0j, (rows, columns)), shape=shape)


def _nonzeros(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of the nonzeros of a dense or sparse matrix."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    entries = coo_array(matrix)
    return entries.row, entries.col, entries.data


def _minus(waveform: Waveform, offset: float) -> _Factor:
    return lambda t: waveform(t) - offset


def _root(gamma: Waveform) -> _Factor:
    """Return t ↦ √Γ(t), the factor by which a moving coupling scales its channels."""

    def amplitude(t: float) -> float:
        if (strength := gamma(t)) < 0:
            raise InputError(f"A lead's gamma must not be negative, but is at t = {t:g}.")
        return math.sqrt(strength)

    return amplitude


def _times(first: _Factor, second: _Factor) -> _Factor:
    return lambda t: first(t) * second(t)
