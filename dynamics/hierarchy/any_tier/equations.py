"""The rule on the storage: the generator of any tier, and what is observed of it."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.any_tier.generator import Generator
from dynamics.hierarchy.any_tier.resolvent import Resolvent
from dynamics.hierarchy.any_tier.saved import restored, saved_keys
from dynamics.hierarchy.any_tier.states import States
from dynamics.hierarchy.base import Equations
from dynamics.hierarchy.eigenbasis import BlockOperators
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
    ) -> None:
        self.states, self.snapshot, self.size = states, snapshot, states.storage.size
        self.packed_observed = sum(x.stop - x.start for x in states.storage.halves[:2])
        self.generator = Generator(states.storage, operators, states.modes, snapshot, odd)
        self.accuracy, self.noise, self._flows = accuracy, noise_for(accuracy), flows

    @property
    def modes(self) -> Modes:
        return self.states.modes

    @property
    def fastest(self) -> float:
        operators = self.generator.operators
        ringing = np.sqrt(np.abs(self.modes.left).sum() * operators.rate)
        return float(np.abs(self.generator.decay).max() + operators.off_diagonal + ringing)

    @property
    def scale(self) -> Array:
        return self.states.scale

    @property
    def keys(self) -> list[Array]:  # type: ignore[override]
        return saved_keys(self.states.storage)

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        return restored(self.states.storage, self.modes, keys, state)

    def derivative(self, y: Array) -> Array:
        return self.generator.apply(y, False)

    def packed_derivative(self, packed: Array) -> Array:
        return self.pack(self.generator.apply(self.states.unpack(packed, whole=False), True))

    @property
    def packed_decay(self) -> Array:
        return self.states.halved(self.generator.decay)

    def resolvent(self, shift: complex) -> LinearMap:
        return Resolvent(self.generator, self.states, shift, False, self.noise)

    def packed_resolvent(self, shift: float) -> LinearMap:
        solve = self._at_zero if shift == 0 else self._hermitian_resolvent(shift)
        return lambda packed: self.pack(solve(self.states.unpack(packed, whole=False)))

    def steady(self, accuracy: float) -> Array:
        source = np.zeros(self.size, dtype=complex)
        source[self.states.storage.tiers[0]] = self._at_zero.top.source
        return self.unpack(self.pack(self._at_zero(source)))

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
        return np.append(flows, generator.rotate(y, False, 1)[states.by_rows])

    def observe_packed(self, packed: Array) -> Array:
        return np.array([self.observe(self.states.unpack(row, tiers=2)) for row in packed])

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        upper = self.states.unpack(packed, tiers=2)
        change = self.generator.apply(upper, True, tiers=2)
        self.states.storage.complete(0, change)
        return self.observe(upper), self.generator.rotate(change, False, 1)[self.states.by_rows]

    def trace(self, y: Array, operators: Array) -> Array:
        return operators[:, *self.states.top[::-1]] @ self.generator.rotate(y, False, 1)

    def counted(self, factors: Array) -> "AnyTier":
        counted = copy.copy(self)
        counted.generator = self.generator.counted(factors)
        return counted

    def product_state(self, density: Array) -> Array:
        y = np.zeros(self.size, dtype=complex)
        y[self.states.by_rows] = density
        return y

    def enter(self, y: Array) -> Array:
        return self.generator.rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self.generator.rotate(y, False)

    def pack(self, y: Array) -> Array:
        return self.states.pack(y)

    def unpack(self, packed: Array) -> Array:
        return self.states.unpack(packed)

    def _hermitian_resolvent(self, shift: float) -> Resolvent:
        return Resolvent(self.generator, self.states, shift, True, self.noise)

    @cached_property
    def _at_zero(self) -> Resolvent:
        return self._hermitian_resolvent(0.0)

    @cached_property
    def _currents(self) -> Array:
        elements = self.states.first_tier
        return lead_currents(self.modes, elements[0], self.generator.operators.D[elements])

    @cached_property
    def _more_flows(self) -> MoreFlows:
        states, rotate = self.states, self.generator.operators.rotated
        known = (self._flows, self.snapshot, self.modes, states.storage.depth, rotate)
        return MoreFlows(*known, states.first_tier, states.top)
