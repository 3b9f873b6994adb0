"""Linear and logarithmic axes, and labels that leave the user's own in place."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.arrays import Array

# Ticks of logarithmic axes whose labels stay clear of each other.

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


def set_scale(ax: Any, side: str, axis: Any, log_time: bool | None) -> bool:
    """Make the "x" or "y" side logarithmic if the values of `axis` call for it; say if it is."""
    values, set_to = axis.values, getattr(ax, f"set_{side}scale")
    positive = np.sort(values[values > 0])
    is_time = axis.attrs.get("is_time")
    if is_time and log_time is not None:
        set_to("log" if log_time and positive.size else "linear")
    elif getattr(ax, f"get_{side}scale")() == "linear" and positive.size >= 3:
        if is_time:
            suits = positive[-1] > 100 * positive[0] and np.median(positive) < positive[-1] / 8
        else:
            steps = np.diff(np.log(positive))
            suits = positive.size == values.size and steps.sum() > 2.3 and np.ptp(steps) < 1e-6
        if suits:
            set_to("log")
    if is_log := getattr(ax, f"get_{side}scale")() == "log":
        thin_labels(getattr(ax, f"{side}axis"))
    return is_log


def thin_labels(axis: Any) -> None:
    """Of a logarithmic axis, unless the user has chosen them."""
    if type(axis.get_minor_formatter()) is LogFormatterSciNotation:
        axis.set_minor_formatter(SparseLabels())


def drawable(values: Array, logarithmic: bool) -> Array:
    """The indices that sort `values`, without those that a logarithmic axis has no place for."""
    order = np.argsort(values, kind="stable")
    return order[values[order] > 0] if logarithmic else order


def label_axes(ax: Any, **labels: str) -> None:
    """Each of xlabel, ylabel and title, unless `ax` has one."""
    ax.set(**{name: text for name, text in labels.items() if not getattr(ax, f"get_{name}")()})
