"""Error control for a fixed tier: tier 2 on a fine grid, plus corrections from deeper ones.

A correction is the difference of two tiers on the same grid. It is small, so few nodes give it
well enough. Tiers climb in steps of two, since an odd one can be worse than the one before.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from dynamics.accuracy.question import Answer, Pass, Question
from dynamics.accuracy.refine import band_error, refine
from dynamics.accuracy.remainder import tiers_beyond
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.hierarchy.fock import SMALLER
from dynamics.limits import memory_limit, require_memory
from dynamics.methods import tiers

_MOST_GRIDS = 16


def require_room(question: Question) -> None:
    """Refuse a job whose first two grids would not fit."""
    request, accuracy = question.request, question.accuracies()[question.scout :][1:2]
    if question.is_deep:
        needs = {n: _needs(question, n) for n in range(tiers(request.method), 2, -1)}
        needs[2] = max((question.memory("heom2", x) for x in accuracy), default=0.0)
        fits = [n for n, size in needs.items() if size <= memory_limit()]
        remedy = SMALLER
        if fits:
            remedy = f"The deepest tier that would fit is {fits[0]}: use 'heom{fits[0]}'. {_LOOSER}"
        job = f"'{request.method}' at the tolerance {request.tolerance:g}"
        require_memory(needs[tiers(request.method)], job, remedy)
    for each in accuracy:
        _require(question, question.method, each)


_LOOSER = "A looser tolerance or a higher kT needs fewer nodes."


def outright(question: Question) -> Answer:
    method, tolerance = question.method, question.tolerance
    name = question.request.method + (", tier 2" if question.is_deep else "")
    planned = question.accuracies()

    def passes() -> Iterator[Pass]:
        for number, accuracy in enumerate(planned, start=1):
            try:
                if number > 2 + question.scout:
                    _require(question, method, accuracy)
            except InputError as error:
                raise ConvergenceError(f"The tolerance needs a finer grid. {error}") from None
            yield question.solve(question.resolution(method, accuracy), f"{name}, grid {number}")

    def distance(fine: Pass, coarse: Pass) -> float:
        own = question.size(fine.values - coarse.values, fine.values)
        return max(own, band_error(fine.grids, fine.accuracy, question.request.tolerance))

    aims = planned if question.scout else ()
    fine, coarse, error = refine(passes(), distance, tolerance, question.title, aims)
    return Answer(fine.values, np.abs(fine.values - coarse.values), error, [coarse, fine], fine)


def _require(question: Question, method: str, accuracy: float) -> None:
    grids, states = question.grids(accuracy), question.spaces[method].dimension
    is_real, nodes = grids[0].widths is not None, max(grid.nodes.size for grid in grids)
    things = "orbitals" if method == "exact" else "states"
    kind = "real" if is_real else "pole"
    job = f"'{method}' on {states} {things} and {nodes} nodes of the {kind} grid"
    remedy = 'Use grid = "poles", or a shorter run.' if is_real else SMALLER
    require_memory(question.memory(method, accuracy), job, remedy)


def _rungs(tier: int) -> list[int]:
    return [*range(2, tier, 2), tier]


def _expected(question: Question, tier: int) -> float:
    """About the size of the correction up to `tier`, before any is known."""
    kT = min(lead.kT for lead in question.request.device.leads)
    strength = min(1.0, (question.scales.coupling / (3 * kT)) ** 2) if kT else 1.0
    return 0.1 * (0.04 * strength) ** ((tier - 3) // 2) * strength


def _accuracies(question: Question, tier: int, expected: float) -> Iterator[float]:
    """The grids of a correction, from the first that may be good enough for its size."""
    wanted = question.first_accuracy(f"heom{tier}") or 0.5 * question.request.tolerance / expected
    return (x for x in question.coarse_accuracies(f"heom{tier}") if x <= max(wanted, 1e-12))


def _needs(question: Question, tier: int) -> float:
    return max(
        question.memory(f"heom{n}", accuracy)
        for n in _rungs(tier)[1:]
        for accuracy in islice(_accuracies(question, n, _expected(question, n)), 1, 2)
    )


class _Correction:
    """From the tier `low` to the tier `high`, on ever finer grids."""

    def __init__(self, low: int, high: int, accuracies: Iterator[float]) -> None:
        self.low, self.high, self._accuracies = low, high, accuracies
        self.next = next(accuracies, None)
        self.pairs: list[tuple[Pass, Pass]] = []  # on the last two grids
        self.grids = 0
        # The error of the tier `low`, whose value is known, over a grid's nominal accuracy. It is
        # large in blockade, where a rough grid leaks more current than truly flows.
        self.sensitivity = 0.0
        self.obstacle = ""  # why there can be no finer grid

    def add(self, pair: tuple[Pass, Pass]) -> None:
        self.pairs, self.grids = [*self.pairs[-1:], pair], self.grids + 1
        self.next = next(self._accuracies, None) if self.grids < _MOST_GRIDS else None

    @property
    def values(self) -> Array:
        low, high = self.pairs[-1]
        return high.values - low.values

    @property
    def change(self) -> Array:
        low, high = self.pairs[0]
        return self.values - (high.values - low.values)


class Ladder:
    def __init__(self, question: Question, base: Answer) -> None:
        self._question, self._base, self._request = question, base, question.request
        self._steps: list[_Correction] = []
        self._obstacle = ""  # why there can be no deeper tier
        self._best = self._answer()

    def climb(self) -> Answer:
        try:
            while self._improve():
                self._best = self._answer()
        except KeyboardInterrupt:
            raise Interrupted(self._marked("was interrupted", "")) from None
        tolerance = self._request.tolerance
        if self._best.error <= tolerance:
            return self._best
        obstacles = [self._obstacle, *(step.obstacle for step in self._steps)]
        partial = self._marked(
            f"missed the tolerance {tolerance:g}", " ".join(filter(None, obstacles))
        )
        error = ConvergenceError(partial.shortfall)
        error.partial = partial if self._is_whole else None
        raise error

    @property
    def _tier(self) -> int:
        return self._steps[-1].high if self._steps else 2

    @property
    def _is_whole(self) -> bool:
        return self._tier == self._request.reach

    def _improve(self) -> bool:
        """Do whatever lowers the error most; False if nothing is needed, or nothing helps."""
        tolerance = self._request.tolerance
        if not self._is_whole:
            return self._deepen()
        errors = {step: self._grid_error(step) for step in self._steps if not step.obstacle}
        if self._best.error <= tolerance or not errors:
            return False
        worst, lost = max(errors, key=errors.__getitem__), self._best.error - sum(errors.values())
        if errors[worst] <= (0 if lost < tolerance else lost / 5):
            return False
        self._refine(worst)
        return True

    def _deepen(self) -> bool:
        low, question = self._tier, self._question
        high = min(low + 2, self._request.reach)
        step = _Correction(low, high, _accuracies(question, high, _expected(question, high)))
        if self._fits(step) and self._refine(step) and self._refine(step):
            self._steps.append(step)
        self._obstacle = step.obstacle
        return not step.obstacle

    def _fits(self, step: _Correction) -> bool:
        """Whether its second grid does, since the first alone tells nothing."""
        method = f"heom{step.high}"
        second = next(
            (x for x in self._question.coarse_accuracies(method) if x < (step.next or 0)), None
        )
        return self._has_room(step, second)

    def _has_room(self, step: _Correction, accuracy: float | None) -> bool:
        if accuracy is None:
            step.obstacle = f"The correction of tier {step.high} does not settle on finer grids."
            return False
        try:
            size = self._question.memory(f"heom{step.high}", accuracy)
            job = f"{'A finer grid for tier' if step.grids > 1 else 'Tier'} {step.high}"
            require_memory(size, job, "Loosen the tolerance, raise kT, or use a larger machine.")
        except (InputError, ConvergenceError) as error:
            step.obstacle = str(error)
        return not step.obstacle

    def _refine(self, step: _Correction) -> bool:
        if not self._has_room(step, step.next):
            return False
        assert step.next is not None
        # Finer grids are also solved more exactly, or their difference would stall.
        precision = self._request.tolerance / 6 * 0.7 ** max(step.grids - 1, 0)
        so_far = "" if math.isnan(self._best.error) else f", error {self._best.error:.1e} so far"
        label = f"{self._request.method}, tier {step.high}, grid {step.grids + 1}{so_far}"
        known = {
            (x.method, x.accuracy): x for other in self._steps for pair in other.pairs for x in pair
        }
        try:
            low, high = (
                known.get((method, step.next))
                or self._question.solve(
                    self._question.resolution(method, step.next, precision), label
                )
                for method in (f"heom{step.low}", f"heom{step.high}")
            )
        except (ConvergenceError, MemoryError) as error:
            step.obstacle = f"Tier {step.high} failed. {error or 'It ran out of memory.'}"
            return False
        step.add((low, high))
        below = (other.values for other in self._steps if other.high <= step.low)
        lag = self._size(low.values - sum(below, self._base.values))
        step.sensitivity = max(step.sensitivity, lag / low.accuracy)
        return True

    def _size(self, change: Array) -> float:
        return self._question.size(change, self._values())

    def _values(self) -> Array:
        return sum((step.values for step in self._steps), self._base.values)

    def _grid_error(self, step: _Correction) -> float:
        """Two grids can agree by chance, the more so with few numbers to compare.

        But a correction is no better than its finer grid.
        """
        margin = 2 if self._question.scout else 1
        roughness = step.pairs[-1][1].accuracy * max(1, margin * step.sensitivity)
        return max(self._size(step.change), self._size(step.values) * roughness)

    def _answer(self) -> Answer:
        base, steps = self._base, self._steps
        passes = {id(x): x for step in steps for pair in step.pairs for x in pair}
        sizes = {step.high: self._size(step.values) for step in steps}
        beyond = 0.0 if self._is_whole else math.nan
        if self._request.method == "converged":  # continued from format 2, at the tier it had
            beyond += tiers_beyond(sizes, self._tier)
        return Answer(
            self._values(),
            sum((np.abs(step.change) for step in steps), base.doubt),
            beyond + base.error + sum(map(self._grid_error, steps)),
            [*base.passes, *passes.values()],
            steps[-1].pairs[-1][1] if steps else base.deepest,
            sizes,
        )

    def _marked(self, what: str, remedy: str) -> Answer:
        best, name = self._best, self._request.method
        error = "was not checked" if math.isnan(best.error) else f"is estimated at {best.error:.1e}"
        sentence = (
            f"'{name}' {what}. The result is that of tier {self._tier}, and its error {error}."
        )
        return replace(best, shortfall=f"{sentence} {remedy}".strip())
