"""The rate of each transition: as a grid gives it, and from the Fermi function itself.

With one tier nothing else limits a rate. Deep in blockade the true one is far below the error of a
grid, which would then decide the populations. Transitions are given by `family` and `bohr`
frequency, and the last axis of a rate is the side from which D acts.
"""

import numpy as np
from scipy.special import log_expit

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.integrators.linear_systems import TraceFixed

# An approximate inverse of the equation for ρ alone, to precondition iterative solves.

_SMALL, _COUPLED_COHERENCES = 150, 400


class SlowPart:
    """shift + iL − K in the eigenbasis of H, where K is ρ → φ → ρ and any dissipator.

    Populations and the slowest coherences are coupled in full, and that is all of a small ρ. The
    other coherences keep only their `diagonal`. `response` (side, family, row, column) gives the
    summed first tier from D·ρ and from ρ·D.
    """

    def __init__(
        self,
        operators: BlockOperators,
        elements: tuple[Array, Array],
        shift: complex,
        response: Array,
        diagonal: Array,
        odd: bool = False,
    ) -> None:
        rows, columns = elements
        bohr = operators.energies[rows] - operators.energies[columns]
        # A spectrum's shift lies among the Bohr frequencies.
        detuning = np.where(rows == columns, -1, np.abs(bohr + np.imag(shift)))
        most = np.count_nonzero(rows == columns) + _COUPLED_COHERENCES
        cut = np.partition(detuning, most)[most] if rows.size > most else np.inf
        if rows.size > _SMALL:  # coherences much faster than the rates gain nothing from it
            cut = min(cut, operators.rate)
        self._slow = slow = np.flatnonzero(detuning < cut)
        matrix = -_kernel(operators, rows[slow], columns[slow], response, odd)
        matrix[np.diag_indices(slow.size)] += shift + 1j * bohr[slow]
        trace = (rows == columns)[slow] & (shift == 0 and not odd)
        self.factored = TraceFixed(matrix, trace, operators.rate)
        self.source = np.zeros(rows.size, dtype=complex)
        self.source[slow] = self.factored.source
        self._inverse = 1 / np.where(detuning < cut, 1, diagonal)

    def solve(self, b: Array) -> Array:
        x = self._inverse * b
        if self._slow.size:
            x[self._slow] = self.factored.solve(b[self._slow])
        return x


def _kernel(operators: BlockOperators, a: Array, b: Array, response: Array, odd: bool) -> Array:
    """K between the elements (a, b)."""
    back_left, back_right = rule.factors(odd)[1]
    kernel = np.zeros((a.size, a.size), dtype=complex)
    same_column, same_row = np.nonzero(b[:, None] == b), np.nonzero(a[:, None] == a)
    blocks = operators.blocks
    for D, left, right in zip(operators.D, *response, strict=True):
        kernel[same_column] += back_left * _there_and_back(D.T, left.T, a, b, same_column)
        kernel[same_row] += back_right * _there_and_back(D, right, b, a, same_row)
        moves = blocks.coarse(D != 0)
        rows, columns = (moves[np.ix_(blocks.of_state[x], blocks.of_state[x])] for x in (a, b))
        below, above = np.nonzero(rows & columns)
        rows, columns = D[a[below], a[above]], D[b[below], b[above]]
        kernel[above, below] += back_left * rows.conj() * right[a[below], b[above]] * columns
        kernel[below, above] += back_right * rows * left[a[below], b[above]] * columns.conj()
    return kernel + operators.dissipator(a, b) if len(operators.jumps) else kernel


def _there_and_back(
    D: Array, weights: Array, moved: Array, fixed: Array, pairs: tuple[Array, ...]
) -> Array:
    """Σ_i D*[to, i]·weights[fixed, i]·D[start, i], for each pair of elements."""
    to, start = pairs
    # Only the few states that D reaches from each one are summed over.
    reached = np.argsort(D == 0, axis=1, kind="stable")[:, : np.count_nonzero(D, axis=1).max()]
    inner = reached[moved[to]]
    through = D[moved[to, None], inner].conj() * D[moved[start, None], inner]
    return np.einsum("pi,pi->p", through, weights[fixed[to, None], inner])


def grid_sums(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """Σ_j (l_j, r_j)/(iω + γ_j). The real part is the rate."""
    inverse = 1 / (1j * bohr[:, None] + modes.decay(mu)[family])
    sums = [np.sum(side[family] * inverse, axis=1) for side in (modes.left, modes.right)]
    return np.stack(sums, axis=1) + modes.flat[family, None] / 4


def log_rates(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """The logarithms of b·f/2 and b·(1 − f)/2, for which the real parts of those stand."""
    lead, sign = modes.lead[family], modes.sign[family]
    energy = sign * bohr.real - mu[..., lead]
    logs = np.empty((*energy.shape, 2))
    for index, grid in enumerate(modes.grids):
        own = lead == index
        x = (sign[own] * energy[..., own] / grid.kT)[..., None] * [-1, 1]
        # A fitted band can dip below zero, by less than its reported error.
        shape = np.log(np.abs(grid.band(energy[..., own])) / 2 + 1e-300)
        logs[..., own, :] = shape[..., None] + log_expit(x)
    return logs


def decay_corrections(family: int, bohr: Array, modes: Modes, mu: Array) -> Array:
    """What to add to γ_j, as (node, transition), so that the grid gives the true rates.

    A pole of the Fermi function has l = −r, just as the errors of the two sides cancel. So the one
    that counts most can take up both, and hardly changes.
    """
    families, every = np.full(bohr.size, family), np.arange(bohr.size)
    true = np.exp(log_rates(families, bohr, modes, mu))
    missing = (true - grid_sums(families, bohr, modes, mu).real) * [1, -1]
    left, decay = modes.left[family], modes.decay(mu)[family, :, None] + 1j * bohr
    node = np.abs((left * (left == -modes.right[family]))[:, None] / decay).argmax(axis=0)
    wanted = 1 / decay[node, every] + missing[every, true.argmin(axis=1)] / left[node]
    corrections = np.zeros_like(decay)
    corrections[node, every] = 1 / wanted - decay[node, every]
    return corrections
