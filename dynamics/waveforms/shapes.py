"""The waveforms that a few numbers describe: a step, a pulse, a ramp and a sine."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.waveforms.base import FINAL, Converter, Motion, Waveform, checked_argument
from dynamics.waveforms.cycles import cycle_start, cycle_starts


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
