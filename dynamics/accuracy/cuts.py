"""Error control for `converged`: widen the cut of the hierarchy until the result settles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynamics.accuracy.forecast import Forecast
from dynamics.accuracy.question import Answer, Pass, Question, Resolution
from dynamics.accuracy.refine import band_error
from dynamics.accuracy.remainder import cuts_needed, remaining_error, tiers_beyond
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.balanced.space import CutSpace, cut_spaces
from dynamics.hierarchy.fock import SMALLER
from dynamics.limits import require_memory
from dynamics.stationary.slope import nearby_modes

_FAILURES = 4  # so many cuts in a row end the job
_LOOSER = "Loosen the tolerance, raise kT, or use a larger machine."


class NextCut(NamedTuple):
    """One cut, how to solve it, and the bytes that this takes."""

    space: CutSpace
    resolution: Resolution
    memory: float


def steps_of(question: Question) -> Iterator[NextCut]:
    """Ever wider cuts in the same modes. Those are mixed from grids whose error does not count."""
    request, tolerance = question.request, question.request.tolerance
    scales, accuracy = (
        replace(question.scales, roughness=tolerance / 30),
        max(1e-7 * tolerance, 1e-11),
    )
    grids = pole_grids(question.snapshot, scales, accuracy)
    modes = Modes(grids, request.device.channel_lead)
    nearby = nearby_modes(question.snapshot, modes, scales, accuracy, question.nearby)
    given = modes, question.leads_apart, request.max_tier, nearby
    for space in cut_spaces(question.spaces.balanced(), *given):
        resolution = Resolution(space, scales, grids, accuracy, precision=tolerance / 10)
        yield NextCut(space, resolution, space.memory(modes, question.in_time))


def converge(question: Question) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    tolerance, cuts = question.request.tolerance, _Cuts(question)
    try:
        obstacle = _widen(question, cuts)
        if cuts.best is None:
            raise ConvergenceError(f"'converged' could solve no cut of its hierarchy. {obstacle}")
        best = replace(cuts.best, tiers=cuts.best.tiers or cuts.rough_corrections())
    except KeyboardInterrupt:
        raise Interrupted(cuts.best and cuts.marked(cuts.best, "was interrupted")) from None
    if best.error <= tolerance:
        return best
    partial = cuts.marked(best, f"missed the tolerance {tolerance:g}", obstacle)
    miss = ConvergenceError(partial.shortfall)
    miss.partial = partial
    raise miss


def _widen(question: Question, cuts: "_Cuts") -> str:
    """Until the tolerance is met; or else say what stands in the way."""
    tolerance = question.request.tolerance
    forecast, failures = Forecast(tolerance), 0
    for step in steps_of(question):
        try:
            job = ("The next cut", _LOOSER) if cuts.best else ("'converged'", SMALLER)
            require_memory(step.memory, *job)
            best = cuts.add(step)
        except (InputError, MemoryError) as refusal:
            if cuts.best is None:
                raise
            return str(refusal) or f"The next cut ran out of memory. {_LOOSER}"
        except ConvergenceError as error:
            if (failures := failures + 1) == _FAILURES:
                return f"{_FAILURES} cuts in a row failed. {error}"
            continue
        if best.error <= tolerance:
            return ""
        if not cuts.beyond < tolerance and cuts.error < max(tolerance, cuts.beyond / 3):
            break
        needed, failures = cuts_needed(cuts.changes, tolerance), 0
        if obstacle := forecast.obstacle(needed, best.error, step.memory):
            return obstacle
    return f"max_tier is {question.request.max_tier}; raise it, or loosen the tolerance."


class _Cuts:
    """Those that were solved, and the `best` answer that they give."""

    def __init__(self, question: Question) -> None:
        self._question, self._tolerance = question, question.request.tolerance
        self._solved: list[tuple[NextCut, Pass]] = []
        self.changes: list[float] = []  # of the result, from cut to cut
        self.error = math.nan  # that is due to the cut
        self.beyond = 0.0  # the error that is due to `max_tier`
        self.best: Answer | None = None

    def add(self, step: NextCut) -> Answer:
        question, cut = self._question, step.space.cut
        error = self.best.error if self.best else math.nan
        label = f"converged, {cut.widths.sum():,} unknowns to tier {cut.deepest}"
        label += "" if math.isnan(error) else f", error {error:.1e} so far"
        last = question.solve(step.resolution, label)
        if last.growth:
            raise ConvergenceError("The last has a growing mode, which is an artefact of the cut.")
        bands = band_error(last.grids, 0.0, self._tolerance)
        tiers = self._corrections(step, last) if cut.is_capped else {}
        passes = [*(own for _, own in self._solved), last]
        self.changes = [
            question.size(b.values - a.values, last.values) for a, b in pairwise(passes)
        ]
        self.error = remaining_error(self.changes, self._tolerance) + bands
        self.beyond = tiers_beyond(tiers, cut.deepest) if cut.is_capped else 0.0
        doubt = np.abs(last.values - passes[-2:][0].values)
        self._solved.append((step, last))
        self.best = Answer(last.values, doubt, self.error + self.beyond, passes[-2:], last, tiers)
        return self.best

    def rough_corrections(self) -> dict[int, float]:
        """They need little accuracy, so a cheap cut gives them, if it is not too shallow."""
        deep = min(self._solved[-1][0].space.cut.deepest, 5)
        return self._corrections(
            *next(x for x in self._solved[-3:] if x[0].space.cut.deepest >= deep)
        )

    def marked(self, best: Answer, what: str, remedy: str = "") -> Answer:
        tier, error = self._solved[-1][0].space.cut.deepest, f"estimated at {best.error:.1e}"
        if math.isnan(best.error):
            error = "unknown, since it was not seen to settle"
        sentence = f"'converged' {what}. The result reaches tier {tier}, and its error is {error}."
        return replace(best, shortfall=f"{sentence} {remedy}".strip())

    def _corrections(self, step: NextCut, whole: Pass) -> dict[int, float]:
        """By how much each even tier, with the odd one before it, changes the result of a cut."""
        cut, values = step.space.cut, {}
        for tier in range(2, cut.deepest, 2):
            capped = replace(step.resolution, space=step.space.capped(tier), corrects=True)
            try:
                values[tier] = self._question.solve(capped, f"converged, up to tier {tier}").values
            except ConvergenceError:  # a shallow hierarchy can be unstable in the cold
                continue
        values[min(cut.deepest + cut.deepest % 2, cut.depth)] = whole.values
        return {
            high: self._question.size(values[high] - values[low], whole.values)
            for low, high in pairwise(values)
        }
