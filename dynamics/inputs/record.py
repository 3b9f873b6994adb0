"""Write the input of a computation back as a run file, which its result then stores."""

import ast
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from dynamics.arrays import Array
from dynamics.device.contacts import Contact
from dynamics.device.device import Device
from dynamics.device.lead import factorize
from dynamics.inputs.sites import coupling_matrix


def record_input(device: Device, times: Array | None = None, **run: Any) -> str:
    """Return the TOML of a run file with this `device`, these `times` and these keys of `[run]`.

    The rows of its tables are written in. An object that no run file can express, such as a QuTiP
    operator, is described under the key `python`.
    """
    if times is not None:
        if times.size > 1 and np.array_equal(times, np.linspace(0, times[-1], times.size)):
            run |= {"t_max": times[-1], "points": times.size}
        else:
            run["times"] = times
    if device.run_file is None:
        document: Mapping[str, Any] = {"python": _python_description(device)}
    else:
        document = {key: value for key, value in device.run_file.items() if key != "bonds" or value}
    return tomli_w.dumps(_plain({**document, "run": run}))


def recorded_contacts(input: str, device: Device) -> list[Contact] | None:
    """Return the contacts of the leads in a result's `input`, for files that do not store them.

    `device` has the same orbitals and leads. The input of a QuTiP device gives only the channels,
    so their operators are taken to be those of `device`; if they cannot be, this returns None.
    """
    document = tomllib.loads(input)
    orbitals = device.hamiltonian.orbitals
    contacts = []
    for index, name in enumerate(device.lead_names):
        if "python" in document:
            operators = device._system.couplings[index]
            text = document["python"]["leads"][index].partition(", channels=")[2]
            factors = np.array(ast.literal_eval(text.partition(", modulation=")[0]))
            if factors.size and factors.shape[1] != len(operators):
                return None
        else:
            lead = document["leads"][name]
            suffixes = ("_up", "_down") if document.get("spin") else ("",)
            touched = [orbitals.index(site + x) for site in lead["gamma"] for x in suffixes]
            operators = np.eye(len(orbitals), dtype=complex)[touched]
            factors = factorize(coupling_matrix(lead, has_spin=len(suffixes) == 2))
        contacts.append(Contact(operators, factors.reshape(-1, len(operators)).conj() @ operators))
    return contacts


def _python_description(device: Device) -> dict[str, Any]:
    """Describe a device made of QuTiP operators, in enough detail to tell it from another."""
    description = {
        "H": repr(device.hamiltonian),
        "leads": [repr(lead) for lead in device.leads],
        "lead_operators": [repr(weights.tolist()) for weights in device._system.couplings],
    }
    if device.is_dissipative:
        description["c_ops"] = repr(device.jumps)
    if device.units.energy:
        description["units"] = device.units.energy
    return description


def _plain(value: Any) -> Any:
    """Return `value` as the lists, tables, numbers and texts that TOML can hold."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is list and all(type(entry) is float for entry in value):  # a table's row
        return value
    if isinstance(value, str | bool | int | float):
        return value
    if hasattr(value, "members"):  # a result
        return {"python": "the end of an earlier run"}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if hasattr(value, "full"):  # a QuTiP state or operator
        return {"python": repr(value.full().tolist())}
    return {"python": getattr(value, "__name__", None) or repr(value)}
