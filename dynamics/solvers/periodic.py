"""The state that a periodically driven device settles into."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.answer import require_room
from dynamics.accuracy.request import Report, Request
from dynamics.accuracy.solution import Answer
from dynamics.assessment import evidence
from dynamics.device.device import Device, waveforms_of
from dynamics.device.period import drive_period, resolving_points, settled_time
from dynamics.errors import InputError
from dynamics.inputs.record import record_input
from dynamics.limits import MAX_POINTS
from dynamics.progress import Progress
from dynamics.questions.periodic import PeriodicQuestion
from dynamics.results.drives import drives_of
from dynamics.results.periodic import PeriodicState
from dynamics.solvers import describe

_DEFAULT_POINTS = 101


def periodic_state(
    device: Device,
    method: str = "scba",
    points: int | None = None,
    *,
    period: float | None = None,
    observe: Sequence[str] = (),
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> PeriodicState:
    """Solve dy/dt = A(t) y with y(t + period) = y(t), without waiting for the device to relax.

    Args:
        device: its waveforms repeat, once any steps, ramps and single pulses are over.
        method: as in `evolve`.
        points: the output times from 0 to `period`; by default 101, or enough for the drive.
        period: needed only where it cannot be found from the waveforms.
        observe: any of "charge", "heat" and "spin".
        tolerance: as in `evolve`. A mean counts relative to the largest mean, or to a thirtieth of
            the peak if that is more.
        max_tier: the deepest tier that "converged" may try.
        progress: show a bar on standard error once the job takes more than two seconds.
    """
    options: dict[str, Any] = {"period": period, "observe": observe, "max_tier": max_tier}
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
    ) -> None:
        request = Request(device, method, tolerance, max_tier, observe, progress)
        settings: dict[str, Any] = request.settings | ({} if period is None else {"period": period})
        self._period = drive_period(device) if period is None else _checked_period(device, period)
        if points is None:
            start = settled_time(device)
            points = max(_DEFAULT_POINTS, resolving_points(device, start, start + self._period))
        settings["points"] = checks.whole("points", points, least=2, most=MAX_POINTS)
        self.question = PeriodicQuestion(request, self._period, settings["points"])
        require_room(self.question)
        self._input = record_input(device, **settings)

    def solve(self) -> PeriodicState:
        return describe.delivered(self.question, self._describe)

    def _describe(self, found: Answer) -> PeriodicState:
        question, protocol, trace = self.question, self.question.protocol, found.values["trace"]
        device, errors = protocol.device, describe.largest_errors(question, found, "trace")
        lowest, diagnostics = describe.density_failures(question, trace, errors)
        diagnostics += evidence.sampling(device, protocol.times, self._period)
        diagnostics += evidence.sudden_heat(device, question.observables, question.unbounded)
        means = describe.named_observables(question, found.values["mean"], question.unbounded_mean)
        drives = drives_of(device, protocol.origin, protocol.times[-1])
        return PeriodicState(
            **describe.common_fields(question, found, protocol.snapshots, diagnostics, self._input),
            **describe.named_observables(question, trace, question.unbounded),
            **{f"mean_{field}": own for field, own in means.items()},
            **describe.floors(question),
            period=self._period,
            times=np.linspace(0, self._period, len(trace)),
            lowest_eigenvalue=lowest,
            charge_balance=float(found.deepest.details) * device.units.per_energy,
            density=describe.many_body_states(question, trace),
            drives={
                symbol: replace(drive, times=drive.times - protocol.origin)
                for symbol, drive in drives.items()
            },
        )


def _checked_period(device: Device, given: Any) -> float:
    """A period that the waveforms do not have would give a state that nothing settles into."""
    period = checks.positive("period", given)
    times = settled_time(device) + period * (1 + np.arange(1, 60) * 0.6180339887 % 1)
    for waveform in waveforms_of(device):
        now, later = (np.array([waveform(t) for t in x.tolist()]) for x in (times, times + period))
        misses = np.abs(now - later).reshape(times.size, -1).max(axis=1)
        # One or two samples may fall on either side of an edge.
        if (
            np.sort(misses)[-3]
            > 1e-3 * np.abs(now - now.mean(axis=0)).max() + 1e-12 * np.abs(now).max()
        ):
            raise InputError(
                f"period is {period:g}, but {waveform!r:.80} does not repeat after that time. Give "
                "a period that all waveforms share, to five digits or more."
            )
    return period
