"""Which leads or orbitals get a line or a bar in a panel, with its label and its error bar.

A *series* is one such lead, orbital or pair of leads, or the mean of several. It is drawn once for
each method. The first dimension of every quantity runs over those names.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynamics.methods import METHODS
from dynamics.plots.choice import Choice, names_along
from dynamics.plots.labels import MARKERS, formula, series_label, unit_on_second_line, with_unit

# Two series are drawn as one if they differ by at most this fraction of their peak.
_COINCIDING = 1e-6
# Among more names than this, none are merged. Even if they coincided in pairs, as two spins do,
# there would be too few markers for them.
_MOST_COMPARED = 2 * len(MARKERS)


class Series(NamedTuple):
    """One entry among the leads or orbitals of a panel."""

    label: str
    names: list[str]  # the leads or orbitals whose mean is drawn; mostly just one

    def values_in(self, variable: Any) -> Any:
        """Return the series' values in a DataArray, which thereby loses its first dimension.

        Return None if the DataArray lacks one of the names, as an overlaid result may.
        """
        present = variable[variable.dims[0]].values.tolist()
        if not set(self.names) <= set(present):
            return None
        return variable.values[[present.index(name) for name in self.names]].mean(axis=0)


def series_of(
    datasets: Sequence[Any], quantity: str, choice: Choice, one_lead: bool = False
) -> list[Series]:
    """Return the series to draw for a quantity, which are those that the user asked for, if any.

    By default all are drawn, with these exceptions:

    - With `one_lead`, only the first lead is.
    - Series that coincide are merged, under a label such as "n↑ = n↓".
    - Of more series than there are markers, only the first, the last and the mean of all are drawn.
    - Unless the quantity runs over time, the second of two leads is left out if I_R = −I_L.
    """
    variables = [data[quantity] for data in datasets]
    dimension = variables[0].dims[0]
    all_names = names_along(datasets, dimension)

    def single(name: str) -> Series:
        return Series(series_label(quantity, name, all_names), [name])

    if asked := choice.names(datasets, dimension):
        return [single(name) for name in asked]
    if one_lead and dimension == "lead":
        return [single(all_names[0])]
    shown = [single(name) for name in all_names]
    if len(shown) <= _MOST_COMPARED:
        shown = _merge_coinciding(shown, variables)
    if len(shown) > len(MARKERS):
        return [shown[0], shown[-1], Series(f"mean of all {len(all_names)}", all_names)]
    runs_over_time = "t" in datasets[0].dims and datasets[0].t.attrs.get("is_time")
    if not runs_over_time and dimension == "lead" and len(shown) == 2:
        tolerance = max(data.attrs["tolerance"] for data in datasets)
        if _agree(shown[0], shown[1], variables, tolerance, sign=-1):
            return shown[:1]
    return shown


def quantity_label(label: str, data: Any, quantity: str, absolute: bool) -> str:
    """Return the label of a y axis or colour bar, from the `label` of the series on it.

    This adds the unit, and says if the values are a Laplace transform, a response to a drive, a
    conductance at zero bias, a mean over a period, or `absolute` values.
    """
    variable = data[quantity]
    if data.attrs["kind"] == "laplace":
        label += r"$(\omega)$"
    elif data.attrs["drive"] and quantity != "capacitance":
        part = "Im" if quantity.endswith("_imag") else "Re"
        changes = " = ".join(rf"$\delta${symbol}" for symbol in label.split(" = "))
        if " = " in label:
            changes = f"({changes})"
        response = with_unit(rf"{part} {changes}$/\delta${formula(data.attrs['drive'])}", variable)
        return unit_on_second_line(response) if "units" in variable.attrs else response
    elif quantity == "conductance" and data.attrs["at_zero_bias"]:
        label += " at $V=0$"
    elif data.attrs["periodic"]:
        label = f"mean {label}"
    return with_unit(f"$|${label}$|$" if absolute else label, variable)


def error_bar(data: Any, quantity: str, series: Series) -> Any:
    """Return the uncertainty of a series, in the shape of its values.

    Return None if it is unknown, or leaves out the error of the method's own approximation.
    """
    name = f"{quantity}_uncertainty"
    if not METHODS[data.method.item()].error_covers_truncation or name not in data.data_vars:
        return None
    error = series.values_in(data[name])
    return error if error is not None and np.isfinite(error).any() else None


def peak(values: Any) -> float:
    """Return the largest absolute value, with NaN counted as zero."""
    return float(np.nan_to_num(np.abs(values)).max(initial=0))


def _merge_coinciding(candidates: Sequence[Series], variables: Sequence[Any]) -> list[Series]:
    """Return the series that differ. The label of a copy is added to that of its original."""
    distinct: list[Series] = []
    for series in candidates:
        for index, earlier in enumerate(distinct):
            if _agree(earlier, series, variables, _COINCIDING):
                distinct[index] = Series(f"{earlier.label} = {series.label}", earlier.names)
                break
        else:
            distinct.append(series)
    return distinct


def _agree(
    first: Series, second: Series, variables: Sequence[Any], tolerance: float, sign: int = 1
) -> bool:
    """Tell whether first = sign·second in all the `variables`, within `tolerance` of the peak."""
    for variable in variables:
        a = first.values_in(variable)
        b = second.values_in(variable)
        if a is None or b is None or (np.abs(a - sign * b) > tolerance * peak(a)).any():
            return False
    return True
