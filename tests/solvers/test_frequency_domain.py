import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import dynamics as dyn
from models import anderson, resonant_level
from tests.support import distance, random_device, stacked


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "bandwidth"), [(0, 3.0), (1, None), (2, 8.0)])
def test_long_times_elimination_and_integral_agree(seed, bandwidth):
    device = random_device(seed, U=2.5, bandwidth=bandwidth)
    check = dyn.cross_check(device, tolerance=1e-6)
    assert distance(check.elimination, check) < 2e-6
    assert check.landauer is None
    assert distance(dyn.evolve(device, [0, 2000], "scba", "empty"), check, at=-1) < 1e-4


@pytest.mark.slow
def test_the_landauer_form_holds_for_proportional_couplings():
    check = dyn.cross_check(random_device(0, U=2.5, proportional=True), tolerance=1e-6)
    assert check.landauer == pytest.approx(check.current, rel=2e-6)
    assert "Landauer" in repr(check)


@pytest.mark.parametrize(
    ("method", "bandwidth"), [("scba", None), ("heom2", None), ("heom2", 3.0), ("exact", 3.0)]
)
def test_phi_is_the_green_function_without_interactions(method, bandwidth):
    device, omega = random_device(2, bandwidth=bandwidth, bias=2.0), np.linspace(-4, 4, 9)
    a = list(device.orbitals.values())
    vacuum = qutip.basis([2, 2], [0, 0])
    h = np.array([[qutip.expect(x * device.H() * y.dag(), vacuum) for y in a] for x in a])

    def self_energy(energy):
        total = 0
        for lead in device.leads:
            gamma = lead.channels(0).T @ lead.channels(0).conj()
            shape = bandwidth / (energy - lead.mu(0) + 1j * bandwidth) if bandwidth else -1j
            total = total + gamma * shape / 2
        return total

    expected = [1j * np.linalg.inv(w * np.eye(2) - h - self_energy(w)) for w in omega]
    phi = dyn.spectral_function(device, omega, method, tolerance=1e-6).phi
    assert np.abs(phi - expected).max() < 2e-6 * np.abs(expected).max()


@pytest.mark.parametrize("method", ["scba", "heom2"])
def test_spectra_integrate_to_one(method):
    omega = 3 * np.sinh(np.linspace(-4, 4, 1601))
    spectrum = dyn.spectral_function(random_device(3, U=3, bandwidth=3), omega, method)
    assert simpson(stacked(spectrum.A), x=omega) == pytest.approx([1, 1], abs=2e-4)


def test_born_has_no_spectrum():
    with pytest.raises(dyn.InputError, match="no width"):
        dyn.spectral_function(resonant_level(0, 1, 1), [0.0], "born")


def test_the_propagator_gives_phi():
    device, omega = random_device(1, U=2, bandwidth=3), [-1.0, 0.4]
    rho, (a, b) = dyn.steady_state(device, tolerance=1e-7).state, device.orbitals.values()
    found = [(a * U(b.dag() * rho + rho * b.dag())).tr() for U in dyn.propagator(device, omega)]
    expected = dyn.spectral_function(device, omega, tolerance=1e-7).phi[:, 0, 1]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2"])
def test_laplace_is_the_transform_of_the_run(method):
    device, times = random_device(0, U=2, bandwidth=3, bias=2.0), np.linspace(0, 30, 3001)
    omega = np.array([0.5j, 1 + 0.6j, -2.5 + 1j])
    traces, solved = (
        dyn.evolve(device, times, method, ["0"]),
        dyn.laplace(device, omega, method, ["0"]),
    )
    waves = np.exp(1j * omega[:, None] * times)
    assert solved.current["L"] == pytest.approx(
        simpson(waves * traces.current["L"], x=times), abs=2e-4
    )
    rho = np.array([state.full() for state in traces.states])
    expected = simpson(waves[..., None, None] * rho, x=times, axis=1)
    assert np.abs([state.full() for state in solved.states] - expected).max() < 2e-4


@pytest.mark.parametrize("method", ["scba", "heom2"])
def test_cotunneling_conductance_in_the_middle_of_the_diamond(method):
    """Fourth-order perturbation theory gives Γ_L Γ_R/2π · 6/(U/2)² there."""
    result = dyn.sweep(anderson(-5, 10, 0.002, 0.05), {"bias": [0.0]}, method)
    assert result.dIdV["L"][0] == pytest.approx(0.002**2 / (2 * np.pi) * 6 / 25, rel=0.01)


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2", "exact"])
def test_sequential_tunneling_cumulants_at_large_bias(method):
    left, right = 0.7, 0.3
    counted = dyn.cumulants(resonant_level(0, (left, right), 1.0, bias=4000), method)
    current, asymmetry = left * right, (left - right) ** 2
    expected = [current, current * (1 + asymmetry) / 2, current * (1 + 3 * asymmetry**2) / 4]
    assert counted["L"] == pytest.approx(expected, rel=1e-3)
    assert counted.fano["R"] == pytest.approx((1 + asymmetry) / 2, rel=1e-3)


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2"])
def test_cumulants_are_the_same_at_both_ends(method):
    counted = dyn.cumulants(random_device(1, U=2, bandwidth=3), method, 4, tolerance=1e-6)
    assert counted["R"] == pytest.approx(np.array(counted["L"]) * [-1, 1, -1, 1], abs=1e-6)


@pytest.mark.parametrize("method", ["heom2", "exact"])
def test_equilibrium_noise_is_twice_kT_times_the_conductance(method):
    device = resonant_level(0.25, (0.7, 0.3), 0.1, bandwidth=5)
    conductance = dyn.sweep(device, {"bias": [0.0]}, method, tolerance=1e-6).dIdV["L"][0]
    counted = dyn.cumulants(device, method, tolerance=1e-6)
    assert counted["L"][1] == pytest.approx(2 * 0.1 * conductance, rel=1e-5)
    assert np.isnan(counted.fano["L"])


def test_scba_warns_of_its_noise_at_low_bias_only():
    with pytest.warns(dyn.PhysicsWarning, match="heom2"):
        dyn.cumulants(resonant_level(0.25, 0.5, 0.1, bias=1))
    assert not dyn.cumulants(resonant_level(0.25, 0.5, 0.1, bias=40)).warnings
    assert "C2 can be off" in dyn.cumulants(resonant_level(0.25, 0.5, 0.1, bias=1), "heom2").trust


@pytest.mark.parametrize("method", ["markov", "born", "scba", "heom2"])
def test_conductance_is_the_slope_of_the_current(method):
    device, step = anderson(-1, 3, (0.6, 0.4), 0.2, bandwidth=5), 1e-3
    result = dyn.sweep(device, {"bias": 1.5 + step * np.arange(-1, 2)}, method, tolerance=1e-9)
    slope = (result.current["L"][2] - result.current["L"][0]) / (2 * step)
    assert result.dIdV["L"][1] == pytest.approx(slope, rel=1e-5)
