"""The files of every kind that 596fcb4 wrote open whole, and their runs go on.

Beside them, 596fcb4.json says what each result held in that release.
"""

import json
import re
import tomllib
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dynamics as dyn
from tests.released.format_3 import (
    EARLIER,
    FOLDER,
    LATER,
    RUNS,
    STEP,
    TIMES,
    contents,
    pair_with_a_matrix,
    polarized_dot,
)
from tests.support import distance

RECORDED = json.loads((FOLDER / "596fcb4.json").read_text("utf-8"))
INTERRUPTED = [name for name in RECORDED if name.startswith("interrupted")]
WITH_RUN_FILE = [name for name, run in RUNS.items() if run.device is not pair_with_a_matrix]
# It equals `STEP` from t = 0 on, so only what is stored can give the right past.
WITH_ANOTHER_PAST = dyn.Step(-6, 3)


def path_of(name):
    return FOLDER / f"{name}.nc"


def numbers_in(text):
    return set(re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text))


def assert_as_recorded(result, name):
    recorded, found = RECORDED[name], dict(contents(result))
    if recorded["type"]:
        assert isinstance(result, getattr(dyn, recorded["type"]))
    for path, expected in recorded["contents"].items():
        if isinstance(expected, dict):
            assert found[path]["shape"] == expected["shape"], path
            # A weighted sum may be added up in another order on another machine.
            rounding = 1e-12 * np.abs(np.nan_to_num(expected["numbers"])).max(initial=0)
            numbers = pytest.approx(expected["numbers"], rel=0, abs=rounding, nan_ok=True)
            assert found[path]["numbers"] == numbers, path
        else:
            assert found[path] == expected, path


def assert_same_variables(dataset, file):
    """`file` is what plain xarray reads, which owes nothing to `load`."""
    for name, stored in file.drop_vars(["detail_floats", "detail_integers"]).data_vars.items():
        if "part" in stored.dims and "part" not in dataset[name].dims:
            real, imaginary = (stored.sel(part=part, drop=True) for part in ("real", "imag"))
            stored = real.copy(data=real.values + 1j * imaginary.values)
        xr.testing.assert_equal(dataset[name], stored)
        assert dataset[name].attrs.get("units") == stored.attrs.get("units")


@pytest.mark.parametrize("name", RECORDED)
def test_a_stored_result_opens_whole_and_prints(name):
    stored, file = dyn.load(path_of(name)), xr.load_dataset(path_of(name))
    assert (file.format_version, json.loads(file.versions)["scba-dynamics"]) == (3, "0.3.0")
    assert_as_recorded(stored, name)
    assert_same_variables(stored.to_xarray(), file)
    printed = repr(stored)
    assert numbers_in(file.summary) <= numbers_in(printed)
    for member in stored.members():
        for sentence in [*member.warnings, *member.notes, member.trust]:
            assert sentence in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDED)
def test_a_stored_result_plots_and_saves_again(name, tmp_path):
    stored = dyn.load(path_of(name))
    figure = stored.plot()
    plt.close(figure)
    assert figure.axes[0].has_data()
    for quantity in RECORDED[name]["quantities"]:
        assert stored.plot(Figure().subplots(), quantity=quantity).axes[0].has_data()
    stored.save(tmp_path / "again.nc")
    assert_as_recorded(dyn.load(tmp_path / "again.nc"), name)
    again, file = xr.load_dataset(tmp_path / "again.nc"), xr.load_dataset(path_of(name))
    assert_same_variables(again, file)
    assert (again.kind, tomllib.loads(again.input)) == (file.kind, tomllib.loads(file.input))


def evolve(name, method, bias, times, initial="steady"):
    run = RUNS[name]
    options = {"observe": run.observe, "tolerance": run.tolerance, "grid": run.grid}
    return dyn.evolve(run.device(bias), times, method, initial, **options)


@cache
def unbroken(name, method):
    return evolve(name, method, STEP, TIMES)


def assert_part_of(whole, part, at, observed):
    assert part.times == pytest.approx(whole.times[at])
    assert distance(whole, part, at) < whole.tolerance
    for quantity in ({"spin": "spin_current"}.get(asked, asked) for asked in observed):
        columns = getattr(whole, quantity)
        allowed = whole.tolerance * np.abs(list(columns.values())).max()
        for lead in whole.current:
            assert getattr(part, quantity)[lead] == pytest.approx(columns[lead][at], abs=allowed)


def assert_continues(name, rest):
    assert_part_of(unbroken(name, rest.method), rest, LATER, RUNS[name].observe)
    # `converged` repeats the run through the stored parameters. The others use the stored state.
    assert rest.method == "converged" or rest.notes == unbroken(name, rest.method).notes


def continue_each(name, stored, bias):
    assert [run.method for run in stored.members()] == list(RUNS[name].methods)
    for run in stored.members():
        assert_part_of(unbroken(name, run.method), run, EARLIER, RUNS[name].observe)
        assert_continues(name, evolve(name, run.method, bias, TIMES[LATER], stored))


def slow_if_deep(name):
    """The compiled loops of the deep tiers take seconds to build."""
    return pytest.param(name, marks=[pytest.mark.slow] * name.endswith(("heom3", "converged")))


@pytest.mark.parametrize("name", [slow_if_deep(name) for name in RUNS])
def test_a_stored_run_continues_by_a_device_with_another_past(name):
    continue_each(name, dyn.load(path_of(name)), WITH_ANOTHER_PAST)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_other_past_would_be_noticed(name):
    for method in RUNS[name].methods:
        whole, other = unbroken(name, method), evolve(name, method, WITH_ANOTHER_PAST, TIMES[LATER])
        assert distance(whole, other, LATER) > 3 * whole.tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_continues_by_its_own_device(name):
    continue_each(name, dyn.load(path_of(name)), STEP)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_continues_after_it_is_saved_again(name, tmp_path):
    dyn.load(path_of(name)).save(tmp_path / "again.nc")
    continue_each(name, dyn.load(tmp_path / "again.nc"), WITH_ANOTHER_PAST)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_RUN_FILE)
def test_the_command_continues_a_stored_run(name, scba):
    path = path_of(name)
    assert scba("run", path, "--continue-from", path, "--set", "run.t_max=2", "--out", "o")[0] == 0
    rests = dyn.load("o").members()
    assert [rest.method for rest in rests] == list(RUNS[name].methods)
    for rest in rests:
        assert_continues(name, rest)


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_run_is_completed_to_one_whole_trace(name, scba):
    path, device = path_of(name), polarized_dot(dyn.Ramp(0, 3, 2))
    (partial,) = dyn.load(path).members()
    assert "interrupted" in partial.warnings[0]
    options = {"observe": ["charge"], "tolerance": partial.tolerance}
    whole = dyn.evolve(device, TIMES, partial.method, **options)
    assert scba("run", path, "--continue-from", path, "--set", "run.t_max=2", "--out", "o")[0] == 0
    assert "failure" not in Path("o/traces.csv").read_text("utf-8")
    in_python = dyn.evolve(device, TIMES, partial.method, partial, **options)
    for completed in (*dyn.load("o").members(), in_python):
        assert completed.error <= completed.tolerance
        assert completed.warnings == whole.warnings
        assert_part_of(whole, completed, slice(None), ["charge"])
