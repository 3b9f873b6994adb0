"""The many-body states of a job: their blocks and sectors, and what is read off their ρ."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from itertools import groupby
from operator import or_

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot, channel_rows
from dynamics.errors import InputError
from dynamics.hierarchy.blocks import Blocks, Symmetry
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.observables import dissipated
from dynamics.hierarchy.space import Space

_KEPT_OPERATORS = 4


class FockSpace(Space):
    """For `snapshots` of a device, with ρ widened to hold the nonzeros of `start`.

    All tiers up to `depth` share it, and so keep the same elements of ρ.
    """

    def __init__(self, snapshots: Sequence[Snapshot], start: Array | None, depth: int) -> None:
        self.device = device = snapshots[0].device
        by_hamiltonian = groupby(snapshots, lambda snapshot: snapshot.device.hamiltonian)
        pattern = np.any([H.pattern([x.t for x in group]) for H, group in by_hamiltonian], axis=0)
        used: Array = np.any(channel_rows(snapshots), axis=0)
        used |= not used.any()  # with jump operators alone, the tiers still need a shape
        annihilators = device.hamiltonian.annihilators
        channels = [(np.abs(annihilators[row]) > 1e-14).any(axis=0) for row in used]
        seed = np.eye(len(pattern), dtype=bool)
        if start is not None:
            seed |= (start != 0) | (start.T != 0)
        for snapshot in snapshots:
            if snapshot.is_recorded:
                pattern |= snapshot.H != 0
        self._jump_patterns = jumps = _jump_patterns(snapshots)
        self.is_dissipative = bool(jumps)
        masks = np.packbits([pattern, seed, *channels, *jumps]).tobytes()
        self.symmetry = _symmetry(masks, len(pattern), len(channels), len(jumps), depth)
        self.blocks, self._pattern = self.symmetry.blocks, pattern
        top = self.symmetry.sectors[self.symmetry.neutral]
        self.rows, self.columns = np.nonzero(self.blocks.fine(top.mask))
        self.dimension = self.blocks.dimension
        self.mixed = (self.rows == self.columns) / self.dimension
        self._operators: dict[tuple[bytes, bool], BlockOperators] = {}
        self._unique: dict[bytes, bool] = {}

    def operators(self, snapshot: Snapshot, diagonalize: bool = True) -> BlockOperators:
        key = (snapshot.system_key, diagonalize or self.blocks.is_diagonal)
        if key not in self._operators:
            if len(self._operators) >= _KEPT_OPERATORS:
                del self._operators[next(iter(self._operators))]
            self._require_pattern(snapshot)
            jumps = snapshot.jumps
            if lacking := len(self._jump_patterns) - len(jumps):  # Another device has more.
                jumps = np.pad(jumps, ((0, lacking), (0, 0), (0, 0)))
            given = snapshot.H, snapshot.channel_operators, jumps
            self._operators[key] = BlockOperators(self.blocks, *given, diagonalize)
        return self._operators[key]

    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        if (key := snapshot.system_key) not in self._unique:
            given = self.rows, self.columns, snapshot.coupling
            self._unique[key] = self.operators(snapshot).conserves_only_the_trace(*given)
        return self._unique[key]

    @cached_property
    def numbers(self) -> Array:
        """Each orbital's a†a, as weights on the elements of ρ."""
        return np.array([n[self.columns, self.rows] for n in self._number_matrices()])

    @cached_property
    def number(self) -> Array:
        return sum(self._number_matrices())  # type: ignore[return-value]

    @cached_property
    def conserves_charge(self) -> bool:  # type: ignore[override]
        charge, moves = self.number.diagonal(), self._pattern
        if self.is_dissipative:
            moves = moves | np.any(self._jump_patterns, axis=0)
        changes = moves & (np.abs(charge[:, None] - charge) > 1e-12)
        return not changes.any() and np.abs(self.number - np.diag(charge)).max() < 1e-13

    def occupations_of(self, densities: Array) -> Array:
        return (densities @ self.numbers.T).real

    def hamiltonian(self, snapshot: Snapshot) -> Array:
        return snapshot.H

    def transitions(self, snapshot: Snapshot) -> Array:
        operators = self.operators(snapshot)
        if not snapshot.device.leads:
            return operators.energies[self.rows] - operators.energies[self.columns]
        strength = np.abs(operators.D[: len(operators.D) // 2]).max(axis=0)
        rows, columns = np.nonzero((strength >= 1e-2 * strength.max()) & (strength > 0))
        return operators.energies[rows] - operators.energies[columns] if rows.size else snapshot.mu

    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        if any(map(self.has_unique_steady_state, snapshots[:8])):
            return True
        # Taken as jump operators, all that acts at any time must leave only the trace alone.
        acting = [(x.H - np.trace(x.H) / len(x.H) * np.eye(len(x.H))) for x in snapshots[:40]]
        acting += [c for x in snapshots[:40] for c in x.jumps]
        channels = np.concatenate([x.channel_operators for x in snapshots[:40]])
        together = BlockOperators(self.blocks, 0 * acting[0], channels, np.array(acting), False)
        return self.rows.size > 1000 or together.conserves_only_the_trace(
            self.rows, self.columns, 1.0
        )

    def lowest_eigenvalue(self, densities: Array) -> float:
        if (self.rows == self.columns).all():
            return float(densities.real.min())
        lowest = np.inf
        for states in Blocks(self.matrices(np.ones(self.rows.size)) != 0).states:
            own = np.isin(self.rows, states)
            places = [np.searchsorted(states, x[own]) for x in (self.rows, self.columns)]
            for rows in np.array_split(densities, 1 + densities.size // 2**20):
                block = np.zeros((len(rows), states.size, states.size), dtype=complex)
                block[:, places[0], places[1]] = rows[:, own]
                lowest = min(lowest, np.linalg.eigvalsh(block).min(initial=np.inf))
        return float(lowest)

    def many_body(self, densities: Array) -> tuple[Array, Array, Array]:
        return self.rows, self.columns, densities

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        if self.conserves_charge:
            return super().charge_source(snapshot, density)
        N = self.number
        change = 1j * (snapshot.H @ N - N @ snapshot.H) + dissipated(snapshot.jumps, N)
        return (density @ change[self.columns, self.rows]).real

    def _require_pattern(self, snapshot: Snapshot) -> None:
        """That of a matrix function comes from its scan."""
        if snapshot.H[self._left_out].any():
            raise InputError(
                f"At t = {snapshot.t:g}, H has an element that was zero wherever its function was "
                "scanned. Give H in QuTiP's list form, as [H0, [H1, dyn.Function(f, edges=[…])]], "
                "so that its terms are known."
            )

    @cached_property
    def _left_out(self) -> Array:
        return ~(self._pattern | np.eye(self.dimension, dtype=bool))

    def _number_matrices(self) -> list[Array]:
        annihilators = self.device.hamiltonian.annihilators
        if self.blocks.dimension <= 64:
            return list(annihilators.conj().transpose(0, 2, 1) @ annihilators)
        return [(a.conj().T @ a).toarray() for a in map(csr_array, annihilators)]


def _jump_patterns(snapshots: Sequence[Snapshot]) -> list[Array]:
    """Return, for the first jump operator and each later one, where any snapshot has a nonzero."""
    devices = {id(snapshot.device.jumps): snapshot.device for snapshot in snapshots}.values()
    stacks = [device.jump_patterns for device in devices if device.is_dissipative]
    stacks += [snapshot.jumps != 0 for snapshot in snapshots if snapshot.is_recorded]
    return [
        reduce(or_, (stack[position] for stack in stacks if position < len(stack)))
        for position in range(max(map(len, stacks), default=0))
    ]


@lru_cache(maxsize=8)
def _symmetry(masks: bytes, size: int, channels: int, jumps: int, depth: int) -> Symmetry:
    """The points of a sweep mostly share one."""
    bits = np.unpackbits(np.frombuffer(masks, np.uint8), count=(2 + channels + jumps) * size**2)
    given = bits.astype(bool).reshape(-1, size, size)
    # c†c acts as a part of H does. States that one D reaches from the same block become coherent
    # anyway, and one large block is quicker than many small ones.
    blocks, count = Blocks(given[0]), 0
    while blocks.count != count:
        moves, count = blocks.coarse(given[2:]).astype(np.float32), blocks.count
        together = [x.T @ x for x in moves] + [x @ x.T for x in moves[:channels]]
        blocks = Blocks(given[0], blocks.fine(sum(together, np.eye(count)) > 0))
    coarse = blocks.coarse(given)
    return Symmetry(
        blocks, coarse[2 : 2 + channels], coarse[2 + channels :], {None: coarse[1]}, depth
    )
