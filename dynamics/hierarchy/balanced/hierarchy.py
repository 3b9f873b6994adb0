"""Assemble the generator of a cut hierarchy at any instant, and read the currents off its state.

The state obeys dy/dt = A y, where A is the sparse matrix of the terms in `terms.py`. A `Hierarchy`
holds what the equations at all instants of a run share. Three helpers serve it:

- `Readout` gives each lead's current and other flows.
- `_Blend` writes A under a drive as a weighted sum of a few fixed matrices.
- `_StiffBlocks` gives the time stepper coordinates in which the fastest rates are diagonal.

A *snapshot* is the device's parameters at one instant, and Δ is half of the largest Γ. A *family*
is the modes that share a system operator D, and G is their matrix of decay rates. A *spectator* is
a mode that is driven but never acts back.
"""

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

# An operator that costs the whole budget gets a further decay of `_EDGE_RATE`·Δ. The logarithm of
# that rate falls by `_EDGE_SLOPE` for each unit of cost less. An edge that is too weak or too steep
# lets the result jump from cut to cut, and one that is too wide biases every cut.
_EDGE_RATE = 1.5
_EDGE_SLOPE = 2.0

# Terms other than G limit a time step as a rate of this multiple of `energy` would. Diagonalizing
# a block of G that is slower than that saves no steps.
_OTHER_RATES = 1.5
# These are times, in units of that for one entry of a sparse product: of an evaluation of A y
# beyond its product, and of each diagonalized block beyond its entries.
_EVALUATION_OVERHEAD = 200_000
_BLOCK_OVERHEAD = 4_000

# A blend takes a relative change of the parameters below this for rounding. With a smaller bound
# it would store matrices of noise, and with a larger one it would miss a weak drive.
_PARAMETER_ROUNDING = 1e-11
# In a difference of two generators, entries below this fraction of the largest are dropped.
_ENTRY_ROUNDING = 1e-13

_system_maps = lru_cache(maxsize=4)(SystemMaps)


@dataclass(eq=False)
class Hierarchy:
    """The operators of a `layout`, in a `basis` of modes that is mixed from the poles `modes`."""

    space: FockSpace
    snapshots: Sequence[Snapshot]  # a sample that covers what the parameters do
    layout: Layout
    basis: Basis
    closure: Closure  # the adiabatic elimination of the modes beyond the cut
    modes: Modes
    energy: float  # the range that the device explores
    half_width: float  # Δ
    flows: Sequence[str] = ()  # what is observed of each lead besides its current
    odd: bool = False  # whether an operator of odd fermion parity takes the place of ρ

    def __post_init__(self) -> None:
        self._latest_terms: tuple[SystemMaps, csr_array] | None = None
        self._latest_readout: dict[bytes, Readout] = {}

    def maps(self, snapshot: Snapshot) -> SystemMaps:
        """Return the products with the system's operators at a snapshot, in the device's basis."""
        operators = self.space.operators(snapshot, diagonalize=False)
        return _system_maps(self.layout.elements, operators, self.basis.channels)

    def matrix(self, snapshot: Snapshot, counting: Array | None = None) -> csr_array:
        """Return A in the device's basis, with any `counting` factors of `system_terms`."""
        layout = self.layout
        maps = self.maps(snapshot)
        G = self.basis.decay(snapshot.mu)
        rates = rate_terms(layout, self.closure, maps, G, self._edge_rates)
        flat = self.modes.flat
        if counting is not None:
            return rates + system_terms(layout, self.closure, maps, flat, self.odd, counting)
        # Snapshots that differ only in their chemical potentials share all the other terms.
        if self._latest_terms is None or self._latest_terms[0] is not maps:
            terms = system_terms(layout, self.closure, maps, flat, self.odd, np.ones(flat.size))
            self._latest_terms = maps, terms
        return rates + self._latest_terms[1]

    @cached_property
    def blend(self) -> "_Blend":
        """Return A under a drive, as a weighted sum of a few fixed matrices."""
        return _Blend(self.matrix, self.snapshots)

    @cached_property
    def stiff_blocks(self) -> "_StiffBlocks":
        """Return the coordinates for time steps under a drive, chosen for the mean of A."""
        return _StiffBlocks(self.blend.mean, self.layout.block, _OTHER_RATES * self.energy)

    def readout(self, snapshot: Snapshot) -> "Readout":
        """Return the function that gives each lead's flows at a snapshot."""
        # The currents alone depend only on the couplings, so most drives need just one readout.
        key = snapshot.key if self.flows else snapshot.channels.tobytes()
        if key not in self._latest_readout:
            self._latest_readout = {key: Readout(self._first_tier, snapshot, self.flows)}
        return self._latest_readout[key]

    @cached_property
    def _first_tier(self) -> "_FirstTier":
        return _FirstTier(self.layout, self.basis, self.modes)

    @cached_property
    def _edge_rates(self) -> Array:
        """Return a further rate of decay for each operator, which is zero for ρ.

        Slow operators near the cut lack the deeper ones that would damp them, and could grow.
        """
        cut = self.layout.cut
        rates = _EDGE_RATE * self.half_width * np.exp(_EDGE_SLOPE * (cut.cost - cut.budget))
        return np.where(cut.tier > 0, rates, 0)


class Readout:
    """Each lead's current and its further `flows` at one snapshot, from ρ and the first tier.

    `observables.py` needs T, the first tier summed over the poles of each channel. In balanced
    modes that is T = Σ_k b_k φ_k, where b_k is the weight of mode k in the channel.

    A family's own modes give only the flow through all its channels together. Each channel has its
    share of that, by its Γ, plus a rest that the spectators give. The rest is what a bias drives,
    so a small current is as accurate as a large one.
    """

    def __init__(self, first_tier: "_FirstTier", snapshot: Snapshot, flows: Sequence[str]) -> None:
        self._first_tier = first_tier
        self._mu = snapshot.mu
        self._D = both_signs(snapshot.channel_operators)
        # `shares` sums over the channels that are pooled, and deals the sum out among them.
        couplings = np.concatenate([snapshot.channels.conj(), snapshot.channels])
        overlap = couplings @ couplings.conj().T * first_tier.pooled
        pooled_gamma = first_tier.pooled @ overlap.diagonal().real
        shares = overlap / np.maximum(pooled_gamma, 1e-300)[:, None]
        weights = first_tier.basis.weights[:, first_tier.mode]
        shared = shares @ weights
        # If only the spectators with σ = + are kept, they count twice, and the real part is taken.
        rest = (2 if first_tier.is_one_sided else 1) * (weights - shared)
        self._weights = np.where(first_tier.basis.is_spectator[first_tier.mode], rest, shared)

        poles = first_tier.poles
        elements = first_tier.elements
        self._current_matrix = lead_currents(poles, elements[0], self._D[elements])
        self._more_flows = None
        if flows:
            # The formulas are the same for any depth from 2 on, and no basis needs to be rotated.
            self._more_flows = MoreFlows(
                flows, snapshot, poles, 2, lambda operators: operators, elements, first_tier.top
            )

    def __call__(self, y: Array, rho: Array) -> Array:
        """Return the currents, and then the further flows, of a state y whose ρ is `rho`."""
        first_tier = self._first_tier
        phi = first_tier.read(y)
        D_rho = self._D @ rho
        rho_D = rho @ self._D
        # `total`, `instant` and `energy` are T, T_∞ and Z of `observables.py`.
        flat = first_tier.poles.flat[:, None, None]
        instant = (-0.25j * flat * (D_rho - rho_D))[first_tier.elements]
        total = (self._weights @ phi)[first_tier.entries] + instant
        currents = self._current_matrix @ total
        if first_tier.is_one_sided:
            currents = currents.real
        if self._more_flows is None:
            return currents
        basis = first_tier.basis
        mode = first_tier.mode
        G = basis.decay(self._mu)[np.ix_(mode, mode)]
        energy = -(self._weights @ G @ phi)[first_tier.entries]
        for factor, driving, product in ((-1j, basis.left, D_rho), (1j, basis.right, rho_D)):
            source = np.tensordot(self._weights @ driving[:, mode].T, product, 1)
            energy += factor * source[first_tier.elements]
        return np.append(currents, self._more_flows(rho[first_tier.top], total, instant, energy))


class _FirstTier:
    """The part of a `Readout` that stays the same at every instant.

    Channels are counted with σ = +, and then again with σ = −.

    Attributes:
        mode: The mode k of each operator φ_k of the first tier.
        elements: The channel, the row and the column of each element of the sums T.
        entries: The same elements, as their channel and their place within its sector.
        top: The rows and the columns of the elements of ρ.
        pooled: For each pair of channels, whether only spectators can tell their flows apart.
        is_one_sided: Whether the spectators with σ = − are left out, as mirror images of the rest.
    """

    def __init__(self, layout: Layout, basis: Basis, poles: Modes) -> None:
        elements = layout.elements
        operators = np.flatnonzero(layout.cut.tier == 1)
        self.basis = basis
        self.poles = poles
        self.mode = layout.cut.sets[operators, 0]
        self._places, self._signs = layout.reader(operators)

        sector = elements.sectors(elements.symmetry.steps)  # of each channel's T
        is_open = basis.weights[:, self.mode].any(axis=1)
        sizes = np.where(is_open, elements.sizes[sector], 0)
        channel, element = ranges(elements.starts[sector], sizes)
        self.elements = channel, elements.rows[element], elements.columns[element]
        self.entries = channel, element - elements.starts[sector][channel]
        self.top = layout.top

        feels_mode = basis.weights[:, ~basis.is_spectator] != 0
        if basis.leads_apart is LeadsApart.BY_MODES:
            self.pooled = np.eye(len(feels_mode), dtype=bool)
        else:
            self.pooled = feels_mode @ feels_mode.T
        self.is_one_sided = basis.leads_apart is LeadsApart.BY_SPECTATORS

    def read(self, y: Array) -> Array:
        """Return the first tier of the state y, as (mode, element)."""
        return y[self._places] * self._signs


class _Blend:
    """The generator at any instant, as a weighted sum of a few fixed matrices.

    A is linear in a vector p of parameters: the μ's, H, the channels' couplings, the products of
    two couplings, and the dissipator. With orthonormal directions e_i that span the changes of p,

        A(p) = A(p₀) + Σ_i e_i·(p − p₀) A_i,

    so nothing is assembled at each time step. `assemble` makes A at a snapshot, and p₀ belongs to
    the first of the `samples`. A direction that those do not span is added when it is met.
    """

    def __init__(
        self, assemble: Callable[[Snapshot], csr_array], samples: Sequence[Snapshot]
    ) -> None:
        first = samples[0]
        self._assemble = assemble
        self._base = assemble(first)
        # If the dissipator changes, p holds what it does to a few random operators.
        self._probes = None
        if first.device.jumps_move or len({sample.jumps.tobytes() for sample in samples}) > 1:
            self._probes = np.random.default_rng(0).normal(size=(4, *first.H.shape))
        # Each kind of number counts on its own scale, or a weak coupling would pass for rounding.
        sizes = [[np.abs(part).max() for part in self._parts(sample)] for sample in samples]
        largest = np.max(sizes, axis=0)
        self._units = np.where(largest > 0, largest, 1).tolist()
        self._origin = self._parameters(first)
        self._noise = _PARAMETER_ROUNDING * np.linalg.norm(self._origin)
        self._directions = np.zeros((0, self._origin.size))  # the e_i, as rows
        self._slopes: list[csr_array] = []  # the A_i
        # The farthest sample comes first, since a small difference of matrices is mostly rounding.
        offsets = np.array([self._parameters(sample) - self._origin for sample in samples])
        while (distances := np.linalg.norm(self._unspanned(offsets), axis=1)).max() > self._noise:
            farthest = distances.argmax()
            self._add_direction(samples[farthest], offsets[farthest])
        self._mean_offset = offsets.mean(axis=0)

    @property
    def mean(self) -> csr_array:
        """Return the mean of A over the samples."""
        weights = self._directions @ self._mean_offset
        changes = (weight * slope for weight, slope in zip(weights, self._slopes, strict=True))
        return sum(changes, self._base)

    def at(self, snapshot: Snapshot) -> list[tuple[float, csr_array]]:
        """Return pairs of a weight and a matrix that sum to A. The first weight is 1."""
        offset = self._parameters(snapshot) - self._origin
        rounding = self._noise + _PARAMETER_ROUNDING * np.linalg.norm(offset)
        if np.linalg.norm(self._unspanned(offset)) > rounding:
            self._add_direction(snapshot, offset)
        weights = (self._directions @ offset).tolist()
        return [(1.0, self._base), *zip(weights, self._slopes, strict=True)]

    def _unspanned(self, offset: Array) -> Array:
        """Return the part of an `offset` p − p₀ that is orthogonal to all directions so far."""
        return offset - offset @ self._directions.T @ self._directions

    def _add_direction(self, snapshot: Snapshot, offset: Array) -> None:
        """Add the e_i and A_i that reach a snapshot with this `offset`, by Gram–Schmidt."""
        change = self._assemble(snapshot) - self._base
        for weight, slope in zip(self._directions @ offset, self._slopes, strict=True):
            change -= weight * slope
        direction = self._unspanned(self._unspanned(offset))  # twice, to remove the rounding
        length = np.linalg.norm(direction)
        magnitudes = np.abs(change.data)
        change.data[magnitudes < _ENTRY_ROUNDING * magnitudes.max(initial=0)] = 0
        change.eliminate_zeros()
        self._directions = np.vstack([self._directions, direction / length])
        self._slopes.append(change / length)

    def _parameters(self, snapshot: Snapshot) -> Array:
        """Return p as a real vector, with each of its parts in its own unit."""
        parts = [part / unit for part, unit in zip(self._parts(snapshot), self._units, strict=True)]
        return np.concatenate(parts, axis=None, dtype=complex).view(float)

    def _parts(self, snapshot: Snapshot) -> list[Array]:
        """Return the arrays that A is linear in."""
        couplings = snapshot.channels
        parts = [snapshot.mu, snapshot.H, couplings, np.outer(couplings, couplings.conj())]
        return parts if self._probes is None else [*parts, dissipated(snapshot.jumps, self._probes)]


class _StiffBlocks:
    """Coordinates for time steps, in which the fastest rates of the modes are diagonal.

    The stepper treats only the diagonal of A exactly, so what G has off its diagonal limits the
    step. The fastest blocks are therefore diagonalized: as many as save more steps than they cost.

    Args:
        block: For each unknown, the label of the block that G mixes it with.
        slowest: The rate that stands for all other terms of A in limiting the step.

    Attributes:
        inward, outward: The maps of a state into these coordinates, and back.
        decay: The diagonal of −A in these coordinates.
    """

    def __init__(self, A: csr_array, block: Array, slowest: float) -> None:
        blocks = BlockDiagonal(A, block, np.zeros(block.size))
        decay = -A.diagonal()
        rates = np.where(blocks.sizes > 1, np.maximum.reduceat(decay.real, blocks.starts), 0)
        order = np.argsort(-rates)
        # Entry n of these is for diagonalizing the n fastest blocks. The number of steps is in
        # proportion to the fastest rate that is left.
        block_work = np.append(0, np.cumsum(blocks.sizes[order] ** 2 + _BLOCK_OVERHEAD))
        work_per_step = block_work + A.nnz + _EVALUATION_OVERHEAD
        steps = np.maximum(np.append(rates[order], 0), slowest)
        chosen = order[: np.argmin(work_per_step * steps)]
        eigenvalues, self.inward, self.outward = blocks.diagonalized(chosen)
        self.decay = np.where(eigenvalues == 0, decay, -eigenvalues)  # 0 marks the other blocks
