"""`result.nc`: tidy variables for xarray, and beside them all that `load` needs."""

import json
import math
import os
import re
import sys
import tomllib
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dynamics.errors import InputError
from dynamics.files.writing import write_files
from dynamics.plots.labels import unit_of
from dynamics.results.base import Presentable, Result
from dynamics.results.comparison import Comparison
from dynamics.results.encoding import TYPE_NAMES, TYPES, Encoder, decode
from dynamics.version import __version__

FORMAT_VERSION = 1


def tidy_dataset(results: Sequence[Result]) -> Any:
    import xarray as xr

    longest = max(results, key=lambda result: math.prod(x.size for x in result.axes().values()))
    axes, shape = _dimension_names(longest), tuple(x.size for x in longest.axes().values())
    coordinates: dict[str, Any] = {"method": [result.method for result in results]}
    for (key, values), name in zip(longest.axes().items(), axes, strict=True):
        coordinates[name] = (name, values, _attributes(longest, key))
    variables: dict[str, Any] = {"error": ("method", [result.error for result in results])}
    for field, (dimension, _) in longest.COLUMNS.items():
        if not (names := list(getattr(longest, field))):
            continue
        # An interrupted method is shorter than the others.
        table = np.full((len(results), len(names), *shape), math.nan)
        for index, result in enumerate(results):
            values = np.array(list(getattr(result, field).values()))
            table[index][tuple(map(slice, values.shape))] = values
        coordinates[dimension] = names
        variables[field] = (("method", dimension, *axes), table, _attributes(longest, field))
    return xr.Dataset(variables, coordinates)


def netcdf_bytes(result: Presentable) -> bytes:
    members, encoder = result.members(), Encoder()
    manifest = {
        "comparison": isinstance(result, Comparison),
        "results": [encoder.encode(member, skip=tuple(member.COLUMNS)) for member in members],
    }
    document = tomllib.loads(members[0].input)
    document["run"]["methods"] = [member.method for member in members]
    versions = members[0].versions or {
        "scba-dynamics": __version__,
        **{name: version(name) for name in ("numpy", "scipy", "qutip", "xarray")},
    }
    dataset = tidy_dataset(members)
    for name in ("floats", "integers"):
        dataset[f"detail_{name}"] = (f"detail_{name}_index", encoder.pool(name))
    dataset.attrs = {
        "format_version": FORMAT_VERSION,
        "kind": TYPE_NAMES[type(members[0])],
        "versions": json.dumps(versions),
        "input": tomli_w.dumps(document),
        "summary": result.summary(),
        "manifest": json.dumps(manifest),
    }
    # Under an open Dask client, xarray would ask the cluster for a lock on a file in memory.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return bytes(dataset.to_netcdf(engine="h5netcdf"))


def save(result: Presentable, path: str | os.PathLike[str], force: bool) -> None:
    write_files({Path(path): netcdf_bytes(result)}, force)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a `result.nc`, or the one in a folder, back into the result that was saved."""
    path = result_path(path)
    dataset = _open(path)
    try:
        manifest = json.loads(dataset.attrs["manifest"])
        members = [_member(dataset, *pair) for pair in enumerate(manifest["results"])]
        return Comparison(members) if manifest["comparison"] else members[0]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Compute it again.") from None


def stored_input(path: Path) -> str:
    return str(_open(path).attrs["input"])


def result_path(path: str | os.PathLike[str]) -> Path:
    return Path(path) / "result.nc" if Path(path).is_dir() else Path(path)


def _open(path: Path) -> Any:
    import xarray as xr

    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        found = int(dataset.attrs["format_version"])
    except (OSError, KeyError, RuntimeError, ValueError):
        raise InputError(
            f"{path} is not a result of scba, or is damaged. Give a result.nc."
        ) from None
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade scba-dynamics."
        )
    return dataset


def _member(dataset: Any, index: int, node: dict[str, Any]) -> Result:
    pools = dataset["detail_floats"].values, dataset["detail_integers"].values
    kind = TYPES[node["type"]]
    versions = json.loads(dataset.attrs["versions"])
    empty: dict[str, Any] = {field: {} for field in kind.COLUMNS}
    result = decode(node, *pools, versions=versions, **empty)
    own = tuple(slice(values.size) for values in result.axes().values())
    for field, (dimension, _) in kind.COLUMNS.items():
        if field in dataset:
            for name, values in zip(
                dataset[dimension].values, dataset[field].values[index], strict=True
            ):
                getattr(result, field)[str(name)] = values[own] if own else float(values)
    return result


def _dimension_names(result: Result) -> list[str]:
    """A swept key as netCDF allows it, and clear of the file's own names."""
    taken = {"method", "error", *result.COLUMNS, *(name for name, _ in result.COLUMNS.values())}
    names: list[str] = []
    for key in result.axes():
        name = re.sub(r"[^\w.]", "_", key)
        while name in taken or name in names:
            name += "_"
        names.append(name)
    return names


def _attributes(result: Result, quantity: str) -> dict[str, str]:
    return {"long_name": quantity} | (
        {"units": unit} if (unit := unit_of(result, quantity)) else {}
    )
