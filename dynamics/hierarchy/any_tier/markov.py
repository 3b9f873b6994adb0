"""The Born–Markov equation of a large device."""

from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.hierarchy.any_tier.equations import AnyTier
from dynamics.hierarchy.any_tier.resolvent import IterativeResolvent
from dynamics.hierarchy.markov import DensityCoordinates, Memoryless
from dynamics.integrators.iterative import solve_iteratively


class StationaryFirstTier(Memoryless):
    """The first tier of `born` is solved for at each call."""

    def __init__(self, born: AnyTier) -> None:
        self._born, self.noise = born, born.noise
        self.operators, self.modes = born.generator.operators, born.modes
        rows, columns = (x[born.states.by_rows] for x in born.states.top)
        self.coordinates = DensityCoordinates(rows, columns, self.operators.blocks.dimension)

    def derivative(self, y: Array) -> Array:
        return self._born.density(self._born.derivative(self._with_first_tier(y)))

    def resolvent(self, shift: complex) -> LinearMap:
        born = self._born
        solve = IterativeResolvent(
            born.generator, born.states, shift, False, self.noise, lower_shift=0.0
        )
        return lambda b: self._born.density(solve(self._product_state(b)))

    def steady(self, accuracy: float) -> Array:
        return self._born.density(self._born.steady(accuracy))

    def observe(self, y: Array) -> Array:
        return self._born.observe(self._with_first_tier(y))

    def _product_state(self, rho: Array) -> Array:
        return self._born.coordinates.enter(self._born.coordinates.product_state(rho))

    def _with_first_tier(self, rho: Array) -> Array:
        generator, y = self._born.generator, self._product_state(rho)

        def apply(phi: Array) -> Array:
            change = -generator.decay * phi
            generator.within(1, False, phi, change)
            return -self._inverse * change

        return y + solve_iteratively(apply, self._inverse * generator.driven(y), self.noise / 100)

    @cached_property
    def _inverse(self) -> Array:
        generator = self._born.generator
        inverse, first = np.zeros_like(generator.decay), generator.storage.tiers[1]
        inverse[first] = 1 / (generator.decay + generator.damping)[first]
        return inverse
