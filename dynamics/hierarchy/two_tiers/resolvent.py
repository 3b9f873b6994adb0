"""(s − A)⁻¹ by elimination, from the last tier up.

In the eigenbasis of H the last tier is diagonal. Eliminating it leaves each φ_j of `scba` a small
block of its own, the paper's U(ω). The exchange term of `heom2` couples those blocks: they are
then factored together while that is cheap, which more than halves the time for a dot, and otherwise
serve as a preconditioner.
"""

from typing import Protocol

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator
from dynamics.hierarchy.two_tiers.operators import dense
from dynamics.integrators.linear_systems import Factored, solve_iteratively

DIRECT_UNKNOWNS = 1000


class Elimination:
    """Call it with the tiers of b to get those of x, where (shift − A) x = b.

    With `physical`, the shift is real and b Hermitian. The second tier then comes and goes as its
    half with σ_j = +, which halves the work.
    """

    def __init__(self, generator: TwoTierGenerator, shift: complex, physical: bool) -> None:
        self._generator, self._physical = generator, physical
        sectors, own = generator.sectors, shift + generator.decay[1]
        self._iterate = False
        self._first: _FirstTierInverse
        if sectors.depth == 1:
            self._first = _Diagonal(generator, own)
        else:
            self._rows = slice(sectors.tiers[2].size // 2 if physical else None)
            self._last = 1 / (shift + generator.decay[2][self._rows])
            sums = generator.weights[1][self._rows] @ self._last.transpose(0, 2, 1)
            if physical:
                # Conjugation turns left into right, and −i into i.
                sums = sectors.completed(2, sums, lambda half: -half[:, ::-1].conj())
            blocks = generator.frame.blocks(own[:, 0], sums + generator.instant[1][..., None])
            if sectors.exchange and own.size <= DIRECT_UNKNOWNS:
                self._first = _Coupled(generator, blocks, self._last, physical)
            else:
                self._first = _NodeByNode(generator, blocks, physical)
                self._iterate = sectors.exchange
        response, kernel = self._first.kernel()
        self.top = generator.frame.top(shift, response + generator.instant[0] * [1, 1], kernel)

    def __call__(self, given: list[Array]) -> list[Array]:
        generator = self._generator
        if len(given) == 2:
            return self._upper(*given)
        last = self._last * given[2]
        source = given[1] + self._feedback(generator.total(1, last))
        if self._iterate:
            source += self._exchange_source(self._upper(given[0], source)[1])
        rho, phi = self._upper(given[0], source)
        driven = generator.drive(1, generator.sides(1, phi), self._rows)
        driven *= self._last
        last += driven
        return [rho, phi, last]

    def sign(self) -> float | None:
        """Of the determinant, for a real shift; None if the factors do not tell."""
        return (
            None if self._iterate else float(np.sign(np.real(self._first.sign() * self.top.sign())))
        )

    def _feedback(self, total: Array) -> Array:
        if self._physical:
            total = self._generator.sectors.completed(2, total)
        return self._generator.feedback(1, total)

    def _upper(self, top_source: Array | float, source: Array) -> list[Array]:
        """ρ and φ_j, once the last tier is eliminated."""
        generator, free = self._generator, self._first.solve(source)
        lowered = generator.feedback(0, generator.total(0, free))
        rho = self.top.solve((top_source + lowered).ravel()).reshape(lowered.shape)
        return [rho, free + self._first.response(rho)]

    def _exchange_source(self, without: Array) -> Array:
        """What the exchange term feeds into φ_j, from the solution `without` that term."""
        generator = self._generator
        swapped = generator.sectors.swapped[self._rows]
        weights, scale = generator.weights[1][swapped], generator.scales[1]
        # GMRES must combine Hermitian vectors with real factors only.
        kind = float if self._physical else complex

        def exchange(z: Array) -> Array:
            phi = z.view(complex).reshape(scale.shape) * scale
            summed = generator.sides(1, phi)[swapped] @ self._last.transpose(0, 2, 1)
            return -self._feedback(np.sum(summed * weights, axis=1))

        def flat(phi: Array) -> Array:
            return (phi / scale).ravel().view(kind)

        def apply(z: Array) -> Array:
            return z - flat(self._upper(0.0, exchange(z))[1])

        return exchange(solve_iteratively(apply, flat(without), 1e-3 * generator.accuracy))


class _FirstTierInverse(Protocol):
    def solve(self, source: Array) -> Array:
        """φ_j from its source, at ρ = 0."""

    def response(self, rho: Array) -> Array:
        """φ_j from ρ, with no source."""

    def kernel(self) -> tuple[Array | float, Array | None]:
        """ρ → φ_j → ρ: as weights on the first tier's (element, side), and as a matrix."""

    def sign(self) -> complex:
        """Of its determinant. What is solved for family by family comes in conjugate pairs."""
        return 1


class _Diagonal(_FirstTierInverse):
    def __init__(self, generator: TwoTierGenerator, own: Array) -> None:
        self._generator, self._inverse = generator, 1 / own

    def solve(self, source: Array) -> Array:
        return self._inverse * source

    def response(self, rho: Array) -> Array:
        return self.solve(self._generator.drive(0, self._generator.sides(0, rho)))

    def kernel(self) -> tuple[Array | float, Array | None]:
        return np.sum(self._generator.weights[0] * self._inverse, axis=2), None


class _NodeByNode(_FirstTierInverse):
    def __init__(self, generator: TwoTierGenerator, blocks: Array, physical: bool) -> None:
        self._generator, self._physical = generator, physical
        slot = generator.frame.slots[0]
        self._inverse = np.linalg.inv(blocks[: len(blocks) // 2] if physical else blocks)
        self._slot = slot[: slot.size // 2] if physical else slot

    def solve(self, source: Array) -> Array:
        families, nodes, width, _ = self._inverse.shape
        padded = np.zeros((families * width, nodes), dtype=complex)
        padded[self._slot] = source[: self._slot.size, 0]
        columns = np.ascontiguousarray(padded.reshape(families, width, nodes).transpose(0, 2, 1))
        solved = (self._inverse @ columns[..., None])[..., 0]
        phi = solved.transpose(0, 2, 1).reshape(-1, 1, nodes)[self._slot]
        return self._generator.sectors.completed(1, phi) if self._physical else phi

    def response(self, rho: Array) -> Array:
        return self.solve(self._generator.drive(0, self._generator.sides(0, rho)))

    def kernel(self) -> tuple[Array | float, Array | None]:
        frame, modes = self._generator.frame, self._generator.modes
        families, nodes, width, _ = self._inverse.shape
        sides = -1j * np.stack([modes.left, modes.right], axis=1)[:families]
        summed = sides @ self._inverse.reshape(families, nodes, -1)
        response = frame.first_tier_response(summed.reshape(-1, 2, width, width))
        if self._physical:
            transposed = frame.sectors.mirrored[0]
            response = frame.sectors.completed(1, response, lambda half: half[:, transposed].conj())
        return 0.0, frame.down[0] @ response


class _Coupled(_FirstTierInverse):
    """For a physical φ only its half with σ = + is solved for, as real and imaginary parts."""

    def __init__(
        self, generator: TwoTierGenerator, blocks: Array, last: Array, physical: bool
    ) -> None:
        self._generator, self._physical = generator, physical
        frame, sectors, (size, _, nodes) = generator.frame, generator.sectors, generator.shapes[1]
        self._rows = rows = size // 2 if physical else size
        weights = generator.weights[1][sectors.swapped[: len(last)], :, :, None] * last[:, None]
        paths = frame.exchange_paths[physical]
        matrix = (paths @ weights.reshape(-1, nodes**2)).reshape(rows, size, nodes, nodes)
        slot, width = frame.slots
        family, place = np.divmod(slot, width)
        row, column = np.nonzero(family[:rows, None] == family)
        node = np.arange(nodes)
        own = blocks[family[row], :, place[row], place[column]]
        matrix[row[:, None], column[:, None], node, node] += own
        matrix = matrix.transpose(1, 3, 0, 2)  # by columns, as LAPACK wants it
        if physical:
            plus, minus = matrix[:rows], matrix[sectors.mirrored[1][:rows]]
            matrix = np.stack([plus + minus, 1j * (plus - minus)], axis=2)
        matrix = np.ascontiguousarray(matrix).reshape(size * nodes, -1)
        self._factored = Factored((matrix.view(float) if physical else matrix).T)
        sides = dense(frame.up[0]).reshape(size, 2, -1)
        driven = generator.weights[0].transpose(0, 2, 1) @ sides
        if physical:
            # Each element of ρ is a Hermitian matrix plus i times another.
            adjoint = driven[..., sectors.mirrored[0]]
            parts = self._solve((driven + adjoint) / 2), self._solve((driven - adjoint) / 2j)
            self._response = (parts[0] + 1j * parts[1])[:, None]
        else:
            self._response = self._solve(driven)[:, None]

    def solve(self, source: Array) -> Array:
        return self._solve(source.transpose(0, 2, 1)).transpose(0, 2, 1)

    def response(self, rho: Array) -> Array:
        return self._response @ rho.ravel()

    def kernel(self) -> tuple[Array | float, Array | None]:
        return 0.0, self._generator.frame.down[0] @ self._response.sum(axis=(1, 2))

    def sign(self) -> complex:
        return self._factored.sign()

    def _solve(self, sources: Array) -> Array:
        """On (element, node, source)."""
        count = sources.shape[2]
        columns = np.ascontiguousarray(sources[: self._rows].reshape(-1, count).T)
        if not self._physical:
            return self._factored.solve(columns.T).reshape(sources.shape)
        solved = self._factored.solve(columns.view(float).T).T.view(complex).T
        return self._generator.sectors.completed(1, solved.reshape(self._rows, -1, count))
