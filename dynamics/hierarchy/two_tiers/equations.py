"""`born`, `scba` and `heom2` on the shortcuts: their solves, observables and Hermitian half."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy.base import Equations, embedded
from dynamics.hierarchy.flows import MoreFlows
from dynamics.hierarchy.two_tiers.generator import Generator, slices
from dynamics.hierarchy.two_tiers.markov import Markov, currents, more_flows
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.rates import rate_errors
from dynamics.hierarchy.two_tiers.resolvent import Resolvent


class TwoTiers(Generator, Equations):
    """`flows` are those beyond the current.

    With `exact_rates`, a first tier that is also the last is corrected so that its stationary
    rates are those of the true Fermi function.
    """

    def __init__(
        self,
        frame: SystemOperators,
        modes: Modes,
        snapshot: Snapshot,
        accuracy: float,
        flows: Sequence[str] = (),
        exact_rates: bool = False,
    ) -> None:
        super().__init__(frame, modes, snapshot.mu, accuracy)
        self.snapshot, self.exact_rates, self._flows = snapshot, exact_rates, flows
        self.keys = [tier.keys for tier in self.sectors.tiers]
        if exact_rates:
            self._correct_rates(self.rates)

    def restored(self, keys: Sequence[Array], state: Array) -> Array:
        widths = [self.modes.count**n for n in range(len(self.keys))]
        return embedded(keys, state, self.keys, widths)

    def resolvent(self, shift: complex) -> LinearMap:
        resolvent = Resolvent(self, shift, physical=False)
        return lambda b: np.concatenate(resolvent(self.split(b)), axis=None)

    def packed_resolvent(self, shift: float) -> LinearMap:
        resolvent = self._at_zero if shift == 0 else Resolvent(self, shift, physical=True)
        return lambda b: self._packed(resolvent(self._unpacked(b)))

    def packed_complex_resolvent(self, shift: complex) -> LinearMap:
        resolvent = Resolvent(self, shift, physical=False)

        def solve(b: Array) -> Array:
            tiers = resolvent(self.split(self.unpack(b)))
            pairs = zip((1, 1, -1), tiers, self.sectors.mirrored, strict=False)
            adjoint = self._packed([sign * tier[partner].conj() for sign, tier, partner in pairs])
            own = self._packed(tiers)
            return (own + adjoint) / 2 + 0.5j * (1j * (adjoint - own).view(complex)).view(float)

        return solve

    def determinant_sign(self, shift: float) -> float:
        """That of shift − A, which is −1 if an odd number of real modes grow faster than that."""
        return (self._at_zero if shift == 0 else Resolvent(self, shift, physical=True)).sign()

    def steady(self, accuracy: float) -> Array:
        if not self.exact_rates:
            self._at_zero.top.require_resolved(accuracy)
            return self.solve_physical(self.product_state(self._at_zero.top.source))
        # Exponentially small rates would drown in the rounding of a sum over nodes.
        markov = Markov(self.frame, self.modes, self.snapshot)
        y = self.product_state(markov.steady_in_eigenbasis(accuracy))
        rho, phi = self.split(y)
        phi[:] = self.drive(0, self.sides(0, rho)) / self.decay[1]
        return y

    def observe(self, y: Array) -> Array:
        rho, phi = self.split(y)[:2]
        observed = self._observe(rho[:, 0], phi.sum(axis=2))[:, 0]
        if self._flows:
            sides = self.sides(0, rho)
            instant = self.instant[0][:, 0] * sides.sum(axis=(1, 2))
            energy = self.drive(0, sides) - self.rates[self.sectors.newest[0], None] * phi
            first = np.transpose([phi.sum(axis=(1, 2)) + instant, instant, energy.sum(axis=(1, 2))])
            more = self._more_flows(rho.ravel(), *self.frame.elementwise(first).T)
            observed = np.insert(observed, len(self.mu), more)
        return np.append(observed, self._currents @ phi[:, 0]) if self.modes.is_real else observed

    def observe_packed(self, packed: Array) -> Array:
        if self._flows:
            return super().observe_packed(packed)
        top, first = self._half_slices[:2]
        values = (packed[:, : 2 * first.stop] * self._packed_scale[: 2 * first.stop]).view(complex)
        half = values[:, first].reshape(len(packed), -1, self.modes.count).sum(axis=2)
        return self._observe(values[:, top].T, self.sectors.completed(1, half.T)).T

    def _observe(self, rho: Array, total: Array) -> Array:
        """From ρ and Σ φ_j, with a column for each state."""
        if self.has_instant:
            total = total + self.instant[0] * self.sides(0, rho).sum(axis=1)
        return np.concatenate([self._currents @ total, self.frame.rotate(0, rho, False)])

    def trace(self, y: Array, operators: Array) -> Array:
        top = self.sectors.tiers[0]
        return operators[:, top.column, top.row] @ self.frame.rotate(0, y[: top.size], False)

    def counted(self, factors: Array) -> Equations:
        frame = self.frame.counted(factors)
        return TwoTiers(frame, self.modes, self.snapshot, self.accuracy, (), self.exact_rates)

    def enter(self, y: Array) -> Array:
        return self._rotate(y, True)

    def leave(self, y: Array) -> Array:
        return self._rotate(y, False)

    def pack(self, y: Array) -> Array:
        return self._packed(self.split(y))

    def unpack(self, packed: Array) -> Array:
        tiers = self._unpacked(packed)
        tiers[2:] = [self.sectors.completed(2, half) for half in tiers[2:]]
        return np.concatenate(tiers, axis=None)

    @property
    def packed_decay(self) -> Array:
        halves = zip(self.decay, self._half_shapes, strict=True)
        return np.concatenate([decay[:rows] for decay, (rows, *_) in halves], axis=None)

    def _packed(self, tiers: list[Array]) -> Array:
        """Only σ_j = + is kept; Hermiticity gives the rest."""
        halves = [tier[:rows] for tier, (rows, *_) in zip(tiers, self._half_shapes, strict=True)]
        packed = np.concatenate(halves, axis=None).view(float)
        packed *= self._packed_weight
        return packed

    def _unpacked(self, packed: Array) -> list[Array]:
        """ρ and φ_j in full, and the half of φ_jk."""
        values = (packed * self._packed_scale).view(complex)
        parts = zip(self._half_slices, self._half_shapes, strict=True)
        rho, phi, *last = [values[part].reshape(shape) for part, shape in parts]
        hermitian = (rho + rho[self.sectors.mirrored[0]].conj()) / 2
        return [hermitian, self.sectors.completed(1, phi), *last]

    @property
    def scale(self) -> Array:
        return np.concatenate(self.scales, axis=None)

    @cached_property
    def fastest(self) -> float:
        ringing = np.sqrt(np.abs(self.modes.left).sum() * self.frame.operators.rate)
        return float(np.abs(self.decay[-1]).max() + self.frame.operators.off_diagonal + ringing)

    @cached_property
    def _half_shapes(self) -> list[tuple[int, ...]]:
        return [self.shapes[0], *((rows // 2, *nodes) for rows, *nodes in self.shapes[1:])]

    @cached_property
    def _half_slices(self) -> list[slice]:
        return slices(self._half_shapes)

    @cached_property
    def _packed_scale(self) -> Array:
        halves = [x[:rows] for x, (rows, *_) in zip(self.scales, self._half_shapes, strict=True)]
        return np.repeat(np.concatenate(halves, axis=None), 2)

    @cached_property
    def _packed_weight(self) -> Array:
        return 1 / self._packed_scale

    @cached_property
    def _at_zero(self) -> Resolvent:
        return Resolvent(self, 0.0, physical=True)

    @cached_property
    def _more_flows(self) -> MoreFlows:
        return more_flows(self._flows, self.frame, self.modes, self.snapshot)

    @cached_property
    def _currents(self) -> Array:
        return currents(self.frame, self.modes)

    def _rotate(self, y: Array, inward: bool) -> Array:
        if self.frame.operators.basis is None and not self.frame.damped:
            return y
        flat = (tier.reshape(len(tier), -1) for tier in self.split(y))
        return np.concatenate([self.frame.rotate(n, x, inward) for n, x in enumerate(flat)], None)

    def _correct_rates(self, rates: Array) -> None:
        """Put the fit's error at each transition on the fastest node, where it acts at once.

        Deep in blockade a true rate is far below that error, which would else make it negative.
        """
        element = np.arange(self.shapes[1][0])
        node = np.argmax(rates.real, axis=1)[self.sectors.newest[0]]
        missing = rate_errors(self.frame, self.modes, self.mu)
        self.weights[0][element, :, node] += -1j * missing * self.decay[1][element, :, node]
