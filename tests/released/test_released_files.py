"""The result files that each release wrote still open whole, and their runs go on."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import qutip
import xarray as xr
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson, double_dot
from tests.support import distance

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
FILES = sorted(path.relative_to(HERE).as_posix() for path in HERE.glob("*/*.nc"))
TIMES = np.linspace(0, 2, 9)
LATER = slice(4, None)  # every stored run ends at t = 1
STEP = dyn.Step(0, 3)


def dot(bias):
    return anderson(-1, 3, (0.6, 0.4), 2.0, bandwidth=2, bias=bias, zeeman=0.2)


def pair(bias):
    return double_dot(-0.5, 0.7, 0, (0.6, 0.4), 2.0, 2, bias, interdot_U=2, spin=False)


def qutip_pair(bias):
    """A file only describes this device, so it cannot be built again from there."""
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_a, n_b = a.dag() * a, b.dag() * b
    H = -0.5 * (n_a + n_b) + 0.7 * (a.dag() * b + b.dag() * a) + 2 * n_a * n_b
    leads = [
        dyn.Lead("L", [a], 0.6, 2.0, bias / 2, bandwidth=2),
        dyn.Lead("R", [b], 0.4, 2.0, -bias / 2, bandwidth=2),
    ]
    return dyn.Device(H, leads, {"a": a, "b": b})


# The device of each stored run, and what it observed.
RUNS = {
    "478bcbf/heom3.nc": (dot, ()),
    "d048684/converged.nc": (dot, ()),
    "d048684/heom4.nc": (pair, ()),
    "d048684/comparison.nc": (pair, ("charge", "heat")),
    "d048684/converged-qutip.nc": (qutip_pair, ()),
}
WITH_RUN_FILE = [name for name, (device, _) in RUNS.items() if device is not qutip_pair]


def numbers_in(text):
    return set(re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text))


def assert_whole(result, file):
    """`file` is what plain xarray reads, which owes nothing to `load`."""
    tidy = file.drop_vars(["detail_floats", "detail_integers"])
    xr.testing.assert_equal(result.to_xarray()[list(tidy.data_vars)], tidy)
    # The wording may change. The numbers include some that are in no variable, as of `steady`.
    assert numbers_in(file.summary) <= numbers_in(result.summary())
    assert [member.method for member in result.members()] == list(file.method.values)
    for member in result.members():
        own = tidy.sel({"method": member.method})
        assert member.error == own.error.item()
        tiers = own.tiers.dropna("tier").to_series().to_dict() if "tiers" in own else {}
        assert member.tiers == tiers
        for name in {"current", "occupation", "charge", "heat", "spin_current", "A"} & set(own):
            if own[name].isnull().all():  # as is the heat of `scba`, in a comparison
                continue
            for key in own[own[name].dims[0]].values:
                np.testing.assert_array_equal(getattr(member, name)[key], own[name].loc[key])
        assert member.trust in file.summary
        if isinstance(member, dyn.Traces):
            assert [state.tr() for state in member.states] == pytest.approx([1] * own.t.size)


@pytest.mark.parametrize("name", FILES)
def test_a_released_file_opens_whole(name, tmp_path):
    stored, file = dyn.load(HERE / name), xr.load_dataset(HERE / name)
    assert_whole(stored, file)
    assert stored.plot(Figure().subplots()).axes[0].has_data()
    stored.save(tmp_path / "again.nc")
    again = dyn.load(tmp_path / "again.nc")
    assert type(again) is type(stored)
    assert_whole(again, file)


@cache
def uninterrupted(name, method):
    device, observe = RUNS[name]
    tolerance = 1e-3 if method.startswith("heom") else None
    return dyn.evolve(device(STEP), TIMES, method, observe=observe, tolerance=tolerance)


def assert_continues(name, rest):
    whole = uninterrupted(name, rest.method)
    assert rest.times == pytest.approx(TIMES[LATER])
    assert distance(whole, rest, LATER) < whole.tolerance
    for quantity in RUNS[name][1]:
        for lead, values in getattr(whole, quantity).items():
            allowed = whole.tolerance * np.abs(values).max()
            assert getattr(rest, quantity)[lead] == pytest.approx(values[LATER], abs=allowed)
    # `converged` may repeat the run from t = 0, and say so. The others use the stored state.
    assert rest.method == "converged" or rest.notes == []


def continue_each(name, stored, bias=STEP):
    device, observe = RUNS[name]
    for run in stored.members():
        options = {"initial": stored, "observe": observe, "tolerance": run.tolerance}
        assert_continues(name, dyn.evolve(device(bias), TIMES[LATER], run.method, **options))


@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_continues(name):
    continue_each(name, dyn.load(HERE / name))


@pytest.mark.parametrize("name", WITH_RUN_FILE)
def test_a_released_run_continues_by_a_device_with_another_past(name):
    # A run of this device from t = 0 would be off by several times the tolerance.
    continue_each(name, dyn.load(HERE / name), dyn.Step(-3, 3))


def test_a_released_run_continues_after_it_is_saved_again(tmp_path):
    name = "d048684/comparison.nc"
    dyn.load(HERE / name).save(tmp_path / "again.nc")
    continue_each(name, dyn.load(tmp_path / "again.nc"))


@pytest.mark.parametrize("name", WITH_RUN_FILE)
def test_the_command_continues_a_released_run(name, scba):
    path = HERE / name
    assert scba("run", path, "--continue-from", path, "--set", "run.t_max=2", "--out", "o")[0] == 0
    rests = dyn.load("o").members()
    assert [rest.method for rest in rests] == [run.method for run in dyn.load(path).members()]
    for rest in rests:
        assert_continues(name, rest)
