"""The script that integrates the paper's equations literally agrees with `evolve`."""

import numpy as np
import paper_equations as paper
import pytest
from matplotlib.figure import Figure

import dynamics as dyn
from models import anderson

GRID_ERROR = 6e-3  # of the peak current: what the script's 36 frequencies leave


def currents_of_evolve(method, times):
    dot = anderson(paper.EPSILON, paper.U, paper.GAMMA, paper.kT, paper.W, paper.BIAS)
    return dyn.evolve(dot, times, method, initial="empty").current["L"]


def distance(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


@pytest.mark.parametrize("method", ["born", "scba"])
def test_the_first_peak_is_that_of_the_same_method(method):
    times = np.linspace(0, 0.8, 5)
    literal = paper.currents(method, times)
    other = {"born": "scba", "scba": "born"}[method]
    assert distance(literal, currents_of_evolve(method, times)) < GRID_ERROR
    assert distance(literal, currents_of_evolve(other, times)) > 5 * GRID_ERROR


@pytest.mark.slow
def test_the_figure_shows_one_curve_and_its_steady_state_for_each_method():
    figure = Figure()
    paper.draw(figure)
    curves = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    for name in ("Born", "SCBA"):
        literal = curves[f"{name}, by this script"]
        assert distance(literal, currents_of_evolve(name.lower(), paper.TIMES)) < GRID_ERROR
        assert literal[-1] == pytest.approx(curves[f"{name}, steady state"][0], rel=0.06)
    # The exchange term, which SCBA leaves out, would be seen.
    with_exchange = currents_of_evolve("heom2", paper.TIMES)
    assert distance(curves["SCBA, by this script"], with_exchange) > 2 * GRID_ERROR
