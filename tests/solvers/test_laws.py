"""A result that physics forbids says so, and its word on trust agrees with that."""

import math

import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.accuracy.solution import Resolution, Values
from dynamics.hierarchy.balanced.backend import CutEquations
from dynamics.integrators import linear_systems
from models import anderson, double_dot, flux_ring, resonant_level, vibrating_molecule


def says(result, words):
    return any(words in warning for warning in result.warnings)


def blocked_pair(bias, kT=0):
    return double_dot(7.5, 1, 0, gamma=1, kT=kT, bias=bias, interdot_U=5, spin=False)


@pytest.mark.parametrize("bias", [0.5, -0.5])
def test_a_current_against_the_bias_is_a_warning(bias):
    with pytest.warns(dyn.PhysicsWarning, match="against the bias"):
        state = dyn.steady_state(blocked_pair(bias), "heom2")
    assert state.current["L"] * bias < 0
    assert state.trust.startswith("This result itself shows a failure")


def test_so_is_one_at_the_end_of_a_run_and_a_negative_conductance():
    assert says(dyn.evolve(blocked_pair(0.5), [0, 1], "heom2", "empty"), "against the bias")
    assert says(dyn.sweep(blocked_pair(0, kT=0.1), {"bias": [0]}, "heom2"), "negative conductance")


def test_a_heat_engine_may_work_against_the_bias():
    state = dyn.steady_state(resonant_level(2, 0.1, kT=(2, 0.5), bias=-0.5), "exact")
    assert (state.current["L"] > 0, state.warnings) == (True, [])


def narrow_dot(bias=0):
    return anderson(0, 1.5, ("150 µeV", "100 µeV"), "80 mK", bias=bias, units="meV")


@pytest.mark.parametrize(
    "ask",
    [
        lambda: dyn.sweep(narrow_dot(), {"bias": [0]}, "born"),
        lambda: dyn.sweep(narrow_dot(), {"bias": [3.0]}, "markov"),
        lambda: dyn.sweep(narrow_dot(), {"bias": np.linspace(2, 4, 101)}, "born", workers=1),
        lambda: dyn.steady_state(narrow_dot(0.01), "born"),
        lambda: dyn.admittance(narrow_dot(), [0], "born"),
        lambda: dyn.admittance(narrow_dot(), [1e-4], "born", drive="leads.L.mu"),
    ],
)
def test_a_conductance_above_that_of_the_channels_is_a_warning(ask):
    assert says(ask(), "that the channels of the leads allow")


@pytest.mark.parametrize("method", ["exact", "scba", "converged"])
def test_a_perfect_channel_is_within_the_limit(method):
    level = resonant_level(0, 1, 1e-3)
    curve = dyn.sweep(level, {"bias": [0, 1e-3]}, method)
    assert math.tau * curve.dIdV["L"] == pytest.approx(1, abs=1e-3)
    assert curve.warnings == dyn.admittance(level, [0, 0.1, 3], method).warnings == []


@pytest.mark.parametrize(
    "ask",
    [
        lambda device: dyn.evolve(device, [0, 1]),
        dyn.steady_state,
        lambda device: dyn.spectral_function(device, [0]),
        lambda device: dyn.laplace(device, [1]),
        lambda _: dyn.periodic_state(anderson(-1, 3, 0.5, 0.5, bias=dyn.Sine(0, 1, 2)), "born"),
    ],
)
def test_a_lost_trace_is_a_warning(ask, monkeypatch):
    solution = Resolution.solution

    def halved(resolution, values, *more):
        return solution(resolution, Values({x: v / 2 for x, v in values.items()}), *more)

    device = anderson(-1, 3, 0.5, 0.5, bias=1)
    assert not says(ask(device), "trace")
    monkeypatch.setattr(Resolution, "solution", halved)
    assert says(ask(device), "the trace 0.5")


def test_an_exact_current_beside_a_negative_population_is_one_statement():
    free = anderson(-0.2, 0, (0.06, 0.04), 0.007, bias=dyn.Step(0, 0.5))
    times = np.linspace(0, 100, 201)
    for result in (dyn.evolve(free, times), dyn.sweep(free, {"bias.after": [0.5]}, times=times)):
        assert says(result, "negative population")
        assert result.trust.startswith("Exact for currents and occupations")
        assert "failure" not in result.trust


def paired_dot():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = 3 * up.dag() * up * down.dag() * down + 0.5 * (up * down + down.dag() * up.dag())
    return dyn.Device(H, [dyn.Lead(name, [up, down], 0.1, 0.5) for name in "LR"])


@pytest.mark.parametrize(
    ("device", "difference"),
    [
        (lambda: resonant_level(0, 0.1, 0.5), "without interactions"),
        (lambda: flux_ring(0, 1, 0.2, 0.1, 0.5, U=2), "larger than one dot"),
        (lambda: vibrating_molecule(0.5, 1, 0.6, 0.05, 0.5, levels=4), "larger than one dot"),
        (lambda: vibrating_molecule(0.5, 1, 0.6, 0.05, 0.5, levels=4, damping=0.1), "with jump"),
        (paired_dot, "with pairing"),
    ],
)
def test_a_device_is_not_judged_by_the_errors_of_another_kind(device, difference):
    trust = dyn.steady_state(device(), "born").trust
    assert f"has not been measured on devices {difference}" in trust
    assert "%" not in trust


def test_a_run_that_has_interacted_is_not_called_exact():
    first = dyn.evolve(anderson(-1, 3, 0.5, 0.5), [0, 1], "heom2")
    assert "Exact" not in dyn.evolve(anderson(-1, 0, 0.5, 0.5), [1, 2], "heom2", first).trust


def test_converged_does_not_send_the_user_to_a_rougher_method(monkeypatch):
    def unresolved(*_):
        raise linear_systems.unresolved_error()

    monkeypatch.setattr(CutEquations, "steady", unresolved)
    with pytest.raises(dyn.ConvergenceError, match="could solve no cut") as failure:
        dyn.steady_state(anderson(-1, 3, 0.5, 0.5), "converged")
    assert "heom2" not in str(failure.value)
