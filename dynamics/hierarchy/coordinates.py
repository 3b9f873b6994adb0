"""How a state is written as a vector, and how a saved one finds its way back into it."""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array, places
from dynamics.errors import InputError

GROUPED = np.array([-1])  # the first key of a state that is stored in groups


class Coordinates:
    """Of states with `size` numbers. By default they start with the density, in the device's basis.

    Equations may choose another basis. `enter` and `leave` convert from and to the device's, in
    which states pass from one set of equations to the next.
    """

    def __init__(self, size: int, keys: list[Array]) -> None:
        self.size, self._keys = size, keys

    @property
    def keys(self) -> list[Array]:
        """What a saved state needs to say which elements it holds; empty if none can be saved."""
        return self._keys

    @property
    def scale(self) -> Array:
        """The natural size of each component."""
        return np.ones(self.size)

    def product_state(self, density: Array) -> Array:
        """In the device's basis, the state that has no correlations with the leads."""
        y = np.zeros(self.size, dtype=complex)
        y[: density.size] = density
        return y

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        """A saved state. These coordinates may hold more elements than it did."""
        return embedded(keys, state, self.keys, [self.size // self.keys[0].size])

    def enter(self, y: Array) -> Array:
        return y

    def leave(self, y: Array) -> Array:
        return y

    def pack(self, y: Array) -> Array:
        """A Hermitian state as a real vector of numbers of like size: complex ones, as pairs."""
        return (y / self.scale).view(float)

    def unpack(self, packed: Array) -> Array:
        return packed.view(complex) * self.scale


def is_grouped(keys: Sequence[Array]) -> bool:
    return np.array_equal(keys[0], GROUPED)


def places_of_saved(keys: Array, saved: Array) -> Array:
    """Where each of the `saved` keys is among `keys`."""
    if not np.isin(saved, keys).all():
        raise InputError(
            "The earlier run had couplings that this device never has. Describe the whole "
            "protocol with waveforms in one device, and continue with that."
        )
    return places(keys, saved)


def embedded(
    saved: Sequence[Array], state: Array, keys: Sequence[Array], widths: Sequence[int]
) -> Array:
    """For states that hold, tier by tier, `widths` numbers under each key."""
    tiers, start = [], 0
    for old, new, width in zip(saved, keys, widths, strict=True):
        tier = np.zeros((new.size, width), dtype=complex)
        tier[places_of_saved(new, old)] = state[start : start + old.size * width].reshape(-1, width)
        tiers.append(tier)
        start += old.size * width
    return np.concatenate(tiers, axis=None)
