"""Measure the error of each approximation on seeded random devices, by regime.

It writes the table behind each result's word on trust. The whole study takes about an hour on
one core, most of it for the reference solutions.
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
from calibrating.devices import BLOCKADE, MAIN, WEAK, Case, draw
from calibrating.reference import reference

import dynamics as dyn
from dynamics.assessment.regimes import REGIMES, regime_of
from dynamics.assessment.trust import MEASURED_ERRORS
from dynamics.solvers.steady import SteadyJob

MEASURED = ["markov", "born", "scba", "heom2", "heom3", "heom4"]


def solved(case: Case, method: str) -> Any:
    """The result, or the best one after a miss, or None."""
    try:
        if case.times is None:
            return dyn.steady_state(case.device, method, tolerance=1e-3)
        return dyn.evolve(case.device, case.times, method, tolerance=1e-3)
    except dyn.ConvergenceError as miss:
        return miss.partial


def true_error(found: Any, truth: Any) -> float:
    """As `tolerance` counts it: currents against the largest, occupations absolutely."""
    if hasattr(found, "current"):
        found = np.transpose([*found.current.values(), *found.occupation.values()])
    change = np.abs(np.array(truth) - found)
    return float(max(change[:, :2].max() / np.abs(truth)[:, :2].max(), change[:, 2:].max()))


def measure(seed: int, known: dict[str, Any]) -> dict[str, Any]:
    case = draw(seed)
    question = SteadyJob(case.device, "heom2", None, None).question
    others = {m: known[m] if m in known else solved(case, m) for m in MEASURED}
    return {
        "seed": seed,
        "regime": regime_of(question.backends.fock_space, [question.snapshot]),
        "errors": {m: true_error(x, known["truth"]) for m, x in others.items() if x is not None},
    }


def write_table(rows: list[dict[str, Any]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["regime", "devices", "method", "median error (%)", "worst error (%)"])
        for regime, method in product(REGIMES, MEASURED):
            own = [row["errors"] for row in rows if row["regime"] == regime]
            if errors := [each[method] for each in own if method in each]:
                sizes = (float(f"{100 * f(errors):.2g}") for f in (np.median, np.max))
                table.writerow([regime, len(own), method, *(f"{size:g}" for size in sizes)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[*MAIN, *WEAK, *BLOCKADE])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the reference solutions")
    parser.add_argument(
        "--out", type=Path, default=MEASURED_ERRORS, help="by default, the package's"
    )
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    os.environ.setdefault("SCBA_MEMORY_GIB", "4")  # so that every machine reaches the same tiers
    for seed in options.seeds:
        path = options.keep and options.keep / f"{seed}.json"
        known = json.loads(path.read_text()) if path and path.exists() else reference(draw(seed))
        if path:
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(known))
        rows.append(measure(seed, known))
        print(json.dumps(rows[-1]), flush=True)
    write_table(rows, options.out)


if __name__ == "__main__":
    main()
