"""What is done to a device and when it is looked at; all that follows without a grid."""

import math
from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.period import refuse_hopeless
from dynamics.device.recording import Recording
from dynamics.device.schedule import Segment, cut_into_segments, sample
from dynamics.device.smoothing import smoothed
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.grids.scales import Scales
from dynamics.hierarchy.space import Space
from dynamics.propagation.restart import Restart
from dynamics.waveforms.base import BEFORE

_OUTLINE = 1e-2


class Protocol:
    """The device from `origin` until the last of the output `times`.

    `snapshots` cover what its parameters do, and `final` is where they come to rest, if they do.
    If other devices had their turn first, the `past` holds what they did.
    """

    def __init__(
        self, device: Device, times: Array, origin: float = 0.0, past: Sequence[Recording] = ()
    ) -> None:
        self.device, self.times, self.origin, self.past = device, times, origin, list(past)
        self._replayed = [segment for recording in past for segment in recording.replayed(device)]
        self._takes_over = self._replayed[-1].stop if self._replayed else origin
        refuse_hopeless(device, times[-1] - origin)
        self.before = past[0].before(device, BEFORE) if past else Snapshot(device, origin or BEFORE)
        self._outline = smoothed(device, _OUTLINE, self._finest_energy, True)
        self.segments = self._replayed + cut_into_segments(self._outline, self._takes_over, times)
        self.final = final_snapshot(device)
        if self.final is None and len(self.segments) > 1 and not self.segments[-2].smooth:
            self.final = Snapshot(device, self.segments[-1].start)
        every = [self.before, *sample(self.segments), *([self.final] if self.final else [])]
        self.snapshots = list({snapshot.key: snapshot for snapshot in every}.values())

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
        """With long tables smoothed to `accuracy`."""
        if self._outline is self.device and start == self.origin:
            return self.segments
        device = smoothed(self.device, accuracy, self._finest_energy, sees_only_phases)
        return self._replayed + cut_into_segments(device, max(start, self._takes_over), self.times)

    def recorded(self, until: float, accuracy: float) -> list[Recording]:
        """The `past`, and what this device did after it."""
        device = smoothed(self.device, accuracy, self._finest_energy, False)
        segments = cut_into_segments(device, self._takes_over, np.array([until]))[:-1]
        return [*self.past, Recording.of(Snapshot(self.device, BEFORE), segments)]

    def has_made(self, restart: Restart) -> bool:
        """Whether the run that left `restart` had the same parameters."""
        return restart.history == self.history(restart.time)

    def history(self, until: float) -> str:
        """A fingerprint of the parameters from the start until the time `until`."""
        segments = cut_into_segments(self._outline, 0.0, np.array([until]))[:-1]
        digest = sha256(repr([(s.start, s.stop) for s in segments]).encode())
        for snapshot in [self.before, *sample(segments)]:
            digest.update(snapshot.key)
        return digest.hexdigest()

    @property
    def _finest_energy(self) -> float:
        coupling = self.before.coupling
        return min(coupling, *(lead.kT or coupling for lead in self.device.leads)) / 3
