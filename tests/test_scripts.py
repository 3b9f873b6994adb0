"""The figures show what their captions say. Coarser grids keep this quick."""

import importlib
import subprocess
import sys

import gallery
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import constants

from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def drawn(monkeypatch):
    """The curves of each panel of a script's figure, as {label: y}."""

    def draw(name, **constants):
        script, figure = importlib.import_module(name), Figure()
        for constant, value in constants.items():
            monkeypatch.setattr(script, constant, value)
        script.draw(figure)
        return [{x.get_label(): x.get_ydata() for x in ax.lines} | {"ax": ax} for ax in figure.axes]

    return draw


def test_methods_part_ways_at_strong_coupling(drawn):
    weak, strong = drawn("compare_methods")[:2]
    assert np.abs(weak["Born"] - weak["exact"]).max() < 0.01
    assert np.abs(strong["Born"] - strong["exact"]).max() > 0.05


def test_the_kondo_peak_splits(drawn):
    bias = np.linspace(-0.6, 0.6, 13)
    (curves,) = drawn("paper_kondo_peaks", BIAS=bias)
    peaks = [abs(bias[curves[f"{zeeman} meV"].argmax()]) for zeeman in (0, 0.05, 0.1, 0.2)]
    assert peaks == pytest.approx([0, 0.1, 0.2, 0.4])


def test_hartree_fock_meets_the_kondo_formula_as_it_gets_warmer(drawn):
    panels = drawn("paper_staircase", BIAS=np.arange(15.0))
    gaps = [np.abs(panel["Kondo formula"] - panel["Hartree–Fock"]).max() for panel in panels]
    assert gaps == sorted(gaps, reverse=True)


def test_only_tier_two_has_the_inelastic_step(drawn):
    grid = {"GATE": np.array([-5.0, 0]), "BIAS": np.array([0, 3.0])}
    scba, tier_two = drawn("coulomb_diamond", **grid)[2]["ax"].lines
    assert (
        scba.get_xdata()[2] / scba.get_xdata()[1]
        < 2
        < 4
        < tier_two.get_xdata()[2] / tier_two.get_xdata()[1]
    )


def test_the_papers_kondo_peak_is_truly_higher(drawn, capsys):
    drawn("paper_kondo_truth", ZEEMAN=[0], BIAS=np.array([0, 0.6]), TOLERANCE=0.1)
    peak = float(capsys.readouterr().out.split("[")[1].split()[0])
    assert 1.5 < peak < 2  # in e²/h, where SCBA has 0.76


def test_the_edge_is_printed_beside_the_truth(monkeypatch, capsys):
    edge = importlib.import_module("kondo_edge")
    monkeypatch.setattr(edge, "POINTS", [(3, 0, 1)])
    monkeypatch.setenv("SCBA_MEMORY_GIB", "1")
    edge.main()
    true, ours = map(float, capsys.readouterr().out.splitlines()[-1].split("|")[3:5])
    assert ours == pytest.approx(true, rel=1e-2)


def test_method_errors(drawn):
    free, _, cotunneling, _ = drawn("method_errors", RATIOS=[0.3])
    assert abs(free["HEOM-2"][0]) < 0.1 < abs(free["SCBA"][0]) < abs(free["Born"][0]) < 5
    assert np.abs(cotunneling["HEOM-2"]).max() < 0.5


def test_the_heat_engine_stays_below_carnot(drawn):
    power, efficiency = drawn("heat_engine", BIAS=np.array([-0.1, -0.2]))
    assert "SCBA" in power and "SCBA" not in efficiency
    assert np.all(efficiency["converged"] > 0) and np.all(efficiency["Born"] < 1)
    assert np.all(efficiency["converged"] < efficiency["Born"])


def last_currents(curves):
    return [curve.current["L"][-1] for curve in curves.values()]


FINDINGS = {
    "Bias quenches": lambda x: np.all(np.diff(x["runs"]["scba"].current["L"][:, -1]) > 0),
    "The Kondo current builds up": lambda x: (
        x["cooled"]["converged"].current["L"][-1, -1] == pytest.approx(0.05 / np.pi, rel=0.02)
    ),
    "The conductance rises to 2e²/h": lambda x: (
        x["cooling"]["converged"].dIdV["L"][0, 0] == pytest.approx(1 / np.pi, rel=0.02)
    ),
    "A bias splits the Kondo peak": lambda x: (
        x["spectra"]["V = 1.5"]["converged"].A["dot_up"][6]
        < 0.7 * x["spectra"]["V = 0"]["converged"].A["dot_up"][6]
    ),
    "A Coulomb diamond": lambda x: x["diamond"].dIdV["L"][1, 1] < x["diamond"].dIdV["L"][1, 0],
    "A single-electron pump": lambda x: (
        x["plateau"].current["L"][1] == pytest.approx(constants.e * 1e8 / 1e-9, rel=1e-3)
    ),
    "Interference under microwaves": lambda x: (
        x["fringes"].current["L"][1, 0] > x["fringes"].current["L"][0, 2] > 0
    ),
    "A noise spectrum": lambda x: (
        x["spectra"]["converged"].S["L", "L"][-1] > 3 * x["spectra"]["converged"].S["L", "L"][0]
    ),
    "A heat engine": lambda x: x["state"].heat["L"] > 0.15 * x["state"].current["L"] > 0,
    "Franck–Condon blockade": lambda x: np.all(np.diff(last_currents(x["curves"])) < 0),
    "Spin blockade": lambda x: np.all(np.diff(last_currents(x["curves"])) > 0),
    "Spin readout with a T1": lambda x: (
        x["readout"].occupation["dot_up"][2, 12] == pytest.approx(np.exp(-1.25) / 2, rel=0.02)
    ),
    "Other groups' exact results": lambda x: x["state"].occupation["dot_up"] > 0.5,
}


@pytest.mark.parametrize("title", list(gallery.studies())[1:])
def test_the_gallery_at_a_small_size(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert FINDINGS[title](gallery.run(title, points=3))


def test_a_figure_script_and_the_benchmark_run_as_commands(tmp_path):
    def output(script, *arguments):
        command = [sys.executable, ROOT / "scripts" / script, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")

    assert "kondo-buildup.png" in output("kondo_buildup.py")
    assert (tmp_path / "figures" / "kondo-buildup.png").stat().st_size > 10_000
    assert "scba --help" in output("benchmark.py", "--only", "command")


def test_the_benchmark_compares_like_with_like():
    job = importlib.import_module("benchmarks.jobs").qutip("ours")
    assert job.error(job.run()) < 1e-3
