"""The period of a device's drive, and how many output times it takes to show it."""

import math
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of, whole_waveforms
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.errors import InputError
from dynamics.limits import MAX_PERIODS
from dynamics.waveforms.base import Waveform, terms_of
from dynamics.waveforms.functions import Function, MatrixFunction
from dynamics.waveforms.shapes import Pulse, Table, too_many_periods

_MOST_CYCLES = 100  # of the slowest waveform, in a common period
_MOST_FAST_CYCLES = 49_999  # in a common period; more could not be shown
_SLIP = 2e-5  # the part of a cycle by which rounded inputs may miss it
_COMPARED = 4  # so many periods of a function must be alike
_GOLDEN = (math.sqrt(5) - 1) / 2
_FEWEST_POINTS, _ENOUGH_POINTS, _MOST_POINTS = 4, 20, 200  # in one period
_FEWEST_CYCLES, _FUNCTION_SAMPLES = 10, 20_000  # to see that a table or a function oscillates
_ADVICE = "Give it with period= in Python, or as run.period in a run file."


def drive_period(device: Device) -> float:
    """The shortest time after which all waveforms repeat together."""
    for waveform in waveforms_of(device):
        if isinstance(waveform, Function):
            raise InputError(
                f"The device holds the Python function {waveform!r}, whose period cannot be "
                f"known. {_ADVICE}"
            )
    # A drive of no amplitude has its period all the same, as at the start of a sweep.
    periods = np.unique([period for _, period in _periodic(device)] or _stated_periods(device))
    if not periods.size:
        raise InputError(
            "Nothing in the device repeats, so it has no period. Add a sine, or a period to a "
            "pulse or a table; ask for the steady state; or give period= (run.period) yourself."
        )
    for count in range(1, _MOST_CYCLES + 1):
        cycles = count * periods[-1] / periods
        if np.abs(cycles - np.round(cycles)).max() <= _SLIP:
            return float(count * periods[-1])
    listed = ", ".join(f"{period:.8g}" for period in periods)
    raise InputError(
        f"The waveforms' periods ({listed}) share no common period within {_MOST_CYCLES} cycles. "
        f"Make their ratios simple fractions, to six digits. If there is a longer one: {_ADVICE}"
    )


def checked_period(device: Device, given: Any) -> float:
    """A period that the waveforms do not have would give a state that nothing settles into."""
    period = checks.positive("period", given)
    for waveform in waveforms_of(device):
        if not _repeats_after(waveform, settled_time(device) + period, period):
            raise InputError(
                f"period is {period:g}, but {waveform!r:.80} does not repeat after that time. Give "
                "a period that all waveforms share, to five digits or more."
            )
    return period


def _repeats_after(waveform: Waveform, start: float, period: float) -> bool:
    if waveform.cycle:
        cycles = period / waveform.cycle
        if abs(cycles - round(cycles)) <= _SLIP * cycles:
            return True
        if isinstance(waveform, Pulse):
            return False
    # Even samples would miss a brief pulse, so the middle of each stretch is looked at too.
    span = start + np.array([0, _COMPARED * period])
    edges = np.unique(np.clip([x[:2] for x in waveform.motions(span)] or span, *span))
    some = slice(None, None, 1 + edges.size // _MOST_POINTS)
    middles, lengths = (edges[1:] + edges[:-1])[some] / 2 - start, np.diff(edges)[some]
    phases = np.append(middles % period, period * (np.arange(1, 60) * _GOLDEN % 1))
    times = start + phases[:, None] + period * np.arange(_COMPARED)
    values = np.array([waveform(t) for t in times.ravel().tolist()]).reshape(*times.shape, -1)
    misses = np.abs(np.diff(values, axis=1)).max(axis=(1, 2))
    swing = np.abs(values - values.mean(axis=(0, 1))).max() + 1e-9 * np.abs(values).max()
    own, even = np.split(misses, [lengths.size])
    # A rounded period moves the edges a little, and one or two samples may then cross one.
    allowed = swing * (1e-3 + 10 * _SLIP * period / lengths)
    return bool((own <= allowed).all() and np.sort(even)[-3] <= 1e-3 * swing)


def settled_time(device: Device) -> float:
    """From then on, each waveform is periodic or constant. Python functions are taken to be."""
    return max([0.0, *(waveform.settled for waveform in waveforms_of(device))])


def refuse_hopeless(device: Device, duration: float) -> None:
    """Refuse a run until the time `duration` that spans too many periods to follow."""
    for waveform, period in _periodic(device):
        if (count := (duration - max(waveform.settled, 0.0)) / period) > MAX_PERIODS:
            raise too_many_periods(count)


def refuse_far_tones(device: Device, period: float) -> None:
    """Refuse a common `period` that holds too many cycles of the fastest waveform."""
    fastest = min((cycle for _, cycle in _periodic(device)), default=period)
    if period > _MOST_FAST_CYCLES * fastest:
        raise InputError(
            f"The fastest waveform repeats {period / fastest:.3g} times in the common period, "
            f"above the limit of {_MOST_FAST_CYCLES:,} for that ratio. Hold the slow waveform "
            "constant, and sweep its value with periodic states of the fast one."
        )


def resolving_points(device: Device, start: float, stop: float) -> int:
    """How many evenly spaced times show every period of the drive."""
    spacing = math.inf
    for waveform, _, period in _oscillations(device, start, stop):
        spacing = min(spacing, period / _ENOUGH_POINTS)
        if isinstance(waveform, Pulse):
            briefest = min(waveform.duration, period - waveform.duration)
            spacing = min(spacing, max(briefest / _FEWEST_POINTS, period / _MOST_POINTS))
    return math.ceil((stop - start) / spacing * (1 - 1e-12)) + 1


def aliasing(device: Device, times: Array) -> list[Diagnostic]:
    """A warning if a curve through these output times would misrepresent the drive."""
    if len(times) < 3:
        return []
    for _, onset, period in sorted(_oscillations(device, times[0], times[-1]), key=lambda x: x[2]):
        gaps = np.diff(times)[times[1:] > onset]
        if gaps.size > 1 and (points := period / np.median(gaps)) < _FEWEST_POINTS * (1 - 1e-9):
            enough, unit = resolving_points(device, times[0], times[-1]), device.units.time
            return [Kind.ALIASED(points=float(points), period=period, unit=unit, enough=enough)]
    return []


def _oscillations(device: Device, start: float, stop: float) -> list[tuple[Waveform, float, float]]:
    """The waveforms that go up and down in this stretch, each with its onset and period."""
    found = [(x, x.settled, period) for x, period in _periodic(device) if x.settled < stop]
    for waveform in waveforms_of(device):
        if isinstance(waveform, Table) and not waveform.cycle:
            inside = (waveform.times >= start) & (waveform.times <= stop)
            rises = _rises(waveform.times[inside], waveform.values[inside])
        elif isinstance(waveform, Function) and not isinstance(waveform, MatrixFunction):
            # Uneven samples are not aliased themselves.
            times = np.sort(np.random.default_rng(0).uniform(start, stop, _FUNCTION_SAMPLES))
            rises = _rises(times, np.real([waveform(t) for t in times.tolist()]))
        else:
            continue
        if rises.size >= _FEWEST_CYCLES:
            found.append((waveform, float(rises[0]), float(np.median(np.diff(rises)))))
    return found


def _rises(times: Array, values: Array) -> Array:
    """When the values pass from the lowest quarter of their range to the highest."""
    if not values.size:
        return times
    middle, quarter = (values.max() + values.min()) / 2, np.ptp(values) / 4
    outer = np.abs(values - middle) > quarter
    return times[outer][1:][np.diff(np.sign(values[outer] - middle)) > 0]


def _stated_periods(device: Device) -> list[float]:
    every = whole_waveforms(device)
    terms = (term for waveform in every for _, term in terms_of(waveform))
    return [period for term in terms if (period := term._stated_period())]


def _periodic(device: Device) -> list[tuple[Waveform, float]]:
    return [(waveform, waveform.cycle) for waveform in waveforms_of(device) if waveform.cycle]
