"""Error control for the equations of one method: ever finer grids."""

from collections.abc import Sequence

from dynamics.accuracy.question import Question
from dynamics.accuracy.refine import error_within, refine
from dynamics.accuracy.solution import Answer, Solution, Values
from dynamics.accuracy.stopping import unchecked, unfinished
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, Interrupted, OutOfRoom, TooLarge
from dynamics.grids.grid import Grid
from dynamics.limits import require_memory
from dynamics.methods import Refinement

SMALLER = "Use fewer orbitals or leads, a cheaper method, or a looser tolerance."


def refine_grids(question: Question) -> Answer:
    accuracies, tolerance = question.accuracies(), question.tolerance
    name = question.request.method.name
    name += ", tier 2" if question.refinement is Refinement.TIERS else ""
    vetted, latest = _vetted_accuracies(question, accuracies), list[Solution]()

    def solve(accuracy: float, coarser: Solution | None, _: Array) -> Solution:
        if accuracy not in vetted:
            try:
                require_room_for(question, accuracy)
            except TooLarge as refusal:
                raise OutOfRoom(f"The tolerance needs a finer grid. {refusal}") from None
        guide = coarser.values if coarser else None
        resolution = question.resolution(question.method, accuracy, guide=guide)
        label = f"{name}, grid {accuracies.index(accuracy) + 1}"
        latest[:] = [*latest[-1:], question.solve(resolution, label)]
        return latest[-1]

    def distance(fine: Solution, coarse: Solution) -> float:
        change = question.relative_size(_settled_change(question, fine, coarse), fine.values)
        return max(change, band_error(fine.grids, fine.accuracy, question.request.tolerance))

    try:
        refined = refine(solve, distance, accuracies, tolerance, guarded=question.has_few_values)
    except KeyboardInterrupt as stop:
        raise Interrupted(unchecked(question, latest + unfinished(stop))) from None
    error = error_within(refined, tolerance, question.title)
    fine, change = refined.fine, _settled_change(question, refined.fine, refined.coarse)
    return Answer(fine.values.only(change), abs(change), error, [refined.coarse, fine], fine)


def last_needed_accuracy(question: Question) -> float | None:
    """That of the finest grid that every answer takes."""
    vetted = _vetted_accuracies(question, question.accuracies())
    return vetted[-1] if len(vetted) == 2 + question.has_few_values else None


def require_room_for(question: Question, accuracy: float) -> None:
    grids, method = question.grids(accuracy), question.method
    is_real, nodes = grids[0].widths is not None, max(grid.nodes.size for grid in grids)
    system = f"{question.space.dimension} {'orbitals' if method.is_one_particle else 'states'}"
    job = (
        f"'{method.name}' on {system} and {nodes} nodes of the {'real' if is_real else 'pole'} grid"
    )
    remedy = 'Use grid = "poles", or a shorter run.' if is_real else SMALLER
    require_memory(question.memory(method, accuracy), job, remedy)


def band_error(grids: Sequence[Grid], accuracy: float, tolerance: float) -> float:
    """The error of a band fit that no longer improves, which comparing grids would not see."""
    worst = max(grid.band.mean_error for grid in grids)
    if worst > max(accuracy, tolerance):
        raise ConvergenceError(
            f"A lead's band can only be fitted to an average error of {worst:.1e}, which misses "
            f"the tolerance {tolerance:g}. Set the tolerance above that error, or smooth the "
            "band's noise and sharp edges."
        )
    return worst if worst > accuracy else 0.0


def _vetted_accuracies(question: Question, accuracies: list[float]) -> list[float]:
    return accuracies[: 2 + question.has_few_values]


def _settled_change(question: Question, fine: Solution, coarse: Solution) -> Values:
    """Without any optional part that still moves by more than the tolerance."""
    change = fine.values - coarse.values
    sizes = {x: question.relative_size(change.only([x]), fine.values) for x in question.optional}
    return change.without([part for part, size in sizes.items() if size > question.tolerance])
