"""Choose the back end of each method in a job."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import nothing_coupled_error
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.any_tier.backend import AnyTierBackend
from dynamics.hierarchy.backend import Backend
from dynamics.hierarchy.balanced.modes import BalancedModes
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.lindblad import LindbladBackend
from dynamics.hierarchy.one_particle import OneParticleBackend, OneParticleSpace
from dynamics.hierarchy.space import Space
from dynamics.hierarchy.two_tiers.backend import MarkovBackend, SmallBackend, TwoTierBackend
from dynamics.methods import Method

# The most elements of ρ for which direct solves beat iterative ones, by depth.
DIRECT_ELEMENTS = {1: 420, 2: 260}
DIRECT_ELEMENTS_WITH_JUMPS = {1: 300, 2: 80}


class Backends:
    """For `snapshots` of a device, and tiers up to `depth`, which all keep the same elements of ρ.

    `start` is the ρ of a product start, and `reached` marks the elements that an earlier run has
    filled. ρ is widened to hold both. `shortcuts` asks for the back ends of `two_tiers` at any
    size, or for the general one.
    """

    def __init__(
        self,
        snapshots: Sequence[Snapshot],
        depth: int,
        start: Array | None = None,
        flows: tuple[str, ...] = ("current",),
        shortcuts: bool | None = None,
        reached: Array | None = None,
    ) -> None:
        if not any(x.coupling or x.is_dissipative for x in snapshots):
            raise nothing_coupled_error(snapshots[0].device)
        self._snapshots, self._depth, self._start = snapshots, depth, start
        self._flows, self._shortcuts = flows, shortcuts
        self._reached = reached
        self._made: dict[Method, Backend] = {}

    def __getitem__(self, method: Method) -> Backend:
        if method not in self._made:
            self._made[method] = self._make(method)
        return self._made[method]

    def space_of(self, method: Method) -> Space:
        return self._one_particle if method.is_one_particle else self.fock_space

    @cached_property
    def fock_space(self) -> FockSpace:
        filled = [matrix != 0 for matrix in (self._start, self._reached) if matrix is not None]
        return FockSpace(self._snapshots, np.any(filled, axis=0) if filled else None, self._depth)

    def small(self, method: Method) -> SmallBackend | None:
        """The back end with direct solves, if the device and the method are small enough for it."""
        if method.is_one_particle or method.depth > 2:
            return None
        space = self.fock_space
        limits = DIRECT_ELEMENTS_WITH_JUMPS if space.is_dissipative else DIRECT_ELEMENTS
        is_small = space.rows.size <= limits.get(method.depth, 0)
        if not (is_small if self._shortcuts is None else self._shortcuts):
            return None
        return (TwoTierBackend if method.has_memory else MarkovBackend)(method, space, self._flows)

    def balanced(self) -> BalancedModes:
        """Each cut has a back end of its own, and these are the modes that they share."""
        return BalancedModes(self.fock_space, self._flows, self._snapshots, self._start)

    def _make(self, method: Method) -> Backend:
        if method.is_one_particle:
            return OneParticleBackend(method, self._one_particle, self._flows)
        if not self._snapshots[0].device.leads:
            return LindbladBackend(method, self.fock_space, self._flows)
        return self.small(method) or AnyTierBackend(method, self.fock_space, self._flows)

    @cached_property
    def _one_particle(self) -> OneParticleSpace:
        return OneParticleSpace(self._snapshots)
