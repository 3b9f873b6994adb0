"""Measure the error of each approximation on seeded random devices, by regime.

It writes the table behind each result's word on trust. The truth is the hierarchy on poles, taken
to ever deeper even tiers, so it shares no basis with `converged`:

    truth = tier 2 + (tier 4 − tier 2) + (tier 6 − tier 4) + …

Each difference in brackets is a correction, whose two terms are solved on the same grid. A small
correction needs only a coarse one. The whole study takes about an hour on one core, most of it for
these reference solutions.
"""

import argparse
import csv
import json
import os
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from random_devices import BLOCKADE, MAIN, WEAK, Case, random_case

import dynamics as dyn
from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Values
from dynamics.arrays import Array
from dynamics.assessment.trust import MEASURED_ERRORS, REGIMES, regime_of
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backends import Backends
from dynamics.methods import HEOM
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.steady import SteadyJob
from dynamics.threads import one_blas_thread

METHODS = ["markov", "born", "scba", "heom2", "heom3", "heom4"]

# Tighter values of these give a better truth, and a longer study.
_DEEPEST_TIER = 10
_CORRECTION_ERROR = 2e-4  # the relative error that each correction aims for
_SMALL_CORRECTION = 3e-3  # After one of this size, only one more is taken.
_MOST_UNKNOWNS_IF_STEADY = 16e6
_MOST_UNKNOWNS_IN_TIME = 4e6


def reference(case: Case) -> dict[str, Any]:
    """Return the `table_of` each tier, under its method's name. The deepest is also the "truth"."""
    question = _tier_two_question(case)
    # A blockade's faint current magnifies the errors of the grid.
    magnification = 30 if case.is_blocked else 1
    with one_blas_thread():
        total = answer(question).values
        tiers = {"heom2": total}
        tiers["heom3"] = total + _correction(question, total, 2, 3, 0.3 * magnification)
        sizes = [1.0]  # of tier 2, and then of each correction
        for tier in range(4, _DEEPEST_TIER + 1, 2):
            if len(sizes) > 2 and sizes[-2] < _SMALL_CORRECTION:
                break
            expected_size = sizes[-1] / 4 * (magnification if tier == 4 else 1)
            correction = _correction(question, total, tier - 2, tier, expected_size)
            if correction is None:
                break
            total = total + correction
            tiers[f"heom{tier}"] = total
            sizes.append(question.relative_size(correction, total))
    tiers["truth"] = total
    return {name: table_of(question, values).tolist() for name, values in tiers.items()}


def table_of(question: Question, values: Values) -> Array:
    """Return a row for each time, with the two currents and then the occupations."""
    rows = values["trace"] if question.in_time else values["state"][None]
    occupations = question.space.occupations_of(rows[:, question.observables.density])
    return np.append(rows[:, question.observables.of("current")].real, occupations, axis=1)


def true_error(result: Any, truth: Any) -> float:
    """Return the error of a result, or of such a table, against the table of the `truth`.

    It is counted as a tolerance is: currents relative to the largest, and occupations absolutely.
    """
    if hasattr(result, "current"):
        result = np.transpose([*result.current.values(), *result.occupation.values()])
    errors = np.abs(np.array(truth) - result)
    return float(max(errors[:, :2].max() / np.abs(truth)[:, :2].max(), errors[:, 2:].max()))


def measure(seed: int, tables: dict[str, Any]) -> dict[str, Any]:
    """Return a device's regime and each method's error, given the `tables` of its `reference`."""
    case = random_case(seed)
    errors = {}
    for method in METHODS:
        result = tables[method] if method in tables else _solved(case, method)
        if result is not None:
            errors[method] = true_error(result, tables["truth"])
    question = SteadyJob(case.device, "heom2", None, None).question
    regime = regime_of(question.backends.fock_space, [question.snapshot])
    return {"seed": seed, "regime": regime, "errors": errors}


def write_table(rows: list[dict[str, Any]], path: Path) -> None:
    """Write each method's median and worst error in each regime, from what `measure` returned."""
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["regime", "devices", "method", "median error (%)", "worst error (%)"])
        for regime, method in product(REGIMES, METHODS):
            devices = [row["errors"] for row in rows if row["regime"] == regime]
            errors = [device[method] for device in devices if method in device]
            if errors:
                percents = [
                    float(f"{100 * error:.2g}") for error in (np.median(errors), max(errors))
                ]
                table.writerow([regime, len(devices), method, *(f"{x:g}" for x in percents)])


def _solved(case: Case, method: str) -> Any:
    """Return the method's result. If it misses its tolerance, return its best try, or None."""
    try:
        if case.times is None:
            return dyn.steady_state(case.device, method, tolerance=1e-3)
        return dyn.evolve(case.device, case.times, method, tolerance=1e-3)
    except dyn.ConvergenceError as miss:
        return miss.partial


def _tier_two_question(case: Case) -> Question:
    """Return the case's question at tier 2, with back ends that can go on to the deepest tier."""
    if case.times is None:
        steady = SteadyJob(case.device, "heom2", None, 1e-5).question
        steady.backends = Backends([steady.snapshot], _DEEPEST_TIER)
        return steady
    run = EvolveJob(case.device, case.times, "heom2", tolerance=3e-5).question
    run.backends = Backends(run.protocol.snapshots, _DEEPEST_TIER)
    return run


def _correction(
    question: Question, so_far: Values, lower_tier: int, higher_tier: int, expected_size: float
) -> Any:
    """Return the values at the higher tier minus those at the lower, or None if that is too large.

    The grid is as fine as a correction of the `expected_size` needs, or as can be afforded.
    """
    backend: Any = question.backends[HEOM[higher_tier]]
    most_unknowns = _MOST_UNKNOWNS_IN_TIME if question.in_time else _MOST_UNKNOWNS_IF_STEADY
    chosen = None
    for accuracy in question.correction_accuracies(HEOM[higher_tier], 1.0):
        modes = Modes(question.grids(accuracy), question.request.device.channel_lead)
        if backend.unknowns(modes) > most_unknowns:
            break
        chosen = accuracy
        if 3 * accuracy * expected_size < _CORRECTION_ERROR:
            break
    if chosen is None:
        return None
    lower, higher = (
        question.solve(question.resolution(HEOM[tier], chosen, _CORRECTION_ERROR, so_far), "")
        for tier in (lower_tier, higher_tier)
    )
    return higher.values - lower.values


def _stored_reference(seed: int, folder: Path | None) -> dict[str, Any]:
    """Return the seed's `reference`. With a `folder`, it is computed only if it is not there."""
    if folder is None:
        return reference(random_case(seed))
    path = folder / f"{seed}.json"
    if not path.exists():
        folder.mkdir(exist_ok=True)
        path.write_text(json.dumps(reference(random_case(seed))))
    return json.loads(path.read_text())


def main() -> None:
    """Print each device's errors as a line of JSON, and then write the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[*MAIN, *WEAK, *BLOCKADE])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the reference solutions")
    parser.add_argument(
        "--out", type=Path, default=MEASURED_ERRORS, help="by default, the package's"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    os.environ.setdefault("SCBA_MEMORY_GIB", "4")  # Every machine then reaches the same tiers.
    rows = []
    for seed in options.seeds:
        rows.append(measure(seed, _stored_reference(seed, options.keep)))
        print(json.dumps(rows[-1]), flush=True)
    write_table(rows, options.out)


if __name__ == "__main__":
    main()
