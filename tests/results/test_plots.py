import itertools
import math
from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import dynamics as dyn
from dynamics.plots.labels import LOOKS
from dynamics.results.drives import drives_of
from models import anderson, resonant_level

TIMES = np.linspace(0, 3, 31)


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


def level(units=None):
    return resonant_level(0, 0.5, 0.5, bias=dyn.Step(0, 2), units=units)


@pytest.fixture(scope="module")
def quench():
    return dyn.compare(level("meV"), TIMES)


@pytest.fixture(scope="module")
def diagram():
    dot = anderson(-1, 3, 0.1, 0.5, zeeman=0.2, units="meV")
    return dyn.sweep(dot, {"bias": [-1, 0, 1], "sites.dot.energy": [0, 1]}, "born")


def plain(text):
    for markup in ("$", r"\mathrm", r"\!", "{", "}"):
        text = text.replace(markup, "")
    return text


def words(figure):
    return {plain(text.get_text()) for text in figure.findobj(Text)}


def curves(ax):
    return {plain(x.get_label()): x for x in ax.lines if not x.get_label().startswith("_")}


def test_methods_are_overlaid_with_their_steady_values(quench):
    top, bottom = axes = Figure().subplots(2)
    quench.plot(axes)
    assert (plain(top.get_ylabel()), plain(bottom.get_xlabel())) == ("I (nA)", "t (ps)")
    born, scba = curves(top)["Born, I_L"], curves(top)["SCBA, I_L"]
    assert born.get_color() != scba.get_color()
    assert born.get_linestyle() != scba.get_linestyle()
    assert curves(top)["SCBA, I_R"].get_ydata() == pytest.approx(quench["scba"].current["R"])
    assert any(line.get_ydata()[0] == quench["scba"].steady.current["L"] for line in top.lines)
    assert curves(quench["born"].plot().axes[-2])["Born, I_L"].get_color() == born.get_color()


def test_no_two_methods_look_alike():
    for first, second in itertools.combinations(LOOKS.values(), 2):
        assert all(ours != theirs for ours, theirs in zip(first, second, strict=True))


def test_labels_are_physics(diagram):
    assert {"V (mV)", "ε (meV)", "dI_L/dV (nA/mV)", "Born"} <= words(diagram.plot())
    assert "n↓" in words(diagram.plot(orbital="dot_down"))
    over = {("leads.L.kT", "leads.R.kT"): np.geomspace(0.1, 10, 3)}
    figure = dyn.sweep(anderson(-1, 3, 0.1, 0.5, bias=1), over, "born").plot()
    assert {"kT_L = kT_R", "n↑ = n↓"} <= words(figure)
    assert figure.axes[0].get_xscale() == "log"


def test_a_waveform_has_a_thin_panel_on_the_same_time_axis(quench):
    drive, current, _ = replace(quench["scba"], drives=drives_of(level("meV"), 0, 3)).plot().axes
    assert plain(drive.get_ylabel()) == "V (mV)"
    assert set(drive.lines[0].get_ydata()) == {0, 2}
    assert drive.get_shared_x_axes().joined(drive, current)
    assert drive.get_position().height < current.get_position().height / 2


def test_each_quantity_of_converged_has_its_own_band(quench):
    run, halves = quench["scba"], {"current": 0.5, "occupation": 0.001}

    def banded(factor):
        spread = {
            name: {key: 0 * x + factor * half for key, x in getattr(run, name).items()}
            for name, half in halves.items()
        }
        return replace(run, method="converged", uncertainty=spread)

    axes = Figure().subplots(2)
    banded(1).plot(axes, lead="L")
    curves = run.current["L"], *run.occupation.values()
    for ax, y, half in zip(axes, curves, halves.values(), strict=True):
        heights = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == pytest.approx((y.min() - half, y.max() + half))
    for other in (banded(math.nan), run):
        assert not any(ax.collections for ax in other.plot().axes)


@pytest.mark.parametrize(
    ("times", "wanted", "scale"),
    [
        (np.linspace(0, 3, 301), None, "linear"),
        (np.append(0, np.geomspace(0.01, 100, 9)), None, "log"),
        (TIMES, True, "log"),
    ],
)
def test_time_is_logarithmic_where_it_suits(times, wanted, scale):
    ax = Figure().subplots()
    dyn.evolve(level(), times, "born").plot(ax, log_time=wanted)
    assert ax.get_xscale() == scale


def test_a_stability_diagram_has_the_bias_upward_and_can_be_in_quanta(diagram):
    own, quanta = Figure().subplots(2)
    diagram.plot(own)
    assert (own.collections[0].get_array() == diagram.dIdV["L"]).all()
    diagram.plot(quanta, quantity="conductance", lead="R")
    found = quanta.collections[0].get_array().data
    assert found == pytest.approx(diagram.dIdV["R"] / 38.740459)  # e²/h in nA/mV


@pytest.mark.parametrize(("count", "lines"), [(3, 3), (11, 0)])
def test_a_few_runs_are_a_family_and_many_are_a_map(count, lines):
    over = {"bias.after": np.arange(count) + 1}
    runs = [dyn.sweep(level("meV"), over, method, [0, 1, 2]) for method in ("markov", "born")]
    figure = dyn.Comparison(runs).plot()
    for ax, run, name in zip(figure.axes, runs, ("Markov", "Born"), strict=False):
        assert (ax.get_title(), len(ax.lines), len(ax.collections)) == (name, lines, not lines)
        for line, current in zip(ax.lines, run.current["L"], strict=False):
            assert (line.get_ydata() == current).all()
    assert ("V_after = 3 mV" in words(figure)) == bool(lines)


def test_what_is_drawn_can_be_chosen(quench):
    *_, ax = quench.plot(quantity="current", lead="R", methods=["born"], scale="log").axes
    assert (list(curves(ax)), ax.get_yscale()) == (["Born, I_R"], "log")
    assert plain(ax.get_ylabel()) == "|I_R| (nA)"
    assert (ax.lines[0].get_ydata() == np.abs(quench["born"].current["R"])).all()
    assert quench.plot(scale="symlog").axes[-1].get_yscale() == "symlog"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"quantity": "curent"}, "did you mean 'current'"),
        ({"quantity": "heat"}, "has no 'heat'"),
        ({"lead": "X"}, "L, R"),
        ({"methods": ["heom2"]}, "born, scba"),
        ({"scale": "ln"}, "symlog"),
        ({"axes": "left"}, "Axes"),
    ],
)
def test_a_choice_that_the_result_lacks_is_refused(quench, choice, message):
    with pytest.raises(dyn.InputError, match=message):
        quench.plot(**choice)
    assert not plt.get_fignums()


def test_results_are_overlaid_if_their_axes_agree(quench, diagram):
    later = dyn.evolve(level("meV"), [0, 4, 5], "born")
    ax = Figure().subplots()
    dyn.plot({"early": quench, "late": later}, ax)
    assert list(curves(ax)) == ["Born, early, I_L", "SCBA, early, I_L", "Born, late, I_L"]
    assert curves(ax)["Born, late, I_L"].get_xdata().tolist() == [0, 4, 5]
    for other in (diagram, dyn.evolve(level(), [0, 1], "born")):
        with pytest.raises(dyn.InputError, match="different axes or units"):
            dyn.plot([quench, other])


def test_the_users_axes_and_style_are_respected(quench, diagram):
    figure = Figure(figsize=(3, 2))
    ax = figure.subplots()
    ax.plot([1, 2], [1, 2], label="measured")
    ax.set(xscale="log", yscale="log", xlim=(0.5, 2), xlabel="delay")
    with mpl.rc_context({"lines.linewidth": 4, "image.cmap": "magma"}):
        quench.plot(ax)
        mesh = diagram.plot().axes[0].collections[0]
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlim()) == ("log", "log", (0.5, 2))
    assert (ax.get_xlabel(), figure.get_size_inches().tolist()) == ("delay", [3, 2])
    assert ax.get_legend().get_texts()[0].get_text() == "measured"
    assert (curves(ax)["SCBA, I_L"].get_linewidth(), mesh.cmap.name) == (4, "magma")


def test_labels_are_ascii_for_latex(diagram):
    with mpl.rc_context({"text.usetex": True}):
        ax = Figure().subplots()
        diagram.plot(ax, orbital="dot_up")
    labels = [ax.get_xlabel(), ax.figure.axes[1].get_ylabel()]
    assert labels == [r"$\varepsilon $ (meV)", r"$n\!\uparrow \!$"]


@pytest.mark.parametrize(("backend", "stays"), [("agg", True), ("inline", False)])
def test_a_notebook_that_shows_the_figure_as_a_value_has_none_left_open(
    quench, backend, stays, monkeypatch
):
    figure = quench.plot()
    assert plt.fignum_exists(figure.number)
    monkeypatch.setattr(mpl, "get_backend", lambda: backend)
    figure._repr_mimebundle_(include=None, exclude=None)
    assert plt.fignum_exists(figure.number) == stays
