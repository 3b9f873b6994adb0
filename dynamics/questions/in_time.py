"""What a run and a periodic state share: both take a state through a protocol."""

from functools import cached_property, partial

import numpy as np

from dynamics.accuracy.question import Question, Request
from dynamics.accuracy.refine import falling_accuracies
from dynamics.accuracy.solution import Resolution, Values
from dynamics.arrays import Array
from dynamics.device.device import waveforms_of
from dynamics.device.schedule import Segment
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import tightening
from dynamics.methods import DEFAULT_TOLERANCE, Method
from dynamics.propagation.evolution import Demands, Evolution
from dynamics.propagation.protocol import Protocol, heat_has_no_limit
from dynamics.waveforms.base import comes_to_rest

_RATIO = 10.0  # a whole trace rarely agrees by chance, so its grids can be close


class QuestionInTime(Question):
    """Its values have a "trace", with a row of observables for each output time."""

    in_time = True

    def __init__(
        self, request: Request, method: Method, backends: Backends, protocol: Protocol
    ) -> None:
        super().__init__(request, method, backends, protocol.before)
        self.protocol, self.scales = protocol, protocol.scales(self.space)

    @cached_property
    def is_driven(self) -> bool:
        return not all(map(comes_to_rest, waveforms_of(self.request.device)))

    def trace_accuracies(self, finer_without_memory: float) -> list[float]:
        # The roughest fits miss their aim by most, so a loose tolerance starts a little finer.
        first = max(self.aim / 3, min(self.aim, DEFAULT_TOLERANCE))
        # Without memory the fit is seen at only a few energies, where two can agree by chance.
        first /= 1 if self.method.has_memory else finer_without_memory
        return falling_accuracies(first, _RATIO)

    def sizes(self, values: Values) -> Values:
        sizes = {part: self.observables.sizes(np.atleast_2d(x)) for part, x in values.items()}
        return Values({part: rows.max(axis=0) for part, rows in sizes.items()})

    def tightening(self, guide: Values) -> float:
        peak = self.observables.peak_magnitudes(guide["trace"])[0]
        return tightening(peak, self.scales.coupling)

    def evolution(
        self,
        resolution: Resolution,
        label: str,
        integrals: int,
        least: Array | float = 0.0,
        protocol: Protocol | None = None,
    ) -> Evolution:
        """Two grids need no more than the tolerance; later ones must outdo their errors."""
        accuracy, precision, guide = resolution.accuracy, resolution.precision, resolution.guide
        expected = None if guide is None else self.observables.peak_magnitudes(guide["trace"])
        demands = Demands(
            tolerance=self.request.tolerance,
            constant=precision or min(max(accuracy / 2, self.tolerance / 4), 25 * accuracy),
            driven=precision or min(3 * accuracy, self.tolerance),
            tightening=1.0 if guide is None else self.tightening(guide),
            expected=None if expected is None else np.maximum(expected, least),
            least=least,
        )
        return Evolution(
            resolution.backend,
            resolution.grids,
            protocol or self.protocol,
            self.scales,
            self.observables,
            demands,
            integrals,
            partial(self.request.progress, label),
        )

    def segments_from(self, start: float, evolution: Evolution) -> list[Segment]:
        sees_only_phases = self.method.has_memory and "heat" not in self.request.flows
        return evolution.protocol.segments_from(start, evolution.demands.driven, sees_only_phases)

    def unbounded_heat(self, starts_suddenly: bool) -> Array:
        """A mask on the trace, of the heat currents that have no finite value at that time."""
        mask = np.zeros((self.protocol.times.size, self.observables.width), bool)
        if "heat" in self.observables.flows:
            mask[:, self.observables.of("heat")] = heat_has_no_limit(self.protocol, starts_suddenly)
        return mask
