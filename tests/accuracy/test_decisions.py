"""The decisions of error control, on made-up changes, and what becomes of a NaN."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dynamics as dyn
from dynamics.accuracy.refine import falling_accuracies, refinements
from dynamics.accuracy.solution import Magnitudes
from dynamics.accuracy.tiers import worth_refining
from dynamics.diagnostics import Diagnostic, Level, sentences
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from models import anderson


def refined(results, tolerance, guarded):
    """`results` has a row for each accuracy, and a number or a row of them."""
    accuracies, results = falling_accuracies(1e-2)[: len(results)], np.array(results)
    *_, last = refinements(
        lambda accuracy, *_: results[accuracies.index(accuracy)],
        lambda fine, coarse: np.abs(fine - coarse)[..., None],
        lambda fine: Magnitudes(*np.ones((3, *fine.shape, 1))),
        accuracies,
        tolerance,
        guarded=guarded,
        shape=results.shape[1:],
    )
    return last


def test_the_guard_sees_through_an_agreement_by_chance():
    results = [2.0, 1.01, 1.01, 1.0005, 1.00002, 1.000001, 1.0]
    assert refined(results, 1e-3, False).fine == 1.01
    found = refined(results, 1e-3, True)
    assert abs(found.fine - 1) < found.errors <= 1e-3


@given(seed=st.integers(0, 1000), guarded=st.booleans())
def test_each_point_of_a_batch_gets_the_error_that_it_would_alone(seed, guarded):
    rng = np.random.default_rng(seed)
    results = rng.normal(size=(8, 6)) * rng.uniform(1, 40, 6) ** -np.arange(8.0)[:, None]
    alone = [refined(column, 1e-4, guarded).errors for column in results.T]
    assert list(refined(results, 1e-4, guarded).errors) == alone


def test_refinement_gives_up_without_progress():
    assert refined([0, 1, 0, 1, 0, 0, 0], 1e-3, False).errors == 1


@pytest.mark.parametrize("guarded", [False, True])
def test_nan_meets_no_tolerance(guarded):
    errors = refined([[1, np.nan]] * 4, 1e-3, guarded).errors
    assert list(errors <= 1e-3) == [True, False]


@pytest.mark.parametrize("solve", [dyn.steady_state, lambda device: dyn.evolve(device, [0.0])])
def test_a_result_with_nan_is_a_failure(solve, monkeypatch):
    observe = TwoTiers.observe
    monkeypatch.setattr(TwoTiers, "observe", lambda *given: observe(*given) * [np.nan, *[1] * 5])
    with pytest.raises(dyn.ConvergenceError, match="not finite"):
        solve(anderson(-1, 3, 0.5, 0.5, bias=1))


@pytest.mark.parametrize(
    ("errors", "total", "worth"),
    [
        ([0.5], 0.9, False),
        ([0.5], 1.2, True),
        ([0.1], 2.1, False),
        ([0.5], 2.5, True),
        ([], 2, False),
    ],
)
def test_a_correction_is_refined_only_if_that_helps(errors, total, worth):
    assert worth_refining(errors, total, tolerance=1.0) == worth


def test_diagnostics_give_the_same_sentences_after_a_checkpoint():
    state = dyn.steady_state(anderson(-1, 3, 0.5, 0, 10, 2), observe=["heat", "charge"])
    kept = [Diagnostic(*x) for x in json.loads(json.dumps(state._diagnostics))]
    assert sentences(kept, Level.FAILURE, Level.WARNING) == state.warnings != []
    assert sentences(kept, Level.NOTE) == state.notes != []
