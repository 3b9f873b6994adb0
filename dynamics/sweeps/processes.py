"""Worker processes on this machine, each on a pipe of its own.

A process pool would go down whole with any one worker, and needs `pgrep` or `psutil` to stop.
"""

import os
import pickle
import queue
import signal
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import Pipe, parent_process
from typing import Any

from dynamics.errors import InputError
from dynamics.limits import share_memory
from dynamics.sweeps.outcome import Outcome
from dynamics.sweeps.point import Point, solve_together
from dynamics.threads import one_core

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


class Worker:
    """Solves the batches that it is sent, in order, as one of `sharing` processes."""

    def __init__(self, sharing: int) -> None:
        # Unlike Python's own, loky's processes do not run the user's script again.
        from loky.backend import get_context

        self.pipe, theirs = Pipe()
        self.batches: deque[list[int]] = deque()  # the positions of the points that it still owes
        self._process = get_context("loky").Process(
            target=_serve, args=(theirs, sharing), env=_ONE_THREAD
        )
        self._process.start()
        theirs.close()

    def send(self, points: Sequence[Point], batch: list[int]) -> None:
        message = packed([points[position] for position in batch])
        self.batches.append(batch)
        with suppress(OSError):  # if it has died, `receive` will say so
            self.pipe.send_bytes(message)

    def receive(self) -> list[tuple[int, Outcome]] | None:
        """The outcomes of its oldest batch, or None if it has died."""
        try:
            outcomes = self.pipe.recv()
        except (EOFError, OSError):
            return None
        return list(zip(self.batches.popleft(), unpacked(outcomes), strict=True))

    def stop(self) -> None:
        self.pipe.close()
        self._process.terminate()
        self._process.join()


def is_in_worker() -> bool:
    """Whoever started this process has shared out the cores, and it may not be allowed children."""
    return parent_process() is not None


def packed(points: Sequence[Point]) -> bytes:
    from loky.backend.reduction import dumps

    try:
        return bytes(dumps(points))
    except Exception as error:  # each object that refuses has its own kind of error
        raise _cannot_travel(f"{type(error).__name__}: {error}") from None


def solve_batch(points: Sequence[Point]) -> list[Outcome]:
    with one_core():
        return solve_together(points)


def solve_packed(message: bytes, sharing: int) -> list[Outcome] | str:
    """`solve_batch` of `packed` points, or the reason why they cannot be unpacked here."""
    try:
        points = pickle.loads(message)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    with share_memory(sharing):
        return solve_batch(points)


def unpacked(answer: list[Outcome] | str) -> list[Outcome]:
    if isinstance(answer, str):
        raise _cannot_travel(answer)
    return answer


def _cannot_travel(reason: str) -> InputError:
    return InputError(
        f"A function in this sweep cannot be pickled for other processes ({reason}). Let it refer "
        "to no open file, lock or module that they cannot import, or pass workers=1."
    )


def _serve(pipe: Any, sharing: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops us
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        # The pipe closes when the parent ends, even if it was killed outright.
        with suppress(EOFError, OSError):
            while True:
                inbox.put(pipe.recv_bytes())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = solve_packed(inbox.get(), sharing)
        with suppress(OSError):
            pipe.send(answer)
