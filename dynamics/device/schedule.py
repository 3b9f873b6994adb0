"""Cut a run at every edge of its waveforms."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dynamics.arrays import Array
from dynamics.device.device import Device, require_fixed_mu, waveforms_of
from dynamics.device.snapshot import Snapshot, with_waveforms
from dynamics.waveforms.base import Motion, Waveform
from dynamics.waveforms.shapes import Table, cycle_start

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


# Long tables as a few polynomials, so that a run need not stop at each of their rows.

_LONG = 100  # rows
_DEGREE = 10
_FEWEST_ROWS = 2 * _DEGREE
_POWERS = np.array(
    [np.pad(legendre.leg2poly([0] * n + [1]), (0, _DEGREE - n)) for n in range(_DEGREE + 1)]
)


def smoothed(device: Device, accuracy: float, energy: float, sees_only_phases: bool) -> Device:
    """The device with each long table replaced, to `accuracy`.

    A curve may differ from its table by that part of `energy`. If the results see energies only
    through the phases that they leave, it is enough that the phases agree.
    """
    tables = [x for x in waveforms_of(device) if isinstance(x, Table) and x.times.size > _LONG]
    if not tables:
        return device
    rates = [*device.jumps.waveforms, *(x for lead in device.leads for x in lead.modulation)]
    relative = {id(part) for waveform in rates for part in waveform.parts()}
    terms = [] if device.run_file else device.hamiltonian.driven_terms() or []
    sizes = {id(part): np.abs(matrix).max() for x, matrix in terms for part in x.parts()}
    replacements: dict[int, Waveform] = {}
    for table in tables:
        if id(table) in relative:
            limits = accuracy * np.abs(table.values).max() / 3, 0.0
        else:
            allowed = accuracy / (sizes.get(id(table)) or 1.0)
            limits = allowed * energy, allowed * device.units.hbar * sees_only_phases
        replacements[id(table)] = Smoothed(table, *limits, id(table) in relative)
    return with_waveforms(device, replacements)


class Smoothed(Table):
    """Stretches of rows are replaced by their least-squares polynomials.

    Each stays within `deviation` of the table, or its integral within `area` of the table's.
    """

    def __init__(self, table: Table, deviation: float, area: float, positive: bool) -> None:
        self._table, self._limits, self._positive = table, (deviation, area), positive
        vars(self).update(vars(table))
        bounds = np.flatnonzero(np.diff(np.diff(table.values) != 0, prepend=False, append=False))
        self._pieces = [piece for ends in bounds.reshape(-1, 2) for piece in self._fitted(*ends)]
        self._starts = [float(table.times[first]) for first, _, _ in self._pieces]
        self._stops = [float(table.times[last]) for _, last, _ in self._pieces]
        kept = np.ones(table.times.size, bool)
        for first, last, _ in self._pieces:
            kept[first + 1 : last] = False
        # `motions` then lists one for each piece, provided that its ends seem to differ.
        changes = np.append(0, np.cumsum(np.diff(table.values) != 0))[kept]
        self._outline = Table(
            table.times[kept] - table.start, changes, table.period, start=table.start
        )

    def __call__(self, t: float) -> float:
        folded = self.folded(t)
        index = bisect_right(self._starts, folded) - 1
        if index < 0 or not folded < self._stops[index]:
            return self._table(t)
        start, stop, value = self._starts[index], self._stops[index], 0.0
        x = (2 * folded - start - stop) / (stop - start)
        for coefficient in self._pieces[index][2]:
            value = value * x + coefficient
        return value

    def motions(self, times: Array) -> list[Motion]:
        found, seamless = [], self.values[0] == self.values[-1]
        for start, stop, _ in self._outline.motions(times):
            middle = self.folded((start + stop) / 2)
            index = bisect_right(self._starts, middle) - 1
            curved = start < stop and index >= 0 and middle < self._stops[index]
            if start < stop or not seamless:
                found.append(Motion(start, stop, (stop - start) / 3 if curved else math.inf))
        return found

    def folded(self, t: float) -> float:
        """The same instant of the first cycle."""
        if self._cycle and self._origin < t < math.inf:
            return self._origin + (t - cycle_start(t, self._origin, self._cycle))
        return t

    def _fitted(self, first: int, last: int) -> Iterator[tuple[int, int, list[float]]]:
        if last - first < _FEWEST_ROWS:
            return
        rows = slice(first, last + 1)
        # Simpson's rule, on the rows and the points between them.
        times, values = (_with_middles(x[rows]) for x in (self.times, self.values))
        gaps, weights = np.diff(times[::2]), np.zeros(times.size)
        weights[1::2] = 4 * gaps
        weights[::2] = np.append(gaps, 0) + np.append(0, gaps)
        design = legendre.legvander((2 * times - times[0] - times[-1]) / np.ptp(times), _DEGREE)
        weighted = design.T * weights
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ values)[0]
        misses = design @ coefficients - values
        areas = np.cumsum(gaps * (misses[:-1:2] + 4 * misses[1::2] + misses[2::2])) / 6
        area = np.abs(areas).max() + np.abs(gaps * misses[1::2]).max()
        close = np.abs(misses).max() <= self._limits[0] or area <= self._limits[1]
        negative = self._positive and (values + misses).min() <= self._limits[0]
        if close and not negative and gaps.max() < np.ptp(times) / _DEGREE:
            yield first, last, (coefficients @ _POWERS)[::-1].tolist()
        else:
            yield from self._fitted(first, (first + last) // 2)
            yield from self._fitted((first + last) // 2, last)


def _with_middles(values: Array) -> Array:
    return np.interp(np.arange(2 * values.size - 1) / 2, np.arange(values.size), values)
