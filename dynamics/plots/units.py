"""Datasets in the units that their picture shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from dynamics.plots.series import peak
from dynamics.prefixes import handy_unit

# By what is drawn and its stored unit: the unit that is shown, and how many stored ones that is.
Shown = Mapping[tuple[str, str], tuple[str, float]]


def handy_units(datasets: Sequence[Any]) -> Shown:
    """An axis keeps the unit that it was typed in. All else gets one that suits its numbers."""
    peaks: dict[tuple[str, str], float] = defaultdict(float)
    typed = {}
    for data in reversed(datasets):
        for name, key in _keys(data).items():
            peaks[key] = max(peaks[key], peak(data[name].values))
            if "typed" in data[name].attrs:
                typed[key] = data[name].attrs["typed"]
    return {key: typed.get(key) or handy_unit(key[1], size) for key, size in peaks.items()}


def converted(data: Any, shown: Shown) -> Any:
    coordinates, variables = dict[str, Any](), dict[str, Any]()
    for name, key in _keys(data).items():
        unit, size = shown.get(key, (key[1], 1.0))
        if unit != key[1]:
            own = data[name].dims, data[name].values / size, data[name].attrs | {"units": unit}
            (coordinates if name in data.coords else variables)[name] = own
    return data.assign_coords(coordinates).assign(variables)


def _keys(data: Any) -> dict[str, tuple[str, str]]:
    """For each variable with a unit. Those that share a panel or an axis have the same key."""
    leaders = {x: x for x in data.attrs["axes"]}
    leaders |= {f"{x}_t": "t" for x in data.attrs["drives"]}
    for name in data.data_vars:
        own = name.removeprefix("steady_").removesuffix("_uncertainty").removesuffix("_imag")
        if "units" in data[name].attrs or (own in data and "units" in data[own].attrs):
            leaders[name] = own
    titles = {x: f"axis {n}" for n, x in enumerate(data.attrs["axes"])}
    titles |= dict.fromkeys(data.attrs["drives"], "drive")
    return {name: (titles.get(x, x), data[x].attrs.get("units", "")) for name, x in leaders.items()}
