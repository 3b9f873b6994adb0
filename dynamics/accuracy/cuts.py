"""Error control for `converged`: widen the cut of the hierarchy until the result settles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from dynamics.accuracy.forecast import Forecast, is_hopeless
from dynamics.accuracy.grids import SMALLER, band_error
from dynamics.accuracy.question import Question
from dynamics.accuracy.remainder import cuts_needed, is_held_by_depth, remaining_error, tiers_beyond
from dynamics.accuracy.solution import UNKNOWN, Answer, Resolution, Solution
from dynamics.accuracy.stopping import (
    error_so_far,
    failure,
    interrupted,
    missed,
    unchecked,
    unfinished,
)
from dynamics.errors import ConvergenceError, InputError, Interrupted, OutOfRoom
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.balanced.backend import CutBackend, cut_backends
from dynamics.limits import require_memory
from dynamics.stationary.slope import nearby_modes

_FAILURES = 4  # so many cuts in a row end the job
# In units of the tolerance: the accuracy of the grids that the modes are mixed from, that of their
# bands, and the precision of the solves. All three are so fine that their errors do not count.
_OF_GRIDS, _OF_BANDS, _OF_SOLVES = 1e-7, 1 / 30, 1 / 10
_TIERS_SHOWN = 5  # a cut of this depth is enough to tell the size of each tier's correction
_LARGER = "Loosen the tolerance, raise kT, or use a larger machine."


class PlannedCut(NamedTuple):
    """A cut, how to solve it, and the bytes that this takes."""

    backend: CutBackend
    resolution: Resolution
    memory: float


def planned_cuts(question: Question) -> Iterator[PlannedCut]:
    """Ever wider ones, in the same modes."""
    request, tolerance = question.request, question.request.tolerance
    scales = replace(question.scales, roughness=_OF_BANDS * tolerance)
    accuracy = max(_OF_GRIDS * tolerance, 1e-11)
    grids = pole_grids(question.snapshot, scales, accuracy)
    band_error(grids, 0.0, tolerance)
    modes = Modes(grids, request.device.channel_lead)
    nearby = nearby_modes(question.snapshot, modes, scales, accuracy, question.nearby)
    balanced = question.backends.balanced()
    for backend in cut_backends(balanced, modes, question.leads_apart, request.depth, nearby):
        resolution = Resolution(backend, scales, grids, accuracy, _OF_SOLVES * tolerance)
        yield PlannedCut(backend, resolution, backend.memory(modes, question.in_time))


def widen_cuts(question: Question) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    cuts = _Cuts(question)
    try:
        obstacle = _widen(question, cuts)
        if cuts.best is None:
            raise failure(f"'converged' could solve no cut of its hierarchy. {obstacle}")
        best = replace(cuts.best, tiers=cuts.best.tiers or cuts.rough_corrections())
    except KeyboardInterrupt as stop:
        if cuts.best is None:
            raise Interrupted(unchecked(question, unfinished(stop))) from None
        raise Interrupted(interrupted(question, cuts.best, cuts.depth)) from None
    if obstacle is None:
        return best
    raise missed(question, best, cuts.depth, [obstacle])


def _widen(question: Question, cuts: "_Cuts") -> Exception | None:
    """Until the tolerance is met; or else give what stands in the way."""
    tolerance = question.request.tolerance
    forecast, failures = Forecast(tolerance), 0
    for planned in planned_cuts(question):
        try:
            job = ("The next cut", _LARGER) if cuts.best else ("'converged'", SMALLER)
            require_memory(planned.memory, *job)
            best = cuts.add(planned)
        except (InputError, MemoryError) as refusal:
            if cuts.best is None:
                raise
            return failure(str(refusal) or f"The next cut ran out of memory. {_LARGER}", refusal)
        except ConvergenceError as error:
            if (failures := failures + 1) == _FAILURES:
                return ConvergenceError(f"{_FAILURES} cuts in a row failed. {error}")
            continue
        if best.error <= tolerance:
            return None
        if is_held_by_depth(cuts.error_of_cut, cuts.error_of_depth, tolerance):
            break
        needed, failures = cuts_needed(cuts.changes, tolerance), 0
        if is_hopeless(needed, planned.memory):
            return OutOfRoom(
                "It settles too slowly for any cut that fits in memory, as it does far below the "
                "Kondo temperature at a large U. Raise kT or the bias, or loosen the tolerance."
            )
        forecast.warn_if_long(needed, best.error, planned.memory)
    return ConvergenceError(
        f"max_tier is {question.request.depth}; raise it, or loosen the tolerance."
    )


class _Cuts:
    """Those that were solved, and the `best` answer that they give."""

    def __init__(self, question: Question) -> None:
        self._question, self._tolerance = question, question.request.tolerance
        self._solved: list[tuple[PlannedCut, Solution]] = []
        self.changes: list[float] = []  # of the result, from cut to cut
        self.error_of_cut, self.error_of_depth = UNKNOWN, 0.0  # the second is due to `max_tier`
        self.best: Answer | None = None

    @property
    def depth(self) -> int:
        return self._solved[-1][0].backend.cut.deepest

    def add(self, planned: PlannedCut) -> Answer:
        question, cut, best = self._question, planned.backend.cut, self.best
        label = f"converged, {cut.widths.sum():,} unknowns to tier {cut.deepest}"
        label += error_so_far(best.error if best else UNKNOWN)
        last = self._stable(replace(planned.resolution, guide=best.values if best else None), label)
        tiers = self._corrections(planned, last) if cut.is_capped else {}
        solutions = [*(solution for _, solution in self._solved), last]
        self.changes = [
            question.relative_size(wide.values - narrow.values, last.values)
            for narrow, wide in pairwise(solutions)
        ]
        self.error_of_cut = remaining_error(self.changes, self._tolerance)
        self.error_of_cut += band_error(last.grids, 0.0, self._tolerance)
        self.error_of_depth = tiers_beyond(tiers, cut.deepest) if cut.is_capped else 0.0
        changes = abs(last.values - solutions[-2:][0].values)
        error = self.error_of_cut + self.error_of_depth
        self._solved.append((planned, last))
        self.best = Answer(last.values.only(changes), changes, error, solutions[-2:], last, tiers)
        return self.best

    def rough_corrections(self) -> dict[int, float]:
        """They need little accuracy, so a cheap cut gives them, if it is not too shallow."""
        depth = min(self.depth, _TIERS_SHOWN)
        deep_enough = (x for x in self._solved[-3:] if x[0].backend.cut.deepest >= depth)
        return self._corrections(*next(deep_enough))

    def _corrections(self, planned: PlannedCut, whole: Solution) -> dict[int, float]:
        """By how much each even tier, with the odd one before it, changes the result of a cut."""
        cut, values = planned.backend.cut, {}
        resolution = replace(planned.resolution, corrects=True, guide=whole.values)
        for tier in range(2, cut.deepest, 2):
            capped = replace(resolution, backend=planned.backend.capped(tier))
            with suppress(ConvergenceError):  # a shallow hierarchy can be unstable in the cold
                values[tier] = self._stable(capped, f"converged, up to tier {tier}").values
        values[min(cut.deepest + cut.deepest % 2, cut.depth)] = whole.values
        return {
            high: self._question.relative_size(values[high] - values[low], whole.values)
            for low, high in pairwise(values)
        }

    def _stable(self, resolution: Resolution, label: str) -> Solution:
        solution = self._question.solve(resolution, label)
        if solution.growth:
            raise ConvergenceError(
                "The last of them has a growing mode, which is an artefact of the cut."
            )
        return solution
