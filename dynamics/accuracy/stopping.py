"""When to stop refining, and what is left of a job that stops short.

`converged` solves ever wider *cuts*, which are sets of auxiliary density operators (see `cuts.py`).
If a value changed by d_n at the last cut, and the changes shrink by the rate r from cut to cut, its
distance from the limit is estimated as

    max(1.4 d_n, 0.35 d_(n−1), 0.1 d_(n−2), d_n r/(1 − r))

The last term is what remains of a geometric series. The same rate foretells how many more cuts are
needed, and so whether they will fit in memory and how long they will take.

The functions from `unfinished` on serve all methods. They make an answer out of whatever is there
after Ctrl-C, or when the tolerance cannot be met.
"""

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

# The constants of the error estimate were chosen on the seeds of `scripts/calibration.py --tuning`.
# Larger weights make the error bar hold more often, and take more cuts to meet a tolerance.
#
# Two cuts can agree by chance, so the last three changes all count, the latest first.
_WEIGHTS = (1.4, 0.35, 0.1)
_ALONE = 20.0  # the weight of a change that has none before it
_USUAL_RATE = 0.5  # a forecast does not count on the changes to shrink faster than this
_SLOWEST_RATE = 0.8  # changes that shrink more slowly than this do not count as settling
_NEGLIGIBLE = 1 / 3  # of an error that cannot be lowered: a cut's error that is not worth lowering
_UNSEEN = 0.03  # of the tolerance: the errors of grids and solvers that all cuts share

LONG = 600.0  # seconds; a job that may take longer gives a warning
FIRST_GLANCE = 5.0  # seconds; before that, the cuts are too small to tell how long it will take
_COST_RATIO = 3.0  # each cut takes about so many times the time and the memory of the last
_WORTH_TRYING = 2**31  # bytes; a smaller cut is solved even without hope of meeting the tolerance
_LEEWAY = 2  # cuts; the forecast is rough, so there is hope a little beyond those that fit


def remaining(changes: Sequence[Array], errors: Sequence[float], unseen: Array) -> Array:
    """Return the absolute uncertainty of each value, by the formula at the top of this file.

    Args:
        changes: the absolute change of each value from cut to cut, the latest last.
        errors: each of those changes as one relative number, which gives the rate.
        unseen: the tolerance times the size of each value. A small share of it is added, for the
            errors that all cuts have in common.
    """
    if len(changes) < 2:
        return _ALONE * changes[0] + _UNSEEN * unseen
    rate = min(_rate(errors), _SLOWEST_RATE)
    weighted = [weight * change for weight, change in zip(_WEIGHTS, changes[::-1], strict=False)]
    return np.max([*weighted, changes[-1] * rate / (1 - rate)], axis=0) + _UNSEEN * unseen


def is_settling(errors: Sequence[float]) -> bool:
    """Tell whether the relative changes, `errors`, shrink fast enough to be extrapolated.

    If not, what `remaining` gives is believed only if it is within the tolerance.
    """
    return len(errors) > 1 and _rate(errors) < _SLOWEST_RATE


def cuts_needed(changes: Sequence[float], tolerance: float) -> float:
    """Return about how many more cuts meet the `tolerance`, after these relative `changes`."""
    if len(changes) < 3:
        return 1
    rate = min(max(_rate(changes), _USUAL_RATE), _SLOWEST_RATE)
    error = max(changes[-1], changes[-2] * rate) * rate / (1 - rate)
    return max(1, math.ceil(math.log(tolerance / max(error, tolerance), rate)))


def tiers_beyond(correction: Values, last: int) -> Values:
    """Estimate what the tiers after the `last` would add, from the sizes of its `correction`."""
    # The step to an odd tier is within a factor 2 of that to the next even one.
    factor = 2 if last % 2 else 1
    return Values({part: sizes * factor for part, sizes in correction.items()})


def is_past_help(of_cut: float, total: float, tolerance: float) -> bool:
    """Tell whether the `total` error misses the tolerance for reasons that no wider cut can mend.

    `of_cut` is the part of that error which a wider cut would lower.
    """
    if total == UNKNOWN:
        return of_cut < tolerance
    rest = total - of_cut
    return rest >= tolerance and of_cut < max(tolerance, _NEGLIGIBLE * rest)


def is_hopeless(cuts: float, memory: float) -> bool:
    """Tell whether to give up, with so many more `cuts` to go after one of `memory` bytes."""
    return cuts > _cuts_that_fit(memory) + _LEEWAY and _COST_RATIO * memory >= _WORTH_TRYING


class Forecast:
    """A clock on the cuts of one job, which warns if the job is going to take long."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._began = time.monotonic()
        self._latest = self._began  # when the last cut was finished
        self._has_warned = False

    def warn_if_long(self, cuts: float, error: float, memory: float) -> None:
        """Warn, only once, if so many more `cuts` would take the job beyond `LONG` seconds.

        Call this after each cut, with the `error` so far and the bytes of `memory` that the cut
        took.
        """
        now = time.monotonic()
        fitting = _cuts_that_fit(memory)
        last_cut_took = now - self._latest
        spent = now - self._began
        self._latest = now
        if self._has_warned or spent <= FIRST_GLANCE or cuts > fitting + _LEEWAY:
            return
        # The times of the cuts to come form a geometric series.
        growth = _COST_RATIO ** min(cuts, int(fitting))
        ahead = last_cut_took * _COST_RATIO * (growth - 1) / (_COST_RATIO - 1)
        if spent + ahead > LONG:
            self._has_warned = True
            so_far = "not known yet" if error == UNKNOWN else f"{error:.1e} so far"
            warnings.warn(
                f"'converged' may take {ahead / 60:.0f} more minutes to meet the tolerance "
                f"{self._tolerance:g}. Its error is {so_far}. Ctrl-C keeps the best result.",
                stacklevel=2,
            )


def unfinished(stop: KeyboardInterrupt) -> list[Solution]:
    """Return the solution that Ctrl-C cut short, in a list that is empty if none of it was kept."""
    return [stop.partial] if isinstance(stop, Interrupted) and stop.partial else []


def unchecked(question: Question, solutions: list[Solution]) -> Answer | None:
    """Return an answer of unknown error, for a job interrupted before two solutions agreed.

    It holds the finest of the `solutions` that came furthest. Without any, the answer is None.
    """
    if not solutions:
        return None

    def extent(solution: Solution) -> int:
        return sum(part.size for part in solution.values.without(question.optional).values())

    best = max(reversed(solutions), key=extent)
    values = best.values.without(question.optional)
    tier = best.method.depth if question.refinement is Refinement.TIERS else None
    answer = Answer(values, unknown(question, values), UNKNOWN, solutions, best)
    return interrupted(question, answer, tier)


def unknown(question: Question, values: Values) -> Values:
    """Return uncertainties for the `values` that are all `UNKNOWN`."""
    return Values({part: sizes + UNKNOWN for part, sizes in question.sizes(values).items()})


def interrupted(question: Question, best: Answer, tier: int | None) -> Answer:
    """Return the `best` answer, marked as interrupted at this `tier`."""
    name = question.request.method.name
    return replace(best, shortfall=Kind.INTERRUPTED(method=name, tier=tier, error=best.error))


def missed(
    question: Question, best: Answer, tier: int, obstacles: Sequence[Exception]
) -> ConvergenceError:
    """Return the exception for a missed tolerance, with the `best` answer as its `partial`.

    That answer goes up to `tier`, and the `obstacles` say why there is no better one.
    """
    request = question.request
    remedy = " ".join(map(str, obstacles))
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
    """Return a `ConvergenceError`, which is an `OutOfRoom` if any of its `causes` lacked memory."""
    return (OutOfRoom if any(map(lacks_memory, causes)) else ConvergenceError)(message)


def error_so_far(error: float) -> str:
    """Return the words on the `error` that end the label of a progress bar, if it is known."""
    return "" if error == UNKNOWN else f", error {error:.1e} so far"


def _rate(changes: Sequence[float]) -> float:
    """Return the factor by which the last two or three `changes` shrink from cut to cut."""
    later = sum(changes[1:][-2:])
    earlier = sum(changes[:-1][-2:])
    if not earlier:
        return 1.0 if later > 0 else 0.0
    return later / earlier


def _cuts_that_fit(memory: float) -> float:
    """Return how many more cuts would fit in memory, after one of `memory` bytes."""
    return math.log(memory_limit() / memory, _COST_RATIO)
