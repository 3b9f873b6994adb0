"""What is done to a device during a run, and when it is looked at.

A `Protocol` holds all that can be worked out before any grid is chosen, so every solution of a job
shares one. It cuts time into *segments* at every edge of every waveform, so that the parameters are
constant within each one, or change smoothly. A *snapshot* is all parameters at one instant.

A run may be continued with another device. What the earlier devices did is then known from their
*recordings* (see `device/recording.py`), whose segments are replayed before those of the present
device. Times are in the device's unit.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.period import refuse_too_many_periods
from dynamics.device.recording import Recording, record
from dynamics.device.schedule import Segment, cut_into_segments, sample, smoothed
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.grids.scales import Scales, band_seen_from_mu
from dynamics.hierarchy.space import Space
from dynamics.propagation.restart import Restart
from dynamics.waveforms.base import BEFORE

# The accuracy to which long tables are smoothed for the *outline* of a device, which only serves to
# plan the run. A finer one would follow them more closely, with more segments and snapshots.
_OUTLINE_ACCURACY = 1e-2
# The most complex numbers in a recording that a continuation may never need, and in one that it
# will. More would let longer drives be continued freely, at the cost of larger result files.
_SMALL_RECORDING = 2**16
_LARGE_RECORDING = 2**26
_ROUNDING = 1e-12  # A Γ that changes by less than this share of the largest has not jumped.
_ROUGH_FIT = 0.1  # the accuracy of a band's fit that is enough to tell whether the band is wide


class Protocol:
    """The parameters of a `device` from the time `origin` until the last of the output `times`.

    Attributes:
        times: The sorted times at which the state is read.
        is_output: Which of those the user asked for; see `with_extra_times`.
        past: The recordings of any devices that had their turn before this one.
        takes_over: The time at which this device's turn starts.
        segments: The segments of the whole run, with any long tables only in outline. The last one
            has no length, and holds the parameters at the last time.
        before: The parameters before the run starts.
        final: The parameters at which the device comes to rest. If it never does, they are those at
            the last time, provided that the run ends in a constant segment, and otherwise None.
        snapshots: Distinct snapshots that sample all that the parameters do.
    """

    def __init__(
        self, device: Device, times: Array, origin: float = 0.0, past: Sequence[Recording] = ()
    ) -> None:
        self.device = device
        self.times = times
        self.origin = origin
        self.past = list(past)
        self.is_output = np.ones(times.size, bool)
        self._replayed = [segment for recording in past for segment in recording.replayed(device)]
        self.takes_over = self._replayed[-1].stop if self._replayed else origin
        refuse_too_many_periods(device, times[-1] - origin)
        self.before = past[0].before(device, BEFORE) if past else Snapshot(device, origin or BEFORE)
        # This is the device itself, unless that has long tables.
        self._outline = smoothed(
            device, _OUTLINE_ACCURACY, self._finest_energy, sees_only_phases=True
        )
        self.segments = self._replayed + self._segments_of_turn(self._outline, origin, times)
        self.final = final_snapshot(device)
        if self.final is None and len(self.segments) > 1 and not self.segments[-2].smooth:
            self.final = Snapshot(device, self.segments[-1].start)
        snapshots = [self.before, *sample(self.segments)]
        if self.final:
            snapshots.append(self.final)
        self.snapshots = list({snapshot.key: snapshot for snapshot in snapshots}.values())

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

    def merged_rows(self, values: Mapping[str, Array]) -> Array:
        """Return the rows of a solution in the order of `times`, as far as they go.

        `values["trace"]` has a row for each output time, and any `values["between"]` has one for
        each extra time.
        """
        trace = values["trace"]
        between = values.get("between", trace[:0])
        is_output = self.is_output[: len(trace) + len(between)]
        rows = np.empty((is_output.size, trace.shape[1]), dtype=trace.dtype)
        rows[is_output] = trace
        rows[~is_output] = between
        return rows

    def scales(self, space: Space) -> Scales:
        """Return the energy scales of the run, in which a time t counts as the energy ħ/t.

        The times that matter are the length of the run, the shortest wait from a jump of the
        parameters to an output, and the time in which the fastest drive changes.
        """
        hbar = self.device.units.hbar
        abrupt_starts = [segment.start for segment in self.segments[:-1] if segment.is_abrupt]
        jumps = np.array(abrupt_starts or [self.origin])
        latest_jump = np.maximum(np.searchsorted(jumps, self.times) - 1, 0)
        waits = self.times - jumps[latest_jump]
        return space.scales(
            self.snapshots,
            duration=(self.times[-1] - self.origin) / hbar,
            shortest=waits[waits > 0].min(initial=math.inf) / hbar,
            drive=2 * hbar / min(segment.max_step for segment in self.segments),
        )

    def segments_from(self, start: float, accuracy: float, sees_only_phases: bool) -> list[Segment]:
        """Return the segments from the time `start` on, with long tables smoothed to `accuracy`.

        With `sees_only_phases`, the results depend on a tabulated energy E only through its phase
        ∫E dt/ħ, which allows more smoothing.
        """
        if self._outline is self.device and start == self.origin:
            return self.segments
        replayed = [
            replace(segment, start=max(segment.start, start))
            for segment in self._replayed
            if segment.stop > start
        ]
        device = smoothed(self.device, accuracy, self._finest_energy, sees_only_phases)
        return replayed + self._segments_of_turn(device, start, self.times)

    def recorded(
        self, until: float, accuracy: float, is_one_body: bool, is_needed: bool
    ) -> list[Recording]:
        """Return the `past`, and what this device did after it, up to the time `until`.

        `is_needed` says that every continuation will have to repeat the run from its start. Without
        that, a costly recording is not made. The list is empty whenever none is made. With
        `is_one_body`, the one-particle Hamiltonian is recorded instead of the many-body one.
        """
        has_long_tables = self._outline is not self.device
        if has_long_tables and not is_needed:
            return []
        device = smoothed(self.device, accuracy, self._finest_energy, sees_only_phases=False)
        if has_long_tables or until != self.times[-1]:
            segments = self._segments_of_turn(device, self.origin, np.array([until]))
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

    def is_the_device_of(self, restart: Restart) -> bool:
        """Tell whether the run that left `restart` had the same parameters."""
        return restart.history == self.history(restart.time)

    def history(self, until: float) -> str:
        """Return a fingerprint of the parameters from the start until the time `until`."""
        segments = cut_into_segments(self._outline, 0.0, np.array([until]))[:-1]
        spans = [(segment.start, segment.stop) for segment in segments]
        digest = sha256(repr(spans).encode())
        for snapshot in [self.before, *sample(segments)]:
            digest.update(snapshot.key)
        return digest.hexdigest()

    def _segments_of_turn(self, device: Device, start: float, times: Array) -> list[Segment]:
        """Return the segments of `device` from `start` on, but not before it takes over."""
        return cut_into_segments(device, max(start, self.takes_over), times)

    @property
    def _finest_energy(self) -> float:
        """The energy against which a smoothed or recorded level must be accurate.

        It is a third of the least of Γ and the leads' nonzero temperatures.
        """
        coupling = self.before.coupling
        return min([coupling, *(lead.kT or coupling for lead in self.device.leads)]) / 3


def heat_has_no_limit(protocol: Protocol, is_sudden: bool) -> Array:
    """Return a mask, as (time, lead), of the heat currents that have no finite value.

    Whenever a coupling changes, the heat current grows with the bandwidth, so in a wide band it has
    no limit. That happens while a waveform moves a Γ, and where a new device takes over with
    another Γ. A start without correlations `is_sudden`: it switches every coupling on at t = 0.
    """
    times = protocol.times
    leads = protocol.device.leads
    mask = np.zeros((times.size, len(leads)), bool)
    handed_over = protocol.before_taking_over
    taken_over = Snapshot(protocol.device, protocol.takes_over)
    for index, lead in enumerate(leads):
        is_wide = band_seen_from_mu(lead, protocol.before.mu[index], _ROUGH_FIT).flat
        if not is_wide:
            continue
        is_unbounded = mask[:, index]  # a view
        is_unbounded |= (times == 0) & is_sudden
        jump = np.abs(taken_over.gamma(index) - handed_over.gamma(index)).max()
        is_unbounded |= (times == protocol.takes_over) & (jump > _ROUNDING * taken_over.coupling)
        distinct_waveforms = {id(waveform): waveform for waveform in lead.modulation}
        for waveform in distinct_waveforms.values():
            for start, stop, _ in waveform.motions(np.append(protocol.origin, times)):
                first = np.searchsorted(times, start)
                is_unbounded[first : np.searchsorted(times, stop, "right")] = True
    return mask
