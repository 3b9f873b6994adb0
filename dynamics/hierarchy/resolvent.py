"""(s − A)⁻¹ by elimination, from the last tier up.

In the eigenbasis of H the last tier is diagonal. Eliminating it leaves each φ_j of `scba` a small
block of its own, the paper's U(ω). The exchange term of `heom2` couples those blocks: they are
then factored together while that is cheap, and otherwise serve as a preconditioner.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.frame import dense
from dynamics.hierarchy.top_tier import Factored, TopTier

if TYPE_CHECKING:
    from dynamics.hierarchy.equations import Hierarchy

DIRECT_UNKNOWNS = 1000


class Resolvent:
    """Call it with b to solve (shift − A) x = b."""

    def __init__(self, equations: "Hierarchy", shift: complex) -> None:
        self._equations = equations
        sectors, own = equations.sectors, shift + equations.decay[1]
        self._iterate = False
        self._first: _FirstTier
        if sectors.depth == 1:
            self._first = _Diagonal(equations, own)
        else:
            self._last = 1 / (shift + equations.decay[2])
            sums = equations.weights[1] @ self._last.transpose(0, 2, 1)
            blocks = equations.frame.blocks(own[:, 0], sums + equations.instant[1][..., None])
            if sectors.exchange and own.size <= DIRECT_UNKNOWNS:
                self._first = _Coupled(equations, blocks, self._last)
            else:
                self._first = _Blocks(equations, blocks)
                self._iterate = sectors.exchange
        instant = equations.frame.fold(0, np.repeat(equations.instant[0], 2, axis=1))
        self.top = TopTier(equations.frame, shift, self._first.kernel() + instant)

    def __call__(self, b: Array) -> Array:
        equations = self._equations
        x = np.empty_like(b)
        given, wanted = equations.split(b), equations.split(x)
        if len(given) == 2:
            wanted[0][:], wanted[1][:] = self._upper(given[0], given[1])
            return x
        np.multiply(self._last, given[2], out=wanted[2])
        source = given[1] + equations.feedback(1, equations.total(1, wanted[2]))
        if self._iterate:
            source += self._exchange_source(self._upper(given[0], source)[1])
        wanted[0][:], wanted[1][:] = self._upper(given[0], source)
        driven = equations.drive(1, equations.sides(1, wanted[1]))
        driven *= self._last
        wanted[2] += driven
        return x

    def _upper(self, top_source: Array | float, source: Array) -> tuple[Array, Array]:
        """ρ and φ_j, once the last tier is eliminated."""
        equations = self._equations
        lowered = equations.feedback(0, equations.total(0, self._first.solve(source)))
        rho = self.top.solve((top_source + lowered).ravel()).reshape(lowered.shape)
        return rho, self._first.solve(source + equations.drive(0, equations.sides(0, rho)))

    def _exchange_source(self, without: Array) -> Array:
        """What the exchange term feeds into φ_j, from the solution `without` that term."""
        equations, swapped = self._equations, self._equations.sectors.swapped
        weights = equations.weights[1][swapped]
        scale = equations.split(equations.scale)[1]

        def exchange(phi: Array) -> Array:
            summed = equations.sides(1, phi)[swapped] @ self._last.transpose(0, 2, 1)
            return -equations.feedback(1, np.sum(summed * weights, axis=1))

        def apply(z: Array) -> Array:
            return (
                z - (self._upper(0.0, exchange(z.reshape(scale.shape) * scale))[1] / scale).ravel()
            )

        solution = solve_iteratively(apply, (without / scale).ravel(), equations.accuracy)
        return exchange(solution.reshape(scale.shape) * scale)


def solve_iteratively(apply: LinearMap, b: Array, accuracy: float) -> Array:
    """GMRES on an operator that is already preconditioned, well inside `accuracy`."""
    operator = LinearOperator((b.size, b.size), apply, dtype=complex)
    x, failed = gmres(operator, b, rtol=max(1e-3 * accuracy, 1e-13), restart=150, maxiter=8)
    if failed:
        raise ConvergenceError(
            "The iterative solver of the hierarchy did not converge, so the coupling is probably "
            "too strong for this tier. Try 'scba', a higher kT or a looser tolerance."
        )
    return x


class _FirstTier(Protocol):
    def solve(self, source: Array) -> Array:
        """φ_j from its source, at fixed ρ."""

    def kernel(self) -> Array:
        """The matrix of ρ → φ_j → ρ."""


class _Diagonal:
    def __init__(self, equations: "Hierarchy", own: Array) -> None:
        self._equations, self._inverse = equations, 1 / own

    def solve(self, source: Array) -> Array:
        return self._inverse * source

    def kernel(self) -> Array:
        sums = np.sum(self._equations.weights[0] * self._inverse, axis=2)
        return self._equations.frame.fold(0, sums)


class _Blocks:
    def __init__(self, equations: "Hierarchy", blocks: Array) -> None:
        self._equations, self._inverse = equations, np.linalg.inv(blocks)
        self._slot = equations.frame.slots[0]

    def solve(self, source: Array) -> Array:
        families, nodes, width, _ = self._inverse.shape
        padded = np.zeros((families * width, nodes), dtype=complex)
        padded[self._slot] = source[:, 0]
        columns = np.ascontiguousarray(padded.reshape(families, width, nodes).transpose(0, 2, 1))
        solved = (self._inverse @ columns[..., None])[..., 0]
        return solved.transpose(0, 2, 1).reshape(-1, 1, nodes)[self._slot]

    def kernel(self) -> Array:
        frame, modes = self._equations.frame, self._equations.modes
        families, nodes, width, _ = self._inverse.shape
        sides = -1j * np.stack([modes.left, modes.right], axis=1)
        summed = sides @ self._inverse.reshape(families, nodes, -1)
        return frame.down[0] @ frame.first_tier_response(summed.reshape(-1, 2, width, width))


class _Coupled:
    def __init__(self, equations: "Hierarchy", blocks: Array, last: Array) -> None:
        self._equations = equations
        size, _, nodes = equations.shapes[1]
        weights = equations.weights[1][..., None] * last.transpose(0, 2, 1)[:, None]
        matrix = equations.frame.exchange_paths @ weights.reshape(-1, nodes**2)
        matrix = matrix.reshape(size, size, nodes, nodes).transpose(0, 2, 1, 3).copy()
        slot, width = equations.frame.slots
        family, place = np.divmod(slot, width)
        row, column = np.nonzero(family[:, None] == family)
        node = np.arange(nodes)
        matrix[row[:, None], node, column[:, None], node] += blocks[
            family[row], :, place[row], place[column]
        ]
        self._factored = Factored(matrix.reshape(size * nodes, -1))

    def solve(self, source: Array) -> Array:
        return self._factored.solve(source.ravel()).reshape(source.shape)

    def kernel(self) -> Array:
        equations = self._equations
        size, _, nodes = equations.shapes[1]
        sides = dense(equations.frame.up[0]).reshape(size, 2, -1)
        driven = (equations.weights[0].transpose(0, 2, 1) @ sides).reshape(size * nodes, -1)
        response = self._factored.solve(driven).reshape(size, nodes, -1)
        return equations.frame.down[0] @ response.sum(axis=1)
