"""The many-body states of the system, and the elements of ρ that can become nonzero among them.

No symmetry has to be declared. The elements are found from *patterns*, the boolean matrices that
say where H, the leads' operators d, the jump operators and the start are ever nonzero. `blocks.py`
follows those through the hierarchy. A *density* is the flat array of the elements that are kept,
and a *snapshot* is all parameters of the device at one instant.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from itertools import groupby
from operator import or_

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot, channel_rows
from dynamics.errors import InputError
from dynamics.hierarchy.blocks import MOST_DENSE_STATES, Blocks, Symmetry
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.observables import dissipated
from dynamics.hierarchy.space import Space

_CACHED_OPERATORS = 4  # each set of operators takes memory, and saves a diagonalization if reused
_WEAKEST_TRANSITION = 1e-2  # of the largest amplitude: weaker ones do not widen the leads' grids
_ELEMENTS_AT_ONCE = 2**20  # in one batch of eigenvalue problems: memory against Python's overhead

# The test for a unique driven state is thorough only as far as these limits allow, to save time.
_SNAPSHOTS_TESTED_ALONE = 8
_SNAPSHOTS_TESTED_TOGETHER = 40
_MOST_TESTED_ELEMENTS = 1000  # a larger ρ is given the benefit of the doubt


class FockSpace(Space):
    """The many-body states of a device at all the `snapshots` of a job.

    ρ is widened to hold the nonzero elements of the matrix `start`. All methods with up to `depth`
    tiers share one space, and so keep the same elements of ρ.

    Attributes:
        blocks: The sets of states within which H acts.
        symmetry: The pairs of blocks that each auxiliary density operator can fill.
        is_dissipative: Whether there are jump operators at any time.
    """

    def __init__(self, snapshots: Sequence[Snapshot], start: Array | None, depth: int) -> None:
        self.device = snapshots[0].device
        self._pattern = _hamiltonian_pattern(snapshots)
        self.dimension = len(self._pattern)
        channels = _channel_patterns(snapshots)
        start_pattern = np.eye(self.dimension, dtype=bool)
        if start is not None:
            start_pattern |= (start != 0) | (start.T != 0)
        self._jump_patterns = jumps = _jump_patterns(snapshots)
        self.is_dissipative = bool(jumps)
        bits = np.packbits([self._pattern, start_pattern, *channels, *jumps]).tobytes()
        self.symmetry = _symmetry(bits, self.dimension, len(channels), len(jumps), depth)
        self.blocks = self.symmetry.blocks
        sector_of_rho = self.symmetry.sectors[self.symmetry.neutral]
        self.rows, self.columns = np.nonzero(self.blocks.fine(sector_of_rho.mask))
        self.mixed = (self.rows == self.columns) / self.dimension
        self._operators: dict[tuple[bytes, bool], BlockOperators] = {}
        self._is_unique: dict[bytes, bool] = {}

    def operators(self, snapshot: Snapshot, diagonalize: bool = True) -> BlockOperators:
        """Return the system's operators at a snapshot, by default in the eigenbasis of H."""
        key = (snapshot.system_key, diagonalize or self.blocks.is_diagonal)
        if key not in self._operators:
            if len(self._operators) >= _CACHED_OPERATORS:
                oldest = next(iter(self._operators))
                del self._operators[oldest]
            self._require_pattern(snapshot)
            jumps = snapshot.jumps
            # In a continued run, the device of another snapshot may have more jump operators.
            if lacking := len(self._jump_patterns) - len(jumps):
                jumps = np.pad(jumps, ((0, lacking), (0, 0), (0, 0)))
            self._operators[key] = BlockOperators(
                self.blocks, snapshot.H, snapshot.channel_operators, jumps, diagonalize
            )
        return self._operators[key]

    @cached_property
    def numbers(self) -> Array:
        """The weights, as (orbital, element), that turn a density into the occupations ⟨a†a⟩."""
        return np.array([n[self.columns, self.rows] for n in self._number_matrices()])

    @cached_property
    def number(self) -> Array:
        """The matrix of the total number of electrons, N."""
        return sum(self._number_matrices())  # type: ignore[return-value]

    @cached_property
    def conserves_charge(self) -> bool:  # type: ignore[override]
        """Whether N is diagonal, and neither H nor a jump operator connects different N."""
        charge = self.number.diagonal()
        moves = self._pattern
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
        creators = operators.D[: len(operators.D) // 2]
        strength = np.abs(creators).max(axis=0)
        is_strong = (strength >= _WEAKEST_TRANSITION * strength.max()) & (strength > 0)
        rows, columns = np.nonzero(is_strong)
        return operators.energies[rows] - operators.energies[columns] if rows.size else snapshot.mu

    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        key = snapshot.system_key
        if key not in self._is_unique:
            self._is_unique[key] = self.operators(snapshot).conserves_only_the_trace(
                self.rows, self.columns, snapshot.coupling
            )
        return self._is_unique[key]

    def has_unique_driven_state(self, snapshots: Sequence[Snapshot]) -> bool:
        """Tell whether the trace is all that the operators of all these snapshots conserve."""
        if any(map(self.has_unique_steady_state, snapshots[:_SNAPSHOTS_TESTED_ALONE])):
            return True
        # The Hamiltonians of different times have no common eigenbasis. So their traceless parts
        # are tested as if they were further jump operators, of a system with H = 0.
        tested = snapshots[:_SNAPSHOTS_TESTED_TOGETHER]
        identity = np.eye(self.dimension)
        acting = [
            snapshot.H - np.trace(snapshot.H) / self.dimension * identity for snapshot in tested
        ]
        acting += [jump for snapshot in tested for jump in snapshot.jumps]
        channels = np.concatenate([snapshot.channel_operators for snapshot in tested])
        together = BlockOperators(
            self.blocks, 0 * acting[0], channels, np.array(acting), diagonalize=False
        )
        if self.rows.size > _MOST_TESTED_ELEMENTS:
            return True
        return together.conserves_only_the_trace(self.rows, self.columns, coupling=1.0)

    def lowest_eigenvalue(self, densities: Array) -> float:
        """Return the least eigenvalue of any of the densities, found block by block of ρ."""
        if (self.rows == self.columns).all():
            return float(densities.real.min())
        lowest = np.inf
        pattern_of_rho = self.matrices(np.ones(self.rows.size)) != 0
        for states in Blocks(pattern_of_rho).states:
            in_block = np.isin(self.rows, states)
            rows = np.searchsorted(states, self.rows[in_block])
            columns = np.searchsorted(states, self.columns[in_block])
            for batch in np.array_split(densities, 1 + densities.size // _ELEMENTS_AT_ONCE):
                block = np.zeros((len(batch), states.size, states.size), dtype=complex)
                block[:, rows, columns] = batch[:, in_block]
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
        """Refuse an H that has a nonzero element outside its pattern.

        That can happen if H is a Python function of time, whose pattern comes from samples.
        """
        if snapshot.H[self._outside_pattern].any():
            raise InputError(
                f"At t = {snapshot.t:g}, H has an element that was zero wherever its function was "
                "scanned. Give H in QuTiP's list form, as [H0, [H1, dyn.Function(f, edges=[…])]], "
                "so that its terms are known."
            )

    @cached_property
    def _outside_pattern(self) -> Array:
        return ~(self._pattern | np.eye(self.dimension, dtype=bool))

    def _number_matrices(self) -> list[Array]:
        """Return the matrix a†a of each orbital."""
        annihilators = self.device.hamiltonian.annihilators
        if self.dimension <= MOST_DENSE_STATES:
            return list(annihilators.conj().transpose(0, 2, 1) @ annihilators)
        return [(a.conj().T @ a).toarray() for a in map(csr_array, annihilators)]


def _hamiltonian_pattern(snapshots: Sequence[Snapshot]) -> Array:
    """Return where H can be nonzero at any time of the job."""
    by_hamiltonian = groupby(snapshots, lambda snapshot: snapshot.device.hamiltonian)
    patterns = [H.pattern([snapshot.t for snapshot in group]) for H, group in by_hamiltonian]
    pattern: Array = np.any(patterns, axis=0)
    for snapshot in snapshots:
        if snapshot.is_recorded:  # Its H is that of an earlier run's device.
            pattern |= snapshot.H != 0
    return pattern


def _channel_patterns(snapshots: Sequence[Snapshot]) -> list[Array]:
    """Return, for each channel of the leads, where its annihilator d can be nonzero."""
    is_coupled: Array = np.any(channel_rows(snapshots), axis=0)  # (channel, orbital)
    if not is_coupled.any():  # With jump operators alone, the tiers still need a shape.
        is_coupled[:] = True
    annihilators = snapshots[0].device.hamiltonian.annihilators
    return [(np.abs(annihilators[orbitals]) > 1e-14).any(axis=0) for orbitals in is_coupled]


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
def _symmetry(bits: bytes, dimension: int, channels: int, jumps: int, depth: int) -> Symmetry:
    """Return the blocks and the sectors that follow from a job's patterns.

    `bits` holds the patterns of H, of the start, of so many `channels` and of so many `jumps`. They
    come as bytes so that the result can be cached, since the points of a sweep mostly share it.
    """
    bit_count = (2 + channels + jumps) * dimension**2
    unpacked = np.unpackbits(np.frombuffer(bits, np.uint8), count=bit_count)
    patterns = unpacked.astype(bool).reshape(-1, dimension, dimension)
    # The blocks of H are merged until their number stops falling. For a jump operator c, c†c acts
    # as a part of H does. States that one d or d† reaches from the same block become coherent
    # anyway, and one large block is quicker than many small ones.
    blocks = Blocks(patterns[0])
    count = 0
    while blocks.count != count:
        count = blocks.count
        moves = blocks.coarse(patterns[2:]).astype(np.float32)
        links = [move.T @ move for move in moves] + [move @ move.T for move in moves[:channels]]
        blocks = Blocks(patterns[0], blocks.fine(sum(links, np.eye(count)) > 0))
    masks = blocks.coarse(patterns)
    return Symmetry(blocks, masks[2 : 2 + channels], masks[2 + channels :], {None: masks[1]}, depth)
