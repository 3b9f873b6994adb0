"""Smooth, slow and tabulated drives, and periodic states."""

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import expit, jv

import dynamics as dyn
from dynamics.hierarchy.backend import FACTORED
from dynamics.hierarchy.two_tiers.backend import TwoTierBackend
from dynamics.integrators.exponential import ExponentialAdams
from dynamics.propagation import shooting
from models import anderson, double_dot, resonant_level
from tests.support import CASES, distance, stacked

TIMES = np.linspace(0, 4, 17)


@pytest.fixture
def counted(monkeypatch):
    """Counts the calls of a function, which is how cost is tested without a clock."""

    def count(owner, name):
        calls, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(0) or original(*a, **k))
        return calls

    return count


def all_moving(U, bandwidth):
    return double_dot(
        (dyn.Sine(0.3, 1, 1.3), dyn.Ramp(-1, 0.5, 2)),
        dyn.Sine(0.7, 0.3, 2.1),
        0,
        (dyn.Sine(0.6, 0.3, 1.7), dyn.Pulse(0.4, 0.8, 1.1, 0.7)),
        0.5,
        bandwidth,
        dyn.Sine(1, 2, 0.9),
        interdot_U=U,
        spin=False,
    )


@pytest.mark.parametrize("bandwidth", [None, 3])
def test_every_parameter_moves_at_once(bandwidth):
    both = dyn.compare(all_moving(0, bandwidth), TIMES, ["heom2", "exact"], observe=["charge"])
    assert distance(both["heom2"], both["exact"]) < 2e-4
    assert both["heom2"].charge["L"] == pytest.approx(both["exact"].charge["L"], abs=1e-4)
    assert both["heom2"].charge_balance < 1e-10


@pytest.mark.parametrize("method", ["born", "scba"])
def test_the_sparse_terms_equal_the_rebuilt_equations(method, monkeypatch):
    sparse = dyn.evolve(all_moving(2, None), TIMES, method, tolerance=1e-3)
    monkeypatch.setattr(TwoTierBackend, "driven", lambda *_: None)
    assert distance(dyn.evolve(all_moving(2, None), TIMES, method, tolerance=1e-3), sparse) < 1e-4


def test_implicit_steps_equal_explicit_ones(monkeypatch):
    explicit = dyn.evolve(all_moving(2, 3), TIMES, observe=["charge"], tolerance=1e-3)
    monkeypatch.setattr(TwoTierBackend, "tuning", FACTORED._replace(explicit_steps=0))
    implicit = dyn.evolve(all_moving(2, 3), TIMES, observe=["charge"], tolerance=1e-3)
    assert distance(implicit, explicit) < 1e-3
    assert stacked(implicit.charge) == pytest.approx(stacked(explicit.charge), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["markov", "scba", "heom2"])
def test_a_ramp_of_half_a_millisecond_loads_a_spin(method):
    ramp = dyn.Ramp(0.3, -0.3, 5e8)
    lead = {"gamma": {"dot": 6.58e-9}, "kT": 0.0086}
    sites = {"dot": {"energy": ramp, "U": 3.0, "zeeman": 0.1}}
    device = dyn.site_device(sites, {"L": lead}, spin=True, units="meV")
    traces = dyn.evolve(device, np.linspace(0, 5e8, 21), method, observe=["charge"])
    assert traces.occupation["dot_down"][-1] == pytest.approx(0.9005, abs=2e-4)
    gained = stacked(traces.occupation).sum(axis=0)
    assert traces.charge["L"] == pytest.approx(gained - gained[0], abs=2e-4)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_long_table_takes_about_the_steps_of_its_curve(noise, counted):
    steps, samples = counted(ExponentialAdams, "_step_impl"), np.linspace(0, 20, 10_000)
    values = -1 + 2 * np.sin(samples) + noise * np.random.default_rng(0).normal(size=samples.size)

    def run(energy):
        device = anderson(energy, 3, 0.5, 0.5, 3, 2)
        return dyn.evolve(device, np.linspace(0, 20, 41), "scba", "empty", tolerance=1e-3)

    smooth, count = run(dyn.Sine(-1, 2, 1)), len(steps)
    assert distance(run(dyn.Table(samples, values)), smooth) < 1e-3
    assert len(steps) - count < 1.5 * count


def test_a_spike_in_a_long_table_is_not_smoothed_away():
    samples = np.linspace(0, 4, 2001)
    values = 0.1 * samples + 400 * (np.arange(samples.size) == 777)
    spike = dyn.Table(samples[776:779], [0, 400, 0]) + dyn.Ramp(0, 0.4, 4)
    runs = [
        dyn.evolve(resonant_level(x, 0.5, 0.5, 3, 1), TIMES)
        for x in (dyn.Table(samples, values), spike)
    ]
    assert distance(*runs) < 2e-4


@pytest.mark.parametrize("method", ["scba", "exact", "converged"])
def test_tien_and_gordon(method):
    level, amplitude, omega, kT, widths = 1.5, 2.0, 1.7, 0.2, (0.4, 0.3)

    def current(energy):
        def flow(x):
            window = expit((0.5 - x) / kT) - expit((-0.5 - x) / kT)
            return np.prod(widths) / ((x - energy) ** 2 + (sum(widths) / 2) ** 2) * window

        return quad(flow, -12, 12, limit=200)[0] / (2 * np.pi)

    expected = sum(
        jv(n, amplitude / omega) ** 2 * current(level + n * omega) for n in range(-9, 10)
    )
    device = resonant_level(dyn.Sine(level, amplitude, omega), widths, kT, bias=1)
    state = dyn.periodic_state(device, method)
    assert state.period == pytest.approx(2 * np.pi / omega)
    assert state.mean_current["L"] == pytest.approx(expected, rel=1e-4)


def test_a_turnstile_off_its_plateau_has_a_faint_current_in_any_band():
    def mean(**band):
        leads = {
            name: {"gamma": {"dot": dyn.Pulse(0, 0.002, 4000, start, 10000)}, "kT": 0.026} | band
            for name, start in (("L", 500), ("R", 5500))
        }
        sites = {"dot": {"energy": dyn.Pulse(1.3, 0.3, 5000, period=10000), "U": 3}}
        device = dyn.site_device(sites, leads, spin=True, units="meV")
        return dyn.periodic_state(device, "born").mean_current["L"]

    assert mean() == pytest.approx(mean(bandwidth=100), rel=1e-2)


@pytest.mark.slow
def test_brouwer():
    """Slow pumping carries what the scattering matrix says, whatever the speed."""
    omega, kT = 2e-3, 0.3
    energy, left = dyn.Sine(0.2, 1.0, omega), dyn.Sine(0.6, 0.4, omega, phase=np.pi / 2)
    t, x = np.linspace(0, 2 * np.pi / omega, 801)[:, None], np.linspace(-6, 6, 601)
    level, width = (np.array([[f(s)] for s in t[:, 0]]) for f in (energy, left))
    green = 1 / (x - level + 0.5j * (width + 0.5))
    row = np.array([1 - 1j * width * green, -1j * np.sqrt(width * 0.5) * green])
    emitted = np.angle(np.sum(row[:, 1:] * row[:, :-1].conj(), axis=0)).sum(axis=0) / (2 * np.pi)
    expected = np.trapezoid(emitted / (4 * kT * np.cosh(x / (2 * kT)) ** 2), x)
    state = dyn.periodic_state(resonant_level(energy, (left, 0.5), kT), "exact", tolerance=1e-3)
    assert abs(expected) > 0.05
    assert state.mean_current["L"] * state.period == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("method", ["markov", "born", "scba"])
def test_a_turnstile_carries_one_electron_a_cycle(method):
    def half(first, second):
        return dyn.Pulse(second, first, 1000, period=2000)

    device = anderson(half(-3, 3), 30, (half(0.02, 0), half(0, 0.02)), 0.1, 20)
    state = dyn.periodic_state(device, method, observe=["charge"], tolerance=1e-3)
    assert state.charge["L"][-1] == pytest.approx(1, abs=5e-3)
    assert state.mean_current["R"] * state.period == pytest.approx(-1, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("markov", 1e-4), ("scba", 1e-4), pytest.param("heom3", 1e-3, marks=pytest.mark.slow)],
)
def test_the_periodic_state_is_where_a_long_run_ends(method, tolerance):
    device = anderson(
        dyn.Sine(0, 2, np.pi, phase=0.4), 3, 0.8, 2.0, 2, dyn.Pulse(0, 3, 0.5, period=1)
    )
    options = {"observe": ["heat", "spin"] * (method != "scba"), "tolerance": tolerance}
    state = dyn.periodic_state(device, method, 41, **options)
    late = dyn.evolve(device, 20 + state.times, method, **options)
    assert distance(state, late) < 2 * tolerance
    assert stacked(state.heat) == pytest.approx(stacked(late.heat), abs=10 * tolerance)
    means = np.trapezoid(late.occupation["dot_up"], state.times) / 2
    assert state.mean_occupation["dot_up"] == pytest.approx(means, abs=1e-3)


def test_slow_relaxation_costs_no_more_periods(counted):
    periods, means, counts = counted(shooting, "pass_through"), [], []
    for gamma in (1e-3, 1e-7):
        device = anderson(dyn.Sine(2.5, 2, 2), 4, (gamma, 0.7 * gamma), 0.3, 6, 1, zeeman=0.2)
        state = dyn.periodic_state(device, "heom2")
        means.append([state.mean_current["L"] / gamma, *state.mean_occupation.values()])
        counts.append(len(periods) - sum(counts))
    assert means[0] == pytest.approx(means[1], rel=5e-3)
    assert counts[1] <= counts[0] <= 3 * 10  # on three grids


@pytest.mark.slow
def test_a_period_is_asked_for_and_checked():
    a = qutip.fdestroy(1, 0)
    leads = [dyn.Lead("L", a, 0.5, 0.3, 0.5), dyn.Lead("R", a, 0.5, 0.3, -0.5)]
    device = dyn.Device([[a.dag() * a, lambda t: np.sin(2 * t)]], leads)
    with pytest.raises(dyn.InputError, match="period="):
        dyn.periodic_state(device)
    with pytest.raises(dyn.InputError, match="does not repeat"):
        dyn.periodic_state(device, period=3.0)
    sine = dyn.periodic_state(resonant_level(dyn.Sine(0, 1, 2), 0.5, 0.3, bias=1))
    found = dyn.periodic_state(device, period=np.pi)
    assert found.current["L"] == pytest.approx(sine.current["L"], abs=1e-4)


def test_aliased_and_hopeless_runs_are_named():
    device = dyn.read_run_file(CASES / "photon-assisted.toml").device
    assert "aliased" in dyn.evolve(device, np.linspace(0, 15, 6), "born").warnings[-1]
    with pytest.raises(dyn.InputError, match="periodic_state"):
        dyn.evolve(device, [0, 1e14])
