"""What both back ends of `markov` share: its state is ρ alone, in the device's basis."""

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy.coordinates import Coordinates
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.equations import Equations, Packed


class DensityCoordinates(Coordinates):
    """For these elements of ρ, listed row by row."""

    def __init__(self, rows: Array, columns: Array, dimension: int) -> None:
        super().__init__(rows.size, [rows * dimension + columns])
        self.rows, self.columns, self._transposed = rows, columns, np.lexsort((rows, columns))

    def pack(self, y: Array) -> Array:
        return self.unpack(y).view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.view(complex)
        return (y + y[self._transposed].conj()) / 2


class Memoryless(Equations):
    """`born`, with each φ_j at its stationary value for the present ρ."""

    coordinates: DensityCoordinates
    operators: BlockOperators
    modes: Modes

    @property
    def packed(self) -> Packed:
        return _PackedDensity(self)


class _PackedDensity(Packed[Memoryless]):
    @property
    def decay(self) -> Array:
        energies, elements = self.equations.operators.bare_energies, self.equations.coordinates
        return 1j * (energies[elements.rows] - energies[elements.columns])

    @property
    def fastest(self) -> float:
        operators, elements = self.equations.operators, self.equations.coordinates
        bohr = operators.energies[elements.rows] - operators.energies[elements.columns]
        widest = self.equations.modes.lead.size * operators.rate + operators.off_diagonal
        return float(np.abs(bohr).max() + widest)
