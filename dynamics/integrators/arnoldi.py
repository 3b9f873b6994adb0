"""A rational Krylov space, and the small model of A that it yields."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.limits import memory_limit

_SKEW = 1e-10
_FEWEST_VECTORS = 24


@dataclass(frozen=True)
class Model:
    """e^{At}·start ≈ basisᵀ·shapes·e^{rates·t}."""

    rates: Array
    shapes: Array  # (basis vector, mode), scaled by the mode's share of the start
    doubts: Array  # how far each rate may be from an eigenvalue of A
    leaks: Array  # the model's residual at s is proportional to Σ leaks/(s − rates)


class Arnoldi:
    """An orthonormal basis V grown by applying (shift − A)⁻¹, with any shift, to its last vector.

    The steps are recorded as A·V·overlaps = V·(overlaps·shifts − sources).
    """

    def __init__(self, start: Array, capacity: int) -> None:
        self.capacity, self.size = min(capacity, start.size), 0
        self.norm = _length(start)
        # Pages of memory are only taken as the rows are written.
        self.basis = np.empty((self.capacity + 1, start.size), dtype=start.dtype)
        self.basis[0] = start / self.norm
        self._overlaps = np.zeros((self.capacity + 1, self.capacity), dtype=start.dtype)
        self._shifts = np.zeros((self.capacity, self.capacity), dtype=start.dtype)
        self._sources = np.ones(self.capacity)
        self._sum = np.zeros_like(start)
        self._signs = np.sin(np.arange(1, self.capacity + 2) ** 2)
        self.exhausted = False  # the basis spans all that A can reach

    @property
    def is_full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    def grow(self, shift: complex, solve: LinearMap) -> None:
        self._shifts[self.size, self.size] = shift
        self._add(solve(self.basis[self.size]))

    def grow_by_pair(self, shift: complex, solve: LinearMap) -> None:
        """Grow a real basis with a complex shift and its conjugate. A real shift must follow."""
        image, start = solve(self.basis[self.size]), self.size
        for part in (image.real, image.imag):
            self._add(part.copy())
            if self.exhausted:
                # Half a pair cannot be modelled; the real shift that follows will find the end.
                self._overlaps[:, start:], self.size, self.exhausted = 0, start, False
                return
        pair = slice(start, start + 2)
        self._shifts[pair, pair] = [[shift.real, shift.imag], [-shift.imag, shift.real]]
        self._sources[start + 1] = 0

    def model(self) -> Model:
        """Project the resolvent at the latest shift on the basis."""
        size = self.size
        shifts, overlaps = self._shifts[:size, :size], self._overlaps[: size + 1, :size]
        latest = shifts[-1, -1]
        change = np.diag(self._sources[:size]) + overlaps[:size] @ (latest * np.eye(size) - shifts)
        projected = np.linalg.solve(change.T, overlaps.T).T
        values, vectors = np.linalg.eig(projected[:size])
        values = np.where(values == 0, 1e-100, values).astype(complex)
        shares = np.linalg.solve(vectors, np.eye(size)[0] * self.norm)
        residuals = projected[size] @ vectors / values
        return Model(
            latest - 1 / values, vectors * shares, np.abs(residuals / values), residuals * shares
        )

    def _add(self, image: Array) -> None:
        known, before = self.basis[: self.size + 1], _length(image)
        self._sum += self.basis[self.size] * self._signs[self.size]
        for _ in range(2):
            overlap = (known @ image.conj()).conj() if np.iscomplexobj(image) else known @ image
            image -= overlap @ known
            self._overlaps[: len(known), self.size] += overlap
            length = _length(image)
            # A skewed basis makes the model invent growing modes. One product with a random sum
            # of the basis tells whether a second pass over all of it is needed.
            if abs(np.vdot(self._sum, image)) < _SKEW * length:
                break
        self.exhausted = bool(length <= 1e-13 * before) or len(known) == self.basis.shape[1]
        if not self.exhausted:
            self._overlaps[len(known), self.size] = length
            np.divide(image, length, out=self.basis[len(known)])
        self.size += 1


def affordable_capacity(start: Array, most: int) -> int:
    """How many vectors like `start` a basis may hold."""
    return min(max(_basis_budget() // start.nbytes, _FEWEST_VECTORS), most)


@cache
def _basis_budget() -> int:
    """Bytes for one basis. A longer one would cost more to keep orthogonal than a restart."""
    return int(min(1.5 * 2**30, memory_limit() / 4))


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)
