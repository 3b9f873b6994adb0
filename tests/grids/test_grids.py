import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import dynamics as dyn
from dynamics.grids.poles import fit_fermi, pole_count
from models import resonant_level
from tests.support import distance

TIMES = np.linspace(0, 3, 7)


@pytest.mark.parametrize("reach", [10, 1e3, 6e5, 1e10, 1e14])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-10])
def test_the_fermi_fit_meets_its_accuracy(reach, accuracy):
    x = np.geomspace(1e-3, reach, 2000)
    fit = fit_fermi(reach, pole_count(reach, accuracy))
    assert np.abs(fit(x) - expit(-x)).max() < 2 * accuracy


def level(kT=0.25, bias=None, **band):
    leads = {name: {"gamma": {"dot": g}, "kT": kT, **band} for name, g in (("L", 0.7), ("R", 0.3))}
    bias = dyn.Step(0, 2) if bias is None else bias
    return dyn.site_device({"dot": {"energy": 0.5}}, leads, bias=bias)


def lorentzian(omega):
    return 4 / (omega**2 + 4)


OMEGA = np.linspace(-100, 100, 2001)


@pytest.mark.parametrize("band", [lorentzian, (OMEGA, lorentzian(OMEGA))])
def test_a_supplied_lorentzian_equals_the_built_in_one(band):
    traces = dyn.evolve(level(band=band), TIMES)
    assert distance(traces, dyn.evolve(level(bandwidth=2), TIMES)) < 2e-4
    assert "error of the fit" in traces.notes[0]


def test_a_semicircular_band_against_landauer():
    def self_energy(y):  # inside the band √(1 − y²/16)
        return (y - 1j * np.sqrt(16 - y * y)) / 8

    def flow(omega):
        left, right = 0.7 * self_energy(omega - 1), 0.3 * self_energy(omega + 1)
        transmission = 4 * left.imag * right.imag / abs(omega - 0.5 - left - right) ** 2
        return transmission * (expit((1 - omega) / 0.25) - expit((-1 - omega) / 0.25))

    device = level(band=lambda y: np.sqrt(max(1 - y * y / 16, 0)))
    state = dyn.steady_state(device, "exact", tolerance=1e-3)
    assert state.current["L"] == pytest.approx(quad(flow, -3, 3)[0] / (2 * np.pi), rel=1e-3)


@pytest.mark.slow
def test_a_band_too_noisy_for_the_tolerance_fails_loudly():
    omega = np.linspace(-10, 10, 201)
    noisy = lorentzian(omega) * np.random.default_rng(0).uniform(0.5, 1.5, omega.size)
    with pytest.raises(dyn.ConvergenceError, match="band can only be fitted"):
        dyn.steady_state(level(band=np.transpose([omega, noisy])), "exact", tolerance=1e-6)


def test_pinned_bands_against_landauer():
    def flow(omega):
        self_energy = 1 / (omega - 0.3 + 2j)
        transmission = 0.21 * lorentzian(omega - 0.3) ** 2 / abs(omega - 0.5 - self_energy) ** 2
        return transmission * (expit((1 - omega) / 0.25) - expit((-1 - omega) / 0.25))

    state = dyn.steady_state(level(bias=2.0, bandwidth=2, band_centre=0.3))
    assert state.current["L"] == pytest.approx(quad(flow, -12, 12)[0] / (2 * np.pi), rel=1e-4)
    with pytest.raises(dyn.InputError, match="band_centre"):
        level(bandwidth=2, band_centre=0.3)


@pytest.mark.parametrize("method", ["scba", "exact"])
def test_zero_temperature(method):
    state = dyn.steady_state(level(kT=0), method)
    expected = 0.21 / np.pi * (np.arctan(0.5 / 0.5) + np.arctan(1.5 / 0.5))
    assert state.current["L"] == pytest.approx(expected, rel=1e-4)
    assert "resolved to" in state.notes[0]


def test_a_band_pole_on_a_matsubara_frequency():
    on, beside = (
        dyn.evolve(resonant_level(0.5, 0.5, 0.5, np.pi / 2 * x, dyn.Step(0, 2)), TIMES)
        for x in (1, 1.0001)
    )
    assert distance(on, beside) < 3e-4
