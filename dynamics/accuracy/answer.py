"""Answer a question with the error control that its method needs."""

from dynamics.accuracy import ladder
from dynamics.accuracy.cuts import converge
from dynamics.accuracy.question import Answer, Question
from dynamics.threads import blas_threads_for, one_blas_thread


def require_room(question: Question) -> None:
    """Refuse a job that would not fit. `converged` finds its size as it goes."""
    if question.method != "converged":
        ladder.require_room(question)


def answer(question: Question) -> Answer:
    """A `ConvergenceError` or an `Interrupted` holds the best `Answer` so far in `partial`."""
    space = question.space
    if question.method == "converged":
        with one_blas_thread():
            return converge(question)
    with blas_threads_for(0 if space.is_iterative else space.dimension):
        base = ladder.outright(question)
    if not question.is_deep:
        return base
    with one_blas_thread():
        return ladder.Ladder(question, base).climb()
