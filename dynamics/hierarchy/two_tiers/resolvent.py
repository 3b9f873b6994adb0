"""Solve (s − A) x = b for one or two tiers, by eliminating them from the last to the first.

A is the generator of the hierarchy, and s is called the shift. With L = [H, ·], the equations are

    (s + iL) ρ                + i Σ_j [D_j†, φ_j]                                 = b
    (s + iL + γ_j) φ_j        + i (l_j D_j ρ − r_j ρ D_j) + i Σ_k {D_k†, φ_jk}    = b_j
    (s + iL + γ_j + γ_k) φ_jk + i (l_k D_k φ_j + r_k φ_j D_k) − (j ↔ k)           = b_jk

A mode j of the leads has the operator D_j, the complex rate γ_j, and the weights l_j and r_j. The
part "− (j ↔ k)" repeats the term before it with the two modes swapped. It is the *exchange* term,
which `heom2` has and `scba` lacks. `born` has no φ_jk at all.

1. In the eigenbasis of H the last tier is diagonal: φ_jk is its source over s + iL + γ_j + γ_k.
2. Inserting that into the equation of φ_j gives it a self-energy. In `scba` each φ_j then has a
   small matrix of its own. Its inverse is U(ω) = [i(L − ω) + Σ(ω)]⁻¹ at −iω = s + γ_j, which is
   Eq. (13) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014).
3. Inserting φ_j into the equation of ρ leaves one dense system, as in Eqs. (9) and (10). Its
   solution is substituted back into φ_j and φ_jk.

The exchange term of `heom2` couples the matrices of step 2. They are factored together while that
is cheap, which more than halves the time for a dot. Otherwise the solve without that term
preconditions GMRES.

The terms come from `generator.py`. Its `decay[n]` belongs to tier n, but its other members with an
index n belong to the coupling between the tiers n and n + 1: `sides` multiplies tier n by D from
the left and from the right, and `drive` weights those with l and r. On the way back, `total` sums
tier n + 1 over its last mode, and `feedback` applies D†. `instant` is the part of a wide band that
acts without delay, and `frame` holds D and D† as matrices on the stored elements.
"""

from typing import Protocol

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator
from dynamics.hierarchy.two_tiers.operators import dense
from dynamics.integrators.linear_systems import Factored, solve_iteratively

# The largest first tier of `heom2` that is factored as one dense matrix. That costs the cube of its
# size once, where GMRES costs several iterations in every solve.
DIRECT_UNKNOWNS = 1000
# The error allowed to GMRES, relative to the generator's accuracy. A smaller one takes more
# iterations, and leaves more of that accuracy to the callers, which treat the solve as exact.
_GMRES_ERROR_SHARE = 1e-3


class Elimination:
    """The factors of shift − A. Calling it with the tiers of b returns those of (shift − A)⁻¹ b.

    With `hermitian`, the shift must be real and b Hermitian. The second tier is then passed and
    returned as its half with σ_j = +, which halves the work.

    Attributes:
        top: The factored system that is left for ρ.
    """

    def __init__(self, generator: TwoTierGenerator, shift: complex, hermitian: bool) -> None:
        self._generator = generator
        self._hermitian = hermitian
        self._iterates = False
        self._first_tier: _FirstTierInverse
        sectors = generator.sectors
        diagonal = shift + generator.decay[1]
        if sectors.depth == 1:
            self._first_tier = _Diagonal(generator, diagonal)
        else:
            self._rows = slice(sectors.tiers[2].size // 2 if hermitian else None)
            self._last_inverse = 1 / (shift + generator.decay[2][self._rows])
            # Σ_k −i(l_k, r_k)/(s + iL + γ_j + γ_k), as (element, side, node of j).
            sums = generator.weights[1][self._rows] @ self._last_inverse.transpose(0, 2, 1)
            if hermitian:
                # Conjugation turns left into right, and −i into i.
                sums = sectors.completed(2, sums, lambda half: -half[:, ::-1].conj())
            blocks = generator.frame.blocks(diagonal[:, 0], sums + generator.instant[1][..., None])
            if sectors.exchange and diagonal.size <= DIRECT_UNKNOWNS:
                self._first_tier = _Coupled(generator, blocks, self._last_inverse, hermitian)
            else:
                self._first_tier = _NodeByNode(generator, blocks, hermitian)
                self._iterates = sectors.exchange
        response, kernel = self._first_tier.kernel()
        instant_on_both_sides = generator.instant[0] * [1, 1]
        self.top = generator.frame.top(shift, response + instant_on_both_sides, kernel)

    def __call__(self, sources: list[Array]) -> list[Array]:
        generator = self._generator
        if len(sources) == 2:
            return self._solve_first_tiers(sources[0], sources[1])
        second_tier = self._last_inverse * sources[2]
        phi_source = sources[1] + self._feedback(generator.total(1, second_tier))
        if self._iterates:
            phi_source += self._exchange_source(self._solve_first_tiers(sources[0], phi_source)[1])
        rho, phi = self._solve_first_tiers(sources[0], phi_source)
        driven = generator.drive(1, generator.sides(1, phi), self._rows)
        driven *= self._last_inverse
        second_tier += driven
        return [rho, phi, second_tier]

    def sign(self) -> float | None:
        """Return the sign of det(shift − A) for a real shift, or None if the solves iterate."""
        if self._iterates:
            return None
        return float(np.sign(np.real(self._first_tier.sign() * self.top.sign())))

    def _feedback(self, total: Array) -> Array:
        """Return what the second tier, summed over its last node, adds to the source of φ_j."""
        if self._hermitian:
            total = self._generator.sectors.completed(2, total)
        return self._generator.feedback(1, total)

    def _solve_first_tiers(self, rho_source: Array | float, phi_source: Array) -> list[Array]:
        """Return ρ and φ_j from their sources, once any second tier is eliminated."""
        generator = self._generator
        phi_without_rho = self._first_tier.solve(phi_source)
        feedback = generator.feedback(0, generator.total(0, phi_without_rho))
        rho = self.top.solve((rho_source + feedback).ravel()).reshape(feedback.shape)
        return [rho, phi_without_rho + self._first_tier.response(rho)]

    def _exchange_source(self, phi_without_exchange: Array) -> Array:
        """Return what the exchange term adds to the source of φ_j in the full solution.

        With E for that term and S for the solve without it, GMRES finds the full φ from
        φ − S·E·φ = `phi_without_exchange`. The result is E·φ.
        """
        generator = self._generator
        swapped = generator.sectors.swapped[self._rows]  # where φ_kj is, for each element of φ_jk
        weights = generator.weights[1][swapped]
        scale = generator.scales[1]
        # GMRES must combine Hermitian vectors with real factors only.
        dtype = float if self._hermitian else complex

        def as_vector(phi: Array) -> Array:
            return (phi / scale).ravel().view(dtype)

        def exchange(vector: Array) -> Array:
            phi = vector.view(complex).reshape(scale.shape) * scale
            summed = generator.sides(1, phi)[swapped] @ self._last_inverse.transpose(0, 2, 1)
            return -self._feedback(np.sum(summed * weights, axis=1))

        def apply(vector: Array) -> Array:
            return vector - as_vector(self._solve_first_tiers(0.0, exchange(vector))[1])

        accuracy = _GMRES_ERROR_SHARE * generator.accuracy
        return exchange(solve_iteratively(apply, as_vector(phi_without_exchange), accuracy))


class _FirstTierInverse(Protocol):
    """The solver of the equation for φ_j, with any second tier eliminated from it."""

    _generator: TwoTierGenerator

    def solve(self, source: Array) -> Array:
        """Return the φ_j that this source gives at ρ = 0. Both are (element, 1, node)."""

    def kernel(self) -> tuple[Array | float, Array | None]:
        """Return the round trip ρ → φ_j → ρ in two parts, as `SystemOperators.top` takes it.

        One is weights on the first tier's (element, side), and the other a matrix on ρ.
        """

    def response(self, rho: Array) -> Array:
        """Return the φ_j that ρ drives when there is no other source."""
        return self.solve(self._generator.drive(0, self._generator.sides(0, rho)))

    def sign(self) -> complex:
        """Return the sign of the equation's determinant, for a real shift.

        It is 1 if the families are solved one by one, since they come in conjugate pairs.
        """
        return 1


class _Diagonal(_FirstTierInverse):
    """The first tier of `born`, which is also the last and so only needs a division."""

    def __init__(self, generator: TwoTierGenerator, diagonal: Array) -> None:
        self._generator = generator
        self._inverse = 1 / diagonal

    def solve(self, source: Array) -> Array:
        return self._inverse * source

    def kernel(self) -> tuple[Array | float, Array | None]:
        return np.sum(self._generator.weights[0] * self._inverse, axis=2), None


class _NodeByNode(_FirstTierInverse):
    """The first tier without the exchange term, where each φ_j is U(ω) times its source.

    `blocks` (family, node, row, column) holds U(ω)⁻¹. For a Hermitian state, only the families with
    σ = + are inverted.
    """

    def __init__(self, generator: TwoTierGenerator, blocks: Array, hermitian: bool) -> None:
        self._generator = generator
        self._hermitian = hermitian
        slot = generator.frame.slots[0]  # the row of each element in its family's small matrix
        self._propagators = np.linalg.inv(blocks[: len(blocks) // 2] if hermitian else blocks)
        self._slot = slot[: slot.size // 2] if hermitian else slot

    def solve(self, source: Array) -> Array:
        families, nodes, width, _ = self._propagators.shape
        padded = np.zeros((families * width, nodes), dtype=complex)
        padded[self._slot] = source[: self._slot.size, 0]
        columns = np.ascontiguousarray(padded.reshape(families, width, nodes).transpose(0, 2, 1))
        solved = (self._propagators @ columns[..., None])[..., 0]
        phi = solved.transpose(0, 2, 1).reshape(-1, 1, nodes)[self._slot]
        return self._generator.sectors.completed(1, phi) if self._hermitian else phi

    def kernel(self) -> tuple[Array | float, Array | None]:
        frame = self._generator.frame
        modes = self._generator.modes
        families, nodes, width, _ = self._propagators.shape
        weights = -1j * np.stack([modes.left, modes.right], axis=1)[:families]
        summed = weights @ self._propagators.reshape(families, nodes, -1)
        response = frame.first_tier_response(summed.reshape(-1, 2, width, width))
        if self._hermitian:
            transposed = frame.sectors.mirrored[0]
            response = frame.sectors.completed(1, response, lambda half: half[:, transposed].conj())
        return 0.0, frame.down[0] @ response


class _Coupled(_FirstTierInverse):
    """The first tier of `heom2`, factored as one dense matrix over all (element, node).

    `blocks` holds U(ω)⁻¹, and `last_inverse` is 1/(s + iL + γ_j + γ_k). For a Hermitian state, only
    the half with σ = + is solved for. The exchange term ties that half to its conjugate, so the
    unknowns are then its real and imaginary parts.
    """

    def __init__(
        self, generator: TwoTierGenerator, blocks: Array, last_inverse: Array, hermitian: bool
    ) -> None:
        self._generator = generator
        self._hermitian = hermitian
        size = generator.shapes[1][0]
        self._rows = size // 2 if hermitian else size
        self._factored = Factored(self._matrix(blocks, last_inverse))
        # Solve once for the φ_j that each element of ρ drives.
        sides = dense(generator.frame.up[0]).reshape(size, 2, -1)
        driven = generator.weights[0].transpose(0, 2, 1) @ sides
        if hermitian:
            # Each element of ρ is a Hermitian matrix plus i times another.
            adjoint = driven[..., generator.sectors.mirrored[0]]
            real_part = self._solve_many((driven + adjoint) / 2)
            imaginary_part = self._solve_many((driven - adjoint) / 2j)
            self._response = (real_part + 1j * imaginary_part)[:, None]
        else:
            self._response = self._solve_many(driven)[:, None]

    def solve(self, source: Array) -> Array:
        return self._solve_many(source.transpose(0, 2, 1)).transpose(0, 2, 1)

    def response(self, rho: Array) -> Array:
        return self._response @ rho.ravel()

    def kernel(self) -> tuple[Array | float, Array | None]:
        return 0.0, self._generator.frame.down[0] @ self._response.sum(axis=(1, 2))

    def sign(self) -> complex:
        return self._factored.sign()

    def _matrix(self, blocks: Array, last_inverse: Array) -> Array:
        """Return the matrix of the equation: the exchange term, plus U(ω)⁻¹ on its diagonal."""
        generator = self._generator
        sectors = generator.sectors
        rows = self._rows
        size, _, nodes = generator.shapes[1]
        swapped = sectors.swapped[: len(last_inverse)]
        weights = generator.weights[1][swapped, :, :, None] * last_inverse[:, None]
        all_paths, half_of_paths = generator.frame.exchange_paths
        paths = half_of_paths if self._hermitian else all_paths
        # The axes are (element of φ_j, element of φ_k, node of j, node of k).
        matrix = (paths @ weights.reshape(-1, nodes**2)).reshape(rows, size, nodes, nodes)
        slot, width = generator.frame.slots
        family, place = np.divmod(slot, width)
        row, column = np.nonzero(family[:rows, None] == family)
        node = np.arange(nodes)
        direct = blocks[family[row], :, place[row], place[column]]
        matrix[row[:, None], column[:, None], node, node] += direct
        matrix = matrix.transpose(1, 3, 0, 2)  # by columns, as LAPACK wants it
        if self._hermitian:
            # plus·φ + minus·φ* = (plus + minus)·Re φ + i(plus − minus)·Im φ
            plus = matrix[:rows]
            minus = matrix[sectors.mirrored[1][:rows]]
            matrix = np.stack([plus + minus, 1j * (plus - minus)], axis=2)
        matrix = np.ascontiguousarray(matrix).reshape(size * nodes, -1)
        return (matrix.view(float) if self._hermitian else matrix).T

    def _solve_many(self, sources: Array) -> Array:
        """Return the solutions for several sources. Both are (element, node, source)."""
        count = sources.shape[2]
        columns = np.ascontiguousarray(sources[: self._rows].reshape(-1, count).T)
        if not self._hermitian:
            return self._factored.solve(columns.T).reshape(sources.shape)
        real_solutions = self._factored.solve(columns.view(float).T)
        half = real_solutions.T.view(complex).T
        return self._generator.sectors.completed(1, half.reshape(self._rows, -1, count))
