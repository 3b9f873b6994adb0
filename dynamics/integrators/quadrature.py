"""Adaptive integrals over energy, told where the narrow features are."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.integrate import quad_vec

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError


def integrate_over_energy(
    integrand: Callable[[float], Array],
    features: Iterable[tuple[float, float]],
    bounds: tuple[float, float],
    unit: float,
    accuracy: float,
) -> Array:
    """∫dω/2π, to `accuracy` of its largest component.

    `features` are (centre, width) pairs. The range is cut at growing distances from each, since no
    error estimate sees a peak that falls between the nodes. `unit` is the extent of all structure.
    """
    cuts = set()
    for centre, width in features:
        steps = max(width / unit, 1e-9) * 8.0 ** np.arange(12)
        steps = steps[steps < 1]
        cuts |= set(np.round(centre / unit + np.concatenate([-steps, [0], steps]), 13).tolist())
    low, high = (bound / unit for bound in bounds)
    value, _, info = quad_vec(
        lambda x: integrand(x * unit),
        low,
        high,
        epsrel=max(accuracy, 1e-12),
        epsabs=1e-15 * min(1.0, high - low),
        norm="max",
        points=sorted(cut for cut in cuts if low < cut < high),
        limit=len(cuts) + 5000,
        full_output=True,
    )
    if info.status not in (0, 2):  # 2: as accurate as rounding allows
        raise ConvergenceError(f"The integral over ω failed: {info.message} Loosen the tolerance.")
    return value * unit / (2 * math.pi)


def graded_rule(
    features: Iterable[tuple[float, float]], bounds: tuple[float, float], accuracy: float
) -> tuple[Array, Array]:
    """Nodes and weights, for an integrand that is cheap only if it is given all nodes at once.

    A panel is about as long as its distance from the nearest feature, or as that one's width.
    """
    centres, widths = np.transpose(list(features))
    low, high = bounds
    is_sharp = widths <= 1e-12 * (high - low)
    edges = np.unique(np.clip([low, high, *centres[is_sharp]], low, high))
    poles = centres[~is_sharp] + 1j * widths[~is_sharp]
    while True:
        middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        is_long = lengths > np.abs(middles[:, None] - poles).min(axis=1, initial=np.inf)
        if not is_long.any():
            break
        edges = np.union1d(edges, middles[is_long])
    nodes, weights = _gauss(2 + math.ceil(-math.log10(accuracy)))
    halves = lengths[:, None] / 2
    return (middles[:, None] + halves * nodes).ravel(), (halves * weights).ravel()


_gauss = cache(np.polynomial.legendre.leggauss)
