"""What a device is, is read from its terms; and `args` reach each of its functions."""

import math

import numpy as np
import pytest
import qutip
from scipy import signal

import dynamics as dyn
from dynamics.device.device import waveforms_of
from dynamics.device.period import checked_period
from dynamics.device.snapshot import Snapshot
from dynamics.grids.balancing import parallel_channels
from dynamics.hierarchy.fock import FockSpace
from dynamics.waveforms import inside_qutip
from dynamics.waveforms.base import comes_to_rest
from dynamics.waveforms.functions import Function
from models import anderson, resonant_level

UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
NUMBER, PAIR = UP.dag() * UP + DOWN.dag() * DOWN, UP.dag() * UP * DOWN.dag() * DOWN
FLIP = UP.dag() * DOWN + DOWN.dag() * UP
A = qutip.fdestroy(1, 0)
LEVEL = 0.5 * A.dag() * A


def dot(H):
    leads = [dyn.Lead("L", [UP, DOWN], 0.05, 0.5, bandwidth=5)]
    return dyn.Device(H, leads, {"up": UP, "down": DOWN})


def flipping(t):
    return 5 * np.pi * np.sin(5 * np.pi * (t - 4.2)) ** 2 if 4.2 < t < 4.4 else 0.0


def test_a_brief_term_of_a_matrix_function_is_kept():
    H = qutip.QobjEvo(lambda t: (0.2 * np.sin(t) - 1) * NUMBER + 3 * PAIR + flipping(t) * FLIP)
    run = dyn.evolve(dot(H), np.linspace(0, 10, 11), "born", ["up"], tolerance=1e-2)
    assert run.occupation["down"][-1] == pytest.approx(0.928, abs=2e-3)


def test_an_element_that_no_scan_saw_is_refused():
    device = dot(qutip.QobjEvo(lambda t: NUMBER + flipping(t) * FLIP))
    space = FockSpace([Snapshot(device, 0.0)], None, 1)
    with pytest.raises(dyn.InputError, match="list form"):
        space.operators(Snapshot(device, 4.3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "is_free"),
    [
        ([-2 * NUMBER, [FLIP, flipping]], True),
        ([-2 * NUMBER, [PAIR, dyn.Pulse(0, 6, 0.1, start=1.0)]], False),
        ([-2 * NUMBER, [PAIR, flipping]], False),
        (qutip.QobjEvo(lambda t: NUMBER + flipping(t) * PAIR), False),
    ],
)
def test_only_terms_that_are_all_quadratic_make_a_run_exact(H, is_free):
    run = dyn.evolve(dot(H), [0, 1], "heom2", tolerance=1e-2)
    assert run.trust.startswith("Exact") == is_free
    run = dyn.evolve(dot(H), [0, 1], "converged")
    assert any("the result of 'exact'" in note for note in run.notes) == is_free


def test_channels_that_part_between_samples_are_not_parallel():
    def parallel(second):
        both = np.ones((2, 2))
        leads = [
            dyn.Lead("L", [UP, DOWN], both, 1.0, modulation=[1.0, second]),
            dyn.Lead("R", [UP, DOWN], both, 1.0),
        ]
        snapshot = Snapshot(dyn.Device(NUMBER, leads), 0.0)
        return len(parallel_channels([snapshot], np.zeros((2, 1)))) == 1

    assert parallel(1.0) and not parallel(lambda t: 1 + flipping(t))


@pytest.mark.parametrize(
    ("function", "rests"),
    [
        (lambda t: 4.0 if t % 2 < 1 else 0.0, False),
        (lambda t: float(int(t) % 2), False),
        (lambda t: float(math.floor(t / 2**-20) % 2), False),
        (lambda t: float(t % 8 < 1e-3), False),
        (lambda t: float(signal.square(t, duty=0.02)), False),
        (lambda t: float(np.sin(t) > 0.99), False),
        (lambda t: float(t % 2 < 1 and t < 1e6), True),
        (lambda t: float(t > 1e13), True),
        (lambda t: math.exp(-t) * math.sin(t), True),
        (math.tanh, True),
    ],
)
def test_a_function_that_repeats_has_no_steady_state(function, rests):
    assert comes_to_rest(Function(function)) == rests
    if not rests:
        with pytest.raises(dyn.InputError, match="scba periodic"):
            dyn.steady_state(anderson(-1, 3, 0.5, 0.5, 5, function))


@pytest.mark.parametrize(
    "brief", [dyn.Pulse(0, 1, 0.003, start=0.4, period=2), lambda t: float(0.4 < t % 2 < 0.403)]
)
def test_a_period_is_held_against_brief_pulses(brief):
    device = resonant_level(brief, 1, 1)
    assert checked_period(device, 4.00002) == 4.00002
    for wrong in (1.0, 2.3):
        with pytest.raises(dyn.InputError, match="does not repeat"):
            checked_period(device, wrong)


def by_name(t, V):
    return V * (t >= 0)


def by_keywords(t, **named):
    return named.get("V", 0.0) * (t >= 0)


def by_dictionary(t, args):
    return args["V"] * (t >= 0)


def level(mu=0.0, H=LEVEL, **more):
    return dyn.Device(H, [dyn.Lead("L", A, 0.5, 0.2, mu), dyn.Lead("R", A, 0.5, 0.2)], **more)


PLACES = {
    "mu": level,
    "H": lambda f: level(1.0, [[A.dag() * A, f]]),
    "c_ops": lambda f: level(1.0, c_ops=[[A.dag() * A, f]]),
    "sites": lambda f: resonant_level(0.5, 0.5, 0.2, bias=f),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("wrap", [lambda f: f, dyn.Function, lambda f: 2 * dyn.Function(f) / 2])
@pytest.mark.parametrize("function", [by_name, by_keywords, by_dictionary])
def test_args_reach_every_function(place, wrap, function):
    device = PLACES[place](wrap(function)).with_args({"V": 2.0, "unused": 1})
    found, expected = Snapshot(device, 1.0), Snapshot(PLACES[place](dyn.Step(0, 2)), 1.0)
    assert found.key == expected.key


def test_args_reach_a_run_a_qobjevo_and_a_later_sweep():
    run = dyn.evolve(level(by_keywords), [0, 8], "exact", "empty", args={"V": 2.0})
    assert run.current["L"][-1] == pytest.approx(0.152, abs=1e-3)
    H = qutip.QobjEvo([A.dag() * A, dyn.Function(by_name, edges=[3])], args={"V": 1.0})
    assert level(H=H).H(1) == A.dag() * A == level(H=H, args={"V": 4.0}).H(1) / 4
    assert [x.edges for x in waveforms_of(level(H=H)) if isinstance(x, Function)] == [[3]]
    device = PLACES["sites"](by_keywords).with_args({"V": 2.0})
    swept = dyn.sweep(device, {"leads.L.kT": [0.2]}, "exact")
    assert swept.current["L"][0] == pytest.approx(dyn.steady_state(device, "exact").current["L"])


def test_a_coefficient_that_cannot_be_seen_into_is_scanned(monkeypatch):
    def run():
        ramp = qutip.coefficient(np.array([0.0, 1, 0]), tlist=np.arange(3.0), order=1)
        H = [[A.dag() * A, ramp + qutip.coefficient(dyn.Pulse(0, 1, 0.5, start=0.3))]]
        return dyn.evolve(level(H=H), [1, 2], "exact", "empty").current["L"]

    expected = run()
    monkeypatch.setattr(inside_qutip, "_inside", lambda *_: [])
    assert run() == pytest.approx(expected, abs=1e-4)
