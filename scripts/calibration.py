"""Hold the uncertainties that `converged` states against the true errors, on seeded random devices.

`converged` keeps only the auxiliary operators below some total weight, its cut, and widens that cut
until its estimate of the error meets the tolerance. The truth here is the same hierarchy on finer
grids and with at least five times the unknowns, where it has stopped changing or has reached a
fixed size. All of it takes about an hour on two cores.
"""

import argparse
import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from random_devices import BLOCKADE, COLD, MAIN, OTHERS, TUNING, WEAK, question_of, random_case

import dynamics as dyn
from dynamics.accuracy.answer import answer
from dynamics.accuracy.cuts import planned_cuts
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import UNKNOWN, Answer, Solution, Values
from dynamics.questions.steady import SteadyQuestion
from dynamics.threads import one_core

TOLERANCE = 1e-2
SETS = {
    "Γ/kT from 0.3 to 50": [*MAIN],
    "weak coupling and blockade": [*WEAK, *BLOCKADE],
    "Γ/kT from 10 to 1,000, and kT = 0": [*COLD],
    **{name: [*seeds] for name, seeds in OTHERS.items()},
}

# These say when the truth is good enough. Stricter values give a better one, and a longer study.
_WIDER = 5  # times the unknowns that the job under test reached
_SETTLED = 2e-4  # the relative change in each of the last two cuts
_ENOUGH_BYTES = 2**28  # A truth of this size may stop before it has settled.
_MOST_BYTES = 2**32
# Noise in the cold could take hours, so both the job and its truth get less memory.
_NOISE_KINDS = ("cumulants", "noise")
_NOISE_JOB_GIB = 0.15
_MOST_NOISE_BYTES = 2**30


def truth(seed: int, job_unknowns: int) -> tuple[Values, float]:
    """Return the values of a far wider cut than the job's, and how much they still changed."""
    case = random_case(seed)
    question = question_of(case, TOLERANCE / 10)
    most_bytes = _MOST_NOISE_BYTES if case.kind in _NOISE_KINDS else _MOST_BYTES
    values = None
    changes = [np.inf]
    for cut in planned_cuts(question):
        if cut.memory > most_bytes:
            break
        earlier = values
        values = question.solve(replace(cut.resolution, guide=earlier), "").values
        if earlier is not None:
            changes.append(question.relative_size(values - earlier, values))
        is_wide = cut.backend.cut.widths.sum() >= _WIDER * job_unknowns
        if is_wide and (max(changes[-2:]) < _SETTLED or cut.memory > _ENOUGH_BYTES):
            break
    assert values is not None, "the first cut is always small"
    return values, changes[-1]


def measure(seed: int) -> dict[str, Any]:
    """Solve one case, and return its stated and its true error.

    Under "moved" is the last change of the truth itself. Under "ratios" is the true error of each
    single value over its stated uncertainty.
    """
    case = random_case(seed)
    question = question_of(case, TOLERANCE)
    unknowns: list[int] = []
    solve = question.solve

    def solve_and_count(resolution: Any, label: str) -> Solution:
        unknowns.append(resolution.backend.cut.widths.sum())
        return solve(resolution, label)

    question.solve = solve_and_count  # type: ignore[method-assign]
    limit = {"SCBA_MEMORY_GIB": str(_NOISE_JOB_GIB)} if case.kind in _NOISE_KINDS else {}
    with one_core(), warnings.catch_warnings(action="ignore"), patch.dict(os.environ, limit):
        try:
            result = answer(question)
        except dyn.ConvergenceError as miss:
            result = miss.partial
        true_values, last_change = truth(seed, max(unknowns))
    return {
        "seed": seed,
        "stated": result.error,
        "true": question.relative_size(result.values - true_values, true_values),
        "moved": last_change,
        "ratios": _error_ratios(question, result, true_values),
    }


def _error_ratios(question: Question, result: Answer, true_values: Values) -> list[float]:
    """Return the true error of each value that a result shows, over its stated uncertainty."""
    shows_only_a_response = isinstance(question, SteadyQuestion) and question.in_time
    hidden_parts = ["state"] if shows_only_a_response else ["before"]
    ratios = []
    for part, errors in question.sizes(result.values - true_values).without(hidden_parts).items():
        stated = result.uncertainties[part]
        if part != "response":  # The elements of ρ have no uncertainty that a user sees.
            stated = np.maximum(stated, question.observables.rounding)
            stated = np.delete(stated, question.observables.density)
            errors = np.delete(errors, question.observables.density)
        is_counted = (stated < UNKNOWN) & (errors > 0)
        ratios += (errors[is_counted] / stated[is_counted]).tolist()
    return ratios


def report(rows: list[dict[str, Any]]) -> None:
    """Print a table in Markdown, with a line for each set of devices, from what `measure` gave."""
    print()
    print("| devices | values covered | true ÷ stated, median and largest | missed, and said so |")
    print("|---|---|---|---|")
    all_seeds = [row["seed"] % TUNING for row in rows]
    for title, seeds in (SETS | {"all": all_seeds}).items():
        in_set = [row for row in rows if row["seed"] % TUNING in seeds]
        ratios = np.array([ratio for row in in_set for ratio in row["ratios"]])
        if ratios.size:
            covered = f"{np.sum(ratios <= 1)} of {ratios.size}"
            spread = f"{np.median(ratios):.2f}, {ratios.max():.2f}"
            missed = sum(not row["stated"] <= TOLERANCE for row in in_set)
            print(f"| {title}: {len(in_set)} | {covered} | {spread} | {missed} |")


def main() -> None:
    """Print each device's errors as a line of JSON, and then the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--half", action="store_true", help="take the first half of each set")
    parser.add_argument("--tuning", action="store_true", help="use the seeds that are for tuning")
    options = parser.parse_args()
    sets = [seeds[: len(seeds) // 2] if options.half else seeds for seeds in SETS.values()]
    chosen = options.seeds or [seed for seeds in sets for seed in seeds]
    if options.tuning:
        chosen = [seed + TUNING for seed in chosen]
    rows = []
    with ProcessPoolExecutor() as pool:
        for row in pool.map(measure, chosen):
            rows.append(row)
            print(json.dumps(row), flush=True)
    report(rows)


if __name__ == "__main__":
    main()
