"""The state that a periodically driven device settles into."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Report, Request
from dynamics.accuracy.solution import Answer
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.device.device import Device
from dynamics.device.period import (
    checked_period,
    drive_period,
    refuse_far_tones,
    resolving_points,
    settled_time,
)
from dynamics.diagnostics import Diagnostic
from dynamics.hierarchy.space import require_leads
from dynamics.inputs.record import record_input
from dynamics.limits import MAX_POINTS
from dynamics.progress import Progress
from dynamics.questions.conductance import bias_step
from dynamics.questions.curve_times import extremes
from dynamics.questions.periodic import PeriodicQuestion
from dynamics.results.drives import drives_of
from dynamics.results.periodic import PeriodicState
from dynamics.solvers import describe
from dynamics.solvers.conductance import described_slopes
from dynamics.solvers.e_ops import checked_e_ops, expectations

_DEFAULT_POINTS = 101


def periodic_state(
    device: Device,
    method: str = "scba",
    points: int | None = None,
    e_ops: Any = None,
    *,
    period: float | None = None,
    observe: Sequence[str] = (),
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> PeriodicState:
    """Return one period of the state that a periodically driven device settles into.

    It solves for the state that repeats after one period, without waiting for the device to relax.

    Args:
        device: a device whose waveforms repeat, once any steps, ramps and single pulses are over.
        method: the approximation, as in `evolve`.
        points: how many output times span the period. By default 101, or enough for the drive.
        e_ops: as in `evolve`. Their values are in the result's `expect` and `mean_expect`.
        period: the period of the drive, if it cannot be found from the waveforms.
        observe: more flows from each lead, out of "charge", "heat" and "spin".
        tolerance: as in `evolve`. The error of a mean counts relative to that mean.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A `PeriodicState` with `current[lead]` and `occupation[orbital]` over its `times`, and
        their means in `mean_current` and `mean_occupation`. The units are those of `evolve`.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(dyn.Sine(0, 1, omega=2), gamma=0.5, kT=0.5)
        >>> state = dyn.periodic_state(level, "exact")
        >>> print(f"{state.period:.3f} {state.mean_occupation['dot']:.3f}")
        3.142 0.500
    """
    options: dict[str, Any] = {"period": period, "observe": observe, "max_tier": max_tier}
    options["e_ops"] = e_ops
    with Progress(progress) as bar:
        job = PeriodicJob(device, method, points, tolerance=tolerance, progress=bar, **options)
        return describe.announce(job.solve())


class PeriodicJob:
    """Making one checks the input; `solve` then computes."""

    def __init__(
        self,
        device: Device,
        method: str,
        points: int | None = None,
        *,
        period: float | None = None,
        tolerance: float | None = None,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
        e_ops: Any = None,
        finds_peaks: bool = True,
        shifted: Callable[[float], Device] | None = None,
    ) -> None:
        request = Request(device, method, tolerance, max_tier, observe, progress)
        require_leads(device, "periodic state", "Follow it with a run from a given initial state.")
        settings: dict[str, Any] = request.settings | ({} if period is None else {"period": period})
        self._period = drive_period(device) if period is None else checked_period(device, period)
        if points is None:
            start = settled_time(device)
            points = max(_DEFAULT_POINTS, resolving_points(device, start, start + self._period))
        refuse_far_tones(device, self._period)
        settings["points"] = checks.whole("points", points, least=2, most=MAX_POINTS)
        self.question = PeriodicQuestion(
            request, self._period, settings["points"], finds_peaks, shifted
        )
        self._e_ops = checked_e_ops(e_ops, device, self.question.method)
        require_room(self.question)
        self._input = record_input(device, **settings)

    def solve(self) -> Any:
        """A `PeriodicState`; with `shifted`, also dI/dV of its means, and their uncertainties."""
        return describe.delivered(self.question, self._describe)

    def _describe(self, found: Answer) -> Any:
        if "slope" not in found.values:
            return self._state(found, [])
        current_columns = self.question.observables.of("current")
        slopes = found.values["slope"][current_columns].real
        errors = found.uncertainties["slope"][current_columns]
        nearby = self.question.beside(
            bias_step(self.question.snapshot, self.question.request.method)
        )
        notes, *rest = described_slopes(self.question, found, nearby, slopes, errors)
        return self._state(found, notes), *rest

    def _state(self, found: Answer, notes: list[Diagnostic]) -> PeriodicState:
        """Return one period and its means as a result, with these `notes` among its diagnostics."""
        question, protocol, curve = self.question, self.question.protocol, found.values["trace"]
        device, errors, asked = protocol.device, found.uncertainties, question.asked
        lowest, diagnostics = describe.density_failures(question, curve, errors["trace"])
        diagnostics += notes + evidence.sampling(device, protocol.times[asked], self._period)
        diagnostics += evidence.sudden_heat(device, question.observables, question.unbounded[asked])
        if found.shortfall is None:
            sizes = question.sizes(found.values)["mean"]
            diagnostics += describe.floor_notes(question, sizes, errors["mean"], True, "mean ")
        observed = partial(describe.observed_fields, question)
        named, uncertainty = observed(curve[asked], errors["trace"], question.unbounded[asked])
        means, of_means = observed(
            found.values["mean"], errors["mean"], question.unbounded_mean, "mean_"
        )
        whole_curves, _ = observed(curve, errors["trace"], question.unbounded)
        peaks = {
            field: {
                name: extremes(protocol.times, x, protocol.segments) for name, x in by_name.items()
            }
            for field, by_name in whole_curves.items()
        }
        times = protocol.times - protocol.origin
        expect, of_expect = expectations(question, self._e_ops, times, curve, errors["trace"])
        if expect:
            uncertainty["expect"] = {key: x[asked] for key, x in of_expect.items()}
            uncertainty["mean_expect"] = {key: float(x.max()) for key, x in of_expect.items()}
        drives = drives_of(device, protocol.origin, protocol.times[-1])
        return PeriodicState(
            **describe.common_fields(question, found, protocol.snapshots, diagnostics, self._input),
            **named,
            **means,
            **describe.floors(question),
            uncertainty=uncertainty | of_means,
            expect={key: values[asked] for key, values in expect.items()},
            mean_expect=self._mean_expect(found, times, expect),
            _extremes=peaks,
            _between=[describe.between_outputs(question, times, curve, question.unbounded)],
            period=self._period,
            times=np.linspace(0, self._period, asked.size),
            lowest_eigenvalue=lowest,
            charge_balance=float(found.deepest.details) * device.units.current_per_energy,
            density=describe.many_body_states(question, curve[asked]),
            drives={
                symbol: replace(drive, times=drive.times - protocol.origin)
                for symbol, drive in drives.items()
            },
        )

    def _mean_expect(self, found: Answer, times: Array, expect: dict[Any, Array]) -> dict[Any, Any]:
        """Return the mean of each of the `e_ops` over the period.

        An operator's mean follows from the mean of ρ. A function's is integrated from its curve.
        """
        operators = {key: x for key, x in self._e_ops.items() if not callable(x)}
        mean_row = found.values["mean"][None]
        errors = found.uncertainties["mean"]
        in_mean_state, _ = expectations(self.question, operators, times[:1], mean_row, errors)
        means = {key: values[0] for key, values in in_mean_state.items()}
        return {
            key: np.asarray(means.get(key, np.trapezoid(x, times, axis=0) / self._period)).tolist()
            for key, x in expect.items()
            if x.dtype.kind in "fc"
        }
