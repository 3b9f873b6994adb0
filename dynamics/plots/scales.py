"""Linear and logarithmic axes, and labels that leave the user's own in place."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.arrays import Array
from dynamics.plots.ticks import SparseLabels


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
