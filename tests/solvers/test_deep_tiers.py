"""Tiers beyond the second have all that it has. Without interactions they must equal `exact`."""

import re
import subprocess
import sys

import numpy as np
import pytest

import dynamics as dyn
from dynamics.accuracy.answer import answer
from dynamics.methods import HEOM
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.steady import SteadyJob
from models import anderson, resonant_level
from tests.support import CASES, ROOT, distance, table

TIMES = np.linspace(0, 2, 5)
OMEGA = np.linspace(-12, 12, 97)
TABLE = (OMEGA * 4, 1 / (1 + (OMEGA * 4 / 3) ** 2) ** 2)


def level(kT=0.5, gamma=0.5, energy=0.4, bias=None, **band):
    leads = {name: {"gamma": {"dot": gamma}, "kT": kT} | band for name in "LR"}
    return dyn.site_device({"dot": {"energy": energy}}, leads, bias=bias or dyn.Step(0.5, 3))


@pytest.mark.parametrize(
    "device",
    [
        level(),
        level(kT=0, bandwidth=3),
        level(band=TABLE),
        level(gamma=dyn.Sine(0.5, 0.3, 2), energy=dyn.Ramp(0, 1, 1), bias=dyn.Sine(1, 2, 3)),
    ],
    ids=["wide", "cold", "tabulated", "driven"],
)
def test_tier_three_alone_is_exact_without_interactions(device):
    """Corrections would cancel here, so the tier is solved outright."""
    job = EvolveJob(device, TIMES, "heom3", tolerance=2e-3)
    job.question.method = HEOM[3]
    assert distance(job.solve(), dyn.evolve(device, TIMES, "exact")) < 2e-3


def test_corrections_give_the_tier_itself():
    device = anderson(-1, 3, 0.7, 0.7, 3, 2, zeeman=0.2)
    outright = SteadyJob(device, "heom4", None, 2e-5).question
    outright.method = HEOM[4]
    expected = answer(outright).values["state"][:2].real
    state = dyn.steady_state(device, "heom4")
    assert list(state.current.values()) == pytest.approx(expected, rel=1e-4)
    assert state.tiers[4] > 1e-3


def test_the_built_in_quench_at_tier_four(scba):
    settings = ["--set", 'run.methods=["scba","heom4"]', "--set", "run.tolerance=1e-2"]
    assert scba("run", "--out", "o", *settings)[0] == 0
    expected = table(CASES / "converged" / "built-in.csv")["converged"]["I_L"]
    assert (
        np.abs(table("o/traces.csv")["heom4"]["I_L"][::5] - expected).max() < 0.01 * expected.max()
    )


def test_a_deep_run_continues_from_its_file(tmp_path):
    device = anderson(-1, 3, 0.5, 1.0, 3, dyn.Pulse(0, 3, 1.2))
    whole = dyn.evolve(device, TIMES, "heom4", tolerance=1e-3)
    dyn.evolve(device, TIMES[:3], "heom4", tolerance=1e-3).save(tmp_path / "result.nc")
    rest = dyn.evolve(device, TIMES[2:], "heom4", dyn.load(tmp_path), tolerance=1e-3)
    assert distance(whole, rest, slice(2, None)) < 1e-3
    assert rest.notes == []


def test_the_slope_is_that_of_the_curve():
    curve = dyn.sweep(
        anderson(-1, 3, 0.7, 0.7), {"bias": [1.9, 2, 2.1]}, "heom4", tolerance=1e-3, workers=1
    )
    assert curve.dIdV["L"][1] == pytest.approx(np.ptp(curve.current["L"]) / 0.2, rel=5e-3)


def test_deeper_tiers_mend_the_noise():
    """Tier 2 is 15% off the formula of Levitov and Lesovik here."""
    device = resonant_level(0.25, (0.7, 0.3), 0.1, bias=2)
    assert dyn.cumulants(device, "heom4", 2, tolerance=1e-3)["L"][1] == pytest.approx(
        0.062373, rel=1e-3
    )


@pytest.mark.slow
def test_a_spectrum_keeps_its_sum_rule_with_the_occupation():
    device, omega = anderson(-0.5, 2, 0.5, 0.5, 3), np.sinh(np.linspace(-3.5, 3.5, 81))
    errors = {}
    for method in ("heom2", "converged"):
        A = dyn.spectral_function(device, omega, method, tolerance=1e-2).A["dot_up"]
        filled = np.trapezoid(A / (1 + np.exp(omega / 0.5)) * np.hypot(1, omega), np.arcsinh(omega))
        errors[method] = abs(filled - dyn.steady_state(device, method).occupation["dot_up"])
    assert errors["converged"] < 5e-4 < errors["heom2"]


def test_the_laplace_transform_tends_to_the_steady_state():
    device = anderson(-1, 3, 0.7, 1.0, 3, 2)
    transform = dyn.laplace(device, [1e-5j], "heom3", tolerance=1e-3).current["L"][0]
    assert 1e-5 * transform == pytest.approx(
        dyn.steady_state(device, "heom3").current["L"], rel=2e-3
    )


def test_a_tier_that_does_not_fit_is_refused_with_one_that_does(monkeypatch):
    monkeypatch.setenv("SCBA_MEMORY_GIB", "0.5")
    device = anderson(-2, 6, 0.5, 0.1, 20, dyn.Step(0, 4))
    with pytest.raises(dyn.InputError, match=r"needs about [\d.,]+ GiB") as refusal:
        dyn.evolve(device, TIMES, "heom9", tolerance=1e-2)
    tier = int(re.search(r"would fit is (\d)", str(refusal.value))[1])
    EvolveJob(device, TIMES, f"heom{tier}", tolerance=1e-2)
    with pytest.raises(dyn.InputError, match=f"would fit is {tier}"):
        dyn.evolve(device, TIMES, f"heom{tier + 1}", tolerance=1e-2)


def test_small_devices_never_load_the_compiler():
    code = (
        "import sys, dynamics as dyn, models\n"
        "dot = models.anderson(dyn.Sine(-1, 1, 2), 3, 0.5, 0.5, 3)\n"
        "dyn.compare(dot, [0, 1], ['markov', 'born', 'scba', 'heom2'])\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
