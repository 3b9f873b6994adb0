"""Solve points in this process, on local cores, or on a Dask cluster."""

import signal
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, TypeAlias

from dynamics.errors import ConvergenceError
from dynamics.sweeps.point import Outcome, Point
from dynamics.threads import one_blas_thread

Arrivals: TypeAlias = Generator[tuple[int, Outcome], None, None]

_WORTH_A_POOL = 2.0  # seconds of work left; starting the workers takes about one
_DIED = {"failure": "Its worker died, perhaps for lack of memory. Try fewer workers."}


def solve_points(
    points: Sequence[Point], workers: int | None, client: Any, light: bool
) -> Arrivals:
    """(position, outcome) of each point, as it arrives.

    By default all cores are used. If the points are `light`, this process is one of the workers,
    and the only one if they prove so quick that they would be done before the others had started.
    """
    waiting = deque(range(len(points)))
    if client is not None:
        yield from _on_cluster(points, waiting, client)
        return
    from loky import cpu_count

    count, began, done = workers or cpu_count(), time.perf_counter(), 0

    helps = light and workers is None

    def is_quick() -> bool:
        spent = time.perf_counter() - began
        return spent < 0.1 or spent / max(done, 1) * len(waiting) < _WORTH_A_POOL

    while waiting and (min(count, len(points)) == 1 or (helps and is_quick())):
        index = waiting.popleft()
        yield index, points[index].solve()
        done += 1
    while waiting:
        suspects: list[int] = []
        yield from _on_pool(points, waiting, count - helps, suspects, helps)
        # A dying worker takes the pool with it. Alone, only the point that killed it fails.
        for index in suspects:
            died: list[int] = []
            yield from _on_pool(points, deque([index]), 1, died)
            if died:
                yield index, _DIED


def _solve_on_one_core(point: Point) -> Outcome:
    with one_blas_thread():
        return point.solve()


def _on_pool(
    points: Sequence[Point], waiting: deque[int], count: int, lost: list[int], helps: bool = False
) -> Arrivals:
    from loky import ProcessPoolExecutor

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    # Ctrl-C is for the parent, which then stops the workers.
    ignore = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(
        min(count, len(waiting)), initializer=signal.signal, initargs=ignore, env=threads
    )
    running: dict[Future[Outcome], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * count + helps:
                future = pool.submit(_solve_on_one_core, points[waiting[0]])
                running[future] = waiting.popleft()
            if helps and waiting:
                index = waiting.popleft()
                yield index, _solve_on_one_core(points[index])
            patience = 0 if helps and waiting else None
            for future in wait(running, patience, FIRST_COMPLETED).done:
                outcome = future.result()
                yield running.pop(future), outcome
    except BrokenExecutor:
        lost.extend(running.values())
    finally:
        pool.shutdown(wait=True, kill_workers=True)


def _on_cluster(points: Sequence[Point], waiting: deque[int], client: Any) -> Arrivals:
    """The scheduler itself moves a dead worker's points to the others."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, int] = {}
    arrivals = as_completed(loop=client.loop)

    def submit() -> None:
        while waiting and len(running) < 4096:
            future = client.submit(_solve_on_one_core, points[waiting[0]], pure=False)
            running[future] = waiting.popleft()
            arrivals.add(future)

    try:
        submit()
        for future in arrivals:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = _DIED
            except Exception as error:
                raise ConvergenceError(
                    f"The Dask cluster failed: {error!r}. Check that its scheduler is up and that "
                    "its workers have this version of scba-dynamics, then run the sweep again."
                ) from error
            yield running.pop(future), outcome
            submit()
    finally:
        if client.status == "running":
            client.cancel(list(running))
