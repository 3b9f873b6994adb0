"""What each release offered is still there.

A folder is named after the commit of a release, and all in it was written by that commit.
Its run files, and the tables that they read, are the input from which that commit wrote "runs".
"""

import dataclasses
import importlib
import inspect
import json
import tomllib
from functools import cache, reduce
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr

import dynamics as dyn
from models import resonant_level
from tests.support import distance

HERE = Path(__file__).parent
DOT = HERE / "dot.toml"
RELEASES = {
    release: json.loads((HERE / release / "interface.json").read_text("utf-8"))
    | json.loads((HERE / release / "outputs.json").read_text("utf-8"))
    for release in ("478bcbf", "d048684", "596fcb4")
}
# None now stands for a value that is chosen for the method or the device.
CHOSEN = ("tolerance", "levels")


def each(section):
    """Run a test on every entry of this section, and once on what several releases share."""
    entries = {}
    for release, offered in RELEASES.items():
        for name, released in offered.get(section, {}).items():
            entry = pytest.param(name, released, id=f"{release} {name}")
            entries.setdefault(json.dumps([name, released], sort_keys=True), entry)
    return pytest.mark.parametrize(("name", "released"), list(entries.values()))


def public(name):
    package, *path = name.split(".")
    return reduce(getattr, path, importlib.import_module(package))


def assert_variables(dataset, released):
    assert {name: list(dataset[name].dims) for name in released} == released


def tables_in(entry):
    """Every table of a run file, however deep it lies."""
    if isinstance(entry, dict):
        yield entry
        entry = list(entry.values())
    for inner in entry if isinstance(entry, list) else ():
        yield from tables_in(inner)


@cache
def accepted_run_files():
    """Between them they use every key, and a key that is no longer known is refused here."""
    paths = sorted(HERE.glob("*/*.toml"))
    for path in paths:
        dyn.read_run_file(path)
    return [tomllib.loads(path.read_text("utf-8")) for path in paths]


def tables_by_kind(file):
    return {
        "TOP": [file],
        "SITE": file["sites"].values(),
        "BOND": file.get("bonds", []),
        "LEAD": file["leads"].values(),
        "BATH": file.get("baths", {}).values(),
        "RUN": [file["run"]],
    }


@each("names")
def test_every_released_name_is_there(name, released, scba):
    if name == "examples":
        now = [line.split()[0] for line in scba("example")[1].splitlines()]
    else:
        now = public(name).__all__
    assert set(released) <= set(now)


@each("calls")
def test_every_released_call_binds_as_it_did(name, released):
    now = inspect.signature(public(name)).parameters
    for place, (argument, kind, default) in enumerate(released):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now)[place], now[argument].kind.name) == (argument, kind)
        assert argument in now
        if default is not None and not (argument in CHOSEN and now[argument].default is None):
            assert repr(now[argument].default) == default
    added = set(now) - {argument for argument, *_ in released}
    assert [x for x in added if now[x].default is inspect.Parameter.empty] == []


@each("attributes")
def test_every_released_attribute_is_there(name, released):
    kind = public(name)
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(released) <= {*dir(kind), *fields}


@each("flags")
def test_every_released_flag_is_there(name, released, scba):
    words = scba(*name.split(), "--help")[1].replace(",", " ").split()
    assert set(released) <= set(words)


@each("keys")
def test_every_released_key_is_there(name, released):
    tables = [table for file in accepted_run_files() for table in tables_by_kind(file)[name]]
    assert set(released) <= set().union(*tables)


@each("shapes")
def test_every_released_waveform_is_there(name, released):
    tables = [table for table in tables_in(accepted_run_files()) if table.get("shape") == name]
    assert set(released) <= set().union(*tables)


@each("runs")
def test_a_released_run_file_means_what_it_did(name, released):
    file = dyn.read_run_file(HERE / name)
    (method,) = file.methods
    now = dyn.evolve(file.device, file.times, method, **file.options)
    assert (now.method, now.tolerance) == (released["method"], released["tolerance"])
    assert now.times == pytest.approx(released["times"])
    assert [*now.current, *now.occupation] == [*released["current"], *released["occupation"]]
    assert distance(now, SimpleNamespace(**released)) < now.tolerance


@each("units")
def test_every_released_unit_counts_as_it_did(name, released):
    def converted(text):
        """An energy in meV, the Zeeman energy of a field in meV, or a time in ps."""
        key = {"energy": "sites.dot.zeeman", "field": "sites.dot.field", "time": "run.t_max"}[name]
        level = {"units": "meV", "sites.dot.energy": 0, "sites.dot.U": 0}
        file = dyn.read_run_file(DOT, level | {key: text})
        return file.times[-1] if name == "time" else file.device.H(0).eigenenergies()[-1]

    now = {unit: converted(f"1 {unit}") for unit in released}
    assert now == pytest.approx(released, rel=1e-8, abs=0)


def test_the_defaults_hold(warm):
    device = dyn.read_run_file(warm).device
    results = [
        dyn.evolve(device, [0, 1]),
        dyn.steady_state(device),
        dyn.periodic_state(device, period=1),
        dyn.cumulants(device),
        dyn.spectral_function(device, [0]),
        dyn.laplace(device, [1]),
        dyn.sweep(device, {"bias": [1]}),
    ]
    assert {(result.method, result.tolerance) for result in results} == {("scba", 1e-4)}
    assert list(dyn.compare(device, [0, 1])) == ["born", "scba"]
    assert dyn.steady_state(resonant_level(0, 1, 1, bias=1), "converged").tolerance == 1e-2


def test_a_run_file_keeps_its_attributes():
    file = dyn.read_run_file(DOT)
    assert (list(file.times), list(file.methods)) == ([0, 0.5, 1], ["scba"])
    assert file.options == {"tolerance": 1e-2}
    assert file.device.H(0).isherm


@each("results")
def test_results_keep_their_attributes_and_variables(name, released):
    solver = getattr(dyn, name.split()[0])
    result = solver(dyn.read_run_file(DOT).device, **released["arguments"])
    assert set(released["attributes"]) <= set(dir(result))
    assert_variables(result.to_xarray(), released["variables"])
    if "uncertainty" in released:
        assert set(released["uncertainty"]) <= set(result.uncertainty)


@pytest.mark.slow
@each("tables")
def test_commands_keep_their_files_columns_and_variables(name, released, scba):
    command, *flags = name.split()
    assert scba(command, DOT, *flags, "--out", "o")[0] == 0
    assert set(released["files"]) <= {path.name for path in Path("o").iterdir()}
    headers = {released["table"]: released["columns"]} | released.get("other_tables", {})
    for table, columns in headers.items():
        assert Path("o", table).read_text("utf-8").splitlines()[0] == columns
    dataset = xr.load_dataset("o/result.nc")
    assert_variables(dataset, released["variables"])
    assert set(released["attributes"]) <= set(dataset.attrs)


@each("json")
def test_json_keeps_its_keys(name, released, scba):
    def dotted(entry):
        for key, value in entry.items():
            yield key
            if isinstance(value, dict):
                yield from (f"{key}.{inner}" for inner in dotted(value))

    command, *flags = name.split()
    status, text, _ = scba(command, DOT, "--json", *flags)
    assert status == 0
    assert set(released) <= set(dotted(json.loads(text)))
