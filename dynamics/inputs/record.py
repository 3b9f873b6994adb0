"""The input of a computation, written back as a run file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from dynamics.arrays import Array
from dynamics.device.device import Device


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
            | ({"c_ops": repr(device.jumps)} if device.is_dissipative else {})
        }
    else:
        document = {key: value for key, value in device.run_file.items() if key != "bonds" or value}
    return tomli_w.dumps(_plain({**document, "run": run}))


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is list and all(type(entry) is float for entry in value):  # a table's row
        return value
    if isinstance(value, str | bool | int | float):
        return value
    if hasattr(value, "members"):
        return {"python": "the end of an earlier run"}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "full"):
        return {"python": repr(value.full().tolist())}
    return {"python": getattr(value, "__name__", None) or repr(value)}
