"""What passes between a question and error control: resolutions, solutions and the answer."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.errors import SolverFailure
from dynamics.grids.grid import Grid
from dynamics.grids.scales import Scales
from dynamics.hierarchy.backend import Backend
from dynamics.methods import Method

UNKNOWN = math.inf  # an error that cannot be estimated; it meets no tolerance


class Values(dict[str, Array]):
    """The numbers of a solution, in named parts. A part that is absent is left out, never NaN.

    A sum or a difference has the parts that both of its terms have.
    """

    def __add__(self, other: "Values") -> "Values":
        return Values({part: x + other[part] for part, x in self.items() if part in other})

    def __sub__(self, other: "Values") -> "Values":
        return Values({part: x - other[part] for part, x in self.items() if part in other})

    def only(self, parts: Collection[str]) -> "Values":
        return Values({part: x for part, x in self.items() if part in parts})

    def without(self, parts: Collection[str]) -> "Values":
        return self.only(self.keys() - parts)

    def flat(self) -> Array:
        """Flat parts end to end, in the order of their names."""
        return np.concatenate([self[part] for part in sorted(self)])

    def shaped(self, flat: Array) -> "Values":
        """The inverse of `flat`, with the parts that these values have."""
        ends = np.cumsum([self[part].size for part in sorted(self)])
        return Values(zip(sorted(self), np.split(flat, ends[:-1]), strict=True))


@dataclass(frozen=True, eq=False)
class Resolution:
    """All that one solution depends on, beside its question."""

    backend: Backend
    scales: Scales
    grids: list[Grid]
    accuracy: float  # what the grids aim for
    precision: float | None = None  # of the solves, if `accuracy` does not set it
    corrects: bool = False  # whether it only serves to correct, or to take apart, another solution
    guide: Values | None = None  # an earlier solution, which tells how large the currents are
    budget: float = 0.0  # which tells one cut from the next

    def solution(self, values: Values, details: Any = None, growth: float = 0.0) -> "Solution":
        method = self.backend.method
        if not all(np.isfinite(part).all() for part in values.values()):
            raise SolverFailure(
                f"'{method.name}' gave numbers that are not finite: it is unstable for this "
                "device, or a parameter is too large.",
                "Check the units, or use 'converged'.",
            )
        return Solution(method, self.accuracy, self.grids, values, self.corrects, details, growth)


@dataclass(frozen=True, eq=False)
class Solution:
    """Of one method at one resolution."""

    method: Method
    accuracy: float
    grids: list[Grid]
    values: Values
    corrects: bool
    details: Any  # what its question knows beyond the values
    growth: float  # the rate of a mode that grew during a run, or 0


@dataclass(frozen=True, eq=False)
class Answer:
    """The best `values`, with an uncertainty for each of their `Question.sizes`."""

    values: Values
    uncertainties: Values
    error: float
    solutions: list[Solution]  # that it was made from, coarse before fine
    deepest: Solution
    tiers: dict[int, float] = field(default_factory=dict)  # the size of each one's correction
    shortfall: Diagnostic | None = None  # why it is not what was asked for, if it is not

    @property
    def was_interrupted(self) -> bool:
        return self.shortfall is not None and self.shortfall.kind is Kind.INTERRUPTED


# What an uncertainty is relative to, when it is held against the tolerance.

CHEAP = 2**29  # bytes: once the floors are met, nothing larger is solved for the sake of `own`
_LEAST_SHARE = 1e-4  # of its floor: below this, a value is near the rounding of larger ones
_NOISE = 1e-6  # of its floor: a value below this is not looked for
_POOLED = 0.15  # of the error: no value counts as more exact, relative to itself


class Magnitudes(NamedTuple):
    """One of each for every value, along the last axis.

    Refinement aims at an error relative to `own`, which is what the user reads. If that proves out
    of reach, the `floor` still has to be met, and the result says so.
    """

    own: Array
    floor: Array  # at least `own`: the largest value of its kind, or a natural size
    zero: Array  # what stands for `own` where a value cannot be told from zero

    def given(self, uncertainties: Array) -> Array:
        resolved = np.maximum(self.own, _LEAST_SHARE * self.floor)
        return np.where(self.own > uncertainties, resolved, self.zero)

    def would_emerge(self, uncertainties: Array, smaller: Array) -> bool:
        """Whether a value that these `uncertainties` hide would show above the `smaller` ones."""
        least = np.maximum(smaller, _NOISE * self.floor)
        return bool(np.any((least < self.own) & (self.own <= uncertainties)))

    def error(self, uncertainties: Array) -> Any:
        return largest_share(uncertainties, self.given(uncertainties))

    def error_on_floors(self, uncertainties: Array) -> Any:
        return largest_share(uncertainties, self.floor)


def joined(parts: Iterable[Magnitudes]) -> Magnitudes:
    return Magnitudes(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def pooled(uncertainties: Array, sizes: Array, error: Any, shared: Any = 0.0) -> Array:
    """One value can agree with itself by chance, while the others show how far off it may be.

    Nor is any better than the relative error that is `shared` by the results that were compared.
    """
    least = np.maximum(_POOLED * error, shared)
    return np.maximum(uncertainties, np.expand_dims(least, -1) * sizes)


def largest_share(uncertainties: Array, magnitudes: Array) -> Any:
    """A value with an infinite magnitude does not count."""
    return (np.where(magnitudes == np.inf, 0, uncertainties) / magnitudes).max(axis=-1, initial=0.0)
