"""What is printed and tabulated, on results whose numbers are set by hand."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import dynamics as dyn
from dynamics.results.tidy import csv_of
from models import anderson

TIMES = np.linspace(0, 2, 5)


@pytest.fixture(scope="module")
def run():
    return dyn.evolve(anderson(-1, 3, 0.5, 1.0, bias=dyn.Step(0, 2), units="meV"), TIMES)


def converged(run, error):
    current = {lead: 2 * values for lead, values in run.current.items()}
    numbers = {"current": current, "error": error, "tiers": {2: 0.5, 4: 0.004}}
    return replace(run, method="converged", tolerance=1e-2, **numbers)


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (4e-3, "  error 4.0e-03 (tolerance 0.01)"),
        (3e-2, "  error 3.0e-02 (tolerance 0.01): MISSED the tolerance"),
        (math.nan, "  error unknown (tolerance 0.01): MISSED the tolerance"),
    ],
)
def test_converged_states_its_whole_error(run, error, line):
    lines = converged(run, error).report()
    assert line in lines
    assert "  corrections: 5.0e-01 from tier 2, 4.0e-03 from tier 4" in lines


def test_converged_is_the_yardstick(run):
    *_, title, row = dyn.Comparison([converged(run, 4e-3), run]).report()
    assert title == "largest deviation from converged, whose own error is 0.4%:"
    assert row.split() == ["scba", "current", "50%", "of", "its", "peak", "occupation", "0"]


def test_noise_is_not_compared_in_percent(run):
    def still(method, current):
        currents = {"L": current, "R": -current}
        return replace(run.steady, method=method, current=currents, current_floor=1e-6)

    both = dyn.Comparison([still("born", 3e-17), still("scba", -1e-17)])
    assert "current negligible in both" in both.summary()
    assert both.deviation["born"]["current"] < 1e-9
    one = dyn.Comparison([still("born", 0.02), still("scba", 1e-17)])
    assert "current 0.02 nA instead of almost none" in one.summary()


def test_what_a_method_lacks_has_no_number(run, tmp_path):
    heat = {lead: np.append(math.nan, TIMES[1:]) for lead in "LR"}
    more = {"charge": run.current, "spin_current": run.current}
    result = dyn.Comparison([replace(run, **more), replace(run, method="born", heat=heat, **more)])
    header, *rows = (
        line.split(",")
        for line in csv_of(result.members(), False, lambda header: True).splitlines()
    )
    assert header[6:] == ["J_L", "J_R", "Q_L", "Q_R", "Is_L", "Is_R"]
    assert [row[6] for row in rows] == [""] * 6 + ["0.5", "1", "1.5", "2"]
    assert "2 ± unknown pW" in result.summary() and "nan" not in result.summary()
    assert list(result.deviation["born"]) == ["current", "occupation", "charge", "spin_current"]
    result.save(tmp_path / "result.nc")
    assert dyn.load(tmp_path)["scba"].heat == {}
    np.testing.assert_equal(dyn.load(tmp_path)["born"].heat, heat)
    data = xr.load_dataset(tmp_path / "result.nc")
    assert (data.heat.units, data.charge.units, data.spin_current.units) == (
        "pW",
        "electrons",
        "nA",
    )


def test_the_manifest_is_strict_json(run, tmp_path):
    converged(run, math.nan).save(tmp_path / "result.nc")
    json.loads(xr.load_dataset(tmp_path / "result.nc").manifest, parse_constant=pytest.fail)
    loaded = dyn.load(tmp_path)
    assert math.isnan(loaded.error)
    assert loaded.tiers == {2: 0.5, 4: 0.004}


def test_runs_over_different_times_are_compared_where_they_meet(run, tmp_path):
    def part(method, times):
        current, occupation = (
            {name: x[times] for name, x in columns.items()}
            for columns in (run.current, run.occupation)
        )
        kept = {"times": TIMES[times], "current": current, "occupation": occupation}
        return replace(run, method=method, uncertainty={}, **kept)

    result = dyn.Comparison([part("born", slice(2, None)), part("scba", slice(4))])
    assert result.deviation["born"] == {"current": 0, "occupation": 0}
    result.save(tmp_path / "result.nc")
    assert (dyn.load(tmp_path)["born"].current["L"] == run.current["L"][2:]).all()
    assert np.isnan(result.to_xarray().current.loc["born", "L"][:2]).all()
