"""GMRES that bounds the error rather than the residual, and fails loudly.

SciPy's orthogonalizes one vector at a time, which here costs more than the operator itself, and it
does not show the small singular values by which a slow mode hides a large error.
"""

import math

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.errors import SolverFailure
from dynamics.integrators.arnoldi import project_out
from dynamics.integrators.heartbeat import heartbeat

_ROUNDING = 2e-15
_RESTARTS = 8
_SOLVE_MARGIN = 10
_LARGE_SHIFT = 20.0  # in units of the rate of tunnelling
_MOST_VECTORS = 150
_BASIS_BYTES = 2**30
_FEWEST_VECTORS = 40


def solve_iteratively(apply: LinearMap, b: Array, accuracy: float, margin: float = 1.0) -> Array:
    """x with `apply`(x) = b, for an operator that is already preconditioned.

    The residual is taken `margin` times below `accuracy`, so that slow modes come to light.
    """
    most = min(max(_BASIS_BYTES // b.nbytes, _FEWEST_VECTORS), _MOST_VECTORS, b.size)
    basis = np.empty((most + 1, b.size), dtype=b.dtype)
    x, residual, weakest, before = np.zeros_like(b), b, 1.0, math.inf
    size = length = _length(b)
    for _ in range(_RESTARTS):
        if length == 0:
            return x
        basis[0] = residual / length
        hessenberg = np.zeros((most + 1, most), dtype=b.dtype)
        # The residual is the part of the first unit vector along this left null vector.
        null = np.ones(1, dtype=b.dtype)
        for n in range(most):
            image, known = apply(basis[n]), basis[: n + 1]
            rest = _orthogonalize(image, known, hessenberg[: n + 1, n])
            hessenberg[n + 1, n], left = rest, 0.0
            if rest > 1e-15:
                np.divide(image, rest, out=basis[n + 1])
                null = np.append(null, -(null @ hessenberg[: n + 1, n]) / rest)
                left = length / _length(null)
            wanted = size * max(accuracy * min(weakest, 1 / margin), _ROUNDING)
            heartbeat(math.log(max(left, wanted) / size) / math.log(wanted / size))
            if left > wanted and n < most - 1:
                continue
            target = np.eye(n + 2, 1)[:, 0] * length
            step, _, _, values = np.linalg.lstsq(hessenberg[: n + 2, : n + 1], target, rcond=0)
            weakest = min(weakest, values[-1])
            if left <= max(accuracy * size * weakest, _ROUNDING * size):
                break
        x += step @ known
        if left <= max(accuracy * size * min(weakest, 1 / margin), _ROUNDING * size):
            # Rounding, magnified by the slowest mode, is a floor under the error.
            if 1e3 * max(accuracy, 1e-12) * weakest < _ROUNDING:
                break
            return x
        residual = b - apply(x)
        before, length = length, _length(residual)
        if not length < 0.5 * before:
            break
    raise SolverFailure(
        "The iterative solver stalled: the device relaxes too slowly, as a spin does deep in "
        "blockade, or the coupling is too strong for this tier.",
        "Try a higher kT, a looser tolerance or a lower tier.",
    )


def noise_for(accuracy: float) -> float:
    """The relative error allowed in each solve, if results are to have this `accuracy`."""
    return max(accuracy / _SOLVE_MARGIN, 1e-13)


def accuracy_at(shift: complex, rate: float, accuracy: float) -> float:
    """For (shift − A)⁻¹. Its relative error acts as one in A of that times the shift.

    That must stay small against the `rate` at which the state changes.
    """
    return (
        max(accuracy * min(1.0, _LARGE_SHIFT * rate / abs(shift)), 1e-13)
        if shift and rate
        else accuracy
    )


def _orthogonalize(image: Array, known: Array, overlaps: Array) -> float:
    """Take the `known` rows out of `image`, add their shares to `overlaps`, and give its length."""
    before = _length(image)
    for _ in range(2):
        overlaps += project_out(known, image)
        rest = _length(image)
        if rest > 0.02 * before:
            break
    return rest


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)
