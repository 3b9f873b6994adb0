"""Parameters that change in time. Each says where it moves, so that no edge is stepped over."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError

BEFORE = -1e-300  # the instant before the run starts
FINAL = math.inf


class Motion(NamedTuple):
    """A stretch of time over which a value changes smoothly; a jump has `start == stop`."""

    start: float
    stop: float
    max_step: float = math.inf


class Waveform(ABC):
    """A value as a function of time. Waveforms can be added, and scaled by numbers."""

    @abstractmethod
    def __call__(self, t: float) -> Any:
        """The value at `t`; at a jump, the value after it. NaN at `FINAL` if it never settles."""

    @abstractmethod
    def motions(self, times: Array) -> list[Motion]:
        """Where the value changes during a run whose start and outputs are `times`."""

    @abstractmethod
    def lowest(self) -> float:
        """The least value taken, as far as it is known without a run."""

    def parts(self) -> list["Waveform"]:
        """The elementary waveforms that this one is made of."""
        return [self]

    def __add__(self, other: Any) -> "Waveform":
        if not isinstance(other, Waveform):
            other = Constant(other)
        return Sum(_terms(self) + _terms(other))

    def __mul__(self, factor: float) -> "Waveform":
        factor = checks.real("The factor of a waveform", factor)
        return Sum(tuple((factor * own, waveform) for own, waveform in _terms(self)))

    def __truediv__(self, divisor: float) -> "Waveform":
        return self * (1 / divisor)

    def __neg__(self) -> "Waveform":
        return self * -1

    def __sub__(self, other: Any) -> "Waveform":
        return self + -other

    def __rsub__(self, other: Any) -> "Waveform":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


class _Shape(Waveform):
    """A waveform given by a few numbers, which are checked when it is made."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "duration":
                checks.positive(name, value)
            least = 0 if name == "start" else -math.inf
            object.__setattr__(self, name, checks.real(name, value, least=least))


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

    def lowest(self) -> float:
        return min(self.before, self.after)


@dataclass(frozen=True)
class Pulse(_Shape):
    """`peak` from `start` for `duration`, and `base` otherwise."""

    base: float
    peak: float
    duration: float
    start: float = 0.0

    def __call__(self, t: float) -> float:
        return self.peak if self.start <= t < self.start + self.duration else self.base

    def motions(self, times: Array) -> list[Motion]:
        edges = (self.start, self.start + self.duration) if self.base != self.peak else ()
        return [Motion(edge, edge) for edge in edges]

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

    def lowest(self) -> float:
        return min(self.before, self.after)


@dataclass(frozen=True)
class Sine(_Shape):
    """`offset` until `start`, then `offset + amplitude·sin(omega·(t − start))`."""

    offset: float
    amplitude: float
    omega: float
    start: float = 0.0

    def __call__(self, t: float) -> float:
        if t < self.start or not (self.amplitude and self.omega):
            return self.offset
        if t == FINAL:
            return math.nan
        return self.offset + self.amplitude * math.sin(self.omega * (t - self.start))

    def motions(self, times: Array) -> list[Motion]:
        if not (self.amplitude and self.omega):
            return []
        return [Motion(self.start, FINAL, 2 / abs(self.omega))]

    def lowest(self) -> float:
        return self.offset - abs(self.amplitude)


SHAPE_TYPES: dict[str, Any] = {"step": Step, "pulse": Pulse, "ramp": Ramp, "sine": Sine}


class Table(Waveform):
    """`values` at `times`, joined by straight lines and held beyond both ends."""

    def __init__(self, times: Any, values: Any) -> None:
        self.times, self.values = sorted_columns("A table", times, values)

    def __call__(self, t: float) -> float:
        return float(np.interp(t, self.times, self.values))

    def motions(self, times: Array) -> list[Motion]:
        rows = np.flatnonzero(np.diff(self.values))
        return [Motion(self.times[row], self.times[row + 1]) for row in rows]

    def lowest(self) -> float:
        return float(self.values.min())

    def __repr__(self) -> str:
        return f"Table({self.times.tolist()}, {self.values.tolist()})"


@dataclass(frozen=True)
class Sum(Waveform):
    """Σ factor·waveform."""

    terms: tuple[tuple[float, Waveform], ...]

    def __call__(self, t: float) -> float:
        return sum(factor * waveform(t) for factor, waveform in self.terms if factor)

    def motions(self, times: Array) -> list[Motion]:
        return [motion for part in self.parts() for motion in part.motions(times)]

    def lowest(self) -> float:
        # Terms may cancel, so only the run itself, which checks every value, can tell more.
        return min(self(BEFORE), self(0.0))

    def parts(self) -> list[Waveform]:
        return [waveform for factor, waveform in self.terms if factor]


def _terms(waveform: Waveform) -> tuple[tuple[float, Waveform], ...]:
    return waveform.terms if isinstance(waveform, Sum) else ((1.0, waveform),)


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
