"""Choose the back end, the way to store and solve the equations, for each method of a job.

    `exact`                                   `one_particle.py`
    any other method, with no leads           `lindblad.py`
    one or two tiers of a small device        `two_tiers/`, which solves directly
    deeper tiers, or a larger device          `any_tier/`, which solves iteratively

The balanced modes of `converged` are not reached by indexing, but through `Backends.balanced`.
"""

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

# The most elements of ρ for which direct solves beat iterative ones, by the number of tiers. With
# jump operators the last tier is not diagonal in the eigenbasis of H, so direct solves lose sooner.
DIRECT_ELEMENTS = {1: 420, 2: 260}
DIRECT_ELEMENTS_WITH_JUMPS = {1: 300, 2: 80}


class Backends:
    """The back ends of one job, as `backends[method]`. Each is made when it is first asked for.

    All the many-body ones keep the same elements of ρ, so their results can be compared directly.

    Args:
        snapshots: The device's parameters at instants that cover the job.
        depth: The deepest tier that any of the methods needs.
        start: The ρ of a product start, whose nonzero elements must be kept too.
        flows: What is observed of each lead, such as "current", "heat" and "spin".
        shortcuts: True asks for the back ends of `two_tiers` at any size, and False for the general
            one. None chooses by size.
        reached: A matrix that marks the elements of ρ that an earlier run has filled.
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
        if not any(snapshot.coupling or snapshot.is_dissipative for snapshot in snapshots):
            raise nothing_coupled_error(snapshots[0].device)
        self._snapshots = snapshots
        self._depth = depth
        self._start = start
        self._flows = flows
        self._shortcuts = shortcuts
        self._reached = reached
        self._by_method: dict[Method, Backend] = {}

    def __getitem__(self, method: Method) -> Backend:
        if method not in self._by_method:
            self._by_method[method] = self._make(method)
        return self._by_method[method]

    def space_of(self, method: Method) -> Space:
        return self._one_particle_space if method.is_one_particle else self.fock_space

    @cached_property
    def fock_space(self) -> FockSpace:
        """The many-body states, with room for the start and for what an earlier run has filled."""
        filled = [matrix != 0 for matrix in (self._start, self._reached) if matrix is not None]
        return FockSpace(self._snapshots, np.any(filled, axis=0) if filled else None, self._depth)

    def small(self, method: Method) -> SmallBackend | None:
        """Return a back end with direct solves, or None if the device or the depth is too large."""
        if method.is_one_particle or method.depth > 2:
            return None
        space = self.fock_space
        limits = DIRECT_ELEMENTS_WITH_JUMPS if space.is_dissipative else DIRECT_ELEMENTS
        is_small = space.rows.size <= limits.get(method.depth, 0)
        solves_directly = is_small if self._shortcuts is None else self._shortcuts
        if not solves_directly:
            return None
        backend_class = TwoTierBackend if method.has_memory else MarkovBackend
        return backend_class(method, space, self._flows)

    def balanced(self) -> BalancedModes:
        """Return the balanced modes of `converged`.

        That method solves ever larger truncations of the hierarchy, its *cuts*. Each cut has a back
        end of its own, and they all share these modes.
        """
        return BalancedModes(self.fock_space, self._flows, self._snapshots, self._start)

    def _make(self, method: Method) -> Backend:
        if method.is_one_particle:
            return OneParticleBackend(method, self._one_particle_space, self._flows)
        if not self._snapshots[0].device.leads:
            return LindbladBackend(method, self.fock_space, self._flows)
        return self.small(method) or AnyTierBackend(method, self.fock_space, self._flows)

    @cached_property
    def _one_particle_space(self) -> OneParticleSpace:
        return OneParticleSpace(self._snapshots)
