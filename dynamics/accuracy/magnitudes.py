"""What an uncertainty is relative to, when it is held against the tolerance."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array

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
