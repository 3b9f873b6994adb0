"""What the equations at all snapshots of one pass share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis
from dynamics.grids.closure import Closure
from dynamics.grids.grid import Modes
from dynamics.hierarchy.balanced.blend import Blend
from dynamics.hierarchy.balanced.layout import Layout
from dynamics.hierarchy.balanced.readout import FirstTier, Readout
from dynamics.hierarchy.balanced.stiff import StiffBlocks
from dynamics.hierarchy.balanced.terms import SystemMaps, rate_terms, system_terms
from dynamics.hierarchy.fock import FockSpace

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
