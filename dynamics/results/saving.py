"""Turn results into the contents of a netCDF file.

The currents and the other columns become tidy variables, which anyone can open with xarray. All
else that `load` needs, such as a run's last state, goes into the attribute "manifest" as JSON, with
its arrays in two flat variables.
"""

import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w

from dynamics.arrays import Array
from dynamics.device.contacts import Contact
from dynamics.device.recording import Recording
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic
from dynamics.files.netcdf import dataset_bytes
from dynamics.grids.band_fit import RationalBand
from dynamics.grids.grid import Grid
from dynamics.propagation.restart import Outputs, Restart, SavedState
from dynamics.results.tabulated import Tabulated
from dynamics.results.tidy import tidy_dataset
from dynamics.version import __version__

# These classes occur inside results. Their names here are part of the file format. A result's class
# gives its own name, as `KIND`.
PARTS: dict[str, Any] = {
    "diagnostic": Diagnostic,
    "units": Units,
    "restart": Restart,
    "saved_state": SavedState,
    "outputs": Outputs,
    "recording": Recording,
    "contact": Contact,
    "grid": Grid,
    "band": RationalBand,
}
_PART_NAMES = {kind: name for name, kind in PARTS.items()}
_DTYPES: dict[str, Any] = {"complex": np.complex128, "float": np.float64, "integer": np.int64}


class Encoder:
    """Turns nested results into plain data for JSON, and gathers their arrays in two pools.

    One pool holds "floats", and complex numbers as pairs of those. The other holds "integers". The
    JSON only says where in its pool each array starts.
    """

    def __init__(self) -> None:
        # Each pool starts with a zero, so that it is never an empty variable in the file.
        self._pools: dict[str, list[Array]] = {
            "floats": [np.zeros(1)],
            "integers": [np.zeros(1, np.int64)],
        }

    def pool(self, name: str) -> Array:
        """Return all the arrays in this pool so far, end to end."""
        return np.concatenate(self._pools[name])

    def encode(self, value: Any, skip: tuple[str, ...] = ()) -> Any:
        """Return `value` as plain data. Of a result, the fields in `skip` are left out."""
        if kind := getattr(value, "KIND", None) or _PART_NAMES.get(type(value)):
            names = getattr(value, "_fields", None) or [field.name for field in fields(value)]
            stored = (name for name in names if name not in (*skip, "versions"))
            content = {name: self.encode(getattr(value, name)) for name in stored}
            return {"type": kind, "fields": content}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, dict):
            return {"pairs": [[self.encode(key), self.encode(x)] for key, x in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, list):
            return [self.encode(entry) for entry in value]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}  # Strict JSON has no NaN.
        if isinstance(value, complex):
            return {"complex": self.encode([value.real, value.imag])}
        return value

    def _array(self, array: Array) -> dict[str, Any]:
        """Add an array to its pool, and return the JSON that finds it. Booleans become integers."""
        kind = {"c": "complex", "f": "float"}.get(array.dtype.kind, "integer")
        pool = self._pools["integers" if kind == "integer" else "floats"]
        start = sum(part.size for part in pool)
        flat = np.ascontiguousarray(array, dtype=_DTYPES[kind]).ravel()
        pool.append(flat.view(float) if kind == "complex" else flat)
        return {"array": kind, "start": start, "shape": list(array.shape)}


def decode(node: Any, types: Mapping[str, Any], floats: Array, integers: Array, **more: Any) -> Any:
    """Return the object that `Encoder.encode` turned into this `node`.

    `types` gives the class for each name in the file, and `more` the fields that were skipped.
    """

    def inner(child: Any) -> Any:
        return decode(child, types, floats, integers)

    if isinstance(node, list):
        return [inner(child) for child in node]
    if not isinstance(node, dict):
        return node
    if "type" in node:
        return types[node["type"]](**{key: inner(x) for key, x in node["fields"].items()}, **more)
    if "float" in node:
        return float(node["float"])
    if "complex" in node:
        return complex(*inner(node["complex"]))
    if "pairs" in node:
        return dict(inner(node["pairs"]))
    if "tuple" in node:
        return tuple(inner(node["tuple"]))
    pool = integers if node["array"] == "integer" else floats
    size = int(np.prod(node["shape"])) * (2 if node["array"] == "complex" else 1)
    flat = pool[node["start"] : node["start"] + size].copy()
    return flat.view(_DTYPES[node["array"]]).reshape(node["shape"])


def netcdf_bytes(results: Sequence[Tabulated], summary: str, comparison: bool) -> bytes:
    """Return the file for one result of each method, with the text of their `summary`.

    `comparison` says whether `load` should return them as a `Comparison`, even if there is one.
    """
    encoder = Encoder()
    nodes = [
        encoder.encode(result, skip=tuple(result.COLUMNS)) | {"columns": result._quantities()}
        for result in results
    ]
    # The file stores one run file for all the methods.
    documents = [tomllib.loads(result.input) for result in results]
    run = documents[0]["run"]
    run["methods"] = [result.method for result in results]
    if len({result.tolerance for result in results}) > 1:
        run.pop("tolerance", None)  # Each method had its own default.
    for document in documents[1:]:
        # Not every method records these.
        run |= {key: x for key, x in document["run"].items() if key == "max_tier"}
        if observed := document["run"].get("observe"):
            run["observe"] = list(dict.fromkeys([*run.get("observe", []), *observed]))
    versions = results[0].versions or {
        "scba-dynamics": __version__,
        **{name: version(name) for name in ("numpy", "scipy", "qutip", "xarray")},
    }
    dataset = tidy_dataset(results)
    for name in ("floats", "integers"):
        dataset[f"detail_{name}"] = (f"detail_{name}_index", encoder.pool(name))
    dataset.attrs = {
        "kind": results[0].KIND,
        "versions": json.dumps(versions),
        "input": tomli_w.dumps(documents[0]),
        "summary": summary,
        "manifest": json.dumps({"comparison": comparison, "results": nodes}, allow_nan=False),
    }
    return dataset_bytes(dataset)
