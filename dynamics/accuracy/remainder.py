"""How far a sequence of results still is from its limit, judged by the `changes` between them.

The constants were chosen on the seeds of `scripts/calibration.py --tuning`.
"""

import math
from collections.abc import Sequence

import numpy as np

from dynamics.accuracy.solution import UNKNOWN, Values
from dynamics.arrays import Array

# Two cuts can agree by chance, so the last three changes all count, with these weights.
_WEIGHTS = (1.4, 0.35, 0.1)
_ALONE = 20.0  # the weight of a change that has none before it
_USUAL_RATE, _SLOWEST_RATE = 0.5, 0.8  # by which the changes shrink from cut to cut
_NEGLIGIBLE = 1 / 3  # of an error that cannot be lowered
_UNSEEN = 0.03  # of the tolerance: the errors of grids and solvers that all cuts share


def remaining(changes: Sequence[Array], errors: Sequence[float], unseen: Array) -> Array:
    """The uncertainty of each value. `errors` are the changes as the tolerance counts them.

    `unseen` is the tolerance times the size of each value.
    """
    if len(changes) < 2:
        return _ALONE * changes[0] + _UNSEEN * unseen
    rate = min(_rate(errors), _SLOWEST_RATE)
    weighted = [weight * change for weight, change in zip(_WEIGHTS, changes[::-1], strict=False)]
    return np.max([*weighted, changes[-1] * rate / (1 - rate)], axis=0) + _UNSEEN * unseen


def is_settling(errors: Sequence[float]) -> bool:
    """If not, what `remaining` gives is believed only if it is within the tolerance."""
    return len(errors) > 1 and _rate(errors) < _SLOWEST_RATE


def cuts_needed(changes: Sequence[float], tolerance: float) -> float:
    """About how many more it takes to meet the `tolerance`."""
    if len(changes) < 3:
        return 1
    rate = min(max(_rate(changes), _USUAL_RATE), _SLOWEST_RATE)
    error = max(changes[-1], changes[-2] * rate) * rate / (1 - rate)
    return max(1, math.ceil(math.log(tolerance / max(error, tolerance), rate)))


def tiers_beyond(correction: Values, last: int) -> Values:
    """What the tiers after the `last` would add, from the sizes of its own correction."""
    # The step to an odd tier is within a factor 2 of that to the next even one.
    return Values({part: x * (2 if last % 2 else 1) for part, x in correction.items()})


def is_past_help(of_cut: float, total: float, tolerance: float) -> bool:
    """Whether the `total` error misses the tolerance for reasons that no wider cut can mend."""
    if total == UNKNOWN:
        return of_cut < tolerance
    rest = total - of_cut
    return rest >= tolerance and of_cut < max(tolerance, _NEGLIGIBLE * rest)


def _rate(changes: Sequence[float]) -> float:
    """Over the last two or three."""
    later, earlier = sum(changes[1:][-2:]), sum(changes[:-1][-2:])
    return later / earlier if earlier else float(later > 0)
