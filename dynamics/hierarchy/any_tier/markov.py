"""`markov` for a large device with jump operators, whose first tier has no cheap eigenbasis."""

from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.hierarchy.any_tier.equations import AnyTier
from dynamics.hierarchy.any_tier.resolvent import Resolvent
from dynamics.hierarchy.base import Equations
from dynamics.integrators.iterative import solve_iteratively


class StationaryFirstTier(Equations):
    """ρ alone, in the device's basis, with `born`'s first tier solved for at each call."""

    def __init__(self, born: AnyTier) -> None:
        self._born, self.noise = born, born.noise
        rows, columns = (x[born.states.by_rows] for x in born.states.top)
        dimension = born.generator.operators.blocks.dimension
        self.size, self.keys = rows.size, [rows * dimension + columns]
        self._transposed, self._elements = np.lexsort((rows, columns)), (rows, columns)

    @property
    def fastest(self) -> float:
        operators = self._born.generator.operators
        widest = self._born.modes.lead.size * operators.rate + operators.off_diagonal
        return float(np.ptp(operators.energies) + widest)

    def derivative(self, y: Array) -> Array:
        return self._density(self._born.derivative(self._with_first_tier(y)))

    def resolvent(self, shift: complex) -> LinearMap:
        born = self._born
        solve = Resolvent(born.generator, born.states, shift, False, self.noise, lower_shift=0.0)
        return lambda b: self._density(solve(born.enter(born.product_state(b))))

    def steady(self, accuracy: float) -> Array:
        return self._density(self._born.steady(accuracy))

    def observe(self, y: Array) -> Array:
        return self._born.observe(self._with_first_tier(y))

    def trace(self, y: Array, operators: Array) -> Array:
        return operators[:, *self._elements[::-1]] @ y

    def counted(self, factors: Array) -> Equations:
        return StationaryFirstTier(self._born.counted(factors))

    def pack(self, y: Array) -> Array:
        return self.unpack(y).view(float)

    def unpack(self, packed: Array) -> Array:
        y = packed.view(complex)
        return (y + y[self._transposed].conj()) / 2

    @property
    def packed_decay(self) -> Array:
        energies = self._born.generator.operators.bare_energies
        return 1j * (energies[self._elements[0]] - energies[self._elements[1]])

    def _density(self, y: Array) -> Array:
        return self._born.generator.rotate(y, False, 1)[self._born.states.by_rows]

    def _with_first_tier(self, rho: Array) -> Array:
        born, generator = self._born, self._born.generator
        y = born.enter(born.product_state(rho))

        def apply(phi: Array) -> Array:
            change = -generator.decay * phi
            generator.within(1, False, phi, change)
            return -self._inverse * change

        return y + solve_iteratively(apply, self._inverse * generator.driven(y), self.noise / 100)

    @cached_property
    def _inverse(self) -> Array:
        generator = self._born.generator
        inverse = np.zeros_like(generator.decay)
        inverse[self.size :] = 1 / (generator.decay + generator.damping)[self.size :]
        return inverse
