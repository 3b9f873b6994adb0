"""The steady states of many small devices at once, where Python's overhead would dominate.

The devices are the *points* of a map. They share their couplings and grids, and differ only in
their energies and chemical potentials. A map takes a fifth to a tenth of the time that its points
would one by one.

With one tier, and only populations in ρ, the steady state is that of a rate equation (`by_rates`).
With two, A y = 0 is solved by block elimination (`by_elimination`), as
`hierarchy/two_tiers/resolvent.py` does for one device. In the terms of `hierarchy/rule.py`:

1. The second tier is diagonal in the eigenbasis of H, so φ_jk is its source divided by
   iL + γ_j + γ_k. Putting that into the first tier gives it a self-energy.
2. Solving the first tier gives φ_j as a linear function of ρ.
3. What remains is a small linear system for ρ, with Tr ρ = 1.

The same factors give dI/dV, since A ∂y/∂V = −(∂A/∂V) y.

A *family* is one channel d of a lead and one sign σ, with the operator D = d† or d. A mode j is a
family and one *node* of its grid. D acts from two *sides*, with the weights l_j on the left and r_j
on the right. An *element* is one stored matrix element of a tier, for one family or pair of them.
The *frame* holds the system's operators as maps between the elements of the tiers.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dynamics.arrays import Array, LinearMap
from dynamics.grids.grid import Modes
from dynamics.hierarchy.rates import log_rates
from dynamics.hierarchy.two_tiers.generator import stationary_populations
from dynamics.hierarchy.two_tiers.markov import currents
from dynamics.hierarchy.two_tiers.operators import SystemOperators, dense
from dynamics.integrators.linear_systems import Factored

# How many numbers of the second tier are worked on at a time. More would save Python's overhead,
# but would not stay in the processor's cache.
_CHUNK = 2**17


class Points(NamedTuple):
    """The parameters in which the devices of a batch differ."""

    energies: Array  # the eigenvalues of H, as (point, state)
    mu: Array  # the chemical potentials, as (point, lead)
    shares: Array  # each lead's share of the bias, dμ/dV, as (point, lead)

    def some(self, chosen: Array | slice) -> "Points":
        """Return the points that an index, a mask or a slice selects."""
        return Points(self.energies[chosen], self.mu[chosen], self.shares[chosen])


def by_rates(frame: SystemOperators, modes: Modes, points: Points, step: float) -> Array:
    """Solve one tier at each point, for a ρ that holds only populations.

    Return a row for each point, with the current from each lead, ρ, and dI/dV of each lead. That
    slope is a central difference, for which the bias moves by ±`step`.
    """
    tier = frame.sectors.tiers[1]  # Each of its elements is one transition.
    strengths = 2 * (currents(frame, modes) * frame.flow.conj()).real  # as (lead, transition)
    bohr = points.energies[:, tier.row] - points.energies[:, tier.column]
    sign = modes.sign[tier.label]
    # The first axis of these arrays is the bias: V, V + step and V − step.
    mu = points.mu + step * np.multiply.outer([0, 1, -1], points.shares)
    logs = log_rates(tier.label, bohr, modes, mu)[..., 0]
    rho = stationary_populations(frame, logs)
    current, above, below = (sign * np.exp(logs) * rho[..., tier.column]) @ strengths.T
    return np.concatenate([current, rho[0], (above - below) / (2 * step)], axis=1)


def by_elimination(frame: SystemOperators, modes: Modes, points: Points) -> tuple[Array, Array]:
    """Solve two tiers at each point. Return rows like those of `by_rates`, and a flag for each.

    The flag is False if the steady state is seen to be unstable. It comes from the sign of a
    determinant, and so only shows whether an odd number of real eigenvalues of A is positive.
    """
    numbers_per_point = frame.sectors.tiers[2].size * modes.count**2
    chunk_size = max(1, _CHUNK // numbers_per_point)
    elimination = _BatchElimination(frame, modes)
    solutions = [
        elimination.solve(points.some(slice(start, start + chunk_size)))
        for start in range(0, len(points.mu), chunk_size)
    ]
    rows, is_stable = zip(*solutions, strict=True)
    return np.concatenate(rows), np.concatenate(is_stable)


class _BatchElimination:
    """The elimination of two tiers for a steady state, with all that the points share.

    A steady state is Hermitian. So ρ is written as real numbers, its *components*, and the other
    tiers hold only their half with σ_j = +. Their arrays are (element, point, node, …): the frame's
    maps act on the first axis, and leave the points alone just as they do the nodes.
    """

    def __init__(self, frame: SystemOperators, modes: Modes) -> None:
        self._frame = frame
        self._modes = modes
        sectors = frame.sectors
        top, first, second = sectors.tiers
        self._first_half = first.size // 2  # the number of elements with σ_j = +
        self._second_half = second.size // 2
        # −i(l, r) as (family, side, node), and then for the mode k of each element of φ_jk.
        weights = -1j * np.stack([modes.left, modes.right], axis=1)
        self._weights = weights[sectors.newest[1]]
        self._older_family = second.label[: self._second_half] // sectors.families  # that of j
        # The first tier has a block for each family. These tell where each element is in those.
        slots, width = frame.slots
        self._family, self._place = np.divmod(slots[: self._first_half], width)

        # This matrix takes the real components to the elements of a Hermitian ρ.
        identity = np.eye(top.size)
        self._to_rho = (0.5 + 0.5j) * identity + (0.5 - 0.5j) * identity[sectors.mirrored[0]]
        # Each component of ρ is a source for φ_j. A wide band also adds to Σ_j φ_j without delay.
        raised = dense(frame.up[0]).reshape(first.size, 2, -1) @ self._to_rho
        sources = weights[first.label].transpose(0, 2, 1) @ raised
        self._first_tier_sources = sources[: self._first_half, None]
        self._instant_part = -0.25j * modes.flat[first.label, None] * raised.sum(axis=1)
        # These take Σ_j φ_j to the change of the components, and to the currents.
        self._to_components = np.linalg.solve(self._to_rho, dense(frame.down[0]))
        self._to_currents = currents(frame, modes)
        # Adding source·Tr ρ = source to the equation of ρ fixes its trace.
        self._trace = top.row == top.column
        self._trace_source = self._trace * frame.operators.rate / top.dimension

    def solve(self, points: Points) -> tuple[Array, Array]:
        """Return the rows and flags of `by_elimination` for these points."""
        frame = self._frame
        modes = self._modes
        first_family = frame.sectors.newest[0]
        older = self._older_family
        newer = frame.sectors.newest[1][: self._second_half]
        energies = points.energies.T
        # iL on each tier, as (element, point).
        iL = [1j * (energies[tier.row] - energies[tier.column]) for tier in frame.sectors.tiers]
        # The rate γ_j holds −iσμ. It is (family, point, node), and dγ_j/dV is (family, point).
        shifts = -1j * modes.sign[:, None] * points.mu.T[modes.lead]
        rates = modes.decay(0 * points.mu[0])[:, None] + shifts[..., None]
        rate_slopes = -1j * modes.sign[:, None] * points.shares.T[modes.lead]

        # Step 1: 1/(iL + γ_j + γ_k), as (element, point, node of j, node of k).
        without_newer = iL[2][: self._second_half, :, None] + rates[older]
        second_inverse = np.reciprocal(without_newer[..., None] + rates[newer, :, None])

        # Step 2: φ_j and Σ_j φ_j for each component of ρ, which is the last axis.
        first_diagonal = iL[1][..., None] + rates[first_family]
        solve_first, signs = self._first_tier_solver(first_diagonal, second_inverse)
        response = solve_first(np.repeat(self._first_tier_sources, len(points.mu), axis=1))
        summed_response = self._sum_over_nodes(response) + self._instant_part[:, None]

        # Step 3: the matrix for the components of ρ, as (point, row, column).
        matrix = np.linalg.solve(self._to_rho, iL[0].T[..., None] * self._to_rho).real
        matrix += np.outer(self._trace_source, self._trace) - self._change_of_rho(summed_response)
        rho = np.linalg.solve(matrix, self._trace_source)
        phi = np.einsum("epjr,pr->epj", response, rho)

        # The bias enters A only through the rates, so (∂A/∂V) y is a source on φ_j and on φ_jk. It
        # changes Σ_j φ_j at fixed ρ, and that in turn changes ρ.
        source = -rate_slopes[first_family[: self._first_half], :, None] * phi
        second_slopes = (rate_slopes[older] + rate_slopes[newer])[..., None, None]
        source -= self._through_second_tier(phi, second_inverse * second_inverse * second_slopes)
        slope_at_fixed_rho = self._sum_over_nodes(solve_first(source[..., None]))
        rho_slope = np.linalg.solve(matrix, self._change_of_rho(slope_at_fixed_rho))[..., 0]

        summed_phi = np.einsum("epr,pr->ep", summed_response, rho)
        slope_through_rho = np.einsum("epr,pr->ep", summed_response, rho_slope)
        columns = [
            self._to_currents @ summed_phi,
            frame.rotate(0, self._to_rho @ rho.T, False),
            self._to_currents @ (slope_through_rho + slope_at_fixed_rho[..., 0]),
        ]
        is_stable = signs * np.linalg.slogdet(matrix)[0] > 0
        return np.concatenate(columns).T, is_stable

    def _sum_over_nodes(self, phi: Array) -> Array:
        """Return Σ_j φ_j for both signs σ, as (element, point, …), from the half with σ = +."""
        return self._frame.sectors.completed(1, phi.sum(axis=2))

    def _change_of_rho(self, summed_phi: Array) -> Array:
        """Return what Σ_j φ_j adds to dρ/dt, as (point, component, source)."""
        return (self._to_components @ summed_phi.transpose(1, 0, 2)).real

    def _through_second_tier(self, phi: Array, factors: Array) -> Array:
        """Return what the first tier gets back from the second, as (element, point, node).

        `phi` is raised to φ_jk, multiplied by `factors` as (element, point, node of j, node of k),
        and lowered again to φ_j.
        """
        frame = self._frame
        sectors = frame.sectors
        half = self._second_half
        whole = sectors.completed(1, phi)
        raised = (frame.up[1] @ whole.reshape(len(whole), -1)).reshape(-1, 2, *phi.shape[1:])
        summed = np.sum(raised[:half] * self._sum_over_newer(factors), axis=1)
        if sectors.exchange:  # φ_jk is also fed by φ_k.
            swapped = sectors.swapped[:half]
            exchanged = factors @ raised[swapped].transpose(0, 2, 3, 1)
            summed -= np.einsum("epjs,esj->epj", exchanged, self._weights[swapped])
        lowered = frame.down[1] @ sectors.completed(2, summed).reshape(2 * half, -1)
        return lowered[: self._first_half].reshape(phi.shape)

    def _sum_over_newer(self, factors: Array) -> Array:
        """Return −i Σ_k (l_k, r_k)·`factors`_jk, as (element, side, point, node of j)."""
        elements, points, nodes, _ = factors.shape
        by_newer = factors.reshape(elements, -1, nodes).transpose(0, 2, 1)
        return (self._weights[:elements] @ by_newer).reshape(elements, 2, points, nodes)

    def _first_tier_solver(
        self, diagonal: Array, second_inverse: Array
    ) -> tuple[LinearMap, Array | float]:
        """Return the inverse on the first tier, and the sign of its determinant at each point.

        The second tier is eliminated. `diagonal` is iL + γ_j, as (element, point, node), and the
        inverse acts on arrays (element, point, node, source).
        """
        frame = self._frame
        sectors = frame.sectors
        elements, points, nodes, _ = second_inverse.shape
        sums = self._sum_over_newer(second_inverse).reshape(elements, 2, -1)
        sums = sectors.completed(2, sums, lambda half: -half[:, ::-1].conj())
        sums -= 0.25j * self._modes.flat[sectors.newest[1], None, None]  # a wide band's half of f
        # Each φ_j has a block, as (family, point and node, row, column).
        blocks = frame.blocks(diagonal.reshape(len(diagonal), -1), sums)[: sectors.families // 2]
        if sectors.exchange:
            return self._solver_with_exchange(blocks, second_inverse)
        inverse = np.linalg.inv(blocks)

        def solve(sources: Array) -> Array:
            padded = np.zeros((*blocks.shape[:3], sources.shape[3]), dtype=complex)
            by_element = sources.reshape(self._first_half, points * nodes, -1)
            padded[self._family, :, self._place] = by_element
            return (inverse @ padded)[self._family, :, self._place].reshape(sources.shape)

        # The blocks with σ = − are the complex conjugates of these, so the determinant is positive.
        return solve, 1.0

    def _solver_with_exchange(
        self, blocks: Array, second_inverse: Array
    ) -> tuple[LinearMap, Array]:
        """Return the same as `_first_tier_solver`, for `heom2`.

        Its exchange term ties each φ_j to every φ_k, and to their adjoints. So each point has one
        real matrix for the real and imaginary parts of the whole tier, which is factored.
        """
        half = self._first_half
        elements, points, nodes, _ = second_inverse.shape
        swapped = self._frame.sectors.swapped[:elements]
        weights = self._weights[swapped, :, None, :, None] * second_inverse[:, None]
        # The axes are (row, column, real or imaginary part of φ_k, point, node of j, node of k).
        matrix = self._real_exchange_paths @ weights.reshape(2 * elements, -1)
        matrix = matrix.reshape(half, half, 2, points, nodes, nodes)

        # The blocks go where j = k, times 1 for the real part and times i for the imaginary part.
        row, column = np.nonzero(self._family[:, None] == self._family)
        entries = blocks[self._family[row], :, self._place[row], self._place[column]]
        same_node = np.einsum("rcipjj->rcipj", matrix)  # a view
        same_node[row, column] += np.array([[[1]], [[1j]]]) * entries.reshape(-1, 1, points, nodes)

        # With the rows last, viewing the numbers as real splits each row into its two parts.
        transposes = np.ascontiguousarray(matrix.transpose(3, 1, 5, 2, 0, 4)).view(float)
        factors = [Factored(transpose.reshape(2 * half * nodes, -1).T) for transpose in transposes]

        def solve(sources: Array) -> Array:
            by_point = np.ascontiguousarray(sources.transpose(1, 3, 0, 2))
            reals = by_point.view(float).reshape(points, sources.shape[3], -1)
            solved = np.array(
                [factored.solve(b.T).T for factored, b in zip(factors, reals, strict=True)]
            )
            return solved.view(complex).reshape(by_point.shape).transpose(2, 0, 3, 1)

        return solve, np.array([factored.sign() for factored in factors])

    @cached_property
    def _real_exchange_paths(self) -> Any:
        """The sparse map from weights on the second tier to the matrix of φ_k → φ_jk → φ_j.

        It is the frame's `exchange_paths`, rewritten for Hermitian states. That matrix then has a
        column for the real and one for the imaginary part of each element of φ_k with σ = +.
        """
        half = self._first_half
        paths = csr_array(self._frame.exchange_paths[1])
        row_starts = 2 * half * np.arange(half)[:, None]
        adjoints = self._frame.sectors.mirrored[1][:half]
        from_plus = paths[(row_starts + np.arange(half)).ravel()]
        from_minus = paths[(row_starts + adjoints).ravel()]
        interleaved = np.arange(2 * half**2).reshape(2, -1).T.ravel()
        by_part = vstack([from_plus + from_minus, 1j * (from_plus - from_minus)])
        return csr_array(by_part)[interleaved]
