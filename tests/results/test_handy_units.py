import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from scipy.constants import Boltzmann, Planck, elementary_charge

import dynamics as dyn
from dynamics.prefixes import handy_unit
from models import resonant_level
from tests.support import table

AMPERES = {"aA": 1e-18, "fA": 1e-15, "pA": 1e-12, "nA": 1e-9, "µA": 1e-6, "mA": 1e-3, "A": 1}
LEVEL = """
units = "meV"
bias = 0.3
gates.P = 0
sites.dot = { energy = 0, lever_arm = { P = 0.1 } }
leads.L = { gamma = { dot = 0.01 }, kT = 0 }
leads.R = { gamma = { dot = 0.03 }, kT = 0 }
run = { methods = ["exact"], t_max = "2 ns", points = 5 }
"""


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def level(tmp_path):
    (tmp_path / "level.toml").write_text(LEVEL)
    return tmp_path / "level.toml"


def filling(t_max=2e9):
    device = resonant_level(-1, "1e4 1/s", 0.01, bias=dyn.Pulse(0, 1e-4, t_max / 2), units="meV")
    return dyn.evolve(device, np.linspace(0, t_max, 21), "markov", "empty")


def overlaps(figure):
    figure.draw_without_rendering()
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        labels = [y for x in ticks if low <= x.get_loc() <= high for y in (x.label1, x.label2)]
        boxes = [x.get_window_extent() for x in labels if x.get_visible() and x.get_text()]
        assert len(boxes) != 1
        yield from (a for a, b in itertools.combinations(boxes, 2) if a.overlaps(b))


@given(st.floats(1e-9, 1e9))
def test_a_handy_unit_keeps_the_value_and_makes_it_readable(current):
    unit, size = handy_unit("nA", current)
    assert current / size * AMPERES[unit] == pytest.approx(current * 1e-9, rel=1e-12, abs=0)
    assert 1e-2 <= current / size < 1e4


def test_slow_and_small_is_shown_in_ms_and_fa_and_stored_in_ps_and_na():
    traces = filling()
    drive, current, occupation = traces.plot().axes
    assert "(ms)" in occupation.get_xlabel() and "(fA)" in current.get_ylabel()
    assert current.lines[0].get_xydata()[0] == pytest.approx([0, 1e19 * elementary_charge])
    assert current.lines[0].get_xdata()[-1] == drive.lines[0].get_xdata()[-1] == pytest.approx(2)
    assert "nV" in drive.get_ylabel() and drive.lines[0].get_ydata().max() == pytest.approx(100)
    assert "t = 2 ms" in traces.summary()
    assert traces.times[-1] == 2e9 and traces.to_xarray().current.attrs["units"] == "nA"


def test_a_summary_has_attoamperes():
    state = dyn.steady_state(resonant_level(0, "1e4 1/s", 0.01, bias=1, units="meV"), "born")
    assert " 801.0" in state.summary() and " aA" in state.summary()


def test_results_in_one_figure_share_their_units():
    long, short = filling(), filling(2e8)
    for figure in (dyn.plot([short, long]), short.plot(long.plot().axes[1:])):
        ends = {round(x.get_xdata()[-1], 9) for x in figure.axes[1].lines if len(x.get_xdata()) > 1}
        assert ends == {0.2, 2}
    assert "(ps)" in long.plot(plt.subplots()[1]).axes[0].get_xlabel()


@pytest.mark.parametrize(
    ("command", "label", "last", "stored"),
    [
        (["noise", "--omega", "0:5GHz:3"], r"2\pi$ (GHz)", 5, 5e12 * Planck / elementary_charge),
        (
            ["sweep", "--over", "leads.L.kT=20 mK,0.05K,80mK"],
            r"$T_\mathrm{L}$ (mK)",
            80,
            80 * Boltzmann / elementary_charge,
        ),
        (["run"], "(ns)", 2, 2000),
    ],
)
def test_an_axis_is_drawn_as_it_was_typed(scba, level, command, label, last, stored):
    assert scba(command[0], level, *command[1:], "--out", "o")[0] == 0
    result = dyn.load("o")
    ax = result.plot().axes[-1]
    assert label in ax.get_xlabel() and ax.lines[0].get_xdata()[-1] == pytest.approx(last)
    assert next(iter(result["exact"].axes().values()))[-1] == pytest.approx(stored)


def test_one_command_gives_the_conductance_of_breit_and_wigner(scba, level):
    status, out, _ = scba("conductance", level, "--over", "gates.P=-1:1:21", "--out", "g")
    columns = table("g/conductance.csv")["exact"]
    assert columns["G_L"] == pytest.approx(3e-4 / (4e-4 + (columns["gates.P"] / 10) ** 2), rel=1e-3)
    assert status == 0 and "e²/h" in out and "told from zero" not in out
    ax = dyn.load("g").plot().axes[0]
    assert "e^2/h" in ax.get_ylabel() and ax.lines[0].get_ydata().max() == pytest.approx(0.75, 1e-3)
    assert scba("run", level, "--out", "g", "--force")[0] == 0
    assert sorted(x.stem for x in level.parent.glob("g/*")) == ["result", "traces", "traces"]
    status, _, error = scba("conductance", level, "--over", "bias=0:1:3", "--out", "v")
    assert status == 2 and "scba sweep" in error
    third = ["--set", "bias=0", "--set", "leads.C={gamma={dot=1}, kT=1}"]
    status, _, error = scba("conductance", level, *third, "--over", "gates.P=0,1", "--out", "v")
    assert status == 2 and "bias_share is missing" in error


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["log", "symlog"])
def test_the_labels_of_logarithmic_axes_stay_apart(level, scale):
    over = {"leads.L.kT": np.geomspace(0.011, 0.12, 11), "gates.P": np.linspace(-9, 9, 11)}
    runs = [dyn.sweep(level, over, method, workers=1) for method in ("markov", "born")]
    steep = dyn.sweep(level, {"bias": np.sinh(np.linspace(-12, 12, 21)) / 1e5}, "born", workers=1)
    for result in (runs, steep):
        assert not list(overlaps(dyn.plot(result, scale=scale, quantity=["current", "occupation"])))
    early = dyn.evolve(dyn.read_run_file(level).device, np.linspace(0.011, 0.09, 9), "born")
    assert not list(overlaps(early.plot(log_time=True)))


@pytest.mark.parametrize("methods", [("converged", "born"), ("converged", "converged", "scba")])
def test_converged_is_never_the_faintest_line(methods):
    device = resonant_level(0, 1, 1, bias=dyn.Step(0, 1))
    lines = dyn.plot([dyn.evolve(device, [0, 1], x) for x in methods]).axes[1].lines
    weights = {
        x.get_label(): x.get_linewidth() * (1 - np.mean(to_rgb(x.get_color())))
        for x in lines
        if not x.get_label().startswith("_")
    }
    assert "converged" not in min(weights, key=weights.get)
