"""(s − A)⁻¹ b at many values of s, from a few factorizations."""

from collections.abc import Callable, Sequence

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.integrators.arnoldi import Arnoldi, affordable_capacity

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
