"""The numbers of steady states, side by side."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np

from dynamics.plots.choice import Choice, names_along
from dynamics.plots.curves import Curve, Keys, scale_values
from dynamics.plots.labels import method_label, series_label
from dynamics.plots.scales import label_axes
from dynamics.plots.series import Series, error_bar, quantity_label
from dynamics.plots.style import LOOKS, colour_among


def draw_bars(ax: Any, curves: Sequence[Curve], quantity: str, choice: Choice) -> Keys:
    curves = [curve for curve in curves if quantity in curve.data.data_vars]
    datasets = [curve.data for curve in curves]
    dimension = datasets[0][quantity].dims[0]
    every = names_along(datasets, dimension)
    shown = [
        Series(series_label(quantity, name, every), [name])
        for name in choice.names(datasets, dimension) or every
    ]
    heights = np.array([[x.of(data[quantity]) for x in shown] for data in datasets], dtype=float)
    absolute = scale_values(ax, heights.ravel(), choice)
    drawn = [(data.method.item(), member) for data, member in curves]
    width, keys = 0.8 / len(curves), Keys([], [], [])
    for index, ((data, member), row) in enumerate(zip(curves, heights, strict=True)):
        method = data.method.item()
        errors = [error_bar(data, quantity, series) for series in shown]
        bars = ax.bar(
            np.arange(len(shown)) + (index + 0.5) * width - 0.4,
            np.abs(row) if absolute else row,
            width,
            yerr=None if any(error is None for error in errors) else errors,
            error_kw={"ecolor": "0.55", "capsize": 3},
            color=colour_among(drawn, method, member),
            hatch=None if len(curves) == 1 else LOOKS[method].hatch,
            edgecolor=mpl.rcParams["axes.facecolor"],
            label=method_label(data),
        )
        keys.methods.append((bars, method_label(data)))
    step = len(shown) // 12 + 1
    ax.set_xticks(range(0, len(shown), step), [series.label for series in shown[::step]])
    label_axes(ax, ylabel=quantity_label(series_label(quantity), datasets[0], quantity, absolute))
    return keys
