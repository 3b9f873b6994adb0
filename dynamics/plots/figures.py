"""Whole figures: which panels a result gets, in which units, and where they and their legends go.

A figure has a row for each quantity. A result with no axis is drawn as bars, and one with a single
axis as curves, with all methods overlaid. One with more axes gets a column for each method. That
holds a *family* of curves, one for each of a few swept values, or else a colour map.

The input is a list of xarray Datasets from `results/drawing.py`, one for each method of each
result. A quantity's first dimension runs over leads or orbitals. A Dataset has these attributes:

    axes                the names of the further dimensions of its quantities;
    drives              the names of the variables that hold the waveforms of a run;
    drive               for an admittance, the symbol of the parameter that oscillates;
    source              the name of its result, if several are overlaid, or else "";
    kind                the kind of result, such as "laplace";
    periodic            whether its values are means over a period;
    at_zero_bias        whether it is a sweep of the conductance at zero bias;
    tolerance           the relative error that was allowed;
    energy_unit         the device's unit of energy.

An axis has `symbols` for its label, and may be marked `is_time`. If the user typed its values in
some unit, `typed` holds that unit and its size.
"""

import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple

from dynamics.errors import InputError
from dynamics.plots.choice import Choice
from dynamics.plots.curves import Curve, LegendEntries, Strokes, draw_bars, draw_curves, draw_drives
from dynamics.plots.labels import MOST_SHADES, literal, method_label, value_label
from dynamics.plots.maps import draw_maps
from dynamics.plots.series import peak
from dynamics.prefixes import handy_unit

# Variables that share a panel or an axis must share a unit. They form a *unit group*, which is
# named by (what is drawn, its stored unit).
_UnitGroup = tuple[str, str]
# For each group, this has the unit that is shown, and how many stored units that is.
_ShownUnits = Mapping[_UnitGroup, tuple[str, float]]

_DPI = 200  # of an image file, unless the user's style sets one

# The heights of rows, relative to that of an ordinary quantity.
_WAVEFORM_HEIGHT = 0.38
_FIRST_QUANTITY_HEIGHT = 1.45

# A sweep over two keys is drawn as a family if it has few curves, each with enough points to look
# smooth. Otherwise a map shows it better.
_MOST_FAMILY_CURVES = 6
_LEAST_FAMILY_POINTS = 15

_LEGEND_STYLE: dict[str, Any] = {
    "handlelength": 2.6,
    "columnspacing": 1.4,
    "handler_map": {Strokes: HandlerTuple(ndivide=None, pad=0.2)},
}
_LETTERS_ACROSS = 72  # About so many fit across a figure of the default width.
_HANDLE_LETTERS = 6  # the room that an entry takes besides its text
_LEGEND_LINE_INCHES = 0.22
_ENTRIES_PER_COLUMN = 8  # A legend inside a panel gains a column for so many.
# In a panel with more points, searching for the best place for the legend would take seconds.
_MOST_POINTS_SEARCHED = 50_000


def draw(datasets: Sequence[Any], axes: Any, choice: Choice) -> Any:
    """Draw onto the user's `axes`, or a new pyplot figure if that is None, and return the figure.

    A new figure gets units that suit its numbers, and keeps them for whatever is drawn onto its
    axes later. The user's own figure gets the stored units, so that it agrees with whatever else
    they draw.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        picture = _Picture(datasets, choice, None)  # Bad options must not leave a figure open.
        figure = picture.fill(plt.figure())
    else:
        axes_list = np.ravel(axes).tolist()
        if not axes_list or not all(isinstance(ax, Axes) for ax in axes_list):
            raise InputError(f"axes must be a Matplotlib Axes or a list of them, not {axes!r}.")
        figure = axes_list[0].figure
        _Picture(datasets, choice, getattr(figure, "_shown_units", {})).draw_onto(axes_list)
    figure._repr_mimebundle_ = partial(_show_once, figure)
    return figure


def image_bytes(datasets: Sequence[Any], kind: str, choice: Choice) -> bytes:
    """Return an image file of a `kind` such as "png". It is drawn without pyplot or a screen."""
    figure = _Picture(datasets, choice, None).fill(Figure())
    dpi = mpl.rcParams["savefig.dpi"]
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=_DPI if dpi == "figure" else dpi)
    return buffer.getvalue()


class _Row(NamedTuple):
    """One row of panels."""

    draw: Callable[[Any, Sequence[Curve]], LegendEntries]  # fills an Axes with a column's curves
    height: float


class _Picture:
    """The plan of a figure: its units, the quantity in each row, and the curves in each column.

    If `units` is None, they are chosen to suit the numbers.
    """

    def __init__(self, datasets: Sequence[Any], choice: Choice, units: _ShownUnits | None) -> None:
        self._choice = choice
        chosen = choice.select(datasets)
        self._units = _handy_units(chosen) if units is None else units
        self._datasets = [_converted(data, self._units) for data in chosen]
        self._axis_count = len(self._datasets[0].attrs["axes"])
        families = [_family(data) for data in self._datasets] if self._axis_count > 1 else []
        self._is_map = not all(families)
        self._quantities = choice.quantities(self._datasets, self._left_out_by_default())
        self._has_column_per_method = self._is_map or any(len(family) > 1 for family in families)
        if self._has_column_per_method:
            self._columns = families
        elif families:
            # An axis of one value, such as zero bias, leaves room for all methods in one column.
            self._columns = [[_with_source(curve) for (curve,) in families]]
        else:
            self._columns = [self._overlaid_curves()]

    def fill(self, figure: Any) -> Any:
        """Give an empty figure its size, its panels and its legends, and return it."""
        figure._shown_units = self._units  # for a result that is later drawn onto its axes
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("constrained")
        # Sizes follow the width in the user's style, which is 6.4 inches by default.
        width = mpl.rcParams["figure.figsize"][0]
        if self._is_map:
            self._fill_with_maps(figure, width)
        else:
            self._fill_with_curves(figure, width)
        return figure

    def draw_onto(self, axes: list[Any]) -> None:
        """Draw as many panels as there are `axes`, and leave their figure's layout as it is.

        The quantities come first, and then the waveforms. If there are fewer axes than columns, all
        the curves of a quantity share one panel.
        """
        if self._is_map:
            count = len(self._datasets)
            for start, quantity in zip(range(0, len(axes), count), self._quantities, strict=False):
                draw_maps(axes[start : start + count], self._datasets, quantity, self._choice)
            return
        columns = self._columns
        if len(axes) < len(columns):
            columns = [[curve for column in columns for curve in column]]
        waveform_rows = self._waveform_rows()
        rows = self._quantity_rows() + waveform_rows
        panels = [(row, column) for row in rows for column in columns]
        for index, (ax, (row, column)) in enumerate(zip(axes, panels, strict=False)):
            earlier = list(zip(*ax.get_legend_handles_labels(), strict=True))
            entries = row.draw(ax, column)
            is_first_row = index < len(columns)
            shared = entries.methods + entries.members if is_first_row else []
            _add_panel_legend(ax, earlier + shared + entries.series, is_thin=row in waveform_rows)

    def _left_out_by_default(self) -> list[str]:
        """Return the quantities that would only crowd this picture, unless they are asked for."""
        data = self._datasets[0]
        left_out = []
        is_crowded = self._axis_count > 1 or data.attrs["drive"]
        if is_crowded and "current" in data:
            left_out.append("occupation")
        if self._is_map and "dIdV" in data.data_vars:
            left_out.append("current")
        if data.attrs["at_zero_bias"]:
            left_out += ["current", "dIdV", "heat", "spin_current"]
        else:
            left_out.append("conductance")  # It is dI/dV in another unit.
        return left_out

    def _overlaid_curves(self) -> list[Curve]:
        """Return a curve for each dataset, or one each for the two parts of a complex dataset."""
        curves = []
        for data in self._datasets:
            source = literal(data.attrs["source"])
            names = [name for name in self._quantities if name in data.data_vars]
            if any(np.iscomplexobj(data[name]) for name in names):
                for word, part in (("Im", np.imag), ("Re", np.real)):
                    parts = {name: data[name].copy(data=part(data[name].values)) for name in names}
                    curves.append(Curve(data.assign(parts), f"{word} {source}".strip()))
            else:
                curves.append(Curve(data, source))
        return curves

    def _quantity_rows(self) -> list[_Row]:
        draw_panel = draw_curves if self._axis_count else draw_bars
        return [
            _Row(partial(draw_panel, quantity=quantity, choice=self._choice), height=1)
            for quantity in self._quantities
        ]

    def _waveform_rows(self) -> list[_Row]:
        """Return a thin row for each unit among the parameters that change in time."""
        units = [
            data[name].attrs["units"] for data in self._datasets for name in data.attrs["drives"]
        ]
        return [
            _Row(partial(draw_drives, unit=unit, choice=self._choice), _WAVEFORM_HEIGHT)
            for unit in dict.fromkeys(units)
        ]

    def _fill_with_maps(self, figure: Any, width: float) -> None:
        row_count = len(self._quantities)
        column_count = len(self._columns)
        # Each size is a margin and a share for each panel, in units of the usual `width`.
        figure.set_size_inches(
            width * (0.28 + 0.46 * column_count), width * (0.06 + 0.48 * row_count)
        )
        grid = figure.subplots(row_count, column_count, squeeze=False)
        for axes, quantity in zip(grid, self._quantities, strict=True):
            draw_maps(axes, self._datasets, quantity, self._choice)
        for ax in grid[:, 1:].flat:
            ax.set_ylabel("")

    def _fill_with_curves(self, figure: Any, width: float) -> None:
        """Draw the waveforms on top and the quantities below them, as curves or as bars.

        Each panel has a legend for its own leads or orbitals. The methods and the members of a
        family are the same in all panels, so their legend stands above the figure.
        """
        waveform_rows = self._waveform_rows()
        rows = waveform_rows + self._quantity_rows()
        first_quantity = len(waveform_rows)
        heights = [row.height for row in rows]
        heights[first_quantity] *= _FIRST_QUANTITY_HEIGHT
        column_count = len(self._columns)
        # Each size is a margin and a share for each panel, in units of the usual `width`.
        figure.set_size_inches(
            width * max(1, 0.12 + 0.48 * column_count), width * (0.1 + 0.26 * sum(heights))
        )
        grid = figure.subplots(
            len(rows),
            column_count,
            squeeze=False,
            sharex=bool(self._axis_count),
            sharey="row",
            height_ratios=heights,
        )
        method_handles: dict[str, Any] = {}
        member_handles: dict[str, Strokes] = {}
        for (row, column), ax in np.ndenumerate(grid):
            entries = rows[row].draw(ax, self._columns[column])
            _add_panel_legend(ax, entries.series, is_thin=row < first_quantity)
            method_handles |= {text: handle for handle, text in entries.methods}
            if row == first_quantity:
                # A member's entry has one stroke for each method, from all the columns.
                for strokes, text in entries.members:
                    member_handles[text] = Strokes(member_handles.get(text, ()) + strokes)
            if self._axis_count:
                ax.label_outer()
        figure.align_ylabels()
        if self._has_column_per_method:
            for ax, curves in zip(grid[0], self._columns, strict=True):
                ax.set_title(method_label(curves[0].data))
            method_handles = {}  # The titles name them.
        _add_figure_legend(figure, method_handles | member_handles, column_count)


def _family(data: Any) -> list[Curve]:
    """Return a curve for each of a few swept values, or none if a map is better.

    The curves run over time, or else along the longer of the two axes.
    """
    axes = [data[name] for name in data.attrs["axes"]]
    if axes[-1].attrs.get("is_time"):
        swept = axes[:-1]
    else:
        shorter, longer = sorted(axes, key=len)
        suits_curves = shorter.size <= _MOST_FAMILY_CURVES and longer.size >= _LEAST_FAMILY_POINTS
        if shorter.size > 1 and not suits_curves:
            return []
        swept = [shorter]
    shape = [axis.size for axis in swept]
    if math.prod(shape) > MOST_SHADES:
        return []
    curves = []
    for indices in np.ndindex(*shape):
        selection = list(zip(swept, indices, strict=True))
        label = ", ".join(value_label(axis, axis.values[index]) for axis, index in selection)
        curves.append(Curve(data.isel({axis.name: index for axis, index in selection}), label))
    return curves


def _with_source(curve: Curve) -> Curve:
    """Return the curve with any name of its result in front of its label."""
    source = literal(curve.data.attrs["source"])
    return Curve(curve.data, ", ".join(filter(None, (source, curve.member))))


def _add_panel_legend(ax: Any, entries: list[tuple[Any, str]], is_thin: bool) -> None:
    """Put (handle, text) entries inside a panel. In a thin one, they stand in a single line."""
    if not entries:
        return
    options: dict[str, Any] = {"ncols": 1 + len(entries) // _ENTRIES_PER_COLUMN}
    if is_thin:
        options = {"ncols": len(entries), "loc": "upper right", "frameon": False, "borderpad": 0}
    elif sum(len(line.get_xdata()) for line in ax.lines) > _MOST_POINTS_SEARCHED:
        options["loc"] = "upper right"
    handles, texts = zip(*entries, strict=True)
    ax.legend(handles, texts, fontsize="small", **options, **_LEGEND_STYLE)


def _add_figure_legend(figure: Any, handles: dict[str, Any], column_count: int) -> None:
    """Put a legend of {text: handle} above the panels, and make the figure taller by its lines."""
    letters_across = _LETTERS_ACROSS * max(1, 0.6 * column_count)
    visible_texts = (re.sub(r"\\[a-z]+|[${}_]", "", text) for text in handles)  # without markup
    entry_letters = _HANDLE_LETTERS + max(map(len, visible_texts))
    entries_per_line = max(1, int(letters_across / entry_letters))
    lines = math.ceil(len(handles) / entries_per_line)
    figure.set_figheight(figure.get_figheight() + _LEGEND_LINE_INCHES * lines)
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside upper center",
        ncols=math.ceil(len(handles) / lines),
        frameon=False,
        **_LEGEND_STYLE,
    )


def _show_once(figure: Any, **_: Any) -> None:
    """Close a figure that a notebook is about to show as the value of a cell.

    The notebook would otherwise show it a second time, as an open pyplot figure.
    """
    if "inline" in mpl.get_backend() and isinstance(figure, Figure):
        import matplotlib.pyplot as plt

        plt.close(figure)


def _handy_units(datasets: Sequence[Any]) -> _ShownUnits:
    """Return the unit to show for each unit group.

    An axis keeps the unit that it was typed in. All else gets one that suits its largest number.
    """
    peaks: dict[_UnitGroup, float] = defaultdict(float)
    typed = {}
    for data in reversed(datasets):  # So the first dataset's typed unit wins.
        for name, group in _unit_groups(data).items():
            peaks[group] = max(peaks[group], peak(data[name].values))
            if "typed" in data[name].attrs:
                typed[group] = data[name].attrs["typed"]
    return {group: typed.get(group) or handy_unit(group[1], size) for group, size in peaks.items()}


def _converted(data: Any, shown_units: _ShownUnits) -> Any:
    """Return the dataset in these units. A group that they do not list keeps its stored unit."""
    coordinates: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for name, group in _unit_groups(data).items():
        _, stored_unit = group
        unit, size = shown_units.get(group, (stored_unit, 1.0))
        if unit != stored_unit:
            stored = data[name]
            target = coordinates if name in data.coords else variables
            target[name] = (stored.dims, stored.values / size, stored.attrs | {"units": unit})
    return data.assign_coords(coordinates).assign(variables)


def _unit_groups(data: Any) -> dict[str, _UnitGroup]:
    """Return the unit group of each axis, and of each variable that has a unit."""
    # Each variable takes the unit of a parent. The times of a waveform follow t, and a quantity's
    # steady value, uncertainty and imaginary part follow the quantity. The rest are their own.
    parents = {axis: axis for axis in data.attrs["axes"]}
    parents |= {f"{drive}_t": "t" for drive in data.attrs["drives"]}
    for name in data.data_vars:
        parent = name.removeprefix("steady_").removesuffix("_uncertainty").removesuffix("_imag")
        if "units" in data[name].attrs or (parent in data and "units" in data[parent].attrs):
            parents[name] = parent
    # Overlaid results may name their axes differently, and all waveforms in one unit share a panel.
    roles = {axis: f"axis {index}" for index, axis in enumerate(data.attrs["axes"])}
    roles |= dict.fromkeys(data.attrs["drives"], "drive")
    return {
        name: (roles.get(parent, parent), data[parent].attrs.get("units", ""))
        for name, parent in parents.items()
    }
