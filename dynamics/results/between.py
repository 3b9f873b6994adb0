"""The values of a curve between its output times, which only comparisons of methods use."""

from dataclasses import dataclass
from typing import ClassVar

from dynamics.arrays import Array


@dataclass(frozen=True, eq=False)
class BetweenOutputs:
    """What a run or a periodic state does at the extra times of `questions/curve_times.py`."""

    KIND: ClassVar = "between_outputs"

    times: Array
    values: dict[str, Array]  # for each quantity, as (lead or orbital, time)
    error: float = 0.0  # on the scale of the tolerance, which does not apply here; NaN if unknown
