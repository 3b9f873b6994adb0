"""Nested results as JSON plus two flat arrays. The names here are part of the file format."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.contacts import Contact
from dynamics.device.recording import Recording
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic
from dynamics.grids.band_fit import RationalBand
from dynamics.grids.grid import Grid
from dynamics.propagation.restart import Outputs, Restart, SavedState

# Result types give their own name, as `KIND`.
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


class Encoder:
    def __init__(self) -> None:
        self._pools: dict[str, list[Array]] = {
            "floats": [np.zeros(1)],
            "integers": [np.zeros(1, np.int64)],
        }

    def pool(self, name: str) -> Array:
        return np.concatenate(self._pools[name])

    def encode(self, value: Any, skip: tuple[str, ...] = ()) -> Any:
        if kind := getattr(value, "KIND", None) or _PART_NAMES.get(type(value)):
            names = getattr(value, "_fields", None) or [field.name for field in fields(value)]
            kept = (name for name in names if name not in (*skip, "versions"))
            content = {name: self.encode(getattr(value, name)) for name in kept}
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
            return {"float": str(value)}  # strict JSON has no NaN
        if isinstance(value, complex):
            return {"complex": self.encode([value.real, value.imag])}
        return value

    def _array(self, array: Array) -> dict[str, Any]:
        kind = {"c": "complex", "f": "float"}.get(array.dtype.kind, "integer")
        pool = self._pools["integers" if kind == "integer" else "floats"]
        start = sum(part.size for part in pool)
        flat = np.ascontiguousarray(array, dtype=_DTYPES[kind]).ravel()
        pool.append(flat.view(float) if kind == "complex" else flat)
        return {"array": kind, "start": start, "shape": list(array.shape)}


_DTYPES: dict[str, Any] = {"complex": np.complex128, "float": np.float64, "integer": np.int64}


def decode(node: Any, types: Mapping[str, Any], floats: Array, integers: Array, **more: Any) -> Any:
    """The inverse of `Encoder.encode`; `more` supplies the fields that were skipped."""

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
