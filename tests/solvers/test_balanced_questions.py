"""Every question that `converged` answers in balanced modes, against `exact`.

A tiny U keeps it from turning to `exact` itself.
"""

import pickle

import numpy as np
import pytest
import qutip

import dynamics as dyn
from models import anderson, double_dot
from tests.support import distance, random_device, stacked

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 3, 13)


def dot(bandwidth=None, bias=1.0, gamma=(0.6, 0.4), kT=0.2, **more):
    return lambda U: anderson(-0.3, U, gamma, kT, bandwidth, bias, **more)


def banded(bias=1.0, **band):
    leads = {x: {"gamma": {"dot": 0.5}, "kT": 0.1} | band for x in "LR"}
    return lambda U: dyn.site_device({"dot": {"energy": 0.3, "U": U}}, leads, spin=True, bias=bias)


def heat(device, method, **numerics):
    return dyn.steady_state(device, method, observe=["heat"], **numerics)


def run(start, *observe):
    return lambda device, method, **x: dyn.evolve(
        device, TIMES, method, start, observe=observe, **x
    )


def slopes(device, method, **numerics):
    return dyn.sweep(device, {"bias": [0, 1e-7, 0.7]}, method, **numerics)


SEMICIRCLE = [[x, (1 - x**2 / 25) ** 0.5] for x in np.linspace(-5, 5, 41).tolist()]
QUESTIONS = {
    "heat in a wide band": (heat, dot(kT=(0.3, 0.1)), "current heat"),
    "heat in a narrow band": (heat, dot(3, kT=(0.3, 0)), "current heat"),
    "heat through overlapping channels": (
        heat,
        lambda U: random_device(1, U=U, bias=1.0),
        "current heat",
    ),
    "heat in series": (
        heat,
        lambda U: double_dot((0, 0.3), 0.5, 0, 0.6, (0.3, 0.1), None, 1, U, spin=False),
        "current heat",
    ),
    "a barrier a million times higher than the other": (
        dyn.steady_state,
        lambda U: double_dot((0, 0.3), 0.5, 0, (1, 1e-6), 0.1, 5, 1, U, spin=False),
        "current",
    ),
    "a tip above a dot": (run("steady"), dot(bias=dyn.Step(0, 2), gamma=(1e-5, 1)), "current"),
    "a tabulated band": (dyn.steady_state, banded(band=SEMICIRCLE), "current"),
    "a quench": (
        run("steady", "charge", "spin"),
        dot(bias=dyn.Step(0, 2), zeeman=0.4),
        "current charge spin_current",
    ),
    "a product start": (run(["dot_up"], "heat"), dot(), "current occupation heat"),
    "moving barriers": (
        run("steady"),
        dot(5, gamma=(dyn.Sine(0.6, 0.5, 2), dyn.Step(0, 0.4, 1))),
        "current",
    ),
    "a periodic state": (dyn.periodic_state, dot(5, dyn.Sine(0.5, 2, 1.5)), "current mean_current"),
    "dI/dV": (slopes, dot(kT=0), "dIdV"),
    "dI/dV in a pinned band": (slopes, banded(bandwidth=2, band_centre=0.5), "dIdV"),
    "cumulants": (dyn.cumulants, dot(5), "cumulants current fano"),
    "a spectrum": (
        lambda x, m, **k: dyn.spectral_function(x, TIMES - 1, m, **k),
        dot(5, zeeman=0.2),
        "A",
    ),
    "a Laplace transform": (
        lambda x, m, **k: dyn.laplace(x, [0.5, 1 + 1j], m, **k),
        dot(),
        "current",
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_without_interactions_it_gives_the_exact_answer(name):
    ask, device, fields = QUESTIONS[name]
    ours, exact = ask(device(1e-7), "converged"), ask(device(0), "exact", tolerance=1e-3)
    assert "result of 'exact'" not in " ".join(ours.notes)
    for field in fields.split():
        found, expected = (stacked(getattr(x, field)) for x in (ours, exact))
        assert np.nanmax(np.abs(found - expected)) < 1e-2 * np.nanmax(np.abs(expected)), field


@pytest.mark.parametrize(("method", "tolerance"), [("converged", 1e-3), ("heom4", 1e-2)])
def test_early_outputs_do_not_spoil_the_later_ones(method, tolerance):
    """They call for large Krylov shifts, at which a rough solve stands for another generator."""
    times, device = np.geomspace(1e-4, 10, 16), dot(bias=dyn.Step(0, 2), gamma=0.3, kT=0.7)
    ours = dyn.evolve(device(1e-7), times, method, tolerance=tolerance)
    assert distance(ours, dyn.evolve(device(0), times, "exact")) < ours.error


def test_no_current_flows_before_the_bias_is_on():
    device = anderson(-1, 3, (0.7, 0.3), 0.05, bias=dyn.Step(0, 1, 1))
    current = dyn.evolve(device, [0, 0.5, 2], "converged").current["L"]
    assert np.abs(current[:2]).max() < 1e-4 * current[2]


def test_the_slope_is_that_of_the_curve_also_where_the_bias_moves_the_barriers():
    def device(bias):
        return anderson(-1 + bias / 5, 3, (0.5 + bias, 0.5), 0.1, bias=bias)

    for centre in (0, 0.3):
        over = {"bias": [centre - 0.01, centre, centre + 0.01]}
        curve = dyn.sweep(device, over, "converged", tolerance=2e-3)
        assert curve.dIdV["L"][1] == pytest.approx(np.ptp(curve.current["L"]) / 0.02, rel=1e-2)


def test_noise_in_equilibrium_is_that_of_the_conductance():
    device = anderson(-1, 3, (0.6, 0.4), 0.3, 5)
    G = dyn.sweep(device, {"bias": [0]}, "converged").dIdV["L"][0]
    assert dyn.cumulants(device, "converged", 2).cumulants["L"][1] == pytest.approx(
        0.6 * G, rel=1e-2
    )


def qutip_dot(mu, field, rate):
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n, flip = up.dag() * up + down.dag() * down, up.dag() * down
    H = [-n + 1.5 * n * (n - 1), [flip + flip.dag(), field]]
    leads = [
        dyn.Lead(x, [up, down], 0.5, 0.5, s * mu, bandwidth=3) for x, s in (("L", 1), ("R", -1))
    ]
    return dyn.Device(H, leads, c_ops=None if rate is None else [[flip, rate]])


def test_a_run_goes_on_from_its_file_with_other_devices(tmp_path):
    """The first has a field and a jump operator that the later ones lack."""

    def until(waveform, stop):
        return dyn.Function(lambda t: waveform(t) * (t < stop), [stop])

    mu, field = dyn.Sine(0.2, 1, 3), dyn.Ramp(0, 0.8, 0.7)
    whole = qutip_dot(until(mu, 1) + dyn.Step(0, -1, 2), until(field, 1), dyn.Step(0.6, 0, 1))
    whole = dyn.evolve(whole, TIMES, "converged", observe=["charge"], tolerance=3e-3)
    leg, none = "steady", dyn.Step(0, 0)
    devices = (
        qutip_dot(mu, field, dyn.Step(0.6, 0.6)),
        qutip_dot(0, none, None),
        qutip_dot(-1, none, None),
    )
    for n, device in enumerate(devices):
        leg = dyn.evolve(device, TIMES[4 * n : 4 * n + 5], "converged", leg, observe=["charge"])
        leg.save(tmp_path / f"{n}.nc")
        leg = pickle.loads(pickle.dumps(dyn.load(tmp_path / f"{n}.nc")))
    assert distance(whole, leg, slice(8, None)) < 1e-2
    assert leg.charge["L"] == pytest.approx(whole.charge["L"][8:], abs=3e-3)
    assert "repeated from t = 0" in leg.notes[-1]
