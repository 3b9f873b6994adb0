"""The loop of error control, for one point or a batch: go finer until two results agree.

It knows nothing of what is solved. Its decisions see only the `changes` from each result to the
next, which hold a number for every value of every point.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dynamics.accuracy.solution import UNKNOWN, Magnitudes, largest_share
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError

RATIO = 20.0  # by which each accuracy is usually finer than the last
_ROUGHEST, _FINEST = 0.03, 1e-14
_LUCK = 3.0  # by so much a change may be smaller than an earlier one foretells, and be believed
_SHARED = 2.0  # times the accuracy of the finer result: an error that comparing does not show
_PROGRESS = 1.5  # a change must be so much below the least so far, or it has stalled
_PATIENCE = 3  # so many factors of `RATIO` without progress are hopeless

Outcome = TypeVar("Outcome")


class Refined(NamedTuple, Generic[Outcome]):
    """The `uncertainties` are about those of `coarse`, and well above those of `fine`."""

    fine: Outcome
    coarse: Outcome
    uncertainties: Array
    errors: Array  # of each point
    errors_on_floors: Array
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
    """Ever better ones, until each point of an array of this `shape` is done or has stalled.

    `solve(accuracy, coarser, unsettled)` need only solve anew the points that are unsettled.
    """
    if len(accuracies) < 2:
        raise missed_tolerance("The job", tolerance, UNKNOWN)
    unsettled, uncertainties, shared = np.ones(shape, bool), np.array(UNKNOWN), np.ones(shape)
    fine, changes = solve(accuracies[0], None, unsettled), list[Array]()
    for accuracy in accuracies[1:]:
        coarse, fine = fine, solve(accuracy, fine, unsettled)
        changes.append(change(fine, coarse))
        estimate = guarded_change(changes, accuracies) if guarded else changes[-1]
        uncertainties = np.where(unsettled[..., None], estimate, uncertainties)
        of = magnitudes(fine)
        shared = np.where(unsettled, min(_SHARED * accuracy, tolerance / 2), shared)
        errors, on_floors = of.error(uncertainties), of.error_on_floors(uncertainties)
        yield Refined(fine, coarse, uncertainties, errors, on_floors, shared)
        given = of.given(uncertainties)
        steps = [largest_share(x, given) for x in changes]
        is_hopeless = has_stalled(steps, accuracies, guarded) & ~(steps[-1] <= tolerance)
        unsettled = unsettled & ~(errors <= tolerance) & ~is_hopeless
        if not unsettled.any():
            return


def falling_accuracies(
    first: float, ratio: float = RATIO, rough_first: bool = False
) -> list[float]:
    """From `first` down to rounding. With `rough_first`, one more goes before it."""
    accuracy, found = min(first, _ROUGHEST) * (ratio if rough_first else 1), []
    while accuracy >= _FINEST:
        found.append(accuracy)
        accuracy /= ratio
    return found


def guarded_change(changes: Sequence[Array], accuracies: Sequence[float]) -> Array:
    """With few numbers to compare, two results agree by chance about once in a hundred jobs.

    So the change before the last, and any others within a factor `RATIO` in accuracy, must foretell
    a small error too. Each change is about the error of the coarser of its two results.
    """
    last = len(changes) - 1
    window = [n for n in range(last) if accuracies[n] < 1.01 * RATIO * accuracies[last]]
    foretold = [
        changes[n] * accuracies[last] / accuracies[n] / _LUCK for n in window or range(last)[-1:]
    ]
    return np.max([changes[-1], *foretold], axis=0) if foretold else changes[-1] + UNKNOWN


def has_stalled(changes: Sequence[Array], accuracies: Sequence[float], guarded: bool) -> Array:
    """Guarded steps may be far smaller than `RATIO`, and then count for less than one."""
    least, waited = np.array(UNKNOWN), np.array(0.0)
    for change, (coarse, fine) in zip(changes, pairwise(accuracies), strict=False):
        step = min(math.log(coarse / fine, RATIO) + 1e-9, 1) if guarded else 1
        waited = np.where(change < least / _PROGRESS, 0, waited + step)
        least = np.minimum(least, change)
    return waited >= _PATIENCE


def error_of(refined: Refined[Any], tolerance: float, job: str) -> float:
    """That of a single point, or on its floors if only those are met; else `ConvergenceError`."""
    if not refined.errors_on_floors <= tolerance:
        raise missed_tolerance(job, tolerance, float(refined.errors_on_floors))
    return float(refined.errors if refined.errors <= tolerance else refined.errors_on_floors)


def missed_tolerance(job: str, tolerance: float, error: float) -> ConvergenceError:
    cause = f"the error stays at {error:.1e}" if error < UNKNOWN else "rounding errors are larger"
    return ConvergenceError(
        f"{job} missed the tolerance {tolerance:g}: {cause}. Loosen the tolerance; if kT is 0, a "
        "small kT also helps."
    )
