"""The method `converged`, against independent answers and against laws that low tiers break."""

import json
import math
from dataclasses import replace
from itertools import count

import calibration
import numpy as np
import other_groups
import pytest
import regime_errors
from benchmarks.devices import chain
from hypothesis import given
from hypothesis import strategies as st
from random_devices import question_of, random_case

import dynamics as dyn
from dynamics.accuracy import stopping
from dynamics.accuracy.answer import answer
from dynamics.solvers.steady import SteadyJob
from models import anderson, resonant_level
from tests.support import CASES, distance, stacked, table


def case(name, **changes):
    return dyn.read_run_file(CASES / "converged" / f"{name}.toml", changes)


@pytest.mark.parametrize(
    ("name", "within"),
    [
        *((f"converged/{x}", 1e-2) for x in ("two-levels", "built-in", "symmetric")),
        ("cold/kondo-step", 2e-2),
        *(
            pytest.param(f"cold/{x}", 2e-2, marks=pytest.mark.slow)
            for x in ("ringing", "small-bias")
        ),
    ],
)
def test_reference_cases(name, within):
    run, expected = (
        dyn.read_run_file(CASES / f"{name}.toml"),
        table(CASES / f"{name}.csv")["converged"],
    )
    traces = dyn.evolve(run.device, run.times, "converged")
    currents = np.array([expected["I_L"], expected["I_R"]])
    assert np.abs(stacked(traces.current) - currents).max() < within * currents.max()
    assert traces.error <= traces.tolerance == 1e-2
    assert traces.warnings == []
    steady = json.loads((CASES / f"{name}.json").read_text())["converged"]
    assert traces.steady.current == pytest.approx(steady["current"], rel=within)
    assert traces.steady.occupation == pytest.approx(steady["occupation"], abs=2e-3)


def test_tiers_say_what_the_same_tiers_add_on_poles():
    device = case("built-in").device
    ours, poles = (dyn.steady_state(device, x, tolerance=1e-3) for x in ("converged", "heom4"))
    assert ours.tiers[4] == pytest.approx(poles.tiers[4], rel=0.03)
    assert ours.tiers[6] < ours.tiers[4] / 50


@pytest.mark.parametrize("seed", [3, 7, 15, 19, 25, 34, pytest.param(2006, marks=pytest.mark.slow)])
def test_the_stated_error_covers_the_distance_to_deep_tiers_on_poles(seed):
    case = random_case(seed)
    question = question_of(case, 1e-2)
    result = answer(question)
    table = regime_errors.table_of(question, result.values)
    distance = regime_errors.true_error(table, regime_errors.reference(case)["truth"])
    assert distance <= result.error <= 1e-2


@pytest.mark.parametrize("seed", [3002, 9000, pytest.param(7000, marks=pytest.mark.slow)])
def test_the_stated_error_covers_the_distance_to_a_far_wider_cut(seed):
    row = calibration.measure(seed)
    assert row["true"] <= row["stated"] <= 1e-2


def test_other_groups_exact_results():
    for row in other_groups.monte_carlo() + other_groups.tier_three((0.3,)):
        assert row.ours["converged"] == pytest.approx(row.theirs, rel=1e-2)


def test_no_current_flows_in_equilibrium():
    device = case("two-levels", bias=0).device
    low, true = (dyn.steady_state(device, method) for method in ("heom2", "converged"))
    assert abs(true.current["L"]) < min(1e-4, abs(low.current["L"]) / 20)
    assert true.warnings == []


def test_it_is_exact_without_interactions_and_brief_at_weak_coupling():
    level, times = resonant_level(0.5, 1, 0.1, bias=dyn.Step(0, 2)), np.linspace(0, 3, 7)
    both = dyn.compare(level, times, ["converged", "exact"])
    assert distance(both["converged"], both["exact"]) < 1e-4
    assert both["converged"].tiers == {}
    weak = dyn.compare(anderson(-1, 3, 0.05, 1.0, 5, dyn.Step(0, 4)), times, ["converged", "heom2"])
    assert (list(weak["converged"].tiers), weak.best) == ([4], "converged")


@pytest.mark.parametrize(("max_tier", "tiers"), [(2, []), (3, [3]), (4, [4])])
def test_a_miss_for_max_tier_gives_that_tier_and_the_remedy(max_tier, tiers):
    device = case("built-in").device
    with pytest.raises(dyn.ConvergenceError, match=r"max_tier is \d; raise it") as miss:
        dyn.steady_state(device, "converged", max_tier=max_tier)
    best, poles = miss.value.partial, dyn.steady_state(device, f"heom{max_tier}", tolerance=3e-3)
    assert list(best.tiers) == tiers
    assert best.current == pytest.approx(poles.current, rel=1e-2)
    assert "missed the tolerance" in best.warnings[0]
    assert (
        best.error > abs(best.current["L"] / 0.194888 - 1) if 4 in tiers else math.isnan(best.error)
    )


def test_a_cap_that_costs_little_is_no_miss():
    state = dyn.steady_state(case("built-in").device, "converged", max_tier=5)
    assert list(state.tiers) == [4, 5]
    assert abs(state.current["L"] / 0.194888 - 1) < state.error < 1e-2


def test_a_miss_for_memory_gives_the_best_result(monkeypatch):
    monkeypatch.setenv("SCBA_MEMORY_GIB", "0.03")
    with pytest.raises(dyn.ConvergenceError, match=r"next cut needs about .* GiB") as miss:
        dyn.steady_state(anderson(-4, 8, 1.0, 0, bias=1e-3), "converged")
    best = miss.value.partial
    assert 1e-2 < 1 - math.pi * best.current["L"] / 1e-3 < best.error
    with pytest.raises(dyn.InputError, match="GiB"):
        dyn.steady_state(chain(4), "converged")


def test_results_that_do_not_settle_leave_the_error_unknown(monkeypatch):
    monkeypatch.setenv("SCBA_MEMORY_GIB", "0.03")
    with pytest.raises(dyn.ConvergenceError, match="its error is unknown") as miss:
        dyn.steady_state(anderson(-15, 30, 1.0, 0, bias=1e-3), "converged")
    assert math.isnan(miss.value.partial.error)


def test_a_cut_with_a_growing_mode_is_passed_over():
    def solved(growing):
        question, calls = (
            SteadyJob(case("built-in").device, "converged", None, None).question,
            count(),
        )
        solve = question.solve

        def spoilt(resolution, label):
            own = solve(resolution, label)
            return (
                replace(own, values=own.values + own.values, growth=0.1)
                if next(calls) in growing
                else own
            )

        question.solve = spoilt
        return answer(question)

    assert solved({1, 2}).values["state"][0] == pytest.approx(0.194888, rel=1e-2)
    with pytest.raises(dyn.ConvergenceError, match="growing mode") as miss:
        solved(range(1, 5))
    assert abs(miss.value.partial.values["state"][0]) < 0.25


def test_a_long_job_says_so_early_with_its_error(monkeypatch):
    monkeypatch.setattr(stopping, "LONG", 0.0)
    monkeypatch.setattr(stopping, "FIRST_GLANCE", 0.0)
    with pytest.warns(UserWarning, match="more minutes .* Its error is") as said:
        dyn.steady_state(anderson(-2, 4, 1.0, 0, bias=0.01), "converged")
    assert len(said) == 1


def test_a_hopeless_job_gives_up_before_it_fills_the_memory():
    slow = stopping.cuts_needed([0.1, 0.1, 0.1], 1e-2)
    assert stopping.is_hopeless(slow, 2**30)
    assert not stopping.is_hopeless(slow, 2**20)


@given(rate=st.floats(0.05, 0.79), size=st.floats(1e-6, 1), count=st.integers(2, 8))
def test_the_estimate_covers_what_remains_of_a_geometric_series(rate, size, count):
    changes = [size * rate**n for n in range(count)]
    remains = changes[-1] * rate / (1 - rate)
    assert stopping.remaining(np.array(changes), changes, 0) >= (1 - 1e-12) * remains


def test_progress_names_the_tier_and_ctrl_c_keeps_the_last_cut():
    labels = []

    def progress(label, fraction):
        labels.append(label)
        if "error" in label:
            raise KeyboardInterrupt

    with pytest.raises(dyn.Interrupted) as stop:
        SteadyJob(
            anderson(-2, 4, 1.0, 0, bias=0.01), "converged", None, 1e-4, progress=progress
        ).solve()
    best = stop.value.partial
    assert "tier" in labels[-1]
    assert 0 < abs(math.pi * best.current["L"] / 0.01 - 1) < best.error < 0.2
    assert "was interrupted" in best.warnings[0]


def test_the_command_writes_a_miss_and_fails(scba):
    path, limit = CASES / "converged" / "built-in.toml", ("--set", "run.max_tier=4")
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
