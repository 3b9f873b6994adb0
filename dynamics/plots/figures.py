"""Pictures of results. Colour tells the method, and the line's dashes the lead or orbital."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dynamics.arrays import Array
from dynamics.plots.labels import axis_label, literal
from dynamics.results.base import Result
from dynamics.results.laplace import LaplaceSolution
from dynamics.results.sweep import Sweep

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = {
    "markov": "#CC79A7",
    "born": "#E69F00",
    "scba": "#0072B2",
    "heom2": "#009E73",
    "heom3": "#D55E00",
    "exact": "#000000",
}
_DEEPER = "#56B4E9"
_DASHES: tuple[Any, ...] = (
    "-",
    (0, (5, 2)),
    (0, (1, 1.2)),
    (0, (6, 1.5, 1, 1.5)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (9, 4)),
)

_Panel = Callable[[Any], None]


def draw(results: Sequence[Result], axes: Any, log_time: bool | None) -> Any:
    if axes is None:
        import matplotlib.pyplot as plt

        return _fill(plt.figure(), results, log_time)
    given = np.ravel(axes)
    for panel, ax in zip(_panels(results, log_time), given, strict=False):
        panel(ax)
    return given[0].figure


def image_bytes(
    results: Sequence[Result], kind: str = "png", log_time: bool | None = None
) -> bytes:
    """Drawn without pyplot, so that no screen is needed."""
    buffer = io.BytesIO()
    _fill(Figure(), results, log_time).savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def _fill(figure: Any, results: Sequence[Result], log_time: bool | None) -> Any:
    panels = _panels(results, log_time)
    figure.set_layout_engine("constrained")
    if len(results[0].axes()) > 1:
        figure.set_size_inches(0.6 + 4.6 * len(panels), 4.0)
        axes = figure.subplots(1, len(panels), squeeze=False)
    else:
        figure.set_size_inches(7.5, 1.6 + 2.2 * len(panels))
        axes = figure.subplots(len(panels), 1, squeeze=False, sharex=bool(results[0].axes()))
    for panel, ax in zip(panels, axes.flat, strict=True):
        panel(ax)
        if len(results[0].axes()) == 1:
            ax.label_outer()
    return figure


def _panels(results: Sequence[Result], log_time: bool | None) -> list[_Panel]:
    first = results[0]
    if isinstance(first, LaplaceSolution):
        return [lambda ax: _transform(ax, first)]
    if isinstance(first, Sweep) and len(first.axes()) > 1:
        return [partial(_colour_map, result=r, log_time=log_time) for r in results]
    fields = [
        field for field in ("current", "dIdV", "occupation", "A") if getattr(first, field, None)
    ]
    if not first.axes():
        return [partial(_bars, results=results, field=field) for field in fields]
    return [partial(_curves, results=results, field=field, log_time=log_time) for field in fields]


def _curves(ax: Any, results: Sequence[Result], field: str, log_time: bool | None) -> None:
    ((key, _),) = results[0].axes().items()
    prefix, handles = results[0].COLUMNS[field][1], []
    logarithmic = key == "t" and _is_logarithmic(results[0].axes()[key], log_time)
    for result in results:
        x, colour = result.axes()[key], COLOURS.get(result.method, _DEEPER)
        shown = np.argsort(x)[int(logarithmic and x.min() <= 0) :]
        steady = getattr(result, "steady", None)
        levels = _few(getattr(steady, field)) if steady else {}
        for (name, y), dashes in zip(_shown(result, field).items(), _DASHES, strict=False):
            label = literal(f"{result.method} {prefix}_{name}")
            marker = "." if x.size < 15 else None
            ax.plot(x[shown], y[shown], color=colour, ls=dashes, lw=1.5, marker=marker, label=label)
            if name in levels:
                where = ax.get_yaxis_transform()
                ax.axhline(levels[name], color=colour, lw=0.6, alpha=0.35, zorder=1)
                ax.plot(1, levels[name], "<", color=colour, ms=6, transform=where, clip_on=False)
        handles.append(Line2D([], [], color=colour, lw=3, label=result.method))
    for name, dashes in zip(_shown(results[0], field), _DASHES, strict=False):
        handles.append(Line2D([], [], color="0.35", ls=dashes, label=literal(f"{prefix}_{name}")))
    if any(getattr(result, "steady", None) for result in results):
        handles.append(Line2D([], [], color="0.35", marker="<", lw=0.6, label="steady"))
    ax.set(xlabel=axis_label(results[0], key), ylabel=axis_label(results[0], field))
    ax.set_xscale("log" if logarithmic else "linear")
    ax.margins(x=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize="small"
    )


def _shown(result: Result, field: str) -> dict[str, Any]:
    """In a steady state between two leads, the second current would only mirror the first."""
    columns = getattr(result, field)
    if isinstance(result, Sweep) and result.times is None and field != "occupation":
        first, *others = columns.values()
        noise = result.tolerance * np.nan_to_num(np.abs(first)).max()
        if len(others) == 1 and not (np.abs(first + others[0]) > noise).any():
            return dict(list(columns.items())[:1])
    return _few(columns)


def _few(columns: dict[str, Any]) -> dict[str, Any]:
    """More lines than there are dashes could not be told apart: show the ends and the mean."""
    if len(columns) <= len(_DASHES):
        return columns
    first, *_, last = columns
    mean = np.mean(list(columns.values()), axis=0)
    return {first: columns[first], last: columns[last], f"mean of all {len(columns)}": mean}


def _is_logarithmic(times: Array, wanted: bool | None) -> bool:
    later = times[times > 0]
    if wanted is not None or later.size < 3:
        return bool(wanted and later.size)
    return bool(later[-1] > 100 * later[0] and np.median(later) < later[-1] / 8)


def _bars(ax: Any, results: Sequence[Result], field: str) -> None:
    names, width = list(getattr(results[0], field)), 0.8 / len(results)
    for index, result in enumerate(results):
        places = np.arange(len(names)) + (index + 0.5) * width - 0.4
        colour, values = COLOURS.get(result.method, _DEEPER), list(getattr(result, field).values())
        ax.bar(places, values, width, color=colour, label=result.method)
    ax.set_xticks(range(len(names)), map(literal, names))
    ax.set_ylabel(axis_label(results[0], field))
    ax.legend(frameon=False)


def _colour_map(ax: Any, result: Any, log_time: bool | None) -> None:
    """dI/dV if there is one, else the current, of the first lead."""
    field = "dIdV" if result.dIdV else "current"
    lead, keys = next(iter(result.current)), list(result.axes())
    title = f"{result.method}, lead {lead}"
    table = getattr(result, field)[lead]
    if len(keys) == 3:
        table = table[..., -1]
        title += f", at t = {result.times[-1]:g} {result.units.time}"
    across, upward = keys[:2]
    table = table.T
    if upward == "t" or across == "bias":
        across, upward, table = upward, across, table.T
    x, y = result.axes()[across], result.axes()[upward]
    logarithmic = across == "t" and _is_logarithmic(x, log_time)
    columns, rows = np.argsort(x)[int(logarithmic and x.min() <= 0) :], np.argsort(y)
    low, high = np.nan_to_num(table).min(), np.nan_to_num(table).max()
    if low < -0.2 * high:
        shading = {"cmap": "RdBu_r", "vmin": -max(high, -low), "vmax": max(high, -low)}
    else:
        shading = {"cmap": "viridis", "vmin": low, "vmax": high}
    values = table[np.ix_(rows, columns)]
    mesh = ax.pcolormesh(x[columns], y[rows], values, shading="nearest", rasterized=True, **shading)
    if logarithmic:
        ax.set(xscale="log", xlim=(x[columns[0]], x[columns[-1]]))
    ax.set(
        xlabel=axis_label(result, across), ylabel=axis_label(result, upward), title=literal(title)
    )
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(result, field))


def _transform(ax: Any, result: LaplaceSolution) -> None:
    parts = (("Re", np.real, COLOURS["scba"]), ("Im", np.imag, COLOURS["born"]))
    for (name, values), dashes in zip(_few(result.occupation).items(), _DASHES, strict=False):
        for word, part, colour in parts:
            label = literal(f"{word} n_{name}")
            ax.plot(result.omega.real, part(values), color=colour, ls=dashes, label=label)
    ax.set(xlabel=axis_label(result, "omega"), ylabel="transform of the occupation")
    ax.legend(frameon=False)
