"""Where the cycles of a repeating waveform start."""

import math

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_PERIODS


def cycle_start(t: float, origin: float, period: float) -> float:
    """Rounded exactly as in `cycle_starts`, so that a value jumps at its listed edge."""
    count = math.floor((t - origin) / period)
    count += int(origin + (count + 1) * period <= t) - int(origin + count * period > t)
    return origin + count * period


def cycle_starts(times: Array, origin: float, period: float, edges: int) -> list[float]:
    """Of every cycle that a run touches and of the next, if each has so many `edges`."""
    first, last = (max((t - origin) // period, 0.0) for t in (times[0], times[-1]))
    if (last - first) * edges > 2 * MAX_PERIODS:
        raise too_many_periods(last - first)
    return (origin + np.arange(max(first - 1, 0), last + 3) * period).tolist()


def too_many_periods(count: float) -> InputError:
    return InputError(
        f"The run spans {count:.3g} periods of the drive, too many to follow one by one. For the "
        "state that the device settles into, use periodic_state or `scba periodic`. Otherwise "
        "shorten the run, and check the units of its times and of the drive."
    )
