"""Curves along one axis. Shades tell the members of a family, and markers the leads or orbitals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dynamics.arrays import Array
from dynamics.methods import METHODS, rank
from dynamics.plots.choice import Choice, names_along
from dynamics.plots.labels import (
    LOOKS,
    MARKERS,
    axis_label,
    colour_among,
    colour_of,
    formula,
    ink,
    method_label,
    series_label,
    shade,
    with_unit,
)
from dynamics.plots.scales import drawable, label_axes, set_scale, symmetric_log, thin_labels
from dynamics.plots.series import Series, error_bar, quantity_label, series_of

_BAND = 0.28  # opacity


class Curve(NamedTuple):
    data: Any  # of one method, with one axis left
    member: str = ""  # which of a family, or of several overlaid results


class Strokes(tuple[Line2D, ...]):
    """Lines that stand side by side in one entry of a legend."""


class Keys(NamedTuple):
    """The entries of a legend, as (handle, text)."""

    methods: list[tuple[Any, str]]
    members: list[tuple[Any, str]]
    series: list[tuple[Any, str]]


def draw_curves(ax: Any, curves: Sequence[Curve], quantity: str, choice: Choice) -> Keys:
    methods = list(dict.fromkeys(curve.data.method.item() for curve in curves))
    members = list(dict.fromkeys(curve.member for curve in curves))
    # The best method gets the solid line, unless an earlier call has used that.
    solid = None if ax.has_data() else max(methods, key=rank)
    keys = Keys([], [], [])
    curves = [curve for curve in curves if quantity in curve.data.data_vars]
    if not curves:
        ax.text(0.5, 0.5, "none by this method", ha="center", transform=ax.transAxes)
        return keys
    datasets = [curve.data for curve in curves]
    shown = series_of(datasets, quantity, choice, one_lead=len(members) > 1)
    axis = max((data[data[quantity].dims[-1]] for data in datasets), key=len)
    log_x = set_scale(ax, "x", axis, choice.log_time)
    found = [series.of(data[quantity]) for data in datasets for series in shown]
    absolute = scale_values(ax, np.concatenate([x for x in found if x is not None]), choice)
    fold = np.abs if absolute else np.asarray
    drawn = [(data.method.item(), member) for data, member in curves]

    def pen(method: str, member: str | None = None) -> dict[str, Any]:
        colour = colour_of(method) if member is None else colour_among(drawn, method, member)
        stands_out = len(methods) > 1 and METHODS[method].error_covers_truncation
        width = mpl.rcParams["lines.linewidth"] * (1.15 if stands_out else 1)
        dashes = "-" if method == solid else (0, LOOKS[method].dashes)
        return {"color": colour, "ls": dashes, "lw": width}

    banded, settles = set(), False
    for number, (data, member) in enumerate(curves):
        method, x = data.method.item(), data[data[quantity].dims[-1]].values
        order, look = drawable(x, log_x), pen(method, member)
        for place, series in enumerate(shown):
            if (y := series.of(data[quantity])) is None:
                continue
            marks = _marks(place, order.size, (number + 0.5) / len(curves), len(shown))
            label = ", ".join(filter(None, (LOOKS[method].label, member, series.label)))
            thin = {"lw": 0.7 * look["lw"]} if place else {}
            y, depth = fold(y), 2 + (method != solid) / 10
            ax.plot(x[order], y[order], **marks | look | thin, label=label, zorder=depth)
            if (error := error_bar(data, quantity, series)) is not None:
                edges = (y - error)[order], (y + error)[order]
                ax.fill_between(x[order], *edges, color=look["color"], alpha=_BAND, lw=0)
                banded.add(method)
            if (name := f"steady_{quantity}") in data.data_vars:
                _mark_steady(ax, fold(series.of(data[name])), look["color"])
                settles = True
    for method in dict.fromkeys(data.method.item() for data in datasets):
        handle: Any = Line2D([], [], **pen(method))
        if method in banded:
            handle = (Patch(color=colour_of(method), alpha=_BAND, lw=0), handle)
        if len(methods) == 1 and all(members):  # a sample line would pass for one more member
            keys.methods.append((Line2D([], [], ls=""), f"{LOOKS[method].label}:"))
        else:
            keys.methods.append((handle, LOOKS[method].label))
    if settles:
        keys.methods.append((Line2D([], [], color="0.5", marker="<", ls=""), "steady state"))
    for member in filter(None, members):
        own = (curve.data.method.item() for curve in curves if curve.member == member)
        colours = [pen(method, member)["color"] for method in own]
        keys.members.append((Strokes(Line2D([], [], color=x) for x in colours), member))
    for place, series in enumerate(shown if len(shown) > 1 else ()):
        marks = _marks(place, 100, 0, len(shown)) | {"markevery": None}
        keys.series.append((Line2D([], [], color="0.4", **marks), series.label))
    whole = shown[0].label if len(shown) == 1 else series_label(quantity)
    ylabel = quantity_label(whole, datasets[0], quantity, absolute)
    label_axes(ax, xlabel=axis_label(axis), ylabel=ylabel)
    ax.set_xmargin(0.02 if axis.size < 15 else 0)
    return keys


def scale_values(ax: Any, values: Array, choice: Choice) -> bool:
    """Set the scale of y, and say whether it can only show absolute values."""
    if choice.scale == "symlog":
        arguments, ticks = symmetric_log(values)
        ax.set_yscale("symlog", **arguments)
        ax.yaxis.set_major_locator(mpl.ticker.FixedLocator(ticks))
    elif choice.scale:
        ax.set_yscale(choice.scale)
    if type(formatter := ax.yaxis.get_major_formatter()) is mpl.ticker.ScalarFormatter:
        formatter.set_useOffset(False)
    if ax.get_yscale() != "log":
        return False
    thin_labels(ax.yaxis)
    sizes = np.abs(values[np.isfinite(values)])
    real = sizes[sizes > 1e-12 * sizes.max(initial=0)]
    if 0 < real.size < np.count_nonzero(sizes) and ax.get_autoscaley_on():
        # Rounding noise where a current vanishes would take up most of the axis.
        ax.set_ylim(real.min() / 2, real.max() * 2)
    return bool((values < 0).any())


def _marks(place: int, points: int, phase: float, count: int) -> dict[str, Any]:
    size = 0.7 * mpl.rcParams["lines.markersize"]
    if not (marker := MARKERS[place % len(MARKERS)]):
        return {"marker": "." if points < 15 else None}
    # Staggered, so that the markers of curves that coincide do not hide each other.
    every = None if points < 15 else (0.12 * ((phase + place / count) % 1), 0.12)
    return {"marker": marker, "markevery": every, "ms": size, "mfc": mpl.rcParams["axes.facecolor"]}


def _mark_steady(ax: Any, level: Array, colour: Any) -> None:
    if np.isfinite(level) and (level > 0 or ax.get_yscale() != "log"):
        where = ax.get_yaxis_transform()
        (mark,) = ax.plot(1, level, "<", color=colour, transform=where, clip_on=False, zorder=3)
        # Beyond limits that are fixed, it would float outside the axes.
        low, high = sorted(ax.get_ylim())
        mark.set_visible(ax.get_autoscaley_on() or low <= level <= high)


def draw_drives(ax: Any, curves: Sequence[Curve], unit: str, choice: Choice) -> Keys:
    """The parameters that move, of those in this unit."""
    members = list(dict.fromkeys(curve.member for curve in curves))
    time = max((curve.data.t for curve in curves), key=len)
    log_x = set_scale(ax, "x", time, choice.log_time)
    # The method that got furthest has the whole drive.
    longest = {member: data for data, member in sorted(curves, key=lambda x: x.data.t.size)}
    drives = [
        (member, data[name])
        for member, data in longest.items()
        for name in data.attrs["drives"]
        if data[name].attrs["units"] == unit
    ]
    symbols = list(dict.fromkeys(formula(drive.attrs["symbol"]) for _, drive in drives))
    dashes = ["-", *((0, look.dashes) for look in list(LOOKS.values())[1:]), ":"]
    keys = Keys([], [], [])
    for member, drive in drives:
        x, place = drive[drive.dims[0]].values, symbols.index(formula(drive.attrs["symbol"]))
        y, pen = drive.values, {"ls": dashes[place % len(dashes)]}
        if log_x:
            ax.update_datalim([(1, y[0])], updatex=False)  # the value that it came from
            first = time.values[time.values > 0].min()
            x, y = np.append(first, x[x > first]), np.append(np.interp(first, x, y), y[x > first])
        elif y[0] != y[1] and x[1] - x[0] < 1e-9 * np.ptp(x):
            # A jump at the very start would hide behind the frame.
            x, y = np.append(x[0] - 0.025 * np.ptp(x), x), np.append(y[0], y)
        colour = shade("0.5", members.index(member), len(members)) if member else ink()
        ax.plot(x, y, color=colour, lw=0.8 * mpl.rcParams["lines.linewidth"], **pen)
    for symbol, pattern in zip(symbols if len(symbols) > 1 else (), dashes, strict=False):
        keys.series.append((Line2D([], [], color=ink(), ls=pattern, lw=1), symbol))
    bases = {formula(drive.attrs["symbol"].partition("_")[0]) for _, drive in drives}
    whole = symbols[0] if len(symbols) == 1 else bases.pop() if len(bases) == 1 else ""
    ylabel = with_unit(whole, drives[0][1]).strip() or "drive"
    if "_" in whole or len(unit) > 2:  # on one line it would be taller than the panel
        ylabel = "\n(".join(ylabel.rsplit(" (", 1))
    label_axes(ax, xlabel=axis_label(time), ylabel=ylabel)
    if keys.series:  # room for their legend
        low, high = ax.dataLim.intervaly
        ax.update_datalim([(1, high + 0.6 * (high - low))], updatex=False)
    ax.set(xmargin=0, ymargin=0.12)
    return keys


# The numbers of steady states, side by side.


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
