"""Solve points in this process, on local cores, or on a Dask cluster."""

import math
import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing import Pipe, parent_process
from multiprocessing.connection import wait
from typing import Any, TypeAlias

from dynamics.errors import ConvergenceError, InputError
from dynamics.limits import memory_pool, share_memory
from dynamics.sweeps.outcome import Outcome
from dynamics.sweeps.point import Point, solve_together
from dynamics.threads import one_core

# Worker processes on this machine, each on a pipe of its own.
#
# A process pool would go down whole with any one worker, and needs `pgrep` or `psutil` to stop.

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


Arrivals: TypeAlias = Generator[tuple[int, Outcome], None, None]  # (position, outcome)

_WORTH_WORKERS = 2.0  # seconds of work left; starting them takes about one
_BATCH = 0.2  # seconds of work in one message
_DIED = {"failure": "Its worker died, perhaps for lack of memory. Try fewer workers."}


class Queue:
    """The points that still wait, handed out in batches that grow as they prove quick."""

    def __init__(self, points: Sequence[Point], waiting: Sequence[int]) -> None:
        self.points, self.waiting = points, deque(waiting)
        self.done, self.spent = 0, 0.0

    def take(self, workers: int, seconds: float = _BATCH) -> list[int]:
        quick = int(seconds * self.done / self.spent) if self.spent else 1
        # The first points may not be typical, and the last should leave no worker idle.
        size = max(1, min(quick, self.done, len(self.waiting) // (4 * workers)))
        return [self.waiting.popleft() for _ in range(size)]

    def record(self, outcome: Outcome) -> None:
        self.done, self.spent = self.done + 1, self.spent + outcome.get("seconds", 0.0)

    def is_short(self) -> bool:
        return self.spent < 0.1 or self.spent / self.done * len(self.waiting) < _WORTH_WORKERS


def in_this_process(queue: Queue, go_on: Callable[[], bool] = lambda: True) -> Arrivals:
    while queue.waiting and go_on():
        is_map = queue.points[0].plan.is_map
        batch = queue.take(1) if is_map else [queue.waiting.popleft()]
        for position, outcome in zip(
            batch, solve_together([queue.points[n] for n in batch]), strict=True
        ):
            queue.record(outcome)
            yield position, outcome


def on_all_cores(queue: Queue, light: bool, count: Callable[[], int]) -> Arrivals:
    """On `count()` processes. If the points are `light`, this is one of them, and the only one
    if they prove so quick that they would be done before the others had started."""
    if light:
        yield from in_this_process(queue, queue.is_short)
    processes = count() if len(queue.waiting) > 1 else 1
    try:
        packed(queue.points[:1] if processes > 1 else [])
    except InputError as error:
        warnings.warn(f"{error} The sweep goes on in this process alone.", stacklevel=2)
        processes = 1
    crowded = []
    for position, outcome in on_processes(queue, processes, helps=light):
        if processes > 1 and outcome.get("lacked_memory"):
            crowded.append(position)
        else:
            yield position, outcome
    yield from _one_by_one(queue.points, crowded)


def on_processes(queue: Queue, count: int, helps: bool = False) -> Arrivals:
    """On `count` processes, of which this is one if it `helps`."""
    if (count := min(count, len(queue.waiting))) <= 1:
        yield from in_this_process(queue)
        return
    packed(queue.points[:1])
    workers: list[Worker] = []
    suspects: list[int] = []
    try:
        while queue.waiting or any(worker.batches for worker in workers):
            while queue.waiting and len(workers) < count - helps:
                workers.append(Worker(count))
            # A second batch spares a worker the wait for the next, but not at the very end.
            for depth in (0, 1):
                for worker in workers:
                    if len(worker.batches) == depth and len(queue.waiting) > depth * count:
                        worker.send(queue.points, queue.take(count))
            arrivals: list[tuple[int, Outcome]] = []
            if helps and queue.waiting:
                batch = queue.take(count, _BATCH / 2)
                with share_memory(count):
                    arrivals += zip(
                        batch, solve_batch([queue.points[n] for n in batch]), strict=True
                    )
            ready = wait([worker.pipe for worker in workers], 0 if arrivals else None)
            for worker in [worker for worker in workers if worker.pipe in ready]:
                if (received := worker.receive()) is None:
                    suspects += [position for batch in worker.batches for position in batch]
                    workers.remove(worker)
                    worker.stop()
                arrivals += received or []
            for position, outcome in arrivals:
                queue.record(outcome)
                yield position, outcome
    finally:
        for worker in workers:
            worker.stop()
    yield from _one_by_one(queue.points, suspects)


def _one_by_one(points: Sequence[Point], positions: Sequence[int]) -> Arrivals:
    """Each has all the memory, and only a point that kills its worker fails."""
    worker = None
    try:
        for position in positions:
            worker = worker or Worker(1)
            worker.send(points, [position])
            if (received := worker.receive()) is None:
                worker.stop()
                worker = None
            yield from received or [(position, _DIED)]
    finally:
        if worker:
            worker.stop()


def on_cluster(queue: Queue, client: Any) -> Arrivals:
    """The scheduler itself moves a dead worker's points to the others."""
    from distributed import KilledWorker, as_completed

    packed(queue.points[:1])
    running: dict[Any, list[int]] = {}
    arrivals = as_completed(loop=client.loop)
    threads, counted = 0, -math.inf
    pools: dict[str, Any] = {}  # by worker
    sharing: Counter[Any] = Counter()  # the threads in each pool of memory

    def submit(batch: list[int]) -> None:
        # The scheduler would search a list for tasks, and rebuild each point that it holds.
        message = packed([queue.points[position] for position in batch])
        future = client.submit(_solve_in_pool, message, pickle.dumps(sharing), pure=False)
        running[future] = batch
        arrivals.add(future)

    def fill() -> None:
        nonlocal threads, counted, sharing
        if time.monotonic() > counted + 1:  # a cluster on a batch system grows as its jobs start
            counts = client.nthreads()
            if new := [worker for worker in counts if worker not in pools]:
                pools.update(client.run(memory_pool, workers=new, on_error="ignore"))
            sharing = sum((Counter({pools.get(x): n}) for x, n in counts.items()), Counter())
            threads, counted = max(sharing.total(), 16), time.monotonic()
        while queue.waiting and len(running) < 4 * threads:
            submit(queue.take(threads))

    try:
        fill()
        for future in arrivals:
            batch = running.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                outcomes = [_DIED] if len(batch) == 1 else []
                for position in batch if len(batch) > 1 else ():
                    submit([position])
            except Exception as error:
                raise ConvergenceError(
                    f"The Dask cluster failed: {error!r}. Check that its scheduler is up and that "
                    "its workers have this version of scba-dynamics, then run the sweep again."
                ) from error
            for position, outcome in zip(batch, unpacked(outcomes), strict=False):
                queue.record(outcome)
                yield position, outcome
            fill()
    finally:
        if client.status == "running":
            client.cancel(list(running))


def _solve_in_pool(message: bytes, sharing: bytes) -> list[Outcome] | str:
    """A worker that has only just joined is taken to have as many neighbours as any."""
    counts = pickle.loads(sharing)
    return solve_packed(message, counts.get(memory_pool(), max(counts.values(), default=1)))
