"""Periodic states by harmonics, against time steps and closed forms; and steps at a large U."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jv

import dynamics as dyn
from dynamics.hierarchy.blocks import Blocks
from dynamics.hierarchy.two_tiers.cycle import floquet_frame
from dynamics.integrators import fourier
from dynamics.integrators.exponential import ExponentialAdams
from dynamics.propagation import shooting
from dynamics.propagation.by_harmonics import ByHarmonics, OrbitSolver
from models import anderson, double_dot, resonant_level
from tests.support import CASES, distance, random_hermitian, stacked

MICROWAVE = CASES / "driven" / "microwave.toml"


@pytest.fixture
def calls(monkeypatch):
    """Count those of a function from now on."""

    def count(owner, name):
        made, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *x: made.append(x) or original(*x))
        return made

    return count


def shaken(amplitude, omega=1.0):
    """Two sites whose levels, hopping, barrier and bias all move, with dephasing."""
    sites = {
        "a": {"energy": dyn.Sine(0.3, amplitude, omega), "dephasing": 0.05},
        "b": {"energy": -0.2},
    }
    bond = {"between": ["a", "b"], "hopping": dyn.Sine(0.5, 0.1, omega, phase=1), "U": 2}
    leads = {
        "L": {"gamma": {"a": dyn.Sine(0.4, 0.1, 2 * omega)}, "kT": 0.6, "bandwidth": 4},
        "R": {"gamma": {"b": 0.3}, "kT": 0.8},
    }
    return dyn.site_device(sites, leads, [bond], bias=dyn.Sine(1, amplitude / 2, omega))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "method", "tolerance"),
    [
        *((shaken(2), method, 1e-4) for method in ("markov", "born", "scba", "heom2")),
        (shaken(0.02), "heom2", 1e-4),
        (anderson(dyn.Sine(0, 3, 0.02), 3, 0.4, 0.3, 4, 1), "born", 1e-3),
        (resonant_level(dyn.Sine(0, 1, 2), 0.5, 0.3, 3, dyn.Sine(1, 0.5, 2)), "exact", 1e-4),
        (anderson(dyn.Sine(-1, 0.5, 2), 3, 0.4, 1.0, 3, 1), "heom3", 1e-2),
        (anderson(dyn.Sine(-1, 0.5, 2), 3, 0.4, 1.0, 3, 1), "converged", 1e-2),
    ],
)
def test_harmonics_give_what_steps_do(device, method, tolerance, monkeypatch, calls):
    options = {"tolerance": tolerance, "observe": ["charge"]}
    monkeypatch.setattr(ByHarmonics, "_beats_steps", lambda *_: True)
    periods = calls(shooting, "pass_through")
    found = dyn.periodic_state(device, method, **options)
    assert not periods
    monkeypatch.setattr(ByHarmonics, "orbit", lambda _: None)
    stepped = dyn.periodic_state(device, method, **options)
    assert periods and distance(found, stepped) < tolerance
    charge = stacked(stepped.charge)
    assert stacked(found.charge) == pytest.approx(charge, abs=tolerance * np.abs(charge).max())
    assert found.mean_current == pytest.approx(stepped.mean_current, rel=tolerance)


def test_the_cost_does_not_depend_on_the_repulsion(calls):
    solved, sizes = calls(OrbitSolver, "solved"), []
    for U in ("5 meV", "500 meV"):
        state = dyn.periodic_state(dyn.read_run_file(MICROWAVE, {"bonds.0.U": U}).device, "born")
        sizes.append(max(len(cycle.snapshots) for _, cycle, *_ in solved))
        assert state.mean_current["L"] == pytest.approx(
            0.037745, rel=2e-5 if U == "5 meV" else 1e-2
        )
    assert sizes[0] == sizes[1] < 70


@pytest.mark.parametrize("method", ["born", "heom2"])
def test_photons_assist_tunneling_as_tien_and_gordon_say(method):
    def current(energy):
        return dyn.steady_state(resonant_level(energy, 1e-6, 0.1, bias=1), "born").current["L"]

    expected = sum(jv(n, 6) ** 2 * current(0.8 + 0.5 * n) for n in range(-16, 17))
    state = dyn.periodic_state(resonant_level(dyn.Sine(0.8, 3, 0.5), 1e-6, 0.1, bias=1), method)
    assert state.mean_current["L"] == pytest.approx(expected, rel=2e-4)


def test_a_slow_capacitor_heats_its_lead_through_half_a_quantum_of_resistance():
    device = dyn.read_run_file(CASES / "driven" / "capacitor.toml").device
    state = dyn.periodic_state(device, "heom2", observe=["heat"])
    squared = np.mean(state.current["L"][:-1] ** 2)
    assert state.mean_heat["L"] == pytest.approx(-np.pi * squared, rel=0.02)
    # The first law: that heat is the work of the drive.
    force = 0.02 * 0.05 * np.cos(0.05 * state.times[:-1])
    work = np.mean(force * state.occupation["d"][:-1])
    assert state.mean_heat["L"] == pytest.approx(-work, rel=1e-3)


@pytest.mark.slow
def test_a_barrier_that_closes_in_each_period_drives_spin_resonance():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_up, n_down = up.dag() * up, down.dag() * down
    H = -10 * (n_up + n_down) + 100 * n_up * n_down + 0.035209 * (up.dag() * down + down.dag() * up)
    leads = [
        dyn.Lead("tip", [up], dyn.Sine(1e-4, 1e-4, 0.07043), 0.04309, -15, bandwidth=100),
        dyn.Lead("surface", [up, down], 1e-3, 0.04309, 15, bandwidth=100),
    ]
    born, markov = (
        dyn.periodic_state(dyn.Device(H, leads), x, tolerance=1e-3) for x in ("born", "markov")
    )
    assert born.mean_current == pytest.approx(markov.mean_current, rel=5e-3)


def test_e_ops_have_curves_and_means(tmp_path):
    device = shaken(1)
    a, b = device.orbitals.values()
    e_ops = {
        "n": a.dag() * a,
        "coherence": a.dag() * b,
        "f": lambda t, rho: qutip.expect(a.dag() * a, rho),
    }
    state = dyn.periodic_state(device, "born", e_ops=e_ops)
    assert state.expect["n"] == pytest.approx(state.occupation["a"])
    for key in ("n", "f"):
        assert state.mean_expect[key] == pytest.approx(state.mean_occupation["a"], rel=1e-4)
    assert state.mean_expect["coherence"] == pytest.approx(state.expect["coherence"][:-1].mean())
    state.save(tmp_path / "result.nc")
    assert dyn.load(tmp_path).mean_expect == state.mean_expect


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energy", "bias", "key"),
    [
        (dyn.Sine(0.5, 1, 2), 0.0, "bias"),
        (dyn.Pulse(0, 1, 1, period=3), 0.0, "bias"),
        (0.5, dyn.Sine(0, 1, 2), "bias.offset"),
    ],
)
def test_a_periodic_sweep_over_the_bias_gives_didv(energy, bias, key):
    device, over = anderson(energy, 3, 0.3, 0.4, 5, bias), {key: [0.98, 1.0, 1.02]}
    curve = dyn.sweep(device, over, "born", periodic=True, workers=1)
    assert curve.dIdV["L"][1] == pytest.approx(np.diff(curve.current["L"][::2])[0] / 0.04, rel=2e-3)
    assert curve.uncertainty["dIdV"]["L"][1] <= 1e-4 * curve.dIdV["L"][1]


def test_a_drive_with_too_many_harmonics_is_refused():
    device = dyn.read_run_file(MICROWAVE, {"gates.mw.amplitude": 1e6}).device
    with pytest.raises(dyn.InputError, match="harmonics, more than fit"):
        dyn.periodic_state(device, "born")


@settings(max_examples=10)
@given(seed=st.integers(0, 99), size=st.integers(2, 4), strength=st.sampled_from([0.0, 0.5]))
def test_floquet_modes_leave_no_rest(seed, size, strength):
    rng, phases = np.random.default_rng(seed), np.arange(75)[:, None, None] * 2 * np.pi / 75
    # Without hopping, the levels are whole quanta apart, and their modes are degenerate.
    H = np.diag(np.arange(size) * 2.0) + (strength + 1e-14) * random_hermitian(rng, size)
    H = H + np.diag(rng.normal(size=size)) * np.sin(phases)
    _, modes, rest = floquet_frame(Blocks(np.ones((size, size), bool)), H, 1.0)
    assert modes @ modes.conj().swapaxes(1, 2) == pytest.approx(np.eye(size) + 0 * H, abs=1e-12)
    turned = modes.conj().swapaxes(1, 2) @ (H @ modes - 1j * fourier.slopes(modes, 1.0)) - rest
    assert turned == pytest.approx(np.diag(turned[0].diagonal()) + 0 * H, abs=1e-6)
    assert not strength or np.abs(rest).max() < 1e-6


def test_the_steps_of_a_run_follow_the_drive_and_not_the_repulsion(calls):
    steps, counts = calls(ExponentialAdams, "_step_impl"), []
    for U in (60, 6000):
        dyn.evolve(anderson(dyn.Sine(-2, 2, 1), U, 0.5, 0.5, 20, 4), [0, 8], "born", tolerance=1e-3)
        counts.append(len(steps) - sum(counts))
    assert 0 < counts[1] < 2 * counts[0]


def test_the_order_of_the_steps_recovers_after_an_edge(calls):
    steps, counts = calls(ExponentialAdams, "_step_impl"), []
    for bias in (4, dyn.Ramp(0, 4, 1, start=5)):
        device = double_dot((dyn.Sine(0, 0.2, 0.3), 0), 1, 0, 0.5, 0.5, 10, bias, spin=False)
        dyn.evolve(device, [0, 50], "born", "empty", tolerance=1e-5)
        counts.append(len(steps) - sum(counts))
    assert counts[1] < 2 * counts[0]
