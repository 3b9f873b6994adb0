"""Choose the balanced modes of a job, and what each of them costs.

`grids/balancing.py` mixes the poles of the leads into the modes that are most strongly driven and
felt within a window of frequencies. This file derives that window from the device. It also sets κ
in the cost of mode k, whose Hankel singular value is h_k:

    cost = −ln(κ h_k/h_1),    κ = 0.36 / (1 + 2π kT/Δ + max(gap/Δ − 10, 0)/4).

Δ is half of the largest Γ, and kT is that of the coldest lead. The gap is the least distance from a
chemical potential μ to a transition, which is an energy that it takes to add an electron.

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

# Frequencies count in full up to this fraction of `energy` from a μ. A wider window describes far
# transitions better, and leaves fewer strong modes for the near ones.
_WINDOW = 0.22
# Frequencies count less within so many Δ of a μ. A smaller blur resolves narrow features such as a
# Kondo peak sooner, and spends modes on the Fermi edge where there is no such feature.
_BLUR = 0.4
# This is κ at kT = 0. A larger one spends a budget on deeper tiers, a smaller one on more modes.
_TIER_WEIGHT = 0.36
# A gap of more than `_BLOCKADE` makes tiers dearer, as they add less there. Each further
# `_BLOCKADE_SCALE` counts as much as 2π kT = Δ does. Both are in units of Δ.
_BLOCKADE = 10.0
_BLOCKADE_SCALE = 4
# Transitions widen the window only up to this multiple of the cheapest way to move an electron.
# Otherwise a huge U would draw the modes to states that are never occupied.
_FAR = 6.0
# Finding the transitions takes a diagonalization, so at most so many snapshots are asked.
_MOST_SNAPSHOTS = 13

_elements_of = lru_cache(maxsize=8)(Elements)


class BalancedModes:
    """What all cuts of a job share: its energy scales, its symmetry and its choice of modes.

    Args:
        flows: What is observed of each lead, starting with the current.
        snapshots: The parameters at instants that cover the job.
        start: The ρ of a product start, if there is one.

    Attributes:
        flip: The exchange of the two spins if that is a symmetry of the job, and otherwise None.
        half_width: Δ, half of the largest Γ.
    """

    def __init__(
        self,
        space: FockSpace,
        flows: tuple[str, ...],
        snapshots: Sequence[Snapshot],
        start: Array | None,
    ) -> None:
        self.space = space
        self.flows = flows
        self.snapshots = snapshots
        self.elements = _elements_of(space.symmetry)
        self.flip = spin_flip_of(snapshots, start) if space.blocks.is_diagonal else None
        self._temperatures = [lead.kT for lead in space.device.leads]
        self.half_width = largest_coupling(snapshots) / 2

    @cached_property
    def energy(self) -> float:
        """Return the range of energies that the device explores.

        It is U + Γ for a cold dot, unless U is huge.
        """
        spread, gap, bias = self._energy_scales
        width = 2 * self.half_width + 2 * math.pi * max(self._temperatures)
        cheapest_move = np.max(gap + bias) + width
        return float(min(spread.max(), _FAR * cheapest_move) + width)

    @cached_property
    def tier_cost(self) -> float:
        """Return −ln κ, the part of the budget Λ that the strongest mode of a family uses.

        It is larger for warm leads and in blockade, where fewer tiers are needed.
        """
        _, gap, _ = self._energy_scales
        warmth = 2 * math.pi * min(self._temperatures) / self.half_width
        blockade = max(gap.min() / self.half_width - _BLOCKADE, 0) / _BLOCKADE_SCALE
        return math.log((1 + warmth + blockade) / _TIER_WEIGHT)

    def bases(
        self, modes: Modes, leads_apart: LeadsApart, nearby: Sequence[tuple[Snapshot, Modes]]
    ) -> list[Basis]:
        """Return the job's balanced modes, and then those at each of the `nearby` snapshots.

        Usually `nearby` is empty, and the modes are mixed from the poles in `modes`. For a slope
        such as dI/dV it has a snapshot on either side, each with its poles. The job's modes are
        then the mean of the modes at those two.
        """
        groups = parallel_channels(self.snapshots, self.elements.symmetry.steps)
        window = Window(_WINDOW * self.energy, _BLUR * self.half_width)
        if nearby:
            sides = [
                balanced_families(poles, [snapshot], groups, window, leads_apart)
                for snapshot, poles in nearby
            ]
            family_lists = following(sides, [snapshot for snapshot, _ in nearby])
        else:
            family_lists = [balanced_families(modes, self.snapshots, groups, window, leads_apart)]
        channels = modes.lead.size // 2
        return [
            Basis.of(families, channels, self.tier_cost, leads_apart) for families in family_lists
        ]

    @cached_property
    def _energy_scales(self) -> Array:
        """Return three energies at a sample of the snapshots, as (3, snapshot).

        They are the spread of all transitions and μ's together, the gap, and the bias.
        """
        scales = []
        for snapshot in self.snapshots[:: 1 + len(self.snapshots) // _MOST_SNAPSHOTS]:
            transitions = self.space.transitions(snapshot)
            spread = np.ptp([*transitions, *snapshot.mu])
            gap = np.abs(transitions[:, None] - snapshot.mu).min()
            scales.append([spread, gap, np.ptp(snapshot.mu)])
        return np.transpose(scales)
