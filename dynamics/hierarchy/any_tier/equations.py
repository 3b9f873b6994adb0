"""The rule on the storage: the generator of any tier, and what is observed of it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.any_tier.generator import AnyTierGenerator
from dynamics.hierarchy.any_tier.resolvent import IterativeResolvent
from dynamics.hierarchy.any_tier.saved import restored, saved_keys
from dynamics.hierarchy.any_tier.states import States
from dynamics.hierarchy.coordinates import Coordinates
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.equations import Equations, Packed
from dynamics.hierarchy.flows import MoreFlows, lead_currents
from dynamics.integrators.iterative import noise_for


class AnyTier(Equations):
    """`accuracy` bounds the iterative solves, and `flows` are those beyond the current."""

    def __init__(
        self,
        states: States,
        operators: BlockOperators,
        snapshot: Snapshot,
        accuracy: float,
        flows: Sequence[str] = (),
        odd: bool = False,
        counting: Array | None = None,
        true_rates: bool = False,
    ) -> None:
        self.states, self.modes, self.snapshot = states, states.modes, snapshot
        self.generator = AnyTierGenerator(
            states.storage, operators, states.modes, snapshot, odd, counting
        )
        self.coordinates = _GroupCoordinates(states, self.generator)
        self.accuracy, self.noise, self._flows = accuracy, noise_for(accuracy), flows
        self._true_rates = true_rates
        if true_rates:
            self.generator.correct_rates(snapshot.mu)

    def derivative(self, y: Array) -> Array:
        return self.generator.apply(y, False)

    def resolvent(self, shift: complex) -> LinearMap:
        return IterativeResolvent(self.generator, self.states, shift, False, self.noise)

    def rough_resolvent(self, shift: complex) -> LinearMap:
        return IterativeResolvent(self.generator, self.states, shift, False, self.noise).roughly

    def steady(self, accuracy: float) -> Array:
        if self._true_rates:
            self._at_zero.top.factored.require_resolved(accuracy)
        source = np.zeros(self.coordinates.size, dtype=complex)
        source[self.states.storage.tiers[0]] = self._at_zero.top.source
        return self.states.unpack(self.states.pack(self._at_zero(source)))

    def observe(self, y: Array) -> Array:
        generator, states = self.generator, self.states
        total, instant = states.summed(y), generator.instant(y)
        if instant is not None:
            total += (instant := states.summed(instant))
        flows = self._currents @ total
        if self._flows:
            first = slice(states.storage.tiers[1].stop)
            energy = generator.driven(y) - generator.mode_decay * y[first]
            rho = y[states.storage.tiers[0]]
            instant = 0 * total if instant is None else instant
            flows = np.append(flows, self._more_flows(rho, total, instant, states.summed(energy)))
        return np.append(flows, self.density(y))

    @property
    def packed(self) -> Packed:
        return _PackedAnyTier(self)

    def density(self, y: Array) -> Array:
        """In the device's basis."""
        return self.generator.rotate(y, False, 1)[self.states.by_rows]

    def trace(self, y: Array, operators: Array) -> Array:
        return operators[:, *self.states.top[::-1]] @ self.generator.rotate(y, False, 1)

    def hermitian_resolvent(self, shift: float) -> IterativeResolvent:
        if shift == 0:
            return self._at_zero
        return IterativeResolvent(self.generator, self.states, shift, True, self.noise)

    @cached_property
    def _at_zero(self) -> IterativeResolvent:
        return IterativeResolvent(self.generator, self.states, 0.0, True, self.noise)

    @cached_property
    def _currents(self) -> Array:
        elements = self.states.first_tier
        return lead_currents(self.modes, elements[0], self.generator.operators.D[elements])

    @cached_property
    def _more_flows(self) -> MoreFlows:
        states, rotate = self.states, self.generator.operators.rotated
        known = (self._flows, self.snapshot, self.modes, states.storage.depth, rotate)
        return MoreFlows(*known, states.first_tier, states.top)


class _GroupCoordinates(Coordinates):
    """In the basis of the generator's operators."""

    def __init__(self, states: States, generator: AnyTierGenerator) -> None:
        self.size, self._states, self._generator = states.storage.size, states, generator

    @property
    def keys(self) -> list[Array]:
        return saved_keys(self._states.storage)

    @property
    def scale(self) -> Array:
        return self._states.scale

    def product_state(self, density: Array) -> Array:
        y = np.zeros(self.size, dtype=complex)
        y[self._states.by_rows] = density
        return y

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        return restored(self._states.storage, self._states.modes, keys, state)

    def enter(self, y: Array) -> Array:
        return self._generator.rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self._generator.rotate(y, False)

    def pack(self, y: Array) -> Array:
        return self._states.pack(y)

    def unpack(self, packed: Array) -> Array:
        return self._states.unpack(packed)


class _PackedAnyTier(Packed[AnyTier]):
    """Its passes cover only one of each Hermitian pair of groups."""

    def __init__(self, equations: AnyTier) -> None:
        super().__init__(equations)
        self._states, self._generator = equations.states, equations.generator
        self.observed = sum(x.stop - x.start for x in self._states.storage.halves[:2])

    @property
    def decay(self) -> Array:
        return self._states.halved(self._generator.decay)

    @property
    def fastest(self) -> float:
        operators = self._generator.operators
        ringing = np.sqrt(np.abs(self._states.modes.left).sum() * operators.rate)
        return float(np.abs(self._generator.decay).max() + operators.off_diagonal + ringing)

    def derivative(self, packed: Array) -> Array:
        return self.pack(self._generator.apply(self._states.unpack(packed, whole=False), True))

    def resolvent(self, shift: float) -> LinearMap:
        solve = self.equations.hermitian_resolvent(shift)
        return lambda packed: self.pack(solve(self._states.unpack(packed, whole=False)))

    def observe(self, rows: Array) -> Array:
        return np.array([self.equations.observe(self._states.unpack(x, tiers=2)) for x in rows])

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        upper = self._states.unpack(packed, tiers=2)
        change = self._generator.apply(upper, True, tiers=2)
        self._states.storage.complete(0, change)
        return self.equations.observe(upper), self.equations.density(change)
