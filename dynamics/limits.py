"""Stated limits on the size of a job, and the memory check."""

import os
from pathlib import Path

from dynamics.errors import InputError

MAX_STATES = 1024
MAX_ORBITALS = 1000
MAX_POINTS = 1_000_000
MAX_SWEEP_POINTS = 250_000
MAX_FILE_BYTES = 32 * 2**20
MAX_CUMULANT = 6

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26
_ASSUMED_MEMORY = 8 * 2**30


def memory_limit() -> float:
    """Bytes that a job may use: `SCBA_MEMORY_GIB`, or else 80% of the machine or container."""
    if setting := os.environ.get("SCBA_MEMORY_GIB"):
        try:
            return float(setting) * 2**30
        except ValueError:
            raise InputError(f"SCBA_MEMORY_GIB must be a number, not {setting!r}.") from None
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows has no sysconf.
        sizes = [_ASSUMED_MEMORY]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return 0.8 * min(sizes)


def require_memory(size: float, job: str, remedy: str) -> None:
    """Refuse a job of `size` bytes that would not fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise InputError(
            f"{job} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB "
            f"may be used here. {remedy}"
        )
