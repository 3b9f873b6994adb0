"""Stated limits on the size of a job, and the memory check."""

import math
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from dynamics.errors import InputError, TooLarge

MAX_STATES = 1024
MAX_ORBITALS = 1000
MAX_POINTS = 1_000_000
MAX_PERIODS = 1_000_000
MAX_SWEEP_POINTS = 250_000
MAX_FILE_BYTES = 32 * 2**20
MAX_CUMULANT = 6

_ALWAYS_FITS = 2**26
_ASSUMED_MEMORY = 8 * 2**30
_USABLE = 0.8

_SHARING = ContextVar("sharing", default=1)  # the jobs that draw on the memory together


def memory_limit() -> float:
    """Bytes that this process may use for a job.

    That is its share of `SCBA_MEMORY_GIB`, or else of 80% of what the machine, its container or
    its SLURM job allows; and at most 80% of what `ulimit` still leaves it.
    """
    if setting := os.environ.get("SCBA_MEMORY_GIB"):
        try:
            shared = float(setting) * 2**30
        except ValueError:
            shared = math.nan
        if not shared > 0:
            raise InputError(f"SCBA_MEMORY_GIB must be a number above 0, not {setting!r}.")
    else:
        shared = _USABLE * min(_machine_memory(), _slurm_memory())
    return min(shared / _SHARING.get(), _USABLE * _left_by_ulimit())


@contextmanager
def share_memory(jobs: int) -> Iterator[None]:
    """Within the block, a job is one of so many that use the machine's memory."""
    token = _SHARING.set(max(jobs, 1))
    try:
        yield
    finally:
        _SHARING.reset(token)


def memory_pool() -> tuple[str, str]:
    """The same for all processes that draw on one limit: their machine, and any SLURM job."""
    return socket.gethostname(), os.environ.get("SLURM_JOB_ID", "")


@cache
def _machine_memory() -> float:
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        installed = _ASSUMED_MEMORY
    return min(installed, cgroup_memory(_text(Path("/proc/self/cgroup")), Path("/sys/fs/cgroup")))


def cgroup_memory(membership: str, root: Path) -> float:
    """The least limit on the control groups that `membership` lists, and on their ancestors."""
    groups = {"": "", "memory": ""}  # by controller: version 2 names none
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", membership, re.MULTILINE):
        groups |= {name: group for name in controllers.split(",") if name in groups}
    texts = [
        _text(
            root / controller / folder / ("memory.limit_in_bytes" if controller else "memory.max")
        )
        for controller, group in groups.items()
        for folder in (Path(group), *Path(group).parents)
    ]
    return min((int(text) for text in texts if text.isdecimal()), default=math.inf)


def _slurm_memory() -> float:
    """Some clusters enforce the job's request without a control group. 0 means the whole node."""

    def count(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    cpus = count("SLURM_CPUS_ON_NODE") or count("SLURM_CPUS_PER_TASK") or 1
    return 2**20 * (count("SLURM_MEM_PER_NODE") or count("SLURM_MEM_PER_CPU") * cpus or math.inf)


def _left_by_ulimit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            mapped = re.search(rf"{field}:\s*(\d+) kB", _text(Path("/proc/self/status")))
            left = min(left, max(limit - (1024 * int(mapped[1]) if mapped else 0), 0))
    return left


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace").strip()
    except OSError:
        return ""


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse a job of `size` bytes that would not fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        where = f"by each of {count} workers" if (count := _SHARING.get()) > 1 else "here"
        raise TooLarge(
            f"{job} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB "
            f"may be used {where}. {remedy}"
        )
