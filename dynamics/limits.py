"""The stated limits on the size of a job, and the check that a job fits in memory."""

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

MAX_STATES = 1024  # of the system, for the many-body methods
MAX_ORBITALS = 1000
MAX_POINTS = 1_000_000  # output times or frequencies
MAX_PERIODS = 1_000_000  # of a drive in one run
MAX_SWEEP_POINTS = 250_000
MAX_FILE_BYTES = 32 * 2**20
MAX_CUMULANT = 6

_ALWAYS_FITS = 2**26  # bytes; for a smaller job, the limit is not even looked up
_ASSUMED_MEMORY = 8 * 2**30  # where the system does not tell its memory
_USABLE = 0.8  # of the memory; the rest is left for Python and for errors in the estimates

_SHARING = ContextVar("sharing", default=1)  # how many jobs draw on the memory together


def memory_limit() -> float:
    """Return how many bytes this process may use for a job.

    That is its share of `SCBA_MEMORY_GIB`, or else of 80% of what the machine, its container or
    its SLURM job allows. It is at most 80% of what `ulimit` still leaves to the process.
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
    """Return the machine and any SLURM job. Processes with the same pair share one limit."""
    return socket.gethostname(), os.environ.get("SLURM_JOB_ID", "")


@cache
def _machine_memory() -> float:
    """Return the bytes of installed memory, or a container's limit if that is less."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        installed = _ASSUMED_MEMORY
    return min(installed, cgroup_memory(_text(Path("/proc/self/cgroup")), Path("/sys/fs/cgroup")))


def cgroup_memory(membership: str, root: Path) -> float:
    """Return the least limit, in bytes, on a process's Linux control groups and their parents.

    `membership` is the text of /proc/self/cgroup, and `root` the folder that holds the groups.
    """
    groups = {"": "", "memory": ""}  # by controller; version 2 of cgroups names none
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", membership, re.MULTILINE):
        groups |= {name: group for name in controllers.split(",") if name in groups}
    texts = []
    for controller, group in groups.items():
        file_name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            texts.append(_text(root / controller / folder / file_name))
    return min((int(text) for text in texts if text.isdecimal()), default=math.inf)


def _slurm_memory() -> float:
    """Return the bytes that the SLURM job has asked for, or infinity.

    Some clusters enforce that request without a control group. A request of 0 means the whole node.
    """

    def count(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    cpus = count("SLURM_CPUS_ON_NODE") or count("SLURM_CPUS_PER_TASK") or 1
    return 2**20 * (count("SLURM_MEM_PER_NODE") or count("SLURM_MEM_PER_CPU") * cpus or math.inf)


def _left_by_ulimit() -> float:
    """Return the bytes that this process may still map under its `ulimit`, or infinity."""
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
    """Return the text of a system file, or an empty text if it cannot be read."""
    try:
        return path.read_text("utf-8", errors="replace").strip()
    except OSError:
        return ""


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse a `job` of `size` bytes that would not fit, with a message that ends in `remedy`."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        where = f"by each of {count} workers" if (count := _SHARING.get()) > 1 else "here"
        raise TooLarge(
            f"{job} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB "
            f"may be used {where}. {remedy}"
        )
