"""Tunnelling rates between the eigenstates of H, and the rate equation as a preconditioner.

A *family* is all modes j of one channel of a lead and one sign σ, which share the operator D; see
`rule.py`. A *transition* is a matrix element of D, and is given by its `family` and its `bohr`
frequency ω. When the first tier is eliminated adiabatically, it responds to that element with

    Σ_j l_j/(iω + γ_j)  if D acts from the left,     Σ_j r_j/(iω + γ_j)  if from the right.

That *side* is the last axis of a rate. For σ = +, the real parts stand for half of the golden-rule
factors, b·f/2 and b·(1 − f)/2, where b is the shape of the band and f the Fermi function. For σ = −
the two change places.

A grid gives these only to its accuracy. With one tier nothing else limits a rate, and deep in
blockade the true one is far below the grid's error, which would then decide the populations. So
`log_rates` takes them from the Fermi function itself, and `decay_corrections` makes a grid agree.
"""

import numpy as np
from scipy.special import log_expit

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.integrators.linear_systems import TraceFixed

# The size of the dense matrix in `DensityPreconditioner`. A larger one saves iterations, but the
# cost of its factors grows as the cube.
_SMALL_DENSITY = 150  # a ρ with up to so many elements is coupled in full
_COUPLED_COHERENCES = 400  # the most coherences that join the populations of a larger one


def grid_sums(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """Return Σ_j (l_j, r_j)/(iω + γ_j) as (transition, side), at the chemical potentials `mu`.

    It includes the part of a wide band that acts without delay.
    """
    inverse = 1 / (1j * bohr[:, None] + modes.decay(mu)[family])
    sums = [np.sum(side[family] * inverse, axis=1) for side in (modes.left, modes.right)]
    return np.stack(sums, axis=1) + modes.flat[family, None] / 4


def log_rates(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """Return the logarithms of the true rates, for which the real parts of `grid_sums` stand.

    `mu` is given as (…, lead), and the result as (…, transition, side). A logarithm stays finite
    where the rate itself would underflow.
    """
    lead = modes.lead[family]
    sign = modes.sign[family]
    energy = sign * bohr.real - mu[..., lead]  # of the lead's electron, from its μ
    logs = np.empty((*energy.shape, 2))
    for index, grid in enumerate(modes.grids):
        of_lead = lead == index
        exponents = (sign[of_lead] * energy[..., of_lead] / grid.kT)[..., None] * [-1, 1]
        # A fitted band can dip below zero, by less than its reported error.
        log_band = np.log(np.abs(grid.band(energy[..., of_lead])) / 2 + 1e-300)
        logs[..., of_lead, :] = log_band[..., None] + log_expit(exponents)
    return logs


def decay_corrections(family: int, bohr: Array, modes: Modes, mu: Array) -> Array:
    """Return what to add to one family's γ_j, as (node, transition), to get the true rates.

    The grid's errors on the two sides are equal and opposite, and a pole of the Fermi function has
    l = −r. So one such pole can take up both errors. The one that contributes most is chosen, and
    it hardly changes.
    """
    families = np.full(bohr.size, family)
    transition = np.arange(bohr.size)
    true_rates = np.exp(log_rates(families, bohr, modes, mu))
    # With the second sign turned, either side says what the sum over l_j lacks. The side with the
    # smaller rate says it with less rounding.
    missing = (true_rates - grid_sums(families, bohr, modes, mu).real) * [1, -1]
    missing = missing[transition, true_rates.argmin(axis=1)]
    left = modes.left[family]
    decay = modes.decay(mu)[family, :, None] + 1j * bohr
    of_fermi_poles = np.where(left == -modes.right[family], left, 0)
    node = np.abs(of_fermi_poles[:, None] / decay).argmax(axis=0)
    wanted_inverse = 1 / decay[node, transition] + missing / left[node]
    corrections = np.zeros_like(decay)
    corrections[node, transition] = 1 / wanted_inverse - decay[node, transition]
    return corrections


class DensityPreconditioner:
    """An approximate inverse of the equation for ρ alone, which preconditions iterative solves.

    It inverts shift + i[H, ·] − K in the eigenbasis of H. The kernel K is the path from ρ to the
    first tier and back, plus any dissipator. The populations and the slowest coherences are coupled
    in full, and that is all of a small ρ. The other coherences keep only their diagonal.

    Args:
        operators: The system's operators, in the eigenbasis.
        elements: The row and the column of each stored element of ρ.
        shift: The s of the resolvent (s − A)⁻¹ that is being solved for.
        response: The first tier, summed over each family, for each element of D·ρ and of ρ·D. It is
            given as (side, family, row, column).
        diagonal: The diagonal of the whole operator, for each element of ρ.
        odd: Whether an operator of odd fermion parity takes the place of ρ.

    Attributes:
        factored: The factors of the coupled part.
        source: The vector for which `solve` gives the steady ρ at shift 0; see `TraceFixed`.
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
        is_population = rows == columns
        bohr = operators.energies[rows] - operators.energies[columns]
        # A spectrum's shift lies among the Bohr frequencies, and the slow coherences are those that
        # are in resonance with it. Populations always come first.
        detuning = np.where(is_population, -1, np.abs(bohr + np.imag(shift)))
        most = np.count_nonzero(is_population) + _COUPLED_COHERENCES
        limit = np.partition(detuning, most)[most] if rows.size > most else np.inf
        if rows.size > _SMALL_DENSITY:  # Coherences much faster than the rates gain nothing.
            limit = min(limit, operators.rate)
        is_slow = detuning < limit
        self._slow = slow = np.flatnonzero(is_slow)
        matrix = -_kernel(operators, rows[slow], columns[slow], response, odd)
        matrix[np.diag_indices(slow.size)] += shift + 1j * bohr[slow]
        is_singular = shift == 0 and not odd  # because the trace is conserved
        self.factored = TraceFixed(matrix, is_population[slow] & is_singular, operators.rate)
        self.source = np.zeros(rows.size, dtype=complex)
        self.source[slow] = self.factored.source
        self._inverse = 1 / np.where(is_slow, 1, diagonal)

    def solve(self, b: Array) -> Array:
        """Apply the approximate inverse to `b`, which has a number for each element of ρ."""
        x = self._inverse * b
        if self._slow.size:
            x[self._slow] = self.factored.solve(b[self._slow])
        return x


def _kernel(operators: BlockOperators, a: Array, b: Array, response: Array, odd: bool) -> Array:
    """Return the preconditioner's K between the elements of ρ with rows `a` and columns `b`."""
    back_left, back_right = rule.factors(odd)[1]  # of D† φ and of φ D†
    kernel = np.zeros((a.size, a.size), dtype=complex)
    same_column = np.nonzero(b[:, None] == b)
    same_row = np.nonzero(a[:, None] == a)
    blocks = operators.blocks
    row_blocks = np.ix_(blocks.of_state[a], blocks.of_state[a])
    column_blocks = np.ix_(blocks.of_state[b], blocks.of_state[b])
    for D, left, right in zip(operators.D, *response, strict=True):
        # The terms D† D ρ and ρ D D† change only one index of ρ.
        kernel[same_column] += back_left * _there_and_back(D.T, left.T, a, b, same_column)
        kernel[same_row] += back_right * _there_and_back(D, right, b, a, same_row)
        # The terms D† ρ D and D ρ D† change both. D leads from the element `before` to `after`.
        moves = blocks.coarse(D != 0)
        after, before = np.nonzero(moves[row_blocks] & moves[column_blocks])
        of_rows = D[a[after], a[before]]
        of_columns = D[b[after], b[before]]
        between = a[after], b[before]  # the element of the first tier on the way
        kernel[before, after] += back_left * of_rows.conj() * right[between] * of_columns
        kernel[after, before] += back_right * of_rows * left[between] * of_columns.conj()
    return kernel + operators.dissipator(a, b) if len(operators.jumps) else kernel


def _there_and_back(
    D: Array, weights: Array, moved: Array, fixed: Array, pairs: tuple[Array, ...]
) -> Array:
    """Return Σ_i D*[moved[to], i] · weights[fixed[to], i] · D[moved[start], i] for each pair.

    `pairs` lists elements of ρ as (to, start). Their index `fixed` is the same, and the other one,
    `moved`, changes by way of the state i.
    """
    to, start = pairs
    # Only the few states that D reaches from each one are summed over.
    reached = np.argsort(D == 0, axis=1, kind="stable")[:, : np.count_nonzero(D, axis=1).max()]
    inner = reached[moved[to]]
    through = D[moved[to, None], inner].conj() * D[moved[start, None], inner]
    return np.einsum("pi,pi->p", through, weights[fixed[to, None], inner])
