"""What passes between a question and error control: resolutions, solutions and the answer.

A `Resolution` goes to a question, a `Solution` comes back, and several solutions make an `Answer`.
Their numbers are `Values`. With the absolute uncertainty u_i of each value, and the magnitude m_i
that it is relative to, the error that must meet the tolerance is

    error = max_i u_i / m_i

`Magnitudes` chooses the m_i. It includes a *floor* for each, which takes over where a value is too
small to be known relative to itself.
"""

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

# Once the tolerance is met on the floors, no problem larger than this many bytes is solved to meet
# it on small values too. More would resolve more of those values, and make their jobs slower.
CHEAP = 2**29
# A value below this share of its floor is near the rounding of larger ones, so its uncertainty is
# held against that share instead. A lower share would ask for digits that no grid can give.
_LEAST_SHARE = 1e-4
# A value below this share of its floor is not worth any further work to tell it from zero.
_NOISE = 1e-6
# No value counts as more exact, relative to itself, than this share of the whole answer's error.
# More guards better against agreement by chance, and overstates more uncertainties.
_POOLED = 0.15


class Values(dict[str, Array]):
    """The numbers of a solution, in named parts. A part that is absent is left out, never NaN.

    A sum or a difference has the parts that both of its terms have.
    """

    def __add__(self, other: "Values") -> "Values":
        return Values({part: self[part] + other[part] for part in self if part in other})

    def __sub__(self, other: "Values") -> "Values":
        return Values({part: self[part] - other[part] for part in self if part in other})

    def at_least(self, least: "Values") -> "Values":
        """Return these non-negative values, raised to `least` in the parts that it has."""
        return Values({part: np.maximum(self[part], least.get(part, 0)) for part in self})

    def only(self, parts: Collection[str]) -> "Values":
        return Values({part: array for part, array in self.items() if part in parts})

    def without(self, parts: Collection[str]) -> "Values":
        return self.only(self.keys() - parts)

    def flat(self) -> Array:
        """Return the parts, which must be one-dimensional, end to end in order of their names."""
        return np.concatenate([self[part] for part in sorted(self)])

    def shaped(self, flat: Array) -> "Values":
        """Split a `flat` array into parts of the sizes that these have. This undoes `flat`."""
        ends = np.cumsum([self[part].size for part in sorted(self)])
        return Values(zip(sorted(self), np.split(flat, ends[:-1]), strict=True))


@dataclass(frozen=True, eq=False)
class Resolution:
    """One choice of the numerics: all that a solution depends on, beside its question."""

    backend: Backend
    scales: Scales
    grids: list[Grid]
    accuracy: float  # the nominal relative error of the grids
    precision: float | None = None  # the error allowed in each solve, if `accuracy` does not set it
    corrects: bool = False  # whether it only serves to correct, or to take apart, another solution
    guide: Values | None = None  # an earlier solution, which tells how large the currents are
    budget: float = 0.0  # the budget Λ of a cut of `converged`, which tells it from the next

    def solution(self, values: Values, details: Any = None, growth: float = 0.0) -> "Solution":
        """Return the `values` as a solution at this resolution, if all of them are finite."""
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
    """The values that one method gives at one resolution, with no estimate of their error."""

    method: Method
    accuracy: float
    grids: list[Grid]
    values: Values
    corrects: bool
    details: Any  # whatever its question keeps beside the values, such as the last state
    growth: float  # the rate of a mode that grew during a run, or 0


@dataclass(frozen=True, eq=False)
class Answer:
    """The best `values` of a question, with an absolute uncertainty for each of their sizes.

    The `uncertainties` have the layout of `Question.sizes`, so that a whole curve has only one.
    """

    values: Values
    uncertainties: Values
    error: float  # the largest uncertainty relative to its magnitude, or `UNKNOWN`
    solutions: list[Solution]  # those that it was made from, coarse before fine
    deepest: Solution  # the finest solution of the deepest tier
    tiers: dict[int, float] = field(default_factory=dict)  # each tier's relative correction
    shortfall: Diagnostic | None = None  # why it is not what was asked for, if it is not

    @property
    def was_interrupted(self) -> bool:
        return self.shortfall is not None and self.shortfall.kind is Kind.INTERRUPTED


class Magnitudes(NamedTuple):
    """What the uncertainty of each value is relative to, when it is held against the tolerance.

    Each array has the shape (…, value), where any leading axes count the points of a batch.
    Refinement tries to meet the tolerance relative to `own`. If that proves out of reach, it must
    still be met on the `floor`, and the result says so.
    """

    own: Array  # the size against which the user reads the value, often its absolute value
    floor: Array  # at least `own`: the largest value of its kind, or a natural size
    zero: Array  # what stands for `own` where a value cannot be told from zero

    def effective(self, uncertainties: Array) -> Array:
        """Return the magnitudes that apply to values with these `uncertainties`."""
        resolved = np.maximum(self.own, _LEAST_SHARE * self.floor)
        return np.where(self.own > uncertainties, resolved, self.zero)

    def would_emerge(self, uncertainties: Array, smaller: Array) -> bool:
        """Tell whether a value that the `uncertainties` hide would show above `smaller` ones."""
        least = np.maximum(smaller, _NOISE * self.floor)
        return bool(np.any((least < self.own) & (self.own <= uncertainties)))

    def error(self, uncertainties: Array) -> Any:
        """Return the largest of the `uncertainties` over its magnitude, for each point."""
        return largest_share(uncertainties, self.effective(uncertainties))

    def error_on_floors(self, uncertainties: Array) -> Any:
        """Return the largest of the `uncertainties` over its floor, for each point."""
        return largest_share(uncertainties, self.floor)


def joined(parts: Iterable[Magnitudes]) -> Magnitudes:
    """Return the magnitudes of several `parts` end to end, along the axis of the values."""
    return Magnitudes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def pooled(uncertainties: Array, sizes: Array, error: Any, shared: Any = 0.0) -> Array:
    """Return the `uncertainties`, raised so that none is far better than the overall `error`.

    One value can agree between two solutions by chance, while the others show how far off it may
    be. Nor is any value better than the relative error that is `shared` by both solutions, which
    their difference cannot show. `uncertainties` and `sizes` have the shape (…, value), and `error`
    and `shared` have one number for each point.
    """
    least = np.maximum(_POOLED * error, shared)
    return np.maximum(uncertainties, np.expand_dims(least, -1) * sizes)


def largest_share(uncertainties: Array, magnitudes: Array) -> Any:
    """Return the largest ratio of an uncertainty to its magnitude, along the last axis.

    A value with an infinite magnitude does not count, even if its uncertainty is infinite too.
    """
    return (np.where(magnitudes == np.inf, 0, uncertainties) / magnitudes).max(axis=-1, initial=0.0)
