"""The lines or bars of one panel: which leads or orbitals get one, and their error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynamics.methods import METHODS
from dynamics.plots.choice import Choice, names_along
from dynamics.plots.labels import MARKERS, formula, series_label, with_unit


class Series(NamedTuple):
    label: str
    names: list[str]  # the mean of these leads or orbitals is drawn

    def of(self, variable: Any) -> Any:
        """Its values in `variable`, or None if an overlaid result has other names."""
        known = variable[variable.dims[0]].values.tolist()
        if not set(self.names) <= set(known):
            return None
        return variable.values[[known.index(name) for name in self.names]].mean(axis=0)


def series_of(
    datasets: Sequence[Any], quantity: str, choice: Choice, one_lead: bool = False
) -> list[Series]:
    """Those that were asked for. By default, all but copies and a mere mirror image."""
    variables = [data[quantity] for data in datasets]
    dimension = variables[0].dims[0]
    every = names_along(datasets, dimension)

    def single(name: str) -> Series:
        return Series(series_label(quantity, name, every), [name])

    def alike(first: Series, second: Series, sign: int, tolerance: float) -> bool:
        pairs = [(first.of(variable), second.of(variable)) for variable in variables]
        return not any(
            a is None or b is None or (np.abs(a - sign * b) > tolerance * peak(a)).any()
            for a, b in pairs
        )

    if asked := choice.names(datasets, dimension):
        return [single(name) for name in asked]
    if one_lead and dimension == "lead":
        return [single(every[0])]
    if len(every) > 2 * len(MARKERS):
        distinct = [single(name) for name in every]
    else:
        distinct = []
        for series in map(single, every):
            twins = (n for n, known in enumerate(distinct) if alike(known, series, 1, 1e-6))
            if (twin := next(twins, None)) is None:
                distinct.append(series)
            else:
                label, names = distinct[twin]
                distinct[twin] = Series(f"{label} = {series.label}", names)
    if len(distinct) > len(MARKERS):  # more could not be told apart
        return [distinct[0], distinct[-1], Series(f"mean of all {len(every)}", every)]
    is_steady = "t" not in datasets[0].dims or not datasets[0].t.attrs.get("is_time")
    if is_steady and dimension == "lead" and len(distinct) == 2:
        tolerance = max(data.attrs["tolerance"] for data in datasets)
        return distinct[:1] if alike(distinct[0], distinct[1], -1, tolerance) else distinct
    return distinct


def quantity_label(label: str, data: Any, quantity: str, absolute: bool) -> str:
    if data.attrs["kind"] == "laplace":
        label += r"$(\omega)$"
    elif data.attrs["drive"] and quantity != "capacitance":
        part = "Im" if quantity.endswith("_imag") else "Re"
        changes = " = ".join(rf"$\delta${each}" for each in label.split(" = "))
        changes = f"({changes})" if " = " in label else changes
        label = rf"{part} {changes}$/\delta${formula(data.attrs['drive'])}"
        return "\n(".join(
            with_unit(label, data[quantity]).rsplit(" (", "units" in data[quantity].attrs)
        )
    elif quantity == "conductance" and data.attrs["at_zero_bias"]:
        label += " at $V=0$"
    elif data.attrs["periodic"]:
        label = f"mean {label}"
    return with_unit(f"$|${label}$|$" if absolute else label, data[quantity])


def peak(values: Any) -> float:
    return float(np.nan_to_num(np.abs(values)).max(initial=0))


def error_bar(data: Any, quantity: str, series: Series) -> Any:
    """The uncertainty of a series, if it is known and covers the approximation too; else None."""
    is_whole, name = METHODS[data.method.item()].error_covers_truncation, f"{quantity}_uncertainty"
    if not is_whole or name not in data.data_vars:
        return None
    error = series.of(data[name])
    return error if error is not None and np.isfinite(error).any() else None
