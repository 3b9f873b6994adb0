"""The times at which a periodic state must be read to show all of its peaks, and their heights."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dynamics.arrays import Array
from dynamics.device.bands import Lorentzian
from dynamics.device.device import waveforms_of
from dynamics.device.period import resolving_points
from dynamics.device.schedule import Segment
from dynamics.grids.scales import Scales
from dynamics.hierarchy.space import Space
from dynamics.propagation.protocol import Protocol

_FIRST = 0.3  # over the fastest rate: the first time after a jump
_GROWTH = 0.2  # of the time since a jump: the gap to the next one
_RINGING, _RINGING_POINTS = 0.6, 150  # the gap in radians while a ringing lasts, and how many
_PER_WIDTH = 8  # points in a period, for each width of a level that the drive moves it by
_FEWEST, _MOST = 100, 4000


def curve_times(protocol: Protocol, space: Space, scales: Scales) -> Array:
    """Evenly over the period, just before each jump, and ever more sparsely after it."""
    device, start, stop = protocol.device, protocol.origin, protocol.times[-1]
    hbar, found = device.units.hbar, []
    widths = [lead.band.width for lead in device.leads if isinstance(lead.band, Lorentzian)]
    first, ringing = (
        _FIRST * hbar / max(scales.energy_range, *widths, 0),
        _RINGING * hbar / scales.energy_range,
    )
    motions = (
        x for waveform in waveforms_of(device) for x in waveform.motions(protocol.times[[0, -1]])
    )
    jumps = np.unique([x.start for x in motions if x.start == x.stop and start <= x.start <= stop])
    # The period may begin in the wake of the last jump of the one before.
    for jump, end in pairwise([*(jumps[-1:] - (stop - start)), *jumps, stop]):
        after = [0.0, first]
        while after[-1] < end - jump:
            gap = _GROWTH * after[-1]
            after.append(after[-1] + (min(gap, ringing) if len(after) < _RINGING_POINTS else gap))
        found += [*(jump + np.array(after[:-1])), end - 1e-9 * (end - jump)]
    edges = np.array(found)[:: 1 + len(found) // _MOST]
    even = np.linspace(start, stop, _even_count(protocol, space, scales) + 1)
    return np.union1d(even, edges[(edges > start) & (edges < stop)])


def extremes(times: Array, values: Array, segments: Sequence[Segment]) -> list[float]:
    """The least and the most of a curve, with a parabola through each peak that is smooth."""
    segment, found = np.searchsorted([x.start for x in segments], times, "right"), []
    for sign in (-1, 1):
        best = int(np.argmax(sign * values))
        near, peak = slice(best - 1, best + 2), values[best]
        if 0 < best < times.size - 1 and np.ptp(segment[near]) == 0:
            gaps = np.diff(times[near])
            slopes = np.diff(values[near]) / gaps
            bend = np.diff(slopes)[0] / gaps.sum()
            if bend and gaps.min() > 1e-3 * gaps.max():
                peak -= (slopes[0] + bend * gaps[0]) ** 2 / (4 * bend)
        found.append(float(peak))
    return found


def _even_count(protocol: Protocol, space: Space, scales: Scales) -> int:
    """A slow drive that sweeps a level far past μ gives a brief pulse of current."""
    device, start, stop = protocol.device, protocol.origin, protocol.times[-1]
    resolving = resolving_points(device, start, stop) - 1
    if not any(segment.smooth for segment in protocol.segments):
        return _FEWEST
    some = protocol.snapshots[:: 1 + len(protocol.snapshots) // 13]
    ends = [np.subtract.outer(np.percentile(space.transitions(x), [0, 100]), x.mu) for x in some]
    frequency = math.tau * device.units.hbar / (stop - start)
    width = max(min(lead.kT for lead in device.leads), scales.coupling, frequency)
    wanted = max(resolving, _PER_WIDTH * np.ptp(ends, axis=0).max() / width)
    return _FEWEST * math.ceil(min(max(wanted, 1), _MOST) / _FEWEST)
