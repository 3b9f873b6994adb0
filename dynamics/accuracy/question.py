"""What error control needs to know of a job: how to answer it once, and how to weigh a change."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device, check_device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import pole_grids, pole_ladder
from dynamics.grids.scales import Scales
from dynamics.hierarchy.base import HilbertSpace
from dynamics.hierarchy.flows import endless_heat
from dynamics.hierarchy.readings import Readings, current_floor
from dynamics.hierarchy.spaces import Spaces
from dynamics.methods import (
    DEEPEST_TIER,
    DEFAULT_TOLERANCE,
    check_method,
    default_tolerance,
    tiers,
)

Report: TypeAlias = Callable[[str, float], None]

_RESTING_CURRENT = 1e-2  # in Γ
_NO_HEAT = (
    "'scba' has no usable heat current, so it is left out: without the exchange term it is far "
    "too large, and grows with the bandwidth. Use 'heom2' or 'converged' for heat."
)


class Request:
    """The checked choices that all questions share."""

    def __init__(
        self,
        device: Device,
        method: str,
        tolerance: float | None,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
    ) -> None:
        self.device, self.method = check_device(device), check_method(method)
        given = default_tolerance(method) if tolerance is None else tolerance
        self.tolerance = checks.tolerance("tolerance", given)
        self.max_tier = DEEPEST_TIER
        if max_tier is not None:
            self.max_tier = checks.whole("max_tier", max_tier, least=2, most=DEEPEST_TIER)
        self.observe = checks.observables("observe", observe)
        self.progress: Report = progress or (lambda label, fraction: None)
        self.settings: dict[str, Any] = {"methods": [method], "tolerance": self.tolerance}
        self.settings |= {"max_tier": self.max_tier} if max_tier else {}
        self.settings |= {"observe": list(self.observe)} if self.observe else {}
        if "spin" in self.observe and device.spins is None:
            raise InputError(
                'observe lists "spin", but the spins of the orbitals are not known. Set '
                'spin = true, or name the orbitals of a QuTiP device like "dot_up" and "dot_down".'
            )
        has_heat = "heat" in self.observe and method != "scba"
        self.warnings = [_NO_HEAT] * ("heat" in self.observe and not has_heat)
        self.flows = ("current", *["heat"] * has_heat, *["spin"] * ("spin" in self.observe))
        self.flows += ("loss",) * (has_heat and device.is_dissipative)

    def first_method(self, snapshots: Sequence[Snapshot]) -> str:
        """The method whose equations are solved; a fixed deep tier comes as corrections to it."""
        free = self.method == "converged" and not self.device.is_dissipative
        if free and all(x.device.hamiltonian.is_noninteracting(x.t) for x in snapshots):
            return "exact"
        return "heom2" if self.method.startswith("heom") else self.method

    @property
    def reach(self) -> int:
        return self.max_tier if self.method == "converged" else tiers(self.method)


@dataclass(frozen=True, eq=False)
class Resolution:
    """How one pass is made: in which space, on which grids, and how exactly it is solved."""

    space: HilbertSpace
    scales: Scales
    grids: list[Grid]
    accuracy: float  # what the grids aim for
    precision: float | None = None  # of the solves, if `accuracy` does not set it
    corrects: bool = False  # whether it only serves to correct, or to take apart, another pass

    def giving(self, values: Array, details: Any = None) -> "Pass":
        return Pass(self.space.method, self.accuracy, self.grids, values, self.corrects, details)


@dataclass(frozen=True, eq=False)
class Pass:
    """One method on one set of grids. Passes of one question can be added and subtracted."""

    method: str
    accuracy: float
    grids: list[Grid]
    values: Array
    corrects: bool = False
    details: Any = None
    growth: float = 0.0  # the rate of a mode that grew during a run


@dataclass(frozen=True, eq=False)
class Answer:
    """`doubt` is how far each of the `values` moved between the last two grids."""

    values: Array
    doubt: Array
    error: float
    passes: list[Pass]  # the first two are those of the first method, coarse before fine
    deepest: Pass
    tiers: dict[int, float] = field(default_factory=dict)
    shortfall: str = ""  # why it is not what was asked for, if it is not


class Question(ABC):
    """`method` is solved outright, on the grids of `accuracies`, after any `scout`."""

    title: str
    scout = False
    in_time = False
    nearby: Sequence[Snapshot] = ()  # the two between which a slope is taken
    leads_apart = LeadsApart.BY_SPECTATORS
    request: Request
    method: str
    spaces: Spaces
    snapshot: Snapshot  # where the grids are made
    scales: Scales
    readings: Readings

    @property
    def space(self) -> HilbertSpace:
        return self.spaces[self.method]

    @property
    def is_deep(self) -> bool:
        """Whether the answer comes from wider cuts, or from corrections to tier 2."""
        return self.method == "converged" or self.method == "heom2" != self.request.method

    @property
    def tolerance(self) -> float:
        """That of `method` alone. It is cheap beside its corrections, and leaves them room."""
        return self.request.tolerance / (4 if self.is_deep and self.method == "heom2" else 1)

    @property
    def aim(self) -> float:
        """What its grids are chosen for."""
        is_free = self.request.method == "converged" and self.method == "exact"
        return min(self.tolerance, DEFAULT_TOLERANCE) if is_free else self.tolerance

    @abstractmethod
    def usual_accuracies(self) -> list[float]: ...

    def accuracies(self) -> list[float]:
        """Where each node is dear, a grid has just one more than the last."""
        if not (self.space.is_iterative and tiers(self.method) > 1):
            return self.usual_accuracies()
        first = self.aim * (10 if self.scout else 1.5)
        return [x for x in pole_ladder(self.snapshot, self.scales) if x <= first]

    def coarse_accuracies(self, method: str) -> Iterator[float]:
        """For a correction up to `method`: each has one node more than the last."""
        return pole_ladder(self.snapshot, self.scales)

    def first_accuracy(self, method: str) -> float | None:
        """Where that correction must start, if it must."""
        return None

    def grids(self, accuracy: float) -> list[Grid]:
        return pole_grids(self.snapshot, self.scales, accuracy)

    def memory(self, method: str, accuracy: float) -> float:
        modes = Modes(self.grids(accuracy), self.request.device.channel_lead)
        return self.spaces[method].memory(modes, self.in_time)

    def resolution(
        self, method: str, accuracy: float, precision: float | None = None
    ) -> Resolution:
        """On poles. A correction's grids are rough, so it gives the `precision` of its solves."""
        given = (self.scales, self.grids(accuracy), accuracy, precision, precision is not None)
        return Resolution(self.spaces[method], *given)

    @abstractmethod
    def solve(self, resolution: Resolution, label: str) -> Pass: ...

    @abstractmethod
    def size(self, change: Array, values: Array) -> float:
        """Of a change in the values, on the scale of the tolerance."""

    def set_readings(
        self, snapshots: Sequence[Snapshot], is_still: bool, duration: float = 0.0
    ) -> None:
        request, coupling = self.request, self.scales.coupling
        floor = current_floor(coupling, request.tolerance)
        if self.is_deep and is_still and all(x.in_equilibrium for x in snapshots):
            # No true current gives a scale there, and each tier only brings its own nearer to 0.
            floor = max(floor, _RESTING_CURRENT * coupling)
        endless = endless_heat(snapshots) if "heat" in request.flows else ()
        sizes = len(request.device.leads), self.space.rows.size
        energy = min(self.scales.reach, max(coupling, *(x.kT for x in request.device.leads)))
        self.readings = Readings(request.flows, *sizes, floor, energy, duration, endless)


def largest(change: Array, scales: Array) -> float:
    """NaN marks what a pass does not have."""
    sizes = np.abs(change) / scales
    return float(np.fmax.reduce(sizes, axis=None, initial=0.0)) if sizes.size else math.nan
