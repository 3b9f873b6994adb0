"""Turn a run file's values into bare, checked numbers, and read in the data files that it names.

The result is a document with the same meaning. A waveform stays a dictionary of keys, such as
{"shape": "step", "before": 0.0, "after": 4.0}, so that a sweep can set any of them. A waveform's
`file` becomes `rows`, and the keys that told how to read it are dropped.

In this file, a table is a dictionary of keys, as in TOML. The numbers from a data file are rows.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs import schema
from dynamics.inputs.quantities import convert, units_named
from dynamics.inputs.table_units import read_rows, written_rows
from dynamics.limits import MAX_POINTS
from dynamics.methods import DEEPEST_TIER
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.shapes import SHAPE_TYPES, Table


class Resolved(dict[str, Any]):
    """A resolved document. Its `notes` say how its data files were read."""

    notes: tuple[str, ...] = ()


def resolve(document: Mapping[str, Any], folder: Path) -> Resolved:
    """Return the `document` in a form that needs no other file and no conversion of units.

    The names of its data files are relative to the `folder`.
    """
    schema.check_keys(document)
    resolver = _Resolver(units_of(document), folder)
    resolved = Resolved(resolver.table("", document, schema.TOP))
    if not isinstance(resolved.get("spin", False), bool | np.bool_):
        raise InputError(f"spin must be true or false, without quotes, not {resolved['spin']!r}.")
    if document.get("gates"):
        resolved["gates"] = resolver.all_of_one_kind("gates.", document["gates"], "signal")
    sites = document["sites"].items()
    bonds = enumerate(document.get("bonds", []))
    leads = document.get("leads", {}).items()
    resolved["sites"] = {name: resolver.site(f"sites.{name}.", site) for name, site in sites}
    resolved["bonds"] = [resolver.table(f"bonds.{n}.", bond, schema.BOND) for n, bond in bonds]
    resolved["leads"] = {name: resolver.lead(f"leads.{name}.", lead) for name, lead in leads}
    if "baths" in document:
        baths = document["baths"].items()
        resolved["baths"] = {name: resolver.bath(f"baths.{name}.", bath) for name, bath in baths}
    resolved["run"] = resolver.run(document.get("run", {}))
    resolved.notes = (*getattr(document, "notes", ()), *resolver.notes)
    return resolved


def units_of(document: Mapping[str, Any]) -> Units:
    """Return the units that a document names, or else those with ħ = e = k_B = 1."""
    return units_named(document["units"]) if "units" in document else Units()


class _Resolver:
    """Converts the values of one document, and collects the `notes` on its data files.

    Each method takes a table as it was `written`, and the `prefix` of its keys for error messages,
    such as "sites.dot.". It returns that table in bare numbers.
    """

    def __init__(self, units: Units, folder: Path) -> None:
        self._units = units
        self._folder = folder
        self.notes: list[str] = []

    def table(
        self, prefix: str, table: Mapping[str, Any], kinds: Mapping[str, str]
    ) -> dict[str, Any]:
        """Return a table with each value converted as its kind in `kinds` demands."""
        return {name: self._value(prefix + name, x, kinds[name]) for name, x in table.items()}

    def all_of_one_kind(self, prefix: str, written: Mapping[str, Any], kind: str) -> dict[str, Any]:
        """Convert a table whose keys are the user's own names, such as the widths of a lead."""
        return {name: self._value(prefix + name, value, kind) for name, value in written.items()}

    def site(self, prefix: str, written: Mapping[str, Any]) -> dict[str, Any]:
        site = self.table(prefix, written, schema.SITE)
        if arms := site.get("lever_arm"):
            site["lever_arm"] = self.all_of_one_kind(f"{prefix}lever_arm.", arms, "number")
        if "field" in site:
            site["field"] = self._signal(f"{prefix}field", site["field"], "field")
        return site

    def bath(self, prefix: str, written: Mapping[str, Any]) -> dict[str, Any]:
        bath = self.table(prefix, written, schema.BATH)
        kind = "charge" if "charge" in written else "spin"
        bath[kind] = self.all_of_one_kind(f"{prefix}{kind}.", bath[kind], "number")
        for name in bath.keys() & {"rate", "kT", "exponent"}:
            checks.real(prefix + name, bath[name], least=0)
        checks.positive(f"{prefix}at", bath["at"])
        return bath

    def lead(self, prefix: str, written: Mapping[str, Any]) -> dict[str, Any]:
        keys = dict(written)
        if isinstance(keys.get("bandwidth"), float) and keys["bandwidth"] == math.inf:
            del keys["bandwidth"]  # A band is infinitely wide by default.
        lead = self.table(prefix, keys, schema.LEAD)
        lead["gamma"] = self.all_of_one_kind(f"{prefix}gamma.", lead["gamma"], "signal")
        if "band" in lead and not callable(lead["band"]):
            lead["band"] = self._rows(f"{prefix}band", lead["band"], ("energy", "number"), {})
        return lead

    def run(self, written: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `[run]` table in bare numbers, with its times and counts checked."""
        run = self.table("run.", written, schema.RUN)
        if "times" in run:
            if rivals := sorted({"t_max", "points"} & set(run)):
                raise InputError(
                    f"run.times and run.{rivals[0]} both set the output times; keep one."
                )
            if not isinstance(run["times"], list | tuple | np.ndarray):
                raise InputError("run.times must be a list, such as [0, 0.1, 1, 10].")
            times = [self._value("run.times", t, "time") for t in run["times"]]
            run["times"] = checks.output_times("run.times", times).tolist()
        for name in run.keys() & {"t_max", "period"}:
            checks.positive(f"run.{name}", run[name])
        for name, most in (("points", MAX_POINTS), ("max_tier", DEEPEST_TIER)):
            if name in run:
                count = run[name]
                count = int(count) if isinstance(count, float) and count.is_integer() else count
                run[name] = checks.whole(f"run.{name}", count, least=2, most=most)
        if "observe" in run:
            run["observe"] = list(checks.observables("run.observe", run["observe"]))
        if "tolerance" in run:
            checks.tolerance("run.tolerance", run["tolerance"])
        return run

    def _value(self, key: str, value: Any, kind: str) -> Any:
        """Return one value as a bare number. Its `kind` is one of those in `schema.py`."""
        if kind == "other":
            return value
        if type(value) is float:
            return checks.real(key, value)
        if kind == "signal":
            return self._signal(key, value, "energy")
        if isinstance(value, str):
            value = convert(key, value, kind, self._units)
        elif isinstance(value, Mapping | Waveform):
            raise InputError(f"{key} cannot change in time; give it one number.")
        return checks.real(key, value)

    def _signal(self, key: str, value: Any, level: str) -> Any:
        """Convert a number, a waveform or a list of those. Their `level` is "energy" or "field"."""
        if schema.is_list(value):
            return [self._signal(f"{key}.{n}", term, level) for n, term in enumerate(value)]
        if isinstance(value, Waveform):
            value = self._spelled_out(self._converted(key, value, level))
        if isinstance(value, Mapping):
            return self._waveform(key, value, level)
        return value if callable(value) else self._value(key, value, level)

    def _converted(self, key: str, waveform: Waveform, level: str) -> Waveform:
        """Return a waveform object with its texts, such as "2 mV", turned into bare numbers."""

        def bare(name: str, text: str) -> float:
            kind = "time" if name == "times" else schema.kind_of([name])
            if name in ("value", "values") or (kind == "energy" and name != "omega"):
                kind = level
            number = convert(f"{key}.{name}", text, kind, self._units)
            # A run file gives a frequency as the energy ħω, but a waveform object holds ω itself.
            return number / self._units.hbar if name == "omega" else number

        return waveform.converted(bare)

    def _spelled_out(self, value: Any) -> Any:
        """Return a waveform object as run-file keys, so that these can be swept and recorded."""
        if isinstance(value, Table):
            keys = {"shape": "table", "rows": value.rows, "period": value.period}
            keys["start"] = value.start or None
        elif shape := next((name for name, x in SHAPE_TYPES.items() if type(value) is x), None):
            keys = {"shape": shape, **vars(value)}
            if shape == "sine":
                keys |= {"omega": value.omega * self._units.hbar, "phase": value.phase or None}
        else:
            return value
        return {name: entry for name, entry in keys.items() if entry is not None}

    def _waveform(self, key: str, written: Mapping[str, Any], level: str) -> dict[str, Any]:
        """Return the keys of one waveform in bare numbers, with the rows of any file read in."""
        kinds = {"shape": "other", "start": "time", **schema.SHAPES[written["shape"]]}
        kinds = {name: level if kind == "level" else kind for name, kind in kinds.items()}
        waveform = self.table(f"{key}.", written, kinds)
        reading = {name: waveform.pop(name) for name in schema.READING if name in waveform}
        if isinstance(written.get("step"), str) and "time_unit" in reading:
            del reading["time_unit"]  # The step has a unit of its own.
        if "scale" in waveform:
            reading["scale"] = waveform["scale"]  # It stays a key of the waveform as well.
        for name in {"file", "rows"} & waveform.keys():
            waveform["rows"] = self._rows(
                f"{key}.{name}", waveform.pop(name), ("time", level), reading
            )
        return waveform

    def _rows(
        self, key: str, source: Any, kinds: tuple[str, str], reading: Mapping[str, Any]
    ) -> list[list[float]]:
        """Return a table's rows in bare numbers. `source` is a file's name or a list of rows."""
        if not isinstance(source, str | os.PathLike):
            return written_rows(key, source, kinds, self._units, reading).tolist()
        path = self._folder / source
        if not os.path.lexists(path):
            path = self._folder / str(source).replace("\\", "/")
        try:
            rows, note = read_rows(path, kinds, self._units, reading)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        self.notes.append(f"{key.removesuffix('.file')}: {note}")
        return rows.tolist()
