"""Error control for a fixed deep tier: tier 2 on a fine grid, plus corrections from deeper ones.

A correction is the difference of two tiers on the same grid. It is small, so few nodes give it
well enough. Tiers are added two at a time, since an odd one can be worse than the one before.

Capped cuts in balanced modes give the same tier, but take twice as long at a tolerance of 1e-2,
and seven to a hundred times as long at 1e-4.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from dynamics.accuracy.grids import SMALLER, last_needed_accuracy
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

_MOST_GRIDS = 16  # of one correction
_FIRST_CORRECTION, _NEXT_CORRECTION = 0.1, 0.04  # their usual size at Γ ≥ 3 kT, and their ratio
_SHARE = 0.5  # of the tolerance: what the first grid of a correction aims for
_PRECISION = 1 / 6  # of the tolerance: that of its solves
_FINER_SOLVES = 0.7  # from grid to grid; their difference would otherwise stall
_NEGLIGIBLE = 0.2  # of an error that cannot be lowered: one that is not worth lowering either
_LARGER = "Loosen the tolerance, raise kT, or use a larger machine."


def add_tiers(question: Question, base: Answer) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    tiers, request = _Tiers(question, base), question.request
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
    if tiers.depth < request.depth:  # a lower tier is another method
        miss.partial = None
    raise miss


def worth_refining(errors: Sequence[float], total: float, tolerance: float) -> bool:
    """Whether to lower the largest of these `errors`; the rest of the `total` cannot be lowered."""
    if total <= tolerance or not any(errors):
        return False
    rest = total - sum(errors)
    return rest < tolerance or max(errors) > _NEGLIGIBLE * rest


def require_room_for_tiers(question: Question) -> None:
    """Refuse a tier whose corrections would not fit, and name the deepest that would."""
    request, accuracy = question.request, last_needed_accuracy(question)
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


def _memory_up_to(question: Question, depth: int) -> float:
    """On the second grid of each correction, since the first alone tells nothing."""
    return max(
        question.memory(HEOM[tier], accuracy)
        for tier in (*range(4, depth, 2), depth)
        for accuracy in islice(_accuracies(question, tier), 1, 2)
    )


def _accuracies(question: Question, tier: int) -> Iterator[float]:
    """The grids of the correction up to `tier`, from the first that may suit its expected size."""
    kT = min(lead.kT for lead in question.request.device.leads)
    strength = min(1.0, (question.scales.coupling / (3 * kT)) ** 2) if kT else 1.0
    expected = _FIRST_CORRECTION * strength * (_NEXT_CORRECTION * strength) ** ((tier - 3) // 2)
    first = _SHARE * question.request.tolerance / expected
    return question.correction_accuracies(HEOM[tier], max(first, 1e-12))


class _Correction:
    """From the tier `low` to the tier `high`, on ever finer grids."""

    def __init__(self, low: int, high: int, accuracies: Iterator[float]) -> None:
        self.low, self.high = low, high
        self.accuracies = list(islice(accuracies, _MOST_GRIDS))
        self.grids = 0  # that were solved
        self.pairs: list[tuple[Solution, Solution]] = []  # on the last two of them
        # The error of the tier `low`, whose value is known, over a grid's nominal accuracy. It is
        # large in blockade, where a rough grid leaks more current than truly flows.
        self.sensitivity = 0.0
        self.obstacle: Exception | None = None  # why there can be no finer grid

    @property
    def values(self) -> Values:
        low, high = self.pairs[-1]
        return high.values - low.values

    @property
    def change(self) -> Values:
        low, high = self.pairs[0]
        return self.values - (high.values - low.values)


class _Tiers:
    """The corrections that were added to a `base`, and the `best` answer that they give."""

    def __init__(self, question: Question, base: Answer) -> None:
        self._question, self._base, self._request = question, base, question.request
        self._corrections: list[_Correction] = []
        self._latest: dict[int, list[Solution]] = {}  # by tier; each is part of two corrections
        self.obstacles: list[Exception] = []
        self.best = self._answer()

    @property
    def depth(self) -> int:
        return self._corrections[-1].high if self._corrections else 2

    @property
    def error_on_floors(self) -> float:
        return float(self._magnitudes().error_on_floors(self.best.uncertainties.flat()))

    def latest_solutions(self) -> list[Solution]:
        """Those of a correction that is under way too."""
        return [*self._base.solutions, *chain(*self._latest.values())]

    def deepen(self) -> bool:
        """Add the next correction, on two grids; False if that cannot be done."""
        high = min(self.depth + 2, self._request.depth)
        new = _Correction(self.depth, high, _accuracies(self._question, high))
        if not (self._has_room(new, 1) and self._add_grid(new) and self._add_grid(new)):
            return False
        self._corrections.append(new)
        self.best = self._answer()
        return True

    def refine_worst(self) -> bool:
        """Give the correction with the largest error a finer grid; False if none is worth it."""
        tolerance, magnitudes = self._request.tolerance, self._magnitudes()
        given = magnitudes.given(self.best.uncertainties.flat())
        errors = {
            x: float(largest_share(self._uncertainties(x).only(self.best.values).flat(), given))
            for x in self._corrections
            if x.obstacle is None
        }
        if not worth_refining(list(errors.values()), self.best.error, tolerance):
            return False
        worst = max(errors, key=errors.__getitem__)
        if self.error_on_floors <= tolerance and self._is_dear(worst):
            return False
        self._add_grid(worst)
        self.best = self._answer()
        return True

    def _magnitudes(self) -> Magnitudes:
        return self._question.flat_magnitudes(self.best.values, self.best.values)

    def _is_dear(self, correction: _Correction) -> bool:
        accuracy = correction.pairs[-1][1].accuracy
        return self._question.memory(HEOM[correction.high], accuracy) > CHEAP / 2

    def _has_room(self, correction: _Correction, grid: int) -> bool:
        tier = correction.high
        try:
            if grid >= len(correction.accuracies):
                raise ConvergenceError(
                    f"The correction of tier {tier} does not settle on finer grids."
                )
            size = self._question.memory(HEOM[tier], correction.accuracies[grid])
            require_memory(
                size, f"{'A finer grid for tier' if grid > 1 else 'Tier'} {tier}", _LARGER
            )
        except (InputError, ConvergenceError) as obstacle:
            self._block(correction, obstacle)
        return correction.obstacle is None

    def _add_grid(self, correction: _Correction) -> bool:
        if not self._has_room(correction, correction.grids):
            return False
        try:
            low, high = (self._solved(x, correction) for x in (correction.low, correction.high))
        except (ConvergenceError, MemoryError) as error:
            reason = str(error) or "It ran out of memory."
            self._block(correction, failure(f"Tier {correction.high} failed. {reason}", error))
            return False
        correction.pairs = [*correction.pairs[-1:], (low, high)]
        correction.grids += 1
        below = (x.values for x in self._corrections if x.high <= correction.low)
        lag = self._size(low.values - sum(below, self._base.values))
        correction.sensitivity = max(correction.sensitivity, lag / low.accuracy)
        return True

    def _solved(self, tier: int, correction: _Correction) -> Solution:
        """On the next grid of the `correction`. The one before or after it may have that too."""
        grid, accuracy = correction.grids, correction.accuracies[correction.grids]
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
        correction.obstacle = obstacle.with_traceback(None)  # that would keep a failed solve alive
        self.obstacles.append(obstacle)

    def _values(self) -> Values:
        return sum((x.values for x in self._corrections), self._base.values)

    def _size(self, change: Values) -> float:
        return self._question.relative_size(change, self._values())

    def _uncertainties(self, correction: _Correction) -> Values:
        """Two grids can agree by chance, but a correction is no better than its finer grid."""
        question, margin = self._question, 2 if self._question.has_few_values else 1
        roughness = correction.pairs[-1][1].accuracy * max(1, margin * correction.sensitivity)
        sizes, changes = question.sizes(correction.values), question.sizes(correction.change)
        return Values({x: np.maximum(own, roughness * sizes[x]) for x, own in changes.items()})

    def _answer(self) -> Answer:
        question, base, corrections = self._question, self._base, self._corrections
        tiers = {x.high: self._size(x.values) for x in corrections}
        uncertainties = sum(map(self._uncertainties, corrections), base.uncertainties)
        values = self._values().only(uncertainties)
        if self._request.method.error_covers_truncation and corrections:  # from a file of format 2
            uncertainties += tiers_beyond(question.sizes(corrections[-1].values), self.depth)
        flat = question.with_imbalances(uncertainties, values).flat()
        magnitudes, sizes = question.flat_magnitudes(values, values), question.sizes(values).flat()
        error = float(magnitudes.error(flat))
        uncertainties = uncertainties.shaped(pooled(flat, sizes, magnitudes.error_on_floors(flat)))
        if self.depth < self._request.depth or not corrections:
            error, uncertainties = UNKNOWN, unknown(question, values)
        used = dict.fromkeys(solution for x in corrections for solution in chain(*x.pairs))
        deepest = corrections[-1].pairs[-1][1] if corrections else base.deepest
        return Answer(values, uncertainties, error, [*base.solutions, *used], deepest, tiers)
