"""The interface that all waveforms share, with constants and sums of waveforms.

A waveform is a parameter as a function of time, such as a bias, a level or a width. A run starts at
t = 0, by default from the steady state of the values just before that. An *elementary* waveform is
one that is not built from others: a constant, a step, a pulse, a ramp, a sine, a table or a Python
function. A *bare* number is one in the device's own units, as opposed to text such as "2 mV".
"""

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

BEFORE = -1e-300  # The instant before a run starts, when a step at t = 0 has not yet happened.
FINAL = math.inf  # The time by which every waveform that comes to rest has done so.

# A converter takes the name of an argument and its text, such as "2 mV", and returns a bare number.
Converter: TypeAlias = Callable[[str, str], float]


class Motion(NamedTuple):
    """A stretch of time over which a value changes smoothly, or a jump if `start == stop`."""

    start: float
    stop: float
    max_step: float = math.inf  # An integrator that takes longer steps could miss a feature.


class Waveform(ABC):
    """A value as a function of time.

    Waveforms can be added to each other and to numbers, and multiplied or divided by numbers. Times
    are in the device's unit of time: ħ per unit of energy, or ps if the device has `units`. Values
    are in the unit of the parameter that the waveform stands for.
    """

    # QuTiP reads the annotations of a coefficient when it conjugates one, so there must be some.
    __annotations__ = {}

    @abstractmethod
    def __call__(self, t: float) -> Any:
        """Evaluate the waveform at one time.

        Args:
            t: the time.

        Returns:
            The value at `t`. At a jump, this is the value after it.
        """

    @abstractmethod
    def motions(self, times: Array) -> list[Motion]:
        """List where the value changes during a run.

        Args:
            times: an increasing array of the run's start and its output times.

        Returns:
            A `Motion(start, stop, max_step)` for each smooth change, and one with `start == stop`
            for each jump. They may overlap, come in any order and reach beyond the run. The value
            is constant wherever the run is not covered by one.
        """

    @abstractmethod
    def lowest(self) -> float:
        """Find the least value, so that a negative width can be refused before a run.

        Returns:
            The least value that is known without a run. A sum or a Python function is looked at
            only around t = 0, and gives infinity while a function still waits for its `args`.
        """

    def sampled(self, times: Array) -> Array:
        """Evaluate the waveform at many times.

        Args:
            times: a one-dimensional NumPy array of times.

        Returns:
            An array with the value at each time.
        """
        return np.array([self(t) for t in times.tolist()])

    def parts(self) -> list["Waveform"]:
        """List the elementary waveforms, such as steps and sines, that this one is made of.

        Returns:
            The terms of a sum, without their factors. An elementary waveform lists itself.
        """
        return [self]

    @property
    def cycle(self) -> float | None:
        """The period of an elementary waveform that is known to change for ever, or else None."""
        return None

    @property
    def settled(self) -> float:
        """The time from which an elementary waveform is constant or periodic, or 0 if unknown."""
        return 0.0

    @property
    def _length(self) -> float | None:
        """The period of an elementary waveform or the duration of its change, if it has either."""
        return self.cycle

    def _stated_period(self) -> float | None:
        """Return the period that the user gave, even if the waveform has no amplitude."""
        return getattr(self, "period", None)

    def _comes_to_rest(self) -> bool:
        """Tell whether an elementary waveform ends up constant, and so has a value at `FINAL`."""
        return self.cycle is None

    def converted(self, convert: Converter) -> "Waveform":
        """Replace any text with a unit, such as "2 mV", by a number in the device's units.

        A device with `units` does this itself when it is built.

        Args:
            convert: a function of an argument's name and its text, which returns the number.

        Returns:
            A waveform that holds only numbers. The original is not changed.
        """
        return self

    def _with_args(self, args: Mapping[str, Any]) -> "Waveform":
        """Return a waveform whose Python functions receive `args`, as they would in QuTiP."""
        return self

    def __add__(self, other: Any) -> "Waveform":
        return Sum(terms_of(self) + terms_of(_as_term(other)))

    def __mul__(self, factor: float) -> "Waveform":
        factor = checks.real("The factor of a waveform", factor)
        return Sum(tuple((factor * weight, waveform) for weight, waveform in terms_of(self)))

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


# A list of pairs (waveform, matrix) stands for the operator Σ waveform(t)·matrix.
Terms: TypeAlias = list[tuple[Waveform, Array]]


@dataclass(frozen=True)
class Constant(Waveform):
    """A value that never changes. As the coefficient of a QuTiP operator it may be complex."""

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
    """The sum Σ factor·waveform(t) over the pairs in `terms`, which arithmetic on waveforms gives.

    A term whose factor is zero is never evaluated, and does not count among the `parts`.
    """

    terms: tuple[tuple[float, Waveform], ...]

    def __call__(self, t: float, **args: Any) -> float:
        if args:  # QuTiP passes its `args` when the sum is the coefficient of an operator.
            return self._with_args(args)(t)
        return sum(factor * waveform(t) for factor, waveform in self.terms if factor)

    def sampled(self, times: Array) -> Array:
        terms = (factor * waveform.sampled(times) for factor, waveform in self.terms if factor)
        return sum(terms, np.zeros(times.size))

    def motions(self, times: Array) -> list[Motion]:
        return [motion for part in self.parts() for motion in part.motions(times)]

    def lowest(self) -> float:
        awaits_args = any(part.lowest() == math.inf for part in self.parts())
        if awaits_args:
            return math.inf
        # Terms may cancel, so only the run itself, which checks every value, can tell more.
        return min(self(BEFORE), self(0.0))

    def parts(self) -> list[Waveform]:
        return [part for factor, waveform in self.terms if factor for part in waveform.parts()]

    def converted(self, convert: Converter) -> Waveform:
        return Sum(tuple((factor, waveform.converted(convert)) for factor, waveform in self.terms))

    def _with_args(self, args: Mapping[str, Any]) -> Waveform:
        return Sum(tuple((factor, waveform._with_args(args)) for factor, waveform in self.terms))


def terms_of(waveform: Waveform) -> tuple[tuple[float, Waveform], ...]:
    """Return the pairs (factor, term) that add up to `waveform`. Only a `Sum` has several."""
    return waveform.terms if isinstance(waveform, Sum) else ((1.0, waveform),)


def require_bare(name: str, waveform: Waveform) -> Waveform:
    """Return the waveform, but refuse it if it holds text with a unit, such as "2 mV".

    This guards the places that have no units to convert to. The error calls the waveform `name`.
    """

    def refuse(_: str, text: str) -> float:
        raise InputError(
            f"{name} holds {text!r}, but has no units to convert it to. Give a bare number, or "
            'pass the waveform itself to site_device or a model with units="meV".'
        )

    waveform.converted(refuse)
    return waveform


def comes_to_rest(waveform: Waveform) -> bool:
    """Tell whether the waveform ends up constant, so that it has a value at the time `FINAL`."""
    return all(part._comes_to_rest() for part in waveform.parts())


def is_constant(waveform: Waveform) -> bool:
    """Tell whether the waveform is made of `Constant`s alone. A step of no height is not."""
    return all(isinstance(part, Constant) for part in waveform.parts())


def has_unit(value: Any) -> bool:
    """Tell whether `value` is text that starts with a number and goes on, as "2 mV" does."""
    return isinstance(value, str) and bool(re.match(r"\s*[-+–−]?[.,]?\d.*[^\d\s.,]", value))


def checked_argument(name: str, value: Any) -> Any:
    """Return a waveform's argument as a float, after checking the range that its `name` implies.

    A duration or a period must be positive, and a start must not be negative. A period of None is
    returned as it is. So is text such as "2 mV", which waits for the units of its device.
    """
    if has_unit(value) or (name == "period" and value is None):
        return value
    if name in ("duration", "period"):
        return checks.positive(name, value)
    return checks.real(name, value, least=0 if name == "start" else -math.inf)


def _as_term(value: Any) -> Waveform:
    return value if isinstance(value, Waveform) else Constant(checked_argument("value", value))
