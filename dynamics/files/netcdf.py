"""Write and read an xarray Dataset as `result.nc`, marked with the version of its format."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from dynamics.errors import InputError

FORMAT_VERSION = 4


def dataset_bytes(dataset: Any) -> bytes:
    """Return the contents of the file.

    netCDF has no complex numbers, so those get a last dimension "part", for "real" and "imag".
    """
    dataset = dataset.assign_attrs(format_version=FORMAT_VERSION)
    for name, variable in list(dataset.data_vars.items()):
        if variable.dtype.kind == "c":
            parts = np.stack([variable.values.real, variable.values.imag], axis=-1)
            dataset[name] = ((*variable.dims, "part"), parts, variable.attrs)
            dataset.coords["part"] = ["real", "imag"]
    # Under an open Dask client, xarray would ask the cluster for a lock on a file in memory.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return bytes(dataset.to_netcdf(engine="h5netcdf"))


def stored_input(path: Path) -> str:
    """Return the text of the run file that a result file was computed from."""
    return str(open_dataset(path, values=False).attrs["input"])


def result_path(path: str | os.PathLike[str]) -> Path:
    """Return `path` itself, or the `result.nc` in it if it is a folder."""
    return Path(path) / "result.nc" if Path(path).is_dir() else Path(path)


def open_dataset(path: Path, values: bool = True) -> Any:
    """Return the Dataset in a result file. Without `values`, only its attributes are read."""
    import xarray as xr

    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False) as file:
            dataset = file.load() if values else xr.Dataset(attrs=file.attrs)
        version = int(dataset.attrs["format_version"])
    except (OSError, KeyError, RuntimeError, ValueError):
        raise InputError(
            f"{path} is not a result of scba, or is damaged. Give a result.nc."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade scba-dynamics."
        )
    return dataset
