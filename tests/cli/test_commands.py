import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import dynamics as dyn
from tests.cli.running import COMMAND, contents
from tests.support import CASES, table


def test_the_built_in_quench(scba):
    status, out, err = scba("run", "--out", "quench")
    assert (status, sorted(contents("quench"))) == (0, ["result.nc", "traces.csv", "traces.png"])
    assert "has relaxed" in out and "largest deviation from converged" in out
    assert "negative population" in err and "warning" not in out
    header, _, second = Path("quench/traces.csv").read_text().splitlines()[:3]
    assert header == "method,t,I_L,I_R,n_dot_up,n_dot_down"
    assert max(len(cell.lstrip("-0.")) for cell in second.split(",")) == 10
    expected, found = table(CASES / "anderson-quench.csv"), table("quench/traces.csv")
    assert list(found) == ["born", "scba", "converged"]
    for method in ("born", "scba"):
        assert found[method]["I_L"][::5] == pytest.approx(expected[method]["I_L"], abs=2e-5)
    truth = table(CASES / "converged" / "built-in.csv")["converged"]["I_L"]
    every = (found["converged"]["I_L"].size - 1) // (truth.size - 1)
    assert found["converged"]["I_L"][::every] == pytest.approx(truth, abs=1e-2 * truth.max())
    assert imread("quench/traces.png").std() > 0.05


def test_only_force_replaces_a_result(scba, warm):
    scba("run", warm, "--out", "out")
    before = contents("out")
    status, _, err = scba("run", warm, "--out", "out", "--set", "bias.after=1")
    assert (status, "--force" in err, contents("out")) == (2, True, before)
    status, _, err = scba("run", warm, "--out", "out", "--set", "leads.L.kT=-1", "--force")
    assert (status, "leads.L.kT" in err, contents("out")) == (2, True, before)
    assert scba("run", warm, "--out", "out", "--set", "bias.after=1", "--force")[0] == 0
    assert contents("out")["traces.csv"] != before["traces.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.toml --out out", "absent.toml"),
        ("run FILE --out out --set bias", "KEY=VALUE"),
        ("run FILE --out out --set run.methods=['exact']", "noninteracting"),
        ("run FILE --out out --set sites.dto.U=1", "did you mean 'dot'"),
        ("steady FILE --cumulants 9", "order"),
        ("spectrum FILE --omega 1:2 --out out", "LO:HI:N"),
        ("spectrum FILE --omega 1:2:3 --out out --set run.methods=['born']", "no width"),
        ("sweep FILE --over bias=0:1:x --out out", "LO:HI:N"),
        ("sweep FILE --over bias=0,1 --over bias=1,2 --out out", "twice"),
        ("sweep FILE --over bias,bias=0,1 --out out", "twice"),
        ("sweep FILE --over bias=0:1:3:log --out out", "cannot reach or cross 0"),
        ("sweep FILE --over bias.after,bias.start=1,2 --transient --out out", "same values"),
        ("sweep FILE --over bias=1,2 --transient --cumulants 2 --out out", "Only steady"),
        ("plot FILE", "not a result"),
        ("example quensh", "did you mean 'quench'"),
        ("run FILE", "--out"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(scba, warm, arguments, message):
    status, out, err = scba(*(warm if word == "FILE" else word for word in arguments.split()))
    assert (status, out, contents(".")) == (2, "", {})
    assert message in err


def test_a_missed_tolerance_exits_with_1(scba, warm):
    status, _, err = scba("run", warm, "--out", "out", "--set", "run.tolerance=1e-15")
    assert (status, "tolerance" in err) == (1, True)


@pytest.mark.parametrize("arguments", [["--help"], ["steady", "FILE", "--set", "bais=1"]])
def test_help_and_slips_do_not_wait_for_the_numerics(warm, arguments):
    arguments = [str(warm) if word == "FILE" else word for word in arguments]
    command = [sys.executable, "-X", "importtime", "-c", COMMAND, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "usage" in done.stdout or "did you mean 'bias'" in done.stderr
    assert not any(name in done.stderr for name in ("scipy", "qutip", "matplotlib", "pint"))


@pytest.mark.slow
def test_a_result_is_reproduced_continued_and_replotted(scba, warm):
    assert scba("run", warm, "--out", "half", "--set", "run.t_max=3")[0] == 0
    more = ("--set", "run.t_max=6", "--set", "run.points=13")
    assert scba("run", "half/result.nc", "--out", "rest", "--continue-from", "half", *more)[0] == 0
    assert scba("run", "rest/result.nc", "--out", "again")[0] == 0
    for method, expected in table(CASES / "anderson-warm.csv").items():
        for folder in ("rest", "again"):
            found = table(f"{folder}/traces.csv")[method]["I_L"]
            assert found == pytest.approx(expected["I_L"][12:], abs=3e-5)
    assert scba("plot", "half/result.nc")[0] == scba("plot", "half", "--out", "a.pdf")[0] == 0
    assert contents("half")["traces-2.png"] == contents("half")["traces.png"]
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_steady_with_cumulants_and_cross_check(scba, warm):
    status, out, _ = scba("steady", warm, "--json", "--cumulants", 3, "--cross-check")
    entry = json.loads(out)["scba"]
    assert (status, len(entry["cumulants"]["L"])) == (0, 3)
    assert entry["cumulants"]["L"][0] == pytest.approx(entry["current"]["L"])
    assert entry["cross_check"]["current"] == pytest.approx(entry["current"], rel=1e-4)
    assert "as ω-integral" in scba("steady", warm, "--cross-check")[1]


def test_spectrum(scba, warm):
    status, _, err = scba("spectrum", warm, "--omega", "-30:30:601", "--out", "out")
    found = table("out/spectrum.csv")
    assert (status, list(found), "no width" in err) == (0, ["scba", "heom2"], True)
    assert list(found["scba"]) == ["omega", "A_dot_up", "A_dot_down"]
    assert np.trapezoid(found["scba"]["A_dot_up"], dx=0.1) == pytest.approx(1, abs=1e-3)


def test_sweep_in_laboratory_units(scba, warm):
    over = ("--over", "bias=-1 mV:1 mV:3", "--over", "leads.L.kT=1 K,2 K")
    assert scba("sweep", warm, *over, "--out", "out", "--set", "units=meV")[0] == 0
    assert sorted(contents("out")) == ["result.nc", "sweep.csv", "sweep.png"]
    header = Path("out/sweep.csv").read_text().splitlines()[0]
    assert header == "method,bias,leads.L.kT,I_L,I_R,n_dot_up,n_dot_down,dIdV_L,dIdV_R"
    assert dyn.load("out")["scba"].over["leads.L.kT"] == pytest.approx([0.0861733, 0.1723467])


def test_a_failed_point_is_marked_and_the_rest_go_on(scba):
    lone = ("--set", "leads.R.gamma={a=0.4}", "--set", "run.methods=['born']")
    over = ("--over", "bonds.0.hopping=0.5,0,1", "--out", "out")
    status, _, err = scba("sweep", CASES / "double-dot-pulse.toml", *lone, *over)
    with Path("out/sweep.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (status, "failed" in err) == (1, True)
    assert [row["I_L"] == "nan" for row in rows] == [False, True, False]
    assert "more than one steady state" in rows[1]["failure"]


def test_names_stay_text(scba):
    site, lead = "$\\frac_{α$, b", "=1+2/é"
    text = f"[sites.'{site}']\nenergy=0\n[leads.'{lead}']\ngamma={{'{site}'=1}}\nkT=1\n"
    Path("odd.toml").write_text(text + "[run]\nt_max=1\ninitial='empty'", "utf-8")
    assert scba("run", "odd.toml", "--out", "run")[0] == 0
    assert list(table("run/traces.csv")["born"]) == ["t", f"I_{lead}", f"n_{site}"]
    assert list(dyn.load("run")["born"].occupation) == [site]
    key = f'leads."{lead}".kT'
    assert scba("sweep", "odd.toml", "--over", f"{key}=1,2", "--out", "sweep")[0] == 0
    assert list(dyn.load("sweep")["born"].over) == [key]


@pytest.mark.slow
def test_every_example_runs(scba):
    names = [line.split()[0] for line in scba("example")[1].splitlines()]
    names.remove("quench")  # which has a test of its own
    for name in names:
        Path("example.toml").write_text(scba("example", name)[1], "utf-8")
        assert scba("run", "example.toml", "--out", name, "--set", "run.tolerance=1e-2")[0] == 0


def test_joined_keys_on_a_logarithmic_range_with_cumulants(scba, warm):
    over = ("--over", "leads.L.kT,leads.R.kT=0.1:10:3:log", "--cumulants", 2)
    assert scba("sweep", warm, *over, "--out", "out", "--set", "run.methods=['born']")[0] == 0
    found = table("out/sweep.csv")["born"]
    assert ",".join(found).endswith("n_dot_down,fano_L,fano_R,C1_L,C2_L,C1_R,C2_R")
    assert found["leads.L.kT"] == pytest.approx([0.1, 1, 10])
    hot = dyn.read_run_file(warm, {"leads.L.kT": 10, "leads.R.kT": 10}).device
    alone = dyn.cumulants(hot, "born", 2)
    assert [found["C2_L"][2], found["fano_R"][2]] == pytest.approx([alone["L"][1], alone.fano["R"]])


def test_plot_chooses_and_overlays(scba, warm):
    for name, kT in (("cold", 0.2), ("hot", 2)):
        scba("sweep", warm, "--over", "bias=1,2", "--set", f"leads.L.kT={kT}", "--out", name)
    choices = ["--quantity", "conductance", "--lead", "R", "--methods", "born,scba"]
    assert scba("plot", "cold", "hot", *choices, "--scale", "log", "--out", "both.svg")[0] == 0
    drawn = Path("both.svg").read_text("utf-8")
    assert all(f"<!-- {text} -->" in drawn for text in ("cold", "hot", "SCBA"))
    assert "e^2/h" in drawn and "HEOM" not in drawn
    status, _, err = scba("plot", "cold", "--lead", "Z")
    assert (status, "L, R" in err, len(contents("cold"))) == (2, True, 3)
