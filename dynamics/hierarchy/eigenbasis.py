"""The system's operators at one instant, in the eigenbasis of H or in the device's basis.

In the eigenbasis, [H, ·] multiplies each matrix element by its Bohr frequency, which makes solves
cheap. In the device's basis nothing has to be diagonalized, which suits an H that changes at every
step. Jump operators c enter through the Lindblad dissipator,

    ρ ↦ Σ_c (c ρ c† − ½ {c†c, ρ}).
"""

from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks

_ROUNDING = 1e-13  # relative: a smaller Bohr frequency or eigenvalue counts as zero


class BlockOperators:
    """H, the leads' operators and the jump operators, as matrices in one basis.

    `channels` is the stack of the annihilators d through which the leads couple, and `jumps` that
    of the jump operators. They come in the device's basis, and are rotated if `diagonalize` is set.

    Attributes:
        energies: The diagonal of H in the chosen basis.
        bare_energies: The diagonal of H in the device's basis.
        basis: The eigenvectors as columns, or None if the device's basis is kept.
        hopping: The part of H beyond `energies`, or None if there is none.
        D: Every d† and then every d, as (family, state, state). They include the factor √Γ.
        jumps: The jump operators, as (jump, state, state).
    """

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
        """Take a stack of operators from the device's basis into the chosen one."""
        return operators if self.basis is None else self.blocks.rotated(operators, self.basis)

    @cached_property
    def drain(self) -> Array:
        """The matrix ½ Σ c†c, through which the jump operators empty each state."""
        return np.sum(self.jumps.conj().transpose(0, 2, 1) @ self.jumps, axis=0) / 2

    @cached_property
    def rate(self) -> float:
        """The largest rate of tunnelling or, if there is no tunnelling, of jumps."""
        tunnelling = np.abs(self.D[: len(self.D) // 2]).max(initial=0)
        return float(tunnelling or np.abs(self.jumps).max(initial=0)) ** 2

    @cached_property
    def off_diagonal(self) -> float:
        """A bound on what hopping and jumps add to the Bohr frequencies of `energies`."""
        of_hopping = 0.0 if self.hopping is None else 2 * np.abs(self.hopping).sum(axis=1).max()
        of_jumps = 4 * np.abs(self.drain).sum(axis=1).max() if len(self.jumps) else 0
        return float(of_hopping + of_jumps)

    def damping(self, rows: Array, columns: Array) -> Array:
        """Return the decay rate of each of these elements: minus the diagonal of the dissipator."""
        diagonals = np.diagonal(self.jumps, axis1=1, axis2=2)
        drain = self.drain.diagonal()
        returning = np.sum(diagonals[:, rows] * diagonals[:, columns].conj(), axis=0)
        return drain[rows] + drain[columns] - returning

    def dissipator(self, rows: Array, columns: Array) -> Array:
        """Return the dissipator as a matrix between these elements of ρ."""
        left = np.ix_(rows, rows)
        right = np.ix_(columns, columns)
        matrix = -self.drain[left] * (columns[:, None] == columns)
        matrix -= self.drain[right].T * (rows[:, None] == rows)
        return matrix + sum(c[left] * c[right].conj() for c in self.jumps)

    def conserves_only_the_trace(self, rows: Array, columns: Array, coupling: float) -> bool:
        """Tell whether only the identity commutes with H, each D and each jump operator.

        Any other such operator X would be conserved, and the steady state would not be unique. X
        is sought on the elements at `rows` and `columns`. It commutes with H if it only joins
        degenerate states, judged against the energies and the largest Γ, `coupling`. It commutes
        with the other operators O if it is a null vector of the quadratic form Σ_O ‖[O, X]‖².
        """
        bohr = np.abs(self.energies[rows] - self.energies[columns])
        is_degenerate = bohr <= _ROUNDING * (np.abs(self.energies).max() + coupling)
        a = rows[is_degenerate]
        b = columns[is_degenerate]
        same_column = np.nonzero(b[:, None] == b)
        same_row = np.nonzero(a[:, None] == a)
        # Jump operators are scaled to the size of the D, so that weak ones count too.
        jumps = [c * np.sqrt(self.rate) / (np.abs(c).max() or 1) for c in self.jumps]
        form = np.zeros((a.size, a.size), dtype=complex)
        for operator in [*self.D, *jumps, *(c.conj().T for c in jumps)]:
            first, second = same_column
            form[same_column] += np.sum(operator.T[a[first]].conj() * operator.T[a[second]], 1)
            first, second = same_row
            form[same_row] += np.sum(operator[b[first]].conj() * operator[b[second]], 1)
            form -= 2 * operator[np.ix_(a, a)] * operator[np.ix_(b, b)].conj()
        eigenvalues = np.linalg.eigvalsh(form)  # The identity gives the first, which is zero.
        return bool(eigenvalues.size < 2 or eigenvalues[1] > _ROUNDING * eigenvalues[-1])
