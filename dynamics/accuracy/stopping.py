"""What is left of a job that stops short: after Ctrl-C, or where it cannot meet its tolerance."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import UNKNOWN, Answer, Solution, Values
from dynamics.arrays import Array
from dynamics.diagnostics import Kind
from dynamics.errors import ConvergenceError, Interrupted, OutOfRoom, lacks_memory
from dynamics.limits import memory_limit
from dynamics.methods import Refinement

# How far a sequence of results still is from its limit, judged by the `changes` between them.
#
# The constants were chosen on the seeds of `scripts/calibration.py --tuning`.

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


# What the cuts so far foretell of those to come: their time, and whether they will fit.

LONG = 600.0  # seconds
FIRST_GLANCE = 5.0  # seconds; before that, the cuts are too small to tell
_DEARER = 3.0  # in time and in memory, from cut to cut
_WORTH_TRYING = 2**31  # bytes; so small a cut is solved even without hope
_LEEWAY = 2  # cuts: the forecast is rough, so there is hope a little beyond those that fit


def is_hopeless(cuts: float, memory: float) -> bool:
    """After a cut of `memory` bytes, with so many more `cuts` to go."""
    return cuts > _fitting(memory) + _LEEWAY and _DEARER * memory >= _WORTH_TRYING


def _fitting(memory: float) -> float:
    return math.log(memory_limit() / memory, _DEARER)


class Forecast:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._began = tolerance, time.monotonic()
        self._latest, self._has_warned = self._began, False

    def warn_if_long(self, cuts: float, error: float, memory: float) -> None:
        """Call it after each cut, as `is_hopeless`. It warns only once."""
        now, fitting = time.monotonic(), _fitting(memory)
        seconds, spent, self._latest = now - self._latest, now - self._began, now
        if self._has_warned or spent <= FIRST_GLANCE or cuts > fitting + _LEEWAY:
            return
        ahead = seconds * _DEARER * (_DEARER ** min(cuts, int(fitting)) - 1) / (_DEARER - 1)
        if spent + ahead > LONG:
            self._has_warned = True
            so_far = "not known yet" if error == UNKNOWN else f"{error:.1e} so far"
            warnings.warn(
                f"'converged' may take {ahead / 60:.0f} more minutes to meet the tolerance "
                f"{self._tolerance:g}. Its error is {so_far}. Ctrl-C keeps the best result.",
                stacklevel=2,
            )


def unfinished(stop: KeyboardInterrupt) -> list[Solution]:
    """The solution that was under way, if its question could keep any of it."""
    return [stop.partial] if isinstance(stop, Interrupted) and stop.partial else []


def unchecked(question: Question, solutions: list[Solution]) -> Answer | None:
    """After Ctrl-C, before any two had agreed: the finest of the solutions that came furthest."""
    if not solutions:
        return None

    def extent(solution: Solution) -> int:
        return sum(part.size for part in solution.values.without(question.optional).values())

    best = max(reversed(solutions), key=extent)
    values = best.values.without(question.optional)
    tier = best.method.depth if question.refinement is Refinement.TIERS else None
    return interrupted(
        question, Answer(values, unknown(question, values), UNKNOWN, solutions, best), tier
    )


def unknown(question: Question, values: Values) -> Values:
    return Values({part: x + UNKNOWN for part, x in question.sizes(values).items()})


def interrupted(question: Question, best: Answer, tier: int | None) -> Answer:
    name = question.request.method.name
    return replace(best, shortfall=Kind.INTERRUPTED(method=name, tier=tier, error=best.error))


def missed(
    question: Question, best: Answer, tier: int, obstacles: Sequence[Exception]
) -> ConvergenceError:
    """With the `best` answer as its `partial`. The `obstacles` say why there is no better one."""
    request, remedy = question.request, " ".join(map(str, obstacles))
    shortfall = Kind.MISSED(
        method=request.method.name,
        tolerance=request.tolerance,
        tier=tier,
        error=best.error,
        remedy=remedy,
    )
    miss = failure(shortfall.sentence, *obstacles)
    miss.partial = replace(best, shortfall=shortfall)
    return miss


def failure(message: str, *causes: BaseException) -> ConvergenceError:
    """One that still tells if any of its `causes` was a lack of memory."""
    return (OutOfRoom if any(map(lacks_memory, causes)) else ConvergenceError)(message)


def error_so_far(error: float) -> str:
    """For the label of a progress bar."""
    return "" if error == UNKNOWN else f", error {error:.1e} so far"
