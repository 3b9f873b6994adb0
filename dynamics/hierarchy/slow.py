"""An approximate inverse of the equation for ρ alone, to precondition iterative solves."""

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy import rule
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.integrators.direct import TraceFixed

_COUPLED_COHERENCES = 400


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
    for D, left, right in zip(operators.D, *response, strict=True):
        adjoint = D.conj().T
        to, start = same_column
        through = adjoint[a[to]] * left.T[b[to]] * D.T[a[start]]
        kernel[same_column] += back_left * through.sum(axis=1)
        to, start = same_row
        through = right[a[to]] * D[b[start]] * adjoint.T[b[to]]
        kernel[same_row] += back_right * through.sum(axis=1)
        rows, columns = D[np.ix_(a, a)], D[np.ix_(b, b)]
        to, start = np.nonzero((rows.T != 0) & (columns.T != 0))
        through = rows[start, to].conj() * right[a[start], b[to]] * columns[start, to]
        kernel[to, start] += back_left * through
        through = rows[start, to] * left[a[start], b[to]] * columns[start, to].conj()
        kernel[start, to] += back_right * through
    return kernel + operators.dissipator(a, b) if len(operators.jumps) else kernel
