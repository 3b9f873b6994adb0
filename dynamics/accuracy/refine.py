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
    aims: Sequence[float] = (),
) -> Refined[Outcome]:
    """With few numbers to compare, two grids agree by chance about once in a hundred jobs.

    If the grids' `aims` are given, the steps before the last, back over a factor `RATIO`, must
    therefore also point to a small enough error.
    """
    coarse, best, stalled = next(outcomes, None), math.inf, 0.0
    changes: list[float] = []
    for n, fine in enumerate(outcomes):
        assert coarse is not None
        error = change = distance(fine, coarse)
        if aims:
            foretold = (
                earlier * aims[n] / aim / 3
                for aim, earlier in zip(aims, changes, strict=False)
                if aim < 1.01 * RATIO * aims[n] or aim == aims[n - 1]
            )
            error = max(change, max(foretold, default=math.inf))
        if error <= tolerance:
            return Refined(fine, coarse, error)
        stride = min(math.log(aims[n] / aims[n + 1], RATIO) + 1e-9, 1) if aims else 1
        stalled = 0 if change < best / 1.5 else stalled + stride
        coarse, best, changes = fine, min(best, change), [*changes, change]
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
