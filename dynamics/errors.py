"""The ways a call can go wrong."""

from typing import Any


class InputError(ValueError):
    """The input is malformed or impossible. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A computation could not meet its tolerance. `partial` holds the methods that did, or None."""

    partial: Any = None


class SolverFailure(ConvergenceError):
    """A solver gave up. Its `cause` holds for any method, but its remedy only for a fixed tier."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `partial` holds what had been computed, or None."""

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial


class PhysicsWarning(UserWarning):
    """A result shows that its approximation has broken down. Results keep it in `warnings`."""


class LacksMemory(Exception):
    """Marks an error that would not have come with more memory."""


class TooLarge(InputError, LacksMemory):
    """A job is refused because it would not fit in memory."""


class OutOfRoom(ConvergenceError, LacksMemory):
    """The tolerance needs more memory than there is."""


def lacks_memory(error: BaseException) -> bool:
    return isinstance(error, LacksMemory | MemoryError)
