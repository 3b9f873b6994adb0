"""The keys of a run file. Checking them needs none of the numerics, so a slip is told at once."""

from collections.abc import Mapping, Sequence
from typing import Any

from dynamics import checks
from dynamics.errors import InputError
from dynamics.methods import check_methods

# Each key's kind: a "signal" is an energy that may be a waveform; "other" has a check of its own.
TOP = {
    "spin": "other",
    "bias": "signal",
    "units": "other",
    "gates": "other",
    "sites": "other",
    "bonds": "other",
    "leads": "other",
    "run": "other",
}
SITE = {
    "energy": "signal",
    "U": "energy",
    "zeeman": "signal",
    "dephasing": "energy",
    "spin_flip": "energy",
    "lever_arm": "other",
}
BOND = {"between": "other", "hopping": "signal", "phase": "angle", "U": "energy"}
LEAD = {
    "gamma": "other",
    "kT": "energy",
    "mu": "signal",
    "bias_share": "number",
    "polarization": "number",
    "coherence": "number",
    "bandwidth": "energy",
    "band": "other",
    "band_centre": "energy",
}
RUN = {
    "methods": "other",
    "t_max": "time",
    "points": "other",
    "times": "other",
    "initial": "other",
    "grid": "other",
    "tolerance": "number",
    "max_tier": "other",
    "observe": "other",
    "period": "time",
}
SHAPES = {
    "step": {"before": "energy", "after": "energy"},
    "pulse": {"base": "energy", "peak": "energy", "duration": "time", "period": "time"},
    "ramp": {"before": "energy", "after": "energy", "duration": "time"},
    "sine": {"offset": "energy", "amplitude": "energy", "omega": "energy", "phase": "angle"},
    "table": {"file": "other", "rows": "other", "period": "time"},
}
_OPTIONAL = ("period", "phase")
_SYNONYMS = {"temperature": "kT", "t": "kT", "w": "bandwidth", "eps": "energy", "epsilon": "energy"}


def check_keys(settings: Mapping[str, Any]) -> None:
    """Refuse unknown and missing keys, and names that refer to nothing."""
    _table("", settings, TOP, ("sites", "leads"))
    sites = _named("sites", settings["sites"])
    for name, site in sites.items():
        _table(f"sites.{name}", site, SITE, ("energy",))
    _gates(settings.get("gates", {}), sites)
    bonds = settings.get("bonds", [])
    if not isinstance(bonds, list | tuple):
        raise InputError(
            "bonds must be a list: start each bond with [[bonds]], in double brackets."
        )
    for index, bond in enumerate(bonds):
        _table(f"bonds.{index}", bond, BOND, ("between",))
        pair = bond["between"]
        if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f'bonds.{index}.between must name two different sites, as ["a", "b"].')
        for name in pair:
            checks.one_of(f"bonds.{index}.between", name, sites)
    for name, lead in _named("leads", settings["leads"]).items():
        _table(f"leads.{name}", lead, LEAD, ("gamma", "kT"))
        if not isinstance(lead["gamma"], Mapping) or not lead["gamma"]:
            raise InputError(
                f"leads.{name}.gamma must give a width for each site that it touches, as in "
                f"gamma = {{ {next(iter(sites))} = 0.5 }}."
            )
        for site, width in lead["gamma"].items():
            checks.one_of(f"leads.{name}.gamma", site, sites)
            _waveform(f"leads.{name}.gamma.{site}", width)
    run = settings.get("run", {})
    _table("run", run, RUN, ())
    if "methods" in run:
        check_methods(run["methods"], "run.methods")
    checks.one_of("run.grid", run.get("grid", "poles"), ("poles", "real"))
    checks.observables("run.observe", run.get("observe"))


def kind_of(path: Sequence[str]) -> str:
    """The kind of number that a dotted key holds: "energy", "time", "angle" or "number"."""
    if list(path[-2:-1]) == ["gamma"] or (len(path) == 2 and path[0] == "gates"):
        return "energy"
    if len(path) == 4 and path[2] == "lever_arm":
        return "number"
    kinds = TOP | SITE | BOND | LEAD | RUN | {"start": "time"}
    for shape in SHAPES.values():
        kinds |= shape
    kind = kinds.get(path[-1], "other")
    return {"signal": "energy", "other": "number"}.get(kind, kind)


def _gates(gates: Any, sites: Mapping[str, Any]) -> None:
    if not isinstance(gates, Mapping):
        raise InputError("gates must be a table of named voltages: [gates], then plunger = 0.5.")
    unused = {checks.label("A name in gates", name): None for name in gates}
    for name, site in sites.items():
        key, arms = f"sites.{name}.lever_arm", site.get("lever_arm", {})
        if not isinstance(arms, Mapping):
            example = next(iter(gates), "plunger")
            raise InputError(f"{key} must name its gates, as in lever_arm = {{ {example} = 0.1 }}.")
        if arms and not gates:
            raise InputError(f"{key} needs its gate: add [gates], then {next(iter(arms))} = 0.")
        for gate in arms:
            unused.pop(checks.one_of(key, gate, gates), None)
    for name, value in gates.items():
        _waveform(f"gates.{name}", value)
        if name in unused:
            raise InputError(
                f"gates.{name} has no effect. Give a site lever_arm = {{ {name} = 0.1 }}, or "
                "remove the gate."
            )


def _named(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{key} must hold at least one named table, such as [{key}.NAME].")
    for name in value:
        checks.label(f"A name in {key}", name)
    return value


def _table(key: str, value: Any, kinds: Mapping[str, str], required: tuple[str, ...]) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of keys ({', '.join(kinds)}), not {value!r}.")
    prefix = f"{key}." if key else ""
    for name, entry in value.items():
        if name not in kinds:
            raise InputError(f"{prefix}{name} is not a known key. {_advice(name, kinds)}")
        if kinds[name] == "signal":
            _waveform(prefix + name, entry)
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name} is missing; add it.")


def _advice(name: str, kinds: Mapping[str, str]) -> str:
    if name in TOP:
        return f"Move {name} to the top of the file, above the first [table]."
    if name in RUN and kinds is TOP:
        return f"It belongs under [run]; did you mean 'run.{name}'?"
    return checks.suggestion(_SYNONYMS.get(str(name).lower(), name), kinds)


def _waveform(key: str, value: Any) -> None:
    if not isinstance(value, Mapping):
        return
    if "shape" not in value:
        raise InputError(f"{key}.shape is missing; a waveform is one of {', '.join(SHAPES)}.")
    shape = checks.one_of(f"{key}.shape", value["shape"], SHAPES)
    required = tuple(name for name in SHAPES[shape] if name not in _OPTIONAL)
    if shape == "table":
        required = ("rows" if "rows" in value else "file",)
    _table(key, value, {"shape": "other", **SHAPES[shape], "start": "time"}, required)
    if "rows" in value and "file" in value:
        raise InputError(f"{key} has both file and rows; keep one.")
