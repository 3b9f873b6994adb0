"""Error control on the grid: compute on finer and finer ones until two results agree."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from dynamics.errors import ConvergenceError
from dynamics.grids.grid import Grid

RATIO = 20.0
_FINEST = 1e-14
_PATIENCE = 3

Outcome = TypeVar("Outcome")


class Refined(NamedTuple, Generic[Outcome]):
    """`error` is the distance between the two: about that of `coarse`, and well above `fine`'s."""

    fine: Outcome
    coarse: Outcome
    error: float


def accuracies(tolerance: float, ratio: float = RATIO, scout: bool = False) -> list[float]:
    """What each successive grid aims for. A `scout` grid, coarser than needed, may go first."""
    accuracy, found = min(tolerance, 0.03) * (ratio if scout else 1), []
    while accuracy >= _FINEST:
        found.append(accuracy)
        accuracy /= ratio
    return found


def refine(
    outcomes: Iterator[Outcome],
    distance: Callable[[Outcome, Outcome], float],
    tolerance: float,
    job: str,
    scout: bool = False,
) -> Refined[Outcome]:
    """With few numbers to compare, two grids agree by chance about once in a hundred jobs.

    After a `scout`, the step before the last must therefore also point to a small enough error.
    """
    coarse, best, stalled = next(outcomes, None), math.inf, 0
    foretold = math.inf if scout else 0.0
    for fine in outcomes:
        assert coarse is not None
        change = distance(fine, coarse)
        if (error := max(change, foretold)) <= tolerance:
            return Refined(fine, coarse, error)
        foretold = change / (3 * RATIO) if scout else 0.0
        stalled = 0 if change < best / 1.5 else stalled + 1
        coarse, best = fine, min(best, change)
        if stalled >= _PATIENCE and not change <= tolerance:
            break
    reached = (
        f"the error stays at {best:.1e}" if tolerance < best < math.inf else "rounding exceeds it"
    )
    raise ConvergenceError(
        f"{job} missed the tolerance {tolerance:g}: {reached}. Loosen the tolerance; if kT is 0, "
        "a small kT also helps."
    )


def band_error(grids: Sequence[Grid], accuracy: float, tolerance: float) -> float:
    """The error of a band fit that no longer improves, which comparing grids would not see."""
    worst = max(grid.band.mean_error for grid in grids)
    if worst > max(accuracy, tolerance):
        raise ConvergenceError(
            f"A lead's band can only be fitted to an average error of {worst:.1e}, which misses "
            f"the tolerance {tolerance:g}. Set the tolerance above that error, or smooth the "
            "band's noise and sharp edges."
        )
    return worst if worst > accuracy else 0.0
