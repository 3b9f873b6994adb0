"""Numbers from other projects' documentation and from the paper of Jin, Li, Liu, Li and Yan."""

import numpy as np
import pytest

import dynamics as dyn
from models import anderson, resonant_level


@pytest.mark.parametrize(
    ("method", "current"),
    [
        ("exact", 8.1307267e-4),
        ("heom2", 8.1307267e-4),
        ("scba", 8.056898e-4),
        ("born", 8.333333e-4),
    ],
)
def test_level_of_the_qutip_notebook(method, current):
    """The first two are from qutip/qutip-notebooks, heom-5a."""
    device = resonant_level(1, 0.01, 0.025851991, bandwidth=1, bias=2)
    found = dyn.steady_state(device, method, tolerance=1e-8).current["L"]
    assert found == pytest.approx(current, rel=2e-7)


@pytest.mark.parametrize(
    ("method", "expected", "digits"),
    [("heom2", [0.17217, 0.12433, 0.29844], 1e-5), ("scba", [0.106306, 0.120630, 0.302512], 1e-6)],
)
def test_density_of_states(method, expected, digits):
    """`heom2` is from qutip/HierarchicalEOM.jl."""
    device = anderson(-5, 10, 1, 0.5, bandwidth=10, bias=2)
    spectrum = dyn.spectral_function(device, [0, 2, 6], method, tolerance=1e-7)
    assert np.pi * spectrum.A["dot_up"] == pytest.approx(expected, abs=digits)


@pytest.mark.parametrize("method", ["markov", "born"])
def test_first_order_current_of_the_qmeq_tutorial(method):
    """From gedaskir/qmeq-examples."""
    state = dyn.steady_state(anderson(0, 20, 0.5, 1, bias=0.5), method, tolerance=1e-7)
    assert state.current["L"] / 2 == pytest.approx(0.0207255, abs=1e-7)


NOISE = {
    0: {"exact": 0.020666, "born": 0.029444, "scba": 0.097138, "heom2": 0.020666},
    2: {"exact": 0.062373, "born": 0.058419, "scba": 0.081600, "heom2": 0.071590},
    40: {"exact": 0.118458, "born": 0.118992, "scba": 0.118508, "heom2": 0.118481},
}


@pytest.mark.parametrize("bias", NOISE)
@pytest.mark.parametrize("method", NOISE[0])
def test_noise_of_a_level(bias, method):
    device = resonant_level(0.25, (0.7, 0.3), 0.1, bias=bias)
    counted = dyn.cumulants(device, method, 2, tolerance=1e-6)
    assert [counted["L"][1], counted["R"][1]] == pytest.approx([NOISE[bias][method]] * 2, abs=1e-6)


def kondo_dot(bias, zeeman=0.0):
    return anderson(-5.2, 120, 1.7, 0.005, bandwidth=100, bias=bias, zeeman=zeeman)


def test_current_of_figure_2():
    state = dyn.steady_state(kondo_dot(0.2), tolerance=1e-7)
    assert state.current["L"] == pytest.approx(0.01715925, abs=1e-8)


@pytest.mark.parametrize("zeeman", [0.0, 0.1])
def test_kondo_peaks_of_figure_2(zeeman):
    bias = np.linspace(-0.4, 0.4, 17)
    slope = dyn.sweep(kondo_dot(0, zeeman), {"bias": bias}, workers=1).dIdV["L"]
    peaks = bias[1:-1][(slope[1:-1] > slope[:-2]) & (slope[1:-1] > slope[2:])]
    assert peaks == pytest.approx(sorted({-2 * zeeman, 2 * zeeman}), abs=1e-9)


def test_staircase_of_figure_3():
    device, bias = anderson(2, 3, 0.15, 0.03, bandwidth=100, bias=7), np.arange(1.0, 14)
    assert dyn.steady_state(device, tolerance=1e-7).current["L"] == pytest.approx(
        0.0976575, abs=1e-7
    )
    slope = dyn.sweep(device, {"bias": bias}, workers=1).dIdV["L"]
    assert bias[1:-1][(slope[1:-1] > slope[:-2]) & (slope[1:-1] > slope[2:])].tolist() == [4, 10]
