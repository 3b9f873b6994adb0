"""Error control for the equations of one method: ever finer grids."""

from collections.abc import Sequence

from dynamics.accuracy.question import Question
from dynamics.accuracy.refine import Refined, error_of, refinements
from dynamics.accuracy.solution import CHEAP, Answer, Magnitudes, Solution, pooled
from dynamics.accuracy.stopping import unchecked, unfinished
from dynamics.arrays import Array
from dynamics.errors import ConvergenceError, Interrupted, OutOfRoom, TooLarge
from dynamics.grids.grid import Grid
from dynamics.limits import require_memory
from dynamics.methods import Refinement

_DEAR = 4 * CHEAP  # grids on one or two tiers are quick for their size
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

    def change(fine: Solution, coarse: Solution) -> Array:
        band_error(fine.grids, fine.accuracy, question.request.tolerance)
        return question.changes(fine.values, coarse.values).without(question.optional).flat()

    def magnitudes(fine: Solution) -> Magnitudes:
        return question.flat_magnitudes(fine.values, fine.values.without(question.optional))

    best = None
    try:
        guarded = question.has_few_values
        for refined in refinements(
            solve, change, magnitudes, accuracies, tolerance, guarded=guarded
        ):
            if best is None or refined.errors <= tolerance or not _is_worse(refined, best):
                best = refined
            if best.errors_on_floors <= tolerance < best.errors and _is_dear(
                question, refined.fine
            ):
                break
    except KeyboardInterrupt as stop:
        raise Interrupted(unchecked(question, latest + unfinished(stop))) from None
    except ConvergenceError:
        if best is None or not best.errors_on_floors <= tolerance:
            raise
    assert best is not None
    return _answer(question, best)


def _is_worse(refined: Refined[Solution], best: Refined[Solution]) -> bool:
    """Near rounding, a finer grid can be."""
    return bool(refined.errors_on_floors > best.errors_on_floors)


def _is_dear(question: Question, solution: Solution) -> bool:
    return question.memory(question.method, solution.accuracy) > _DEAR


def _answer(question: Question, refined: Refined[Solution]) -> Answer:
    """An optional part is kept if it has settled too."""
    fine, coarse, tolerance = refined.fine, refined.coarse, question.tolerance
    error, sizes = error_of(refined, tolerance, question.title), question.sizes(fine.values)
    uncertainties = sizes.without(question.optional).shaped(refined.uncertainties)
    magnitudes = question.magnitudes(sizes)
    for part, change in (
        question.changes(fine.values, coarse.values).only(question.optional).items()
    ):
        if (own := float(magnitudes[part].error(change))) <= tolerance:
            uncertainties[part], error = change, max(error, own)
    of_bands = band_error(fine.grids, fine.accuracy, question.request.tolerance)
    least = max(of_bands, float(refined.shared))
    for part, each in uncertainties.items():
        uncertainties[part] = pooled(each, sizes[part], error, least)
    values = fine.values.only(uncertainties)
    return Answer(values, uncertainties, max(error, least), [coarse, fine], fine)


def last_needed_accuracy(question: Question) -> float | None:
    """That of the finest grid that every answer takes."""
    vetted = _vetted_accuracies(question, question.accuracies())
    return vetted[-1] if len(vetted) == 2 + question.has_few_values else None


def require_room_for(question: Question, accuracy: float) -> None:
    grids, method = question.grids(accuracy), question.method
    is_real = any(grid.widths is not None for grid in grids)
    nodes = max((grid.nodes.size for grid in grids), default=0)
    system = f"{question.space.dimension} {'orbitals' if method.is_one_particle else 'states'}"
    job = (
        f"'{method.name}' on {system} and {nodes} nodes of the {'real' if is_real else 'pole'} grid"
    )
    remedy = 'Use grid = "poles", or a shorter run.' if is_real else SMALLER
    require_memory(question.memory(method, accuracy), job, remedy)


def band_error(grids: Sequence[Grid], accuracy: float, tolerance: float) -> float:
    """The error of a band fit that no longer improves, which comparing grids would not see."""
    worst = max((grid.band.mean_error for grid in grids), default=0.0)
    if worst > max(accuracy, tolerance):
        raise ConvergenceError(
            f"A lead's band can only be fitted to an average error of {worst:.1e}, which misses "
            f"the tolerance {tolerance:g}. Set the tolerance above that error, or smooth the "
            "band's noise and sharp edges."
        )
    return worst if worst > accuracy else 0.0


def _vetted_accuracies(question: Question, accuracies: list[float]) -> list[float]:
    return accuracies[: 2 + question.has_few_values]
