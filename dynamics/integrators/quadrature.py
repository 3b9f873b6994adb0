"""Integrals over energy, for integrands whose narrow features are known in advance.

A *feature* is a pair (centre, width), such as a resonance or a Fermi edge. No error estimate sees a
peak that falls between the nodes of a rule. So both rules here cut the range into panels that
shrink geometrically towards each feature.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.integrate import quad_vec

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError

# The distances from a feature at which the range is cut, in its width. A larger ratio starts with
# fewer panels, and leaves more to the adaptive rule.
_CUT_DISTANCES = 8.0 ** np.arange(12)
_NARROWEST = 1e-9  # of the extent of all structure: no cut lies nearer to the centre of a feature
_MOST_SUBDIVISIONS = 5000  # before the adaptive rule gives up
_STEP_WIDTH = 1e-12  # of the range: `graded_rule` takes a narrower feature for a step

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def integrate_over_energy(
    integrand: Callable[[float], Array],
    features: Iterable[tuple[float, float]],
    bounds: tuple[float, float],
    unit: float,
    accuracy: float,
) -> Array:
    """Return ∫dω/2π integrand(ω) by adaptive quadrature, to `accuracy` of its largest component.

    The `bounds` may be infinite. `unit` is the extent in energy of all the integrand's structure,
    and no cut lies further than that from its feature.
    """
    cuts = set()
    for centre, width in features:
        distances = max(width / unit, _NARROWEST) * _CUT_DISTANCES
        distances = distances[distances < 1]
        around = centre / unit + np.concatenate([-distances, [0], distances])
        cuts |= set(np.round(around, 13).tolist())  # Cuts that differ only by rounding are merged.
    low = bounds[0] / unit
    high = bounds[1] / unit
    value, _, info = quad_vec(
        lambda x: integrand(x * unit),
        low,
        high,
        epsrel=max(accuracy, 1e-12),
        epsabs=1e-15 * min(1.0, high - low),
        norm="max",
        points=sorted(cut for cut in cuts if low < cut < high),
        limit=len(cuts) + _MOST_SUBDIVISIONS,
        full_output=True,
    )
    if info.status not in (0, 2):  # 2: as accurate as rounding allows
        raise ConvergenceError(f"The integral over ω failed: {info.message} Loosen the tolerance.")
    return value * unit / (2 * math.pi)


def graded_rule(
    features: Iterable[tuple[float, float]], bounds: tuple[float, float], accuracy: float
) -> tuple[Array, Array]:
    """Return the nodes and weights of a fixed rule for ∫dω between finite `bounds`.

    It suits an integrand that is cheap only if it is given all nodes at once. Each feature counts
    as a pole at centre + i·width, and the panels are halved until none is longer than the distance
    from its middle to the nearest pole. A feature without width is just an edge between panels.
    Each panel gets a Gauss–Legendre rule, with two nodes and one more for each digit of `accuracy`.
    """
    centres, widths = np.transpose(list(features))
    low, high = bounds
    is_step = widths <= _STEP_WIDTH * (high - low)
    edges = np.unique(np.clip([low, high, *centres[is_step]], low, high))
    poles = centres[~is_step] + 1j * widths[~is_step]
    while True:
        middles = (edges[1:] + edges[:-1]) / 2
        lengths = np.diff(edges)
        is_long = lengths > np.abs(middles[:, None] - poles).min(axis=1, initial=np.inf)
        if not is_long.any():
            break
        edges = np.union1d(edges, middles[is_long])
    nodes, weights = _gauss_legendre(2 + math.ceil(-math.log10(accuracy)))
    halves = lengths[:, None] / 2
    return (middles[:, None] + halves * nodes).ravel(), (halves * weights).ravel()
