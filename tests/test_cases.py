"""The reference run files, against an independent solver."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import dynamics as dyn
from tests.support import CASES, distance, stacked, table

RUNS = [(path.stem, method) for path in sorted(CASES.glob("*.csv")) for method in table(path)]


def error_against_reference(traces, name, method):
    expected = table(CASES / f"{name}.csv")[method]
    assert traces.times == pytest.approx(expected["t"])
    reference = SimpleNamespace(
        current={lead: expected[f"I_{lead}"] for lead in traces.current},
        occupation={orbital: expected[f"n_{orbital}"] for orbital in traces.occupation},
    )
    return distance(traces, reference)


def solve(name, method, **options):
    run = dyn.read_run_file(CASES / f"{name}.toml")
    return dyn.evolve(run.device, run.times, method, **run.options, **options)


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_traces(name, method):
    traces = solve(name, method)
    assert error_against_reference(traces, name, method) < 1e-4
    assert traces.error < 1e-4
    for prefix, columns in (("J", traces.heat), ("Q", traces.charge)):
        expected = [table(CASES / f"{name}.csv")[method][f"{prefix}_{lead}"] for lead in columns]
        if columns:
            assert np.abs(stacked(columns) - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("name", sorted(path.stem for path in CASES.glob("*.json")))
def test_steady_states(name, scba):
    command = "periodic" if name == "photon-assisted" else "steady"
    status, out, _ = scba(command, CASES / f"{name}.toml", "--json")
    assert status == 0
    found = json.loads(out)
    for method, expected in json.loads((CASES / f"{name}.json").read_text()).items():
        scale = max(map(abs, expected["current"].values()))
        assert found[method]["current"] == pytest.approx(expected["current"], abs=1e-4 * scale)
        assert found[method]["occupation"] == pytest.approx(expected["occupation"], abs=1e-4)
        assert found[method].get("heat", {}) == pytest.approx(expected.get("heat", {}), rel=1e-4)
        assert isinstance(found[method]["warnings"], list)


@pytest.mark.parametrize("method", ["born", pytest.param("scba", marks=pytest.mark.slow)])
def test_real_grid(method):
    traces = solve("anderson-warm", method, grid="real")
    assert error_against_reference(traces, "anderson-warm", method) < 1e-2
    for lead, resolved in traces.energy_resolved.items():
        assert resolved.current @ resolved.weights == pytest.approx(traces.current[lead], abs=1e-10)
    # At the end, electrons enter from the left in the bias window, just below its μ.
    left = traces.energy_resolved["L"]
    assert -3 < left.omega[left.current[-1].argmax()] < 0.5


@pytest.mark.parametrize("name", ["level-ringing", "level-filling"])
def test_exact_matches_the_reference_for_tier_two(name):
    traces = solve(name, "exact")
    assert error_against_reference(traces, name, "heom2") < 1e-4


def test_kondo_quench_reports_its_negative_double_occupancy():
    with pytest.warns(dyn.PhysicsWarning, match="negative population"):
        traces = solve("kondo-quench", "scba")
    assert traces.steady.lowest_eigenvalue == pytest.approx(-0.00125, abs=1e-5)
    assert traces.states[-1].diag()[3].real == pytest.approx(-0.00125, abs=1e-5)
    assert traces.relaxed
    assert not solve("kondo-quench", "heom2").warnings


def test_a_current_in_equilibrium_is_reported():
    device = dyn.read_run_file(CASES / "double-dot-pulse.toml").device
    assert any("equilibrium" in text for text in dyn.steady_state(device, "scba").warnings)
