"""Error control for `converged`: widen the cut of the hierarchy until the result settles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynamics.accuracy.grids import SMALLER, band_error
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import CHEAP, UNKNOWN, Answer, Resolution, Solution, Values, pooled
from dynamics.accuracy.stopping import (
    Forecast,
    cuts_needed,
    error_so_far,
    failure,
    interrupted,
    is_hopeless,
    is_past_help,
    is_settling,
    missed,
    remaining,
    tiers_beyond,
    unchecked,
    unfinished,
    unknown,
)
from dynamics.errors import ConvergenceError, InputError, Interrupted, OutOfRoom, SolverFailure
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.balanced.backend import CutBackend, cut_backends
from dynamics.limits import require_memory
from dynamics.methods import CONVERGED, DEEPEST_TIER
from dynamics.stationary.slope import nearby_modes

_FAILURES = 4  # so many cuts in a row end the job
# In units of the tolerance: the accuracy of the grids that the modes are mixed from, that of their
# bands, and the precision of the solves. All three are so fine that their errors do not count.
_OF_GRIDS, _OF_BANDS, _OF_SOLVES = 1e-7, 1 / 30, 1 / 10
_FURTHER_CUTS = 3  # at most, once the floors are met
_CLEAR = 3.0  # a value that is so many times its last change is probably not zero
_SMALL = 1e-5  # in Γ: a current this small can be moved by the rounding of the modes
_AT_REST = 0.1  # of the tolerance: what cuts that have stopped changing stay within
_TIERS_SHOWN = 5  # a cut of this depth is enough to tell the size of each tier's correction
_ROUNDED = (
    "No wider cut would help: a value is so small that the rounding of the modes moves it. Raise "
    "the bias, or use 'heom4', whose poles are not mixed."
)
_WARMER = "A higher kT makes the hierarchy easier to solve."
_LARGER = "Loosen the tolerance, raise kT, or use a larger machine."


class PlannedCut(NamedTuple):
    """A cut, how to solve it, and the bytes that this takes."""

    backend: CutBackend
    resolution: Resolution
    memory: float


def planned_cuts(question: Question, finer: float = 1.0) -> Iterator[PlannedCut]:
    """Ever wider ones, in the same modes. Those are mixed from grids `finer` than usual."""
    request, tolerance = question.request, question.request.tolerance / finer
    scales = replace(question.scales, roughness=_OF_BANDS * tolerance)
    accuracy = max(_OF_GRIDS * tolerance, 1e-11)
    grids = pole_grids(question.snapshot, scales, accuracy)
    band_error(grids, 0.0, tolerance)
    modes = Modes(grids, request.device.channel_lead)
    nearby = nearby_modes(question.snapshot, modes, scales, accuracy, question.nearby)
    # Rougher solves would lose a small current.
    precision = _OF_SOLVES * min(request.tolerance, CONVERGED.tolerance)
    balanced = question.backends.balanced()
    for backend in cut_backends(balanced, modes, question.leads_apart, request.depth, nearby):
        resolution = Resolution(
            backend, scales, grids, accuracy, precision, budget=backend.cut.budget
        )
        yield PlannedCut(backend, resolution, backend.memory(modes, question.in_time))


def widen_cuts(question: Question) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    cuts = _Cuts(question)
    try:
        obstacle = _widen(question, cuts)
        if cuts.best is None:
            raise failure(f"'converged' could solve no cut of its hierarchy. {obstacle}")
        best = cuts.finished()
    except KeyboardInterrupt as stop:
        if cuts.best is None:
            raise Interrupted(unchecked(question, unfinished(stop))) from None
        raise Interrupted(interrupted(question, cuts.with_all_solutions(), cuts.depth)) from None
    if best.error <= question.request.tolerance:
        return best
    raise missed(question, best, cuts.depth, [obstacle or ConvergenceError(_ROUNDED)])


def _widen(question: Question, cuts: "_Cuts") -> Exception | None:
    """Until the tolerance is met; or else give what stands in the way."""
    tolerance = question.request.tolerance
    forecast, failures, further = Forecast(tolerance), 0, 0
    for planned in planned_cuts(question):
        further += cuts.error_on_floors <= tolerance
        if cuts.error_on_floors <= tolerance and (
            further > _FURTHER_CUTS or planned.memory > CHEAP
        ):
            return None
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
                cause = f"{error.cause} {_WARMER}" if isinstance(error, SolverFailure) else error
                return ConvergenceError(f"{_FAILURES} cuts in a row failed. {cause}")
            continue
        if best.error <= tolerance and not cuts.hides_a_value:
            return None
        if planned.backend.cut.is_capped:
            if is_past_help(cuts.error_of_cut, cuts.error_on_floors, tolerance):
                break
        elif cuts.error_of_cut < _AT_REST * tolerance < tolerance < cuts.error_on_floors:
            return None
        needed, failures = cuts_needed(cuts.changes, tolerance), 0
        if is_hopeless(needed, planned.memory):
            return OutOfRoom(
                "It settles too slowly for any cut that fits in memory, as it does far below the "
                "Kondo temperature at a large U. Raise kT or the bias, or loosen the tolerance."
            )
        forecast.warn_if_long(needed, best.error, planned.memory)
    if (depth := question.request.depth) == DEEPEST_TIER:
        return ConvergenceError(f"No tier is deeper than {depth}; loosen the tolerance.")
    return ConvergenceError(f"max_tier is {depth}; raise it, or loosen the tolerance.")


class _Cuts:
    """Those that were solved, and the `best` answer that they give."""

    def __init__(self, question: Question) -> None:
        self._question, self._tolerance = question, question.request.tolerance
        self._solved: list[tuple[PlannedCut, Solution]] = []
        self.changes: list[float] = []  # of the result from cut to cut, on its floors
        self.error_of_cut = UNKNOWN  # the part of `error_on_floors` that those changes show
        self.error_on_floors = UNKNOWN
        self.best: Answer | None = None
        self.hides_a_value = False  # whether only an earlier cut keeps one from being told from 0

    @property
    def depth(self) -> int:
        return self._solved[-1][0].backend.cut.deepest

    def add(self, planned: PlannedCut) -> Answer:
        question, cut, best = self._question, planned.backend.cut, self.best
        label = f"converged, {cut.widths.sum():,} unknowns to tier {cut.deepest}"
        label += error_so_far(best.error if best else UNKNOWN)
        last = self._stable(replace(planned.resolution, guide=best.values if best else None), label)
        corrections = self._corrections(planned, last) if cut.is_capped else {}
        solutions = [*(solution for _, solution in self._solved), last]
        values = last.values.only(
            set(last.values).intersection(*(x.values for x in solutions[-4:]))
        )
        uncertainties = self._remaining(values, [solution.values for solution in solutions[-4:]])
        if cut.is_capped:
            beyond = unknown(question, values)
            if cut.deepest >= 4 and cut.deepest in corrections:
                beyond = tiers_beyond(question.sizes(corrections[cut.deepest]), cut.deepest)
            uncertainties += Values(unknown(question, values) | beyond)
        tiers = self._sizes_of(corrections, last)
        answer = Answer(values, uncertainties, UNKNOWN, solutions[-2:], last, tiers)
        self._solved.append((planned, last))
        self.best = self._judged(answer)
        return self.best

    def with_all_solutions(self) -> Answer:
        assert self.best is not None
        return replace(self.best, solutions=[solution for _, solution in self._solved])

    def finished(self) -> Answer:
        """With the size of each tier's correction, and with what only other modes can show."""
        best = self.best
        assert best is not None
        # Both need little accuracy, so a cheap cut gives them, if it is not too shallow.
        depth = min(self.depth, _TIERS_SHOWN)
        planned, cheap = next(x for x in self._solved[-3:] if x[0].backend.cut.deepest >= depth)
        best = replace(
            best, tiers=best.tiers or self._sizes_of(self._corrections(planned, cheap), cheap)
        )
        if best.error < UNKNOWN and self._has_small_flows(best):
            with suppress(ConvergenceError):
                best = self._judged(self._with_rounding(best, planned, cheap))
        is_met = best.error <= self._tolerance or self.error_on_floors > self._tolerance
        return best if is_met else replace(best, error=self.error_on_floors)

    def _has_small_flows(self, answer: Answer) -> bool:
        """Heat weighs the fastest modes most, so it is checked too if the current is small."""
        question, sizes = self._question, self._question.sizes(answer.values)
        own, least = question.observables.of("current"), _SMALL * question.scales.coupling
        return any(
            answer.uncertainties[part][own].max() < sizes[part][own].max() < least
            for part in sizes.without(["response"])
        )

    def _with_rounding(self, best: Answer, planned: PlannedCut, solution: Solution) -> Answer:
        """All cuts share the errors of their modes. One cut in other modes tells how large."""
        question, cut = self._question, planned.backend.cut
        other = next(planned_cuts(question, finer=3.0))
        backend = other.backend.with_limits(cut.budget, cut.depth)
        resolution = replace(other.resolution, backend=backend, corrects=True, guide=best.values)
        again = self._stable(resolution, "converged, in other modes")
        moved = question.sizes(again.values - solution.values)
        largest = {x: np.maximum(own, moved.get(x, 0)) for x, own in best.uncertainties.items()}
        return replace(best, uncertainties=Values(largest))

    def _remaining(self, values: Values, latest: list[Values]) -> Values:
        question, sizes = self._question, self._question.sizes(values)
        if len(latest) < 2:
            return unknown(question, values)
        magnitudes = question.flat_magnitudes(values, values)
        changes = [question.sizes(b.only(values) - a).flat() for a, b in pairwise(latest)]
        self.changes = [float(magnitudes.error_on_floors(change)) for change in changes]
        flat = remaining(changes, self.changes, self._tolerance * sizes.flat())
        self.error_of_cut = float(magnitudes.error_on_floors(flat))
        self.hides_a_value = magnitudes.would_emerge(flat, _CLEAR * changes[-1])
        if self.error_of_cut > self._tolerance and not is_settling(self.changes):
            self.error_of_cut, flat = UNKNOWN, flat + UNKNOWN
        return sizes.shaped(flat)

    def _judged(self, answer: Answer) -> Answer:
        """With its error, and with all that is known to add to its uncertainties."""
        question, values = self._question, answer.values
        magnitudes, sizes = question.flat_magnitudes(values, values), question.sizes(values).flat()
        flat = question.with_imbalances(answer.uncertainties, values).flat()
        flat = np.maximum(flat, band_error(answer.deepest.grids, 0.0, self._tolerance) * sizes)
        self.error_on_floors = float(magnitudes.error_on_floors(flat))
        if self.error_on_floors < UNKNOWN:
            flat = pooled(flat, sizes, self.error_on_floors)
        uncertainties = answer.uncertainties.shaped(flat)
        return replace(answer, uncertainties=uncertainties, error=float(magnitudes.error(flat)))

    def _corrections(self, planned: PlannedCut, whole: Solution) -> dict[int, Values]:
        """By how much each even tier, with the odd one before it, changes the result of a cut."""
        cut, values = planned.backend.cut, {}
        resolution = replace(planned.resolution, corrects=True, guide=whole.values)
        for tier in range(2, cut.deepest, 2):
            capped = replace(resolution, backend=planned.backend.with_limits(cut.budget, tier))
            with suppress(ConvergenceError):  # a shallow hierarchy can be unstable in the cold
                values[tier] = self._stable(capped, f"converged, up to tier {tier}").values
        values[min(cut.deepest + cut.deepest % 2, cut.depth)] = whole.values
        return {high: values[high] - values[low] for low, high in pairwise(values)}

    def _sizes_of(self, corrections: dict[int, Values], whole: Solution) -> dict[int, float]:
        return {n: self._question.relative_size(x, whole.values) for n, x in corrections.items()}

    def _stable(self, resolution: Resolution, label: str) -> Solution:
        solution = self._question.solve(resolution, label)
        if solution.growth:
            raise SolverFailure("The last of them has a growing mode, an artefact of the cut.")
        return solution
