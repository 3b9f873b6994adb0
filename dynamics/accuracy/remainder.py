"""How far a sequence of results still is from its limit, judged by the `changes` between them.

The constants were chosen on the seeds of `scripts/calibration.py --tuning`.
"""

import math
from collections.abc import Mapping, Sequence

from dynamics.accuracy.solution import UNKNOWN

# Two cuts can agree by chance, so the last three changes all count, with these weights.
_WEIGHTS = (1.4, 0.35, 0.1)
_ALONE = 20.0  # the weight of a change that has none before it
_USUAL_RATE, _SLOWEST_RATE = 0.5, 0.8  # by which the changes shrink from cut to cut
_NEGLIGIBLE = 1 / 3  # of an error that cannot be lowered
_UNSEEN = 0.03  # of the tolerance: the errors of grids and solvers that all cuts share


def remaining_error(changes: Sequence[float], tolerance: float) -> float:
    """Unknown if the results do not settle, unless they scatter well within the `tolerance`."""
    if len(changes) < 2:
        error = _ALONE * sum(changes) + _UNSEEN * tolerance
        return error if changes and error <= tolerance else UNKNOWN
    rate = min(_rate(changes), _SLOWEST_RATE)
    weighted = (weight * change for weight, change in zip(_WEIGHTS, changes[::-1], strict=False))
    error = max(*weighted, changes[-1] * rate / (1 - rate)) + _UNSEEN * tolerance
    return error if rate < _SLOWEST_RATE or error <= tolerance else UNKNOWN


def cuts_needed(changes: Sequence[float], tolerance: float) -> float:
    """About how many more it takes to meet the `tolerance`."""
    if len(changes) < 3:
        return 1
    rate = min(max(_rate(changes), _USUAL_RATE), _SLOWEST_RATE)
    error = max(changes[-1], changes[-2] * rate) * rate / (1 - rate)
    return max(1, math.ceil(math.log(tolerance / max(error, tolerance), rate)))


def tiers_beyond(corrections: Mapping[int, float], last: int) -> float:
    """What the tiers after the `last` would add; unknown if no correction tells."""
    if last < 4 or last not in corrections:
        return UNKNOWN
    # The step to an odd tier is within a factor 2 of that to the next even one.
    return corrections[last] * (2 if last % 2 else 1)


def is_held_by_depth(of_cut: float, of_depth: float, tolerance: float) -> bool:
    """Whether `max_tier` leaves an error that misses the tolerance, and a wider cut cannot help."""
    if of_depth == UNKNOWN:
        return of_cut < tolerance
    return of_depth >= tolerance and of_cut < max(tolerance, _NEGLIGIBLE * of_depth)


def _rate(changes: Sequence[float]) -> float:
    """Over the last two or three."""
    later, earlier = sum(changes[1:][-2:]), sum(changes[:-1][-2:])
    return later / earlier if earlier else float(later > 0)
