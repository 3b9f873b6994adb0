"""The times at which a curve must be read to show all that it does, beside its output times.

A method's lowest eigenvalue, and its deviation from another method, belong to the whole curve. So
runs and periodic states are also read at extra times that the user never sees. Those depend on the
device and not on the method, so that two methods can be compared at them.
"""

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
from dynamics.limits import MAX_STATES
from dynamics.propagation.protocol import Protocol

# For a periodic state. More points would find each peak more exactly, and cost more to read.
_FIRST = 0.3  # over the fastest rate: the first time after a jump
_GROWTH = 0.2  # of the time since a jump: the gap to the next one
_RINGING, _RINGING_POINTS = 0.6, 150  # the gap in radians while a ringing lasts, and how many
_PER_WIDTH = 8  # points in a period, for each width of a level that the drive moves it by
_FEWEST, _MOST = 100, 4000

# For a run. After an edge, the gaps grow in three stages; see `_offsets_after_edge`.
_GAP_WHILE_RINGING = 1 / 24  # of the time since the edge
_GAP_WHEN_RELAXED = 1 / 4
_RELAXATION = 10.0  # in ħ/Γ: a ringing is taken to last this long
_MOST_IN_DRIVE = 1024  # points in one smooth segment
_MOST_SEGMENTS = 48  # Of a long train of pulses, only so many segments are read.
_MOST_NUMBERS = 2**22  # in all the extra rows of observables together
_GOLDEN = (math.sqrt(5) - 1) / 2


def extra_times(
    protocol: Protocol, space: Space, scales: Scales, start: float, starts_steady: bool
) -> Array:
    """Return times from `start` on at which to read a run, where its outputs are too sparse."""
    orbitals = len(protocol.device.hamiltonian.orbitals)
    if 2**orbitals > MAX_STATES:  # Only 'exact' can solve it, and there each time is costly.
        return np.zeros(0)
    hbar = protocol.device.units.hbar
    outputs = protocol.times
    segments = [x for x in protocol.segments[:-1] if x.stop > start]
    ringing_gap = _power_of_two(_RINGING * hbar / _fastest_oscillation(protocol, space, scales))
    first_gap = _power_of_two(hbar / max(_bandwidths(protocol), default=1e-300))
    relaxation = _RELAXATION * hbar / scales.coupling
    chosen = np.unique(np.geomspace(1, len(segments) or 1, _MOST_SEGMENTS).round().astype(int)) - 1
    times = [np.array([start])]
    for index in range(len(segments)) if len(segments) <= _MOST_SEGMENTS else chosen.tolist():
        segment = segments[index]
        begin = max(segment.start, start)
        length = segment.stop - begin
        # A kink starts nothing that is much faster than the ramp that it begins or ends.
        gentleness = 0.0
        if index and not segment.is_abrupt:
            gentleness = min(length, segments[index - 1].stop - segments[index - 1].start) / 16
        elif not index and starts_steady and segment.at(begin).key == protocol.before.key:
            gentleness = min(length, segment.max_step) / 16
        offsets = _offsets_after_edge(length, first_gap, ringing_gap, relaxation, gentleness)
        if segment.smooth:
            offsets = np.union1d(offsets, length * _fractions_of_drive(segment, space, scales))
        own = begin + offsets
        is_needed = _gaps_around(own, outputs, start) > 2 * np.diff(own, append=segment.stop)
        is_needed[0] |= segment.is_abrupt  # A current can have a cusp there, or jump.
        times.append(own[is_needed])
        if segment.stop < outputs[-1] and is_needed[-1]:  # The next segment may begin with a jump.
            times.append(np.array([segment.stop - 1e-9 * length]))
    extra = np.setdiff1d(np.concatenate(times), outputs)
    extra = extra[extra < outputs[-1]]
    return extra[:: 1 + extra.size * space.rows.size // _MOST_NUMBERS]


def _offsets_after_edge(
    length: float, first_gap: float, ringing_gap: float, relaxation: float, least_gap: float
) -> Array:
    """Return times from 0 up to `length` that follow the transient after an edge.

    The gaps start at `first_gap`, for the fast rise that a wide band allows. They then stay at
    `ringing_gap` for a few oscillations. Later they grow with the time, and sample any lasting
    oscillation at scattered phases: densely until the `relaxation` time, and sparsely after it.
    Each gap is a power of two, so that a closed-form propagator needs only a few exponentials.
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
    first, last = segment.at(segment.start), segment.at(segment.stop)
    change = space.hamiltonian(last) - space.hamiltonian(first)
    sweep = np.abs(change).max() + np.abs(last.mu - first.mu).max(initial=0)
    width = max(min((lead.kT for lead in segment.device.leads), default=0.0), scales.coupling)
    turns = (segment.stop - segment.start) / segment.max_step
    if 8 * turns > _MOST_IN_DRIVE:  # Irrational steps do not lock onto the period of a drive.
        return np.sort(np.arange(_MOST_IN_DRIVE) * _GOLDEN % 1)
    # Rounded up, this gives a point for each width, and for each quarter radian of a sine.
    wanted = min(max(sweep / width, 8 * turns, 1), _MOST_IN_DRIVE / 2)
    count = 2 * round(_power_of_two(wanted))
    return np.arange(count) / count


def _fastest_oscillation(protocol: Protocol, space: Space, scales: Scales) -> float:
    """Return the range of energies, or the fastest Bohr frequency in ρ if that is more."""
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


def curve_times(protocol: Protocol, space: Space, scales: Scales) -> Array:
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
