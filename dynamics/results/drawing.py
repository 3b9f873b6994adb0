"""Results as the Datasets that `dynamics.plots` draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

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
    main = data["A" if "A" in result.COLUMNS else "current"]
    data.attrs = {
        "axes": main.dims[1:],
        "drives": [],
        "kind": result.KIND,
        "source": source,
        "tolerance": result.tolerance,
        "energy_unit": result.units.energy,
        "periodic": getattr(result, "periodic", False),
    }
    swept = list(getattr(result, "over", {}))
    for place, name in enumerate(data.attrs["axes"]):
        if place < len(swept):
            data[name].attrs |= _swept_axis(result, swept[place])
        else:
            data[name].attrs |= {"symbols": ["t" if name == "t" else "ω"], "is_time": name == "t"}
    for suffix in ("", "_uncertainty"):
        if (slopes := data.get(f"dIdV{suffix}")) is not None:
            quantum = result.units.per_energy / (2 * math.pi)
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


def _swept_axis(sweep: Any, key: str) -> dict[str, Any]:
    sites = len({name.removesuffix("_up").removesuffix("_down") for name in sweep.occupation})
    try:
        paths = [split_key(each) for each in (key, *sweep.joined.get(key, ()))]
    except InputError:  # a function's argument may have any name
        return {"symbols": []}
    symbols = [symbol_of(path, sites) for path in paths]
    if all(symbols):
        return {"symbols": symbols}
    return {"symbols": [], "long_name": " = ".join(path[-1].replace("_", " ") for path in paths)}
