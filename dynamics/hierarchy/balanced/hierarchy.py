"""What the equations at all snapshots of one pass share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, ranges
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis, Closure, LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.balanced.layout import Layout
from dynamics.hierarchy.balanced.terms import SystemMaps, rate_terms, system_terms
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.observables import MoreFlows, both_signs, dissipated, lead_currents
from dynamics.integrators.linear_systems import BlockDiagonal

# The generator at any instant, as a sum of those at a few others.
#
# A is linear in μ, H, the channels, their squares and the squares of the jump operators. So
# whatever
# mixture of known snapshots gives those numbers also gives A, and nothing is assembled at each
# step.

_ROUNDING = 1e-11


class Blend:
    """`assemble` makes A at a snapshot. One that the `samples` do not span is added when met."""

    def __init__(
        self, assemble: Callable[[Snapshot], csr_array], samples: Sequence[Snapshot]
    ) -> None:
        self._assemble, self._base = assemble, assemble(samples[0])
        first = samples[0]
        self._probes = None  # different dissipators differ on random operators
        if first.device.jumps_move or len({x.jumps.tobytes() for x in samples}) > 1:
            self._probes = np.random.default_rng(0).normal(size=(4, *first.H.shape))
        # Each kind of number counts on its own scale, or a weak coupling would pass for rounding.
        sizes = np.max([[np.abs(part).max() for part in self._parts(x)] for x in samples], axis=0)
        self._units = np.where(sizes > 0, sizes, 1).tolist()
        self._origin = self._numbers(first)
        self._noise = _ROUNDING * np.linalg.norm(self._origin)
        self._directions = np.zeros((0, self._origin.size))  # orthonormal
        self._changes: list[csr_array] = []  # of A along each
        # The farthest first, since a small difference of two matrices is mostly rounding.
        offsets = np.array([self._numbers(x) - self._origin for x in samples])
        while (lengths := np.linalg.norm(self._beyond(offsets), axis=1)).max() > self._noise:
            self._add(samples[lengths.argmax()], offsets[lengths.argmax()])
        self._mean = offsets.mean(axis=0)

    @property
    def mean(self) -> csr_array:
        """Of A over the samples."""
        weights = self._directions @ self._mean
        return sum(
            (w * change for w, change in zip(weights, self._changes, strict=True)), self._base
        )

    def at(self, snapshot: Snapshot) -> list[tuple[float, csr_array]]:
        """Weights and matrices whose sum is A."""
        offset = self._numbers(snapshot) - self._origin
        if np.linalg.norm(self._beyond(offset)) > self._noise + _ROUNDING * np.linalg.norm(offset):
            self._add(snapshot, offset)
        weights = (self._directions @ offset).tolist()
        return [(1.0, self._base), *zip(weights, self._changes, strict=True)]

    def _beyond(self, offset: Array) -> Array:
        return offset - offset @ self._directions.T @ self._directions

    def _add(self, snapshot: Snapshot, offset: Array) -> None:
        change = self._assemble(snapshot) - self._base
        for weight, known in zip(self._directions @ offset, self._changes, strict=True):
            change -= weight * known
        new = self._beyond(self._beyond(offset))
        length = np.linalg.norm(new)
        change.data[np.abs(change.data) < 1e-13 * np.abs(change.data).max(initial=0)] = 0
        change.eliminate_zeros()
        self._directions = np.vstack([self._directions, new / length])
        self._changes.append(change / length)

    def _numbers(self, snapshot: Snapshot) -> Array:
        parts = [part / unit for part, unit in zip(self._parts(snapshot), self._units, strict=True)]
        return np.concatenate(parts, axis=None, dtype=complex).view(float)

    def _parts(self, snapshot: Snapshot) -> list[Array]:
        rows = snapshot.channels
        parts = [snapshot.mu, snapshot.H, rows, np.outer(rows, rows.conj())]
        return parts if self._probes is None else [*parts, dissipated(snapshot.jumps, self._probes)]


# Coordinates for time steps, in which the fastest rates of the modes are diagonal.
#
# The stepper treats only the diagonal exactly. What G has beside it limits the step, so the fastest
# blocks are diagonalized: as many as save more steps than they cost.

# In units of one entry of a sparse product: an evaluation beyond its product, and each block.
_OVERHEAD, _PER_BLOCK = 200_000, 4_000


class StiffBlocks:
    """For the generator `A`, whose other terms limit the step as a rate of `slowest` would.

    `decay` is the diagonal of −A in these coordinates.
    """

    def __init__(self, A: csr_array, block: Array, slowest: float) -> None:
        blocks, self.decay = BlockDiagonal(A, block, np.zeros(block.size)), -A.diagonal()
        rates = np.maximum.reduceat(self.decay.real, blocks.starts) * (blocks.sizes > 1)
        order = np.argsort(-rates)
        work = np.append(0, np.cumsum(blocks.sizes[order] ** 2 + _PER_BLOCK)) + A.nnz + _OVERHEAD
        chosen = order[: np.argmin(work * np.maximum(np.append(rates[order], 0), slowest))]
        diagonal, self.inward, self.outward = blocks.diagonalized(chosen)
        self.decay = np.where(diagonal == 0, self.decay, -diagonal)


# Each lead's flows, from ρ and the first tier in balanced modes.
#
# A family's own modes give the flow through all its channels together. Each channel has its share
# of
# that, by its Γ, plus a rest that the spectators tell. The rest is what a bias drives, so a small
# current is as accurate as a large one.


class FirstTier:
    """What stays the same at every instant: where the φ_k are, and the elements of each T."""

    def __init__(self, layout: Layout, basis: Basis, modes: Modes) -> None:
        cut, elements = layout.cut, layout.elements
        operators = np.flatnonzero(cut.tier == 1)
        self.basis, self.modes, self.kept = basis, modes, cut.sets[operators, 0]
        self._places, self._signs = layout.reader(operators)
        sector = elements.sectors(elements.symmetry.steps)
        is_open = basis.weights[:, self.kept].any(axis=1)
        channel, element = ranges(elements.starts[sector], elements.sizes[sector] * is_open)
        self.elements = channel, elements.rows[element], elements.columns[element]
        self.columns = channel, element - elements.starts[sector][channel]
        self.top = layout.top
        acting = basis.weights[:, ~basis.is_spectator] != 0
        # Which channels' flows are only known together, but for the spectators.
        is_apart = basis.leads_apart is LeadsApart.BY_MODES
        self.pooled = np.eye(len(acting), dtype=bool) if is_apart else acting @ acting.T
        self.is_one_sided = basis.leads_apart is LeadsApart.BY_SPECTATORS

    def __call__(self, y: Array) -> Array:
        """As (mode, element)."""
        return y[self._places] * self._signs


class Readout:
    """At one `snapshot`. `flows` are those beyond the current; see `observables.py`."""

    def __init__(self, first: FirstTier, snapshot: Snapshot, flows: Sequence[str]) -> None:
        self._first, self._mu, basis = first, snapshot.mu, first.basis
        self._D = both_signs(snapshot.channel_operators)
        rows = np.concatenate([snapshot.channels.conj(), snapshot.channels])
        overlap = rows @ rows.conj().T * first.pooled
        shares = overlap / np.maximum(first.pooled @ overlap.diagonal().real, 1e-300)[:, None]
        weights, is_spectator = basis.weights[:, first.kept], basis.is_spectator[first.kept]
        # Spectators with σ = + alone count twice, and the real part is taken.
        rest = (1 + first.is_one_sided) * (weights - shares @ weights)
        self._weights = np.where(is_spectator, rest, shares @ weights)
        self._currents = lead_currents(first.modes, first.elements[0], self._D[first.elements])
        given = (snapshot, first.modes, 2, lambda x: x, first.elements, first.top)
        self._more = MoreFlows(flows, *given) if flows else None

    def __call__(self, y: Array, rho: Array) -> Array:
        first, phi = self._first, self._first(y)
        left, right = self._D @ rho, rho @ self._D
        instant = (-0.25j * first.modes.flat[:, None, None] * (left - right))[first.elements]
        total = (self._weights @ phi)[first.columns] + instant
        currents = self._currents @ total
        if first.is_one_sided:
            currents = currents.real
        if self._more is None:
            return currents
        basis, own = first.basis, first.kept
        energy = -(self._weights @ basis.decay(self._mu)[np.ix_(own, own)] @ phi)[first.columns]
        for factor, driving, product in ((-1j, basis.left, left), (1j, basis.right, right)):
            summed = np.tensordot(self._weights @ driving[:, own].T, product, 1)
            energy += factor * summed[first.elements]
        return np.append(currents, self._more(rho[first.top], total, instant, energy))


EDGE_RATE = 1.5  # in Δ: the further decay of an operator that costs the whole budget
_EDGE_SLOPE = 2.0  # by which its logarithm falls for each unit of cost less
_OTHER_RATES = 1.5  # of `energy`: what limits a time step besides the rates of the modes

_maps = lru_cache(maxsize=4)(SystemMaps)


@dataclass(eq=False)
class Hierarchy:
    """The operators of a `layout`, in a `basis` that was made of the poles in `modes`."""

    space: FockSpace
    snapshots: Sequence[Snapshot]  # that cover what the parameters do
    layout: Layout
    basis: Basis
    closure: Closure
    modes: Modes
    energy: float  # the range that the device explores
    half_width: float  # Δ, half of the largest Γ
    flows: Sequence[str] = ()  # those beyond the current
    odd: bool = False

    def __post_init__(self) -> None:
        self._latest: tuple[SystemMaps, csr_array] | None = None
        self._readouts: dict[bytes, Readout] = {}

    def maps(self, snapshot: Snapshot) -> SystemMaps:
        operators = self.space.operators(snapshot, diagonalize=False)
        return _maps(self.layout.elements, operators, self.basis.channels)

    def matrix(self, snapshot: Snapshot, counting: Array | None = None) -> csr_array:
        """The generator A, in the device's basis."""
        maps, G = self.maps(snapshot), self.basis.decay(snapshot.mu)
        rates = rate_terms(self.layout, self.closure, maps, G, self._edge)
        given = (self.layout, self.closure, maps, self.modes.flat, self.odd)
        if counting is not None:
            return rates + system_terms(*given, counting)
        if self._latest is None or self._latest[0] is not maps:
            self._latest = maps, system_terms(*given, np.ones(self.modes.flat.size))
        return rates + self._latest[1]

    @cached_property
    def blend(self) -> Blend:
        return Blend(self.matrix, self.snapshots)

    @cached_property
    def stiff_blocks(self) -> StiffBlocks:
        return StiffBlocks(self.blend.mean, self.layout.block, _OTHER_RATES * self.energy)

    def readout(self, snapshot: Snapshot) -> Readout:
        key = snapshot.key if self.flows else snapshot.channels.tobytes()
        if key not in self._readouts:
            self._readouts = {key: Readout(self._first_tier, snapshot, self.flows)}
        return self._readouts[key]

    @cached_property
    def _first_tier(self) -> FirstTier:
        return FirstTier(self.layout, self.basis, self.modes)

    @cached_property
    def _edge(self) -> Array:
        """Slow operators at the cut lack the children that would damp them, so they get a rate."""
        cut = self.layout.cut
        return (
            EDGE_RATE
            * self.half_width
            * np.exp(_EDGE_SLOPE * (cut.cost - cut.budget))
            * (cut.tier > 0)
        )
