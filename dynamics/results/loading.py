"""Read a result file of any format version back into the result that was saved."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.files.netcdf import open_dataset, result_path
from dynamics.results.admittance import Admittance
from dynamics.results.base import Result
from dynamics.results.between import BetweenOutputs
from dynamics.results.comparison import Comparison
from dynamics.results.density import Density
from dynamics.results.drives import Drive
from dynamics.results.laplace import LaplaceSolution
from dynamics.results.noise import Noise
from dynamics.results.periodic import PeriodicState
from dynamics.results.saving import PARTS, decode
from dynamics.results.spectrum import Spectrum
from dynamics.results.steady import CrossCheck, Cumulants, SteadyState
from dynamics.results.sweep import Sweep
from dynamics.results.tabulated import spread_over
from dynamics.results.traces import EnergyResolved, Traces

_RESULT_TYPES: list[Any] = [
    Traces,
    SteadyState,
    Cumulants,
    CrossCheck,
    Spectrum,
    LaplaceSolution,
    Sweep,
]
_RESULT_TYPES += [PeriodicState, Density, EnergyResolved, Drive, Admittance, Noise, BetweenOutputs]
_TYPES = PARTS | {kind.KIND: kind for kind in _RESULT_TYPES}
# In formats 1 and 2, the error of a mean was relative to at least this share of its curve's peak.
_FLOOR_OF_MEAN = 1 / 30


def load(path: str | os.PathLike[str]) -> Any:
    """Return the result that was saved in a file, by this release or any earlier one.

    Args:
        path: a file from a result's `save` or from the command, or a folder with a `result.nc`.

    Returns:
        A result of the type that was saved. The command saves a `Comparison` of its methods.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=3)
        >>> dyn.steady_state(dot, "born").save("state.nc")
        >>> dyn.load("state.nc").method
        'born'
    """
    path = result_path(path)
    dataset = open_dataset(path)
    try:
        manifest = json.loads(dataset.attrs["manifest"])
        if dataset.attrs["format_version"] == 1:
            _migrate_from_1(manifest, dataset)
        members = []
        for index, node in enumerate(manifest["results"]):
            member = _member(dataset, index, node)
            members.append(member if member.uncertainty else _with_uncertainty_from_error(member))
        return Comparison(members) if manifest["comparison"] else members[0]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Compute it again.") from None


def _migrate_from_1(manifest: dict[str, Any], dataset: Any) -> None:
    """Add to a `manifest` of format 1 which columns each method has. There, each had them all.

    The fields that later formats added have defaults, and need no migration.
    """
    columns = [name for name in ("current", "occupation", "dIdV", "A") if name in dataset.data_vars]
    for node in manifest["results"]:
        node["columns"] = columns


def _member(dataset: Any, index: int, node: dict[str, Any]) -> Result:
    """Return the result of the method at this `index`, from its `node` in the manifest."""
    floats = dataset["detail_floats"].values
    integers = dataset["detail_integers"].values
    versions = json.loads(dataset.attrs["versions"])
    empty: dict[str, Any] = {quantity: {} for quantity in _TYPES[node["type"]].COLUMNS}
    result = decode(node, _TYPES, floats, integers, versions=versions, **empty)
    for quantity in node["columns"]:
        variable = dataset[quantity][index]
        if "part" in variable.dims:
            variable = variable[..., 0] + 1j * variable[..., 1]
        dimension, *axes = variable.dims
        # The file's axes are the union of those of all its methods.
        pairs = zip(axes, result.axes().values(), strict=True)
        subset = {axis: x for axis, x in pairs if not np.array_equal(dataset[axis].values, x)}
        rows = variable.sel(subset).values
        for name, values in zip(dataset[dimension].values, rows, strict=True):
            getattr(result, quantity)[str(name)] = values if axes else float(values)
    return result


def _with_uncertainty_from_error(result: Any) -> Any:
    """Return a result of format 1 or 2 with an uncertainty for each of its values.

    Those formats state one relative error. It is multiplied by what it was relative to: 1 for an
    occupation, and otherwise the largest value of that quantity, or its floor.
    """
    errors = getattr(result, "errors", np.zeros(0))
    error = np.asarray(errors if errors.size else result.error)
    uncertainty = {}
    swept = len(getattr(result, "over", ()))
    for quantity in [*result.COLUMNS, *(f"mean_{x}" for x in result.COLUMNS), "cumulants"]:
        if not (columns := getattr(result, quantity, None)) or quantity == "fano":
            continue
        kind = quantity.removeprefix("mean_")
        magnitude = np.maximum(_largest(columns, swept), result._floor(kind))
        if kind != quantity:
            magnitude = np.maximum(
                magnitude, _FLOOR_OF_MEAN * _largest(getattr(result, kind), swept)
            )
        absolute = error * (1 + 0 * magnitude if kind == "occupation" else magnitude)
        uncertainty[quantity] = {name: spread_over(x, absolute) for name, x in columns.items()}
    steady = getattr(result, "steady", None)
    more = {"steady": _with_uncertainty_from_error(steady)} if steady else {}
    return replace(result, uncertainty=uncertainty, **more)


def _largest(columns: Mapping[str, Any], swept: int) -> Array:
    """Return the largest size in any of the `columns`, at each point of the first `swept` axes."""
    sizes = np.nan_to_num(np.abs(list(columns.values())))
    return sizes.max(axis=(0, *range(1 + swept, sizes.ndim)))
