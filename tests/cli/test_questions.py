"""Periodic states, more observables and missed tolerances, through the command."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import dynamics as dyn
from tests.cli.running import contents
from tests.support import table

pytestmark = pytest.mark.slow

SINE = ("--set", "bias={shape='sine', offset=1, amplitude=1, omega=2}")
EVERYTHING = ("--set", "run.observe=['charge','heat','spin']")
TOO_SHALLOW = ("--set", "run.max_tier=2", "--set", "run.methods=['born','converged']")


def methods(*names):
    return "--set", f"run.methods={list(names)}"


def test_periodic_writes_one_period_and_prints_its_means(scba, warm):
    flags = (*SINE, *methods("born"), "--set", "run.observe=['charge']", "--set", "run.points=65")
    status, out, _ = scba("periodic", warm, *flags, "--json", "--out", "out")
    entry, found = json.loads(out)["born"], table("out/periodic.csv")["born"]
    assert (status, set(contents("out"))) == (0, {"periodic.csv", "periodic.png", "result.nc"})
    assert list(found) == ["t", "I_L", "I_R", "n_dot_up", "n_dot_down", "Q_L", "Q_R"]
    assert found["t"][-1] == pytest.approx(entry["period"]) == np.pi
    assert entry["current"]["L"] == pytest.approx(found["I_L"][:-1].mean(), rel=1e-3)
    assert entry["charge"]["L"] == pytest.approx(found["Q_L"][-1], rel=1e-3)
    assert "period 6.28319" in scba("periodic", warm, *flags, "--period", 2 * np.pi)[1]


def test_a_periodic_sweep_holds_the_means(scba, warm):
    flags = (*SINE, *methods("born"), "--over", "bias.omega=1,2", "--periodic")
    assert scba("sweep", warm, *flags, "--out", "out")[0] == 0
    alone = json.loads(scba("periodic", warm, *SINE, *methods("born"), "--json")[1])["born"]
    found = table("out/sweep.csv")["born"]
    assert found["I_L"][1] == pytest.approx(alone["current"]["L"], rel=1e-4)
    assert found["I_L"][0] != pytest.approx(found["I_L"][1], rel=1e-4)
    assert set(contents("out")) == {"sweep.csv", "sweep.png", "result.nc"}


def test_the_slope_of_a_periodic_sweep_has_its_own_table(scba, warm):
    flags = (*SINE, *methods("born"), "--periodic", "--uncertainty", "--force", "--out", "out")
    assert scba("sweep", warm, "--over", "bias.offset=0.98,1,1.02", *flags)[0] == 0
    means, slopes = (table(f"out/{stem}.csv")["born"] for stem in ("sweep", "sweep-dIdV"))
    assert not [header for header in means if "dIdV" in header]
    assert list(slopes) == ["bias.offset", "dIdV_L", "dIdV_R", "dIdV_L_error", "dIdV_R_error"]
    assert slopes["dIdV_L"][1] == pytest.approx(np.ptp(means["I_L"]) / 0.04, rel=2e-3)
    assert scba("sweep", warm, "--over", "bias.omega=2", *flags)[0] == 0
    assert "sweep-dIdV.csv" not in contents("out")


@pytest.mark.parametrize(
    ("arguments", "name", "added"),
    [
        ("run", "traces", "J_L,J_R,Q_L,Q_R,Is_L,Is_R"),
        ("sweep --over bias=1,2", "sweep", "J_L,J_R,Is_L,Is_R,dIdV_L,dIdV_R"),
    ],
)
def test_observables_get_columns_and_scba_has_no_heat(scba, warm, arguments, name, added):
    command, *flags = arguments.split()
    assert scba(command, warm, *flags, *EVERYTHING, *methods("scba", "born"), "--out", "o")[0] == 0
    lines = Path(f"o/{name}.csv").read_text("utf-8").splitlines()
    assert lines[0].endswith(f"n_dot_down,{added}")
    heated = {(row["method"], bool(row["J_L"])) for row in csv.DictReader(lines)}
    assert heated == {("scba", False), ("born", True)}


def test_steady_json_has_the_observables_with_their_units(scba, warm):
    flags = (*EVERYTHING, *methods("born", "scba"), "--set", "units=meV", "--json")
    born, scba = json.loads(scba("steady", warm, *flags)[1]).values()
    assert born["units"] == {"current": "nA", "heat": "pW", "spin_current": "nA"}
    assert born["energy_balance"] < 1e-3 * abs(born["heat"]["L"])
    assert "heat" not in scba and "charge" not in born


def test_a_miss_is_written_marked_and_exits_with_1(scba, warm):
    scba("run", warm, *methods("born"), "--out", "out")
    status, out, err = scba("run", warm, *TOO_SHALLOW, "--out", "out", "--force")
    assert (status, "MISSED" in out, "max_tier" in err) == (1, True, True)
    assert {method: x.tolerance for method, x in dyn.load("out").items()} == {
        "born": 1e-4,
        "converged": 1e-2,
    }
    assert "tolerance" not in dyn.read_run_file(warm).options
    status, out, _ = scba("steady", "out/result.nc", "--json")
    born, converged = json.loads(out).values()
    assert (status, born["tolerance"], converged["tolerance"]) == (1, 1e-4, 1e-2)


def test_a_point_that_misses_keeps_its_numbers(scba, warm):
    status, out, _ = scba("sweep", warm, *TOO_SHALLOW, "--over", "bias=1,2", "--out", "out")
    result = dyn.load("out")["converged"]
    assert (status, "2 points missed the tolerance" in out) == (1, True)
    assert list(result.failures) == [(0,), (1,)]
    assert np.isfinite([result.current["L"], result.dIdV["L"]]).all()
    assert not (result.errors <= result.tolerance).any()
