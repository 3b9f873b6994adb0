"""Error control: compute on finer and finer grids until two successive results agree."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import ConvergenceError
from dynamics.grids.grid import Grid

DEFAULT_TOLERANCE = 1e-4
_FINEST = 1e-14
_PATIENCE = 3

Outcome = TypeVar("Outcome")


class Refined(NamedTuple, Generic[Outcome]):
    """`error` is the distance between the two: about that of `coarse`, and well above `fine`'s."""

    fine: Outcome
    coarse: Outcome
    error: float


def accuracies(tolerance: float, ratio: float = 20.0) -> Iterator[float]:
    """What each successive grid aims for."""
    accuracy = min(tolerance, 0.03)
    while accuracy >= _FINEST:
        yield accuracy
        accuracy /= ratio


def refine(
    outcomes: Iterator[Outcome],
    distance: Callable[[Outcome, Outcome], float],
    tolerance: float,
    job: str,
) -> Refined[Outcome]:
    coarse, best, stalled = next(outcomes, None), math.inf, 0
    for fine in outcomes:
        assert coarse is not None
        error = distance(fine, coarse)
        if error <= tolerance:
            return Refined(fine, coarse, error)
        stalled = 0 if error < best / 1.5 else stalled + 1
        coarse, best = fine, min(best, error)
        if stalled == _PATIENCE:
            break
    reached = f"the error stays at {best:.1e}" if best < math.inf else "rounding errors exceed it"
    raise ConvergenceError(
        f"{job} missed the tolerance {tolerance:g}: {reached}. Loosen the tolerance; if kT is 0 "
        "or a band is tabulated, a small kT or a smoother table also helps."
    )


def current_scale(currents: Array | float, coupling: float, tolerance: float) -> float:
    """The largest current or, where none flows, a small fraction of Γ that rounding stays below."""
    return max(float(np.abs(currents).max()), coupling * min(max(1e-10 / tolerance, 1e-6), 1e-2))


def observed_distance(
    fine: Array, coarse: Array, leads: int, coupling: float, tolerance: float
) -> float:
    """Between rows of (currents, density): currents relative to the largest, the rest absolutely."""
    change = np.abs(fine - coarse)
    scale = current_scale(fine[..., :leads], coupling, tolerance)
    return float(np.max([change[..., :leads].max() / scale, change[..., leads:].max()]))


def band_error(grids: Sequence[Grid], accuracy: float) -> float:
    """The error of a band fit that has stopped improving, which no comparison of grids would see."""
    worst = max(grid.band.mean_error for grid in grids)
    return worst if worst > accuracy else 0.0
