"""What the cuts so far foretell of those to come: their time, and whether they will fit."""

import math
import time
import warnings

from dynamics.accuracy.solution import UNKNOWN
from dynamics.limits import memory_limit

LONG = 600.0  # seconds
FIRST_GLANCE = 5.0  # seconds; before that, the cuts are too small to tell
_DEARER = 3.0  # in time and in memory, from cut to cut
_WORTH_TRYING = 2**31  # bytes; so small a cut is solved even without hope
_LEEWAY = 2  # cuts: the forecast is rough, so there is hope a little beyond those that fit


def is_hopeless(cuts: float, memory: float) -> bool:
    """After a cut of `memory` bytes, with so many more `cuts` to go."""
    return cuts > _fitting(memory) + _LEEWAY and _DEARER * memory >= _WORTH_TRYING


def _fitting(memory: float) -> float:
    return math.log(memory_limit() / memory, _DEARER)


class Forecast:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._began = tolerance, time.monotonic()
        self._latest, self._has_warned = self._began, False

    def warn_if_long(self, cuts: float, error: float, memory: float) -> None:
        """Call it after each cut, as `is_hopeless`. It warns only once."""
        now, fitting = time.monotonic(), _fitting(memory)
        seconds, spent, self._latest = now - self._latest, now - self._began, now
        if self._has_warned or spent <= FIRST_GLANCE or cuts > fitting + _LEEWAY:
            return
        ahead = seconds * _DEARER * (_DEARER ** min(cuts, int(fitting)) - 1) / (_DEARER - 1)
        if spent + ahead > LONG:
            self._has_warned = True
            so_far = "not known yet" if error == UNKNOWN else f"{error:.1e} so far"
            warnings.warn(
                f"'converged' may take {ahead / 60:.0f} more minutes to meet the tolerance "
                f"{self._tolerance:g}. Its error is {so_far}. Ctrl-C keeps the best result.",
                stacklevel=2,
            )
