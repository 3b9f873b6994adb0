"""What the cuts so far foretell of those to come: their time, and whether they will fit."""

import math
import time
import warnings

from dynamics.limits import memory_limit

LONG = 600.0  # seconds
FIRST_GLANCE = 5.0  # seconds; before that, the cuts are too small to tell
_DEARER = 3.0  # in time and in memory, from cut to cut
_WORTH_TRYING = 2**31  # bytes; so small a cut is solved even without hope


class Forecast:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._began = tolerance, time.monotonic()
        self._latest, self._has_warned = self._began, False

    def obstacle(self, cuts: float, error: float, memory: float) -> str:
        """After a cut of `memory` bytes, with so many more `cuts` to go: why to give up, if at all.

        It also warns, once, of a job that will be long.
        """
        now, fitting = time.monotonic(), math.log(memory_limit() / memory, _DEARER)
        seconds, self._latest = now - self._latest, now
        # The cuts foretold are rough, so there is hope a little beyond those that fit.
        if cuts > fitting + 2:
            if _DEARER * memory < _WORTH_TRYING:
                return ""
            return (
                "It settles too slowly for any cut that fits in memory, as it does far below the "
                "Kondo temperature at a large U. Raise kT or the bias, or loosen the tolerance."
            )
        ahead = seconds * _DEARER * (_DEARER ** min(cuts, int(fitting)) - 1) / (_DEARER - 1)
        spent = now - self._began
        if not self._has_warned and spent > FIRST_GLANCE and spent + ahead > LONG:
            self._has_warned = True
            so_far = "not known yet" if math.isnan(error) else f"{error:.1e} so far"
            warnings.warn(
                f"'converged' may take {ahead / 60:.0f} more minutes to meet the tolerance "
                f"{self._tolerance:g}. Its error is {so_far}. Ctrl-C keeps the best result.",
                stacklevel=2,
            )
        return ""
