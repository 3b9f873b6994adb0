"""Hold the uncertainties that `converged` states against the true errors, on seeded random devices.

The truth is the same hierarchy on finer grids and at least five times as wide, where it has
stopped changing or has reached a fixed size. All of it takes about an hour on two cores.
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
from calibrating.devices import BLOCKADE, COLD, MAIN, OTHERS, TUNING, WEAK, draw
from calibrating.questions import question_of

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
_SETTLED = 2e-4
_WIDER = 5
_ENOUGH, _MOST = 2**28, 2**32  # bytes of a reference: at which it may stop, and at which it must
# Noise in the cold could take hours, so their jobs and references get less memory, in GiB.
_FOR_NOISE = 0.15, 1.0
_NOISE = ("cumulants", "noise")


def truth(seed: int, stopped_at: int) -> tuple[Values, float]:
    """And how far it moved in its last cut. The job itself `stopped_at` so many unknowns."""
    question: Question = question_of(draw(seed), TOLERANCE / 10)
    found, changes = list[Values](), [np.inf]
    most = _FOR_NOISE[1] * 2**30 if draw(seed).kind in _NOISE else _MOST
    for cut in planned_cuts(question):
        if cut.memory > most:
            break
        guided = replace(cut.resolution, guide=found[-1] if found else None)
        found.append(question.solve(guided, "").values)
        changes += [question.relative_size(found[-1] - x, found[-1]) for x in found[-2:-1]]
        is_wide = cut.backend.cut.widths.sum() >= _WIDER * stopped_at
        if is_wide and (max(changes[-2:]) < _SETTLED or cut.memory > _ENOUGH):
            break
    return found[-1], changes[-1]


def measure(seed: int) -> dict[str, Any]:
    question, sizes = question_of(draw(seed), TOLERANCE), list[int]()
    solve = question.solve

    def counting(resolution: Any, label: str) -> Solution:
        sizes.append(resolution.backend.cut.widths.sum())
        return solve(resolution, label)

    question.solve = counting  # type: ignore[method-assign]
    limit = {"SCBA_MEMORY_GIB": str(_FOR_NOISE[0])} if draw(seed).kind in _NOISE else {}
    with one_core(), warnings.catch_warnings(action="ignore"), patch.dict(os.environ, limit):
        try:
            found = answer(question)
        except dyn.ConvergenceError as miss:
            found = miss.partial
        values, moved = truth(seed, max(sizes))
    true = question.relative_size(found.values - values, values)
    ratios = _ratios(question, found, values)
    return {"seed": seed, "stated": found.error, "true": true, "moved": moved, "ratios": ratios}


def _ratios(question: Question, found: Answer, truth: Values) -> list[float]:
    """The true error of each value that a result shows, over its stated uncertainty."""
    hidden = ["before"]
    if isinstance(question, SteadyQuestion) and question.in_time:  # only a response is shown
        hidden = ["state"]
    errors, ratios = question.sizes(found.values - truth).without(hidden), []
    for part, own in errors.items():
        stated = found.uncertainties[part]
        if part != "response":
            stated = np.maximum(stated, question.observables.rounding)
            shown = np.delete(np.arange(own.size), question.observables.density)
            own, stated = own[shown], stated[shown]
        counts = (stated < UNKNOWN) & (own > 0)
        ratios += (own[counts] / stated[counts]).tolist()
    return ratios


def report(rows: list[dict[str, Any]]) -> None:
    print(
        "\n| devices | values covered | true ÷ stated, median and largest | missed, and said so |"
    )
    print("|---|---|---|---|")
    for title, seeds in (SETS | {"all": [x["seed"] % TUNING for x in rows]}).items():
        own = [row for row in rows if row["seed"] % TUNING in seeds]
        if (ratios := np.array([x for row in own for x in row["ratios"]])).size:
            covered = f"{np.sum(ratios <= 1)} of {ratios.size}"
            spread = f"{np.median(ratios):.2f}, {ratios.max():.2f}"
            missed = sum(not row["stated"] <= TOLERANCE for row in own)
            print(f"| {title}: {len(own)} | {covered} | {spread} | {missed} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--half", action="store_true", help="take the first half of each set")
    parser.add_argument("--tuning", action="store_true", help="use the seeds that are for tuning")
    options, rows = parser.parse_args(), []
    seeds = options.seeds or [
        x for own in SETS.values() for x in own[: len(own) // (1 + options.half)]
    ]
    with ProcessPoolExecutor() as pool:
        for row in pool.map(measure, [seed + TUNING * options.tuning for seed in seeds]):
            rows.append(row)
            print(json.dumps(row), flush=True)
    report(rows)


if __name__ == "__main__":
    main()
