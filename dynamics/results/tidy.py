"""Results as xarray Datasets and as CSV."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynamics.files.tables import MethodRows, csv_text
from dynamics.results.tabulated import Tabulated


def tidy_dataset(results: Sequence[Tabulated]) -> Any:
    """With a dimension for the method. What a method lacks, a time or a quantity, is NaN."""
    import xarray as xr

    return xr.concat(
        [dataset.expand_dims("method") for dataset in datasets_of(results)],
        "method",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
    )


def datasets_of(results: Sequence[Tabulated]) -> list[Any]:
    """One for each result."""
    import xarray as xr

    taken = {"method", "error", "lead", "orbital", "dIdV"}
    for result in results:
        taken |= {*result._quantities(), *result._more_variables()}
        taken |= {f"{quantity}_uncertainty" for quantity in result.uncertainty}
        taken |= {"tier", "tiers"} if result.tiers else set()
    return [xr.Dataset(_variables(result, taken), {"method": result.method}) for result in results]


def _variables(result: Tabulated, taken: set[str]) -> dict[str, Any]:
    axes = _dimension_names(result, taken)
    swept = list(getattr(result, "over_units", {}).items())
    variables: dict[str, Any] = {"error": result.error}
    for place, (name, (key, values)) in enumerate(zip(axes, result.axes().items(), strict=True)):
        meaning = swept[place] if place < len(swept) else (key, result._unit(key))
        variables[name] = (name, values, _attributes(*meaning))
    found: dict[str, tuple[tuple[str, ...], Any]] = {}
    for quantity in result._quantities():
        dimension, columns = result.COLUMNS[quantity][0], getattr(result, quantity)
        variables[dimension] = (dimension, list(columns))
        found[quantity] = ((dimension, "..."), list(columns.values()))
    if result.tiers:
        found["tier"] = (("tier",), list(result.tiers))
        found["tiers"] = (("tier",), list(result.tiers.values()))
    found |= result._more_variables()
    if result.uncertainty:
        fields: dict[str, Any] = result.uncertainty
        of_uncertainty = replace(result, **fields)
        own = {x: list(columns.values()) for x, columns in result.uncertainty.items()}
        own |= {x: values for x, (_, values) in of_uncertainty._more_variables().items()}
        found |= {
            f"{x}_uncertainty": (found[x][0], own[x]) for x in result.uncertainty if x in found
        }
    for name, (dimensions, given) in found.items():
        values = np.array(given)
        if dimensions[-1:] == ("...",):
            dimensions = (*dimensions[:-1], *axes)[: values.ndim]
        variables[name] = (
            dimensions,
            values,
            _attributes(name, result._unit(name.removesuffix("_uncertainty"))),
        )
    return variables


def _dimension_names(result: Tabulated, taken: set[str]) -> list[str]:
    """A swept key as netCDF allows it, and clear of the file's own names."""
    names: list[str] = []
    for key in result.axes():
        name = re.sub(r"[^\w.]", "_", key)
        while name in taken or name in names:
            name += "_"
        names.append(name)
    return names


def _attributes(name: str, unit: str) -> dict[str, str]:
    return {"long_name": name} | ({"units": unit} if unit else {})


def csv_of(
    results: Sequence[Tabulated], with_uncertainty: bool, is_wanted: Callable[[str], bool]
) -> str:
    """The wanted columns. The uncertainties come last, as NAME_error for each column NAME."""
    tables, found = [], dict[str, None]()
    for result in results:
        values, errors = _real_columns(result)
        columns = values | {f"{x}_error": own for x, own in errors.items()}
        tables.append(MethodRows(result.method, result.axes(), columns, result._failures()))
        found |= dict.fromkeys(filter(is_wanted, values))
    # Any method may be the one that lacks a quantity, so the first need not set the order.
    prefixes = [prefix for _, prefix in results[0].COLUMNS.values()]
    places = {prefix: place for place, prefix in enumerate(prefixes)}
    headers = sorted(found, key=lambda x: places.get(x.split("_")[0], len(places)))
    return csv_text(tables, headers, [f"{x}_error" for x in headers] * with_uncertainty)


def _real_columns(result: Tabulated) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values and their uncertainties. A complex column becomes NAME_re and NAME_im."""
    values, errors = dict[str, Any](), dict[str, Any]()
    known = result._columns(result.uncertainty)
    for name, own in result._columns(vars(result)).items():
        parts = (
            {f"{name}_re": own.real, f"{name}_im": own.imag}
            if np.iscomplexobj(own)
            else {name: own}
        )
        values |= parts
        errors |= dict.fromkeys(parts, known[name]) if name in known else {}
    return values, errors
