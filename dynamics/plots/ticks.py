"""Ticks of logarithmic axes whose labels stay clear of each other."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.arrays import Array

_APART = 0.26  # of the axis: a label such as 2×10⁻³ is wide
_ROUNDEST_FIRST = (2, 5, 3, 7, 4, 6, 8, 9)
_ON_EACH_SIDE = 3  # labels


class SparseLabels(LogFormatterSciNotation):
    """For the ticks between the decades, where an axis shows fewer than two of those."""

    def __init__(self) -> None:
        super().__init__(minor_thresholds=(math.inf, math.inf))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        axis: Any = self.axis
        low, high = np.log10(sorted(axis.get_view_interval()))
        taken: list[float] = list(range(math.ceil(low - 1e-9), math.floor(high + 1e-9) + 1))
        labels = dict.fromkeys(values, "")
        self.set_locs(list(values))
        for value in sorted(values, key=_roundness) if len(taken) < 2 else ():
            place = math.log10(value)
            if low <= place <= high and all(abs(place - x) > _APART * (high - low) for x in taken):
                taken.append(place)
                labels[value] = self(value)
        return [labels[value] for value in values]


def _roundness(value: float) -> int:
    first = round(value / 10 ** math.floor(math.log10(value)), 6)
    return _ROUNDEST_FIRST.index(first) if first in _ROUNDEST_FIRST else len(_ROUNDEST_FIRST)


def symmetric_log(values: Array) -> tuple[dict[str, Any], list[float]]:
    """The arguments of that scale, and its ticks, which are evenly spaced through zero.

    It turns linear at a power of ten below most of the values.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return {"linthresh": 1.0}, [0.0]
    small = min(np.percentile(sizes[sizes > 1e-7 * sizes.max()], 5), 0.1 * sizes.max())
    first, last = math.floor(math.log10(small)), math.floor(math.log10(sizes.max()))
    stride = math.ceil((last - first + 1) / _ON_EACH_SIDE)
    powers = 10.0 ** np.arange(first, last + 1, stride)
    scale = {"linthresh": 10.0**first, "linscale": 0.9 * stride}
    return scale, [*-powers[::-1], 0.0, *powers]
