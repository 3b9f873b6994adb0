"""The ways a call can go wrong."""

from typing import Any


class InputError(ValueError):
    """The input is malformed or impossible. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A computation could not meet its tolerance. The message names the cause and the remedy.

    Attributes:
        partial: the best result that was reached, with its `error`, or None. From `compare` it is a
            `Comparison`, which also holds the methods that succeeded.
    """

    partial: Any = None


class SolverFailure(ConvergenceError):
    """A solver gave up. Its `cause` holds for any method, but its remedy only for a fixed tier."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a computation.

    Attributes:
        partial: what had been computed, or None. An interrupted run is completed by passing it to
            `evolve` as `initial`, with the same times.
    """

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial


class PhysicsWarning(UserWarning):
    """A result shows that its approximation has broken down, or that its times would mislead.

    The result keeps the same sentence in its `warnings`.
    """


class LacksMemory(Exception):
    """A base class for the errors that would not have come with more memory."""


class TooLarge(InputError, LacksMemory):
    """A job is refused because it would not fit in memory."""


class OutOfRoom(ConvergenceError, LacksMemory):
    """The tolerance needs more memory than there is."""


def lacks_memory(error: BaseException) -> bool:
    """Tell whether more memory would have prevented this error."""
    return isinstance(error, LacksMemory | MemoryError)
