"""The method `converged`, against independent answers and against laws that low tiers break."""

import json
import math

import calibration
import numpy as np
import other_groups
import pytest
from calibrating.devices import draw
from calibrating.reference import reference

import dynamics as dyn
from dynamics.accuracy import ladder
from dynamics.accuracy.question import Pass
from dynamics.solvers.steady import SteadyJob
from models import anderson, resonant_level
from tests.support import CASES, distance, stacked, table


def case(name, **changes):
    return dyn.read_run_file(CASES / "converged" / f"{name}.toml", changes)


@pytest.mark.parametrize(
    "name",
    ["two-levels", *(pytest.param(x, marks=pytest.mark.slow) for x in ("built-in", "symmetric"))],
)
def test_reference_cases(name):
    run, expected = case(name), table(CASES / "converged" / f"{name}.csv")["converged"]
    traces = dyn.evolve(run.device, run.times, "converged")
    currents = np.array([expected["I_L"], expected["I_R"]])
    assert np.abs(stacked(traces.current) - currents).max() < traces.error * currents.max()
    assert traces.error <= traces.tolerance == 1e-2
    assert traces.tiers[6] < traces.tiers[4] / 50
    assert traces.warnings == []
    steady = json.loads((CASES / "converged" / f"{name}.json").read_text())["converged"]
    assert traces.steady.current == pytest.approx(steady["current"], rel=1e-2)
    assert traces.steady.occupation == pytest.approx(steady["occupation"], abs=2e-3)


@pytest.mark.parametrize("seed", [3, 7, 15, 19, 25, 34, pytest.param(2006, marks=pytest.mark.slow)])
def test_the_stated_error_covers_the_true_one(seed):
    row = calibration.measure(seed, reference(draw(seed)))
    assert row["true"] <= row["stated"] <= 1e-2
    assert row["reference"] > row["tier"]


def test_other_groups_exact_results():
    for row in other_groups.monte_carlo() + other_groups.tier_three((0.3,)):
        assert row.ours["converged"] == pytest.approx(row.theirs, rel=1e-2)


def test_no_current_flows_in_equilibrium():
    device = case("two-levels", bias=0).device
    low, true = (dyn.steady_state(device, method) for method in ("heom2", "converged"))
    assert abs(true.current["L"]) < min(1e-4, abs(low.current["L"]) / 20)
    assert true.warnings == []


def test_the_conductance_rises_towards_the_unitary_limit():
    def conductance(kT):
        dot = anderson(-1, 2, 1.0, kT)
        return math.pi * dyn.sweep(dot, {"bias": [0]}, "converged", tolerance=2e-2).dIdV["L"][0]

    warm, cool, cold = map(conductance, (1.0, 0.3, 0.08))
    assert warm < cool < 0.85 < cold < 1


def test_it_is_exact_without_interactions_and_brief_at_weak_coupling():
    level, times = resonant_level(0.5, 1, 0.1, bias=dyn.Step(0, 2)), np.linspace(0, 3, 7)
    both = dyn.compare(level, times, ["converged", "exact"])
    assert distance(both["converged"], both["exact"]) < 1e-4
    assert both["converged"].tiers == {}
    weak = dyn.compare(anderson(-1, 3, 0.05, 1.0, 5, dyn.Step(0, 4)), times, ["converged", "heom2"])
    assert (list(weak["converged"].tiers), weak.best) == ([4], "converged")


@pytest.mark.parametrize(
    ("limits", "tiers", "remedy"),
    [({"max_tier": 2}, [], "raise it"), ({"max_tier": 4}, [4], "raise it"), ({}, [4], "GiB")],
)
def test_a_miss_gives_the_best_result_and_the_remedy(limits, tiers, remedy, monkeypatch):
    if not limits:
        monkeypatch.setenv("SCBA_MEMORY_GIB", "0.125")
    with pytest.raises(dyn.ConvergenceError, match=remedy) as miss:
        dyn.steady_state(case("built-in").device, "converged", **limits)
    best = miss.value.partial
    assert list(best.tiers) == tiers
    assert "missed the tolerance" in best.warnings[0]
    assert best.error > abs(best.current["L"] / 0.194888 - 1) if tiers else math.isnan(best.error)


def test_an_odd_tier_estimates_the_error_but_is_not_added():
    state = dyn.steady_state(case("built-in").device, "converged", max_tier=5)
    assert list(state.tiers) == [4, 5]
    assert abs(state.current["L"] / 0.194888 - 1) < state.error < 1e-2


def test_corrections_that_do_not_shrink_leave_the_error_unknown():
    job = SteadyJob(anderson(-1, 3, 0.5, 0.5, 3, 2), "converged", None, None)
    solve = job.question.solve

    def diverging(method, accuracy, precision, label):
        own = solve("heom2", accuracy, None, label)
        values = own.values + 0.01 * (int(method[4:]) - 2) * (np.arange(own.values.size) < 2)
        return Pass(method, accuracy, own.grids, values, bool(precision))

    job.question.solve = diverging
    with pytest.raises(dyn.ConvergenceError, match="unknown, since the corrections do not") as miss:
        ladder.answer(job.question)
    assert math.isnan(miss.value.partial.error)


def test_progress_names_the_tier_and_ctrl_c_keeps_the_last_one():
    labels = []

    def progress(label, fraction):
        labels.append(label)
        if "tier 6" in label:
            raise KeyboardInterrupt

    with pytest.raises(dyn.Interrupted) as stop:
        SteadyJob(case("built-in").device, "converged", None, None, progress=progress).solve()
    assert "error" in labels[-1]
    assert stop.value.partial.current["L"] == pytest.approx(0.194888, rel=1e-2)
    assert "tier 4" in stop.value.partial.warnings[0]


def test_the_command_writes_a_miss_and_fails(scba):
    path, limit = CASES / "converged" / "two-levels.toml", ("--set", "run.max_tier=4")
    status, out, err = scba("run", path, "--out", "o", *limit)
    assert (status, "MISSED" in out, "max_tier" in err) == (1, True, True)
    assert dyn.load("o")["converged"].error > 1e-2
    status, out, _ = scba("steady", path, "--json", *limit)
    assert (status, json.loads(out)["converged"]["error"] > 1e-2) == (1, True)


@pytest.mark.parametrize("method", ["born", "scba"])
def test_trust_covers_blockade_in_a_field(method):
    device = anderson(-50, 100, 0.2, 1.0, bias=10, zeeman=10)
    state, true = (dyn.steady_state(device, name) for name in (method, "converged"))
    worst = float(state.trust.split("at worst ")[1].split("%")[0].replace(",", ""))
    assert 0.9 < abs(state.current["L"] / true.current["L"] - 1) <= 1.01 * worst / 100
    assert "in a field" in state.trust
    assert "'converged'" in state.trust


def test_trust_heeds_warnings_and_a_sweep_says_it_once():
    state = dyn.steady_state(anderson(-5.2, 120, 1.7, 0.005, 100, 0.2))
    assert state.trust.startswith("This result itself shows a failure")
    curve = dyn.sweep(anderson(-20, 40, 0.1, 0.5), {"bias": np.linspace(0, 60, 7)})
    assert curve.trust.count("typically") == 1
    assert len(curve.trust) < 250
