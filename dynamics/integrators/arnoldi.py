"""A rational Krylov space, and the small model of A that it yields."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.limits import memory_limit
from dynamics.threads import available_cores, in_parallel

_SKEW = 1e-10
_FEWEST_VECTORS = 24
_WORTH_THREADS = 2**21


@dataclass(frozen=True)
class Model:
    """e^{At}·start ≈ basisᵀ·shapes·e^{rates·t}."""

    rates: Array
    shapes: Array  # (basis vector, mode), scaled by the mode's share of the start
    residuals: Array  # how far each rate may be from an eigenvalue of A
    leaks: Array  # the model's residual at s is proportional to Σ leaks/(s − rates)


class Arnoldi:
    """An orthonormal basis V grown by applying (shift − A)⁻¹, with any shift, to its last vector.

    The steps are recorded as A·V·overlaps = V·(overlaps·shifts − sources).
    """

    def __init__(self, start: Array, capacity: int, noise: float = 0.0) -> None:
        """`noise` is the relative error of each solve."""
        self._skew, self._kind = max(_SKEW, noise), start.dtype
        self.capacity, self.size = min(capacity, start.size), 0
        self.norm = _length(start)
        # Pages of memory are only taken as the rows are written.
        self.basis = np.empty((self.capacity + 1, start.size), dtype=_stored(start, noise))
        self.basis[0] = start / self.norm
        self._overlaps = np.zeros((self.capacity + 1, self.capacity), dtype=start.dtype)
        self._shifts = np.zeros((self.capacity, self.capacity), dtype=start.dtype)
        self._sources = np.ones(self.capacity)
        self._sum = np.zeros_like(self.basis[0])
        self._signs = np.sin(np.arange(1, self.capacity + 2) ** 2).tolist()
        self.exhausted = False  # the basis spans all that A can reach

    @property
    def is_full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    def grow(self, shift: complex, solve: LinearMap) -> None:
        self._shifts[self.size, self.size] = shift
        self._add(solve(self.basis[self.size].astype(self._kind, copy=False)))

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

    def combined(self, coefficients: Array) -> Array:
        """The vectors with these coefficients in the basis."""
        basis = self.basis[: self.size]
        return (coefficients.astype(basis.dtype) @ basis).astype(self._kind)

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
        image = image.astype(self.basis.dtype, copy=False)
        known, before = self.basis[: self.size + 1], _length(image)
        self._sum += self.basis[self.size] * self._signs[self.size]
        for _ in range(2):
            self._overlaps[: len(known), self.size] += project_out(known, image)
            length = _length(image)
            # A skewed basis makes the model invent growing modes. One product with a random sum
            # of the basis tells whether a second pass over all of it is needed.
            if abs(np.vdot(self._sum, image)) < self._skew * length:
                break
        self.exhausted = (
            bool(length <= 500 * np.finfo(image.dtype).eps * before)
            or len(known) == self.basis.shape[1]
        )
        if not self.exhausted:
            self._overlaps[len(known), self.size] = length
            np.divide(image, length, out=self.basis[len(known)])
        self.size += 1


def project_out(known: Array, image: Array) -> Array:
    """Take the orthonormal rows of `known` out of `image`, and give their shares in it."""
    if known.size < _WORTH_THREADS:
        shares = _shares(known, image)
        image -= shares @ known
        return shares
    # BLAS is held to one thread, since its idle ones would spin while the compiled loops run.
    cuts = np.linspace(0, image.size, available_cores() + 1).astype(int)
    parts = [(known[:, a:b], image[a:b]) for a, b in pairwise(cuts)]
    shares = np.sum(in_parallel(lambda n: _shares(*parts[n]), len(parts)), axis=0)
    in_parallel(
        lambda n: np.subtract(parts[n][1], shares @ parts[n][0], out=parts[n][1]), len(parts)
    )
    return shares


def _shares(known: Array, image: Array) -> Array:
    return (known @ image.conj()).conj() if np.iscomplexobj(image) else known @ image


def _stored(start: Array, noise: float) -> np.dtype:
    """Long vectors from rough solves lose nothing in single precision, which halves their cost."""
    if noise < 2e-6 or start.size < 50_000:
        return start.dtype
    return np.dtype(np.complex64 if np.iscomplexobj(start) else np.float32)


def affordable_capacity(start: Array, most: int, noise: float = 0.0) -> int:
    """How many vectors like `start` a basis may hold."""
    return min(
        max(_basis_budget() // (start.size * _stored(start, noise).itemsize), _FEWEST_VECTORS), most
    )


def _basis_budget() -> int:
    """Bytes for one basis. A longer one would cost more to keep orthogonal than a restart."""
    return int(min(3.5 * 2**30, memory_limit() / 3))


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)


# (s − A)⁻¹ b at many values of s, from a few factorizations.

_DIRECT_POINTS = 12
_VECTORS_PER_SHIFT = 8
_MOST_VECTORS = 400


def frequency_response(
    resolvent: Callable[[complex], LinearMap],
    start: Array,
    observe: LinearMap,
    points: Array,
    accuracy: float,
    sharp: Sequence[complex] = (),
    offset: float = 0.0,
    noise: float = 0.0,
    direct: Array | float = 0.0,
    least_share: float = 1.0,
) -> Array:
    """`direct` + `observe`((s − A)⁻¹ `start`) for each s in `points`.

    The `accuracy` is relative to each point's largest value, or to the `least_share` of the largest
    of all.

    A rational Krylov space takes its first shifts at the points nearest `sharp`, and each later one
    where the answer is still changing most. Points that it cannot settle are solved one by one.
    A shift lies `offset` to the right of its point, and nearer each time that it returns there.
    """
    unsettled = np.ones(points.size, bool)
    answer = np.zeros((points.size, observe(start).size), dtype=complex)
    if points.size > _DIRECT_POINTS:
        arnoldi = Arnoldi(start, affordable_capacity(start, _MOST_VECTORS, noise), noise)
        queue = list(
            dict.fromkeys(points[np.abs(points - s).argmin()] for s in [*sharp, points[0]])
        )
        observed, history, visited = [], [answer, answer], []  # type: ignore[var-annotated]
        while unsettled.any() and not arnoldi.is_full:
            point = queue.pop(0)
            shift = point + offset / 4 ** sum(abs(point - other) <= offset for other in visited)
            visited.append(point)
            solve = resolvent(shift)
            for _ in range(max(_VECTORS_PER_SHIFT, arnoldi.size // 10)):
                if not arnoldi.is_full:
                    observed.append(observe(arnoldi.basis[arnoldi.size]))
                    arnoldi.grow(shift, solve)
            model = arnoldi.model()
            residues = model.shapes.T @ observed
            batches = np.array_split(points, 1 + points.size // 4096)
            answer = np.concatenate([1 / (s[:, None] - model.rates) @ residues for s in batches])
            sizes = np.abs(answer + direct).max(axis=1)
            sizes = np.maximum(sizes, least_share * sizes.max() + 1e-300)
            changes = [np.abs(answer - earlier).max(axis=1) / sizes for earlier in history]
            history = [answer, history[0]]
            unsettled = np.maximum(*changes) > accuracy
            unsettled = (unsettled | bool(queue)) & (not arnoldi.exhausted)
            queue = queue or [points[changes[0].argmax()]]
    for index in np.flatnonzero(unsettled):
        answer[index] = observe(resolvent(points[index])(start))
    return answer + direct
