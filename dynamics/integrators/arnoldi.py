"""A rational Krylov space of a matrix A, and the small model of A that it yields.

The space grows from a start vector b, by applying (s − A)⁻¹ to the latest basis vector and
orthogonalizing the result. The *shift* s may change from step to step. A few steps capture the
eigenvalues near the shifts, however stiff A is. Projecting on the space and diagonalizing gives a
sum over a few modes m, with the rates λ_m and the vectors v_m:

    e^{At} b ≈ Σ_m v_m e^{λ_m t}        (s − A)⁻¹ b ≈ Σ_m v_m / (s − λ_m)

`krylov.py` uses the first form, and `frequency_response` here the second.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.limits import memory_limit
from dynamics.threads import available_cores, in_parallel

# The overlap that is tolerated between basis vectors. Less takes more passes of Gram–Schmidt.
_LARGEST_OVERLAP = 1e-10
# In machine epsilons: if less of a new vector is left after Gram–Schmidt, it is only rounding.
_EXHAUSTED = 500
# From this many numbers in a basis on, sharing Gram–Schmidt among threads repays their overhead.
_WORTH_THREADS = 2**21
# A basis is stored in single precision if its solves err by at least this much anyway, and its
# vectors are at least this long, so that the saving matters.
_SINGLE_PRECISION_NOISE = 2e-6
_SINGLE_PRECISION_LENGTH = 50_000
# The bytes of one basis. A longer one would cost more to keep orthogonal than a restart does.
_MOST_BASIS_BYTES = 3.5 * 2**30
_FEWEST_VECTORS = 24  # that a basis may hold, even beyond its share of the memory

# For `frequency_response`:
_DIRECT_POINTS = 12  # up to so many points, a factorization for each is preferred to a model
_VECTORS_PER_SHIFT = 8  # at least; more save factorizations, but place the shifts less well
_MOST_VECTORS = 400  # beyond these, the unsettled points are solved one by one
_POINTS_PER_BATCH = 4096  # bounds the memory of the array (point, mode)


@dataclass(frozen=True)
class Model:
    """The modes of A in a Krylov space, such that e^{At}·start ≈ basisᵀ·shapes·e^{rates·t}."""

    rates: Array  # the approximate eigenvalues of A, or Ritz values
    shapes: Array  # (basis vector, mode), scaled by the mode's share of the start
    residuals: Array  # how far each rate may be from an eigenvalue of A
    leaks: Array  # the model's residual at s is proportional to Σ leaks/(s − rates)


class Arnoldi:
    """An orthonormal basis V, grown by applying (shift − A)⁻¹ with any shift to its last vector.

    Step n writes its result as Σ_m V_m·overlaps[m, n]. With the vectors as columns, all steps
    together give A·V·overlaps = V·(overlaps·shifts − sources). There `shifts` has each step's shift
    on its diagonal, and `sources` is the identity, except in `grow_by_pair`.

    Args:
        start: The first vector. The basis is real if it is.
        capacity: The most steps that will be taken.
        noise: The relative error of each solve.

    Attributes:
        size: The number of steps so far, which is the dimension of the model.
        basis: The vectors as rows. Row `size` is the one that the next step starts from.
        exhausted: Whether the basis spans all that A can reach, so that the model is exact.
    """

    def __init__(self, start: Array, capacity: int, noise: float = 0.0) -> None:
        self.capacity = min(capacity, start.size)
        self.size = 0
        self.exhausted = False
        self._largest_overlap = max(_LARGEST_OVERLAP, noise)
        self._dtype = start.dtype
        self._start_norm = norm(start)
        # Pages of memory are only taken as the rows are written.
        self.basis = np.empty((self.capacity + 1, start.size), dtype=_storage_dtype(start, noise))
        self.basis[0] = start / self._start_norm
        self._overlaps = np.zeros((self.capacity + 1, self.capacity), dtype=start.dtype)
        self._shifts = np.zeros((self.capacity, self.capacity), dtype=start.dtype)
        self._sources = np.ones(self.capacity)
        # A sum of the basis vectors with fixed, irregular weights, which tests orthogonality.
        self._probe = np.zeros_like(self.basis[0])
        self._probe_weights = np.sin(np.arange(1, self.capacity + 2) ** 2).tolist()

    @property
    def is_full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    def grow(self, shift: complex, solve: LinearMap) -> None:
        """Take one step. `solve` applies (shift − A)⁻¹."""
        self._shifts[self.size, self.size] = shift
        self._append(solve(self.basis[self.size].astype(self._dtype, copy=False)))

    def grow_by_pair(self, shift: complex, solve: LinearMap) -> None:
        """Grow a real basis by the real and the imaginary part of one solve at a complex shift.

        That amounts to two steps, with the shift and with its conjugate. A step with a real shift
        must follow before `model` is called.
        """
        first = self.size
        image = solve(self.basis[first])
        for part in (image.real, image.imag):
            self._append(part.copy())
            if self.exhausted:
                # Half a pair cannot be modelled; the real shift that follows will find the end.
                self._overlaps[:, first:] = 0
                self.size = first
                self.exhausted = False
                return
        pair = slice(first, first + 2)
        self._shifts[pair, pair] = [[shift.real, shift.imag], [-shift.imag, shift.real]]
        self._sources[first + 1] = 0  # The right-hand side had no imaginary part.

    def combined(self, coefficients: Array) -> Array:
        """Return the vectors that have these rows of `coefficients` in the basis."""
        basis = self.basis[: self.size]
        return (coefficients.astype(basis.dtype) @ basis).astype(self._dtype)

    def model(self) -> Model:
        """Project the resolvent at the latest shift s on the basis, and return its modes.

        An eigenvalue θ of the projection stands for the eigenvalue s − 1/θ of A.
        """
        size = self.size
        shifts = self._shifts[:size, :size]
        overlaps = self._overlaps[: size + 1, :size]
        latest = shifts[-1, -1]
        # (latest − A)·V·overlaps = V·preimages, so (latest − A)⁻¹·V = V·overlaps·preimages⁻¹.
        sources = np.diag(self._sources[:size])
        preimages = sources + overlaps[:size] @ (latest * np.eye(size) - shifts)
        projected = np.linalg.solve(preimages.T, overlaps.T).T
        values, vectors = np.linalg.eig(projected[:size])
        values = np.where(values == 0, 1e-100, values).astype(complex)
        shares = np.linalg.solve(vectors, np.eye(size)[0] * self._start_norm)
        # The last row is what the resolvent takes out of the space.
        residuals = projected[size] @ vectors / values
        return Model(
            rates=latest - 1 / values,
            shapes=vectors * shares,
            residuals=np.abs(residuals / values),
            leaks=residuals * shares,
        )

    def _append(self, image: Array) -> None:
        """Orthogonalize the result of a solve in place, record the step and extend the basis."""
        image = image.astype(self.basis.dtype, copy=False)
        basis = self.basis[: self.size + 1]
        full_length = norm(image)
        self._probe += self.basis[self.size] * self._probe_weights[self.size]
        for _ in range(2):
            self._overlaps[: len(basis), self.size] += project_out(basis, image)
            length = norm(image)
            # A skewed basis makes the model invent growing modes. One product with the probe
            # tells whether a second pass over the whole basis is needed.
            if abs(np.vdot(self._probe, image)) < self._largest_overlap * length:
                break
        is_rounding = bool(length <= _EXHAUSTED * np.finfo(image.dtype).eps * full_length)
        self.exhausted = is_rounding or len(basis) == image.size
        if not self.exhausted:
            self._overlaps[len(basis), self.size] = length
            np.divide(image, length, out=self.basis[len(basis)])
        self.size += 1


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
    """Return direct + observe((s − A)⁻¹·start) at each s in `points`, from a few factorizations.

    A rational Krylov space takes its first shifts at the points nearest to `sharp`, and each later
    one where the answer is still changing most. A point is settled when its value agrees with those
    of the two models before. Points that the space cannot settle are solved one by one.

    Args:
        resolvent: The function from a shift s to the map b ↦ (s − A)⁻¹ b.
        observe: A linear map from a state to a vector of observables.
        accuracy: The error allowed, relative to each point's largest observable, or to the
            `least_share` of the largest at any point if that is more.
        sharp: Values of s at which narrow features are expected.
        offset: How far to the right of its point a shift lies. It comes four times nearer for each
            earlier shift whose point was within this distance.
        noise: The relative error of each solve.
        direct: A part of the response that does not depend on s.

    Returns:
        An array (point, observable).
    """
    unsettled = np.ones(points.size, bool)
    answer = np.zeros((points.size, observe(start).size), dtype=complex)
    if points.size > _DIRECT_POINTS:
        arnoldi = Arnoldi(start, affordable_capacity(start, _MOST_VECTORS, noise), noise)
        nearest = [points[np.abs(points - s).argmin()] for s in [*sharp, points[0]]]
        queue = list(dict.fromkeys(nearest))
        visited: list[complex] = []
        observed_basis = []
        last_two_answers = [answer, answer]
        while unsettled.any() and not arnoldi.is_full:
            point = queue.pop(0)
            visits = sum(abs(point - other) <= offset for other in visited)
            visited.append(point)
            shift = point + offset / 4**visits
            solve = resolvent(shift)
            for _ in range(max(_VECTORS_PER_SHIFT, arnoldi.size // 10)):
                if not arnoldi.is_full:
                    observed_basis.append(observe(arnoldi.basis[arnoldi.size]))
                    arnoldi.grow(shift, solve)
            model = arnoldi.model()
            residues = model.shapes.T @ observed_basis
            batches = np.array_split(points, 1 + points.size // _POINTS_PER_BATCH)
            answer = np.concatenate([1 / (s[:, None] - model.rates) @ residues for s in batches])
            sizes = np.abs(answer + direct).max(axis=1)
            sizes = np.maximum(sizes, least_share * sizes.max() + 1e-300)
            changes = [np.abs(answer - earlier).max(axis=1) / sizes for earlier in last_two_answers]
            last_two_answers = [answer, last_two_answers[0]]
            unsettled = np.maximum(*changes) > accuracy
            if arnoldi.exhausted:
                unsettled[:] = False
            elif queue:  # Nothing counts as settled before each sharp feature has had its shift.
                unsettled[:] = True
            else:
                queue.append(points[changes[0].argmax()])
    for index in np.flatnonzero(unsettled):
        answer[index] = observe(resolvent(points[index])(start))
    return answer + direct


def affordable_capacity(start: Array, most: int, noise: float = 0.0) -> int:
    """Return how many vectors like `start` fit into a third of the memory, up to `most`."""
    budget = int(min(_MOST_BASIS_BYTES, memory_limit() / 3))
    vector_bytes = start.size * _storage_dtype(start, noise).itemsize
    return min(max(budget // vector_bytes, _FEWEST_VECTORS), most)


def project_out(basis: Array, vector: Array) -> Array:
    """Take the orthonormal rows of `basis` out of `vector` in place, and return their overlaps."""
    if basis.size < _WORTH_THREADS:
        overlaps = _overlaps_with(basis, vector)
        vector -= overlaps @ basis
        return overlaps
    # BLAS is held to one thread, since its idle ones would spin while the compiled loops run. So
    # the work is shared here, by giving each thread a stretch of the components.
    edges = np.linspace(0, vector.size, available_cores() + 1).astype(int)
    parts = [(basis[:, start:stop], vector[start:stop]) for start, stop in pairwise(edges)]
    overlaps = np.sum(in_parallel(lambda n: _overlaps_with(*parts[n]), len(parts)), axis=0)

    def subtract(thread: int) -> None:
        basis_part, vector_part = parts[thread]
        vector_part -= overlaps @ basis_part

    in_parallel(subtract, len(parts))
    return overlaps


def norm(vector: Array) -> float:
    """Return the Euclidean length of a vector."""
    return math.sqrt(np.vdot(vector, vector).real)


def _overlaps_with(basis: Array, vector: Array) -> Array:
    """Return ⟨row|vector⟩ for each row of `basis`, without making a conjugate copy of the basis."""
    return (basis @ vector.conj()).conj() if np.iscomplexobj(vector) else basis @ vector


def _storage_dtype(start: Array, noise: float) -> np.dtype:
    """Return the type in which to store a basis whose solves have the relative error `noise`.

    Long vectors from rough solves lose nothing in single precision, which halves their cost.
    """
    if noise < _SINGLE_PRECISION_NOISE or start.size < _SINGLE_PRECISION_LENGTH:
        return start.dtype
    return np.dtype(np.complex64 if np.iscomplexobj(start) else np.float32)
