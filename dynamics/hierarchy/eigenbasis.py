"""The system's operators at one instant, in the eigenbasis of H or in the device's basis."""

from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks


class BlockOperators:
    """`D` has one operator a family. `hopping` is the part of H beyond `energies`, if any."""

    def __init__(
        self, blocks: Blocks, H: Array, channels: Array, jumps: Array, diagonalize: bool
    ) -> None:
        self.blocks = blocks
        self.energies = self.bare_energies = H.diagonal().real.copy()
        self.basis: Array | None = None
        self.hopping: Array | None = None
        if diagonalize and not blocks.is_diagonal:
            self.energies, self.basis = blocks.diagonalize(H)
        elif not blocks.is_diagonal:
            self.hopping = H - np.diag(self.energies)
        channels = self.rotated(channels)
        self.D = np.concatenate([channels.conj().transpose(0, 2, 1), channels])
        self.jumps = self.rotated(jumps) if len(jumps) else jumps

    def rotated(self, operators: Array) -> Array:
        """A stack of operators, from the device's basis."""
        return operators if self.basis is None else self.blocks.rotated(operators, self.basis)

    @cached_property
    def drain(self) -> Array:
        """½ Σ c†c."""
        return np.sum(self.jumps.conj().transpose(0, 2, 1) @ self.jumps, axis=0) / 2

    @cached_property
    def rate(self) -> float:
        """The largest rate of tunnelling or, with none, of jumps."""
        tunnelling = np.abs(self.D[: len(self.D) // 2]).max(initial=0)
        return float(tunnelling or np.abs(self.jumps).max(initial=0)) ** 2

    @cached_property
    def off_diagonal(self) -> float:
        """A bound on what hopping and jumps add to the frequencies."""
        size = 0.0 if self.hopping is None else 2 * np.abs(self.hopping).sum(axis=1).max()
        return float(size + (4 * np.abs(self.drain).sum(axis=1).max() if len(self.jumps) else 0))

    def damping(self, rows: Array, columns: Array) -> Array:
        """The diagonal of minus the dissipator, at these elements."""
        own, drain = np.diagonal(self.jumps, axis1=1, axis2=2), self.drain.diagonal()
        return drain[rows] + drain[columns] - np.sum(own[:, rows] * own[:, columns].conj(), axis=0)

    def dissipator(self, rows: Array, columns: Array) -> Array:
        """Its matrix between these elements."""
        left, right = np.ix_(rows, rows), np.ix_(columns, columns)
        matrix = -self.drain[left] * (columns[:, None] == columns)
        matrix -= self.drain[right].T * (rows[:, None] == rows)
        return matrix + sum(c[left] * c[right].conj() for c in self.jumps)

    def conserves_only_the_trace(self, rows: Array, columns: Array, coupling: float) -> bool:
        """Whether, on these elements, only 1 commutes with H, each D and each jump operator."""
        bohr = np.abs(self.energies[rows] - self.energies[columns])
        still = bohr <= 1e-13 * (np.abs(self.energies).max() + coupling)
        a, b = rows[still], columns[still]
        same_column, same_row = np.nonzero(b[:, None] == b), np.nonzero(a[:, None] == a)
        gram = np.zeros((a.size, a.size), dtype=complex)  # of the commutators
        jumps = [x * np.sqrt(self.rate) / (np.abs(x).max() or 1) for x in self.jumps]
        for x in [*self.D, *jumps, *(c.conj().T for c in jumps)]:
            gram[same_column] += np.sum(x.T[a[same_column[0]]].conj() * x.T[a[same_column[1]]], 1)
            gram[same_row] += np.sum(x[b[same_row[0]]].conj() * x[b[same_row[1]]], 1)
            gram -= 2 * x[np.ix_(a, a)] * x[np.ix_(b, b)].conj()
        norms = np.linalg.eigvalsh(gram)
        return bool(norms.size < 2 or norms[1] > 1e-13 * norms[-1])
