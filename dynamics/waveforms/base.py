"""What every waveform can do, constants, and sums of waveforms."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.errors import InputError

BEFORE = -1e-300  # the instant before the run starts
FINAL = math.inf  # when every waveform that comes to rest has done so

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
        """The value at `t`; at a jump, the value after it."""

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

    @property
    def _length(self) -> float | None:
        """For how long an elementary waveform changes, or its period, if it has such a time."""
        return self.cycle

    def _stated_period(self) -> float | None:
        """The period that it was given, even if it has no amplitude."""
        return getattr(self, "period", None)

    def _comes_to_rest(self) -> bool:
        """Whether an elementary waveform has a value at the time `FINAL`."""
        return self.cycle is None

    def converted(self, convert: Converter) -> "Waveform":
        """With bare numbers in place of any values that carry a unit."""
        return self

    def _with_args(self, args: Mapping[str, Any]) -> "Waveform":
        """With `args` handed to its Python functions, as QuTiP would."""
        return self

    def __add__(self, other: Any) -> "Waveform":
        return Sum(terms_of(self) + terms_of(_as_term(other)))

    def __mul__(self, factor: float) -> "Waveform":
        factor = checks.real("The factor of a waveform", factor)
        return Sum(tuple((factor * own, waveform) for own, waveform in terms_of(self)))

    def __truediv__(self, divisor: float) -> "Waveform":
        return self * (1 / divisor)

    def __neg__(self) -> "Waveform":
        return self * -1

    def __sub__(self, other: Any) -> "Waveform":
        return self + -_as_term(other)

    def __rsub__(self, other: Any) -> "Waveform":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


Terms: TypeAlias = list[tuple[Waveform, Array]]  # the operator Σ waveform(t)·matrix


@dataclass(frozen=True)
class Constant(Waveform):
    """A number. As the coefficient of a QuTiP operator it may be complex."""

    value: Any

    def __call__(self, t: float) -> Any:
        return self.value

    def motions(self, times: Array) -> list[Motion]:
        return []

    def lowest(self) -> float:
        return self.value.real

    def converted(self, convert: Converter) -> Waveform:
        return Constant(convert("value", self.value)) if has_unit(self.value) else self


@dataclass(frozen=True)
class Sum(Waveform):
    """Σ factor·waveform."""

    terms: tuple[tuple[float, Waveform], ...]

    def __call__(self, t: float, **args: Any) -> float:
        if args:
            return self._with_args(args)(t)
        return sum(factor * waveform(t) for factor, waveform in self.terms if factor)

    def sampled(self, times: Array) -> Array:
        terms = (factor * waveform.sampled(times) for factor, waveform in self.terms if factor)
        return sum(terms, np.zeros(times.size))

    def motions(self, times: Array) -> list[Motion]:
        return [motion for part in self.parts() for motion in part.motions(times)]

    def lowest(self) -> float:
        # Terms may cancel, so only the run itself, which checks every value, can tell more.
        if any(part.lowest() == math.inf for part in self.parts()):  # it waits for `args`
            return math.inf
        return min(self(BEFORE), self(0.0))

    def parts(self) -> list[Waveform]:
        return [part for factor, waveform in self.terms if factor for part in waveform.parts()]

    def converted(self, convert: Converter) -> Waveform:
        return Sum(tuple((factor, waveform.converted(convert)) for factor, waveform in self.terms))

    def _with_args(self, args: Mapping[str, Any]) -> Waveform:
        return Sum(tuple((factor, waveform._with_args(args)) for factor, waveform in self.terms))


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


def comes_to_rest(waveform: Waveform) -> bool:
    return all(part._comes_to_rest() for part in waveform.parts())


def is_constant(waveform: Waveform) -> bool:
    return all(isinstance(part, Constant) for part in waveform.parts())


def has_unit(value: Any) -> bool:
    return isinstance(value, str) and bool(re.match(r"\s*[-+–−]?[.,]?\d.*[^\d\s.,]", value))


def checked_argument(name: str, value: Any) -> Any:
    """A checked number. Text such as "2 mV" waits for the units of its device."""
    if has_unit(value) or (name == "period" and value is None):
        return value
    if name in ("duration", "period"):
        return checks.positive(name, value)
    return checks.real(name, value, least=0 if name == "start" else -math.inf)


def _as_term(value: Any) -> Waveform:
    return value if isinstance(value, Waveform) else Constant(checked_argument("value", value))
