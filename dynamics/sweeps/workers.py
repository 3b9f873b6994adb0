"""Solve the points of a sweep in this process, on local cores, or on a Dask cluster.

A `Queue` hands out the points in *batches*, which are lists of positions in its `points`. Each of
`in_this_process`, `on_processes`, `on_all_cores` and `on_cluster` empties a queue, and yields pairs
of a position and its outcome in the order in which they finish.

Each local worker is a process with a pipe of its own. A process pool would go down whole with any
one worker, and needs `pgrep` or `psutil` to stop.
"""

import math
import os
import pickle
import signal
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing import Pipe, parent_process
from multiprocessing.connection import wait
from queue import SimpleQueue
from typing import Any, TypeAlias

from dynamics.errors import ConvergenceError, InputError
from dynamics.limits import memory_pool, share_memory
from dynamics.sweeps.outcome import Outcome
from dynamics.sweeps.point import Point, solve_together
from dynamics.threads import one_core

Arrivals: TypeAlias = Generator[tuple[int, Outcome], None, None]  # yields (position, outcome)

# The seconds of work in one batch. Longer batches need fewer messages, and shorter ones share the
# work more evenly and report it sooner.
_BATCH_SECONDS = 0.2
# A batch leaves enough points for about so many batches a worker, so that none idles at the end.
_BATCHES_PER_WORKER = 4
# Workers are started for at least so many seconds of work, since starting them takes about one.
_SECONDS_WORTH_WORKERS = 2.0
_SECONDS_TO_JUDGE = 0.1  # the work that is timed before the rest is estimated from it

# A cluster on a batch system grows as its jobs start. So its threads are counted again at this
# interval, and it is given work for a least number of them even while it has fewer.
_RECOUNT_SECONDS = 1
_LEAST_CLUSTER_THREADS = 16
_SUBMITTED_PER_THREAD = 4  # batches; more keep the threads busy, but are sized on less experience

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_WORKER_DIED = {"failure": "Its worker died, perhaps for lack of memory. Try fewer workers."}


class Queue:
    """The points that still wait, handed out in batches that grow as the points prove quick.

    Attributes:
        points: all the points of the sweep.
        waiting: the positions of those that have not been handed out.
    """

    def __init__(self, points: Sequence[Point], waiting: Sequence[int]) -> None:
        self.points = points
        self.waiting = deque(waiting)
        self._finished = 0
        self._seconds_spent = 0.0

    def take(self, workers: int, seconds: float = _BATCH_SECONDS) -> list[int]:
        """Remove and return a batch of up to about `seconds` of work, for one of `workers`."""
        in_time = int(seconds * self._finished / self._seconds_spent) if self._seconds_spent else 1
        fair_share = len(self.waiting) // (_BATCHES_PER_WORKER * workers)
        # The first points may not be typical, so a batch has no more than have been timed.
        size = max(1, min(in_time, self._finished, fair_share))
        return [self.waiting.popleft() for _ in range(size)]

    def points_of(self, batch: Sequence[int]) -> list[Point]:
        return [self.points[position] for position in batch]

    def record(self, outcome: Outcome) -> None:
        """Count a finished point, and the time that it took."""
        self._finished += 1
        self._seconds_spent += outcome.get("seconds", 0.0)

    def is_short(self) -> bool:
        """Tell whether the remaining work, as far as is known, is too little to start workers."""
        if self._seconds_spent < _SECONDS_TO_JUDGE:
            return True
        seconds_left = self._seconds_spent / self._finished * len(self.waiting)
        return seconds_left < _SECONDS_WORTH_WORKERS


def is_in_worker() -> bool:
    """Tell whether this process is itself a worker, which should start no others.

    Whoever started it has shared out the cores, and it may not be allowed to have children.
    """
    return parent_process() is not None


def in_this_process(queue: Queue, go_on: Callable[[], bool] = lambda: True) -> Arrivals:
    """Solve points here, until the queue is empty or `go_on()` is false."""
    while queue.waiting and go_on():
        # With no messages to save, only the points of a map gain from a batch (see `batched.py`).
        is_map = queue.points[0].plan.is_map
        batch = queue.take(1) if is_map else [queue.waiting.popleft()]
        outcomes = solve_together(queue.points_of(batch))
        for position, outcome in zip(batch, outcomes, strict=True):
            queue.record(outcome)
            yield position, outcome


def on_all_cores(queue: Queue, is_light: bool, count_processes: Callable[[], int]) -> Arrivals:
    """Solve the points on as many processes as `count_processes()` allows.

    If the work `is_light`, this process is one of them. It is the only one if the points prove so
    quick that they would be done before the others had started. Points that lack memory beside
    others are tried again at the end, one at a time.
    """
    if is_light:
        yield from in_this_process(queue, queue.is_short)
    processes = count_processes() if len(queue.waiting) > 1 else 1
    try:
        _pickled(queue.points[:1] if processes > 1 else [])
    except InputError as error:
        warnings.warn(f"{error} The sweep goes on in this process alone.", stacklevel=2)
        processes = 1
    short_of_memory = []
    for position, outcome in on_processes(queue, processes, takes_part=is_light):
        if processes > 1 and outcome.get("lacked_memory"):
            short_of_memory.append(position)
        else:
            yield position, outcome
    yield from _one_by_one(queue.points, short_of_memory)


def on_processes(queue: Queue, count: int, takes_part: bool = False) -> Arrivals:
    """Solve the points on `count` processes, of which this is one if it `takes_part`.

    A worker that dies is replaced, and its points are tried again at the end, one at a time.
    """
    count = min(count, len(queue.waiting))
    if count <= 1:
        yield from in_this_process(queue)
        return
    _pickled(queue.points[:1])  # Refuse what cannot be sent before any worker starts.
    worker_count = count - 1 if takes_part else count
    workers: list[_Worker] = []
    lost_positions: list[int] = []
    try:
        while queue.waiting or any(worker.batches for worker in workers):
            while queue.waiting and len(workers) < worker_count:
                workers.append(_Worker(count))
            # Idle workers get a batch first. A second one spares a worker the wait for the next,
            # but is not sent at the very end.
            for backlog in (0, 1):
                for worker in workers:
                    if len(worker.batches) == backlog and len(queue.waiting) > backlog * count:
                        worker.send(queue.points, queue.take(count))
            arrivals: list[tuple[int, Outcome]] = []
            if takes_part and queue.waiting:
                # This batch is shorter, so that the workers are served again before they run dry.
                batch = queue.take(count, _BATCH_SECONDS / 2)
                outcomes = _solve_batch(queue.points_of(batch), count)
                arrivals += zip(batch, outcomes, strict=True)
            timeout = 0 if arrivals else None
            ready_pipes = wait([worker.pipe for worker in workers], timeout)
            for worker in [worker for worker in workers if worker.pipe in ready_pipes]:
                if (received := worker.receive()) is None:
                    lost_positions += [position for batch in worker.batches for position in batch]
                    workers.remove(worker)
                    worker.stop()
                else:
                    arrivals += received
            for position, outcome in arrivals:
                queue.record(outcome)
                yield position, outcome
    finally:
        for worker in workers:
            worker.stop()
    yield from _one_by_one(queue.points, lost_positions)


def on_cluster(queue: Queue, client: Any) -> Arrivals:
    """Solve the points on the cluster of a Dask `client`.

    The scheduler itself moves a dead worker's batches to the others. If it gives up on a batch, its
    points are submitted singly, so that only one that kills its workers fails. The threads on one
    machine, or in one SLURM job there, form a *pool* that shares one limit on memory.
    """
    from distributed import KilledWorker, as_completed

    _pickled(queue.points[:1])  # Refuse what cannot be sent before anything is submitted.
    batch_of_future: dict[Any, list[int]] = {}
    completed = as_completed(loop=client.loop)
    pool_of_worker: dict[str, Any] = {}
    threads_in_pool: Counter[Any] = Counter()
    last_counted = -math.inf

    def submit(batch: list[int]) -> None:
        # The arguments go as bytes, since the scheduler would search a list for tasks, and rebuild
        # each point that it holds.
        message = _pickled(queue.points_of(batch))
        future = client.submit(_solve_in_pool, message, pickle.dumps(threads_in_pool), pure=False)
        batch_of_future[future] = batch
        completed.add(future)

    def top_up() -> None:
        """Count the cluster's threads if that is due, and submit batches until all have enough."""
        nonlocal last_counted
        if time.monotonic() > last_counted + _RECOUNT_SECONDS:
            threads_of_worker = client.nthreads()
            if joined := [worker for worker in threads_of_worker if worker not in pool_of_worker]:
                pool_of_worker.update(client.run(memory_pool, workers=joined, on_error="ignore"))
            threads_in_pool.clear()
            for worker, count in threads_of_worker.items():
                threads_in_pool[pool_of_worker.get(worker)] += count
            last_counted = time.monotonic()
        threads = max(threads_in_pool.total(), _LEAST_CLUSTER_THREADS)
        while queue.waiting and len(batch_of_future) < _SUBMITTED_PER_THREAD * threads:
            submit(queue.take(threads))

    try:
        top_up()
        for future in completed:
            batch = batch_of_future.pop(future)
            try:
                reply = future.result()
            except KilledWorker:
                if len(batch) == 1:
                    reply = [_WORKER_DIED]
                else:
                    reply = []
                    for position in batch:
                        submit([position])
            except Exception as error:
                raise ConvergenceError(
                    f"The Dask cluster failed: {error!r}. Check that its scheduler is up and that "
                    "its workers have this version of scba-dynamics, then run the sweep again."
                ) from error
            for position, outcome in zip(batch, _outcomes_in(reply), strict=False):
                queue.record(outcome)
                yield position, outcome
            top_up()
    finally:
        if client.status == "running":
            client.cancel(list(batch_of_future))


class _Worker:
    """A local process that solves the batches that it is sent, in order.

    It is one of so many `processes` that share the machine's memory.
    """

    def __init__(self, processes: int) -> None:
        # Unlike Python's own, loky's processes do not run the user's script again.
        from loky.backend import get_context

        self.pipe, far_end = Pipe()
        self.batches: deque[list[int]] = deque()  # those that it has not answered yet
        self._process = get_context("loky").Process(
            target=_serve, args=(far_end, processes), env=_ONE_THREAD
        )
        self._process.start()
        far_end.close()

    def send(self, points: Sequence[Point], batch: list[int]) -> None:
        """Send it the `points` whose positions are in `batch`."""
        message = _pickled([points[position] for position in batch])
        self.batches.append(batch)
        with suppress(OSError):  # If it has died, `receive` will say so.
            self.pipe.send_bytes(message)

    def receive(self) -> list[tuple[int, Outcome]] | None:
        """Wait for its oldest batch. Return (position, outcome) pairs, or None if it has died."""
        try:
            reply = self.pipe.recv()
        except (EOFError, OSError):
            return None
        return list(zip(self.batches.popleft(), _outcomes_in(reply), strict=True))

    def stop(self) -> None:
        self.pipe.close()
        self._process.terminate()
        self._process.join()


def _one_by_one(points: Sequence[Point], positions: Sequence[int]) -> Arrivals:
    """Solve the points at these positions singly, in one worker that has all the memory.

    So a dying worker fails only the point that killed it.
    """
    worker = None
    try:
        for position in positions:
            worker = worker or _Worker(1)
            worker.send(points, [position])
            if (received := worker.receive()) is None:
                worker.stop()
                worker = None
            yield from received or [(position, _WORKER_DIED)]
    finally:
        if worker:
            worker.stop()


def _serve(pipe: Any, processes: int) -> None:
    """Run a local worker, which answers each batch on its `pipe` until that closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops us.
    inbox: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        # The pipe closes when the parent ends, even if it was killed outright. This thread then
        # ends the worker, even in the middle of a point.
        with suppress(EOFError, OSError):
            while True:
                inbox.put(pipe.recv_bytes())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        reply = _solve_pickled(inbox.get(), processes)
        with suppress(OSError):
            pipe.send(reply)


def _solve_in_pool(message: bytes, pickled_threads: bytes) -> list[Outcome] | str:
    """Solve a batch on a Dask worker, in its thread's share of the memory of its pool.

    `pickled_threads` counts the threads in each pool. A pool that has only just joined is not among
    them, and is taken to be as crowded as any.
    """
    threads_in_pool = pickle.loads(pickled_threads)
    most_threads = max(threads_in_pool.values(), default=1)
    return _solve_pickled(message, threads_in_pool.get(memory_pool(), most_threads))


def _solve_pickled(message: bytes, processes: int) -> list[Outcome] | str:
    """Return a worker's reply: the outcomes of pickled points, or why they cannot be unpickled."""
    try:
        points = pickle.loads(message)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return _solve_batch(points, processes)


def _solve_batch(points: Sequence[Point], processes: int) -> list[Outcome]:
    """Solve the points on one core, with the memory shared among so many `processes`."""
    with share_memory(processes), one_core():
        return solve_together(points)


def _pickled(points: Sequence[Point]) -> bytes:
    """Return the points as a message for a worker, or raise an `InputError`."""
    from loky.backend.reduction import dumps

    try:
        return bytes(dumps(points))
    except Exception as error:  # Each object that refuses has its own kind of error.
        raise _pickling_error(f"{type(error).__name__}: {error}") from None


def _outcomes_in(reply: list[Outcome] | str) -> list[Outcome]:
    """Return the outcomes in a worker's reply, or raise the `InputError` that it reports."""
    if isinstance(reply, str):
        raise _pickling_error(reply)
    return reply


def _pickling_error(reason: str) -> InputError:
    return InputError(
        f"A function in this sweep cannot be pickled for other processes ({reason}). Let it refer "
        "to no open file, lock or module that they cannot import, or pass workers=1."
    )
