"""Error control for the equations of one method: solve them on ever finer grids.

A grid replaces a lead's integrals over frequency by a sum over nodes. `refine.py` has the loop that
compares one grid's solution with the next. This file adds what that loop does not know of: the
limit on memory, Ctrl-C, the fit of a lead's band, and the parts of an answer that are optional.
"""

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

# Once the floors are met, refinement stops at a solution that takes more bytes than this. It is
# above `CHEAP`, since one or two tiers are quick for their size.
_COSTLY = 4 * CHEAP
# These are the remedies for a job, and for a later step of one, that does not fit in memory.
SMALLER = "Use fewer orbitals or leads, a cheaper method, or a looser tolerance."
LARGER = "Loosen the tolerance, raise kT, or use a larger machine."


def refine_grids(question: Question) -> Answer:
    """Return the answer of `question.method`, from the first grids that agree within tolerance.

    If a small value cannot meet the tolerance relative to itself, or only at a high cost, the
    answer meets it on the floors of its magnitudes (see `solution.py`).
    """
    accuracies = question.accuracies()
    tolerance = question.tolerance
    name = question.request.method.name
    if question.refinement is Refinement.TIERS:
        name += ", tier 2"
    vetted = _needed_accuracies(question, accuracies)  # `require_room` checks that these fit
    latest: list[Solution] = []  # the last two, which are kept in case of Ctrl-C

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
        band_error(fine.grids, fine.accuracy, question.request.tolerance)  # raises on a poor fit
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
            meets_only_floors = best.errors_on_floors <= tolerance < best.errors
            if meets_only_floors and _is_costly(question, refined.fine):
                break
    except KeyboardInterrupt as stop:
        raise Interrupted(unchecked(question, latest + unfinished(stop))) from None
    except ConvergenceError:
        if best is None or not best.errors_on_floors <= tolerance:
            raise
    assert best is not None
    return _answer(question, best)


def last_needed_accuracy(question: Question) -> float | None:
    """Return the accuracy of the finest grid that cannot be avoided.

    It is None if the question has too few grids to give any answer.
    """
    needed = _needed_accuracies(question, question.accuracies())
    return needed[-1] if len(needed) == _fewest_grids(question) else None


def require_room_for(question: Question, accuracy: float) -> None:
    """Raise `TooLarge` if the question would not fit in memory on grids of this `accuracy`."""
    grids = question.grids(accuracy)
    method = question.method
    is_real = any(grid.widths is not None for grid in grids)
    nodes = max((grid.nodes.size for grid in grids), default=0)
    system = f"{question.space.dimension} {'orbitals' if method.is_one_particle else 'states'}"
    job = (
        f"'{method.name}' on {system} and {nodes} nodes of the {'real' if is_real else 'pole'} grid"
    )
    remedy = 'Use grid = "poles", or a shorter run.' if is_real else SMALLER
    require_memory(question.memory(method, accuracy), job, remedy)


def band_error(grids: Sequence[Grid], accuracy: float, tolerance: float) -> float:
    """Return the error of the worst fit of a lead's band, or 0 if it is within the `accuracy`.

    A fit that no longer improves is the same on every grid, so comparing grids would not show its
    error. If that also exceeds the `tolerance`, raise `ConvergenceError`.
    """
    worst = max((grid.band.mean_error for grid in grids), default=0.0)
    if worst > max(accuracy, tolerance):
        raise ConvergenceError(
            f"A lead's band can only be fitted to an average error of {worst:.1e}, which misses "
            f"the tolerance {tolerance:g}. Set the tolerance above that error, or smooth the "
            "band's noise and sharp edges."
        )
    return worst if worst > accuracy else 0.0


def _answer(question: Question, refined: Refined[Solution]) -> Answer:
    """Return the answer from the last two grids. An optional part is kept if it has settled too."""
    fine = refined.fine
    coarse = refined.coarse
    tolerance = question.tolerance
    error = error_of(refined, tolerance, question.title)
    sizes = question.sizes(fine.values)
    uncertainties = sizes.without(question.optional).shaped(refined.uncertainties)
    magnitudes = question.magnitudes(sizes)
    optional_changes = question.changes(fine.values, coarse.values).only(question.optional)
    for part, change in optional_changes.items():
        part_error = float(magnitudes[part].error(change))
        if part_error <= tolerance:
            uncertainties[part] = change
            error = max(error, part_error)
    error_of_bands = band_error(fine.grids, fine.accuracy, question.request.tolerance)
    shared = max(error_of_bands, float(refined.shared))
    for part, uncertainty in uncertainties.items():
        uncertainties[part] = pooled(uncertainty, sizes[part], error, shared)
    values = fine.values.only(uncertainties)
    return Answer(values, uncertainties, max(error, shared), [coarse, fine], fine)


def _is_worse(refined: Refined[Solution], best: Refined[Solution]) -> bool:
    """Tell whether a finer grid did worse than the `best` so far, as it can near rounding."""
    return bool(refined.errors_on_floors > best.errors_on_floors)


def _is_costly(question: Question, solution: Solution) -> bool:
    return question.memory(question.method, solution.accuracy) > _COSTLY


def _needed_accuracies(question: Question, accuracies: list[float]) -> list[float]:
    return accuracies[: _fewest_grids(question)]


def _fewest_grids(question: Question) -> int:
    """Return how many grids every answer takes: two to compare, and one more to guard them."""
    return 3 if question.has_few_values else 2
