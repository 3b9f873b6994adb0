"""What error control needs to know of a job: how to solve it once, and how to weigh a change."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from dynamics.accuracy.magnitudes import Magnitudes, joined
from dynamics.accuracy.request import Request
from dynamics.accuracy.solution import Resolution, Solution, Values
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import accuracies_node_by_node, pole_grids
from dynamics.grids.scales import Scales
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import Observables, current_floor, endless_heat
from dynamics.methods import Method, Refinement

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
