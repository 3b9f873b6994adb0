"""The many-body space of a job: its sectors, and what is read off its ρ."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Builder, Equations, HilbertSpace
from dynamics.hierarchy.equations import Hierarchy
from dynamics.hierarchy.markov import Markov
from dynamics.hierarchy.operators import SystemOperators, dense
from dynamics.hierarchy.sectors import SMALLER, Sectors
from dynamics.limits import require_memory
from dynamics.methods import tiers

_KEPT_FRAMES = 4
_WORKING_VECTORS = 30


class ManyBodySpace(HilbertSpace):
    """For `snapshots` of a device, with ρ widened to hold the nonzeros of `start`."""

    def __init__(
        self, method: str, snapshots: Sequence[Snapshot], start: Array | None = None
    ) -> None:
        self.method = method
        hamiltonian = snapshots[0].device.hamiltonian
        self._pattern = np.any(
            [
                own.pattern([snapshot.t for snapshot in group])
                for own, group in groupby(snapshots, lambda snapshot: snapshot.device.hamiltonian)
            ],
            axis=0,
        )
        used = np.any([snapshot.channels != 0 for snapshot in snapshots], axis=0)
        self._channels = np.tensordot(used * 1.0, np.abs(hamiltonian.annihilators), 1) > 1e-14
        self.dimension = len(self._pattern)
        seed = np.eye(self.dimension, dtype=bool)
        if start is not None:
            seed |= (start != 0) | (start.T != 0)
        self.sectors = self.sectors_from([seed[None]], self._depth)
        self.rows, self.columns = self.sectors.tiers[0].row, self.sectors.tiers[0].column
        numbers = hamiltonian.annihilators.conj().transpose(0, 2, 1) @ hamiltonian.annihilators
        self._occupations = numbers[:, self.columns, self.rows]
        self._number = numbers.sum(axis=0)
        self._frames: dict[tuple[bytes, bool], SystemOperators] = {}
        self._unique: dict[bytes, bool] = {}

    @property
    def _depth(self) -> int:
        return tiers(self.method)

    def sectors_from(self, seeds: Sequence[Array], depth: int, odd: bool = False) -> Sectors:
        exchange = self.method == "heom2"
        return Sectors(self._pattern, self._channels, seeds, depth, exchange=exchange, odd=odd)

    def frame(self, snapshot: Snapshot, diagonalize: bool = True) -> SystemOperators:
        key = (snapshot.system_key, diagonalize)
        if key not in self._frames:
            if len(self._frames) >= _KEPT_FRAMES:
                del self._frames[next(iter(self._frames))]
            operators = snapshot.H, snapshot.channel_operators
            self._frames[key] = SystemOperators(self.sectors, *operators, diagonalize)
        return self._frames[key]

    def occupations_of(self, densities: Array) -> Array:
        return (densities @ self._occupations.T).real

    def transitions(self, snapshot: Snapshot) -> Array:
        frame = self.frame(snapshot)
        adding = slice(frame.flow.size // 2)
        strength = np.abs(frame.flow[adding])
        return frame.bohr[1][adding][strength >= 1e-2 * strength.max()]

    def has_unique_steady_state(self, snapshot: Snapshot) -> bool:
        """True if only the identity commutes with H and every channel."""
        if snapshot.system_key not in self._unique:
            frame = self.frame(snapshot)
            spread = np.abs(frame.energies).max() + snapshot.coupling
            conserved = np.flatnonzero(np.abs(frame.bohr[0]) <= 1e-13 * spread)
            commutators = frame.down[0][conserved]
            norms = np.linalg.eigvalsh(dense(commutators @ commutators.conj().T))
            self._unique[snapshot.system_key] = bool(norms[1] > 1e-13 * norms[-1])
        return self._unique[snapshot.system_key]

    def builder(self, modes: Modes, accuracy: float) -> Builder:
        self.require_memory(modes)

        def build(snapshot: Snapshot, frozen: bool) -> Equations:
            if self.method == "markov":
                return Markov(self.frame(snapshot), modes, snapshot.mu)
            exact_rates = self.method == "born" and frozen and not modes.is_real
            return Hierarchy(
                self.frame(snapshot, frozen), modes, snapshot.mu, accuracy, exact_rates
            )

        return build

    def lowest_eigenvalue(self, densities: Array) -> float:
        if (self.rows == self.columns).all():
            return float(densities.real.min())
        batch = max(1, 2**20 // self.dimension**2)
        return min(
            float(np.linalg.eigvalsh(self.matrices(densities[start : start + batch])).min())
            for start in range(0, len(densities), batch)
        )

    def charge_source(self, snapshot: Snapshot, density: Array) -> Array:
        if self._conserves_charge:
            return super().charge_source(snapshot, density)
        commutator = snapshot.H @ self._number - self._number @ snapshot.H
        return (density @ (1j * commutator[self.columns, self.rows])).real

    @cached_property
    def _conserves_charge(self) -> bool:
        charge = self._number.diagonal()
        changes = self._pattern & (np.abs(charge[:, None] - charge) > 1e-12)
        return not changes.any() and np.allclose(self._number, np.diag(charge), atol=1e-13)

    def require_memory(self, modes: Modes) -> None:
        sizes = [tier.size for tier in self.sectors.tiers]
        entries = _WORKING_VECTORS * sizes[-1] * modes.count**self.sectors.depth + 6 * sizes[0] ** 2
        if self.sectors.depth == 2 and not modes.is_real:
            width = np.bincount(self.sectors.tiers[1].label).max()
            entries += 5 * modes.lead.size * modes.count * int(width) ** 2
        grid = "the real grid" if modes.is_real else "the pole grid"
        job = f"'{self.method}' on {self.dimension} states and {modes.count} nodes of {grid}"
        remedy = 'Use grid = "poles", or a shorter run.' if modes.is_real else SMALLER
        require_memory(16.0 * entries, job, remedy)
