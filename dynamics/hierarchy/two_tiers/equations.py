"""The `born`, `scba` and `heom2` equations of a small device, in the form that the solvers take.

`TwoTiers` joins the generator A of dy/dt = A y to its resolvent, its steady state and its
observables. The state y holds ρ and the auxiliary density operators φ_j and φ_jk, in the notation
of `generator.py`. It is written in the basis of a *frame*, the system's operators as matrices on
those tiers.

A physical state is Hermitian: ρ = ρ†, φ_j̄ = φ_j† and φ_j̄k̄ = −φ_jk†, where a bar flips the sign σ
of a mode. The integrators therefore work on *packed* states. Those are real vectors that hold ρ and
only the halves of φ_j and φ_jk with σ_j = +, with each number divided by its natural size.
"""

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

_ADJOINT_SIGNS = (1, 1, -1)  # of ρ, φ_j and φ_jk in the conditions of Hermiticity


class TwoTiers(Equations):
    """The equations of one or two tiers, at the parameters of one snapshot.

    Args:
        accuracy: The bound on the relative error of any iterative solve.
        flows: What is observed of each lead beyond its current, such as "heat".
        true_rates: Whether to correct a first tier that is also the last, so that its stationary
            rates are those of the Fermi function itself and not of the grid.
    """

    coordinates: "_TwoTierCoordinates"

    def __init__(
        self,
        frame: SystemOperators,
        modes: Modes,
        snapshot: Snapshot,
        accuracy: float,
        flows: Sequence[str] = (),
        true_rates: bool = False,
    ) -> None:
        self.frame = frame
        self.modes = modes
        self.snapshot = snapshot
        self.flows = flows
        self.generator = TwoTierGenerator(frame, modes, snapshot.mu, accuracy)
        self.coordinates = _TwoTierCoordinates(self.generator)
        self._true_rates = true_rates
        if true_rates:
            self.generator.correct_rates()

    def derivative(self, y: Array) -> Array:
        return self.generator.derivative(y)

    def resolvent(self, shift: complex) -> LinearMap:
        solve = Elimination(self.generator, shift, hermitian=False)
        return lambda b: np.concatenate(solve(self.generator.split(b)), axis=None)

    def steady(self, accuracy: float) -> Array:
        generator = self.generator
        coordinates = self.coordinates
        if not self._true_rates:
            top = self._elimination_at_zero.top
            top.require_resolved(accuracy)
            source = coordinates.pack(coordinates.product_state(top.source))
            return coordinates.unpack(self.packed.resolvent(0.0)(source))
        # Exponentially small rates would drown in the rounding of a sum over nodes. `markov` has
        # the same stationary ρ and needs no such sum for its rates. The φ_j then follow from ρ.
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
        if self.modes.is_real:  # Each node is an energy, so its share resolves the current in ω.
            observed = np.append(observed, self._currents @ phi[:, 0])
        return observed

    @property
    def packed(self) -> Packed:
        return _PackedTwoTiers(self)

    def currents_and_density(self, rho: Array, total: Array) -> Array:
        """Return rows with each lead's current, and then with ρ in the device's basis.

        `total` is φ_j summed over the nodes. It, `rho` and the result have a column for each state.
        """
        generator = self.generator
        if generator.has_instant:
            total = total + generator.instant[0] * generator.sides(0, rho).sum(axis=1)
        return np.concatenate([self._currents @ total, self.frame.rotate(0, rho, inward=False)])

    def hermitian_elimination(self, shift: float) -> Elimination:
        """Return the factors of shift − A for Hermitian states. Those at shift 0 are cached."""
        if shift == 0:
            return self._elimination_at_zero
        return Elimination(self.generator, shift, hermitian=True)

    def trace(self, y: Array, operators: Array) -> Array:
        """Return Tr[operator·(tier 0 of y)] for a stack of `operators` in the device's basis."""
        top = self.frame.sectors.tiers[0]
        elements = self.frame.rotate(0, y[: top.size], inward=False)
        return operators[:, top.column, top.row] @ elements

    def _other_flows(self, rho: Array, phi: Array) -> Array:
        """Return the flows beyond the current, from three sums over the modes of each family.

        They are the sum of the φ_j, the part of it that a wide band gives without delay, and the
        sum of −γ_j φ_j − i(l_j Dρ − r_j ρD), which weighs each mode by its energy.
        """
        generator = self.generator
        sides = generator.sides(0, rho)
        instant = generator.instant[0][:, 0] * sides.sum(axis=(1, 2))
        total = phi.sum(axis=(1, 2)) + instant
        rates = generator.rates[generator.sectors.newest[0], None]
        energy = (generator.drive(0, sides) - rates * phi).sum(axis=(1, 2))
        sums = self.frame.elementwise(np.transpose([total, instant, energy]))
        return self._more_flows(rho.ravel(), *sums.T)

    @cached_property
    def _elimination_at_zero(self) -> Elimination:
        return Elimination(self.generator, 0.0, hermitian=True)

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return more_flows(self.flows, self.frame, self.modes, self.snapshot)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)


class _TwoTierCoordinates(Coordinates):
    """The layout of a state in the basis of the generator's frame, and its packed form.

    Attributes:
        halves: Where each tier lies among the complex numbers of a packed state.
    """

    def __init__(self, generator: TwoTierGenerator) -> None:
        super().__init__(generator.size, [tier.keys for tier in generator.sectors.tiers])
        self._generator = generator
        rho_shape, *phi_shapes = generator.shapes
        self._half_shapes = [rho_shape, *((rows // 2, *nodes) for rows, *nodes in phi_shapes)]
        self.halves = slices(self._half_shapes)

    @property
    def scale(self) -> Array:
        return np.concatenate(self._generator.scales, axis=None)

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        widths = [self._generator.modes.count**n for n in range(len(self.keys))]
        return embedded(keys, state, self.keys, widths)

    def enter(self, y: Array) -> Array:
        return self._rotate(y, inward=True)

    def leave(self, y: Array) -> Array:
        return self._rotate(y, inward=False)

    def pack(self, y: Array) -> Array:
        return self.pack_tiers(self._generator.split(y))

    def unpack(self, packed: Array) -> Array:
        tiers = self.unpack_tiers(packed)
        if len(tiers) == 3:
            tiers[2] = self._generator.sectors.completed(2, tiers[2])
        return np.concatenate(tiers, axis=None)

    def pack_tiers(self, tiers: list[Array]) -> Array:
        """Return the packed state from a list of tiers, of which only the halves are read."""
        packed = self.halved(tiers).view(float)
        packed *= self._inverse_packed_scale
        return packed

    def unpack_tiers(self, packed: Array) -> list[Array]:
        """Return ρ and φ_j in full and the half of any φ_jk, as a Hermitian `Elimination` needs."""
        sectors = self._generator.sectors
        values = (packed * self.packed_scale).view(complex)
        parts = zip(self.halves, self._half_shapes, strict=True)
        rho, phi, *second_tier = [values[part].reshape(shape) for part, shape in parts]
        hermitian_rho = (rho + rho[sectors.mirrored[0]].conj()) / 2
        return [hermitian_rho, sectors.completed(1, phi), *second_tier]

    def halved(self, tiers: list[Array]) -> Array:
        """Return all of tier 0 and the halves with σ_j = + of the other `tiers`, as one vector."""
        pairs = zip(tiers, self._half_shapes, strict=True)
        return np.concatenate([tier[: shape[0]] for tier, shape in pairs], axis=None)

    @cached_property
    def packed_scale(self) -> Array:
        """The natural size by which each real number of a packed state has been divided."""
        return np.repeat(self.halved(self._generator.scales), 2)

    @cached_property
    def _inverse_packed_scale(self) -> Array:
        return 1 / self.packed_scale

    def _rotate(self, y: Array, inward: bool) -> Array:
        frame = self._generator.frame
        if frame.operators.basis is None and not frame.damped:
            return y
        rotated = [
            frame.rotate(n, tier.reshape(len(tier), -1), inward)
            for n, tier in enumerate(self._generator.split(y))
        ]
        return np.concatenate(rotated, axis=None)


class _PackedTwoTiers(Packed[TwoTiers]):
    """The equations on packed states. Real solves and currents do without the repeated half."""

    @property
    def decay(self) -> Array:
        return self.equations.coordinates.halved(self.equations.generator.decay)

    @property
    def fastest(self) -> float:
        operators = self.equations.frame.operators
        coupling_of_tiers = np.sqrt(np.abs(self.equations.modes.left).sum() * operators.rate)
        decay = self.equations.generator.decay[-1]
        return float(np.abs(decay).max() + operators.off_diagonal + coupling_of_tiers)

    def resolvent(self, shift: float) -> LinearMap:
        solve = self.equations.hermitian_elimination(shift)
        coordinates = self.equations.coordinates
        return lambda b: coordinates.pack_tiers(solve(coordinates.unpack_tiers(b)))

    def complex_resolvent(self, shift: complex) -> LinearMap:
        """Return b ↦ (shift − A)⁻¹ b for a packed b and a complex shift.

        The solution is X + iY with Hermitian X and Y. It is returned as packed X plus i packed Y.
        """
        generator = self.equations.generator
        pack_tiers = self.equations.coordinates.pack_tiers
        eliminate = Elimination(generator, shift, hermitian=False)

        def solve(b: Array) -> Array:
            tiers = eliminate(generator.split(self.unpack(b)))
            by_tier = zip(_ADJOINT_SIGNS, tiers, generator.sectors.mirrored, strict=False)
            adjoint = pack_tiers([sign * tier[partner].conj() for sign, tier, partner in by_tier])
            solution = pack_tiers(tiers)
            twice_Y = (1j * (adjoint - solution).view(complex)).view(float)
            return (solution + adjoint) / 2 + 0.5j * twice_Y

        return solve

    def observe(self, rows: Array) -> Array:
        equations = self.equations
        if equations.flows:
            return super().observe(rows)
        # The currents and the density need only ρ and φ_j, which stand at the start of each row.
        coordinates = equations.coordinates
        of_rho, of_phi = coordinates.halves[:2]
        needed = slice(2 * of_phi.stop)
        values = (rows[:, needed] * coordinates.packed_scale[needed]).view(complex)
        half = values[:, of_phi].reshape(len(rows), -1, equations.modes.count).sum(axis=2)
        total = equations.frame.sectors.completed(1, half.T)
        return equations.currents_and_density(values[:, of_rho].T, total).T
