"""The loop of error control, for one point or a batch: go finer until two results agree.

With the results y_0, y_1, … at falling accuracies, the uncertainty of y_n is the change |y_n −
y_(n−1)|. A point is settled once that meets the tolerance, relative to the magnitudes of its values
(see `solution.py`). It is given up once the changes have stopped shrinking.

The loop knows nothing of what is solved. Its decisions see only the changes, which hold a number
for every value of every point.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dynamics.accuracy.solution import UNKNOWN, Magnitudes, largest_share
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError

# Each accuracy is usually finer than the last by this factor. A larger one makes the finer result
# a safer judge of the coarser, but takes more nodes than the tolerance needs.
RATIO = 20.0
_ROUGHEST = 0.03  # the first accuracy is never rougher, however loose the tolerance is
_FINEST = 1e-14  # finer accuracies are lost in rounding
# A change may be smaller by this factor than an earlier one foretells, and still be believed. More
# saves grids, and lets more agreements by chance pass.
_LUCK = 3.0
# Two results may share an error of so many times the finer accuracy, which comparing does not show.
_SHARED = 2.0
# A change counts as progress if it is below the least so far by this factor. A point is given up
# after `_PATIENCE` factors of `RATIO` without any. More patience spends more on hopeless jobs.
_PROGRESS = 1.5
_PATIENCE = 3

Outcome = TypeVar("Outcome")


class Refined(NamedTuple, Generic[Outcome]):
    """The two latest results of a refinement, and the errors that their difference shows.

    The `uncertainties` are about the true errors of `coarse`, and well above those of `fine`.
    """

    fine: Outcome
    coarse: Outcome
    uncertainties: Array  # absolute, as (…, value)
    errors: Array  # the relative error of each point
    errors_on_floors: Array  # the same, relative to the floors of the magnitudes
    shared: Array  # the relative error that both may have in common, at each point


def refinements(
    solve: Callable[[float, Outcome | None, Array], Outcome],
    change: Callable[[Outcome, Outcome], Array],
    magnitudes: Callable[[Outcome], Magnitudes],
    accuracies: Sequence[float],
    tolerance: float,
    *,
    guarded: bool = False,
    shape: tuple[int, ...] = (),
) -> Iterator[Refined[Outcome]]:
    """Solve at successively finer accuracies, and yield each result with its error estimate.

    The first is yielded after two solves, and the last when every point meets the `tolerance` or
    has stopped improving, or when the accuracies run out. The caller must check which of these it
    was.

    Args:
        solve: takes an accuracy, the coarser result or None, and a mask of the unsettled points,
            and returns a result. Only those points need to be solved anew.
        change: takes a finer and a coarser result, and returns their distance as (…, value).
        magnitudes: returns what the uncertainties of a result are relative to.
        accuracies: the nominal errors of the grids, from rough to fine.
        tolerance: the relative error that each point must meet.
        guarded: whether earlier changes must confirm the last, in case it is small by chance.
        shape: the shape of the batch of points, which is () for a single one.
    """
    if len(accuracies) < 2:
        raise _missed_tolerance("The job", tolerance, UNKNOWN)
    unsettled = np.ones(shape, bool)
    uncertainties = np.array(UNKNOWN)
    shared = np.ones(shape)
    changes: list[Array] = []
    fine = solve(accuracies[0], None, unsettled)
    for accuracy in accuracies[1:]:
        coarse = fine
        fine = solve(accuracy, coarse, unsettled)
        changes.append(change(fine, coarse))
        estimate = _guarded_change(changes, accuracies) if guarded else changes[-1]
        uncertainties = np.where(unsettled[..., None], estimate, uncertainties)
        fine_magnitudes = magnitudes(fine)
        shared = np.where(unsettled, min(_SHARED * accuracy, tolerance / 2), shared)
        errors = fine_magnitudes.error(uncertainties)
        errors_on_floors = fine_magnitudes.error_on_floors(uncertainties)
        yield Refined(fine, coarse, uncertainties, errors, errors_on_floors, shared)

        effective = fine_magnitudes.effective(uncertainties)
        relative_changes = [largest_share(absolute, effective) for absolute in changes]
        # The comparisons are negated, so that a NaN meets no tolerance.
        still_changes = ~(relative_changes[-1] <= tolerance)
        is_hopeless = _has_stalled(relative_changes, accuracies, guarded) & still_changes
        unsettled = unsettled & ~(errors <= tolerance) & ~is_hopeless
        if not unsettled.any():
            return


def falling_accuracies(
    first: float, ratio: float = RATIO, rough_first: bool = False
) -> list[float]:
    """Return accuracies that fall by `ratio`, from `first` down to the level of rounding.

    With `rough_first`, a rougher one goes before them, which gives a guarded refinement its extra
    change.
    """
    accuracy = min(first, _ROUGHEST) * (ratio if rough_first else 1)
    accuracies = []
    while accuracy >= _FINEST:
        accuracies.append(accuracy)
        accuracy /= ratio
    return accuracies


def error_of(refined: Refined[Any], tolerance: float, job: str) -> float:
    """Return the error of a single point, or its error on the floors if only that is met.

    If neither meets the `tolerance`, raise a `ConvergenceError` that begins with the name of the
    `job`.
    """
    if not refined.errors_on_floors <= tolerance:
        raise _missed_tolerance(job, tolerance, float(refined.errors_on_floors))
    return float(refined.errors if refined.errors <= tolerance else refined.errors_on_floors)


def _guarded_change(changes: Sequence[Array], accuracies: Sequence[float]) -> Array:
    """Return the last of the `changes`, raised to what the earlier ones foretell of it.

    With few numbers to compare, two results agree by chance about once in a hundred jobs. So the
    change before the last, and any others within a factor `RATIO` in accuracy, must foretell a
    small error too. Each change is about the error of the coarser of its two results, and so should
    fall in proportion to that accuracy. A first change has nothing to confirm it, and gives
    `UNKNOWN`.
    """
    last = len(changes) - 1
    # The factor 1.01 keeps a step of exactly `RATIO` inside the window, in spite of rounding.
    window = [n for n in range(last) if accuracies[n] < 1.01 * RATIO * accuracies[last]]
    earlier = window or range(last)[-1:]
    foretold = [changes[n] * accuracies[last] / accuracies[n] / _LUCK for n in earlier]
    return np.max([changes[-1], *foretold], axis=0) if foretold else changes[-1] + UNKNOWN


def _has_stalled(changes: Sequence[Array], accuracies: Sequence[float], guarded: bool) -> Array:
    """Tell for each point whether its relative `changes` have stopped shrinking.

    In a guarded refinement, a step in accuracy may be far smaller than `RATIO`. It then counts as
    that fraction of a step, on a logarithmic scale.
    """
    least = np.array(UNKNOWN)
    waited = np.array(0.0)  # the steps since the last progress
    for change, (coarse, fine) in zip(changes, pairwise(accuracies), strict=False):
        step = min(math.log(coarse / fine, RATIO) + 1e-9, 1) if guarded else 1
        waited = np.where(change < least / _PROGRESS, 0, waited + step)
        least = np.minimum(least, change)
    return waited >= _PATIENCE


def _missed_tolerance(job: str, tolerance: float, error: float) -> ConvergenceError:
    cause = f"the error stays at {error:.1e}" if error < UNKNOWN else "rounding errors are larger"
    return ConvergenceError(
        f"{job} missed the tolerance {tolerance:g}: {cause}. Loosen the tolerance; if kT is 0, a "
        "small kT also helps."
    )
