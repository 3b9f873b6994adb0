"""Error control in the tier: tier 2 on a fine grid, plus corrections from deeper ones.

A correction is the difference of two tiers on the same grid. It is small, so few nodes give it
well enough. Tiers climb in steps of two, since an odd one can be worse than the one before.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from dynamics.accuracy.question import Answer, Pass, Question
from dynamics.accuracy.refine import band_error, refine
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.hierarchy.fock import SMALLER
from dynamics.limits import memory_limit, require_memory
from dynamics.methods import tiers
from dynamics.threads import blas_threads_for, one_blas_thread

_SHRINKING = 0.8  # a correction beyond this part of the one before shows no convergence
_MOST_GRIDS = 16


def require_room(question: Question) -> None:
    """Refuse a job whose first two grids would not fit."""
    request, accuracy = question.request, question.accuracies()[question.scout :][1:2]
    if question.is_deep and request.method != "converged":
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


def answer(question: Question) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    space = question.space
    with blas_threads_for(0 if space.is_iterative else space.dimension):
        base = _outright(question)
    if not question.is_deep:
        return base
    with one_blas_thread():
        return _Ladder(question, base).climb()


def _outright(question: Question) -> Answer:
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
            yield question.solve(method, accuracy, None, f"{name}, grid {number}")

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


class _Ladder:
    def __init__(self, question: Question, base: Answer) -> None:
        self._question, self._base, self._request = question, base, question.request
        self._open_ended = question.request.method == "converged"
        self._steps: list[_Correction] = []
        self._check: _Correction | None = None  # an odd tier, which only estimates the error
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
        error.partial = partial if self._open_ended or self._is_whole else None
        raise error

    @property
    def _tier(self) -> int:
        return self._steps[-1].high if self._steps else 2

    @property
    def _is_whole(self) -> bool:
        return self._tier == tiers(self._request.method)

    def _improve(self) -> bool:
        """Do whatever lowers the error most; False if nothing is needed, or nothing helps."""
        tolerance, truncation = self._request.tolerance, self._truncation()
        if self._best.error <= tolerance:
            return False
        errors = {step: self._grid_error(step) for step in self._steps if not step.obstacle}
        worst = max(errors, key=errors.__getitem__, default=None)
        if not (self._open_ended or self._is_whole):
            return self._deepen()
        if self._open_ended and not self._obstacle and not truncation <= 0.6 * tolerance:
            # A correction that is itself uncertain may yet prove small enough.
            doubt = errors.get(self._steps[-1], 0.0) if self._steps else 0.0
            if not (doubt > 0.2 * tolerance and truncation - doubt < 0.6 * tolerance):
                self._deepen()
                return True
            worst = self._steps[-1]
        lost = self._best.error - sum(errors.values())
        if worst is None or not errors[worst] > (lost / 5 if not lost < tolerance else 0):
            return False
        self._refine(worst)
        return True

    def _deepen(self) -> bool:
        """Add the next correction; or, failing that, check the last tier against an odd one."""
        low, question = self._tier, self._question
        most = self._request.reach
        reasons = []
        for high in (low + 2, low + 1) if self._open_ended else (min(low + 2, most),):
            if high > most:
                reasons.append(f"max_tier is {most}; raise it, or loosen the tolerance.")
            elif high > 3 or not self._open_ended:
                expected = _expected(question, high)
                if self._open_ended and self._steps:
                    expected = min(expected, self._size(self._steps[-1].values) / 10)
                # The first estimate of 'converged' should be cheap, to stop early where it can.
                step = _Correction(low, high, _accuracies(question, high, expected))
                if self._fits(step) and self._refine(step) and self._refine(step):
                    if self._open_ended and high % 2:
                        self._check, self._obstacle = step, reasons[0]
                    else:
                        self._steps.append(step)
                    return True
                reasons.append(step.obstacle)
        self._obstacle = reasons[0]
        return False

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
                or self._question.solve(method, step.next, precision, label)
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

    def _truncation(self) -> float:
        """What the tiers beyond the last would add; NaN if that is not known."""
        if not self._open_ended:
            return 0.0 if self._is_whole else math.nan
        sizes = [self._size(step.values) for step in self._steps]
        if not sizes:
            return math.nan
        estimate = sizes[-1]
        if self._check is not None:
            # The step to an odd tier is within a factor 2 of that to the next even one.
            estimate = 2 * (self._size(self._check.values) + self._grid_error(self._check))
            sizes.append(estimate / 2)
        for earlier, last in pairwise(sizes[-2:]):
            # Below the grids' errors, that a correction has not shrunk means nothing.
            if last > max(0.5 * earlier, 0.1 * self._request.tolerance):
                ratio = last / earlier
                return (
                    estimate * ratio / (1 - ratio)
                    if ratio < _SHRINKING
                    else self._unsettled(estimate)
                )
        return estimate

    def _unsettled(self, estimate: float) -> float:
        """Two corrections that are both far within the tolerance need not shrink."""
        return 3 * estimate if 3 * estimate < 0.6 * self._request.tolerance else math.nan

    def _answer(self) -> Answer:
        base, steps = self._base, self._steps
        checks = [*steps, *([self._check] if self._check else [])]
        passes = {id(x): x for step in checks for pair in step.pairs for x in pair}
        return Answer(
            self._values(),
            sum((np.abs(step.change) for step in steps), base.doubt),
            self._truncation() + base.error + sum(map(self._grid_error, steps)),
            [*base.passes, *passes.values()],
            steps[-1].pairs[-1][1] if steps else base.deepest,
            {step.high: self._size(step.values) for step in checks},
        )

    def _marked(self, what: str, remedy: str) -> Answer:
        best, name = self._best, self._request.method
        tier = tiers(best.deepest.method)
        if not math.isnan(best.error):
            error = f"its error is estimated at {best.error:.1e}"
        elif not self._open_ended:
            error = "its error was not checked"
        elif len(best.tiers) > 1:
            error = "its error is unknown, since the corrections do not shrink from tier to tier"
            remedy += " That happens far below the Kondo temperature; a higher kT or bias helps."
        else:
            error = "its error is unknown, since no deeper tier has checked it"
        sentence = f"'{name}' {what}. The result is that of tier {tier}, and {error}. {remedy}"
        return replace(best, shortfall=" ".join(sentence.split()))
