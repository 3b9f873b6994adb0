"""The cut hierarchy at one snapshot."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.balanced.eigenframe import Eigenframe
from dynamics.hierarchy.balanced.hierarchy import Hierarchy
from dynamics.hierarchy.balanced.readout import Readout
from dynamics.hierarchy.balanced.resolvent import CutResolvents
from dynamics.hierarchy.coordinates import Coordinates
from dynamics.hierarchy.equations import Equations, Packed
from dynamics.integrators.iterative import noise_for

_BROADENING = 0.3  # in Δ: what the tiers below an operator add to its rate, roughly


class CutEquations(Equations):
    """In the device's basis. `accuracy` bounds the iterative solves.

    Unless `frozen`, they are one instant of many, and get no matrix of their own; they
    are then packed in the coordinates of `stiff.py`.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        snapshot: Snapshot,
        frozen: bool,
        accuracy: float,
        counting: Array | None = None,
    ) -> None:
        self.hierarchy, self.snapshot, self.accuracy = hierarchy, snapshot, accuracy
        self._layout, self.frozen, self._counting = hierarchy.layout, frozen, counting
        self.coordinates, self.noise = _CutCoordinates(hierarchy, frozen), noise_for(accuracy)

    def derivative(self, y: Array) -> Array:
        change = self._parts[0][1] @ y
        for weight, matrix in self._parts[1:]:
            change += matrix @ (weight * y)
        return change

    def resolvent(self, shift: complex) -> LinearMap:
        return self._at_zero if shift == 0 else self._resolvents.at(shift, False)

    def rough_resolvent(self, shift: complex) -> LinearMap:
        return self._resolvents.at(shift, False, iterates=False)

    def steady(self, accuracy: float) -> Array:
        return self._at_zero(self._resolvents.source)

    def observe(self, y: Array) -> Array:
        rho, space = self._layout.density(y), self.hierarchy.space
        return np.append(self._readout(y, rho), rho[space.rows, space.columns])

    def trace(self, y: Array, operators: Array) -> Array:
        return np.einsum("nij,ji->n", operators, self._layout.density(y))

    @property
    def packed(self) -> Packed:
        return _PackedCut(self)

    @cached_property
    def _parts(self) -> list[tuple[float, csr_array]]:
        """Weights and matrices whose sum is A."""
        if self.frozen:
            return [(1.0, self.hierarchy.matrix(self.snapshot, self._counting))]
        return self.hierarchy.blend.at(self.snapshot)

    @property
    def matrix(self) -> csr_array:
        (_, total), *others = self._parts
        return sum((weight * matrix for weight, matrix in others), total)

    @cached_property
    def _resolvents(self) -> CutResolvents:
        frame, width = (
            Eigenframe(self.hierarchy, self.snapshot),
            _BROADENING * self.hierarchy.half_width,
        )
        return CutResolvents(self._layout, self.matrix, frame, width, self.noise)

    @cached_property
    def _at_zero(self) -> LinearMap:
        return self._resolvents.at(0.0, not self.hierarchy.odd)

    @cached_property
    def _readout(self) -> Readout:
        return self.hierarchy.readout(self.snapshot)


class _CutCoordinates(Coordinates):
    def __init__(self, hierarchy: Hierarchy, frozen: bool) -> None:
        # A cut's state means nothing on other modes, so it has no keys to be saved under.
        super().__init__(hierarchy.layout.size, [])
        self._hierarchy, self._frozen = hierarchy, frozen

    def product_state(self, density: Array) -> Array:
        return self._hierarchy.layout.product_state(self._hierarchy.space.matrices(density))

    def pack(self, y: Array) -> Array:
        packed = y.astype(complex) if self._frozen else self._hierarchy.stiff_blocks.inward(y)
        return packed.view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.astype(float).view(complex)
        return y if self._frozen else self._hierarchy.stiff_blocks.outward(y)


class _PackedCut(Packed[CutEquations]):
    @property
    def decay(self) -> Array:
        own = self.equations
        return -own.matrix.diagonal() if own.frozen else own.hierarchy.stiff_blocks.decay

    @property
    def fastest(self) -> float:
        own = self.equations
        operators = own.hierarchy.space.operators(own.snapshot, diagonalize=False)
        return float(np.abs(own.matrix.diagonal()).max() + operators.off_diagonal)
