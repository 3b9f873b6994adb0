"""Type aliases and index arithmetic that the numerics share."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LinearMap: TypeAlias = Callable[[Array], Array]

# The golden ratio minus one. Its multiples, taken modulo 1, spread evenly over an interval and
# never repeat, so samples at those fractions lock onto no period of a drive.
GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Lay all of range(start, start + count) end to end, for each of the `starts` and `counts`.

    Returns two arrays of the length Σ counts: which range each number is from, and the numbers.
    """
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (starts - np.cumsum(counts) + counts)[owner]


def places(keys: Array, wanted: Array) -> Array:
    """Return the index of each of `wanted` among the distinct `keys`, or −1 if it is not there."""
    order = np.argsort(keys)
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[nearest] == wanted, nearest, -1)
