"""Find the transients that a run's output times miss, and times that would show them."""

import math

import numpy as np

from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.limits import MAX_POINTS

_FEWEST_FOR_A_CURVE = 3  # output times; whoever asks for fewer wants values, not a curve
# A transient counts if it is at least this share of its curve's scale. A lower share would warn of
# every small overshoot.
_NOTICEABLE = 0.25
_SETTLED = 0.1  # of a transient: a curve that stays within this has come to rest
_BRIEF = 0.3  # of the gap between two outputs: a transient that is over by then looks like a jump
_FOLLOWING = 10  # outputs, in which a curve that has come to rest does not move again
_SUGGESTED_POINTS = (201, 1001, 5001, 20_001, 100_001, MAX_POINTS)


def missed_transient(
    times: Array, is_output: Array, curves: Array, jumps: Array, units: Units
) -> list[Diagnostic]:
    """Return a warning if lines through the output times would misrepresent the `curves`.

    Args:
        times: all times at which the run was read, sorted.
        is_output: which of them the user asked for.
        curves: the currents and occupations as (time, curve), each divided by its scale.
        jumps: the times at which a parameter jumps.
    """
    outputs = times[is_output]
    if outputs.size < _FEWEST_FOR_A_CURVE:
        return []
    if not (missed := _missed_spans(times, is_output, curves, jumps)):
        return []
    stop = min(_rounded_up(outputs[0] + 2 * (missed[-1][1] - outputs[0])), outputs[-1])
    start = float(outputs[0])
    points = _enough_points(times, curves, jumps, start, stop)
    if points is None:  # No even spacing shows them all, so the advice is for the first one.
        start = missed[0][0]
        stop = start + 2 * (missed[0][1] - start)
        points = _enough_points(times, curves, jumps, start, stop) or MAX_POINTS
    return [
        Kind.MISSED_TRANSIENT(
            begins=missed[0][0], start=start, stop=float(stop), points=points, unit=units.time
        )
    ]


def _missed_spans(
    times: Array, is_output: Array, curves: Array, jumps: Array
) -> list[tuple[float, float]]:
    """Return the beginning and the end of each transient that lies between two outputs.

    Either it leads far beyond the values at both outputs, or it is the whole approach to a resting
    value, which the outputs then show as one step.
    """
    spans = []
    rows = np.flatnonzero(is_output)
    for gap in np.flatnonzero(np.diff(rows) > 1).tolist():
        first, last = rows[gap], rows[gap + 1]
        ends = curves[[first, last]]
        inside = curves[first : last + 1]
        excursion = np.maximum(inside - ends.max(axis=0), ends.min(axis=0) - inside)
        # A jump of the curve itself is no transient, so the approach counts from the last one.
        earlier_jumps = jumps[jumps <= times[last]]
        edge = max(first, np.searchsorted(times, earlier_jumps.max(initial=times[first])))
        distance = np.abs(curves[edge : last + 1] - curves[last])
        change = distance.max(axis=0)
        is_late = times[edge : last + 1] >= times[edge] + _BRIEF * (times[last] - times[first])
        is_brief = distance[is_late].max(axis=0, initial=0) < _SETTLED * change
        later = curves[last : rows[min(gap + 1 + _FOLLOWING, rows.size - 1)] + 1]
        stays = np.ptp(later, axis=0) < _SETTLED * change
        looks_like_a_step = (change > _NOTICEABLE) & is_brief & stays
        if looks_like_a_step.any() or excursion.max() > _NOTICEABLE:
            is_away = np.abs(inside - curves[last]).max(axis=1) > _SETTLED * _NOTICEABLE
            has_left = np.abs(inside - curves[first]).max(axis=1) > _SETTLED * _NOTICEABLE
            begins = times[first + max(has_left.argmax() - 1, 0)]
            spans.append((float(begins), float(times[first + np.flatnonzero(is_away)[-1] + 1])))
    return spans


def _enough_points(
    times: Array, curves: Array, jumps: Array, start: float, stop: float
) -> int | None:
    """Return how many even output times from `start` to `stop` would miss nothing, if any do."""
    known = times[(times >= start) & (times <= stop)]
    for points in _SUGGESTED_POINTS:
        even = np.linspace(start, stop, points)
        # Only the even times beside a known one can miss anything.
        after = np.searchsorted(even, known)
        even = even[np.unique(np.clip(after[:, None] + [-1, 0, 1], 0, points - 1))]
        merged = np.union1d(even, known)
        values = np.transpose([np.interp(merged, times, curve) for curve in curves.T])
        # The curves are magnified, so that the advice holds with a margin.
        if not _missed_spans(merged, np.isin(merged, even), 2 * values, jumps):
            return points
    return None


def _rounded_up(time: float) -> float:
    """Return the next of 1, 2, 5, 10, 20, … that is at least `time`."""
    decade = 10.0 ** math.floor(math.log10(time))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= time)
