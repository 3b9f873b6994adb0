"""A y, tier by tier. The factor of every term is read off the rule."""

from functools import cache, cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.any_tier.kernels import ADD, ASCEND, DESCEND, LOAD, STORE
from dynamics.hierarchy.any_tier.storage import Storage
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.rates import decay_corrections

_ROTATION, _SYSTEM, _WIDE_BAND = (0, 1), (1, 3), (3, 4)
_ONE = np.ones(1, dtype=complex)
_factors = cache(rule.factors)


class AnyTierGenerator:
    """A = −`decay` + the rest of what stays `within` a tier + the couplings between tiers."""

    def __init__(
        self,
        storage: Storage,
        operators: BlockOperators,
        modes: Modes,
        snapshot: Snapshot,
        odd: bool,
        counting: Array | None,
    ) -> None:
        self.storage, self.operators, self.modes, self.odd = storage, operators, modes, odd
        self._rates, self.coupling = modes.decay(snapshot.mu), snapshot.coupling
        self._counting = np.ones(len(modes.lead)) if counting is None else counting
        # d†d + dd† is a number, so half of a wide band's term is one too.
        self.width = float(modes.flat[: len(snapshot.channels)] @ _norms(snapshot.channels)) / 2
        self._has_system = operators.hopping is not None or len(operators.jumps) > 0
        hopping = 0 * operators.D[0] if operators.hopping is None else operators.hopping
        drain = operators.drain if len(operators.jumps) else 0
        self.matrices = self._stored(-1j * hopping - drain, 1j * hopping - drain)

    @cached_property
    def decay(self) -> Array:
        """iL + Σγ as far as it is diagonal, and the number in a wide band's term."""
        rows, columns, _ = self.storage.groups.elements
        energies = self.operators.energies
        decay = self.storage.spread(self._rates, 1j * (energies[rows] - energies[columns]))
        if self.width:
            decay[: self.storage.tiers[-1].start] += self.width
        return decay

    @property
    def damping(self) -> Array:
        """The diagonal of minus the dissipator, which `decay` leaves out."""
        of_element = self.operators.damping(*self.storage.groups.elements[:2])
        return self.storage.spread(0 * self._rates, of_element)

    @cached_property
    def mode_decay(self) -> Array:
        """Σγ alone, on ρ and the first tier."""
        nothing = np.zeros(self.storage.groups.elements[0].size)
        return self.storage.spread(self._rates, nothing)[: self.storage.tiers[1].stop].copy()

    def correct_rates(self, mu: Array) -> None:
        """Give a first tier that is also the last the rates of the Fermi function itself."""
        groups, energies = self.storage.groups, self.operators.energies
        for index in range(groups.bounds[1][0], groups.bounds[1][2]):
            rows, columns = groups.sectors[groups.sector[index]].elements
            bohr, (family,) = energies[rows] - energies[columns], groups.keys[index]
            corrections = decay_corrections(family, bohr, self.modes, mu)[
                : self.modes.nodes[family]
            ]
            for decay in (self.decay, self.mode_decay):
                self.storage.group(decay, index)[:] += corrections

    def couplings(self, n: int) -> tuple[Array, Array, Array]:
        """Between the tiers n and n − 1: matrices, weights of the nodes, and factors going up."""
        above, below = _factors(n + self.odd)[0], _factors(n - 1 + self.odd)[1]
        modes, counting = self.modes, self._counting
        weights = np.array([above[0] * modes.left, above[1] * counting[:, None] * modes.right])
        return self.matrices, weights, np.append(below[0] + 0 * counting, below[1] / counting)

    def apply(self, y: Array, hermitian: bool, tiers: int | None = None) -> Array:
        """On the first `tiers`. With `hermitian`, only the first group of each pair is written."""
        storage, change = self.storage, np.empty_like(y)
        for n, part in enumerate(storage.parts(hermitian)[:tiers]):
            own = np.multiply(self.decay[part], y[part], out=change[part])
            np.negative(own.view(float), out=own.view(float))
            self.within(n, hermitian, y, change)
            if n:
                couplings = self.couplings(n)
                storage.visit(n, hermitian, DESCEND | ADD, couplings, state=change, above=y)
                storage.visit(n, hermitian, LOAD | ASCEND, couplings, state=y, feeds=change)
        return change

    def within(self, n: int, hermitian: bool, y: Array, change: Array) -> None:
        """Add hopping, jumps and a wide band's D·φ·D† to `change` on tier n."""
        if self._has_system:
            self.storage.within(n, hermitian, _SYSTEM, self.matrices, _ONE, y, change)
        if self.width and n < self.storage.depth:
            above, below = _factors(n + 1 + self.odd)[0], _factors(n + self.odd)[1]
            crossed = (above[0] * below[1] + above[1] * below[0]) / 4
            factors = np.append(0, crossed * self.modes.flat / self._counting)
            self.storage.within(n, hermitian, _WIDE_BAND, self.matrices, factors, y, change)

    def driven(self, y: Array, weights: Array | None = None) -> Array:
        """What ρ feeds into the first tier, with the modes' weights or with others."""
        matrices, own, factors = self.couplings(1)
        fed = np.zeros(self.storage.tiers[1].stop, dtype=complex)
        couplings = (matrices, own if weights is None else weights, factors)
        self.storage.visit(1, False, DESCEND | STORE, couplings, state=fed, above=y)
        return fed

    def instant(self, y: Array) -> Array | None:
        """The wide bands' instant modes, in the place of each family's first node."""
        if not self.width:
            return None
        weights = np.zeros((2, *self.modes.left.shape), dtype=complex)
        weights[..., 0] = self.instant_response
        return self.driven(y, weights)

    @property
    def instant_response(self) -> Array:
        """Those modes from D·ρ and from ρ·D, as (side, family)."""
        return _factors(1 + self.odd)[0][:, None] * self.modes.flat / 4

    def rotate(self, y: Array, inward: bool, tiers: int | None = None) -> Array:
        """The first `tiers`, from the device's basis into that of the operators, or back."""
        parts = self.storage.tiers[:tiers]
        if self.operators.basis is None:
            return y[: parts[-1].stop]
        rotated = np.zeros(parts[-1].stop, dtype=complex)
        for n in range(len(parts)):
            self.storage.within(n, False, _ROTATION, self._rotations[inward], _ONE, y, rotated)
        return rotated

    @cached_property
    def _rotations(self) -> tuple[Array, Array]:
        basis = self.operators.basis
        assert basis is not None
        return self._stored(basis, basis.conj().T), self._stored(basis.conj().T, basis)

    def _stored(self, left: Array, right: Array) -> Array:
        jumps = [x for c in self.operators.jumps for x in (c, c.conj().T)]
        return self.storage.groups.store.pack([*self.operators.D, left, right, *jumps])


def _norms(channels: Array) -> Array:
    return np.sum(np.abs(channels) ** 2, axis=1)
