"""Apply the generator A of dy/dt = A y to a state, tier by tier, without storing a matrix.

For the auxiliary density operator φ_S of tier n, the terms of `rule.py` are split as

    (A y)_S = −decay·φ_S                                                 the diagonal
              − i [hopping, φ_S] + dissipator + wide band's D·φ_S·D†     within the tier
              − i Σ_{k∈S} s_k (l_k D_k φ_{S−k} + (−1)^n r_k φ_{S−k} D_k)     from the tier above
              − i Σ_{k∉S} s_k (D_k† φ_{S+k} − (−1)^n φ_{S+k} D_k†)           from the tier below

Mode k has the decay rate γ_k, the weights l_k and r_k, and the fermionic sign s_k within the set S.
Its system operator D_k is that of its *family*, which is a channel with a sign σ. The hopping is
the part of H off its diagonal, and vanishes in the eigenbasis. The factors between the tiers are
read off `rule.factors`.

With two tiers and no exchange, these are Eqs. (D6a) to (D6c) of the paper, Jin et al., J. Chem.
Phys. 140, 244111 (2014), with the corrections that `docs/equations.md` lists.
"""

from functools import cache, cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.any_tier.groups import ROTATION, SYSTEM, WIDE_BAND
from dynamics.hierarchy.any_tier.kernels import ADD, ASCEND, DESCEND, LOAD, STORE
from dynamics.hierarchy.any_tier.storage import Couplings, Storage
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.rates import decay_corrections

_UNIT_FACTOR = np.ones(1, dtype=complex)

_factors = cache(rule.factors)


class AnyTierGenerator:
    """The generator A at one `snapshot` of the parameters, in the basis of the `operators`.

    With `odd`, the top of the hierarchy is an operator of odd fermion parity in place of ρ, and
    each tier has the signs of the next. `counting` has a factor for each family, which multiplies
    its D and divides its D† wherever they act from the right.
    """

    def __init__(
        self,
        storage: Storage,
        operators: BlockOperators,
        modes: Modes,
        snapshot: Snapshot,
        odd: bool,
        counting: Array | None,
    ) -> None:
        self.storage = storage
        self.operators = operators
        self.modes = modes
        self.odd = odd
        self.coupling = snapshot.coupling
        self._mode_rates = modes.decay(snapshot.mu)
        self._counting = np.ones(len(modes.lead)) if counting is None else counting
        # A wide band's terms D†D·φ and φ·DD† sum to a plain decay, since d†d + dd† is a number.
        anticommutators = np.sum(np.abs(snapshot.channels) ** 2, axis=1)
        self._wide_band_rate = float(modes.flat[: len(snapshot.channels)] @ anticommutators) / 2
        self._has_hopping_or_jumps = operators.hopping is not None or len(operators.jumps) > 0
        hopping = 0 * operators.D[0] if operators.hopping is None else operators.hopping
        drain = operators.drain if len(operators.jumps) else 0  # ½ Σ c†c
        self._matrices = self._matrices_with(-1j * hopping - drain, 1j * hopping - drain)

    def apply(self, y: Array, hermitian: bool, tiers: int | None = None) -> Array:
        """Return A y, for the hierarchy that ends after the first `tiers`.

        With `hermitian`, only the first group of each Hermitian pair is written.
        """
        storage = self.storage
        change = np.empty_like(y)
        for n, part in enumerate(storage.parts(hermitian)[:tiers]):
            diagonal_term = np.multiply(self.decay[part], y[part], out=change[part]).view(float)
            np.negative(diagonal_term, out=diagonal_term)
            self.within(n, hermitian, y, change)
            if n:
                couplings = self.couplings(n)
                storage.visit(n, hermitian, DESCEND | ADD, couplings, state=change, above=y)
                storage.visit(n, hermitian, LOAD | ASCEND, couplings, state=y, feeds=change)
        return change

    @cached_property
    def decay(self) -> Array:
        """Return i(E_a − E_b) + Σ_{k∈S} γ_k for each element (a, b) of each φ_S.

        E is the diagonal of H. Every tier but the last also has the plain decay of the wide bands.
        """
        rows, columns, _ = self.storage.groups.elements
        energies = self.operators.energies
        decay = self.storage.spread(self._mode_rates, 1j * (energies[rows] - energies[columns]))
        if self._wide_band_rate:
            decay[: self.storage.tiers[-1].start] += self._wide_band_rate
        return decay

    @property
    def damping(self) -> Array:
        """Return the diagonal of minus the dissipator, which `decay` leaves out."""
        rows, columns, _ = self.storage.groups.elements
        return self.storage.spread(0 * self._mode_rates, self.operators.damping(rows, columns))

    @cached_property
    def mode_decay(self) -> Array:
        """Return the part Σ_{k∈S} γ_k of `decay`, for ρ and the first tier."""
        zeros = np.zeros(self.storage.groups.elements[0].size)
        return self.storage.spread(self._mode_rates, zeros)[: self.storage.tiers[1].stop].copy()

    def correct_rates(self, mu: Array) -> None:
        """Adjust the γ_k so that each transition has the rate that the Fermi function itself gives.

        This is for a hierarchy of one tier, whose rates in blockade can be far below the error of
        the grid; see `rates.py`.
        """
        groups = self.storage.groups
        energies = self.operators.energies
        for index in range(groups.bounds[1].start, groups.bounds[1].stop):
            rows, columns = groups.sectors[groups.sector[index]].elements
            (family,) = groups.keys[index]
            bohr = energies[rows] - energies[columns]
            corrections = decay_corrections(family, bohr, self.modes, mu)
            for decay in (self.decay, self.mode_decay):
                self.storage.group(decay, index)[:] += corrections[: self.modes.nodes[family]]

    def couplings(self, n: int) -> Couplings:
        """Return the numbers in the terms between the tiers n and n − 1."""
        down = _factors(n + self.odd)[0]
        up = _factors(n - 1 + self.odd)[1]
        modes = self.modes
        counting = self._counting
        weights = np.array([down[0] * modes.left, down[1] * counting[:, None] * modes.right])
        factors = np.append(np.full(counting.size, up[0]), up[1] / counting)
        return Couplings(self._matrices, weights, factors)

    def within(self, n: int, hermitian: bool, y: Array, change: Array) -> None:
        """Add the hopping, the dissipator and a wide band's D·φ·D† on tier n of y to `change`."""
        if self._has_hopping_or_jumps:
            self.storage.within(n, hermitian, SYSTEM, self._matrices, _UNIT_FACTOR, y, change)
        if self._wide_band_rate and n < self.storage.depth:
            # These terms go down on one side of φ and come back up on the other; see
            # `rule.wide_band`.
            down = _factors(n + 1 + self.odd)[0]
            up = _factors(n + self.odd)[1]
            crossed = (down[0] * up[1] + down[1] * up[0]) / 4
            factors = np.append(0, crossed * self.modes.flat / self._counting)
            self.storage.within(n, hermitian, WIDE_BAND, self._matrices, factors, y, change)

    def driven(self, y: Array, weights: Array | None = None) -> Array:
        """Return the source −i (l_j D ρ − r_j ρ D) of each φ_j, as a state of ρ and one tier.

        Its ρ is zero. Any `weights`, as (side, family, node), replace the factors of D ρ and ρ D.
        """
        couplings = self.couplings(1)
        if weights is not None:
            couplings = couplings._replace(weights=weights)
        source = np.zeros(self.storage.tiers[1].stop, dtype=complex)
        self.storage.visit(1, False, DESCEND | STORE, couplings, state=source, above=y)
        return source

    def instant(self, y: Array) -> Array | None:
        """Return the part of the first tier that follows ρ at once, or None if no band is wide.

        The state does not store that part. It is returned in the place of each family's first node.
        """
        if not self._wide_band_rate:
            return None
        weights = np.zeros((2, *self.modes.left.shape), dtype=complex)
        weights[..., 0] = self.instant_response
        return self.driven(y, weights)

    @property
    def instant_response(self) -> Array:
        """Return the factors of D·ρ and of ρ·D in `instant`, as (side, family)."""
        return _factors(1 + self.odd)[0][:, None] * self.modes.flat / 4

    def rotate(self, y: Array, inward: bool, tiers: int | None = None) -> Array:
        """Return the first `tiers` of y in another basis, or a view if the two are the same.

        `inward` leads from the device's basis into that of the operators, and its opposite back.
        """
        parts = self.storage.tiers[:tiers]
        if self.operators.basis is None:
            return y[: parts[-1].stop]
        outward_matrices, inward_matrices = self._rotations
        matrices = inward_matrices if inward else outward_matrices
        rotated = np.zeros(parts[-1].stop, dtype=complex)
        for n in range(len(parts)):
            self.storage.within(n, False, ROTATION, matrices, _UNIT_FACTOR, y, rotated)
        return rotated

    @cached_property
    def _rotations(self) -> tuple[Array, Array]:
        """Return the matrices for U·φ·U† and for U†·φ·U, where U has the eigenvectors of H."""
        U = self.operators.basis
        assert U is not None
        return self._matrices_with(U, U.conj().T), self._matrices_with(U.conj().T, U)

    def _matrices_with(self, left: Array, right: Array) -> Array:
        """Return the flat array of `Groups.store`, with these two as its block-diagonal pair."""
        jumps = [matrix for c in self.operators.jumps for matrix in (c, c.conj().T)]
        return self.storage.groups.store.pack([*self.operators.D, left, right, *jumps])
