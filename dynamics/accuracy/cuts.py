"""Error control for `converged`: widen the cut of the hierarchy until the result settles.

The poles of the leads are mixed into *balanced modes*, ordered by their Hankel singular values. A
*cut* is the set of auxiliary density operators that are kept: those whose modes together cost at
most a budget Λ, where weak modes cost more (see `hierarchy/balanced/`). A cut is *capped* if the
deepest tier that is allowed leaves out operators which its budget would keep.

1. Mix the modes once, from grids so fine that their error does not count.
2. Solve one cut after another, with a rising Λ. Pass over any that fails or is unstable.
3. Estimate the uncertainties from the changes between the last cuts (see `stopping.py`).
4. Stop when they meet the tolerance, or when no cut that fits in memory could.
5. Find how much each tier contributes, and check a very small current in other modes.

The *floors* are the magnitudes on which the tolerance holds for values too small to meet it
relative to themselves (see `solution.py`).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynamics.accuracy.grids import LARGER, SMALLER, band_error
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

# The job ends when so many cuts in a row have failed. A wider cut may work where a narrow one did
# not, but each try costs more than the last.
_FAILURES = 4
# In units of the tolerance, these are the accuracy of the grids that the modes are mixed from, that
# of their bands, and the precision of the solves. All are so fine that their errors do not count.
_OF_GRIDS = 1e-7
_OF_BANDS = 1 / 30
_OF_SOLVES = 1 / 10
_FINEST_GRIDS = 1e-11  # the accuracy of those grids at the tightest tolerances
_OTHER_MODES = 3.0  # the modes that check for rounding come from grids so many times finer
# Once the floors are met, at most so many more cuts are spent on values that are small.
_FURTHER_CUTS = 3
_COMPARED = 4  # the latest cuts, whose three changes give the uncertainty
_CLEAR = 3.0  # a value that is so many times its last change is probably not zero
_SMALL = 1e-5  # in Γ: a current this small can be moved by the rounding of the modes
_AT_REST = 0.1  # of the tolerance: cuts whose error is below this have stopped changing
_TIERS_SHOWN = 5  # a cut of this depth is enough to tell the size of each tier's correction
_ROUNDED = (
    "No wider cut would help: a value is so small that the rounding of the modes moves it. Raise "
    "the bias, or use 'heom4', whose poles are not mixed."
)
_WARMER = "A higher kT makes the hierarchy easier to solve."


class PlannedCut(NamedTuple):
    """A cut, how to solve it, and the bytes that this takes."""

    backend: CutBackend
    resolution: Resolution
    memory: float


def widen_cuts(question: Question) -> Answer:
    """Return the answer of `converged`, from ever wider cuts.

    A `ConvergenceError` or an `Interrupted` holds the best answer so far in `partial`.
    """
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


def planned_cuts(question: Question, finer: float = 1.0) -> Iterator[PlannedCut]:
    """Yield ever wider cuts in the same modes, without solving them.

    The modes are mixed from grids that are `finer` than usual by this factor.
    """
    request = question.request
    tolerance = request.tolerance / finer
    scales = replace(question.scales, roughness=_OF_BANDS * tolerance)
    accuracy = max(_OF_GRIDS * tolerance, _FINEST_GRIDS)
    grids = pole_grids(question.snapshot, scales, accuracy)
    band_error(grids, 0.0, tolerance)  # raises on a poor fit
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


def _widen(question: Question, cuts: "_Cuts") -> Exception | None:
    """Add to the `cuts` until the tolerance is met, or no wider cut is worth solving.

    Return what stands in the way of a wider cut, or None if one would not help or is not needed.
    """
    tolerance = question.request.tolerance
    forecast = Forecast(tolerance)
    failures = 0  # in a row
    further_cuts = 0  # since the floors were met
    for planned in planned_cuts(question):
        if cuts.error_on_floors <= tolerance:
            further_cuts += 1
            if further_cuts > _FURTHER_CUTS or planned.memory > CHEAP:
                return None
        try:
            if cuts.best:
                require_memory(planned.memory, "The next cut", LARGER)
            else:
                require_memory(planned.memory, "'converged'", SMALLER)
            best = cuts.add(planned)
        except (InputError, MemoryError) as refusal:
            if cuts.best is None:
                raise
            return failure(str(refusal) or f"The next cut ran out of memory. {LARGER}", refusal)
        except ConvergenceError as error:
            failures += 1
            if failures == _FAILURES:
                cause = f"{error.cause} {_WARMER}" if isinstance(error, SolverFailure) else error
                return ConvergenceError(f"{_FAILURES} cuts in a row failed. {cause}")
            continue
        if best.error <= tolerance and not cuts.hides_a_value:
            return None
        if planned.backend.cut.is_capped:
            if is_past_help(cuts.error_of_cut, cuts.error_on_floors, tolerance):
                break
        elif cuts.error_of_cut < _AT_REST * tolerance < tolerance < cuts.error_on_floors:
            return None  # The cuts agree, so the error that is left does not come from them.
        failures = 0
        needed = cuts_needed(cuts.changes, tolerance)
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
    """The cuts that were solved so far, and the `best` answer that they give."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._tolerance = question.request.tolerance
        self._solved: list[tuple[PlannedCut, Solution]] = []
        self.changes: list[float] = []  # of the result from cut to cut, on its floors
        self.error_of_cut = UNKNOWN  # the part of `error_on_floors` that those changes show
        self.error_on_floors = UNKNOWN
        self.best: Answer | None = None
        # Whether a value stands clear of its last change, and only the earlier changes keep it from
        # being told from zero. Another cut is then likely to resolve it.
        self.hides_a_value = False

    @property
    def depth(self) -> int:
        return self._solved[-1][0].backend.cut.deepest

    def add(self, planned: PlannedCut) -> Answer:
        """Solve the `planned` cut, and return the new best answer."""
        question = self._question
        cut = planned.backend.cut
        best = self.best
        label = f"converged, {cut.widths.sum():,} unknowns to tier {cut.deepest}"
        label += error_so_far(best.error if best else UNKNOWN)
        resolution = replace(planned.resolution, guide=best.values if best else None)
        last = self._stable(resolution, label)
        corrections = self._corrections(planned, last) if cut.is_capped else {}
        solutions = [*(solution for _, solution in self._solved), last]
        latest = [solution.values for solution in solutions[-_COMPARED:]]
        values = last.values.only(set(last.values).intersection(*latest))
        uncertainties = self._remaining(values, latest)
        if cut.is_capped:  # The tiers that are left out count as error, and tier 4 first tells it.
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
        """Return the best answer, with each tier's correction and any error from rounding."""
        best = self.best
        assert best is not None
        # Both need little accuracy, so a cheap cut gives them, if it is not too shallow.
        depth = min(self.depth, _TIERS_SHOWN)
        planned, cheap = next(
            (planned, solution)
            for planned, solution in self._solved[-3:]
            if planned.backend.cut.deepest >= depth
        )
        tiers = best.tiers or self._sizes_of(self._corrections(planned, cheap), cheap)
        best = replace(best, tiers=tiers)
        if best.error < UNKNOWN and self._has_small_flows(best):
            with suppress(ConvergenceError):
                best = self._judged(self._with_rounding(best, planned, cheap))
        if best.error <= self._tolerance or self.error_on_floors > self._tolerance:
            return best
        return replace(best, error=self.error_on_floors)  # Only the floors are met.

    def _has_small_flows(self, answer: Answer) -> bool:
        """Tell whether the largest current is not zero, but so small that rounding can move it.

        The current alone decides. Heat weighs the fastest modes most, so it is then checked too.
        """
        question = self._question
        sizes = question.sizes(answer.values)
        currents = question.observables.of("current")
        least_reliable = _SMALL * question.scales.coupling
        return any(
            answer.uncertainties[part][currents].max()
            < sizes[part][currents].max()
            < least_reliable
            for part in sizes.without(["response"])
        )

    def _with_rounding(self, best: Answer, planned: PlannedCut, solution: Solution) -> Answer:
        """Return the `best` answer with uncertainties that cover the rounding of the modes.

        All cuts share the errors of their modes. To tell how large those are, the `planned` cut is
        solved again in other modes, and compared with its first `solution`.
        """
        question = self._question
        cut = planned.backend.cut
        other = next(planned_cuts(question, finer=_OTHER_MODES))
        backend = other.backend.with_limits(cut.budget, cut.depth)
        resolution = replace(other.resolution, backend=backend, corrects=True, guide=best.values)
        again = self._stable(resolution, "converged, in other modes")
        moved = question.sizes(again.values - solution.values)
        return replace(best, uncertainties=best.uncertainties.at_least(moved))

    def _remaining(self, values: Values, latest: list[Values]) -> Values:
        """Return the uncertainties of the `values`, from the changes between the `latest` cuts.

        This also updates `changes`, `error_of_cut` and `hides_a_value`.
        """
        question = self._question
        sizes = question.sizes(values)
        if len(latest) < 2:
            return unknown(question, values)
        magnitudes = question.flat_magnitudes(values, values)
        changes = [
            question.sizes(wide.only(values) - narrow).flat() for narrow, wide in pairwise(latest)
        ]
        self.changes = [float(magnitudes.error_on_floors(change)) for change in changes]
        flat = remaining(changes, self.changes, self._tolerance * sizes.flat())
        self.error_of_cut = float(magnitudes.error_on_floors(flat))
        self.hides_a_value = magnitudes.would_emerge(flat, _CLEAR * changes[-1])
        if self.error_of_cut > self._tolerance and not is_settling(self.changes):
            self.error_of_cut = UNKNOWN
            flat = flat + UNKNOWN
        return sizes.shaped(flat)

    def _judged(self, answer: Answer) -> Answer:
        """Return the `answer` with its error, and with all else that adds to its uncertainties.

        That is any imbalance in a law of conservation, and the error of a band's fit. This also
        updates `error_on_floors`.
        """
        question = self._question
        values = answer.values
        magnitudes = question.flat_magnitudes(values, values)
        sizes = question.sizes(values).flat()
        flat = question.with_imbalances(answer.uncertainties, values).flat()
        flat = np.maximum(flat, band_error(answer.deepest.grids, 0.0, self._tolerance) * sizes)
        self.error_on_floors = float(magnitudes.error_on_floors(flat))
        if self.error_on_floors < UNKNOWN:
            flat = pooled(flat, sizes, self.error_on_floors)
        uncertainties = answer.uncertainties.shaped(flat)
        return replace(answer, uncertainties=uncertainties, error=float(magnitudes.error(flat)))

    def _corrections(self, planned: PlannedCut, whole: Solution) -> dict[int, Values]:
        """Return by how much each even tier, with the odd one before it, changes a cut's values.

        The `planned` cut, whose solution is `whole`, is solved again with a cap at each even tier.
        """
        cut = planned.backend.cut
        values = {}  # by the tier at which the cut is capped
        resolution = replace(planned.resolution, corrects=True, guide=whole.values)
        for tier in range(2, cut.deepest, 2):
            capped = replace(resolution, backend=planned.backend.with_limits(cut.budget, tier))
            with suppress(ConvergenceError):  # a shallow hierarchy can be unstable in the cold
                values[tier] = self._stable(capped, f"converged, up to tier {tier}").values
        next_even_tier = cut.deepest + cut.deepest % 2
        values[min(next_even_tier, cut.depth)] = whole.values
        return {high: values[high] - values[low] for low, high in pairwise(values)}

    def _sizes_of(self, corrections: dict[int, Values], whole: Solution) -> dict[int, float]:
        """Return the size of each tier's correction, relative to the floors of the `whole`."""
        return {
            tier: self._question.relative_size(correction, whole.values)
            for tier, correction in corrections.items()
        }

    def _stable(self, resolution: Resolution, label: str) -> Solution:
        """Return the solution at this `resolution`, or raise if it has a growing mode."""
        solution = self._question.solve(resolution, label)
        if solution.growth:
            raise SolverFailure("The last of them has a growing mode, an artefact of the cut.")
        return solution
