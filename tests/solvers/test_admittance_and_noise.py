"""Responses and fluctuations at finite frequencies, against exact results and each other."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dynamics as dyn
from models import anderson, resonant_level
from tests.support import random_device, stacked

pytestmark = pytest.mark.filterwarnings("ignore::dynamics.PhysicsWarning")
OMEGA = np.array([0, 0.5, 2, 8])
# From Büttiker's scattering formula: S_LL, then Re S_LR.
BUTTIKER = {
    0: [[0.041332, 0.166225, 0.663605, 0.765894], [-0.041332, -0.063589, 0.032248, 0.040179]],
    2: [[0.124746, 0.170340, 0.591977, 0.748649], [-0.124746, -0.080387, -0.001929, 0.029520]],
}


def gated(gate="0.1 mV", **more):
    site = {"energy": 0.02, "U": 0.3, "lever_arm": {"P": 0.2}}
    leads = {x: {"gamma": {"dot": 0.02}, "kT": 0.03, "bandwidth": 0.5} | more for x in "LR"}
    return dyn.site_device({"dot": site}, leads, spin=True, units="meV", gates={"P": gate})


@pytest.mark.parametrize("bias", BUTTIKER)
@pytest.mark.parametrize(
    ("U", "method", "close"),
    [
        (0, "exact", 2e-6),
        (0, "converged", 2e-6),
        pytest.param(1e-9, "converged", 5e-3, marks=pytest.mark.slow),
    ],
)
def test_the_noise_of_a_level(bias, U, method, close):
    device, spins = resonant_level(0.25, (0.7, 0.3), 0.1, bias=bias), 1
    if U:  # so that the hierarchy is solved
        device, spins = anderson(0.25, U, (0.7, 0.3), 0.1, bias=bias), 2
    S = dyn.noise(device, OMEGA, method).S
    found = np.array([S["L", "L"], S["L", "R"].real]) / spins
    assert found == pytest.approx(np.array(BUTTIKER[bias]), abs=close)
    assert S["L", "R"] == pytest.approx(S["R", "L"].conj())


@pytest.mark.slow
def test_tier_four_gives_the_exact_noise_in_narrow_bands():
    device = resonant_level(0.25, (0.7, 0.3), 1.0, 1.5, bias=2)
    exact, deep = (dyn.noise(device, OMEGA, x, tolerance=1e-3).S for x in ("exact", "heom4"))
    assert stacked(deep) == pytest.approx(stacked(exact), abs=2e-4)


@settings(max_examples=6)
@given(seed=st.integers(0, 99), method=st.sampled_from(["markov", "born", "scba", "heom2"]))
def test_at_zero_frequency_they_are_twice_c2_and_didv(seed, method):
    def device(bias):
        return random_device(seed, U=2.0, bandwidth=4.0, bias=bias)

    S, C2 = dyn.noise(device(1.0), [0], method).S, dyn.cumulants(device(1.0), method, 2)["L"][1]
    assert [S["L", "L"][0], -S["L", "R"][0]] == pytest.approx([2 * C2] * 2, rel=3e-4)
    slope = dyn.sweep(device, {"bias": [1.0]}, method).dIdV["L"][0]
    assert dyn.admittance(device(1.0), [0], method).current["L"] == pytest.approx(slope, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("U", "method", "close"), [(0, "exact", 1e-4), (2, "converged", 1.5e-2)])
def test_fluctuation_and_dissipation_agree_in_equilibrium(U, method, close):
    device, omega = anderson(-0.5, U, (0.5, 0.3), 0.4, 4), np.array([0.1, 0.7, 3])
    Y = dyn.admittance(device, omega, method, drive="leads.L.mu").current["L"]
    expected = 2 * omega / np.tanh(omega / 0.8) * Y.real
    assert dyn.noise(device, omega, method).S["L", "L"] == pytest.approx(expected, rel=close)


@pytest.mark.parametrize(
    ("method", "key"),
    [
        ("markov", "energy"),
        ("born", "bias"),
        ("scba", "gamma"),
        ("heom2", "energy"),
        ("exact", "bias"),
        ("converged", "bias"),
    ],
)
def test_the_admittance_is_the_first_harmonic_of_a_weak_drive(method, key):
    def device(amplitude):
        values = {"energy": -0.5, "bias": 1.0, "gamma": 0.5}
        values[key] = dyn.Sine(values[key], amplitude, 1.3, phase=np.pi / 2)
        U, gamma = 2 * (method != "exact"), (values["gamma"], 0.3)
        return anderson(values["energy"], U, gamma, 0.5, 4, values["bias"])

    drive = {"energy": "sites.dot.energy", "bias": "bias", "gamma": "leads.L.gamma.dot"}[key]
    found = dyn.admittance(device(0), [1.3], method, drive=drive)
    state = dyn.periodic_state(
        device(0.005), method, tolerance=None if method == "converged" else 1e-6
    )
    for name, own in (("current", "L"), ("occupation", "dot_up")):
        wave = getattr(state, name)[own][:-1] * np.exp(1.3j * state.times[:-1])
        close = 2e-2 if method == "converged" else 1e-3
        assert getattr(found, name)[own][0] == pytest.approx(2 * wave.mean() / 0.005, rel=close)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("U", "method", "quanta"),
    [(None, "exact", 1 / 2), (None, "heom2", 1 / 2), (2, "converged", 1 / 4)],
)
def test_the_resistance_of_charge_relaxation(U, method, quanta):
    site = {"energy": 0.1} | ({"U": U} if U else {})
    device = dyn.site_device({"d": site}, {"L": {"gamma": {"d": 1}, "kT": 0}}, spin=bool(U))
    Y = dyn.admittance(device, [0.02], method, drive="leads.L.mu").current["L"][0]
    assert (1 / Y).real / (2 * np.pi) == pytest.approx(quanta, rel=0.03 if U else 2e-3)


def test_an_operator_drives_as_its_key_does():
    device = anderson(-0.5, 2, 0.4, 0.5, 4, 1)
    number = sum(a.dag() * a for a in device.orbitals.values())
    by_key, by_operator = (
        dyn.admittance(device, OMEGA, drive=x) for x in ("sites.dot.energy", number)
    )
    assert stacked(by_operator.current) == pytest.approx(stacked(by_key.current), rel=1e-6)


def test_the_capacitance_is_the_charge_that_a_gate_draws():
    found = dyn.admittance(gated(), [0, 1e-4], "heom2", drive="gates.P")
    charges = [sum(dyn.steady_state(gated(x), "heom2").occupation.values()) for x in (0.099, 0.101)]
    expected = 0.2 * np.diff(charges)[0] / 2e-6 * 1.602176634e-19 / 1e-18
    assert found.capacitance["P"] == pytest.approx(expected, rel=1e-3)
    assert (
        "aF" in found.summary()
        and not dyn.admittance(gated(), [1], drive="sites.dot.U").capacitance
    )


@pytest.mark.parametrize("drive", ["leads.L.mu", "sites.d.energy"])
def test_a_negative_resistance_in_equilibrium_is_a_warning(drive):
    leads = {"L": {"gamma": {"d": 1}, "kT": 0.05}}
    device = dyn.site_device({"d": {"energy": 0, "U": 2}}, leads, spin=True)
    with pytest.warns(dyn.PhysicsWarning, match="negative resistance at ω = 0.1"):
        dyn.admittance(device, [0.1, 3], "heom2", drive=drive)
    assert not dyn.admittance(device, [0.1, 3], "converged", drive=drive).warnings


@pytest.mark.slow
def test_a_negative_noise_is_a_warning():
    with warnings.catch_warnings(action="ignore"):
        found = dyn.noise(anderson(0, 2, 0.5, 0.02), np.linspace(0, 2, 21), "heom2")
    assert (found.S["L", "L"].min() < 0) and any("negative noise" in x for x in found.warnings)


@pytest.mark.parametrize(
    ("drive", "cause"),
    [
        ("gates.Q", "the gate: 'Q' is unknown"),
        ("sites.dot.enrgy", "not a known key"),
        ("sites.other.energy", "there is no sites.other"),
        ("leads.X.mu", "the lead: 'X' is unknown"),
        ("leads.L.kT", "cannot change in time"),
        ("leads.L.gamma", "not one number"),
        ("sites.dot.dephasing", "a rate cannot oscillate"),
        ("run.tolerance", "no parameter of the device"),
        ("energy", "no parameter of the device"),
        (3, "must be a key"),
        (qutip.fdestroy(2, 0), "must be Hermitian"),
        (qutip.fdestroy(2, 0) + qutip.fcreate(2, 0), "parity"),
    ],
)
def test_a_drive_that_is_no_parameter_is_refused(drive, cause):
    with pytest.raises(dyn.InputError, match=cause):
        dyn.admittance(gated(), [1], drive=drive)


def test_one_lead_has_no_bias():
    device = dyn.site_device({"d": {"energy": 0}}, {"L": {"gamma": {"d": 1}, "kT": 1}})
    with pytest.raises(dyn.InputError, match=r"leads\.L\.mu"):
        dyn.admittance(device, [1])


def test_the_admittance_is_swept_and_resumed(tmp_path):
    options = {"admittance": 0.01, "drive": "gates.P", "checkpoint": tmp_path / "points"}
    first, again = (dyn.sweep(gated(), {"gates.P": [0, 0.1]}, "born", **options) for _ in range(2))
    single = dyn.admittance(gated(), [0.01], "born", drive="gates.P")
    assert first.current["L"][1] == again.current["L"][1] == pytest.approx(single.current["L"][0])
    assert first.capacitance["P"][1] == pytest.approx(single.capacitance["P"][0])
    with pytest.raises(dyn.InputError, match="only with --admittance"):
        dyn.sweep(gated(), {"gates.P": [0]}, drive="gates.P")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "column"),
    [
        (["admittance", "--omega", "-1:3:5", "--drive", "sites.dot.energy"], "I_L_im"),
        (["noise", "--omega", "0:3:5"], "S_L_R_re"),
        (["sweep", "--admittance", "0.5", "--over", "bias=0:2:3"], "n_dot_up_re"),
    ],
)
def test_the_commands_write_a_table_a_picture_and_a_result(scba, warm, arguments, column):
    name = arguments[0]
    status, out, err = scba(name, warm, *arguments[1:], "--out", "out", "--uncertainty")
    assert status == 0, err
    assert {x.name for x in Path("out").iterdir()} == {f"{name}.csv", f"{name}.png", "result.nc"}
    header = next(csv.reader(Path("out", f"{name}.csv").read_text("utf-8").splitlines()))
    assert {column, f"{column}_error"} <= set(header)
    result = dyn.load("out")
    assert out.startswith("\n".join(result.report()))
    result.save("again.nc")
    xr.testing.assert_equal(xr.load_dataset("again.nc"), xr.load_dataset("out/result.nc"))
    assert scba("plot", "out", "--lead", "L")[0] == 0
