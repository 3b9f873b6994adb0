"""What is left of a job that stops short: after Ctrl-C, or where it cannot meet its tolerance."""

from collections.abc import Sequence
from dataclasses import replace

from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import UNKNOWN, Answer, Solution, Values
from dynamics.diagnostics import Kind
from dynamics.errors import ConvergenceError, Interrupted, OutOfRoom, lacks_memory
from dynamics.methods import Refinement


def unfinished(stop: KeyboardInterrupt) -> list[Solution]:
    """The solution that was under way, if its question could keep any of it."""
    return [stop.partial] if isinstance(stop, Interrupted) and stop.partial else []


def unchecked(question: Question, solutions: list[Solution]) -> Answer | None:
    """After Ctrl-C, before any two had agreed: the finest of the solutions that came furthest."""
    if not solutions:
        return None

    def extent(solution: Solution) -> int:
        return sum(part.size for part in solution.values.without(question.optional).values())

    best = max(reversed(solutions), key=extent)
    values = best.values.without(question.optional)
    tier = best.method.depth if question.refinement is Refinement.TIERS else None
    return interrupted(
        question, Answer(values, unknown(question, values), UNKNOWN, solutions, best), tier
    )


def unknown(question: Question, values: Values) -> Values:
    return Values({part: x + UNKNOWN for part, x in question.sizes(values).items()})


def interrupted(question: Question, best: Answer, tier: int | None) -> Answer:
    name = question.request.method.name
    return replace(best, shortfall=Kind.INTERRUPTED(method=name, tier=tier, error=best.error))


def missed(
    question: Question, best: Answer, tier: int, obstacles: Sequence[Exception]
) -> ConvergenceError:
    """With the `best` answer as its `partial`. The `obstacles` say why there is no better one."""
    request, remedy = question.request, " ".join(map(str, obstacles))
    shortfall = Kind.MISSED(
        method=request.method.name,
        tolerance=request.tolerance,
        tier=tier,
        error=best.error,
        remedy=remedy,
    )
    miss = failure(shortfall.sentence, *obstacles)
    miss.partial = replace(best, shortfall=shortfall)
    return miss


def failure(message: str, *causes: BaseException) -> ConvergenceError:
    """One that still tells if any of its `causes` was a lack of memory."""
    return (OutOfRoom if any(map(lacks_memory, causes)) else ConvergenceError)(message)


def error_so_far(error: float) -> str:
    """For the label of a progress bar."""
    return "" if error == UNKNOWN else f", error {error:.1e} so far"
