"""The period of a device's drive, and how many output times it takes to show that drive.

The *drive* is all the waveforms of a device together. If they repeat after the times T_i, their
common period is the least multiple T of the longest for which every T/T_i is a whole number, up to
the rounding of the input. The period of a Python function cannot be known, so the user must state
it, and it is then checked by comparing samples. All times are in the device's unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dynamics import checks
from dynamics.arrays import GOLDEN_FRACTION, Array
from dynamics.device.device import Device, waveforms_of, whole_waveforms
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.errors import InputError
from dynamics.limits import MAX_PERIODS
from dynamics.waveforms.base import Waveform, terms_of
from dynamics.waveforms.functions import Function, MatrixFunction
from dynamics.waveforms.shapes import Pulse, Table, too_many_periods

# A common period is sought within so many cycles of the slowest waveform. With more, unrelated
# periods would more often seem to have one.
_MOST_SLOW_CYCLES = 100
# A common period may hold so many cycles of the fastest waveform. More could not be shown: at
# `_ENOUGH_POINTS` each, they would need over a million output times.
_MOST_FAST_CYCLES = 49_999
# Rounded inputs may miss a whole number of cycles by this part of a cycle. A larger bound would
# forgive fewer digits, but would take more drives for periodic that are not.
_SLIP = 2e-5

# To check a stated period, a waveform is compared with itself over so many periods, at so many
# phases spread over the period, and in the middles of at most about so many of its stretches. More
# of each would catch more wrong periods, at one evaluation for each sample.
_COMPARED_PERIODS = 4
_SPREAD_PHASES = 59
_MOST_STRETCHES = 200
# Samples that are one period apart may differ by this part of the waveform's swing. A lower bound
# would notice weaker tones of another period, but would need the period to more digits.
_MISMATCH = 1e-3

# These are numbers of output times in one period. Below the first, a curve misrepresents the drive.
# The second draws it smoothly. A brief pulse gets more, but only up to the third, which keeps the
# result small at the risk of stepping over the very briefest.
_FEWEST_POINTS = 4
_ENOUGH_POINTS = 20
_MOST_POINTS = 200
# A table or a function counts as oscillating if it rises so many times. With fewer, a few separate
# features would be taken for a period.
_FEWEST_RISES = 10
# The rises of a function are counted in so many samples. More would see faster oscillations, at one
# call of the function each.
_FUNCTION_SAMPLES = 20_000

_ADVICE = "Give it with period= in Python, or as run.period in a run file."


class _Oscillation(NamedTuple):
    """A waveform that goes up and down with this `period`, from the time `onset` on."""

    waveform: Waveform
    onset: float
    period: float


def drive_period(device: Device) -> float:
    """Return the shortest time after which all the device's waveforms repeat together.

    The device is refused if it has no such time, or holds a Python function.
    """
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
    for count in range(1, _MOST_SLOW_CYCLES + 1):
        cycles = count * periods[-1] / periods
        if np.abs(cycles - np.round(cycles)).max() <= _SLIP:
            return float(count * periods[-1])
    listed = ", ".join(f"{period:.8g}" for period in periods)
    raise InputError(
        f"The waveforms' periods ({listed}) share no common period within {_MOST_SLOW_CYCLES} "
        "cycles. Make their ratios simple fractions, to six digits. If there is a longer one: "
        f"{_ADVICE}"
    )


def checked_period(device: Device, stated: Any) -> float:
    """Return the period that the user has `stated`, if every waveform repeats after it.

    Any other is refused, since it would give a state that the device never settles into.
    """
    period = checks.positive("period", stated)
    for waveform in waveforms_of(device):
        if not _repeats_after(waveform, settled_time(device) + period, period):
            raise InputError(
                f"period is {period:g}, but {waveform!r:.80} does not repeat after that time. Give "
                "a period that all waveforms share, to five digits or more."
            )
    return period


def settled_time(device: Device) -> float:
    """Return the time from which each waveform is periodic or constant.

    Python functions are taken to be so from t = 0.
    """
    return max([0.0, *(waveform.settled for waveform in waveforms_of(device))])


def refuse_too_many_periods(device: Device, duration: float) -> None:
    """Refuse a run until the time `duration` that spans too many periods to follow."""
    for waveform, period in _periodic(device):
        count = (duration - max(waveform.settled, 0.0)) / period
        if count > MAX_PERIODS:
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
    """Return how many even times from `start` to `stop` show every period of the drive.

    The result is 1 if nothing oscillates.
    """
    spacing = math.inf
    for waveform, _, period in _oscillations(device, start, stop):
        spacing = min(spacing, period / _ENOUGH_POINTS)
        if isinstance(waveform, Pulse):
            briefest = min(waveform.duration, period - waveform.duration)
            spacing = min(spacing, max(briefest / _FEWEST_POINTS, period / _MOST_POINTS))
    # The last factor keeps a whole number of intervals from being rounded up to the next.
    return math.ceil((stop - start) / spacing * (1 - 1e-12)) + 1


def aliasing(device: Device, times: Array) -> list[Diagnostic]:
    """Return a warning if a curve through these output `times` would misrepresent the drive.

    It names the fastest oscillation that has too few points. The list is empty if there is none.
    """
    if len(times) < 3:
        return []
    oscillations = _oscillations(device, times[0], times[-1])
    for _, onset, period in sorted(oscillations, key=lambda oscillation: oscillation.period):
        gaps = np.diff(times)[times[1:] > onset]
        if gaps.size < 2:
            continue
        points = period / np.median(gaps)
        if points < _FEWEST_POINTS * (1 - 1e-9):  # Rounding must not fail exactly that many.
            enough = resolving_points(device, times[0], times[-1])
            unit = device.units.time
            return [Kind.ALIASED(points=float(points), period=period, unit=unit, enough=enough)]
    return []


def _repeats_after(waveform: Waveform, start: float, period: float) -> bool:
    """Tell whether an elementary waveform repeats after each `period`, from the time `start` on.

    A known cycle that fits into the period decides this. Otherwise samples are compared, since a
    table may repeat within its own cycle, and a function does not tell its period.
    """
    if waveform.cycle:
        cycles = period / waveform.cycle
        if abs(cycles - round(cycles)) <= _SLIP * cycles:
            return True
        if isinstance(waveform, Pulse):
            return False
    # Spread samples would miss a brief pulse, so the middle of each stretch is looked at too.
    middles, lengths = _stretches(waveform, start, start + _COMPARED_PERIODS * period)
    spread_phases = period * (np.arange(1, _SPREAD_PHASES + 1) * GOLDEN_FRACTION % 1)
    phases = np.append((middles - start) % period, spread_phases)
    times = start + phases[:, None] + period * np.arange(_COMPARED_PERIODS)
    values = np.array([waveform(t) for t in times.ravel().tolist()])
    values = values.reshape(*times.shape, -1)  # (phase, period, element)
    mismatches = np.abs(np.diff(values, axis=1)).max(axis=(1, 2))
    at_middles, at_spread_phases = np.split(mismatches, [lengths.size])
    # The second term leaves room for rounding in a waveform that is constant.
    swing = np.abs(values - values.mean(axis=(0, 1))).max() + 1e-9 * np.abs(values).max()
    # A rounded period moves the edges a little. That matters more in a short stretch, and one or
    # two of the spread samples may cross an edge, so the worst two of those are ignored.
    allowed_at_middles = swing * (_MISMATCH + 10 * _SLIP * period / lengths)
    third_worst = np.sort(at_spread_phases)[-3]
    return bool((at_middles <= allowed_at_middles).all() and third_worst <= _MISMATCH * swing)


def _stretches(waveform: Waveform, start: float, stop: float) -> tuple[Array, Array]:
    """Return the middles and lengths of the stretches between a waveform's edges.

    Only those from `start` to `stop` count. If there are many, an even selection is returned.
    """
    span = np.array([start, stop])
    ends = [(motion.start, motion.stop) for motion in waveform.motions(span)]
    edges = np.unique(np.clip(ends or span, start, stop))
    stride = 1 + edges.size // _MOST_STRETCHES
    middles = (edges[1:] + edges[:-1]) / 2
    return middles[::stride], np.diff(edges)[::stride]


def _oscillations(device: Device, start: float, stop: float) -> list[_Oscillation]:
    """Return the waveforms that go up and down between `start` and `stop`.

    For a function, or a table with no period, the median time between its rises stands for one.
    """
    oscillations = [
        _Oscillation(waveform, waveform.settled, period)
        for waveform, period in _periodic(device)
        if waveform.settled < stop
    ]
    for waveform in waveforms_of(device):
        if isinstance(waveform, Table) and not waveform.cycle:
            inside = (waveform.times >= start) & (waveform.times <= stop)
            rises = _rises(waveform.times[inside], waveform.values[inside])
        elif isinstance(waveform, Function) and not isinstance(waveform, MatrixFunction):
            # Random samples, unlike even ones, are not aliased themselves.
            times = np.sort(np.random.default_rng(0).uniform(start, stop, _FUNCTION_SAMPLES))
            rises = _rises(times, np.real([waveform(t) for t in times.tolist()]))
        else:
            continue
        if rises.size >= _FEWEST_RISES:
            period = float(np.median(np.diff(rises)))
            oscillations.append(_Oscillation(waveform, float(rises[0]), period))
    return oscillations


def _rises(times: Array, values: Array) -> Array:
    """Return the times at which `values` reach the top quarter of their range from the lowest."""
    if not values.size:
        return times
    middle = (values.max() + values.min()) / 2
    is_outer = np.abs(values - middle) > np.ptp(values) / 4
    sides = np.sign(values[is_outer] - middle)
    return times[is_outer][1:][np.diff(sides) > 0]


def _periodic(device: Device) -> list[tuple[Waveform, float]]:
    """Return each elementary waveform that is known to repeat for ever, with its period."""
    return [(waveform, waveform.cycle) for waveform in waveforms_of(device) if waveform.cycle]


def _stated_periods(device: Device) -> list[float]:
    """Return the periods that the waveforms were given, even where they have no amplitude."""
    terms = (term for waveform in whole_waveforms(device) for _, term in terms_of(waveform))
    return [period for term in terms if (period := term._stated_period())]
