"""What a device did, as plain numbers, so that a run can be repeated without that device.

A run that is continued with another device may need more than its saved state holds, such as finer
grids. It is then repeated from t = 0, and a `Recording` stands in for the earlier device.

A *segment* is a stretch of time over which the parameters are constant or change smoothly, and a
*snapshot* holds them at one instant. A smooth segment is stored as samples, and replayed from a
spline through them. A *channel* is one combination of orbitals that a lead couples to.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from hashlib import sha1

import numpy as np
from scipy.interpolate import make_interp_spline

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot, channel_terms
from dynamics.waveforms.base import BEFORE

# A smooth segment starts with so many samples, and as many more for each `max_step` in it. With a
# spline of this degree, they give a sine to about 1e-7 of its amplitude.
_SAMPLES = 13
_DEGREE = 7
# The error of that spline is at most about this share of the samples' eighth difference. That holds
# for smooth curves and for kinks.
_ERROR_OF_DIFFERENCE = 1e-2


@dataclass(frozen=True, eq=False)
class Recording:
    """The parameters before t = 0, and then in each of some segments of time.

    A row of `numbers` holds the chemical potentials, the channels, and the `elements` of H and of
    the jump operators. A constant segment has one row. A smooth one has many, at times that crowd
    towards its ends like a cosine: √Γ is smooth on that scale even where Γ starts from zero.
    """

    segments: Array  # (segment, 5): start, stop, smooth, max_step and is_abrupt
    counts: Array  # (segment,): how many rows of `numbers` each segment has
    numbers: Array  # (1 + Σ counts, parameter)
    elements: Array  # (element, 3): the operator (0 for H), the row and the column
    is_one_body: bool = False  # If so, the elements are those of h in H = Σ h_μν a†_μ a_ν.
    error: float = 0.0  # The relative error with which the samples give the parameters.

    def before(self, device: Device, t: float) -> Snapshot:
        """Return the parameters before t = 0. The orbitals, kT and bands are those of `device`."""
        return _Recorded(device, self, t, self.numbers[0])

    def replayed(self, device: Device) -> list[Segment]:
        """Return segments whose snapshots have the recorded parameters."""
        samples = np.split(self.numbers[1:], np.cumsum(self.counts)[:-1])
        snapshot = partial(_Recorded, device, self)
        segments: list[Segment] = []
        for row, segment_samples in zip(self.segments.tolist(), samples, strict=False):
            start, stop, smooth, max_step, is_abrupt = row
            curve = _interpolation(segment_samples, start, stop)
            segments.append(
                _Replayed(
                    device, start, stop, bool(smooth), max_step, bool(is_abrupt), curve, snapshot
                )
            )
        return segments

    def with_more_channels(self, channel_counts: Sequence[int], device: Device) -> "Recording":
        """Return the recording with as many channels in each lead as the `device` has.

        The recorded leads had `channel_counts` channels. Each new one was closed in the past, so it
        gets columns of zeros, after those of its lead's other channels.
        """
        orbitals = len(device.hamiltonian.orbitals)
        added = np.subtract([lead.channel_count for lead in device.leads], channel_counts)
        ends = len(device.leads) + orbitals * np.cumsum(channel_counts, dtype=int)
        places = np.repeat(ends, orbitals * added.astype(int))
        return replace(self, numbers=np.insert(self.numbers, places, 0, axis=1))


def record(
    device: Device,
    segments: Sequence[Segment],
    *,
    is_one_body: bool,
    energy: float,
    accuracy: float,
    most_numbers: float,
) -> Recording | None:
    """Return a recording of the `device` in these `segments`, or None if it would be too large.

    Smooth segments get more samples until their error is below `accuracy`, or until that would take
    over `most_numbers`. An error in H or in a chemical potential counts relative to `energy`.
    """
    counts = [_first_count(segment) for segment in segments]
    if sum(counts) > most_numbers:
        return None
    times = [_sample_times(segment, count) for segment, count in zip(segments, counts, strict=True)]
    sampler = _Sampler(device, np.concatenate([[BEFORE], *times]), is_one_body)
    most_rows = most_numbers / max(sampler.width, 1)
    if sum(counts) > most_rows:
        return None
    rows = [sampler.numbers(np.array([BEFORE]))]
    error = 0.0
    for index, segment in enumerate(segments):
        samples = sampler.numbers(times[index])
        while (segment_error := sampler.error(samples, energy)) > accuracy:
            if sum(counts) + counts[index] > most_rows:
                break
            counts[index] *= 2
            samples = sampler.numbers(_sample_times(segment, counts[index]))
        rows.append(samples)
        error = max(error, segment_error)
    table = [
        (segment.start, segment.stop, segment.smooth, segment.max_step, segment.is_abrupt)
        for segment in segments
    ]
    return Recording(
        segments=np.array(table, float).reshape(-1, 5),
        counts=np.array(counts, int),
        numbers=np.concatenate(rows),
        elements=sampler.elements,
        is_one_body=is_one_body,
        error=error,
    )


def _first_count(segment: Segment) -> int:
    """Return how many samples a segment gets before its error is looked at."""
    if not segment.smooth:
        return 1
    return math.ceil(_SAMPLES * (1 + (segment.stop - segment.start) / segment.max_step))


def _sample_times(segment: Segment, count: int) -> Array:
    """Return so many times within the segment, which crowd towards its ends like a cosine."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    times = segment.start + (segment.stop - segment.start) * fractions
    return np.minimum(times, segment.inside(segment.stop))


class _Sampler:
    """A sampler gives a device's parameters at many times, as the rows of `Recording.numbers`.

    Where it can, it samples only the waveforms, and multiplies them by their constant matrices.
    The elements that it keeps are those which are nonzero at any of the `times`.
    """

    def __init__(self, device: Device, times: Array, is_one_body: bool) -> None:
        self._device = device
        self._channel_terms = channel_terms(device)
        hamiltonian = device.hamiltonian
        self._matrix_at = hamiltonian.one_body if is_one_body else hamiltonian.matrix
        self._terms = None if is_one_body else hamiltonian.driven_terms()
        if self._terms is None:
            patterns = [_nonzero_at_any(self._matrix_at, times)]
        else:
            patterns = [np.any([matrix != 0 for _, matrix in self._terms], axis=0)]
        if device.is_dissipative:
            patterns += list(_nonzero_at_any(device.jumps.matrices, self._jump_times(times)))
        self.elements = np.argwhere(patterns)
        self._channel_width = self._channel_terms[0][1].size
        self.width = len(device.leads) + self._channel_width + len(self.elements)

    def numbers(self, times: Array) -> Array:
        """Return the parameters as (time, parameter)."""
        mu = np.reshape([lead.mu.sampled(times) for lead in self._device.leads], (-1, times.size))
        channels = sum(
            np.outer(np.sqrt(np.maximum(waveform.sampled(times), 0)), rows)
            for waveform, rows in self._channel_terms
        )
        parts = [mu.T, channels, self._hamiltonian(times), self._jumps(times)]
        return np.concatenate(parts, axis=1, dtype=complex)

    def error(self, samples: Array, energy: float) -> float:
        """Estimate the relative error of a spline through these `samples` of one segment."""
        if len(samples) == 1:
            return 0.0
        errors = _ERROR_OF_DIFFERENCE * np.abs(np.diff(samples, _DEGREE + 1, axis=0)).max(axis=0)
        leads = len(self._device.leads)
        in_hamiltonian = np.count_nonzero(self.elements[:, 0] == 0)
        channels = slice(leads, leads + self._channel_width)
        jumps = slice(channels.stop + in_hamiltonian, None)
        # Channels and jump operators are square roots of rates, and each kind has its own scale.
        amplitudes = [np.abs(samples[:, kind]).max(initial=0) for kind in (channels, jumps)]
        # A device with no lead has no width to give as `energy`, so its largest rate stands in.
        scales = np.full(self.width, energy or max(amplitudes) ** 2 or 1.0)
        scales[channels] = amplitudes[0] or 1.0
        scales[jumps] = amplitudes[1] or 1.0
        return float(np.max(errors / scales, initial=0))

    def _hamiltonian(self, times: Array) -> Array:
        """Return the recorded elements of H, or of the one-body h, as (time, element)."""
        _, rows, columns = self.elements[self.elements[:, 0] == 0].T
        if self._terms is None:
            return np.array([self._matrix_at(t)[rows, columns] for t in times.tolist()])
        terms = [
            np.outer(waveform.sampled(times), matrix[rows, columns])
            for waveform, matrix in self._terms
        ]
        return np.sum(terms, axis=0)

    def _jumps(self, times: Array) -> Array:
        """Return the recorded elements of the jump operators, as (time, element)."""
        operators, rows, columns = self.elements[self.elements[:, 0] > 0].T
        if not operators.size:
            return np.zeros((times.size, 0))
        matrices = map(self._device.jumps.matrices, self._jump_times(times).tolist())
        entries = [jumps[operators - 1, rows, columns] for jumps in matrices]
        return np.broadcast_to(entries, (times.size, operators.size))

    def _jump_times(self, times: Array) -> Array:
        return times if self._device.jumps_move else times[:1]


def _nonzero_at_any(matrix_at: Callable[[float], Array], times: Array) -> Array:
    return reduce(np.logical_or, (matrix_at(t) != 0 for t in times.tolist()))


class _Recorded(Snapshot):
    """A snapshot whose parameters are one row of `numbers` from a `recording`."""

    is_recorded = True

    def __init__(self, device: Device, recording: Recording, t: float, numbers: Array) -> None:
        self.device = device
        self.t = t
        leads = len(device.leads)
        orbitals = len(device.hamiltonian.orbitals)
        elements = recording.elements
        channels, entries = np.split(numbers[leads:], [numbers.size - leads - len(elements)])
        self.mu = numbers[:leads].real
        self.channels = channels.reshape(-1, orbitals)
        size = orbitals if recording.is_one_body else math.prod(device.hamiltonian.dims)
        self._operators = np.zeros((elements[:, 0].max(initial=0) + 1, size, size), dtype=complex)
        self._operators[*elements.T] = entries
        self._is_one_body = recording.is_one_body
        self.system_key = sha1(numbers[leads:].tobytes() + elements.tobytes()).digest()

    @property
    def is_dissipative(self) -> bool:
        return len(self._operators) > 1

    @cached_property
    def h(self) -> Array:
        assert self._is_one_body, "a run that has been many-body stays so"
        return self._operators[0]

    @cached_property
    def H(self) -> Array:
        if not self._is_one_body:
            return self._operators[0]
        annihilators = self.device.hamiltonian.annihilators
        mixed = np.tensordot(self.h, annihilators, 1)
        return np.tensordot(annihilators.conj(), mixed, ([0, 1], [0, 1]))

    @cached_property
    def jumps(self) -> Array:
        return np.zeros((0, *self.H.shape)) if self._is_one_body else self._operators[1:]


@dataclass(frozen=True)
class _Replayed(Segment):
    """A segment of a recording. `curve` gives the row of numbers at a time."""

    curve: Callable[[float], Array]
    snapshot: Callable[[float, Array], Snapshot]

    is_recorded = True

    def at(self, t: float) -> Snapshot:
        return self.snapshot(self.inside(t), self.curve(self.inside(t)))


def _interpolation(samples: Array, start: float, stop: float) -> Callable[[float], Array]:
    """Return the parameters as a function of time, from the samples of one segment."""
    if len(samples) == 1:
        return lambda t: samples[0]
    # The first sample is subtracted, so that a constant parameter is reproduced to the last digit.
    angles = np.linspace(0, np.pi, len(samples))
    changes = make_interp_spline(angles, samples - samples[0], k=_DEGREE)
    return lambda t: samples[0] + changes(math.acos(1 - 2 * (t - start) / (stop - start)))
