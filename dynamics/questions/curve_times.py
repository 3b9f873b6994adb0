"""The times at which a curve must be read to show all that it does, beside its output times.

A method's lowest eigenvalue, and its deviation from another method, belong to the whole curve. So
runs and periodic states are also read at extra times that the user never sees. Those depend on the
device and not on the method, so that two methods can be compared at them.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dynamics.arrays import GOLDEN_FRACTION, Array
from dynamics.device.device import waveforms_of
from dynamics.device.lead import Lorentzian
from dynamics.device.period import resolving_points
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.grids.scales import Scales
from dynamics.hierarchy.space import Space
from dynamics.limits import MAX_STATES
from dynamics.propagation.protocol import Protocol

_RINGING = 0.6  # radians of the fastest oscillation between two times, while a ringing lasts

# For a periodic state. More points would find each peak more exactly, and cost more to read.
_FIRST = 0.3  # the first time after a jump, in units of ħ over the largest energy
_GROWTH = 0.2  # of the time since a jump: the gap to the next one
_RINGING_POINTS = 150  # after each jump
_PER_WIDTH = 8  # points in a period, for each width of a level that the drive moves it by
_FEWEST = 100  # even points in a period
_MOST = 4000

# For a run. After an edge, the gaps grow in three stages; see `_offsets_after_edge`.
_GAP_WHILE_RINGING = 1 / 24  # of the time since the edge
_GAP_WHEN_RELAXED = 1 / 4
_RELAXATION = 10.0  # in ħ/Γ: a ringing is taken to last this long
_GAPS_IN_RAMP = 16  # After a kink, no gap is shorter than the ramp beside it over this number.
_PER_STEP = 8  # points in a segment's `max_step`, which is about two radians of a sine
_MOST_IN_DRIVE = 1024  # points in one smooth segment
_MOST_SEGMENTS = 48  # Of a long train of pulses, only so many segments are read.
_MOST_NUMBERS = 2**22  # in all the extra rows of observables together


def extra_times(
    protocol: Protocol, space: Space, scales: Scales, start: float, starts_steady: bool
) -> Array:
    """Return times from `start` on at which to read a run, where its outputs are too sparse."""
    orbitals = len(protocol.device.hamiltonian.orbitals)
    if 2**orbitals > MAX_STATES:  # Only 'exact' can solve it, and there each time is costly.
        return np.zeros(0)
    hbar = protocol.device.units.hbar
    outputs = protocol.times
    # The last of a protocol's segments holds the parameters after the run.
    segments = [segment for segment in protocol.segments[:-1] if segment.stop > start]
    ringing_gap = _power_of_two(_RINGING * hbar / _fastest_oscillation(protocol, space, scales))
    first_gap = _power_of_two(hbar / max(_bandwidths(protocol), default=1e-300))
    relaxation = _RELAXATION * hbar / scales.coupling
    edges = [start]
    times = [np.zeros(0)]
    for index in _chosen_segments(len(segments)):
        segment = segments[index]
        begin = max(segment.start, start)
        length = segment.stop - begin
        # A kink starts nothing that is much faster than the ramp that it begins or ends.
        ramp_time = 0.0
        if index and not segment.is_abrupt:
            ramp_time = min(length, segments[index - 1].stop - segments[index - 1].start)
        elif not index and starts_steady and segment.at(begin).key == protocol.before.key:
            ramp_time = min(length, segment.max_step)
        least_gap = ramp_time / _GAPS_IN_RAMP
        offsets = _offsets_after_edge(length, first_gap, ringing_gap, relaxation, least_gap)
        if segment.smooth:
            offsets = np.union1d(offsets, length * _fractions_of_drive(segment, space, scales))
        own = begin + offsets
        is_needed = _gaps_around(own, outputs, start) > 2 * np.diff(own, append=segment.stop)
        times.append(own[is_needed])
        if segment.is_abrupt:  # A current can have a cusp there, or jump.
            edges.append(begin)
        if segment.stop < outputs[-1] and is_needed[-1]:  # The next segment may begin with a jump.
            edges.append(segment.stop - 1e-9 * length)
    between = np.unique(np.concatenate(times))
    between = between[:: 1 + between.size * space.rows.size // _MOST_NUMBERS]
    extra = np.setdiff1d(np.append(between, edges), outputs)
    return extra[extra < outputs[-1]]


def _chosen_segments(count: int) -> list[int]:
    """Return which segments to read: all of a few, or the first ones and some of the later ones.

    The later ones are scattered by the golden ratio, since even steps could meet a train of pulses
    at the same phase every time.
    """
    if count <= _MOST_SEGMENTS:
        return list(range(count))
    first = _MOST_SEGMENTS // 2
    later = count - 1 - (np.arange(first) * GOLDEN_FRACTION % 1 * (count - first)).astype(int)
    return sorted({*range(first), *later.tolist()})


def _offsets_after_edge(
    length: float, first_gap: float, ringing_gap: float, relaxation: float, least_gap: float
) -> Array:
    """Return times from 0 up to `length` that follow the transient after an edge.

    The gaps start at `first_gap`, because a lead with a Lorentzian band of width W responds within
    ħ/W. They then stay at `ringing_gap` for a few oscillations. Later they grow with the time, and
    sample any lasting oscillation at scattered phases: densely until the `relaxation` time, and
    sparsely after it. No gap is below `least_gap`. Each is a power of two, so that a closed-form
    propagator needs only a few exponentials.
    """
    offsets = [0.0]
    while (now := offsets[-1]) < length:
        rising = min(max(first_gap, now * _GAP_WHEN_RELAXED), ringing_gap)
        growing = now * (_GAP_WHILE_RINGING if now < relaxation else _GAP_WHEN_RELAXED)
        gap = _power_of_two(max(rising, growing, least_gap))
        offsets.append((now // gap + 1) * gap)
    return np.array(offsets[:-1])


def _fractions_of_drive(segment: Segment, space: Space, scales: Scales) -> Array:
    """Return fractions of a smooth segment that show its drive, and each level that passes a μ."""
    length = segment.stop - segment.start
    for_the_drive = _PER_STEP * length / segment.max_step
    if for_the_drive > _MOST_IN_DRIVE:  # Irrational steps do not lock onto the period of a drive.
        return np.sort(np.arange(_MOST_IN_DRIVE) * GOLDEN_FRACTION % 1)
    # A drive may end where it began, so the distance that the levels travel is summed over parts.
    fractions = (0, 1 - GOLDEN_FRACTION, GOLDEN_FRACTION, 1) if for_the_drive else (0, 1)
    snapshots = [segment.at(segment.start + fraction * length) for fraction in fractions]
    travel = sum(_level_shift(space, *pair) for pair in pairwise(snapshots))
    width = max(min((lead.kT for lead in segment.device.leads), default=0.0), scales.coupling)
    # The count is rounded up to a power of two, with at least one point for each width travelled.
    wanted = min(max(travel / width, for_the_drive, 1), _MOST_IN_DRIVE / 2)
    count = 2 * round(_power_of_two(wanted))
    return np.arange(count) / count


def _level_shift(space: Space, earlier: Snapshot, later: Snapshot) -> float:
    """Return about how far a level moves against a chemical potential between two snapshots."""
    change = space.hamiltonian(later) - space.hamiltonian(earlier)
    return float(np.abs(change).max() + np.abs(later.mu - earlier.mu).max(initial=0))


def _fastest_oscillation(protocol: Protocol, space: Space, scales: Scales) -> float:
    """Return ħω of the fastest ringing: the range of energies, or twice the largest hopping."""
    some = protocol.snapshots[:: 1 + len(protocol.snapshots) // 4]
    hoppings = [space.hamiltonian(x) * (1 - np.eye(space.dimension)) for x in some]
    return max(scales.energy_range, 2 * float(np.abs(hoppings).max()))


def _gaps_around(times: Array, outputs: Array, start: float) -> Array:
    """Return the gap between the two `outputs` that each of the `times` lies between."""
    edges = np.append(start, outputs)
    return np.diff(edges)[np.clip(np.searchsorted(edges, times, "right") - 1, 0, outputs.size - 1)]


def _bandwidths(protocol: Protocol) -> list[float]:
    return [lead.band.width for lead in protocol.device.leads if isinstance(lead.band, Lorentzian)]


def _power_of_two(number: float, steps: int = 1) -> float:
    """Round down to one of so many `steps` in an octave, so that rounding errors change nothing."""
    return 2.0 ** (math.floor(steps * math.log2(number) + 1e-9) / steps)


def times_in_period(protocol: Protocol, space: Space, scales: Scales) -> Array:
    """Return the times at which a periodic state is read.

    They lie evenly over the period, just before each jump, and ever more sparsely after it.
    """
    device, start, stop = protocol.device, protocol.origin, protocol.times[-1]
    hbar = device.units.hbar
    first = _power_of_two(_FIRST * hbar / max([scales.energy_range, *_bandwidths(protocol)]), 8)
    ringing = _power_of_two(_RINGING * hbar / scales.energy_range, 8)
    found = []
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
