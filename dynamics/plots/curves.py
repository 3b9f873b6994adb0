"""Panels with curves along one axis, with the waveforms of a run, or with bars for steady states.

Three things tell the lines of a panel apart:

    the method    by its colour and dashes;
    the member    by a shade of that colour. Members are the curves of one method: one for each
                  swept value, for each overlaid result, or for a real and an imaginary part;
    the series    by its marker. A series is a lead or an orbital (see `series.py`).

Each `draw_…` function fills one Matplotlib Axes, `ax`, and returns the entries for its legend.
"""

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
    unit_on_second_line,
    with_unit,
)
from dynamics.plots.scales import (
    ROUNDING_NOISE,
    drawing_order,
    label_axes,
    set_scale,
    symmetric_log,
    thin_labels,
)
from dynamics.plots.series import Series, error_bar, quantity_label, series_of

_BAND_OPACITY = 0.28  # of the band that shows a curve's uncertainty
_FEW_POINTS = 15  # A curve with fewer has a marker at every point.
_MARKER_DISTANCE = 0.12  # on other curves, as a fraction of the panel's diagonal
# Line widths, relative to the usual one.
_REFERENCE_WIDTH = 1.15  # for a method whose error covers its truncation, when beside others
_LATER_SERIES_WIDTH = 0.7  # for each series but the first
_WAVEFORM_WIDTH = 0.8

_BARS_WIDTH = 0.8  # of all the bars of one lead or orbital, whose groups are 1 apart
_MOST_BAR_LABELS = 12


class Curve(NamedTuple):
    """One member of one method, with all its quantities."""

    data: Any  # a Dataset with one axis left, or with none for a steady state
    member: str = ""  # its label, which is empty if the method has no other members

    @property
    def method(self) -> str:
        return str(self.data.method.item())


class Strokes(tuple[Line2D, ...]):
    """Lines that stand side by side in one entry of a legend."""


class LegendEntries(NamedTuple):
    """The entries that a panel needs in a legend, each as (handle, text)."""

    methods: list[tuple[Any, str]]
    members: list[tuple[Any, str]]
    series: list[tuple[Any, str]]


def draw_curves(ax: Any, curves: Sequence[Curve], quantity: str, choice: Choice) -> LegendEntries:
    """Draw a line of the quantity for each curve and series, with any error and steady value."""
    methods = list(dict.fromkeys(curve.method for curve in curves))
    members = list(dict.fromkeys(curve.member for curve in curves))
    # The best method gets the solid line, unless an earlier call has used that.
    solid_method = None if ax.has_data() else max(methods, key=rank)
    curves = [curve for curve in curves if quantity in curve.data.data_vars]
    if not curves:
        ax.text(0.5, 0.5, "none by this method", ha="center", transform=ax.transAxes)
        return LegendEntries([], [], [])
    pens = _Pens([(curve.method, curve.member) for curve in curves], solid_method, len(methods) > 1)
    datasets = [curve.data for curve in curves]
    shown = series_of(datasets, quantity, choice, one_lead=len(members) > 1)

    longest_axis = max((data[data[quantity].dims[-1]] for data in datasets), key=len)
    log_x = set_scale(ax, "x", longest_axis, choice.log_time)
    all_y = [series.values_in(data[quantity]) for data in datasets for series in shown]
    absolute = _set_y_scale(ax, np.concatenate([y for y in all_y if y is not None]), choice)
    as_shown = np.abs if absolute else np.asarray

    methods_with_band = set()
    has_steady_mark = False
    for curve_index, curve in enumerate(curves):
        data = curve.data
        method = curve.method
        x = data[data[quantity].dims[-1]].values
        order = drawing_order(x, log_x)
        pen = pens.pen(method, curve.member)
        zorder = 2.0 if method == solid_method else 2.1  # Dashes lie on top of the solid line.
        marker_phase = (curve_index + 0.5) / len(curves)
        for index, series in enumerate(shown):
            if (y := series.values_in(data[quantity])) is None:
                continue
            y = as_shown(y)
            style = _marker_style(index, len(shown), order.size, marker_phase) | pen
            if index > 0:
                style["lw"] *= _LATER_SERIES_WIDTH
            label = ", ".join(filter(None, (LOOKS[method].label, curve.member, series.label)))
            ax.plot(x[order], y[order], **style, label=label, zorder=zorder)
            if (error := error_bar(data, quantity, series)) is not None:
                lower = (y - error)[order]
                upper = (y + error)[order]
                ax.fill_between(
                    x[order], lower, upper, color=pen["color"], alpha=_BAND_OPACITY, lw=0
                )
                methods_with_band.add(method)
            if (steady := f"steady_{quantity}") in data.data_vars:
                _mark_steady(ax, as_shown(series.values_in(data[steady])), pen["color"])
                has_steady_mark = True

    symbol = shown[0].label if len(shown) == 1 else series_label(quantity)
    ylabel = quantity_label(symbol, datasets[0], quantity, absolute)
    label_axes(ax, xlabel=axis_label(longest_axis), ylabel=ylabel)
    ax.set_xmargin(0.02 if longest_axis.size < _FEW_POINTS else 0)  # room for the end markers
    entries = _legend_entries(pens, members, shown, methods_with_band)
    if has_steady_mark:
        entries.methods.append((Line2D([], [], color="0.5", marker="<", ls=""), "steady state"))
    return entries


def draw_drives(ax: Any, curves: Sequence[Curve], unit: str, choice: Choice) -> LegendEntries:
    """Draw the waveforms of the parameters that change in time, of those that have this `unit`.

    Here dashes tell the parameters apart, and shades of grey the members.
    """
    members = list(dict.fromkeys(curve.member for curve in curves))
    time = max((curve.data.t for curve in curves), key=len)
    log_x = set_scale(ax, "x", time, choice.log_time)
    # The method that got furthest has the whole drive.
    shortest_first = sorted(curves, key=lambda curve: curve.data.t.size)
    longest_run = {member: data for data, member in shortest_first}
    drives = [
        (member, data[name])
        for member, data in longest_run.items()
        for name in data.attrs["drives"]
        if data[name].attrs["units"] == unit
    ]
    symbols = list(dict.fromkeys(formula(drive.attrs["symbol"]) for _, drive in drives))
    patterns = ["-", *((0, look.dashes) for look in list(LOOKS.values())[1:]), ":"]
    width = _WAVEFORM_WIDTH * mpl.rcParams["lines.linewidth"]
    for member, drive in drives:
        x = drive[drive.dims[0]].values
        y = drive.values
        if log_x:
            # The curve starts at the first output time, but the y axis covers the value before it.
            ax.update_datalim([(1, y[0])], updatex=False)
            start = time.values[time.values > 0].min()
            is_later = x > start
            y = np.append(np.interp(start, x, y), y[is_later])
            x = np.append(start, x[is_later])
        elif y[0] != y[1] and x[1] - x[0] < 1e-9 * np.ptp(x):
            # A jump at the very start would hide behind the frame, so the curve starts earlier.
            x = np.append(x[0] - 0.025 * np.ptp(x), x)
            y = np.append(y[0], y)
        colour = shade("0.5", members.index(member), len(members)) if member else ink()
        index = symbols.index(formula(drive.attrs["symbol"]))
        ax.plot(x, y, color=colour, lw=width, ls=patterns[index % len(patterns)])

    ylabel = _drives_label([drive for _, drive in drives], symbols, unit)
    label_axes(ax, xlabel=axis_label(time), ylabel=ylabel)
    entries = LegendEntries([], [], [])
    if len(symbols) > 1:
        for symbol, pattern in zip(symbols, patterns, strict=False):
            entries.series.append((Line2D([], [], color=ink(), ls=pattern, lw=1), symbol))
        # Leave room for their legend above the curves.
        low, high = ax.dataLim.intervaly
        ax.update_datalim([(1, high + 0.6 * (high - low))], updatex=False)
    ax.set(xmargin=0, ymargin=0.12)
    return entries


def draw_bars(ax: Any, curves: Sequence[Curve], quantity: str, choice: Choice) -> LegendEntries:
    """Draw steady states as a group of bars for each lead or orbital, with a bar for each curve."""
    curves = [curve for curve in curves if quantity in curve.data.data_vars]
    datasets = [curve.data for curve in curves]
    dimension = datasets[0][quantity].dims[0]
    all_names = names_along(datasets, dimension)
    shown = [
        Series(series_label(quantity, name, all_names), [name])
        for name in choice.names(datasets, dimension) or all_names
    ]
    heights = np.array(
        [[series.values_in(data[quantity]) for series in shown] for data in datasets], dtype=float
    )
    absolute = _set_y_scale(ax, heights.ravel(), choice)
    drawn = [(curve.method, curve.member) for curve in curves]
    width = _BARS_WIDTH / len(curves)
    entries = LegendEntries([], [], [])
    for index, (curve, row) in enumerate(zip(curves, heights, strict=True)):
        errors = [error_bar(curve.data, quantity, series) for series in shown]
        label = method_label(curve.data)
        bars = ax.bar(
            np.arange(len(shown)) + (index + 0.5) * width - _BARS_WIDTH / 2,
            np.abs(row) if absolute else row,
            width,
            yerr=None if any(error is None for error in errors) else errors,
            error_kw={"ecolor": "0.55", "capsize": 3},
            color=colour_among(drawn, curve.method, curve.member),
            hatch=None if len(curves) == 1 else LOOKS[curve.method].hatch,
            edgecolor=mpl.rcParams["axes.facecolor"],
            label=label,
        )
        entries.methods.append((bars, label))
    stride = len(shown) // _MOST_BAR_LABELS + 1
    ax.set_xticks(range(0, len(shown), stride), [series.label for series in shown[::stride]])
    label_axes(ax, ylabel=quantity_label(series_label(quantity), datasets[0], quantity, absolute))
    return entries


class _Pens(NamedTuple):
    """The styles of the lines in one panel."""

    drawn: list[tuple[str, str]]  # the (method, member) of each curve that has the quantity
    solid_method: str | None  # the one that is drawn without its dashes
    compares_methods: bool

    def pen(self, method: str, member: str | None = None) -> dict[str, Any]:
        """Return the colour, dashes and width of a member's line, or of the method as a whole."""
        colour = colour_of(method) if member is None else colour_among(self.drawn, method, member)
        dashes = "-" if method == self.solid_method else (0, LOOKS[method].dashes)
        width = mpl.rcParams["lines.linewidth"]
        if self.compares_methods and METHODS[method].error_covers_truncation:
            width *= _REFERENCE_WIDTH
        return {"color": colour, "ls": dashes, "lw": width}


def _legend_entries(
    pens: _Pens, members: Sequence[str], shown: Sequence[Series], methods_with_band: set[str]
) -> LegendEntries:
    """Return the entries for the methods, the members and the series in a panel of curves."""
    entries = LegendEntries([], [], [])
    for method in dict.fromkeys(method for method, _ in pens.drawn):
        label = LOOKS[method].label
        handle: Any = Line2D([], [], **pens.pen(method))
        if not pens.compares_methods and all(members):
            # The name stands as a heading, since a sample line would pass for one more member.
            handle = Line2D([], [], ls="")
            label += ":"
        elif method in methods_with_band:
            handle = (Patch(color=colour_of(method), alpha=_BAND_OPACITY, lw=0), handle)
        entries.methods.append((handle, label))
    for member in filter(None, members):
        its_methods = (method for method, name in pens.drawn if name == member)
        colours = (colour_among(pens.drawn, method, member) for method in its_methods)
        strokes = Strokes(Line2D([], [], color=colour) for colour in colours)
        entries.members.append((strokes, member))
    if len(shown) > 1:
        for index, series in enumerate(shown):
            # The sample is styled as a curve of many points, but must not skip its one marker.
            style = _marker_style(index, len(shown), _FEW_POINTS, 0)
            style["markevery"] = None
            entries.series.append((Line2D([], [], color="0.4", **style), series.label))
    return entries


def _set_y_scale(ax: Any, values: Array, choice: Choice) -> bool:
    """Set the scale of y for these values, and tell whether they must be drawn without their sign.

    That is so if the scale is logarithmic and some are negative.
    """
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
    significant = sizes[sizes > ROUNDING_NOISE * sizes.max(initial=0)]
    if 0 < significant.size < np.count_nonzero(sizes) and ax.get_autoscaley_on():
        # Rounding noise where a current vanishes would take up most of the axis.
        ax.set_ylim(significant.min() / 2, significant.max() * 2)
    return bool((values < 0).any())


def _marker_style(index: int, series_count: int, points: int, phase: float) -> dict[str, Any]:
    """Return the arguments of `plot` that mark the series `index`, on a line of so many `points`.

    The markers are staggered, so that those of lines that coincide do not hide each other. The
    curve's `phase`, from 0 to 1, shifts them by that fraction of their distance.
    """
    marker = MARKERS[index % len(MARKERS)]
    is_sparse = points < _FEW_POINTS
    if not marker:
        return {"marker": "." if is_sparse else None}
    offset = _MARKER_DISTANCE * ((phase + index / series_count) % 1)
    return {
        "marker": marker,
        "markevery": None if is_sparse else (offset, _MARKER_DISTANCE),
        "ms": 0.7 * mpl.rcParams["lines.markersize"],
        "mfc": mpl.rcParams["axes.facecolor"],
    }


def _mark_steady(ax: Any, level: Array, colour: Any) -> None:
    """Put an arrowhead on the right edge of the panel, at the steady value `level`."""
    if np.isfinite(level) and (level > 0 or ax.get_yscale() != "log"):
        transform = ax.get_yaxis_transform()  # x is a fraction of the width, and y a value
        (mark,) = ax.plot(1, level, "<", color=colour, transform=transform, clip_on=False, zorder=3)
        # Beyond limits that are fixed, it would float outside the axes.
        low, high = sorted(ax.get_ylim())
        mark.set_visible(ax.get_autoscaley_on() or low <= level <= high)


def _drives_label(drives: Sequence[Any], symbols: Sequence[str], unit: str) -> str:
    """Return the y label for waveforms with these distinct `symbols`.

    It shows their only symbol, or else any letter that they share, such as Γ for Γ_L and Γ_R.
    """
    letters = {formula(drive.attrs["symbol"].partition("_")[0]) for drive in drives}
    shared_letter = letters.pop() if len(letters) == 1 else ""
    symbol = symbols[0] if len(symbols) == 1 else shared_letter
    label = with_unit(symbol, drives[0]).strip() or "drive"
    is_taller_than_panel = "_" in symbol or len(unit) > 2
    return unit_on_second_line(label) if is_taller_than_panel else label
