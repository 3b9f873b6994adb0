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
        curves: the currents and occupations as (time, curve), each divided by its scale. That is
            the largest current of the run, or the range over which an occupation moves.
        jumps: the times at which a parameter jumps.
    """
    outputs = times[is_output]
    if outputs.size < _FEWEST_FOR_A_CURVE:
        return []
    missed = _missed_spans(times, is_output, curves, jumps)
    if not missed:
        return []

    def advice(start: float, end_of_transient: float) -> tuple[float, float, int | None]:
        stop = min(start + _rounded_up(2 * (end_of_transient - start)), float(outputs[-1]))
        return start, stop, _enough_points(times, curves, jumps, start, stop)

    start, stop, points = advice(float(outputs[0]), missed[-1][1])
    if points is None:  # No even spacing shows them all, so the advice is for the first one.
        start, stop, points = advice(*missed[0])
    warning = Kind.MISSED_TRANSIENT(
        begins=missed[0][0], start=start, stop=stop, points=points or MAX_POINTS, unit=units.time
    )
    return [warning]


def _missed_spans(
    times: Array, is_output: Array, curves: Array, jumps: Array
) -> list[tuple[float, float]]:
    """Return the beginning and the end of each transient that lies between two outputs.

    Either it leads far beyond the values at both outputs, or it is the whole approach to a resting
    value, which the outputs then show as one step.
    """
    spans = []
    output_rows = np.flatnonzero(is_output)
    for gap in np.flatnonzero(np.diff(output_rows) > 1).tolist():
        inside = slice(output_rows[gap], output_rows[gap + 1] + 1)
        following = output_rows[gap + 1 : gap + 2 + _FOLLOWING]
        later_curves = curves[following[0] : following[-1] + 1]
        overshoots = _overshoot(curves[inside]) > _NOTICEABLE
        if overshoots or _looks_like_a_step(times[inside], curves[inside], later_curves, jumps):
            spans.append(_span_of_motion(times[inside], curves[inside]))
    return spans


def _overshoot(curves: Array) -> float:
    """Return how far any curve leaves the range between its first and its last value."""
    ends = curves[[0, -1]]
    return float(np.maximum(curves - ends.max(axis=0), ends.min(axis=0) - curves).max())


def _looks_like_a_step(times: Array, curves: Array, later_curves: Array, jumps: Array) -> bool:
    """Tell whether a curve settles early in the gap that `times` span, and then stays at rest."""
    # A jump of the curve itself is no transient, so the approach counts from the last one.
    onset = jumps[jumps <= times[-1]].max(initial=times[0])
    distance_to_rest = np.abs(curves - curves[-1])
    change = distance_to_rest[times >= onset].max(axis=0)
    deadline = min(onset + _BRIEF * (times[-1] - times[0]), times[-1])
    settles_early = distance_to_rest[times >= deadline].max(axis=0) < _SETTLED * change
    stays_at_rest = np.ptp(later_curves, axis=0) < _SETTLED * change
    return bool(np.any((change > _NOTICEABLE) & settles_early & stays_at_rest))


def _span_of_motion(times: Array, curves: Array) -> tuple[float, float]:
    """Return when the curves leave their first values, and when they have reached their last."""
    has_left = np.abs(curves - curves[0]).max(axis=1) > _SETTLED * _NOTICEABLE
    is_on_the_way = np.abs(curves - curves[-1]).max(axis=1) > _SETTLED * _NOTICEABLE
    begins = times[max(has_left.argmax() - 1, 0)]
    ends = times[np.flatnonzero(is_on_the_way)[-1] + 1]
    return float(begins), float(ends)


def _enough_points(
    times: Array, curves: Array, jumps: Array, start: float, stop: float
) -> int | None:
    """Return how many even output times from `start` to `stop` would miss nothing, if any do."""
    known = times[(times >= start) & (times <= stop)]
    for points in _SUGGESTED_POINTS:
        even = np.linspace(start, stop, points)
        # Between two known times the curves are taken to be straight, so only the even times
        # beside a known one can miss anything.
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
