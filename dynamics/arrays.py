"""Type aliases and index arithmetic that the numerics share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LinearMap: TypeAlias = Callable[[Array], Array]


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """All of range(start, start + count), end to end, and before them which range each is from."""
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (starts - np.cumsum(counts) + counts)[owner]


def places(keys: Array, wanted: Array) -> Array:
    """Where each of `wanted` is among the distinct `keys`, or −1."""
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[found] == wanted, found, -1)
