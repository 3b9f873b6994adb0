"""What error control needs to know of a job: how to solve it once, and how to weigh a change."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from dynamics import checks
from dynamics.accuracy.solution import Magnitudes, Resolution, Solution, Values, joined
from dynamics.arrays import Array
from dynamics.device.device import Device, check_device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import accuracies_node_by_node, pole_grids
from dynamics.grids.scales import Scales
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import Observables, current_floor, endless_heat
from dynamics.methods import (
    BORN,
    DEEPEST_TIER,
    EXACT,
    HEOM2,
    MARKOV,
    Lack,
    Method,
    Refinement,
    method_named,
)
from dynamics.waveforms.base import is_constant

# The checked choices that all questions share.

Report: TypeAlias = Callable[[str, float], None]  # takes a label, and the fraction that is done


class Request:
    def __init__(
        self,
        device: Device,
        method: str,
        tolerance: float | None,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
    ) -> None:
        self.device, self.method = check_device(device), method_named(method)
        given = self.method.tolerance if tolerance is None else tolerance
        self.tolerance = checks.tolerance("tolerance", given)
        self.observe = checks.observables("observe", observe)
        self.progress: Report = progress or (lambda label, fraction: None)
        self.settings: dict[str, Any] = {"methods": [method], "tolerance": self.tolerance}
        self.depth = self.method.depth  # the deepest tier that may be used
        if max_tier is not None:
            max_tier = checks.whole("max_tier", max_tier, least=2, most=DEEPEST_TIER)
            self.settings["max_tier"] = max_tier
            self.depth = max_tier if self.method.refinement is Refinement.CUTS else self.depth
        if self.observe:
            self.settings["observe"] = list(self.observe)
        if self.observe and not device.leads:
            raise InputError("observe lists flows from the leads, but there are none; remove it.")
        if "spin" in self.observe and device.spins is None:
            raise InputError(
                'observe lists "spin", but the spins of the orbitals are not known. Set '
                'spin = true, or name the orbitals of a QuTiP device like "dot_up" and "dot_down".'
            )

    @cached_property
    def flows(self) -> tuple[str, ...]:
        """Return the flows to observe; `hierarchy/observables.py` has their formulas."""
        has_heat = "heat" in self.observe and Lack.HEAT not in self.method.lacks
        wanted = {
            "current": True,
            "heat": has_heat,
            "spin": "spin" in self.observe,
            "loss": has_heat and self.device.is_dissipative,
        }
        return tuple(flow for flow, is_wanted in wanted.items() if is_wanted)

    @property
    def base_method(self) -> Method:
        """The method whose equations are solved. A fixed deep tier comes as corrections to it."""
        if not self.device.leads and not self.method.is_one_particle:
            return MARKOV  # There is no memory to keep, so all methods are the same.
        return HEOM2 if self.method.refinement is Refinement.TIERS else self.method

    def cheapest_method(self, instants: Sequence[Snapshot] = ()) -> Method:
        """The `base_method`, unless the truth is asked for and a cheaper one gives it.

        That must hold at these `instants`, or without any at all times.
        """
        device = self.device
        if not self.method.error_covers_truncation or not device.leads:
            return self.base_method
        if device.is_dissipative:
            may_open = not all(is_constant(x) for lead in device.leads for x in lead.modulation)
            couplings = [x.coupling for x in instants] or [may_open, Snapshot(device, 0).coupling]
            return self.base_method if any(couplings) else BORN
        is_free = [x.device.hamiltonian.is_noninteracting(x.t) for x in instants]
        is_free = is_free or [device.hamiltonian.is_noninteracting()]
        return EXACT if all(is_free) else self.base_method


_RESTING_CURRENT = 1e-2  # in Γ
_SHARE_OF_TIER_TWO = 0.25  # of the tolerance: it is cheap beside its corrections, so they get more
_FIRST_ROUGH, _FIRST = 10.0, 1.5  # times the aim: the first grid, with and without a rough one


class Question(ABC):
    """Solves the equations of `method`. It keeps nothing from one solution to the next."""

    title: str
    scales: Scales
    observables: Observables
    in_time = False  # whether it keeps many states at once, as a run does
    has_few_values = False  # so few that two grids can agree by chance; a rough one then goes first
    optional: tuple[str, ...] = ()  # parts that an answer leaves out if they have not settled
    nearby: Sequence[Snapshot] = ()  # the two between which a slope is taken
    leads_apart = LeadsApart.BY_SPECTATORS

    def __init__(
        self, request: Request, method: Method, backends: Backends, snapshot: Snapshot
    ) -> None:
        self.request, self.method, self.backends = request, method, backends
        self.snapshot = snapshot  # where the grids are made
        self.space = backends.space_of(method)

    @abstractmethod
    def solve(self, resolution: Resolution, label: str) -> Solution:
        """After Ctrl-C it may raise `Interrupted`, with the solution as far as it came."""

    @abstractmethod
    def sizes(self, values: Values) -> Values:
        """Flat absolute values, one for each uncertainty: that of a curve is one for all of it."""

    @abstractmethod
    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        """What the uncertainties of each part are relative to."""

    @abstractmethod
    def usual_accuracies(self) -> list[float]:
        """What each grid aims for, where nodes are cheap."""

    def imbalances(self, values: Values) -> Values:
        """As `sizes`: the uncertainties that conservation laws show, for any of the parts."""
        return Values()

    def changes(self, fine: Values, coarse: Values) -> Values:
        """As `sizes`: how far two solutions are apart, or the finer is out of balance."""
        return self.with_imbalances(self.sizes(fine - coarse), fine)

    def with_imbalances(self, uncertainties: Values, values: Values) -> Values:
        least = self.imbalances(values)
        return Values({x: np.maximum(own, least.get(x, 0)) for x, own in uncertainties.items()})

    def flat_magnitudes(self, values: Values, parts: Collection[str]) -> Magnitudes:
        magnitudes = self.magnitudes(self.sizes(values))
        return joined(magnitudes[part] for part in sorted(parts))

    def relative_size(self, change: Values, values: Values) -> float:
        """Of a change in the `values`, on their floors."""
        sizes = self.sizes(change.only(values))
        return float(self.flat_magnitudes(values, sizes).error_on_floors(sizes.flat()))

    def row_magnitudes(self, sizes: Array, by_lead: bool, least: Array | float = 0.0) -> Magnitudes:
        """Of observables. Their floors are no smaller than `least`."""
        floor = np.maximum(self.observables.magnitudes(sizes), least)
        return Magnitudes(self.observables.own_magnitudes(sizes, by_lead), floor, floor)

    @cached_property
    def is_interacting(self) -> bool:
        """Whether H is more than quadratic, at any time that the answer depends on."""
        return not self.request.device.hamiltonian.is_quadratic()

    @property
    def is_driven(self) -> bool:
        """Whether a drive acts that never comes to rest."""
        return False

    @property
    def is_dissipative(self) -> bool:
        """Whether jump operators or baths act, at any time that the answer depends on."""
        return self.request.device.is_dissipative

    @property
    def refinement(self) -> Refinement:
        if self.method.refinement is Refinement.CUTS:
            return Refinement.CUTS
        stands_in = self.method.is_one_particle or self.method.depth < 2
        is_final = self.method is self.request.method or stands_in
        return Refinement.GRIDS if is_final else Refinement.TIERS

    @property
    def tolerance(self) -> float:
        """That of `method` alone."""
        share = _SHARE_OF_TIER_TWO if self.refinement is Refinement.TIERS else 1
        return share * self.request.tolerance

    @property
    def aim(self) -> float:
        """What the first grids are chosen for. A stand-in is cheap, and keeps its own standard."""
        stands_in = self.refinement is Refinement.GRIDS and self.method is not self.request.method
        return min(self.tolerance, self.method.tolerance) if stands_in else self.tolerance

    def accuracies(self) -> list[float]:
        """What each grid of `method` aims for."""
        if not (self.backends[self.method].tuning.adds_single_nodes and self.method.depth > 1):
            return self.usual_accuracies()
        first = self.aim * (_FIRST_ROUGH if self.has_few_values else _FIRST)
        return [x for x in accuracies_node_by_node(self.snapshot, self.scales) if x <= first]

    def correction_accuracies(self, method: Method, first: float) -> Iterator[float]:
        """The same for a correction up to `method`, from about the `first` on."""
        return (x for x in accuracies_node_by_node(self.snapshot, self.scales) if x <= first)

    def grids(self, accuracy: float) -> list[Grid]:
        return pole_grids(self.snapshot, self.scales, accuracy)

    def memory(self, method: Method, accuracy: float) -> float:
        modes = Modes(self.grids(accuracy), self.request.device.channel_lead)
        return self.backends[method].memory(modes, self.in_time)

    def resolution(
        self,
        method: Method,
        accuracy: float,
        precision: float | None = None,
        guide: Values | None = None,
    ) -> Resolution:
        """A correction's grids are rough, so it gives the `precision` of its solves."""
        backend, corrects = self.backends[method], precision is not None
        grids = self.grids(accuracy)
        return Resolution(backend, self.scales, grids, accuracy, precision, corrects, guide)

    def observables_over(
        self, snapshots: Sequence[Snapshot], is_still: bool, duration: float | None = None
    ) -> Observables:
        """`is_still` if nothing can drive a current but the leads of these snapshots."""
        request, coupling = self.request, self.scales.coupling
        floor, leads = current_floor(coupling, request.tolerance), request.device.leads
        is_deep = self.refinement is not Refinement.GRIDS
        if is_deep and is_still and all(x.in_equilibrium for x in snapshots):
            # No true current sets a magnitude there, and each tier only brings its own nearer to 0.
            floor = max(floor, _RESTING_CURRENT * coupling)
        return Observables(
            request.flows,
            leads=len(leads),
            space=self.space,
            coupling=coupling,
            floor=floor,
            energy=min(self.scales.energy_range, max([coupling, *(lead.kT for lead in leads)])),
            duration=duration,
            endless=endless_heat(snapshots) if "heat" in request.flows else (),
        )
