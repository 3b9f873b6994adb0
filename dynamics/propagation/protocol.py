"""What is done to a device and when it is looked at; all that follows without a grid."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.period import refuse_hopeless
from dynamics.device.recording import Recording, record
from dynamics.device.schedule import Segment, cut_into_segments, sample, smoothed
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.grids.scales import Scales, band_seen_from_mu
from dynamics.hierarchy.space import Space
from dynamics.propagation.restart import Restart
from dynamics.waveforms.base import BEFORE

_OUTLINE = 1e-2
# The most complex numbers in a recording that a continuation may never need, and in one that it
# will. More would let longer drives be continued freely, at the cost of larger result files.
_SMALL_RECORDING = 2**16
_LARGE_RECORDING = 2**26


class Protocol:
    """The device from `origin` until the last of the output `times`.

    `snapshots` cover what its parameters do, and `final` is where they come to rest, if they do.
    If other devices had their turn first, the `past` holds what they did, and this device
    `takes_over` when that ends.
    """

    def __init__(
        self, device: Device, times: Array, origin: float = 0.0, past: Sequence[Recording] = ()
    ) -> None:
        self.device, self.times, self.origin, self.past = device, times, origin, list(past)
        self.is_output = np.ones(times.size, bool)
        self._replayed = [segment for recording in past for segment in recording.replayed(device)]
        self.takes_over = self._replayed[-1].stop if self._replayed else origin
        refuse_hopeless(device, times[-1] - origin)
        self.before = past[0].before(device, BEFORE) if past else Snapshot(device, origin or BEFORE)
        self._outline = smoothed(device, _OUTLINE, self._finest_energy, True)
        self.segments = self._replayed + self._own_segments(self._outline, origin, times)
        self.final = final_snapshot(device)
        if self.final is None and len(self.segments) > 1 and not self.segments[-2].smooth:
            self.final = Snapshot(device, self.segments[-1].start)
        every = [self.before, *sample(self.segments), *([self.final] if self.final else [])]
        self.snapshots = list({snapshot.key: snapshot for snapshot in every}.values())

    @property
    def before_taking_over(self) -> Snapshot:
        """The parameters at the last instant before this device's turn."""
        return self._replayed[-1].at(self.takes_over) if self._replayed else self.before

    def with_extra_times(self, extra: Array) -> "Protocol":
        """Return a copy that is also read at these times, which `is_output` marks as not shown."""
        protocol = copy.copy(self)
        protocol.times = np.union1d(self.times, extra)
        protocol.is_output = np.isin(protocol.times, self.times)
        return protocol

    def in_order(self, values: Mapping[str, Array]) -> Array:
        """Merge the rows of the "trace" with any "between" its outputs, as far as they go."""
        trace = values["trace"]
        between = values.get("between", trace[:0])
        is_output = self.is_output[: len(trace) + len(between)]
        rows = np.empty((is_output.size, trace.shape[1]), dtype=trace.dtype)
        rows[is_output] = trace
        rows[~is_output] = between
        return rows

    def scales(self, space: Space) -> Scales:
        hbar = self.device.units.hbar
        starts = np.array([x.start for x in self.segments[:-1] if x.is_abrupt] or [self.origin])
        gaps = self.times - starts[np.maximum(np.searchsorted(starts, self.times) - 1, 0)]
        return space.scales(
            self.snapshots,
            duration=(self.times[-1] - self.origin) / hbar,
            shortest=gaps[gaps > 0].min(initial=math.inf) / hbar,
            drive=2 * hbar / min(segment.max_step for segment in self.segments),
        )

    def segments_from(self, start: float, accuracy: float, sees_only_phases: bool) -> list[Segment]:
        """Return the segments from the time `start` on, with long tables smoothed to `accuracy`."""
        if self._outline is self.device and start == self.origin:
            return self.segments
        replayed = [
            replace(segment, start=max(segment.start, start))
            for segment in self._replayed
            if segment.stop > start
        ]
        device = smoothed(self.device, accuracy, self._finest_energy, sees_only_phases)
        return replayed + self._own_segments(device, start, self.times)

    def recorded(
        self, until: float, accuracy: float, is_one_body: bool, is_needed: bool
    ) -> list[Recording]:
        """Return the `past`, and what this device did after it, up to the time `until`.

        Unless every continuation `is_needed` to repeat the run, a record that would be costly is
        not made, and the list is empty.
        """
        has_long_tables = self._outline is not self.device
        if has_long_tables and not is_needed:
            return []
        device = smoothed(self.device, accuracy, self._finest_energy, False)
        if has_long_tables or until != self.times[-1]:
            segments = self._own_segments(device, self.origin, np.array([until]))
        else:
            segments = self.segments[len(self._replayed) :]
        recording = record(
            device,
            segments[:-1],
            is_one_body=is_one_body,
            energy=self._finest_energy,
            accuracy=accuracy,
            most_numbers=_LARGE_RECORDING if is_needed else _SMALL_RECORDING,
        )
        if recording is None:
            return []
        if has_long_tables:
            recording = replace(recording, error=max(recording.error, accuracy))
        return [*self.past, recording]

    def has_made(self, restart: Restart) -> bool:
        """Tell whether the run that left `restart` had the same parameters."""
        return restart.history == self.history(restart.time)

    def history(self, until: float) -> str:
        """Return a fingerprint of the parameters from the start until the time `until`."""
        segments = cut_into_segments(self._outline, 0.0, np.array([until]))[:-1]
        digest = sha256(repr([(s.start, s.stop) for s in segments]).encode())
        for snapshot in [self.before, *sample(segments)]:
            digest.update(snapshot.key)
        return digest.hexdigest()

    def _own_segments(self, device: Device, start: float, times: Array) -> list[Segment]:
        return cut_into_segments(device, max(start, self.takes_over), times)

    @property
    def _finest_energy(self) -> float:
        coupling = self.before.coupling
        return min([coupling, *(lead.kT or coupling for lead in self.device.leads)]) / 3


# The instants at which a wide band's heat current is not finite.

_ROUNDING = 1e-12


def heat_has_no_limit(protocol: Protocol, is_sudden: bool) -> Array:
    """As (output time, lead). It grows with the bandwidth whenever a coupling changes.

    A start without correlations `is_sudden`: it switches every coupling on at t = 0.
    """
    times, leads = protocol.times, protocol.device.leads
    found = np.zeros((times.size, len(leads)), bool)
    handed_over = protocol.before_taking_over
    taken_over = Snapshot(protocol.device, protocol.takes_over)
    for index, (own, lead) in enumerate(zip(found.T, leads, strict=True)):
        if band_seen_from_mu(lead, protocol.before.mu[index], 0.1).flat:
            own |= (times == 0) & is_sudden
            jump = np.abs(taken_over.gamma(index) - handed_over.gamma(index)).max()
            own |= (times == protocol.takes_over) & (jump > _ROUNDING * taken_over.coupling)
            for waveform in {id(x): x for x in lead.modulation}.values():
                for start, stop, _ in waveform.motions(np.append(protocol.origin, times)):
                    own[np.searchsorted(times, start) : np.searchsorted(times, stop, "right")] = (
                        True
                    )
    return found
