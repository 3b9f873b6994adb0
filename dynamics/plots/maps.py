"""Colour maps over two axes, with one colour scale for all the methods."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

from dynamics.arrays import Array
from dynamics.plots.choice import Choice
from dynamics.plots.labels import axis_label, method_label, value_label
from dynamics.plots.scales import drawable, label_axes, set_scale, symmetric_log, thin_labels
from dynamics.plots.series import peak, quantity_label, series_of


def draw_maps(axes: Sequence[Any], datasets: Sequence[Any], quantity: str, choice: Choice) -> None:
    """Of one lead or orbital; runs over two keys are shown at their last time."""
    panels = list(zip(axes, datasets, strict=False))
    for ax, data in panels:
        if quantity not in data.data_vars:
            text = f"none by {method_label(data)}"
            ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    panels = [(ax, data) for ax, data in panels if quantity in data.data_vars]
    if not panels:
        return
    series = series_of([data for _, data in panels], quantity, choice, one_lead=True)[0]
    tables = [series.of(data[quantity]) for _, data in panels]
    tables = [x[..., -1] if x is not None and x.ndim == 3 else x for x in tables]
    values = np.concatenate([table for table in tables if table is not None], axis=None)
    absolute = choice.scale == "log" and bool((values < 0).any())
    shading, extend = _shading(values[np.isfinite(values)], choice.scale)
    for (ax, data), table in zip(panels, tables, strict=True):
        if table is None:
            continue
        across, upward, *time = (data[name] for name in data.attrs["axes"])
        if upward.attrs.get("is_time") or across.attrs["long_name"] == "bias":
            across, upward = upward, across
        else:
            table = table.T
        x, columns = _edges(across.values, set_scale(ax, "x", across, choice.log_time))
        y, rows = _edges(upward.values, set_scale(ax, "y", upward, None))
        cells = (np.abs(table) if absolute else table)[np.ix_(rows, columns)]
        mesh = ax.pcolormesh(x, y, cells, rasterized=True, **shading)
        title = ", ".join([method_label(data), *(value_label(t, t.values[-1]) for t in time)])
        label_axes(ax, xlabel=axis_label(across), ylabel=axis_label(upward), title=title)
    label = quantity_label(series.label, panels[0][1], quantity, absolute)
    ticks = symmetric_log(values)[1] if choice.scale == "symlog" else None
    options = {"label": label, "extend": extend, "pad": 0.02, "ticks": ticks}
    bar = axes[0].figure.colorbar(mesh, ax=list(axes), **options)
    if choice.scale == "log":
        thin_labels(bar.ax.yaxis)


def _shading(values: Array, scale: str | None) -> tuple[dict[str, Any], str]:
    """The colours, and which end of the colour bar stands for all values beyond it."""
    largest = peak(values)
    if not largest:
        return {"norm": Normalize(0, 1)}, "neither"
    if scale == "log":
        sizes = np.abs(values)
        least = min(sizes[sizes > 1e-12 * largest].min(), largest / 10)
        colours = mpl.colormaps[mpl.rcParams["image.cmap"]]
        # An exact zero is drawn like the least value, and not like a point that failed.
        norm = LogNorm(least, largest, clip=True)
        return {"norm": norm, "cmap": colours}, "min" if sizes.min() < least else "neither"
    if scale == "symlog":
        symmetric = SymLogNorm(**symmetric_log(values)[0], vmin=-largest, vmax=largest)
        return {"norm": symmetric, "cmap": "RdBu_r"}, "neither"
    if values.min() < -0.2 * largest and values.max() > 0.2 * largest:
        return {"norm": Normalize(-largest, largest), "cmap": "RdBu_r"}, "neither"
    return {"norm": Normalize(values.min(), values.max())}, "neither"


def _edges(values: Array, logarithmic: bool) -> tuple[Array, Array]:
    """The borders of the cells, halfway on the scale of the axis, and the index of each cell."""
    order = drawable(values, logarithmic)
    centres = np.log(values[order]) if logarithmic else values[order]
    if centres.size < 2:
        edges = np.append(centres - 0.5, centres + 0.5) if centres.size else np.zeros(1)
    else:
        inner = (centres[1:] + centres[:-1]) / 2
        edges = np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
    return np.exp(edges) if logarithmic else edges, order
