"""Run one job for each method, losing nothing when one of them fails or is interrupted."""

from typing import Any

from dynamics.errors import ConvergenceError, Interrupted
from dynamics.results.comparison import Comparison


def solve_each(jobs: dict[str, Any]) -> Comparison[Any]:
    """Call `solve()` of each job, and drop the job to free its memory."""
    finished, failures = [], []
    for method in list(jobs):
        try:
            finished.append(jobs.pop(method).solve())
        except ConvergenceError as error:
            failures.append(f"'{method}' failed. {error}")
        except KeyboardInterrupt as interrupt:
            if partial := getattr(interrupt, "partial", None):
                finished.append(partial)
            raise Interrupted(Comparison(finished) if finished else None) from None
    if failures:
        failure = ConvergenceError(" ".join(failures))
        failure.partial = Comparison(finished) if finished else None
        raise failure
    return Comparison(finished)
