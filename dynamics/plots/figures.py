"""Whole figures: which panels a result gets, and where they and their legends go.

Each Dataset holds one method. Its attribute `axes` names the dimensions that the quantities run
along, and `drives` the variables that hold waveforms.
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
from dynamics.plots.curves import Curve, Keys, Strokes, draw_bars, draw_curves, draw_drives
from dynamics.plots.labels import SHADES, literal, method_label, value_label
from dynamics.plots.maps import draw_maps
from dynamics.plots.series import peak
from dynamics.prefixes import handy_unit

# Datasets in the units that their picture shows.

# By what is drawn and its stored unit: the unit that is shown, and how many stored ones that is.
Shown = Mapping[tuple[str, str], tuple[str, float]]


def handy_units(datasets: Sequence[Any]) -> Shown:
    """An axis keeps the unit that it was typed in. All else gets one that suits its numbers."""
    peaks: dict[tuple[str, str], float] = defaultdict(float)
    typed = {}
    for data in reversed(datasets):
        for name, key in _keys(data).items():
            peaks[key] = max(peaks[key], peak(data[name].values))
            if "typed" in data[name].attrs:
                typed[key] = data[name].attrs["typed"]
    return {key: typed.get(key) or handy_unit(key[1], size) for key, size in peaks.items()}


def converted(data: Any, shown: Shown) -> Any:
    coordinates, variables = dict[str, Any](), dict[str, Any]()
    for name, key in _keys(data).items():
        unit, size = shown.get(key, (key[1], 1.0))
        if unit != key[1]:
            own = data[name].dims, data[name].values / size, data[name].attrs | {"units": unit}
            (coordinates if name in data.coords else variables)[name] = own
    return data.assign_coords(coordinates).assign(variables)


def _keys(data: Any) -> dict[str, tuple[str, str]]:
    """For each variable with a unit. Those that share a panel or an axis have the same key."""
    leaders = {x: x for x in data.attrs["axes"]}
    leaders |= {f"{x}_t": "t" for x in data.attrs["drives"]}
    for name in data.data_vars:
        own = name.removeprefix("steady_").removesuffix("_uncertainty").removesuffix("_imag")
        if "units" in data[name].attrs or (own in data and "units" in data[own].attrs):
            leaders[name] = own
    titles = {x: f"axis {n}" for n, x in enumerate(data.attrs["axes"])}
    titles |= dict.fromkeys(data.attrs["drives"], "drive")
    return {name: (titles.get(x, x), data[x].attrs.get("units", "")) for name, x in leaders.items()}


_THIN = 0.38  # the height of a waveform's panel, against the others
_LEGEND: dict[str, Any] = {
    "handlelength": 2.6,
    "columnspacing": 1.4,
    "handler_map": {Strokes: HandlerTuple(ndivide=None, pad=0.2)},
}


def draw(datasets: Sequence[Any], axes: Any, choice: Choice) -> Any:
    """Onto `axes`, or else a new pyplot figure.

    The user's own figure gets the stored units, so that it agrees with whatever else they draw.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        picture = _Picture(datasets, choice, None)
        figure = picture.fill(plt.figure())
    else:
        given = np.ravel(axes).tolist()
        if not given or not all(isinstance(ax, Axes) for ax in given):
            raise InputError(f"axes must be a Matplotlib Axes or a list of them, not {axes!r}.")
        figure = given[0].figure
        _Picture(datasets, choice, getattr(figure, "_shown_units", {})).onto(given)
    figure._repr_mimebundle_ = partial(_show_once, figure)
    return figure


def image_bytes(datasets: Sequence[Any], kind: str, choice: Choice) -> bytes:
    """Drawn without pyplot, so that no screen is needed."""
    buffer, dpi = io.BytesIO(), mpl.rcParams["savefig.dpi"]
    figure = _Picture(datasets, choice, None).fill(Figure())
    figure.savefig(buffer, format=kind, dpi=200 if dpi == "figure" else dpi)
    return buffer.getvalue()


def _show_once(figure: Any, **_: Any) -> None:
    """A notebook is about to show the figure as a cell's value, and would again as an open one."""
    if "inline" in mpl.get_backend() and isinstance(figure, Figure):
        import matplotlib.pyplot as plt

        plt.close(figure)


class _Row(NamedTuple):
    draw: Callable[[Any, Sequence[Curve]], Keys]
    height: float


class _Picture:
    """Rows of quantities. Maps and families of curves have a column for each method."""

    def __init__(self, datasets: Sequence[Any], choice: Choice, units: Shown | None) -> None:
        self._choice, chosen = choice, choice.select(datasets)
        self._units = handy_units(chosen) if units is None else units
        self._datasets = [converted(data, self._units) for data in chosen]
        self._dimensions = len(self._datasets[0].attrs["axes"])
        families = [_family(data) for data in self._datasets] if self._dimensions > 1 else []
        self._is_map = not all(families)
        is_crowded = families or self._datasets[0].attrs["drive"]
        without = ["occupation"] if is_crowded and "current" in self._datasets[0] else []
        if self._is_map and "dIdV" in self._datasets[0].data_vars:
            without.append("current")
        if self._datasets[0].attrs["at_zero_bias"]:
            without += ["current", "dIdV", "heat", "spin_current"]
        else:
            without.append("conductance")
        self._quantities = choice.quantities(self._datasets, without)
        # An axis of one value, such as zero bias, leaves room for all methods in one column.
        self._by_method = self._is_map or any(len(family) > 1 for family in families)
        lone = [
            Curve(data, ", ".join(filter(None, (literal(data.attrs["source"]), member))))
            for family in families
            for data, member in family
        ]
        self._columns = families if self._by_method else [lone or self._overlaid()]

    def _overlaid(self) -> list[Curve]:
        curves = []
        for data in self._datasets:
            source = literal(data.attrs["source"])
            if any(np.iscomplexobj(data.get(quantity)) for quantity in self._quantities):
                for word, part in (("Im", np.imag), ("Re", np.real)):
                    kept = [name for name in self._quantities if name in data.data_vars]
                    parts = {name: data[name].copy(data=part(data[name].values)) for name in kept}
                    curves.append(Curve(data.assign(parts), f"{word} {source}".strip()))
            else:
                curves.append(Curve(data, source))
        return curves

    def _rows(self) -> tuple[list[_Row], list[_Row]]:
        """Those of the quantities, and those of the waveforms."""
        panel = draw_curves if self._dimensions else draw_bars
        units = [data[x].attrs["units"] for data in self._datasets for x in data.attrs["drives"]]
        return (
            [_Row(partial(panel, quantity=x, choice=self._choice), 1) for x in self._quantities],
            [
                _Row(partial(draw_drives, unit=unit, choice=self._choice), _THIN)
                for unit in dict.fromkeys(units)
            ],
        )

    def onto(self, axes: list[Any]) -> None:
        """The size and the layout of the user's figure stay as they are."""
        if self._is_map:
            count = len(self._datasets)
            for start, quantity in zip(range(0, len(axes), count), self._quantities, strict=False):
                draw_maps(axes[start : start + count], self._datasets, quantity, self._choice)
            return
        columns = self._columns
        if len(axes) < len(columns):
            columns = [[curve for column in columns for curve in column]]
        main, drives = self._rows()
        panels = [(row, column) for row in main + drives for column in columns]
        for index, (ax, (row, column)) in enumerate(zip(axes, panels, strict=False)):
            earlier = list(zip(*ax.get_legend_handles_labels(), strict=True))
            keys = row.draw(ax, column)
            shared = keys.methods + keys.members if index < len(columns) else []
            _legend(ax, earlier + shared + keys.series, is_thin=row in drives)

    def fill(self, figure: Any) -> Any:
        figure._shown_units = self._units  # for a result that is later drawn onto its axes
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("constrained")
        # Sizes follow the width in the user's style, which is 6.4 inches by default.
        width, columns = mpl.rcParams["figure.figsize"][0], len(self._columns)
        if self._is_map:
            rows = len(self._quantities)
            figure.set_size_inches(width * (0.28 + 0.46 * columns), width * (0.06 + 0.48 * rows))
            grid = figure.subplots(rows, columns, squeeze=False)
            for axes, quantity in zip(grid, self._quantities, strict=True):
                draw_maps(axes, self._datasets, quantity, self._choice)
            for ax in grid[:, 1:].flat:
                ax.set_ylabel("")
            return figure
        main, drives = self._rows()
        heights = [row.height for row in drives + main]
        heights[len(drives)] *= 1.45
        stretch = max(1, 0.12 + 0.48 * columns)
        figure.set_size_inches(width * stretch, width * (0.1 + 0.26 * sum(heights)))
        grid = figure.subplots(
            len(heights),
            columns,
            squeeze=False,
            sharex=bool(self._dimensions),
            sharey="row",
            height_ratios=heights,
        )
        self._fill_curves(figure, grid, drives + main, len(drives))
        return figure

    def _fill_curves(self, figure: Any, grid: Any, rows: list[_Row], main: int) -> None:
        methods: dict[str, Any] = {}
        members: dict[str, Strokes] = {}
        for (index, place), ax in np.ndenumerate(grid):
            keys = rows[index].draw(ax, self._columns[place])
            _legend(ax, keys.series, is_thin=index < main)
            methods |= {text: handle for handle, text in keys.methods}
            for strokes, text in keys.members if index == main else ():
                members[text] = Strokes(members.get(text, ()) + strokes)
            if self._dimensions:
                ax.label_outer()
        figure.align_ylabels()
        if self._by_method:
            for ax, column in zip(grid[0], self._columns, strict=True):
                ax.set_title(method_label(column[0].data))
            methods = {}
        entries = methods | members
        # About 72 letters fit across a figure of the default width.
        room = 72 * max(1, 0.6 * len(self._columns))
        widest = 6 + max(len(re.sub(r"\\[a-z]+|[${}_]", "", text)) for text in entries)
        lines = math.ceil(len(entries) / max(1, int(room / widest)))
        figure.set_figheight(figure.get_figheight() + 0.22 * lines)
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=math.ceil(len(entries) / lines),
            frameon=False,
            **_LEGEND,
        )


def _family(data: Any) -> list[Curve]:
    """A curve for each of a few swept values; none where there are so many that a map is better."""
    axes = [data[name] for name in data.attrs["axes"]]
    if axes[-1].attrs.get("is_time"):
        swept = axes[:-1]
    else:
        few, many = sorted(axes, key=len)
        if few.size > 1 and (few.size > 6 or many.size < 15):
            return []
        swept = [few]
    if math.prod(axis.size for axis in swept) > SHADES:
        return []
    curves = []
    for index in np.ndindex(*(axis.size for axis in swept)):
        places = list(zip(swept, index, strict=True))
        label = ", ".join(value_label(axis, axis.values[place]) for axis, place in places)
        curves.append(Curve(data.isel({axis.name: place for axis, place in places}), label))
    return curves


def _legend(ax: Any, entries: list[tuple[Any, str]], is_thin: bool) -> None:
    if not entries:
        return
    options: dict[str, Any] = {"ncols": 1 + len(entries) // 8}
    if is_thin:
        options = {"ncols": len(entries), "loc": "upper right", "frameon": False, "borderpad": 0}
    elif sum(len(line.get_xdata()) for line in ax.lines) > 50_000:
        options["loc"] = "upper right"  # searching for the best place would take seconds
    ax.legend(*zip(*entries, strict=True), fontsize="small", **options, **_LEGEND)
