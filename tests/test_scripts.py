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


def born_rings_and_misses_the_current_at_low_bias(study):
    born, scba, true = (study["runs"][x].current["L"] for x in ("born", "scba", "converged"))
    born_ringing, true_ringing = (np.ptp(x[:, x.shape[1] // 2 :], axis=1) for x in (born, true))
    return (
        np.all(np.diff(scba[:, -1]) > 0)
        and 0 < born[0, -1] < true[0, -1] / 2
        and np.all(born_ringing > 3 * true_ringing)
    )


def only_cotunneling_crosses_the_diamond(study):
    """In the middle, each spin passes by a state that is 1.2 meV away, with Γ_L = Γ_R = 20 µeV."""
    slopes = study["diamond"].dIdV["L"]
    quantum = constants.e**2 / constants.h * 1e6  # in nA/mV
    lowest_order = 2 * (0.02 / 1.2) ** 2 * quantum
    # Here `heom2` is 10% below the lowest order, and `converged` 5% above it.
    return slopes[1, 1] == pytest.approx(lowest_order, rel=0.15) and slopes[1, 0] > 5 * slopes[1, 1]


def microwaves_move_the_current_away_from_resonance(study):
    """Each row runs from no drive to the strongest."""
    detuned, resonant, _ = study["fringes"].current["L"]
    return resonant[0] / 2 > resonant[-1] > detuned[-1] > 10 * detuned[0] > 0


def the_noise_rises_to_its_limit_and_born_goes_negative(study):
    """Far above every level, each spin adds the Γ_L = 0.3 of its lead."""
    born, true = (study["spectra"][x].S["L", "L"] for x in ("born", "converged"))
    has_its_limit = true[-1] == pytest.approx(2 * 0.3, rel=0.05)
    return has_its_limit and born.min() < 0 < 3 * true[0] < true[-1]


def the_width_of_the_level_lets_heat_leak(study):
    """A sharp level would take ε − μ_L from the hot lead with each electron."""
    current, heat = study["state"].current["L"], study["state"].heat["L"]
    efficiency, of_a_sharp_level = 0.15 * current / heat, 0.15 / (0.35 + 0.15 / 2)
    return current > 0 and 0.85 < efficiency / of_a_sharp_level < 0.95


def spin_flips_lift_a_blockade_of_one_direction(study):
    backward, _, blocked = study["curves"]["γ = 0"].current["L"]
    is_lifted = np.all(np.diff(last_currents(study["curves"])) > 0)
    return is_lifted and abs(blocked) < -1e-3 * backward


def the_occupations_are_those_of_monte_carlo(study):
    """TRIQS/benchmarks gives them to ±0.001. Our own error bar must meet the default tolerance."""
    state, published = study["state"], {"dot_up": 0.631, "dot_down": 0.308}
    stated = state.uncertainty["occupation"]
    return max(stated.values()) <= 1e-2 and all(
        abs(state.occupation[orbital] - theirs) <= 0.001 + stated[orbital]
        for orbital, theirs in published.items()
    )


FINDINGS = {
    "Bias quenches": born_rings_and_misses_the_current_at_low_bias,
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
    "A Coulomb diamond": only_cotunneling_crosses_the_diamond,
    "A single-electron pump": lambda x: (
        x["plateau"].current["L"][1] == pytest.approx(constants.e * 1e8 / 1e-9, rel=1e-3)
    ),
    "Interference under microwaves": microwaves_move_the_current_away_from_resonance,
    "A noise spectrum": the_noise_rises_to_its_limit_and_born_goes_negative,
    "A heat engine": the_width_of_the_level_lets_heat_leak,
    "Franck–Condon blockade": lambda x: np.all(np.diff(last_currents(x["curves"])) < 0),
    "Spin blockade": spin_flips_lift_a_blockade_of_one_direction,
    "Spin readout with a T1": lambda x: (
        x["readout"].occupation["dot_up"][2, 12] == pytest.approx(np.exp(-1.25) / 2, rel=0.02)
    ),
    "Other groups' exact results": the_occupations_are_those_of_monte_carlo,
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
