"""A rational Krylov space, and the small model of A that it yields."""

from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array, LinearMap


@dataclass(frozen=True)
class Model:
    """e^{At}·start ≈ basisᵀ·shapes·e^{rates·t}."""

    rates: Array
    shapes: Array  # (basis vector, mode), scaled by the mode's share of the start
    doubts: Array  # how far each rate may be from an eigenvalue of A


class Arnoldi:
    """An orthonormal basis grown by applying (shift − A)⁻¹, with any shift, to its last vector."""

    def __init__(self, start: Array, capacity: int) -> None:
        self.capacity = min(capacity, start.size)
        self.norm = float(np.linalg.norm(start))
        # Pages of memory are only taken as the rows are written.
        self.basis = np.empty((self.capacity + 1, start.size), dtype=start.dtype)
        self.basis[0] = start / self.norm
        self._overlaps = np.zeros((self.capacity + 1, self.capacity), dtype=start.dtype)
        self._shifts: list[complex] = []
        self.exhausted = False  # the basis spans all that A can reach

    @property
    def size(self) -> int:
        return len(self._shifts)

    @property
    def is_full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    def extend(self, shift: complex, image: Array) -> None:
        """Add `image`, which is (shift − A)⁻¹ applied to `basis[size]`."""
        known = self.basis[: self.size + 1]
        first = before = np.linalg.norm(image)
        for _ in range(2):
            overlap = (known @ image.conj()).conj() if np.iscomplexobj(image) else known @ image
            image -= overlap @ known
            self._overlaps[: len(known), self.size] += overlap
            length = np.linalg.norm(image)
            # The model needs the recurrence to hold exactly, but the angles only roughly.
            if length > 1e-2 * before and self.size % 8 < 6:
                break
            before = length
        self.exhausted = bool(length <= 1e-13 * first) or len(known) == self.basis.shape[1]
        if not self.exhausted:
            self._overlaps[len(known), self.size] = length
            np.divide(image, length, out=self.basis[len(known)])
        self._shifts.append(shift)

    def grow(self, shift: complex, solve: LinearMap) -> None:
        self.extend(shift, solve(self.basis[self.size]))

    def model(self, size: int | None = None) -> Model:
        """Project the resolvent at the latest shift on the first `size` vectors."""
        size = size or self.size
        shifts, overlaps = np.array(self._shifts[:size]), self._overlaps[: size + 1, :size]
        change = np.eye(size) + overlaps[:size] * (shifts[-1] - shifts)
        projected = np.linalg.solve(change.T, overlaps.T).T
        values, vectors = np.linalg.eig(projected[:size])
        values = np.where(values == 0, 1e-150, values).astype(complex)
        shares = np.linalg.solve(vectors, np.eye(size)[0] * self.norm)
        doubts = np.abs(projected[size] @ vectors) / np.abs(values) ** 2
        return Model(shifts[-1] - 1 / values, vectors * shares, doubts)
