import numpy as np
import pytest
from matplotlib.figure import Figure

import dynamics as dyn
from models import resonant_level


def level(units=None):
    return resonant_level(0, 0.5, 0.5, bias=dyn.Step(0, 2), units=units)


def test_methods_are_overlaid_with_their_steady_values():
    result = dyn.compare(level("meV"), np.linspace(0, 3, 31))
    top, bottom = axes = Figure().subplots(2)
    result.plot(axes)
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("current I (nA)", "time t (ps)")
    lines = {line.get_label(): line for line in top.lines}
    assert lines["born I_L"].get_color() != lines["scba I_L"].get_color()
    assert lines["scba I_R"].get_ydata() == pytest.approx(result["scba"].current["R"])
    assert any(line.get_ydata()[0] == result["scba"].steady.current["L"] for line in top.lines)


@pytest.mark.parametrize(
    ("times", "wanted", "scale"),
    [
        (np.linspace(0, 3, 301), None, "linear"),
        (np.append(0, np.geomspace(0.01, 100, 9)), None, "log"),
        (np.linspace(0, 3, 31), True, "log"),
    ],
)
def test_time_is_logarithmic_where_it_suits(times, wanted, scale):
    ax = Figure().subplots()
    dyn.evolve(level(), times, "born").plot(ax, log_time=wanted)
    assert ax.get_xscale() == scale


def test_a_stability_diagram_has_the_bias_upward():
    result = dyn.sweep(level(), {"bias": [-1, 0, 1], "sites.dot.energy": [0, 1]}, "born")
    ax = Figure().subplots()
    result.plot(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sites.dot.energy", "bias")
    assert (ax.collections[0].get_array() == result.dIdV["L"]).all()
