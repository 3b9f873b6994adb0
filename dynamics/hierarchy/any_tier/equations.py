"""The equations dy/dt = A y of a hierarchy of any depth, and what is observed of their state.

`AnyTier` joins the generator and its resolvent into the `Equations` that the solvers use. The state
y holds ρ and the auxiliary density operators φ_S. The current from lead α needs only the first
tier, summed over that lead's modes j with their signs σ_j and system operators D_j:

    I_α = i Σ_{j in α} σ_j Tr[D_j† φ_j].

Two other problems are built on it. `StationaryFirstTier` is the Born–Markov equation of a large
device, and `odd_problem` sets up the propagation that gives a spectral function.
"""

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
from dynamics.integrators.linear_systems import solve_error_for, solve_iteratively

# `markov` solves for its first tier this many times more accurately than it does other solves. That
# costs iterations, but the error of this solve enters every derivative.
_FIRST_TIER_MARGIN = 100


class AnyTier(Equations):
    """The hierarchy at one `snapshot` of the parameters, in the basis of the `operators`.

    Args:
        accuracy: The relative accuracy of the results, which bounds the iterative solves.
        flows: What is observed of each lead besides its current, such as "heat" or "spin".
        odd: Whether an operator of odd fermion parity takes the place of ρ.
        counting: The factor that a counting field gives each family, if there is one.
        true_rates: Whether a single tier gets the rates of the Fermi function, and not of its fit.
    """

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
        self.states = states
        self.modes = states.modes
        self.snapshot = snapshot
        self.generator = AnyTierGenerator(
            states.storage, operators, states.modes, snapshot, odd, counting
        )
        self.coordinates = _GroupCoordinates(states, self.generator)
        self.accuracy = accuracy
        self.noise = solve_error_for(accuracy)
        self._flows = flows
        self._true_rates = true_rates
        if true_rates:
            self.generator.correct_rates(snapshot.mu)

    def derivative(self, y: Array) -> Array:
        return self.generator.apply(y, hermitian=False)

    def resolvent(self, shift: complex) -> IterativeResolvent:
        return IterativeResolvent(
            self.generator, self.states, shift, hermitian=False, accuracy=self.noise
        )

    def rough_resolvent(self, shift: complex) -> LinearMap:
        return self.resolvent(shift).roughly

    def hermitian_resolvent(self, shift: float) -> IterativeResolvent:
        """Return (shift − A)⁻¹ for Hermitian states, of which it reads and writes only half."""
        if shift == 0:
            return self._steady_resolvent
        return IterativeResolvent(
            self.generator, self.states, shift, hermitian=True, accuracy=self.noise
        )

    def steady(self, accuracy: float) -> Array:
        solve = self._steady_resolvent
        if self._true_rates:
            solve.top.factored.require_resolved(accuracy)
        source = np.zeros(self.coordinates.size, dtype=complex)
        source[self.states.storage.tiers[0]] = solve.top.source
        # The solve writes only half of the state, and unpacking fills in the rest.
        return self.states.unpack(self.states.pack(solve(source)))

    def observe(self, y: Array) -> Array:
        """Return each lead's current, then its other flows, then ρ in the device's basis."""
        generator = self.generator
        states = self.states
        # `total`, `instant` and `energy` are T, T_∞ and Z of `observables.py`.
        total = states.summed(y)
        instant = generator.instant(y)
        if instant is not None:
            instant = states.summed(instant)
            total += instant
        flows = self._current_matrix @ total
        if self._flows:
            up_to_first_tier = y[: states.storage.tiers[1].stop]
            energy = states.summed(generator.driven(y) - generator.mode_decay * up_to_first_tier)
            rho = y[states.storage.tiers[0]]
            instant = 0 * total if instant is None else instant
            flows = np.append(flows, self._more_flows(rho, total, instant, energy))
        return np.append(flows, self.density(y))

    @property
    def packed(self) -> Packed:
        return _PackedAnyTier(self)

    def density(self, y: Array) -> Array:
        """Return the stored elements of ρ in the device's basis, listed row by row."""
        return self.generator.rotate(y, inward=False, tiers=1)[self.states.by_rows]

    def trace(self, y: Array, operators: Array) -> Array:
        """Return Tr[operator·ρ] for each of a stack of `operators` in the device's basis."""
        rows, columns = self.states.top
        return operators[:, columns, rows] @ self.generator.rotate(y, inward=False, tiers=1)

    @cached_property
    def _steady_resolvent(self) -> IterativeResolvent:
        return IterativeResolvent(
            self.generator, self.states, 0.0, hermitian=True, accuracy=self.noise
        )

    @cached_property
    def _current_matrix(self) -> Array:
        """Return the matrix from the summed first tier to the current of each lead."""
        elements = self.states.first_tier
        return lead_currents(self.modes, elements[0], self.generator.operators.D[elements])

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return MoreFlows(
            self._flows,
            self.snapshot,
            self.modes,
            self.states.storage.depth,
            self.generator.operators.rotated,
            self.states.first_tier,
            self.states.top,
        )


class StationaryFirstTier(Memoryless):
    """The Born–Markov equation of a large device, whose state is ρ alone, in the device's basis.

    It wraps the equations of `born`. At each call it solves for the first tier that would be
    stationary at the present ρ.
    """

    def __init__(self, born: AnyTier) -> None:
        self._born = born
        self.noise = born.noise
        self.operators = born.generator.operators
        self.modes = born.modes
        rows, columns = born.states.top
        order = born.states.by_rows
        dimension = self.operators.blocks.dimension
        self.coordinates = DensityCoordinates(rows[order], columns[order], dimension)

    def derivative(self, y: Array) -> Array:
        return self._born.density(self._born.derivative(self._with_first_tier(y)))

    def resolvent(self, shift: complex) -> LinearMap:
        born = self._born
        solve = IterativeResolvent(
            born.generator, born.states, shift, False, self.noise, lower_shift=0.0
        )
        return lambda b: born.density(solve(self._product_state(b)))

    def steady(self, accuracy: float) -> Array:
        return self._born.density(self._born.steady(accuracy))

    def observe(self, y: Array) -> Array:
        return self._born.observe(self._with_first_tier(y))

    def _product_state(self, rho: Array) -> Array:
        """Return the state of `born` that has this ρ and a first tier of zeros."""
        return self._born.coordinates.enter(self._born.coordinates.product_state(rho))

    def _with_first_tier(self, rho: Array) -> Array:
        """Return the state of `born` that has this ρ and a stationary first tier.

        That tier solves (decay − dissipator) φ = the source from ρ. Both sides are divided by the
        diagonal of that matrix, as a preconditioner.
        """
        generator = self._born.generator
        y = self._product_state(rho)

        def preconditioned_matrix(phi: Array) -> Array:
            change = -generator.decay * phi
            generator.within(1, False, phi, change)
            return -self._inverse_diagonal * change

        source = self._inverse_diagonal * generator.driven(y)
        return y + solve_iteratively(preconditioned_matrix, source, self.noise / _FIRST_TIER_MARGIN)

    @cached_property
    def _inverse_diagonal(self) -> Array:
        """Return 1/(decay + damping) on the first tier, and zero on ρ."""
        generator = self._born.generator
        first_tier = generator.storage.tiers[1]
        inverse = np.zeros_like(generator.decay)
        inverse[first_tier] = 1 / (generator.decay + generator.damping)[first_tier]
        return inverse


def odd_problem(creator: Array, steady: AnyTier, state: Array) -> OddProblem:
    """Return the equations of odd parity, and the start, whose propagation gives a spectrum.

    The start is (−1)^n a†·φ_S + φ_S·a† on each tier n of the `state` of the `steady` equations,
    where a† is the `creator`. For `scba` the propagator is U(ω), Eq. (13) of Jin et al., J. Chem.
    Phys. 140, 244111 (2014). That has one tier, and its start comes from ρ alone.
    """
    even_storage = steady.states.storage
    even_groups = even_storage.groups
    operators = steady.generator.operators
    symmetry = even_groups.symmetry
    has_exchange = even_groups.truncation.exchange
    truncation = even_groups.truncation if has_exchange else Truncation(1)
    odd_groups = Groups(symmetry.after(creator != 0), truncation)
    odd_states = States(odd_groups, steady.modes)

    store = OperatorStore(symmetry.blocks, [symmetry.blocks.coarse(creator != 0)])
    matrices = store.pack(list(operators.rotated(creator[None])))
    (slot,) = store.slots
    start = np.zeros(odd_states.storage.size, dtype=complex)
    tables = {}  # the block products of a†·φ and φ·a†, for each pair of an even and an odd sector
    for even_index, key in enumerate(even_groups.keys if has_exchange else [()]):
        odd_index = odd_groups.index.get(key)
        if odd_index is None:
            continue
        pair = even_groups.sector[even_index], odd_groups.sector[odd_index]
        if pair not in tables:
            even_sector = even_groups.sectors[pair[0]]
            odd_sector = odd_groups.sectors[pair[1]]
            from_left = odd_sector.products(even_sector, slot, None, 0)
            from_right = odd_sector.products(even_sector, None, slot, 1)
            tables[pair] = np.concatenate([from_left, from_right])
        table = tables[pair]
        factors = np.array([(-1) ** len(key), 1], dtype=complex)
        source = even_storage.group(state, even_index)
        target = odd_states.storage.group(start, odd_index)
        reading = source.ravel(), (0, source.shape[1])
        writing = target.ravel(), (0, target.shape[1])
        kernels.multiply(table, 0, len(table), matrices, factors, len(source), *reading, *writing)
    odd = AnyTier(odd_states, operators, steady.snapshot, steady.accuracy, odd=True)
    return OddProblem(odd, start, odd.trace)


class _GroupCoordinates(Coordinates):
    """States in the layout of `storage.py`, and in the basis of the generator's operators."""

    def __init__(self, states: States, generator: AnyTierGenerator) -> None:
        self.size = states.storage.size
        self._states = states
        self._generator = generator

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
        return self._generator.rotate(y, inward=True)

    def leave(self, y: Array) -> Array:
        return self._generator.rotate(y, inward=False)

    def pack(self, y: Array) -> Array:
        return self._states.pack(y)

    def unpack(self, packed: Array) -> Array:
        return self._states.unpack(packed)


class _PackedAnyTier(Packed[AnyTier]):
    """The equations for Hermitian states, as real vectors without the half that repeats.

    Each pass covers only one group of each Hermitian pair. The observables need only ρ and the
    first tier, so no more than those two are unpacked for them.
    """

    def __init__(self, equations: AnyTier) -> None:
        super().__init__(equations)
        self._states = equations.states
        self._generator = equations.generator
        self.observed = sum(half.stop - half.start for half in self._states.storage.halves[:2])

    @property
    def decay(self) -> Array:
        return self._states.halved(self._generator.decay)

    @property
    def fastest(self) -> float:
        operators = self._generator.operators
        # Two tiers exchange amplitude at about the geometric mean of their couplings down and up.
        ringing = np.sqrt(np.abs(self._states.modes.left).sum() * operators.rate)
        return float(np.abs(self._generator.decay).max() + operators.off_diagonal + ringing)

    def derivative(self, packed: Array) -> Array:
        y = self._states.unpack(packed, whole=False)
        return self.pack(self._generator.apply(y, hermitian=True))

    def resolvent(self, shift: float) -> LinearMap:
        solve = self.equations.hermitian_resolvent(shift)
        return lambda packed: self.pack(solve(self._states.unpack(packed, whole=False)))

    def observe(self, rows: Array) -> Array:
        return np.array([self.equations.observe(self._states.unpack(row, tiers=2)) for row in rows])

    def observe_with_change(self, packed: Array) -> tuple[Array, Array]:
        y = self._states.unpack(packed, tiers=2)
        change = self._generator.apply(y, hermitian=True, tiers=2)
        self._states.storage.complete(0, change)
        return self.equations.observe(y), self.equations.density(change)
