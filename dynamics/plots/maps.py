"""Colour maps over two axes, with a panel for each method and one colour scale for them all."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

from dynamics.arrays import Array
from dynamics.plots.choice import Choice
from dynamics.plots.labels import axis_label, method_label, value_label
from dynamics.plots.scales import (
    ROUNDING_NOISE,
    drawing_order,
    label_axes,
    set_scale,
    symmetric_log,
    thin_labels,
)
from dynamics.plots.series import peak, quantity_label, series_of

# Values get colours that diverge from zero if both signs reach this fraction of their peak. A
# smaller excursion is not worth half of the colours.
_BOTH_SIGNS = 0.2
_DIVERGING_COLOURS = "RdBu_r"


def draw_maps(axes: Sequence[Any], datasets: Sequence[Any], quantity: str, choice: Choice) -> None:
    """Draw a map of the quantity from each dataset onto one of the `axes`, and add a colour bar.

    A map shows one lead or orbital, the first of those chosen. Runs over two swept keys are shown
    at their last time.
    """
    panels = []
    for ax, data in zip(axes, datasets, strict=False):
        if quantity in data.data_vars:
            panels.append((ax, data))
        else:
            ax.text(0.5, 0.5, f"none by {method_label(data)}", ha="center", transform=ax.transAxes)
    if not panels:
        return
    datasets = [data for _, data in panels]
    series = series_of(datasets, quantity, choice, one_lead=True)[0]
    tables = []  # as (ax, dataset, values over its first two axes)
    for ax, data in panels:
        if (table := series.values_in(data[quantity])) is not None:
            tables.append((ax, data, table[..., -1] if table.ndim == 3 else table))
    values = np.concatenate([table for _, _, table in tables], axis=None)
    absolute = choice.scale == "log" and bool((values < 0).any())
    colours, extend = _colour_scale(values[np.isfinite(values)], choice.scale)
    for ax, data, table in tables:
        mesh = _draw_map(ax, data, np.abs(table) if absolute else table, colours, choice.log_time)
    bar = axes[0].figure.colorbar(
        mesh,
        ax=list(axes),
        label=quantity_label(series.label, datasets[0], quantity, absolute),
        extend=extend,
        pad=0.02,
        ticks=symmetric_log(values)[1] if choice.scale == "symlog" else None,
    )
    if choice.scale == "log":
        thin_labels(bar.ax.yaxis)


def _draw_map(
    ax: Any, data: Any, table: Array, colours: dict[str, Any], log_time: bool | None
) -> Any:
    """Draw a `table` over the first two axes of `data`, and return Matplotlib's mesh.

    The first axis runs across, except that time always runs across, and the bias upward.
    """
    across, upward, *time_axes = (data[name] for name in data.attrs["axes"])
    if upward.attrs.get("is_time") or across.attrs["long_name"] == "bias":
        across, upward = upward, across
    else:
        table = table.T  # The rows of a mesh run upward.
    x, columns = _cell_edges(across.values, set_scale(ax, "x", across, log_time))
    y, rows = _cell_edges(upward.values, set_scale(ax, "y", upward, None))
    mesh = ax.pcolormesh(x, y, table[np.ix_(rows, columns)], rasterized=True, **colours)
    last_time = [value_label(time, time.values[-1]) for time in time_axes]
    title = ", ".join([method_label(data), *last_time])
    label_axes(ax, xlabel=axis_label(across), ylabel=axis_label(upward), title=title)
    return mesh


def _colour_scale(values: Array, scale: str | None) -> tuple[dict[str, Any], str]:
    """Return the arguments of `pcolormesh` that colour these finite values, and `extend`.

    That argument of the colour bar is "min" if its lower end stands for all values below it.
    """
    largest = peak(values)
    if not largest:
        return {"norm": Normalize(0, 1)}, "neither"
    if scale == "log":
        sizes = np.abs(values)
        least = min(sizes[sizes > ROUNDING_NOISE * largest].min(), largest / 10)
        colours = mpl.colormaps[mpl.rcParams["image.cmap"]]
        # An exact zero is drawn like the least value, and not like a point that failed.
        norm = LogNorm(least, largest, clip=True)
        return {"norm": norm, "cmap": colours}, "min" if sizes.min() < least else "neither"
    if scale == "symlog":
        arguments, _ = symmetric_log(values)
        symmetric = SymLogNorm(**arguments, vmin=-largest, vmax=largest)
        return {"norm": symmetric, "cmap": _DIVERGING_COLOURS}, "neither"
    if values.min() < -_BOTH_SIGNS * largest and values.max() > _BOTH_SIGNS * largest:
        return {"norm": Normalize(-largest, largest), "cmap": _DIVERGING_COLOURS}, "neither"
    return {"norm": Normalize(values.min(), values.max())}, "neither"


def _cell_edges(values: Array, logarithmic: bool) -> tuple[Array, Array]:
    """Return the n + 1 rising edges of the cells along an axis, and each cell's index in `values`.

    An edge lies halfway between two values, on the scale of the axis.
    """
    order = drawing_order(values, logarithmic)
    centres = np.log(values[order]) if logarithmic else values[order]
    if centres.size < 2:
        edges = np.append(centres - 0.5, centres + 0.5) if centres.size else np.zeros(1)
    else:
        inner = (centres[1:] + centres[:-1]) / 2
        edges = np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
    return np.exp(edges) if logarithmic else edges, order
