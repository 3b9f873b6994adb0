"""What a device did, as plain numbers, so that a run can be repeated without that device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from hashlib import sha1

import numpy as np
from scipy.interpolate import CubicSpline

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot

_SAMPLES = 13  # in a smooth segment, and more for each `max_step` in it


@dataclass(frozen=True, eq=False)
class Recording:
    """The parameters before the first of some segments, and then in each of them.

    A row of `numbers` holds the μ's, the channels, and the `elements` of H and of the jump
    operators. A smooth segment has many rows, at times that crowd towards its ends like a cosine:
    √Γ is smooth on that scale even where Γ starts from zero.
    """

    segments: Array  # rows of start, stop, smooth, max_step, is_abrupt
    counts: Array  # of the rows of `numbers` in each
    numbers: Array
    elements: Array  # rows of operator (0 for H), row and column

    @classmethod
    def of(cls, before: Snapshot, segments: list[Segment]) -> "Recording":
        counts, snapshots = [], [before]
        for segment in segments:
            length = segment.stop - segment.start
            counts.append(
                math.ceil(_SAMPLES * (1 + length / segment.max_step)) if segment.smooth else 1
            )
            fractions = (1 - np.cos(np.linspace(0, np.pi, counts[-1]))) / 2
            snapshots += map(segment.at, (segment.start + length * fractions).tolist())
        device = before.device
        patterns = [device.hamiltonian.pattern([x.t for x in snapshots])]
        if device.is_dissipative:
            patterns += list(
                reduce(np.logical_or, (device.jumps.matrices(x.t) != 0 for x in snapshots))
            )
        elements = np.argwhere(patterns)
        numbers = []
        while snapshots:  # each is let go, with its matrices
            x = snapshots.pop()
            operators = np.concatenate([x.H[None], x.jumps])
            numbers.append(np.concatenate([x.mu, x.channels, operators[*elements.T]], axis=None))
        table = [(x.start, x.stop, x.smooth, x.max_step, x.is_abrupt) for x in segments]
        return cls(
            np.array(table, float).reshape(-1, 5),
            np.array(counts, int),
            np.array(numbers[::-1]),
            elements,
        )

    def before(self, device: Device, t: float) -> Snapshot:
        """Snapshots take the orbitals, and the leads' kT and bands, from `device`."""
        return _Recorded(device, t, self.numbers[0], self.elements)

    def replayed(self, device: Device) -> list[Segment]:
        rows = np.split(self.numbers[1:], np.cumsum(self.counts)[:-1])
        snapshot = partial(_Recorded, device, elements=self.elements)
        return [
            _Replayed(device, start, stop, bool(smooth), step, bool(abrupt), _curve(own), snapshot)
            for (start, stop, smooth, step, abrupt), own in zip(
                self.segments.tolist(), rows, strict=False
            )
        ]


class _Recorded(Snapshot):
    is_recorded = True

    def __init__(self, device: Device, t: float, numbers: Array, elements: Array) -> None:
        self.device, self.t, leads = device, t, len(device.leads)
        channels, entries = np.split(numbers[leads:], [numbers.size - leads - len(elements)])
        self.mu = numbers[:leads].real
        self.channels = channels.reshape(device.channel_lead.size, -1)
        size = math.prod(device.hamiltonian.dims)
        operators = np.zeros((elements[:, 0].max(initial=0) + 1, size, size), dtype=complex)
        operators[*elements.T] = entries
        self.H, self.jumps = operators[0], operators[1:]
        self.system_key = sha1(numbers[leads:].tobytes() + elements.tobytes()).digest()


@dataclass(frozen=True)
class _Replayed(Segment):
    curve: Callable[[float], Array]  # over the angle of the cosine
    snapshot: Callable[[float, Array], Snapshot]

    def at(self, t: float) -> Snapshot:
        fraction = (self.inside(t) - self.start) / (self.stop - self.start)
        return self.snapshot(self.inside(t), self.curve(math.acos(1 - 2 * fraction)))


def _curve(rows: Array) -> Callable[[float], Array]:
    if len(rows) == 1:
        return lambda angle: rows[0]
    return CubicSpline(np.linspace(0, np.pi, len(rows)), rows)
