"""Read a result file of any format version back into the result that was saved."""

import json
import os
from typing import Any

import numpy as np

from dynamics.errors import InputError
from dynamics.files.netcdf import open_dataset, result_path
from dynamics.results.admittance import Admittance
from dynamics.results.base import Result
from dynamics.results.between import BetweenOutputs
from dynamics.results.comparison import Comparison
from dynamics.results.density import Density
from dynamics.results.drives import Drive
from dynamics.results.encoding import PARTS, decode
from dynamics.results.laplace import LaplaceSolution
from dynamics.results.migration import with_uncertainty_from_error
from dynamics.results.noise import Noise
from dynamics.results.periodic import PeriodicState
from dynamics.results.spectrum import Spectrum
from dynamics.results.steady import CrossCheck, Cumulants, SteadyState
from dynamics.results.sweep import Sweep
from dynamics.results.traces import EnergyResolved, Traces

_OWN: list[Any] = [Traces, SteadyState, Cumulants, CrossCheck, Spectrum, LaplaceSolution, Sweep]
_OWN += [PeriodicState, Density, EnergyResolved, Drive, Admittance, Noise, BetweenOutputs]
_TYPES = PARTS | {kind.KIND: kind for kind in _OWN}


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
        members = [_member(dataset, *pair) for pair in enumerate(manifest["results"])]
        members = [x if x.uncertainty else with_uncertainty_from_error(x) for x in members]
        return Comparison(members) if manifest["comparison"] else members[0]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Compute it again.") from None


def _migrate_from_1(manifest: dict[str, Any], dataset: Any) -> None:
    """In version 1 every method had each of the file's columns. Later fields have defaults."""
    columns = [name for name in ("current", "occupation", "dIdV", "A") if name in dataset.data_vars]
    for node in manifest["results"]:
        node["columns"] = columns


def _member(dataset: Any, index: int, node: dict[str, Any]) -> Result:
    pools = dataset["detail_floats"].values, dataset["detail_integers"].values
    versions = json.loads(dataset.attrs["versions"])
    empty: dict[str, Any] = {quantity: {} for quantity in _TYPES[node["type"]].COLUMNS}
    result = decode(node, _TYPES, *pools, versions=versions, **empty)
    for quantity in node["columns"]:
        variable = dataset[quantity][index]
        if "part" in variable.dims:
            variable = variable[..., 0] + 1j * variable[..., 1]
        dimension, *axes = variable.dims
        # The file's axes are the union of the methods' own.
        pairs = zip(axes, result.axes().values(), strict=True)
        own = {axis: x for axis, x in pairs if not np.array_equal(dataset[axis].values, x)}
        for name, values in zip(dataset[dimension].values, variable.sel(own).values, strict=True):
            getattr(result, quantity)[str(name)] = values if axes else float(values)
    return result
