"""States of two tiers: their basis, and the half that Hermiticity does not repeat."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.coordinates import Coordinates, embedded
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator, slices


class TwoTierCoordinates(Coordinates):
    """In the basis of the generator's frame. Of φ_j and φ_jk, a packed state holds σ_j = +."""

    def __init__(self, generator: TwoTierGenerator) -> None:
        super().__init__(generator.size, [tier.keys for tier in generator.sectors.tiers])
        self._generator, (top, *lower) = generator, generator.shapes
        self._half_shapes = [top, *((rows // 2, *nodes) for rows, *nodes in lower)]
        self.halves = slices(self._half_shapes)

    @property
    def scale(self) -> Array:
        return np.concatenate(self._generator.scales, axis=None)

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        widths = [self._generator.modes.count**n for n in range(len(self.keys))]
        return embedded(keys, state, self.keys, widths)

    def enter(self, y: Array) -> Array:
        return self._rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self._rotate(y, False)

    def pack(self, y: Array) -> Array:
        return self.pack_tiers(self._generator.split(y))

    def unpack(self, packed: Array) -> Array:
        tiers = self.unpack_tiers(packed)
        tiers[2:] = [self._generator.sectors.completed(2, half) for half in tiers[2:]]
        return np.concatenate(tiers, axis=None)

    def pack_tiers(self, tiers: list[Array]) -> Array:
        packed = self.halved(tiers).view(float)
        packed *= self._packed_weight
        return packed

    def unpack_tiers(self, packed: Array) -> list[Array]:
        """ρ and φ_j in full, and the half of φ_jk."""
        values, sectors = (packed * self.packed_scale).view(complex), self._generator.sectors
        parts = zip(self.halves, self._half_shapes, strict=True)
        rho, phi, *last = [values[part].reshape(shape) for part, shape in parts]
        return [(rho + rho[sectors.mirrored[0]].conj()) / 2, sectors.completed(1, phi), *last]

    def halved(self, tiers: list[Array]) -> Array:
        pairs = zip(tiers, self._half_shapes, strict=True)
        return np.concatenate([tier[:rows] for tier, (rows, *_) in pairs], axis=None)

    @cached_property
    def packed_scale(self) -> Array:
        return np.repeat(self.halved(self._generator.scales), 2)

    @cached_property
    def _packed_weight(self) -> Array:
        return 1 / self.packed_scale

    def _rotate(self, y: Array, inward: bool) -> Array:
        frame = self._generator.frame
        if frame.operators.basis is None and not frame.damped:
            return y
        flat = (tier.reshape(len(tier), -1) for tier in self._generator.split(y))
        return np.concatenate([frame.rotate(n, x, inward) for n, x in enumerate(flat)], None)
