"""`born`, `scba` and `heom2` for a small device: their solves, and what is observed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.equations import Coordinates, Equations, Packed, embedded
from dynamics.hierarchy.observables import MoreFlows
from dynamics.hierarchy.two_tiers.generator import TwoTierGenerator, slices
from dynamics.hierarchy.two_tiers.markov import Markov, currents, more_flows
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.resolvent import Elimination

# States of two tiers: their basis, and the half that Hermiticity does not repeat.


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


class TwoTiers(Equations):
    """`flows` are those beyond the current, and `accuracy` bounds any iterative solve.

    With `true_rates`, a first tier that is also the last is corrected so that its stationary rates
    are those of the Fermi function itself.
    """

    coordinates: TwoTierCoordinates

    def __init__(
        self,
        frame: SystemOperators,
        modes: Modes,
        snapshot: Snapshot,
        accuracy: float,
        flows: Sequence[str] = (),
        true_rates: bool = False,
    ) -> None:
        self.frame, self.modes, self.snapshot, self.flows = frame, modes, snapshot, flows
        self.generator = TwoTierGenerator(frame, modes, snapshot.mu, accuracy)
        self.coordinates, self._true_rates = TwoTierCoordinates(self.generator), true_rates
        if true_rates:
            self.generator.correct_rates()

    def derivative(self, y: Array) -> Array:
        return self.generator.derivative(y)

    def resolvent(self, shift: complex) -> LinearMap:
        solve = Elimination(self.generator, shift, physical=False)
        return lambda b: np.concatenate(solve(self.generator.split(b)), axis=None)

    def steady(self, accuracy: float) -> Array:
        generator, coordinates = self.generator, self.coordinates
        if not self._true_rates:
            self._at_zero.top.require_resolved(accuracy)
            source = coordinates.pack(coordinates.product_state(self._at_zero.top.source))
            return coordinates.unpack(self.packed.resolvent(0.0)(source))
        # Exponentially small rates would drown in the rounding of a sum over nodes.
        markov = Markov(self.frame, self.modes, self.snapshot)
        y = coordinates.product_state(markov.steady_in_eigenbasis(accuracy))
        rho, phi = generator.split(y)
        phi[:] = generator.drive(0, generator.sides(0, rho)) / generator.decay[1]
        return y

    def observe(self, y: Array) -> Array:
        rho, phi = self.generator.split(y)[:2]
        observed = self.currents_and_density(rho[:, 0], phi.sum(axis=2))[:, 0]
        if self.flows:
            observed = np.insert(observed, len(self.snapshot.mu), self._other_flows(rho, phi))
        return np.append(observed, self._currents @ phi[:, 0]) if self.modes.is_real else observed

    @property
    def packed(self) -> Packed:
        return _PackedTwoTiers(self)

    def currents_and_density(self, rho: Array, total: Array) -> Array:
        """From ρ and Σ φ_j, with a column for each state."""
        if (generator := self.generator).has_instant:
            total = total + generator.instant[0] * generator.sides(0, rho).sum(axis=1)
        return np.concatenate([self._currents @ total, self.frame.rotate(0, rho, False)])

    def hermitian_elimination(self, shift: float) -> Elimination:
        return self._at_zero if shift == 0 else Elimination(self.generator, shift, physical=True)

    def trace(self, y: Array, operators: Array) -> Array:
        top = self.frame.sectors.tiers[0]
        return operators[:, top.column, top.row] @ self.frame.rotate(0, y[: top.size], False)

    def _other_flows(self, rho: Array, phi: Array) -> Array:
        generator = self.generator
        sides = generator.sides(0, rho)
        instant = generator.instant[0][:, 0] * sides.sum(axis=(1, 2))
        rates = generator.rates[generator.sectors.newest[0], None]
        energy = generator.drive(0, sides) - rates * phi
        first = np.transpose([phi.sum(axis=(1, 2)) + instant, instant, energy.sum(axis=(1, 2))])
        return self._more_flows(rho.ravel(), *self.frame.elementwise(first).T)

    @cached_property
    def _at_zero(self) -> Elimination:
        return Elimination(self.generator, 0.0, physical=True)

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return more_flows(self.flows, self.frame, self.modes, self.snapshot)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)


class _PackedTwoTiers(Packed[TwoTiers]):
    @property
    def decay(self) -> Array:
        return self.equations.coordinates.halved(self.equations.generator.decay)

    @property
    def fastest(self) -> float:
        operators, left = self.equations.frame.operators, self.equations.modes.left
        ringing = np.sqrt(np.abs(left).sum() * operators.rate)
        decay = self.equations.generator.decay[-1]
        return float(np.abs(decay).max() + operators.off_diagonal + ringing)

    def resolvent(self, shift: float) -> LinearMap:
        solve, coordinates = self.equations.hermitian_elimination(shift), self.equations.coordinates
        return lambda b: coordinates.pack_tiers(solve(coordinates.unpack_tiers(b)))

    def complex_resolvent(self, shift: complex) -> LinearMap:
        generator, packed = self.equations.generator, self.equations.coordinates.pack_tiers
        eliminate = Elimination(generator, shift, physical=False)

        def solve(b: Array) -> Array:
            tiers = eliminate(generator.split(self.unpack(b)))
            pairs = zip((1, 1, -1), tiers, generator.sectors.mirrored, strict=False)
            adjoint = packed([sign * tier[partner].conj() for sign, tier, partner in pairs])
            own = packed(tiers)
            return (own + adjoint) / 2 + 0.5j * (1j * (adjoint - own).view(complex)).view(float)

        return solve

    def observe(self, rows: Array) -> Array:
        equations, coordinates = self.equations, self.equations.coordinates
        if equations.flows:
            return super().observe(rows)
        top, first = coordinates.halves[:2]
        upper = slice(2 * first.stop)
        values = (rows[:, upper] * coordinates.packed_scale[upper]).view(complex)
        half = values[:, first].reshape(len(rows), -1, equations.modes.count).sum(axis=2)
        total = equations.frame.sectors.completed(1, half.T)
        return equations.currents_and_density(values[:, top].T, total).T
