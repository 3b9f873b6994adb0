"""Parameters that change in time. Each says where it moves, so that no edge is stepped over."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_PERIODS

BEFORE = -1e-300  # the instant before the run starts
FINAL = math.inf

# Turns the text of the named argument, such as "2 mV", into a bare number.
Converter: TypeAlias = Callable[[str, str], float]


class Motion(NamedTuple):
    """A stretch of time over which a value changes smoothly; a jump has `start == stop`."""

    start: float
    stop: float
    max_step: float = math.inf


class Waveform(ABC):
    """A value as a function of time. Waveforms can be added, and scaled by numbers."""

    # QuTiP reads the annotations of a coefficient when it conjugates one, so there must be some.
    __annotations__ = {}

    @abstractmethod
    def __call__(self, t: float) -> Any:
        """The value at `t`; at a jump, the value after it. NaN at `FINAL` if it never settles."""

    @abstractmethod
    def motions(self, times: Array) -> list[Motion]:
        """Where the value changes during a run whose start and outputs are `times`."""

    @abstractmethod
    def lowest(self) -> float:
        """The least value taken, as far as it is known without a run."""

    def sampled(self, times: Array) -> Array:
        return np.array([self(t) for t in times.tolist()])

    def parts(self) -> list["Waveform"]:
        """The elementary waveforms that this one is made of."""
        return [self]

    @property
    def cycle(self) -> float | None:
        """The period of an elementary waveform that is known to go on changing for ever."""
        return None

    @property
    def settled(self) -> float:
        """The time from which an elementary waveform is constant or periodic."""
        return 0.0

    def converted(self, convert: Converter) -> "Waveform":
        """With bare numbers in place of any values that carry a unit."""
        return self

    def __add__(self, other: Any) -> "Waveform":
        if not isinstance(other, Waveform):
            other = Constant(other)
        return Sum(terms_of(self) + terms_of(other))

    def __mul__(self, factor: float) -> "Waveform":
        factor = checks.real("The factor of a waveform", factor)
        return Sum(tuple((factor * own, waveform) for own, waveform in terms_of(self)))

    def __truediv__(self, divisor: float) -> "Waveform":
        return self * (1 / divisor)

    def __neg__(self) -> "Waveform":
        return self * -1

    def __sub__(self, other: Any) -> "Waveform":
        return self + -(other if isinstance(other, Waveform) else Constant(other))

    def __rsub__(self, other: Any) -> "Waveform":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


class _Shape(Waveform):
    """A waveform given by a few numbers, which are checked when it is made."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _argument(name, value))

    def converted(self, convert: Converter) -> Waveform:
        texts = {name: convert(name, x) for name, x in vars(self).items() if isinstance(x, str)}
        return type(self)(**vars(self) | texts) if texts else self


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and bool(re.match(r"\s*[-+–−]?[.,]?\d.*[^\d\s.,]", value))


def _argument(name: str, value: Any) -> Any:
    """A checked number. Text such as "2 mV" waits for the units of its device."""
    if _has_unit(value) or (name == "period" and value is None):
        return value
    if name in ("duration", "period"):
        return checks.positive(name, value)
    return checks.real(name, value, least=0 if name == "start" else -math.inf)


def _cycle_start(t: float, origin: float, period: float) -> float:
    """Rounded exactly as in `_cycle_starts`, so that a value jumps at its listed edge."""
    count = math.floor((t - origin) / period)
    count += int(origin + (count + 1) * period <= t) - int(origin + count * period > t)
    return origin + count * period


def _cycle_starts(times: Array, origin: float, period: float, edges: int) -> list[float]:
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


@dataclass(frozen=True)
class Constant(_Shape):
    value: float

    def __call__(self, t: float) -> float:
        return self.value

    def motions(self, times: Array) -> list[Motion]:
        return []

    def lowest(self) -> float:
        return self.value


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
        start = self.start
        if period := self.cycle:
            if t == FINAL:
                return math.nan
            start = _cycle_start(t, start, period)
        return self.peak if t < start + self.duration else self.base

    def motions(self, times: Array) -> list[Motion]:
        if self.base == self.peak:
            return []
        starts = _cycle_starts(times, self.start, self.cycle, 2) if self.cycle else [self.start]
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
        elif t == FINAL:
            return math.nan
        return self.offset + self.amplitude * math.sin(self.omega * (t - self.start) + self.phase)

    @property
    def cycle(self) -> float | None:
        return math.tau / abs(self.omega) if self.amplitude and self.omega else None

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


class Table(Waveform):
    """`values` at `start + times`, joined by straight lines and held beyond both ends.

    With a `period`, the stretch from `start` repeats, with a jump between cycles if the first and
    last values differ. If the times do not lie between 0 and `period`, the first row opens it.
    """

    def __init__(
        self, times: Any, values: Any, period: float | None = None, *, start: float = 0.0
    ) -> None:
        self.period, self.start = _argument("period", period), _argument("start", start)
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
            if t == FINAL:
                return math.nan
            t = self._origin + (t - _cycle_start(t, self._origin, self._repeat))
        return float(np.interp(t, self.times, self.values))

    def sampled(self, times: Array) -> Array:
        return super().sampled(times) if self._repeat else np.interp(times, self.times, self.values)

    def motions(self, times: Array) -> list[Motion]:
        rows = np.flatnonzero(np.diff(self.values))
        if not self._repeat:
            return [Motion(self.times[row], self.times[row + 1]) for row in rows]
        starts = np.array(_cycle_starts(times, self._origin, self._repeat, rows.size))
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
    return isinstance(column, list | tuple) and any(map(_has_unit, column))


@dataclass(frozen=True)
class Sum(Waveform):
    """Σ factor·waveform."""

    terms: tuple[tuple[float, Waveform], ...]

    def __call__(self, t: float) -> float:
        return sum(factor * waveform(t) for factor, waveform in self.terms if factor)

    def sampled(self, times: Array) -> Array:
        terms = (factor * waveform.sampled(times) for factor, waveform in self.terms if factor)
        return sum(terms, np.zeros(times.size))

    def motions(self, times: Array) -> list[Motion]:
        return [motion for part in self.parts() for motion in part.motions(times)]

    def lowest(self) -> float:
        # Terms may cancel, so only the run itself, which checks every value, can tell more.
        return min(self(BEFORE), self(0.0))

    def parts(self) -> list[Waveform]:
        return [part for factor, waveform in self.terms if factor for part in waveform.parts()]

    def converted(self, convert: Converter) -> Waveform:
        return Sum(tuple((factor, waveform.converted(convert)) for factor, waveform in self.terms))


def terms_of(waveform: Waveform) -> tuple[tuple[float, Waveform], ...]:
    """The factors and waveforms whose sum this one is."""
    return waveform.terms if isinstance(waveform, Sum) else ((1.0, waveform),)


def require_bare(name: str, waveform: Waveform) -> Waveform:
    """Refuse values with units where there are no units to convert them to."""

    def refuse(_: str, text: str) -> float:
        raise InputError(
            f"{name} holds {text!r}, but has no units to convert it to. Give a bare number, or "
            'pass the waveform itself to site_device or a model with units="meV".'
        )

    waveform.converted(refuse)
    return waveform


def two_columns(name: str, table: Any) -> tuple[Array, Array]:
    """`sorted_columns` of a list of rows, or of a tuple of two columns."""
    try:
        first, second = table if isinstance(table, tuple) else zip(*table, strict=True)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} as a table must list rows of two numbers, or in Python be a tuple of two "
            "columns."
        ) from None
    return sorted_columns(name, first, second)


def sorted_columns(name: str, first: Any, second: Any) -> tuple[Array, Array]:
    """Two columns of finite numbers, sorted by the first, with repeated rows dropped."""
    try:
        rows = np.array([first, second]).astype(float, casting="same_kind").T
    except (TypeError, ValueError):
        raise InputError(f"{name} needs two columns of real numbers of one length.") from None
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise InputError(f"{name} needs two columns of finite numbers.")
    x, y = np.unique(rows, axis=0).T.copy()
    if x.size < 2:
        raise InputError(f"{name} needs at least two different rows.")
    if (twice := np.flatnonzero(np.diff(x) == 0)).size:
        row = twice[0]
        raise InputError(
            f"{name} gives two values at {x[row]:g}: {y[row]:g} and {y[row + 1]:g}. "
            "Keep one, or move the rows slightly apart to make a jump."
        )
    return x, y
