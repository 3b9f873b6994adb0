"""What error control needs to know of a job: how to solve it once, and how to weigh a change.

A `Request` holds the user's choices, which all kinds of job share. A `Question` adds one kind of
job, and `dynamics/questions/` has a subclass for each. The package's docstring explains the words
tolerance, aim, accuracy and precision.

The method whose equations a question solves need not be the one that was requested. A deep tier
starts from tier 2. And a cheaper method *stands in* wherever it gives the same result, as `exact`
does for `converged` if there are no interactions.
"""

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

Report: TypeAlias = Callable[[str, float], None]  # takes a label, and the fraction that is done

# The floor of the currents for deep tiers in equilibrium, in units of Γ. A lower one would spend
# more work on a current whose true value is zero.
_RESTING_CURRENT = 1e-2
# Tier 2 gets this share of the tolerance of a deep tier. It is cheap beside its corrections, so
# they get more.
_SHARE_OF_TIER_TWO = 0.25
# Where nodes are added one by one, the first grid's accuracy is at most so many times the aim, with
# and without a rough grid in front. A rougher start is cheaper, but more often needs another grid.
_FIRST_ROUGH = 10.0
_FIRST = 1.5


class Request:
    """The user's choices that all questions share, after they have been checked.

    `settings` records them for the result, and `depth` is the deepest tier that may be used.
    """

    def __init__(
        self,
        device: Device,
        method: str,
        tolerance: float | None,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
    ) -> None:
        self.device = check_device(device)
        self.method = method_named(method)
        if tolerance is None:
            tolerance = self.method.tolerance
        self.tolerance = checks.tolerance("tolerance", tolerance)
        self.observe = checks.observables("observe", observe)
        self.progress: Report = progress or (lambda label, fraction: None)
        self.settings: dict[str, Any] = {"methods": [method], "tolerance": self.tolerance}
        self.depth = self.method.depth  # the deepest tier that may be used
        if max_tier is not None:
            max_tier = checks.whole("max_tier", max_tier, least=2, most=DEEPEST_TIER)
            self.settings["max_tier"] = max_tier
            if self.method.refinement is Refinement.CUTS:
                self.depth = max_tier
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
        """The method whose equations are solved first. Deep tiers are corrections to `heom2`."""
        if not self.device.leads and not self.method.is_one_particle:
            return MARKOV  # There is no memory to keep, so all methods are the same.
        return HEOM2 if self.method.refinement is Refinement.TIERS else self.method

    def cheapest_method(self, instants: Sequence[Snapshot] = ()) -> Method:
        """Return the `base_method`, unless the true result is asked for and a cheaper one gives it.

        That is `exact` without interactions, jump operators and baths, and `born` for a dissipative
        device whose leads are all shut. The condition must hold at these `instants`, or at all
        times if there are none.
        """
        device = self.device
        if not self.method.error_covers_truncation or not device.leads:
            return self.base_method
        if device.is_dissipative:
            if instants:
                couplings = [snapshot.coupling for snapshot in instants]
            else:
                may_open = not all(
                    is_constant(factor) for lead in device.leads for factor in lead.modulation
                )
                couplings = [may_open, Snapshot(device, 0).coupling]
            return self.base_method if any(couplings) else BORN
        is_free = [
            snapshot.device.hamiltonian.is_noninteracting(snapshot.t) for snapshot in instants
        ]
        is_free = is_free or [device.hamiltonian.is_noninteracting()]
        return EXACT if all(is_free) else self.base_method


class Question(ABC):
    """A job that can be solved at any resolution, and that knows how to judge its values.

    A subclass sets `title`, `scales` and `observables`, and supplies the four abstract methods. A
    question keeps nothing from one solution to the next.
    """

    title: str  # names the job at the start of an error message
    scales: Scales
    observables: Observables
    in_time = False  # whether it keeps many states at once, as a run does
    # Whether it has so few values that two grids can agree by chance. A rough one then goes first.
    has_few_values = False
    optional: tuple[str, ...] = ()  # parts that an answer leaves out if they have not settled
    nearby: Sequence[Snapshot] = ()  # the two snapshots between which a slope is taken
    leads_apart = LeadsApart.BY_SPECTATORS  # how `converged` tells the leads' currents apart

    def __init__(
        self, request: Request, method: Method, backends: Backends, snapshot: Snapshot
    ) -> None:
        self.request = request
        self.method = method
        self.backends = backends
        self.snapshot = snapshot  # the parameters for which the grids are made
        self.space = backends.space_of(method)

    @abstractmethod
    def solve(self, resolution: Resolution, label: str) -> Solution:
        """Return the solution at this `resolution`, and report progress under the `label`.

        After Ctrl-C it may raise `Interrupted`, with the solution as far as it came.
        """

    @abstractmethod
    def sizes(self, values: Values) -> Values:
        """Return the absolute values of each part as a flat array, one for each uncertainty.

        A curve has a single uncertainty, and so a single size, for all of its points.
        """

    @abstractmethod
    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        """Return what each part's uncertainties are relative to, for values of these `sizes`."""

    @abstractmethod
    def usual_accuracies(self) -> list[float]:
        """Return the accuracies of the grids to try, from rough to fine, where nodes are cheap."""

    def imbalances(self, values: Values) -> Values:
        """Return by how much the `values` miss the laws of conservation, laid out as `sizes`.

        No uncertainty can be smaller than that. Parts that obey no such law are left out.
        """
        return Values()

    def changes(self, fine: Values, coarse: Values) -> Values:
        """Return how far two solutions are apart, laid out as `sizes`.

        Where the imbalances of the finer one are larger, they count instead.
        """
        return self.with_imbalances(self.sizes(fine - coarse), fine)

    def with_imbalances(self, uncertainties: Values, values: Values) -> Values:
        """Return the `uncertainties`, raised to the imbalances of the `values`."""
        return uncertainties.at_least(self.imbalances(values))

    def flat_magnitudes(self, values: Values, parts: Collection[str]) -> Magnitudes:
        """Return the magnitudes of these `parts` of the `values`, in the order of `Values.flat`."""
        magnitudes = self.magnitudes(self.sizes(values))
        return joined(magnitudes[part] for part in sorted(parts))

    def relative_size(self, change: Values, values: Values) -> float:
        """Return the largest element of a `change` in the `values`, relative to their floors."""
        sizes = self.sizes(change.only(values))
        return float(self.flat_magnitudes(values, sizes).error_on_floors(sizes.flat()))

    def row_magnitudes(self, sizes: Array, by_lead: bool, least: Array | float = 0.0) -> Magnitudes:
        """Return the magnitudes of a row of `observables`, with floors of at least `least`.

        With `by_lead`, each lead's current is relative to itself, and else to the largest among the
        leads.
        """
        floor = np.maximum(self.observables.magnitudes(sizes), least)
        return Magnitudes(self.observables.magnitudes_without_floor(sizes, by_lead), floor, floor)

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
        """The way in which this question is refined. A stand-in needs only finer grids."""
        if self.method.refinement is Refinement.CUTS:
            return Refinement.CUTS
        stands_in = self.method.is_one_particle or self.method.depth < 2
        is_final = self.method is self.request.method or stands_in
        return Refinement.GRIDS if is_final else Refinement.TIERS

    @property
    def tolerance(self) -> float:
        """The part of the user's tolerance that the grids of `method` must meet by themselves."""
        share = _SHARE_OF_TIER_TWO if self.refinement is Refinement.TIERS else 1
        return share * self.request.tolerance

    @property
    def aim(self) -> float:
        """The error for which the first grids are chosen.

        It is the `tolerance`. But a stand-in is cheap, so it keeps its own default if that is
        tighter.
        """
        stands_in = self.refinement is Refinement.GRIDS and self.method is not self.request.method
        return min(self.tolerance, self.method.tolerance) if stands_in else self.tolerance

    def accuracies(self) -> list[float]:
        """Return the accuracies of the grids on which `method` is solved, from rough to fine."""
        if not (self.backends[self.method].tuning.adds_single_nodes and self.method.depth > 1):
            return self.usual_accuracies()
        first = self.aim * (_FIRST_ROUGH if self.has_few_values else _FIRST)
        return list(self._node_by_node(first))

    def correction_accuracies(self, method: Method, first: float) -> Iterator[float]:
        """Yield the accuracies for a correction up to the tier of `method`, from `first` down.

        Deep tiers are costly, so the grids grow node by node.
        """
        return self._node_by_node(first)

    def _node_by_node(self, first: float) -> Iterator[float]:
        accuracies = accuracies_node_by_node(self.snapshot, self.scales)
        return (accuracy for accuracy in accuracies if accuracy <= first)

    def grids(self, accuracy: float) -> list[Grid]:
        """Return a grid of this `accuracy` for each lead."""
        return pole_grids(self.snapshot, self.scales, accuracy)

    def memory(self, method: Method, accuracy: float) -> float:
        """Return the bytes that it takes to solve `method` on grids of this `accuracy`."""
        modes = Modes(self.grids(accuracy), self.request.device.channel_lead)
        return self.backends[method].memory(modes, self.in_time)

    def resolution(
        self,
        method: Method,
        accuracy: float,
        precision: float | None = None,
        guide: Values | None = None,
    ) -> Resolution:
        """Return the resolution of `method` on grids of this `accuracy`.

        Only a correction passes a `precision`: its grids are rough, but its solves must not be. The
        `guide` is an earlier solution, which tells how large the currents are.
        """
        backend = self.backends[method]
        corrects = precision is not None
        grids = self.grids(accuracy)
        return Resolution(backend, self.scales, grids, accuracy, precision, corrects, guide)

    def observables_over(
        self, snapshots: Sequence[Snapshot], is_still: bool, duration: float | None = None
    ) -> Observables:
        """Return the observables of a job that passes through these `snapshots`.

        `is_still` says that nothing but the leads of these snapshots can drive a current. A
        `duration` is the time over which transferred charges are counted.
        """
        request = self.request
        leads = request.device.leads
        coupling = self.scales.coupling
        floor = current_floor(coupling, request.tolerance)
        is_deep = self.refinement is not Refinement.GRIDS
        if is_deep and is_still and all(snapshot.in_equilibrium for snapshot in snapshots):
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
