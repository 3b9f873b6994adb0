"""Linear and logarithmic axes with readable ticks, and labels that leave the user's own in place.

Here `ax` is a Matplotlib Axes, and a `coordinate` is the DataArray of the values along one side.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.arrays import Array

# On a logarithmic scale, values below this fraction of the largest are taken for rounding noise.
ROUNDING_NOISE = 1e-12

# The least distance between two labels, as a fraction of the axis. One such as 2×10⁻³ is wide.
_LABEL_DISTANCE = 0.26
_ROUNDEST_FIRST = (2, 5, 3, 7, 4, 6, 8, 9)  # the leading digits of ticks, by their claim to a label
_SYMLOG_LABELS = 3  # the most on each side of zero


def set_scale(ax: Any, side: str, coordinate: Any, log_time: bool | None) -> bool:
    """Set the scale of the "x" or "y" `side`, and tell whether it is logarithmic.

    For a time, `log_time` decides unless it is None. Otherwise a linear side turns logarithmic if
    the values of the `coordinate` call for it.
    """
    get_side_scale = getattr(ax, f"get_{side}scale")
    set_side_scale = getattr(ax, f"set_{side}scale")
    values = coordinate.values
    is_time = coordinate.attrs.get("is_time")
    if is_time and log_time is not None:
        set_side_scale("log" if log_time and (values > 0).any() else "linear")
    elif get_side_scale() == "linear" and _calls_for_log(values, is_time):
        set_side_scale("log")
    is_log = bool(get_side_scale() == "log")
    if is_log:
        thin_labels(getattr(ax, f"{side}axis"))
    return is_log


def symmetric_log(values: Array) -> tuple[dict[str, Any], list[float]]:
    """Return the arguments of a "symlog" scale for these values, and its ticks.

    The scale turns linear at a power of ten below most of the values. Its ticks are evenly spaced,
    also through zero.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return {"linthresh": 1.0}, [0.0]
    largest = sizes.max()
    # The logarithmic part spans at least a decade, and 95% of the values that are not negligible.
    significant = sizes[sizes > 1e-7 * largest]
    smallest = min(np.percentile(significant, 5), 0.1 * largest)
    first_decade = math.floor(math.log10(smallest))
    last_decade = math.floor(math.log10(largest))
    stride = math.ceil((last_decade - first_decade + 1) / _SYMLOG_LABELS)
    powers = 10.0 ** np.arange(first_decade, last_decade + 1, stride)
    # Matplotlib makes each linear half linscale/0.9 decades wide, so this is one stride.
    arguments = {"linthresh": 10.0**first_decade, "linscale": 0.9 * stride}
    return arguments, [*-powers[::-1], 0.0, *powers]


def thin_labels(axis: Any) -> None:
    """Keep the labels of a logarithmic Matplotlib Axis apart, unless the user has chosen them."""
    if type(axis.get_minor_formatter()) is LogFormatterSciNotation:
        axis.set_minor_formatter(_SparseLabels())


def drawing_order(values: Array, logarithmic: bool) -> Array:
    """Return the indices that sort `values`.

    Those that a `logarithmic` axis cannot show are left out.
    """
    order = np.argsort(values, kind="stable")
    return order[values[order] > 0] if logarithmic else order


def label_axes(ax: Any, **labels: str) -> None:
    """Set each of `xlabel`, `ylabel` and `title` that is passed, unless `ax` has it already."""
    ax.set(**{name: text for name, text in labels.items() if not getattr(ax, f"get_{name}")()})


def _calls_for_log(values: Array, is_time: bool) -> bool:
    """Tell whether the values along an axis are better shown on a logarithmic scale.

    Times are, if they span over two decades and crowd at the start. Other values are, if they form
    a geometric series over a decade or more.
    """
    positive = np.sort(values[values > 0])
    if positive.size < 3:
        return False
    if is_time:
        return bool(positive[-1] > 100 * positive[0] and np.median(positive) < positive[-1] / 8)
    log_steps = np.diff(np.log(positive))
    spans_a_decade = log_steps.sum() > 2.3  # just below ln 10
    return bool(positive.size == values.size and spans_a_decade and np.ptp(log_steps) < 1e-6)


class _SparseLabels(LogFormatterSciNotation):
    """Labels some ticks between the powers of ten, if an axis shows fewer than two of those."""

    def __init__(self) -> None:
        # With these thresholds the parent labels every tick, and leaves the choice to this class.
        super().__init__(minor_thresholds=(math.inf, math.inf))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Label the roundest values first, and leave out any that is too near another label."""
        axis: Any = self.axis
        low, high = np.log10(sorted(axis.get_view_interval()))
        least_distance = _LABEL_DISTANCE * (high - low)
        # This holds log₁₀ of each labelled tick, beginning with the powers of ten.
        labelled: list[float] = list(range(math.ceil(low - 1e-9), math.floor(high + 1e-9) + 1))
        labels = dict.fromkeys(values, "")
        self.set_locs(list(values))
        if len(labelled) < 2:
            for value in sorted(values, key=_roundness_rank):
                exponent = math.log10(value)
                has_room = all(abs(exponent - other) > least_distance for other in labelled)
                if low <= exponent <= high and has_room:
                    labelled.append(exponent)
                    labels[value] = self(value)
        return [labels[value] for value in values]


def _roundness_rank(value: float) -> int:
    """Return the rank of a tick in `_ROUNDEST_FIRST`. One with more digits comes last."""
    mantissa = round(value / 10 ** math.floor(math.log10(value)), 6)
    return _ROUNDEST_FIRST.index(mantissa) if mantissa in _ROUNDEST_FIRST else len(_ROUNDEST_FIRST)
