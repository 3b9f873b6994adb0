"""The waveforms that a few numbers describe: a step, a pulse, a ramp and a sine."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.checks import sorted_columns
from dynamics.errors import InputError
from dynamics.limits import MAX_PERIODS
from dynamics.waveforms.base import (
    FINAL,
    Converter,
    Motion,
    Waveform,
    checked_argument,
    has_unit,
    require_bare,
)

# Where the cycles of a repeating waveform start.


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


class _Shape(Waveform):
    """A waveform given by a few numbers, which are checked when it is made."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checked_argument(name, value))

    @property
    def _length(self) -> float | None:
        changes = self.motions(np.zeros(1))
        return self.cycle or (getattr(self, "duration", None) if changes else None)

    def converted(self, convert: Converter) -> Waveform:
        texts = {name: convert(name, x) for name, x in vars(self).items() if isinstance(x, str)}
        return type(self)(**vars(self) | texts) if texts else self


@dataclass(frozen=True)
class Step(_Shape):
    """`before` until `start`, then `after`."""

    before: float
    after: float
    start: float = 0.0

    def __call__(self, t: float) -> float:
        return self.before if t < self.start else self.after

    def motions(self, times: Array) -> list[Motion]:
        return [Motion(self.start, self.start)] if self.before != self.after else []

    @property
    def settled(self) -> float:
        return self.start

    def lowest(self) -> float:
        return min(self.before, self.after)


@dataclass(frozen=True)
class Pulse(_Shape):
    """`peak` from `start` for `duration`, and `base` otherwise; again after each `period`."""

    base: float
    peak: float
    duration: float
    start: float = 0.0
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        known = isinstance(self.period, float) and isinstance(self.duration, float)
        if known and self.period and self.period < self.duration:
            raise InputError(
                f"period is {self.period:g}, shorter than the duration {self.duration:g}, so the "
                "pulses would overlap. It counts from one pulse's start to the next."
            )

    def __call__(self, t: float) -> float:
        if t < self.start:
            return self.base
        if self.period == self.duration:
            return self.peak
        start = cycle_start(t, self.start, self.cycle) if self.cycle else self.start
        return self.peak if t < start + self.duration else self.base

    def motions(self, times: Array) -> list[Motion]:
        if self.base == self.peak:
            return []
        starts = cycle_starts(times, self.start, self.cycle, 2) if self.cycle else [self.start]
        return [Motion(edge, edge) for start in starts for edge in (start, start + self.duration)]

    @property
    def cycle(self) -> float | None:
        return None if self.base == self.peak or self.period == self.duration else self.period

    @property
    def settled(self) -> float:
        return self.start if self.period else self.start + self.duration

    def lowest(self) -> float:
        return min(self.base, self.peak)


@dataclass(frozen=True)
class Ramp(_Shape):
    """A straight line from `before` at `start` to `after` one `duration` later."""

    before: float
    after: float
    duration: float
    start: float = 0.0

    def __call__(self, t: float) -> float:
        done = min(max((t - self.start) / self.duration, 0.0), 1.0)
        return self.after if done == 1 else self.before + done * (self.after - self.before)

    def motions(self, times: Array) -> list[Motion]:
        return [Motion(self.start, self.start + self.duration)] if self.before != self.after else []

    @property
    def settled(self) -> float:
        return self.start + self.duration

    def lowest(self) -> float:
        return min(self.before, self.after)


@dataclass(frozen=True)
class Sine(_Shape):
    """`offset + amplitude·sin(omega·(t − start) + phase)`; before `start`, its value there."""

    offset: float
    amplitude: float
    omega: float
    start: float = 0.0
    phase: float = 0.0

    def __call__(self, t: float) -> float:
        if t < self.start or not (self.amplitude and self.omega):
            t = self.start
        return self.offset + self.amplitude * math.sin(self.omega * (t - self.start) + self.phase)

    @property
    def cycle(self) -> float | None:
        return math.tau / abs(self.omega) if self.amplitude and self.omega else None

    def _stated_period(self) -> float | None:
        return math.tau / abs(self.omega) if self.omega else None

    @property
    def settled(self) -> float:
        return self.start

    def motions(self, times: Array) -> list[Motion]:
        if not (self.amplitude and self.omega):
            return []
        return [Motion(self.start, FINAL, 2 / abs(self.omega))]

    def lowest(self) -> float:
        return self.offset - abs(self.amplitude) if self.omega else self(0.0)


SHAPE_TYPES: dict[str, Any] = {"step": Step, "pulse": Pulse, "ramp": Ramp, "sine": Sine}


# A waveform given as rows of times and values.


class Table(Waveform):
    """`values` at `start + times`, joined by straight lines and held beyond both ends.

    With a `period`, the stretch from `start` repeats, with a jump between cycles if the first and
    last values differ. If the times do not lie between 0 and `period`, the first row opens it.
    """

    def __init__(
        self, times: Any, values: Any, period: float | None = None, *, start: float = 0.0
    ) -> None:
        self.period, self.start = (
            checked_argument("period", period),
            checked_argument("start", start),
        )
        self._unconverted = None
        if any(map(_has_text, (times, values, [period, start]))):
            self._unconverted = times, values
            return
        times, self.values = sorted_columns("A table", times, values)
        self.times, self._origin = times + self.start, self.start
        self.rows = np.transpose([times, self.values])
        if self.period is not None:
            if np.ptp(times) > self.period * (1 + 1e-9):
                raise InputError(
                    f"period is {self.period:g}, but the table spans {np.ptp(times):g}. Keep the "
                    "rows of one period only."
                )
            if times[0] < 0 or times[-1] > self.period * (1 + 1e-9):
                self._origin = float(self.times[0])
        self._repeat = self.period if np.ptp(self.values) else None

    def __call__(self, t: float) -> float:
        if self._unconverted:
            require_bare("A table", self)
        if self._repeat and t > self._origin:
            t = self._origin + (t - cycle_start(t, self._origin, self._repeat))
        return float(np.interp(t, self.times, self.values))

    def sampled(self, times: Array) -> Array:
        return super().sampled(times) if self._repeat else np.interp(times, self.times, self.values)

    def motions(self, times: Array) -> list[Motion]:
        rows = np.flatnonzero(np.diff(self.values))
        if not self._repeat:
            return [Motion(self.times[row], self.times[row + 1]) for row in rows]
        starts = np.array(cycle_starts(times, self._origin, self._repeat, rows.size))
        offsets = self.times - self._origin
        edges = starts[:-1, None] + offsets
        # A cycle that ends an instant before the next starts would leave a sliver between them.
        edges[:, offsets > self._repeat * (1 - 1e-9)] = starts[1:, None]
        seams = starts[1:].tolist() if self.values[0] != self.values[-1] else []
        slopes = map(Motion, edges[:, rows].ravel().tolist(), edges[:, rows + 1].ravel().tolist())
        return [*slopes, *map(Motion, seams, seams)]

    def lowest(self) -> float:
        return float(self.values.min())

    @property
    def cycle(self) -> float | None:
        return self._repeat

    @property
    def settled(self) -> float:
        return self._origin if self._repeat else float(self.times[-1])

    @property
    def _length(self) -> float | None:
        return self._repeat or (float(np.ptp(self.times)) if np.ptp(self.values) else None)

    def converted(self, convert: Converter) -> Waveform:
        if self._unconverted is None:
            return self

        def bare(name: str, value: Any) -> Any:
            return convert(name, value) if isinstance(value, str) else value

        times, values = (
            [bare(name, x) for x in column]
            for name, column in zip(("times", "values"), self._unconverted, strict=True)
        )
        return Table(times, values, bare("period", self.period), start=bare("start", self.start))

    def __repr__(self) -> str:
        times, values = self._unconverted or self.rows.T.tolist()
        repeated = f", period={self.period!r}" if self.period else ""
        shifted = f", start={self.start!r}" if self.start else ""
        return f"Table({times}, {values}{repeated}{shifted})"


def _has_text(column: Any) -> bool:
    return isinstance(column, list | tuple) and any(map(has_unit, column))
