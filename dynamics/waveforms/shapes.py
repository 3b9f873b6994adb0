"""The waveforms that numbers describe: a step, a pulse, a ramp, a sine and a table.

Each knows exactly where it jumps and where it changes smoothly, so none has to be scanned as a
Python function does. `Waveform` in `base.py` documents the methods that they share. The functions
at the end find where the cycles of a repeating pulse or table start.
"""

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

# A row of a table that is within this fraction of a period of the period's end counts as lying on
# it. That forgives rounded times, but hides a true gap or overlap that is as short.
_PERIOD_ROUNDING = 1e-9
# One step of an integrator may advance a sine by so many radians. Longer steps would be fewer, but
# could pass over a whole half-wave.
_RADIANS_PER_STEP = 2


class _Shape(Waveform):
    """The base of the dataclasses below, whose fields are checked when one is made."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checked_argument(name, value))

    @property
    def _length(self) -> float | None:
        changes = self.motions(np.zeros(1))
        return self.cycle or (getattr(self, "duration", None) if changes else None)

    def converted(self, convert: Converter) -> Waveform:
        fields = vars(self)
        numbers = {
            name: convert(name, text) for name, text in fields.items() if isinstance(text, str)
        }
        return type(self)(**fields | numbers) if numbers else self


@dataclass(frozen=True)
class Step(_Shape):
    """A value that jumps once, from `before` to `after`.

    With the default `start`, this is a quench: a run begins in the steady state of `before`, and
    evolves under `after`.

    Values are in the unit of the parameter that the step drives. Times are in ħ per unit of energy,
    or in ps if the device has `units`. Such a device also takes text, as in `Step(0, "2 mV")`.

    Args:
        before: the value at t < `start`.
        after: the value at t ≥ `start`.
        start: the time of the jump, which must not be negative.

    Example:
        >>> import dynamics as dyn
        >>> bias = dyn.Step(0, 3, start=1)
        >>> print(bias(0.5), bias(1.0))
        0.0 3.0
        >>> mu_left = 1 + bias / 2  # Waveforms can be added and scaled.
        >>> print(mu_left(2.0))
        2.5
    """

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
    """A rectangular pulse from `base` to `peak` and back, or a train of such pulses.

    Values are in the unit of the parameter that the pulse drives. Times are in ħ per unit of
    energy, or in ps if the device has `units`. Such a device also takes text, as in "2 mV".

    Args:
        base: the value before, between and after the pulses.
        peak: the value during a pulse, at `start` ≤ t < `start` + `duration`.
        duration: the length of one pulse, which must be positive.
        start: the time at which the first pulse begins, which must not be negative.
        period: the time from the start of one pulse to that of the next, at least `duration`.
            With None there is a single pulse.

    Example:
        >>> import dynamics as dyn
        >>> gate = dyn.Pulse(0, 2, duration=1, start=1, period=3)
        >>> print([gate(t) for t in (0.5, 1.5, 2.5, 4.5)])
        [0.0, 2.0, 0.0, 2.0]
    """

    base: float
    peak: float
    duration: float
    start: float = 0.0
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Text with a unit is compared later, when `converted` builds the pulse again.
        are_numbers = isinstance(self.period, float) and isinstance(self.duration, float)
        if are_numbers and self.period and self.period < self.duration:
            raise InputError(
                f"period is {self.period:g}, shorter than the duration {self.duration:g}, so the "
                "pulses would overlap. It counts from one pulse's start to the next."
            )

    def __call__(self, t: float) -> float:
        if t < self.start:
            return self.base
        if self.period == self.duration:  # The pulses touch, and so form a step.
            return self.peak
        start = cycle_start(t, self.start, self.cycle) if self.cycle else self.start
        return self.peak if t < start + self.duration else self.base

    def motions(self, times: Array) -> list[Motion]:
        if self.base == self.peak:
            return []
        starts = [self.start]
        if self.cycle:
            starts = _cycle_starts(times, self.start, self.cycle, edges_per_cycle=2)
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
    """A value that moves along a straight line from `before` to `after`, and then stays there.

    Values are in the unit of the parameter that the ramp drives. Times are in ħ per unit of energy,
    or in ps if the device has `units`. Such a device also takes text, as in "2 mV".

    Args:
        before: the value at t ≤ `start`.
        after: the value at t ≥ `start` + `duration`.
        duration: the time that the change takes, which must be positive.
        start: the time at which the change begins, which must not be negative.

    Example:
        >>> import dynamics as dyn
        >>> level = dyn.Ramp(-1, 1, duration=4, start=2)
        >>> print([level(t) for t in (0, 3, 4, 10)])
        [-1.0, -0.5, 0.0, 1.0]
    """

    before: float
    after: float
    duration: float
    start: float = 0.0

    def __call__(self, t: float) -> float:
        fraction = min(max((t - self.start) / self.duration, 0.0), 1.0)
        if fraction == 1:  # The formula below could miss the final value by a rounding.
            return self.after
        return self.before + fraction * (self.after - self.before)

    def motions(self, times: Array) -> list[Motion]:
        return [Motion(self.start, self.start + self.duration)] if self.before != self.after else []

    @property
    def settled(self) -> float:
        return self.start + self.duration

    def lowest(self) -> float:
        return min(self.before, self.after)


@dataclass(frozen=True)
class Sine(_Shape):
    """A harmonic drive, offset + amplitude·sin(omega·(t − start) + phase), from `start` on.

    Before `start` it holds the value that it has at `start`, so it is switched on without a jump.

    Values are in the unit of the parameter that the sine drives. Times are in ħ per unit of energy,
    or in ps if the device has `units`. Such a device also takes text, as in `omega="1 GHz"`, which
    has a period of 1 ns.

    Args:
        offset: the mean value.
        amplitude: the largest distance from the mean, which is half of the peak-to-peak swing.
        omega: the angular frequency, in radians per unit of time. The period is 2π/|omega|.
        start: the time at which the oscillation begins, which must not be negative.
        phase: the phase at `start`, in radians.

    Example:
        >>> import math
        >>> import dynamics as dyn
        >>> drive = dyn.Sine(offset=1, amplitude=0.5, omega=math.pi)
        >>> print([round(drive(t), 3) for t in (-1, 0.5, 1.5)])
        [1.0, 1.5, 0.5]
        >>> print(round(drive.cycle, 3))
        2.0
    """

    offset: float
    amplitude: float
    omega: float
    start: float = 0.0
    phase: float = 0.0

    def __call__(self, t: float) -> float:
        # A sine that does not oscillate must also have a value at the infinite time `FINAL`.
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
        return [Motion(self.start, FINAL, max_step=_RADIANS_PER_STEP / abs(self.omega))]

    def lowest(self) -> float:
        return self.offset - abs(self.amplitude) if self.omega else self(0.0)


# The shapes above, by the names that a run file gives them.
SHAPE_TYPES: dict[str, Any] = {"step": Step, "pulse": Pulse, "ramp": Ramp, "sine": Sine}


class Table(Waveform):
    """A waveform given by rows of times and values, such as a measured trace.

    The rows are joined by straight lines, and the first and last values are held beyond the ends.

    Values are in the unit of the parameter that the table drives. Times are in ħ per unit of
    energy, or in ps if the device has `units`. Such a device also takes text, as in "2 mV", for
    `period`, `start` and the entries of lists.

    Args:
        times: the time of each row, counted from `start`, in any order. There must be at least two,
            and one time cannot have two values: for a jump, put two rows close together.
        values: the real value in each row.
        period: the time after which the table repeats, at least the span of `times`, or None if it
            does not. The first cycle opens at `start` if all `times` lie between 0 and `period`,
            and otherwise at the first row. If the first and last values differ, there is a jump
            between cycles.
        start: a delay that is added to all `times`. It must not be negative.

    Attributes:
        times: the times of the rows, sorted and with `start` added.
        values: the values in that order.
        rows: the sorted rows without `start`, as an array of shape (rows, 2).

    Example:
        >>> import dynamics as dyn
        >>> triangle = dyn.Table([0, 1, 2], [0, 4, 0], period=3)
        >>> print([triangle(t) for t in (0.5, 1.0, 2.5, 3.5)])
        [2.0, 4.0, 0.0, 2.0]
    """

    def __init__(
        self, times: Any, values: Any, period: float | None = None, *, start: float = 0.0
    ) -> None:
        self.period = checked_argument("period", period)
        self.start = checked_argument("start", start)
        # If any entry is text with a unit, the columns wait here, unchecked, for `converted`.
        self._unconverted = None
        if any(map(_has_text, (times, values, [period, start]))):
            self._unconverted = times, values
            return
        times, self.values = sorted_columns("A table", times, values)
        self.times = times + self.start
        self.rows = np.transpose([times, self.values])
        self._origin = self.start  # The first cycle opens at this time.
        if self.period is not None:
            longest_span = self.period * (1 + _PERIOD_ROUNDING)
            if np.ptp(times) > longest_span:
                raise InputError(
                    f"period is {self.period:g}, but the table spans {np.ptp(times):g}. Keep the "
                    "rows of one period only."
                )
            if times[0] < 0 or times[-1] > longest_span:
                self._origin = float(self.times[0])
        self._cycle = self.period if np.ptp(self.values) else None  # A flat table has no cycle.

    def __call__(self, t: float) -> float:
        if self._unconverted:
            require_bare("A table", self)
        if self._cycle and t > self._origin:
            t = self._origin + (t - cycle_start(t, self._origin, self._cycle))
        return float(np.interp(t, self.times, self.values))

    def sampled(self, times: Array) -> Array:
        return super().sampled(times) if self._cycle else np.interp(times, self.times, self.values)

    def motions(self, times: Array) -> list[Motion]:
        sloped = np.flatnonzero(np.diff(self.values))  # The value changes after each of these rows.
        if not self._cycle:
            return [Motion(self.times[row], self.times[row + 1]) for row in sloped]
        starts = np.array(_cycle_starts(times, self._origin, self._cycle, sloped.size))
        offsets = self.times - self._origin
        edges = starts[:-1, None] + offsets  # (cycle, row)
        # A cycle that ends an instant before the next starts would leave a sliver between them.
        edges[:, offsets > self._cycle * (1 - _PERIOD_ROUNDING)] = starts[1:, None]
        slope_starts = edges[:, sloped].ravel().tolist()
        slope_stops = edges[:, sloped + 1].ravel().tolist()
        jumps = starts[1:].tolist() if self.values[0] != self.values[-1] else []
        return [*map(Motion, slope_starts, slope_stops), *map(Motion, jumps, jumps)]

    def lowest(self) -> float:
        return float(self.values.min())

    @property
    def cycle(self) -> float | None:
        return self._cycle

    @property
    def settled(self) -> float:
        return self._origin if self._cycle else float(self.times[-1])

    @property
    def _length(self) -> float | None:
        return self._cycle or (float(np.ptp(self.times)) if np.ptp(self.values) else None)

    def converted(self, convert: Converter) -> Waveform:
        if self._unconverted is None:
            return self

        def bare(name: str, value: Any) -> Any:
            return convert(name, value) if isinstance(value, str) else value

        times, values = self._unconverted
        return Table(
            [bare("times", t) for t in times],
            [bare("values", value) for value in values],
            bare("period", self.period),
            start=bare("start", self.start),
        )

    def __repr__(self) -> str:
        times, values = self._unconverted or self.rows.T.tolist()
        repeated = f", period={self.period!r}" if self.period else ""
        shifted = f", start={self.start!r}" if self.start else ""
        return f"Table({times}, {values}{repeated}{shifted})"


def _has_text(column: Any) -> bool:
    return isinstance(column, list | tuple) and any(map(has_unit, column))


def cycle_start(t: float, origin: float, period: float) -> float:
    """Return the latest of the times origin + n·period that is not after `t`.

    It is rounded exactly as in `_cycle_starts`, so that a value jumps right at its listed edge.
    """
    count = math.floor((t - origin) / period)
    # Near an edge, the rounding of that quotient can put the count off by one.
    if origin + (count + 1) * period <= t:
        count += 1
    elif origin + count * period > t:
        count -= 1
    return origin + count * period


def _cycle_starts(times: Array, origin: float, period: float, edges_per_cycle: int) -> list[float]:
    """Return the start of each cycle that a run over `times` touches, with spares at both ends.

    The run is refused if it would have more edges than `MAX_PERIODS` rectangular pulses have.
    """
    first = max((times[0] - origin) // period, 0.0)
    last = max((times[-1] - origin) // period, 0.0)
    if (last - first) * edges_per_cycle > 2 * MAX_PERIODS:
        raise too_many_periods(last - first)
    return (origin + np.arange(max(first - 1, 0), last + 3) * period).tolist()


def too_many_periods(count: float) -> InputError:
    """Return the error for a run that spans `count` periods, which are too many to follow."""
    return InputError(
        f"The run spans {count:.3g} periods of the drive, too many to follow one by one. For the "
        "state that the device settles into, use periodic_state or `scba periodic`. Otherwise "
        "shorten the run, and check the units of its times and of the drive."
    )
