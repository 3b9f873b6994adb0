"""The rule on the storage: the generator of any tier, and what is observed of it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.any_tier import kernels
from dynamics.hierarchy.any_tier.generator import AnyTierGenerator
from dynamics.hierarchy.any_tier.groups import Groups
from dynamics.hierarchy.any_tier.resolvent import IterativeResolvent
from dynamics.hierarchy.any_tier.storage import States, restored, saved_keys
from dynamics.hierarchy.backend import OddProblem
from dynamics.hierarchy.blocks import OperatorStore
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.equations import (
    Coordinates,
    DensityCoordinates,
    Equations,
    Memoryless,
    Packed,
)
from dynamics.hierarchy.observables import MoreFlows, lead_currents
from dynamics.hierarchy.rule import Truncation
from dynamics.integrators.linear_systems import noise_for, solve_iteratively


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


# The Born–Markov equation of a large device.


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


# The start of a spectral function: the steady state with one electron added or taken away.


def after_creating(creator: Array, steady: AnyTier, state: Array) -> OddProblem:
    """For `scba` the propagator is U(ω), which has one tier, and acts on ρ alone."""
    even, operators = steady.states.storage, steady.generator.operators
    symmetry, truncation = even.groups.symmetry, even.groups.truncation
    groups = Groups(
        symmetry.after(creator != 0), truncation if truncation.exchange else Truncation(1)
    )
    states = States(groups, steady.modes)
    store = OperatorStore(symmetry.blocks, [symmetry.blocks.coarse(creator != 0)])
    matrices, (slot,) = store.pack(list(operators.rotated(creator[None]))), store.slots
    start, tables = np.zeros(states.storage.size, dtype=complex), {}
    for index, key in enumerate(even.groups.keys if truncation.exchange else [()]):
        if (other := groups.index.get(key)) is None:
            continue
        pair = even.groups.sector[index], groups.sector[other]
        if pair not in tables:
            before, after = even.groups.sectors[pair[0]], groups.sectors[pair[1]]
            sides = after.products(before, slot, None, 0), after.products(before, None, slot, 1)
            tables[pair] = np.concatenate(sides)
        source, target = even.group(state, index), states.storage.group(start, other)
        factors = np.array([(-1) ** len(key), 1], dtype=complex)
        given = (source.ravel(), (0, source.shape[1]), target.ravel(), (0, target.shape[1]))
        kernels.multiply(tables[pair], 0, len(tables[pair]), matrices, factors, len(source), *given)
    odd = AnyTier(states, operators, steady.snapshot, steady.accuracy, odd=True)
    return OddProblem(odd, start, odd.trace)
