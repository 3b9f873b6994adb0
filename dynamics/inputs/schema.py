"""The keys of a run file, and the check that a file has the right ones.

Each table below gives the kind of value that each key takes. An "energy", "time", "field" or
"angle" is one number, which may carry a unit, and a "number" has no unit. A "signal" is an energy
that may also be a waveform. A key of the kind "other" has a check of its own.

Checking the keys needs none of the numerics, so a slip is reported at once.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from dynamics import checks
from dynamics.errors import InputError
from dynamics.methods import check_methods

TOP = {
    "spin": "other",
    "bias": "signal",
    "units": "other",
    "gates": "other",
    "sites": "other",
    "bonds": "other",
    "leads": "other",
    "baths": "other",
    "run": "other",
}
SITE = {
    "energy": "signal",
    "U": "energy",
    "zeeman": "signal",
    "field": "other",
    "g": "number",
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
BATH = {
    "charge": "other",
    "spin": "other",
    "rate": "energy",
    "at": "energy",
    "exponent": "number",
    "kT": "energy",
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
# These keys say how a table's file is read. They are dropped once its rows have been read in.
READING = {
    "column": "other",
    "time_column": "other",
    "unit": "other",
    "time_unit": "other",
    "decimal_mark": "other",
    "step": "time",
}
# A "level" is of the kind that the waveform stands for: an energy, or a field.
SHAPES = {
    "step": {"before": "level", "after": "level"},
    "pulse": {"base": "level", "peak": "level", "duration": "time", "period": "time"},
    "ramp": {"before": "level", "after": "level", "duration": "time"},
    "sine": {"offset": "level", "amplitude": "level", "omega": "energy", "phase": "angle"},
    "table": {"file": "other", "rows": "other", "period": "time", "scale": "number", **READING},
}
# A key that is left out counts as 0, unless it is listed here.
DEFAULTS = {"g": 2.0, "coherence": 1.0, "exponent": 1.0, "scale": 1.0}
_OPTIONAL = ("period", "phase")
_SYNONYMS = {"temperature": "kT", "t": "kT", "w": "bandwidth", "eps": "energy", "epsilon": "energy"}


def check_keys(settings: Mapping[str, Any]) -> None:
    """Refuse unknown and missing keys, and names that refer to nothing."""
    _check_table("", settings, TOP, ("sites",))
    sites = _named_tables("sites", settings["sites"])
    for name, site in sites.items():
        _check_table(f"sites.{name}", site, SITE, ("energy",))
        _check_field(f"sites.{name}", site, settings)
    _check_gates(settings.get("gates", {}), sites)
    bonds = settings.get("bonds", [])
    if not isinstance(bonds, list | tuple):
        raise InputError(
            "bonds must be a list: start each bond with [[bonds]], in double brackets."
        )
    for index, bond in enumerate(bonds):
        _check_table(f"bonds.{index}", bond, BOND, ("between",))
        pair = bond["between"]
        if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f'bonds.{index}.between must name two different sites, as ["a", "b"].')
        for name in pair:
            checks.one_of(f"bonds.{index}.between", name, sites)
    for name, lead in _leads(settings).items():
        _check_table(f"leads.{name}", lead, LEAD, ("gamma", "kT"))
        if not isinstance(lead["gamma"], Mapping) or not lead["gamma"]:
            raise InputError(
                f"leads.{name}.gamma must give a width for each site that it touches, as in "
                f"gamma = {{ {next(iter(sites))} = 0.5 }}."
            )
        for site, width in lead["gamma"].items():
            checks.one_of(f"leads.{name}.gamma", site, sites)
            _check_waveform(f"leads.{name}.gamma.{site}", width)
    baths = _named_tables("baths", settings["baths"]) if "baths" in settings else {}
    for name, bath in baths.items():
        _check_bath(f"baths.{name}", bath, settings)
    run = settings.get("run", {})
    _check_table("run", run, RUN, ())
    if "methods" in run:
        check_methods(run["methods"], "run.methods")
    checks.one_of("run.grid", run.get("grid", "poles"), ("poles", "real"))
    checks.observables("run.observe", run.get("observe"))


def kind_of(path: Sequence[str]) -> str:
    """Return the kind of number at a dotted key: "energy", "field", "time", "angle" or "number"."""
    level = "field" if list(path[:3:2]) == ["sites", "field"] else "energy"
    if list(path[-2:-1]) == ["gamma"] or (len(path) == 2 and path[0] == "gates"):
        return "energy"
    if len(path) == 4 and path[2] in ("lever_arm", "charge", "spin"):
        return "number"
    if path[-1].isdecimal() or path[-1] == "field":  # a term of a sum, or a component
        return level
    kinds = TOP | SITE | BOND | LEAD | BATH | RUN | {"start": "time"}
    for shape in SHAPES.values():
        kinds |= shape
    kind = kinds.get(path[-1], "other")
    return {"signal": "energy", "level": level, "other": "number"}.get(kind, kind)


def _leads(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the table of leads. A device may do without them if something else relaxes it."""
    if settings.get("leads", {}) != {}:
        return _named_tables("leads", settings["leads"])
    has_jumps = any(site.keys() & {"dephasing", "spin_flip"} for site in settings["sites"].values())
    if not has_jumps and "baths" not in settings:
        raise InputError("leads is missing; add a table [leads.NAME], or else a bath.")
    return {}


def _check_field(key: str, site: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Check the magnetic field of the `site` at this `key`, and that the device can have one."""
    if "field" not in site:
        if "g" in site:
            raise InputError(f"{key}.g has no effect without a field; add one, or remove g.")
        return
    if not settings.get("spin"):
        raise InputError(f"{key}.field has no effect without spin. Set spin = true, or remove it.")
    if "units" not in settings:
        raise InputError(
            f'{key}.field is in tesla, so the device needs units. Add units = "meV" or the like, '
            "or give the energy itself as zeeman."
        )
    if is_list(site["field"]) and len(site["field"]) != 3:
        raise InputError(
            f"{key}.field must be B along z, or [Bx, By, Bz]. A sum of waveforms goes inside a "
            "component, as in [0, 0, [first, second]]."
        )
    _check_waveform(f"{key}.field", site["field"])


def _check_bath(key: str, bath: Any, settings: Mapping[str, Any]) -> None:
    """Check the keys of one thermal bath, and the sites that it couples to."""
    _check_table(key, bath, BATH, ("rate", "at", "kT"))
    example = f"{{ {next(iter(settings['sites']))} = 1 }}"
    if ("charge" in bath) == ("spin" in bath):
        raise InputError(f"{key} needs either charge or spin, as in charge = {example}.")
    kind = "charge" if "charge" in bath else "spin"
    if not isinstance(bath[kind], Mapping) or not bath[kind]:
        raise InputError(f"{key}.{kind} must give a weight for each of its sites, as in {example}.")
    if kind == "spin" and not settings.get("spin"):
        raise InputError(f"{key}.spin has no effect without spin. Set spin = true, or remove it.")
    for site in bath[kind]:
        checks.one_of(f"{key}.{kind}", site, settings["sites"])


def _check_gates(gates: Any, sites: Mapping[str, Any]) -> None:
    """Check that each lever arm names a gate, and that each gate has a lever arm."""
    if not isinstance(gates, Mapping):
        raise InputError("gates must be a table of named voltages: [gates], then plunger = 0.5.")
    unused = {checks.label("A name in gates", name): None for name in gates}
    for name, site in sites.items():
        key = f"sites.{name}.lever_arm"
        arms = site.get("lever_arm", {})
        if not isinstance(arms, Mapping):
            example = next(iter(gates), "plunger")
            raise InputError(f"{key} must name its gates, as in lever_arm = {{ {example} = 0.1 }}.")
        if arms and not gates:
            raise InputError(f"{key} needs its gate: add [gates], then {next(iter(arms))} = 0.")
        for gate in arms:
            unused.pop(checks.one_of(key, gate, gates), None)
    for name, value in gates.items():
        _check_waveform(f"gates.{name}", value)
        if name in unused:
            raise InputError(
                f"gates.{name} has no effect. Give a site lever_arm = {{ {name} = 0.1 }}, or "
                "remove the gate."
            )


def _named_tables(key: str, value: Any) -> Mapping[str, Any]:
    """Return `value` if it holds tables under names of the user's choice, as `sites` does."""
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{key} must hold at least one named table, such as [{key}.NAME].")
    for name in value:
        checks.label(f"A name in {key}", name)
    return value


def _check_table(key: str, value: Any, kinds: Mapping[str, str], required: tuple[str, ...]) -> None:
    """Check that the table `value` has only the keys in `kinds`, and all the `required` ones."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of keys ({', '.join(kinds)}), not {value!r}.")
    prefix = f"{key}." if key else ""
    for name, entry in value.items():
        if name not in kinds:
            raise InputError(f"{prefix}{name} is not a known key. {_advice(name, kinds)}")
        if kinds[name] == "signal":
            _check_waveform(prefix + name, entry)
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name} is missing; add it.")


def _advice(name: str, kinds: Mapping[str, str]) -> str:
    """Return a sentence on what the user may have meant by the unknown key `name`."""
    if name == "sites" and kinds is BOND:
        return "A bond names its two sites in between."
    if name in TOP:
        return f"Move {name} to the top of the file, above the first [table]."
    if name in RUN and kinds is TOP:
        return f"It belongs under [run]; did you mean 'run.{name}'?"
    return checks.suggestion(_SYNONYMS.get(str(name).lower(), name), kinds)


def _check_waveform(key: str, value: Any) -> None:
    """Check the keys of a waveform, or of each term of a sum. A plain number needs no check."""
    if is_list(value):
        if not len(value):
            raise InputError(f"{key} is an empty list; give a number, or the waveforms of a sum.")
        for index, term in enumerate(value):
            _check_waveform(f"{key}.{index}", term)
    if not isinstance(value, Mapping):
        return
    if "shape" not in value:
        raise InputError(f"{key}.shape is missing; a waveform is one of {', '.join(SHAPES)}.")
    shape = checks.one_of(f"{key}.shape", value["shape"], SHAPES)
    required = tuple(name for name in SHAPES[shape] if name not in _OPTIONAL)
    if shape == "table":
        required = ("rows" if "rows" in value else "file",)
    _check_table(key, value, {"shape": "other", **SHAPES[shape], "start": "time"}, required)
    if "rows" in value and "file" in value:
        raise InputError(f"{key} has both file and rows; keep one.")
    for name in ("column", "time_column", "step", "decimal_mark"):
        if name in value and "rows" in value:
            raise InputError(f"{key}.{name} has an effect only on a file; remove it.")
    if "step" in value and "time_column" in value:
        raise InputError(f"{key} has both step and time_column; keep one.")


def is_list(value: Any) -> bool:
    """Tell whether `value` is a list, a tuple or an array."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
