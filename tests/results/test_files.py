import dataclasses
import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson, resonant_level
from tests.support import CASES, distance, random_device, table

TIMES = np.linspace(0, 2, 5)
FORMAT_1 = Path(__file__).parent / "format-1"
FORMAT_2 = Path(__file__).parent / "format-2"


def dot(**changes):
    return anderson(-1, 3, 0.5, 1.0, 3, **{"bias": dyn.Step(0, 2), "units": "meV"} | changes)


RESULTS = {
    "traces": lambda: dyn.evolve(dot(), TIMES, e_ops={"H": dot().H(), 3: dot().H() * 1j}),
    "real": lambda: dyn.evolve(dot(), TIMES, "born", "empty", grid="real"),
    "qutip": lambda: dyn.compare(random_device(0, bandwidth=2), TIMES, ["markov", "exact"]),
    "steady": lambda: dyn.steady_state(dot()),
    "cumulants": lambda: dyn.cumulants(dot(bias=0)),
    "cross_check": lambda: dyn.cross_check(resonant_level(0, 1, 1, bias=1)),
    "spectrum": lambda: dyn.spectral_function(dot(), [-1, 0, 1]),
    "laplace": lambda: dyn.laplace(dot(), [1, 2j]),
    "periodic": lambda: dyn.periodic_state(dot(bias=dyn.Sine(1, 1, 2)), "born", observe=["heat"]),
    "curve": lambda: dyn.sweep(dot(), {"bias": [0, 1, 2]}),
    "map": lambda: dyn.sweep(dot(), {"bias": [0, 1], "leads.L.gamma.dot": [0, 1, 2]}, "born"),
    "runs": lambda: dyn.sweep(dot(), {"bias.after": [1, 2]}, "born", TIMES),
}


def assert_same(ours, theirs):
    if isinstance(ours, dyn.Comparison):
        ours, theirs = dict(ours), dict(theirs)
    if dataclasses.is_dataclass(ours):
        assert type(ours) is type(theirs)
        ours, theirs = ({**vars(x), "versions": None} for x in (ours, theirs))
    if isinstance(ours, dict):
        assert list(ours) == list(theirs)
        ours, theirs = list(ours.values()), list(theirs.values())
    if isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_comes_back_whole_and_plots_itself(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "result.nc")
    loaded = dyn.load(tmp_path)
    assert_same(result, loaded)
    assert repr(loaded) == repr(result)
    assert "numerical error" in loaded._repr_html_()
    ax = Figure().subplots()
    assert loaded.plot(ax) is ax.figure
    assert ax.has_data()


def test_plain_xarray_opens_a_result(tmp_path):
    result = dyn.compare(dot(), TIMES)
    result.save(tmp_path / "result.nc")
    dataset = xr.load_dataset(tmp_path / "result.nc")
    assert (dataset.current.loc["scba", "L"] == result["scba"].current["L"]).all()
    assert (dataset.current.units, dataset.t.units, dataset.format_version) == ("nA", "ps", 4)
    assert json.loads(dataset.versions)["scba-dynamics"] == dyn.__version__
    assert "[sites.dot]" in dataset.input


def test_averages_cumulants_and_transforms_are_variables(tmp_path):
    def stored(kind):
        result = RESULTS[kind]()
        result.save(tmp_path / f"{kind}.nc")
        return result, xr.load_dataset(tmp_path / f"{kind}.nc").isel(method=0)

    traces, data = stored("traces")
    assert (data.expect.sel(operator="H", part="real") == traces.expect["H"]).all()
    assert (data.expect.sel(operator="3", part="imag") == traces.expect[3].imag).all()
    counted, data = stored("cumulants")
    assert data.cumulants.sel(lead="R", order=2) == counted["R"][1]
    transform, data = stored("laplace")
    assert (data.omega.values + 1j * data.omega_imag.values == transform.omega).all()
    assert (data.current.sel(lead="L").values @ [1, 1j] == transform.current["L"]).all()
    assert (transform.to_xarray().current[0, 0] == transform.current["L"]).all()


def test_a_run_of_format_1_opens_and_continues():
    stored, run = dyn.load(FORMAT_1 / "traces.nc"), dyn.read_run_file(CASES / "anderson-warm.toml")
    for method, expected in table(CASES / "anderson-warm.csv").items():
        assert stored[method].current["L"] == pytest.approx(expected["I_L"][:13], abs=3e-5)
        assert (stored[method].tiers, stored[method].heat, stored[method].drives) == ({}, {}, {})
        assert stored[method].states[-1].tr() == pytest.approx(1)
        rest = dyn.evolve(run.device, run.times[12:], method, stored)
        assert rest.current["L"] == pytest.approx(expected["I_L"][12:], abs=3e-5)


def test_deep_runs_and_sweeps_of_format_2_open():
    stored, times = dyn.load(FORMAT_2 / "traces.nc")["heom3"], [2, 3]
    options = {"observe": ["charge", "heat", "spin"], "tolerance": 1e-2}
    rest, whole = (dyn.evolve(dot(), times, "heom3", x, **options) for x in (stored, "steady"))
    assert rest.charge["L"] == pytest.approx(whole.charge["L"], rel=1e-2)
    assert stored.heat["L"][-1] == pytest.approx(whole.heat["L"][0], rel=1e-2)
    sweep, first = dyn.load(FORMAT_2 / "sweep.nc"), dyn.cumulants(dot(), "converged", 2)
    assert sweep.fano["L"][0] == pytest.approx(first.fano["L"], rel=1e-2)
    assert 4 in sweep.tiers


@pytest.mark.parametrize(
    ("folder", "kind"),
    [(FORMAT_1, x) for x in ("real", "cumulants", "cross_check", "spectrum", "laplace", "map")]
    + [(FORMAT_2, x) for x in ("cumulants", "laplace", "periodic")],
)
def test_other_stored_results_open(folder, kind, tmp_path):
    stored, fresh = dyn.load(folder / f"{kind}.nc"), RESULTS[kind]()
    assert type(stored) is type(fresh)
    field = "A" if kind == "spectrum" else "occupation"
    for name, values in getattr(fresh, field).items():
        assert getattr(stored, field)[name] == pytest.approx(values, abs=fresh.tolerance)
    assert stored.method in repr(stored)
    assert stored.plot(Figure().subplots()).axes[0].has_data()
    stored.save(tmp_path / "result.nc")
    assert_same(stored, dyn.load(tmp_path))


def test_a_converged_run_of_format_3_opens_and_another_device_continues_it():
    def device(bias):
        return anderson(-1, 3, 0.5, 0.5, 3, bias)

    stored, times = dyn.load(FORMAT_2.with_name("format-3") / "converged.nc"), np.linspace(0, 2, 9)
    rest = dyn.evolve(device(-1), times[4:], "converged", stored)
    whole = dyn.evolve(device(dyn.Ramp(0, 2, 0.5) + dyn.Step(0, -3, 1)), times, "converged")
    assert stored.current["L"][:4] == pytest.approx(whole.current["L"][:4], abs=2e-3)
    assert distance(whole, rest, slice(4, None)) < 1e-2


def test_files_that_are_not_results_are_refused(tmp_path):
    whole = (FORMAT_1 / "spectrum.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    for name, message in {"cut": "damaged", "new": "Upgrade", "none": "no such file"}.items():
        with pytest.raises(dyn.InputError, match=message):
            dyn.load(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("trouble", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_an_earlier_file_survives(trouble, tmp_path, monkeypatch):
    path, first = tmp_path / "result.nc", dyn.steady_state(dot())
    first.save(path)
    second = dyn.steady_state(dot(bias=1))
    with pytest.raises(dyn.InputError, match="force"):
        second.save(path)

    def fail(_):
        raise trouble

    with monkeypatch.context() as patch, pytest.raises(type(trouble)):
        patch.setattr(os, "fsync", fail)
        second.save(path, force=True)
    assert list(tmp_path.iterdir()) == [path]
    assert distance(dyn.load(path), first) == 0
    second.save(path, force=True)
    assert distance(dyn.load(path), second) == 0
