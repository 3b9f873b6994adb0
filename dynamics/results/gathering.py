"""Run one job for each method, losing nothing when one of them fails or is interrupted."""

from typing import Any

from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.results.base import Result
from dynamics.results.comparison import Comparison


def solve_each(jobs: dict[str, Any]) -> Comparison[Any]:
    """Call `solve()` of each job, and drop the job to free its memory. A result stands for itself.

    Raises:
        ConvergenceError: after the last job, if any failed. Its `partial` holds the others, and
            the best result of each that only missed its tolerance.
    """
    results: list[Result] = []
    failures = []
    for method in list(jobs):
        try:
            is_done = isinstance(jobs[method], Result)
            results.append(jobs.pop(method) if is_done else jobs.pop(method).solve())
        except ConvergenceError as error:
            failures.append(f"'{method}' failed. {error}" if error.partial is None else str(error))
            results += [] if error.partial is None else [error.partial]
        except MemoryError:
            failures.append(f"'{method}' ran out of memory. Loosen the tolerance, or leave it out.")
        except InputError as error:  # a finer grid may be refused only once it is needed
            if not results:
                raise
            failures.append(f"'{method}' failed. {error}")
        except KeyboardInterrupt as interrupt:
            if (partial := getattr(interrupt, "partial", None)) is not None:
                results.append(partial)
            raise Interrupted(Comparison(results) if results else None) from None
    if failures:
        failure = ConvergenceError(" ".join(failures))
        failure.partial = Comparison(results) if results else None
        raise failure
    return Comparison(results)
