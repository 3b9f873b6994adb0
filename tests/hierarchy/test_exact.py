"""The yardsticks `exact` and `markov`."""

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import expit

import dynamics as dyn
from models import anderson, resonant_level
from tests.support import distance, random_device

TIMES = np.linspace(0, 3, 7)


@pytest.mark.parametrize("seed", range(3))
def test_exact_equals_tier_two_without_interactions(seed):
    both = dyn.compare(random_device(seed, bandwidth=3), TIMES, ["heom2", "exact"], tolerance=1e-6)
    assert distance(both["heom2"], both["exact"]) < 2e-6


@pytest.mark.parametrize("seed", range(3))
def test_exact_equals_scba_in_the_wide_band(seed):
    both = dyn.compare(random_device(seed), TIMES, ["scba", "exact"], tolerance=1e-5)
    assert distance(both["scba"], both["exact"]) < 2e-5


@pytest.mark.parametrize("method", ["scba", "heom2", "exact"])
def test_wide_band_level_after_a_step(method):
    """The closed form of Jauho, Wingreen and Meir, Phys. Rev. B 50, 5528 (1994)."""
    level, widths, kT, shifts = 0.8, (0.7, 0.3), 0.2, (2.0, -2.0)
    omega = np.arange(-3000, 60, 0.01)

    def response(t, shift):
        x = omega - level + 0.5j
        return (x + shift * np.exp(1j * (x + shift) * t)) / (x * (x + shift))

    def average(values):  # the integrands fall as 1/ω², which gives the tail
        filled = expit(-omega / kT) * values
        return np.trapezoid(filled, omega) / (2 * np.pi)

    traces = dyn.evolve(resonant_level(level, widths, kT, bias=dyn.Step(0, 4)), TIMES, method)
    tail = 1 / (2 * np.pi * 3000)
    for t, n, current in zip(TIMES, traces.occupation["dot"], traces.current["L"], strict=True):
        each = [average(np.abs(response(t, shift)) ** 2) + tail for shift in shifts]
        filling = np.dot(widths, each)
        expected = -widths[0] * (filling + 2 * average(response(t, shifts[0]).imag) - tail)
        assert n == pytest.approx(filling, abs=1e-4)
        assert current == pytest.approx(expected, abs=1e-4 * 0.4)


def test_fifty_sites_carry_the_landauer_current():
    names = [f"s{i}" for i in range(50)]
    leads = {"L": {"gamma": {"s0": 1.5}, "kT": 0.1}, "R": {"gamma": {"s49": 1.5}, "kT": 0.1}}
    bonds = [{"between": names[i : i + 2], "hopping": 1.0} for i in range(49)]
    device = dyn.site_device({n: {"energy": 0.0} for n in names}, leads, bonds, bias=dyn.Step(0, 1))
    h = np.eye(50, k=1) + np.eye(50, k=-1) + np.diag([-0.75j, *[0] * 48, -0.75j])

    def flow(omega):
        transmission = 1.5**2 * abs(np.linalg.inv(omega * np.eye(50) - h)[0, -1]) ** 2
        return transmission * (expit((0.5 - omega) / 0.1) - expit((-0.5 - omega) / 0.1))

    traces = dyn.evolve(device, [0, 5, 40], "exact")
    expected = quad(flow, -2, 2, limit=500)[0] / (2 * np.pi)
    assert traces.steady.current["L"] == pytest.approx(expected, rel=1e-4)
    assert traces.current["L"][-1] == pytest.approx(expected, rel=0.1)


def test_exact_refuses_interactions_before_any_method_runs(monkeypatch):
    monkeypatch.setattr("dynamics.solvers.evolve.EvolveJob.solve", pytest.fail)
    with pytest.raises(dyn.InputError, match="noninteracting"):
        dyn.compare(anderson(-1, 3, 0.5, 1.0), TIMES, ["scba", "exact"])


def test_markov_fills_a_level_exponentially():
    traces = dyn.evolve(resonant_level(0.3, (0.7, 0.3), 0.5, bias=2), TIMES, "markov", "empty")
    left, right = expit((1 - 0.3) / 0.5), expit((-1 - 0.3) / 0.5)
    filling = (0.7 * left + 0.3 * right) * (1 - np.exp(-TIMES))
    assert traces.occupation["dot"] == pytest.approx(filling, abs=1e-6)
    assert traces.current["L"] == pytest.approx(0.7 * (left - filling), abs=1e-6)


@pytest.mark.parametrize("method", ["markov", "born"])
@pytest.mark.parametrize("kT", [0.3, 0.1, 0.02])
def test_deep_blockade_gives_boltzmann_spins(method, kT):
    state = dyn.steady_state(anderson(-5, 10, 0.1, kT, bandwidth=30, zeeman=kT / 2), method)
    weights = np.exp(-(np.array([0, -5 - kT / 2, -5 + kT / 2, 0]) + 5) / kT)
    assert state.state.diag().real == pytest.approx(weights / weights.sum(), abs=1e-6)
    assert not state.warnings


def test_born_says_when_its_rates_are_too_small():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_up, n_down = up.dag() * up, down.dag() * down
    H = -5 * (n_up + n_down) + 10 * n_up * n_down + 0.01 * (up.dag() * down + down.dag() * up)
    device = dyn.Device(H, [dyn.Lead("L", [up, down], [0.1, 0.2], 0.02, bandwidth=30)])
    with pytest.raises(dyn.ConvergenceError, match="rates too small"):
        dyn.steady_state(device, "born")
