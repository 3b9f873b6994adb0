"""The input of a computation, written back as a run file."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import tomli_w

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.waveforms import Constant, Table
from dynamics.inputs.sites import SHAPE_TYPES

_SHAPE_NAMES: dict[type, str] = {kind: name for name, kind in SHAPE_TYPES.items()}


def record_input(device: Device, times: Array | None = None, **run: Any) -> str:
    """TOML with the tables written in. What no run file can say is described under `python`."""
    if times is not None:
        if times.size > 1 and np.array_equal(times, np.linspace(0, times[-1], times.size)):
            run |= {"t_max": times[-1], "points": times.size}
        else:
            run["times"] = times
    if device.run_file is None:
        document: Mapping[str, Any] = {
            "python": {"H": repr(device.hamiltonian), "leads": [repr(x) for x in device.leads]}
        }
    else:
        document = {key: value for key, value in device.run_file.items() if key != "bonds" or value}
    return tomli_w.dumps(_plain({**document, "run": run}, device.units.hbar))


def _plain(value: Any, hbar: float) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, str | bool | int | float):
        return value
    if hasattr(value, "members"):
        return {"python": "the end of an earlier run"}
    if isinstance(value, Mapping):
        return {key: _plain(entry, hbar) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, hbar) for entry in value]
    if isinstance(value, Constant):
        return value.value
    if isinstance(value, Table):
        return {"shape": "table", "rows": np.transpose([value.times, value.values]).tolist()}
    if type(value) in _SHAPE_NAMES:
        keys = {key: x * hbar if key == "omega" else x for key, x in asdict(value).items()}
        return {"shape": _SHAPE_NAMES[type(value)], **keys}
    if hasattr(value, "full"):
        return {"python": repr(value.full().tolist())}
    return {"python": getattr(value, "__name__", None) or repr(value)}
