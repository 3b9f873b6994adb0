"""What release 0.1.0 offered is still there. `0.1.0.json` and `heom3.nc` were written by it."""

import dataclasses
import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import dynamics as dyn
from dynamics.inputs import schema
from models import anderson
from tests.support import distance

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "0.1.0.json").read_text("utf-8"))
# None now stands for a value that is chosen for the method or the device.
CHOSEN = ("tolerance", "levels")


def public(name):
    package, *path = name.split(".")
    return reduce(getattr, path, importlib.import_module(package))


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_every_released_call_binds_as_it_did(name):
    now, released = inspect.signature(public(name)).parameters, RELEASED["calls"][name]
    for place, (argument, kind, default) in enumerate(released):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now)[place], now[argument].kind.name) == (argument, kind)
        assert argument in now
        if default is not None and not (argument in CHOSEN and now[argument].default is None):
            assert repr(now[argument].default) == default
    added = set(now) - {argument for argument, *_ in released}
    assert [x for x in added if now[x].default is inspect.Parameter.empty] == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_every_released_attribute_is_there(name):
    kind = public(name)
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(RELEASED["attributes"][name]) <= {*dir(kind), *fields}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_flag_is_there(command, scba):
    words = scba(command, "--help")[1].replace(",", " ").split()
    assert set(RELEASED["flags"][command]) <= set(words)


def test_every_released_key_is_there():
    for table, keys in RELEASED["keys"].items():
        assert set(keys) <= set(getattr(schema, table))
    for shape, keys in RELEASED["shapes"].items():
        assert set(keys) <= set(schema.SHAPES[shape])


def test_the_defaults_hold(warm):
    device = dyn.read_run_file(warm).device
    results = [
        dyn.evolve(device, [0, 1]),
        dyn.steady_state(device),
        dyn.cumulants(device),
        dyn.spectral_function(device, [0]),
        dyn.laplace(device, [1]),
        dyn.sweep(device, {"bias": [1]}),
    ]
    assert {(result.method, result.tolerance) for result in results} == {("scba", 1e-4)}
    assert list(dyn.compare(device, [0, 1])) == ["born", "scba"]


@pytest.mark.parametrize(
    ("arguments", "header"),
    [
        ("run", "traces.csv method,t,I_L,I_R,n_dot_up,n_dot_down"),
        ("spectrum --omega 0:1:2", "spectrum.csv method,omega,A_dot_up,A_dot_down"),
        (
            "sweep --over bias=1,2",
            "sweep.csv method,bias,I_L,I_R,n_dot_up,n_dot_down,dIdV_L,dIdV_R",
        ),
        (
            "sweep --over bias.after=1,2 --transient",
            "sweep.csv method,bias.after,t,I_L,I_R,n_dot_up,n_dot_down",
        ),
    ],
)
def test_tables_keep_their_columns(arguments, header, scba, warm):
    command, *flags = arguments.split()
    name, columns = header.split()
    assert scba(command, warm, *flags, "--out", "o", "--set", 'run.methods=["scba"]')[0] == 0
    assert Path("o", name).read_text("utf-8").splitlines()[0] == columns


def test_json_keeps_its_keys(scba, warm):
    flags = ["--json", "--cumulants", 2, "--cross-check", "--set", 'units="meV"']
    entry = json.loads(scba("steady", warm, *flags)[1])["scba"]
    keys = "current occupation lowest_eigenvalue charge_balance error warnings notes trust units"
    assert {*keys.split(), "cumulants", "fano", "cross_check"} <= set(entry)
    assert {"current", "occupation", "landauer", "difference"} <= set(entry["cross_check"])


@pytest.mark.parametrize("later", [dyn.Step(0, 3), dyn.Step(-1, 3)], ids=["same", "another past"])
def test_a_released_deep_run_continues(later):
    def dot(bias):
        return anderson(-1, 3, (0.6, 0.4), 2.0, bandwidth=2, bias=bias, zeeman=0.2)

    times = np.linspace(0, 2, 9)
    whole = dyn.evolve(dot(dyn.Step(0, 3)), times, "heom3", tolerance=1e-3)
    rest = dyn.evolve(dot(later), times[4:], "heom3", dyn.load(HERE / "heom3.nc"), tolerance=1e-2)
    assert distance(whole, rest, slice(4, None)) < 1e-3
    assert rest.notes == []
