"""Each quantity's uncertainty covers its error, and the tolerance holds for small values."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import dynamics as dyn
from dynamics.results.digits import with_uncertainty
from models import anderson, double_dot, resonant_level
from tests.support import CASES, random_device, table

COTUNNELING = CASES / "small" / "current.toml"


def covers(result, better, names):
    for name in names:
        for key, values in getattr(result, name).items():
            uncertainty = result.uncertainty[name][key]
            assert np.shape(uncertainty) == np.shape(values)
            assert np.all(np.abs(np.subtract(values, getattr(better, name)[key])) <= uncertainty)


@settings(max_examples=12)
@given(seed=st.integers(0, 999), method=st.sampled_from(["markov", "born", "scba", "heom2"]))
def test_the_uncertainties_of_a_steady_state_cover_its_errors(seed, method):
    device = random_device(seed, U=2.0, bandwidth=6.0)
    heat = ["heat"] * (method != "scba")
    rough, fine = (
        dyn.steady_state(device, method, observe=heat, tolerance=x) for x in (1e-2, 1e-8)
    )
    covers(rough, fine, ["current", "occupation", *heat])


@pytest.mark.parametrize("seed", range(3))
def test_those_of_a_run_cover_its_errors_against_exact(seed):
    device, times = random_device(seed, bandwidth=5.0), np.linspace(0, 4, 9)
    options = {"observe": ["charge", "heat"], "e_ops": [device.H(0), lambda t, rho: rho.purity()]}
    rough = dyn.evolve(device, times, "heom2", tolerance=1e-2, **options)
    exact = dyn.evolve(device, times, "exact", tolerance=1e-7, **options)
    covers(rough, exact, ["current", "occupation", "charge", "heat"])
    covers(rough, dyn.evolve(device, times, "heom2", tolerance=1e-6, **options), ["expect"])


@pytest.mark.parametrize(
    ("solve", "names"),
    [
        (lambda x, **how: dyn.spectral_function(x, np.linspace(-3, 3, 4), "heom2", **how), ["A"]),
        (lambda x, **how: dyn.cumulants(x, "heom2", **how), ["cumulants", "fano"]),
        (lambda x, **how: dyn.sweep(x, {"bias": [0.5, 1]}, workers=1, **how), ["current", "dIdV"]),
        (lambda x, **how: dyn.sweep(x, {"bias": np.linspace(1, 2, 100)}, **how), ["dIdV"]),
        (lambda x, **how: dyn.laplace(x, [1j, 1 + 1j], **how), ["current", "occupation"]),
    ],
)
def test_every_kind_of_result_has_them(solve, names, tmp_path):
    device = anderson(-1, 3, (0.6, 0.4), 0.5, 5, 1.0, units="meV")
    rough = solve(device, tolerance=1e-2)
    covers(rough, solve(device, tolerance=1e-7), names)
    if hasattr(rough, "save") and rough.KIND != "laplace":
        rough.save(tmp_path / "result.nc")
        np.testing.assert_equal(dyn.load(tmp_path).uncertainty, rough.uncertainty)
        data = rough.to_xarray()
        assert all(data[f"{name}_uncertainty"].dims == data[name].dims for name in names)


@pytest.mark.parametrize("bias", [-10, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_cotunneling_current_meets_the_tolerance_for_its_own_size(bias):
    state = dyn.steady_state(dyn.read_run_file(COTUNNELING, {"bias": bias}).device, "converged")
    expected = 3.9215e-10 * bias
    assert abs(state.current["L"] - expected) <= state.uncertainty["current"]["L"]
    assert state.uncertainty["current"]["L"] <= 1e-2 * abs(expected)


@pytest.mark.slow
def test_its_heat_is_said_to_be_lost_in_its_uncertainty():
    device = dyn.read_run_file(COTUNNELING).device
    state = dyn.steady_state(device, "converged", observe=["heat"], tolerance=0.05)
    assert abs(state.heat["L"] - 2.6e-7) <= state.uncertainty["heat"]["L"]
    assert any("heat current of L and R cannot be told from zero" in x for x in state.notes)


def test_a_small_mean_meets_the_tolerance_and_conserves_charge():
    device = dyn.read_run_file(CASES / "small" / "mean.toml").device
    state = dyn.periodic_state(device, "heom2", tolerance=1e-2)
    means, errors = state.mean_current, state.uncertainty["mean_current"]
    assert means["L"] == pytest.approx(3.9e-5, rel=0.05)
    assert abs(means["L"] + means["R"]) <= errors["L"] * (1 + 1e-9) <= 1e-2 * means["L"]


def test_least_and_most_are_those_of_the_curve(scba):
    Path("turnstile.toml").write_text(scba("example", "turnstile")[1], "utf-8")
    status, out, err = scba("periodic", "turnstile.toml")
    most = next(line for line in out.splitlines() if "I_L" in line).split()[-2]
    assert (status, err) == (0, "") and float(most) == pytest.approx(1.035, abs=2e-3)
    assert "shows a failure" not in out


def test_the_command_gives_them_as_json_and_as_columns(scba, warm):
    entry = json.loads(scba("steady", warm, "--json")[1])["born"]
    assert 0 < entry["uncertainty"]["current"]["L"] <= 1e-4 * entry["current"]["L"]
    scba("run", warm, "--out", "plain")
    scba("run", warm, "--out", "more", "--uncertainty")
    plain, more = (table(f"{folder}/traces.csv")["born"] for folder in ("plain", "more"))
    assert list(more) == [*plain, *(f"{name}_error" for name in plain if name != "t")]
    expected = dyn.load("more")["born"].uncertainty["current"]["L"]
    assert more["I_L_error"] == pytest.approx(expected)


@given(value=st.floats(-1e9, 1e9), share=st.floats(1e-8, 1e3))
def test_a_printed_number_has_the_digits_of_its_uncertainty(value, share):
    uncertainty = (abs(value) + 1e-20) * share
    shown, stated = map(float, with_uncertainty(value, uncertainty).split("±"))
    assert uncertainty * (1 - 1e-8) <= stated <= 1.5 * uncertainty
    assert abs(shown - value) <= stated / 2
    step = 10.0 ** math.floor(math.log10(stated / 2.01))
    assert shown / step == pytest.approx(round(shown / step), abs=1e-4)


@pytest.mark.parametrize(("points", "warns"), [(41, True), (4001, False)])
def test_a_spectrum_too_coarse_for_its_peaks_warns(points, warns):
    omega = np.linspace(-5, 5, points)
    with warnings.catch_warnings(action="ignore"):
        spectrum = dyn.spectral_function(resonant_level(0.4, 0.01, 0.1), omega, "exact")
    assert any("narrower than the spacing" in x for x in spectrum.warnings) == warns


@pytest.mark.parametrize("method", ["markov", "born", "heom2", "converged", "exact"])
def test_rounding_is_no_current_in_equilibrium(method):
    U = 0 if method == "exact" else 2
    state = dyn.steady_state(anderson(-0.7, U, (0.3, 0.1), 0.5, 5), method, tolerance=1e-2)
    assert not state.warnings and abs(state.current["L"]) <= state.uncertainty["current"]["L"]
    assert any("cannot be told from zero" in note for note in state.notes)


def test_a_current_far_below_the_tolerance_is_no_failure():
    assert not dyn.steady_state(
        anderson(-0.7, 2, (0.3, 0.1), 0.5, 5), "heom4", tolerance=1e-2
    ).warnings


def test_trust_promises_no_truth_far_below_the_kondo_temperature():
    assert "may miss" in dyn.steady_state(anderson(-10, 20, 0.5, 0, bias=0.01), "born").trust
    assert "may miss" not in dyn.steady_state(anderson(-1, 2, 0.5, 0.5, bias=1), "born").trust


def test_hot_jumps_are_noted_where_they_drive_a_current():
    def notes(dephasing):
        keys = dict(double_dot((1, -1), 0.5, 0, 0.1, 0.1, interdot_U=5, spin=False).run_file)
        first = next(iter(keys["sites"]))
        sites = keys["sites"] | {first: keys["sites"][first] | {"dephasing": dephasing}}
        device = dyn.site_device(sites, keys["leads"], keys["bonds"])
        return " ".join(dyn.steady_state(device, "born").notes)

    assert "infinitely hot bath. Here they drive a current" in notes(0.2)
    assert "hot" not in notes(0)


def test_decay_is_not_called_hot():
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    leads = [dyn.Lead("L", a, 0.1, 0.1), dyn.Lead("R", b, 0.1, 0.1)]
    device = dyn.Device(0.1 * (a.dag() * a - b.dag() * b), leads, c_ops=[0.3 * b.dag() * a])
    assert "hot" not in " ".join(dyn.steady_state(device, "born").notes)
