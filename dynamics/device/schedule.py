"""Cut a run at every edge of its waveforms."""

import math
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, require_fixed_mu, waveforms_of
from dynamics.device.snapshot import Snapshot

_SAMPLES = 33


@dataclass(frozen=True)
class Segment:
    """A stretch over which the parameters are constant, or change smoothly."""

    device: Device
    start: float
    stop: float
    smooth: bool
    max_step: float
    is_abrupt: bool  # whether it starts with a jump, or is the first

    is_recorded = False  # If it is, an earlier device set its parameters, and `device` did not.

    def inside(self, t: float) -> float:
        """The time whose parameters hold at `t`, if either end is reached from within."""
        return min(max(t, self.start), math.nextafter(self.stop, self.start))

    def at(self, t: float) -> Snapshot:
        return Snapshot(self.device, self.inside(t))

    @property
    def typical(self) -> float:
        """A time at which the parameters are about their mean: a sine's is where it starts."""
        return (
            self.start
            if 6 * self.max_step < self.stop - self.start
            else (self.start + self.stop) / 2
        )

    @property
    def middle(self) -> Snapshot:
        return self.at((self.start + self.stop) / 2)


def cut_into_segments(device: Device, start: float, times: Array) -> list[Segment]:
    """Segments from `start` to the last of `times`, ending with one of no length at that time."""
    span = np.append(start, times)
    for lead in device.leads:
        if lead.band_centre is not None:
            require_fixed_mu(lead, span)
    found = [motion for waveform in waveforms_of(device) for motion in waveform.motions(span)]
    motions = np.array(found).reshape(-1, 3)
    edges = np.unique(np.clip(np.append(motions[:, :2], span[[0, -1]]), start, span[-1]))
    smooth, max_step = np.zeros(edges.size, bool), np.full(edges.size, math.inf)
    for begin, end, step in motions:
        covered = slice(*np.minimum(np.searchsorted(edges, [begin, end]), edges.size - 1))
        smooth[covered] = True
        max_step[covered] = np.minimum(max_step[covered], step)
    stops = np.append(edges[1:], edges[-1])
    abrupt = np.isin(edges, np.append(motions[motions[:, 0] == motions[:, 1], 0], start))
    columns = (array.tolist() for array in (edges, stops, smooth, max_step, abrupt))
    return [Segment(device, *row) for row in zip(*columns, strict=True)]


def sample(segments: list[Segment]) -> list[Snapshot]:
    """Snapshots that cover what the parameters do during the segments."""
    count = max(3, _SAMPLES // max(1, sum(segment.smooth for segment in segments) // 4))
    # An irrational spacing does not lock onto a periodic drive.
    fractions = np.append([0, 1], np.arange(1, count - 1) * (math.sqrt(5) - 1) / 2 % 1).tolist()
    return [
        segment.at(segment.start + fraction * (segment.stop - segment.start))
        for segment in segments
        for fraction in (fractions if segment.smooth else [0.5])
    ]
