"""Choose how a method is stored, and refuse what it cannot do before anything runs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.scales import Scales
from dynamics.hierarchy.any_tier.space import AnyTierSpace
from dynamics.hierarchy.balanced.modes import BalancedModes
from dynamics.hierarchy.base import HilbertSpace
from dynamics.hierarchy.fock import FockSpace, System
from dynamics.hierarchy.one_particle import OneParticleSpace
from dynamics.hierarchy.two_tiers.space import TwoTierSpace
from dynamics.methods import tiers

# The most elements of ρ for which direct solves beat iterative ones, by depth.
DIRECT_ELEMENTS = {1: 420, 2: 260}
DIRECT_ELEMENTS_WITH_JUMPS = {1: 300, 2: 80}


class SeveralSteadyStates(InputError):
    """Asking for "the" steady state has no answer."""


class Spaces:
    """The space of each method in one job, up to the tier `reach`.

    `shortcuts` asks for the layout of `two_tiers` at any size, or for the general one.
    """

    def __init__(
        self,
        snapshots: Sequence[Snapshot],
        reach: int,
        start: Array | None = None,
        flows: tuple[str, ...] = ("current",),
        shortcuts: bool | None = None,
    ) -> None:
        if not any(x.coupling or x.device.is_dissipative for x in snapshots):
            raise InputError("Every lead's gamma is zero; couple at least one lead.")
        self._snapshots, self._reach, self._start = snapshots, reach, start
        self._flows, self._shortcuts = flows, shortcuts
        self._made: dict[str, HilbertSpace] = {}

    def __getitem__(self, method: str) -> HilbertSpace:
        if method not in self._made:
            self._made[method] = self._make(method)
        return self._made[method]

    def balanced(self) -> BalancedModes:
        space = self["converged"]
        assert isinstance(space, FockSpace)
        return BalancedModes(space, self._snapshots, self._start)

    def _make(self, method: str) -> HilbertSpace:
        if method == "exact":
            return OneParticleSpace(self._snapshots, self._flows)
        if method == "converged":  # each cut has a space of its own, with the same ρ as this one
            return self["heom2"]
        system, depth = self._system, tiers(method)
        has_jumps = system.device.is_dissipative
        limits = DIRECT_ELEMENTS_WITH_JUMPS if has_jumps else DIRECT_ELEMENTS
        small = system.rows.size <= limits.get(depth, 0)
        if depth == 1 and not has_jumps:
            return TwoTierSpace(method, system, self._flows, is_iterative=not small)
        if depth <= 2 and (small if self._shortcuts is None else self._shortcuts):
            return TwoTierSpace(method, system, self._flows)
        return AnyTierSpace(method, system, self._flows)

    @cached_property
    def _system(self) -> System:
        return System(self._snapshots, self._start, self._reach)


def scales_of(space: HilbertSpace, snapshots: Sequence[Snapshot], **times: float) -> Scales:
    """Finding the transitions takes a diagonalization, so of many snapshots only some are asked."""
    distinct = {snapshot.system_key: snapshot for snapshot in snapshots}
    asked = list(distinct.values())[:: 1 + len(distinct) // 13]
    transitions = {snapshot.system_key: space.transitions(snapshot) for snapshot in asked}
    every = np.concatenate(list(transitions.values()))
    return Scales.of(snapshots, [transitions.get(x.system_key, every) for x in snapshots], **times)


def require_unique_steady_state(space: HilbertSpace, snapshot: Snapshot, remedy: str) -> None:
    if not space.has_unique_steady_state(snapshot):
        raise SeveralSteadyStates(
            "This device has more than one steady state: part of it never reaches a lead (a dark "
            "state, an uncoupled orbital or vibration), so the outcome depends on the start. "
            f"{remedy}"
        )
