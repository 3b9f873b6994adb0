"""Error control for a fixed deep tier: tier 2 on a fine grid, plus corrections from deeper ones.

With y_n(g) for the values of tier n on the grid g, the answer of `heom6`, for example, is

    y_2(g) + [y_4(g′) − y_2(g′)] + [y_6(g″) − y_4(g″)]

Each bracket is a *correction*: the difference of two tiers on the same grid. It is small, so few
nodes give it well enough. Tiers are added two at a time, since an odd one can be worse than the one
before. Each correction is first solved on two grids, whose difference is its uncertainty. Then the
most uncertain one gets a finer grid, until the sum of all uncertainties meets the tolerance.

The cuts of `converged`, if limited to the same depth, give the same tier. But they take twice as
long at a tolerance of 1e-2, and seven to a hundred times as long at 1e-4.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from dynamics.accuracy.grids import LARGER, SMALLER, last_needed_accuracy
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import (
    CHEAP,
    UNKNOWN,
    Answer,
    Magnitudes,
    Solution,
    Values,
    largest_share,
    pooled,
)
from dynamics.accuracy.stopping import (
    error_so_far,
    failure,
    interrupted,
    missed,
    tiers_beyond,
    unfinished,
    unknown,
)
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.limits import memory_limit, require_memory
from dynamics.methods import HEOM

_MOST_GRIDS = 16  # a correction that has not settled on so many grids is given up
# The first correction usually has this relative size at Γ ≥ 3 kT, and each further one is smaller
# by the second factor. They only choose the first grid: too small a guess takes more grids, and too
# large a one takes needless nodes.
_FIRST_CORRECTION = 0.1
_NEXT_CORRECTION = 0.04
_SHARE = 0.5  # of the tolerance: the error that the first grid of a correction is chosen to leave
_FINEST_START = 1e-12  # the accuracy from which the grids start, at the tightest tolerances
_PRECISION = 1 / 6  # of the tolerance: the precision of a correction's first solves
# The precision falls by this factor from grid to grid. The solves' own errors would otherwise keep
# the difference of two grids from shrinking.
_FINER_SOLVES = 0.7
_NEGLIGIBLE = 0.2  # of an error that cannot be lowered: one that is not worth lowering either


def add_tiers(question: Question, base: Answer) -> Answer:
    """Return the answer at the requested depth, from the `base` answer at tier 2.

    A `ConvergenceError` or an `Interrupted` holds the best answer so far in `partial`. A miss has
    none if it did not reach that depth.
    """
    request = question.request
    tiers = _Tiers(question, base)
    try:
        while tiers.depth < request.depth and tiers.deepen():
            pass
        while tiers.depth == request.depth and tiers.refine_worst():
            pass
    except KeyboardInterrupt as stop:
        best = replace(tiers.best, solutions=[*tiers.latest_solutions(), *unfinished(stop)])
        raise Interrupted(interrupted(question, best, max(best.tiers, default=2))) from None
    if tiers.best.error <= request.tolerance:
        return tiers.best
    if (on_floors := tiers.error_on_floors) <= request.tolerance:
        return replace(tiers.best, error=on_floors)
    miss = missed(question, tiers.best, tiers.depth, tiers.obstacles)
    if tiers.depth < request.depth:  # A lower tier is another method, and so no partial result.
        miss.partial = None
    raise miss


def worth_refining(errors: Sequence[float], total: float, tolerance: float) -> bool:
    """Tell whether to lower the largest of the corrections' `errors`.

    The rest of the `total` error cannot be lowered. If that rest misses the `tolerance` by itself,
    only an error that matters beside it is worth the work.
    """
    if total <= tolerance or not any(errors):
        return False
    rest = total - sum(errors)
    return rest < tolerance or max(errors) > _NEGLIGIBLE * rest


def require_room_for_tiers(question: Question) -> None:
    """Refuse a tier whose corrections would not fit, and name the deepest that would."""
    request = question.request
    accuracy = last_needed_accuracy(question)
    needs = {depth: _memory_up_to(question, depth) for depth in range(request.depth, 2, -1)}
    needs[2] = 0.0 if accuracy is None else question.memory(question.method, accuracy)
    remedy = SMALLER
    if fitting := [depth for depth, size in needs.items() if size <= memory_limit()]:
        remedy = (
            f"The deepest tier that would fit is {fitting[0]}: use '{HEOM[fitting[0]].name}'. A "
            "looser tolerance or a higher kT needs fewer nodes."
        )
    job = f"'{request.method.name}' at the tolerance {request.tolerance:g}"
    require_memory(needs[request.depth], job, remedy)


class _Correction:
    """The difference between the tiers `high` and `low`, on ever finer grids."""

    def __init__(self, low: int, high: int, accuracies: Iterator[float]) -> None:
        self.low = low
        self.high = high
        self.accuracies = list(islice(accuracies, _MOST_GRIDS))
        self.grids_solved = 0
        self.pairs: list[tuple[Solution, Solution]] = []  # both tiers, on the last two grids
        # The error of the tier `low`, whose value is known, over a grid's nominal accuracy. It is
        # large in blockade, where a rough grid leaks more current than truly flows.
        self.sensitivity = 0.0
        self.obstacle: Exception | None = None  # why there can be no finer grid

    @property
    def finest(self) -> Solution:
        """The solution of the tier `high` on the finest grid so far."""
        return self.pairs[-1][1]

    @property
    def values(self) -> Values:
        """The correction on the finest grid so far."""
        low, high = self.pairs[-1]
        return high.values - low.values

    @property
    def change(self) -> Values:
        """The difference of the correction between its last two grids."""
        low, high = self.pairs[0]
        return self.values - (high.values - low.values)


class _Tiers:
    """The corrections that were added to a `base`, and the `best` answer that they give."""

    def __init__(self, question: Question, base: Answer) -> None:
        self._question = question
        self._request = question.request
        self._base = base
        self._corrections: list[_Correction] = []
        # The last few solutions of each tier are kept, since a tier is part of two corrections.
        self._latest: dict[int, list[Solution]] = {}
        self.obstacles: list[Exception] = []
        self.best = self._answer()

    @property
    def depth(self) -> int:
        return self._corrections[-1].high if self._corrections else 2

    @property
    def error_on_floors(self) -> float:
        return float(self._magnitudes().error_on_floors(self.best.uncertainties.flat()))

    def latest_solutions(self) -> list[Solution]:
        """Return the latest solutions of all tiers, even of a correction that is under way."""
        return [*self._base.solutions, *chain(*self._latest.values())]

    def deepen(self) -> bool:
        """Add the next correction, on two grids. Return False if that cannot be done."""
        high = min(self.depth + 2, self._request.depth)
        new = _Correction(self.depth, high, _accuracies(self._question, high))
        if not (self._has_room(new, 1) and self._add_grid(new) and self._add_grid(new)):
            return False
        self._corrections.append(new)
        self.best = self._answer()
        return True

    def refine_worst(self) -> bool:
        """Try a finer grid for the most uncertain correction. Return False if none is worth it."""
        tolerance = self._request.tolerance
        magnitudes = self._magnitudes().effective(self.best.uncertainties.flat())
        errors = {}
        for correction in self._corrections:
            if correction.obstacle is None:
                uncertainties = self._uncertainties(correction).only(self.best.values)
                errors[correction] = float(largest_share(uncertainties.flat(), magnitudes))
        if not worth_refining(list(errors.values()), self.best.error, tolerance):
            return False
        worst = max(errors, key=errors.__getitem__)
        if self.error_on_floors <= tolerance and self._is_costly(worst):
            return False
        self._add_grid(worst)
        self.best = self._answer()
        return True

    def _magnitudes(self) -> Magnitudes:
        return self._question.flat_magnitudes(self.best.values, self.best.values)

    def _is_costly(self, correction: _Correction) -> bool:
        return self._question.memory(HEOM[correction.high], correction.finest.accuracy) > CHEAP / 2

    def _has_room(self, correction: _Correction, grid: int) -> bool:
        """Tell whether the `correction` can go on to the grid with this index. If not, note why."""
        tier = correction.high
        try:
            if grid >= len(correction.accuracies):
                raise ConvergenceError(
                    f"The correction of tier {tier} does not settle on finer grids."
                )
            size = self._question.memory(HEOM[tier], correction.accuracies[grid])
            job = f"A finer grid for tier {tier}" if grid > 1 else f"Tier {tier}"
            require_memory(size, job, LARGER)
        except (InputError, ConvergenceError) as obstacle:
            self._block(correction, obstacle)
        return correction.obstacle is None

    def _add_grid(self, correction: _Correction) -> bool:
        """Solve both tiers of the `correction` on its next grid, and tell whether that worked."""
        if not self._has_room(correction, correction.grids_solved):
            return False
        try:
            low = self._solved(correction.low, correction)
            high = self._solved(correction.high, correction)
        except (ConvergenceError, MemoryError) as error:
            reason = str(error) or "It ran out of memory."
            self._block(correction, failure(f"Tier {correction.high} failed. {reason}", error))
            return False
        correction.pairs = [*correction.pairs[-1:], (low, high)]
        correction.grids_solved += 1
        earlier = (other.values for other in self._corrections if other.high <= correction.low)
        error_of_low = self._size(low.values - sum(earlier, self._base.values))
        correction.sensitivity = max(correction.sensitivity, error_of_low / low.accuracy)
        return True

    def _solved(self, tier: int, correction: _Correction) -> Solution:
        """Return the solution of `tier` on the next grid of the `correction`.

        It is reused if the correction before or after this one has solved it already.
        """
        grid = correction.grids_solved
        accuracy = correction.accuracies[grid]
        latest = self._latest.setdefault(tier, [])
        if known := [solution for solution in latest if solution.accuracy == accuracy]:
            return known[0]
        precision = _PRECISION * self._request.tolerance * _FINER_SOLVES ** max(grid - 1, 0)
        resolution = self._question.resolution(HEOM[tier], accuracy, precision, self._base.values)
        label = f"{self._request.method.name}, tier {correction.high}, grid {grid + 1}"
        solution = self._question.solve(resolution, label + error_so_far(self.best.error))
        latest[:] = [*latest[-3:], solution]
        return solution

    def _block(self, correction: _Correction, obstacle: Exception) -> None:
        """Note the `obstacle` that keeps the `correction` from any finer grid."""
        # The traceback would keep the arrays of a failed solve alive.
        correction.obstacle = obstacle.with_traceback(None)
        self.obstacles.append(obstacle)

    def _values(self) -> Values:
        return sum((correction.values for correction in self._corrections), self._base.values)

    def _size(self, change: Values) -> float:
        return self._question.relative_size(change, self._values())

    def _uncertainties(self, correction: _Correction) -> Values:
        """Return the absolute uncertainties of a `correction`, from its last two grids.

        Two grids can agree by chance, so the correction counts as no more exact, relative to
        itself, than its finer grid.
        """
        question = self._question
        margin = 2 if question.has_few_values else 1
        roughness = correction.finest.accuracy * max(1, margin * correction.sensitivity)
        sizes = question.sizes(correction.values)
        changes = question.sizes(correction.change)
        return Values(
            {part: np.maximum(changes[part], roughness * sizes[part]) for part in changes}
        )

    def _answer(self) -> Answer:
        """Return the base plus all corrections. Short of the full depth, its error is unknown."""
        question = self._question
        base = self._base
        corrections = self._corrections
        tiers = {correction.high: self._size(correction.values) for correction in corrections}
        uncertainties = sum(map(self._uncertainties, corrections), base.uncertainties)
        values = self._values().only(uncertainties)
        # `converged` comes this way only for a result from a file of format 2.
        if self._request.method.error_covers_truncation and corrections:
            uncertainties += tiers_beyond(question.sizes(corrections[-1].values), self.depth)
        flat = question.with_imbalances(uncertainties, values).flat()
        magnitudes = question.flat_magnitudes(values, values)
        sizes = question.sizes(values).flat()
        error = float(magnitudes.error(flat))
        uncertainties = uncertainties.shaped(pooled(flat, sizes, magnitudes.error_on_floors(flat)))
        if self.depth < self._request.depth or not corrections:
            error = UNKNOWN
            uncertainties = unknown(question, values)
        used = dict.fromkeys(
            solution for correction in corrections for solution in chain(*correction.pairs)
        )
        deepest = corrections[-1].finest if corrections else base.deepest
        return Answer(values, uncertainties, error, [*base.solutions, *used], deepest, tiers)


def _memory_up_to(question: Question, depth: int) -> float:
    """Return the bytes that the largest correction up to `depth` takes on its second grid.

    Every correction needs that grid, since the first alone tells nothing of its error.
    """
    return max(
        question.memory(HEOM[tier], accuracy)
        for tier in (*range(4, depth, 2), depth)
        for accuracy in islice(_accuracies(question, tier), 1, 2)
    )


def _accuracies(question: Question, tier: int) -> Iterator[float]:
    """Yield the accuracies of the grids for the correction up to `tier`.

    They start where the accuracy times the correction's expected size is a share of the tolerance.
    """
    kT = min(lead.kT for lead in question.request.device.leads)
    # Corrections are smaller between warm leads, by (Γ/3kT)² for each pair of tiers.
    strength = min(1.0, (question.scales.coupling / (3 * kT)) ** 2) if kT else 1.0
    expected = _FIRST_CORRECTION * strength * (_NEXT_CORRECTION * strength) ** ((tier - 3) // 2)
    first = _SHARE * question.request.tolerance / expected
    return question.correction_accuracies(HEOM[tier], max(first, _FINEST_START))
