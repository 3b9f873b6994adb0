"""The choice of a job's balanced modes, and of what each of them costs.

The constants were tuned on random dots and pairs of levels, for the least error at a given size.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.balancing import Window, balanced_families, following, parallel_channels
from dynamics.grids.basis import Basis, LeadsApart
from dynamics.grids.grid import Modes
from dynamics.grids.scales import largest_coupling
from dynamics.hierarchy.balanced.cut import Elements
from dynamics.hierarchy.balanced.layout import spin_flip_of
from dynamics.hierarchy.fock import FockSpace

_WINDOW = 0.22  # of `energy`: the frequencies that count in full
_BLUR = 0.4  # of Δ: nearer to a μ than this, they count less
_TIER_WEIGHT = 0.36  # of the strongest mode at kT = 0
_BLOCKADE = 10.0  # in Δ: a wider gap between the μ's and the transitions makes tiers dearer
_FAR = 6.0  # of the cheapest way to move an electron: farther transitions do not widen the window

_elements = lru_cache(maxsize=8)(Elements)


class BalancedModes:
    """For the `snapshots` of a job, and any `start`. `flows` are what is observed of each lead."""

    def __init__(
        self,
        space: FockSpace,
        flows: tuple[str, ...],
        snapshots: Sequence[Snapshot],
        start: Array | None,
    ) -> None:
        self.space, self.flows, self.snapshots = space, flows, snapshots
        self.elements = _elements(space.symmetry)
        self.flip = spin_flip_of(snapshots, start) if space.blocks.is_diagonal else None
        self._temperatures = [lead.kT for lead in space.device.leads]
        self.half_width = largest_coupling(snapshots) / 2

    @cached_property
    def energy(self) -> float:
        """The range that the device explores: U + Γ for a cold dot, unless U is huge."""
        spread, gap, bias = self._energies
        width = 2 * self.half_width + 2 * math.pi * max(self._temperatures)
        return float(min(spread.max(), _FAR * (np.max(gap + bias) + width)) + width)

    @cached_property
    def tier_cost(self) -> float:
        """That of the strongest mode. Each tier adds less if the leads are warm, or in blockade."""
        warmth = 2 * math.pi * min(self._temperatures) / self.half_width
        blockade = max(self._energies[1].min() / self.half_width - _BLOCKADE, 0) / 4
        return math.log((1 + warmth + blockade) / _TIER_WEIGHT)

    def bases(
        self, modes: Modes, leads_apart: LeadsApart, nearby: Sequence[tuple[Snapshot, Modes]]
    ) -> list[Basis]:
        """That of the job, mixed from the poles in `modes`; then any at two `nearby` snapshots."""
        groups = parallel_channels(self.snapshots, self.elements.symmetry.steps)
        given = groups, Window(_WINDOW * self.energy, _BLUR * self.half_width), leads_apart
        if nearby:
            sides = [balanced_families(own, [snapshot], *given) for snapshot, own in nearby]
            every = following(sides, [snapshot for snapshot, _ in nearby])
        else:
            every = [balanced_families(modes, self.snapshots, *given)]
        return [Basis.of(own, modes.lead.size // 2, self.tier_cost, leads_apart) for own in every]

    @cached_property
    def _energies(self) -> Array:
        """At some snapshots: the spread of all transitions and μ's, the least gap, and the bias."""
        found = []
        for x in self.snapshots[:: 1 + len(self.snapshots) // 13]:
            own = self.space.transitions(x)
            found.append([np.ptp([*own, *x.mu]), np.abs(own[:, None] - x.mu).min(), np.ptp(x.mu)])
        return np.transpose(found)
