"""The sector that each operator of the hierarchy lives in.

No symmetry is assumed. Channels that connect the same blocks of H are of one kind, and an
operator's *charge* counts, for each kind, its modes with σ = + less those with σ = −. The pairs of
blocks that the equations reach at each charge are collected until no more appear.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks, Sector
from dynamics.hierarchy.rule import Truncation

Charge: TypeAlias = tuple[int, ...]


class Symmetry:
    """For masks over blocks of each channel's annihilator and of each jump operator.

    `seeds` gives the start's mask at each charge, or with None, that of ρ. Charges are followed out
    to the tier `depth`.
    """

    def __init__(
        self,
        blocks: Blocks,
        channels: Array,
        jumps: Array,
        seeds: Mapping[Charge | None, Array],
        depth: int,
    ) -> None:
        self.blocks, self.channels, self.jumps, self.depth = blocks, channels, jumps, depth
        self.moves = np.concatenate([channels.transpose(0, 2, 1), channels])
        distinct = list(dict.fromkeys(mask.tobytes() for mask in channels))
        unit = np.eye(len(distinct), dtype=int)[[distinct.index(x.tobytes()) for x in channels]]
        self.steps = np.concatenate([unit, -unit])  # the charge of one mode of each family
        self.neutral: Charge = (0,) * len(distinct)
        masks = self._closure({key or self.neutral: mask for key, mask in seeds.items()})
        self.sectors = {key: Sector(blocks, mask) for key, mask in masks.items() if mask.any()}

    def after(self, operator: Array) -> "Symmetry":
        """For operator·φ_S and φ_S·operator; `operator` is a mask over states."""
        mask = self.blocks.coarse(operator).astype(np.float32)
        seeds: dict[Charge | None, Array] = {
            charge: mask @ sector.mask + sector.mask @ mask > 0
            for charge, sector in self.sectors.items()
        }
        return Symmetry(self.blocks, self.channels, self.jumps, seeds, self.depth)

    def unknowns(self, nodes: Sequence[int], truncation: Truncation) -> list[int]:
        """The size of each tier, for these numbers of nodes in each family."""
        steps, depth = [tuple(step) for step in self.steps.tolist()], truncation.depth
        counts = Counter({(0, self.neutral): 1})
        if truncation.exchange:
            for step, available in zip(steps, nodes, strict=True):
                for (n, charge), count in list(counts.items()):
                    for more in range(1, min(available, depth - n) + 1):
                        charge = _moved(charge, step)
                        counts[n + more, charge] += count * math.comb(available, more)
        else:
            for tier in range(depth):
                for (n, charge), count in list(counts.items()):
                    for step, available in zip(steps, nodes, strict=True):
                        counts[n + 1, _moved(charge, step)] += count * available * (n == tier)
        sizes = [0] * (depth + 1)
        for (n, charge), count in counts.items():
            sizes[n] += count * self.sectors[charge].size if charge in self.sectors else 0
        return sizes

    def _closure(self, masks: dict[Charge, Array]) -> dict[Charge, Array]:
        moves = {
            tuple(step): move.astype(np.float32)
            for step, move in zip(self.steps.tolist(), self.moves, strict=True)
        }
        jumps, waiting = self.jumps.astype(np.float32), dict.fromkeys(masks)
        while waiting:
            charge = next(iter(waiting))
            del waiting[charge]
            own = masks[charge].astype(np.float32)
            reached = [(_moved(charge, step), x @ own + own @ x) for step, x in moves.items()]
            for target, found in reached + [(charge, c @ own @ c.T) for c in jumps]:
                known = masks.get(target, np.zeros(own.shape, bool))
                if sum(map(abs, target)) <= self.depth and ((found > 0) & ~known).any():
                    masks[target], waiting[target] = known | (found > 0), None
        return masks


def _moved(charge: Charge, step: Charge) -> Charge:
    return tuple(a + b for a, b in zip(charge, step, strict=True))
