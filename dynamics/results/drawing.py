"""Results as the Datasets that `dynamics.plots` draws."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dynamics.errors import InputError
from dynamics.inputs.document import split_key
from dynamics.results.symbols import symbol_of
from dynamics.results.tabulated import Tabulated
from dynamics.results.tidy import datasets_of


def drawable(sources: Mapping[str, Sequence[Tabulated]]) -> list[Any]:
    """A Dataset for each method of each source. Only several sources need their names."""
    return [
        _completed(data, result, source if len(sources) > 1 else "")
        for source, results in sources.items()
        for data, result in zip(datasets_of(results), results, strict=True)
    ]


def _completed(data: Any, result: Any, source: str) -> Any:
    if "S" in data:
        data = _by_pair(data)
    main = data[next(name for name in ("A", "S", "current", "occupation") if name in data)]
    data.attrs = {
        "axes": main.dims[1:],
        "drives": [],
        "kind": result.KIND,
        "source": source,
        "tolerance": result.tolerance,
        "energy_unit": result.units.energy,
        "drive": _drive_symbol(result),
        "periodic": getattr(result, "periodic", False),
        "at_zero_bias": bool(getattr(result, "conductance", None)),
    }
    swept = list(getattr(result, "over", {}))
    for name, key in zip(data.attrs["axes"], result.axes(), strict=False):
        if key in result._typed_units:
            data[name].attrs["typed"] = result._typed_units[key]
    for place, name in enumerate(data.attrs["axes"]):
        if place < len(swept):
            data[name].attrs |= _swept_axis(result, swept[place])
        else:
            data[name].attrs |= {"symbols": ["t" if name == "t" else "ω"], "is_time": name == "t"}
    for name in ("current", "occupation") if data.attrs["drive"] else ():
        data[f"{name}_imag"], data[name] = data[name].imag, data[name].real
        data[f"{name}_imag_uncertainty"] = data[f"{name}_uncertainty"]
    for suffix in ("", "_uncertainty"):
        if (slopes := data.get(f"dIdV{suffix}")) is not None:
            quantum = result.units.conductance_quantum
            data[f"conductance{suffix}"] = (slopes / quantum).assign_attrs(units="e²/h")
        if (cumulants := data.get(f"cumulants{suffix}")) is not None:
            for order in data.order.values:
                data[f"C{order}{suffix}"] = cumulants.sel(order=order, drop=True)
    if steady := getattr(result, "steady", None):
        for quantity in steady._quantities():
            values = list(getattr(steady, quantity).values())
            data[f"steady_{quantity}"] = (steady.COLUMNS[quantity][0], values)
    for number, (symbol, drive) in enumerate(getattr(result, "drives", {}).items()):
        name = f"drive_{number}"
        data.coords[f"{name}_t"] = drive.times
        data[name] = (f"{name}_t", drive.values, {"symbol": symbol, "units": drive.unit})
        data.attrs["drives"].append(name)
    return data


def _by_pair(data: Any) -> Any:
    """The real part of the noise, with each pair of leads once."""
    leads = data.lead.values.tolist()
    pairs = sorted(combinations_with_replacement(range(len(leads)), 2), key=lambda x: x[0] != x[1])
    for name in ("S", "S_uncertainty"):
        values = [data[name].values[pair].real for pair in pairs]
        data[name] = (("pair", "omega"), np.array(values), data[name].attrs)
    return data.assign_coords(pair=[f"{leads[a]},{leads[b]}" for a, b in pairs])


def _drive_symbol(result: Any) -> str:
    """That of the parameter to which it is the response, if it is one."""
    if not (drive := getattr(result, "drive", "")):
        return ""
    return symbol_of(split_key(drive), _sites(result)) or "x"


def _sites(result: Any) -> int:
    return len({name.removesuffix("_up").removesuffix("_down") for name in result.occupation})


def _swept_axis(sweep: Any, key: str) -> dict[str, Any]:
    try:
        paths = [split_key(each) for each in (key, *sweep.joined.get(key, ()))]
    except InputError:  # a function's argument may have any name
        return {"symbols": []}
    symbols = [symbol_of(path, _sites(sweep)) for path in paths]
    if all(symbols):
        return {"symbols": symbols}
    return {"symbols": [], "long_name": " = ".join(path[-1].replace("_", " ") for path in paths)}
