"""The entry to error control: answer a question in the way that its method needs."""

from dynamics.accuracy.cuts import widen_cuts
from dynamics.accuracy.grids import last_needed_accuracy, refine_grids, require_room_for
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import Answer
from dynamics.accuracy.tiers import add_tiers, require_room_for_tiers
from dynamics.methods import Refinement
from dynamics.threads import blas_threads_for, one_blas_thread


def answer(question: Question) -> Answer:
    """Solve the `question` ever more finely, and return the answer once it meets the tolerance.

    A miss raises `ConvergenceError`, and Ctrl-C raises `Interrupted`. Either holds the best answer
    so far in `partial`, if there is one to give.
    """
    if question.refinement is Refinement.CUTS:
        with one_blas_thread():
            return widen_cuts(question)
    is_dense = question.backends[question.method].tuning.threads_blas
    with blas_threads_for(question.space.dimension if is_dense else 0):
        base = refine_grids(question)
    if question.refinement is Refinement.GRIDS:
        return base
    with one_blas_thread():
        return add_tiers(question, base)


def require_room(question: Question) -> None:
    """Refuse a job whose first grids would not fit in memory, before anything is solved.

    `converged` is not checked here, since its cuts find their size as they go.
    """
    if question.refinement is Refinement.CUTS:
        return
    if question.refinement is Refinement.TIERS:
        require_room_for_tiers(question)
    if (accuracy := last_needed_accuracy(question)) is not None:
        require_room_for(question, accuracy)
