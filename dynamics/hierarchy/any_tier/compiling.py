"""Numba, with a cache whose troubles cost a compilation and never the job."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


def compiled(function: Callable[..., Any]) -> Any:
    loop = njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})(function)
    with suppress(RuntimeError, OSError):  # there is no folder that can be written
        loop._cache = _ForgivingCache(function)  # as `cache=True` sets Numba's own
    return loop


class _ForgivingCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk is full, or the damage could not be removed
            super().save_overload(sig, data)
