"""Decide how many threads the linear algebra (BLAS) and the compiled loops get."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads both BLAS libraries before they are looked for)
from threadpoolctl import ThreadpoolController

_THREADED_STATES = 40  # From this size of the system on, BLAS gains from more threads.
_MOST_THREADS = 8  # With more, the speed of the memory is the limit.
_BLAS = ThreadpoolController().select(user_api="blas")
_ALONE = ContextVar("alone", default=False)  # whether `one_core` is in force


def blas_threads_for(states: int) -> AbstractContextManager[Any]:
    """Return a context with as many BLAS threads as suit a system of so many `states`.

    On small matrices, waking a second thread costs more than the product itself.
    """
    return one_blas_thread() if states < _THREADED_STATES else nullcontext()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread."""
    return _BLAS.limit(limits=1)


@contextmanager
def one_core() -> Iterator[None]:
    """Use one thread for everything within the block, as a worker among others should."""
    token = _ALONE.set(True)
    try:
        with one_blas_thread():
            yield
    finally:
        _ALONE.reset(token)


def available_cores() -> int:
    """Return how many threads the compiled loops may use. `OMP_NUM_THREADS` limits them too."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    most = int(asked) if asked.isdecimal() else _MOST_THREADS
    return 1 if _ALONE.get() else max(1, min(cores, most, _MOST_THREADS))


def in_parallel(work: Callable[[int], Any], threads: int) -> list[Any]:
    """Call `work(0)`, `work(1)`, … in so many `threads` at once, and return their results.

    This pays only if `work` releases the interpreter's lock, as the compiled loops do.
    """
    others = [_pool(os.getpid()).submit(work, thread) for thread in range(1, threads)]
    try:
        first = work(0)
    finally:
        if others:
            wait(others)
    return [first, *(other.result() for other in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads of the process with this id. A forked process needs new ones."""
    return ThreadPoolExecutor(_MOST_THREADS)
