"""Cut a run into segments at every edge of its waveforms, so that no integrator steps over one.

A waveform lists its *motions*: the spans of time in which it changes. A motion that stops where it
starts is a jump. An *edge* is either end of a motion. Within a `Segment`, between two edges, the
parameters are constant or change smoothly. A `Snapshot` holds them at one instant.

Every row of a table is an edge, so a measured trace would stop the integrator at each of its rows.
`smoothed` therefore replaces a long table by a few polynomials:

1. Fit a least-squares polynomial to a stretch of rows over which the table keeps changing.
2. If it is not close enough to the table, halve the stretch and try each half.
3. Leave a stretch as it is once it has too few rows to gain anything.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dynamics.arrays import GOLDEN_FRACTION, Array
from dynamics.device.device import Device, require_fixed_mu, waveforms_of
from dynamics.device.snapshot import Snapshot, with_waveforms
from dynamics.waveforms.base import Motion, Waveform
from dynamics.waveforms.shapes import Table, cycle_start

# A smooth segment is surveyed in so many snapshots, or in fewer if there are many such segments.
# More would come closer to the extremes of the parameters, but each has to be built and examined.
_SNAPSHOTS_PER_SEGMENT = 33
# A segment that is longer than so many of its `max_step` counts as oscillating. For a sine that is
# about two periods.
_STEPS_OF_AN_OSCILLATION = 6

# A table is smoothed only if it has more rows than this. A shorter one is cheap to follow exactly.
_LONG_TABLE = 100
# A higher degree covers more rows with one polynomial, but loses more digits to rounding.
_DEGREE = 10
# A shorter stretch is left as it is: it would save few stops, and barely determine its polynomial.
_FEWEST_ROWS = 2 * _DEGREE
# An integrator takes at least so many steps on a polynomial. Fewer could pass over its wiggles.
_STEPS_PER_PIECE = 3
# Row n holds the coefficients of 1, x, x², … in the Legendre polynomial P_n(x).
_LEGENDRE_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly([0] * n + [1]), (0, _DEGREE - n)) for n in range(_DEGREE + 1)]
)


@dataclass(frozen=True)
class Segment:
    """A stretch of time over which a device's parameters are constant, or change smoothly."""

    device: Device
    start: float
    stop: float
    smooth: bool  # True if the parameters change smoothly, and False if they are constant.
    max_step: float  # An integrator that takes longer steps could miss a feature.
    is_abrupt: bool  # True if the segment starts with a jump, or is the first.

    # A run can be continued with another device. The segments before that cut are then replayed
    # from a record (see `recording.py`), and their parameters are not those of `device`.
    is_recorded = False

    def inside(self, t: float) -> float:
        """Return `t`, moved if need be to the nearest time with `start` ≤ t < `stop`.

        At `stop` itself, a waveform that jumps there already has the next segment's value.
        """
        return min(max(t, self.start), math.nextafter(self.stop, self.start))

    def at(self, t: float) -> Snapshot:
        """Return the parameters at the time `t`, with either end approached from within."""
        return Snapshot(self.device, self.inside(t))

    @property
    def typical(self) -> float:
        """A time at which the parameters are near their mean over the segment.

        That is the middle, unless the segment oscillates. It is then the start, where a sine
        without a phase has its mean value.
        """
        oscillates = _STEPS_OF_AN_OSCILLATION * self.max_step < self.stop - self.start
        return self.start if oscillates else (self.start + self.stop) / 2

    @property
    def middle(self) -> Snapshot:
        """The parameters halfway through the segment."""
        return self.at((self.start + self.stop) / 2)


def cut_into_segments(device: Device, start: float, times: Array) -> list[Segment]:
    """Return the segments of a run from `start` to the last of the output `times`.

    The list ends with a segment of no length at that last time, which holds the parameters after
    any jump there.
    """
    span = np.append(start, times)
    for lead in device.leads:
        if lead.band_centre is not None:
            require_fixed_mu(lead, span)
    motions = np.array(
        [motion for waveform in waveforms_of(device) for motion in waveform.motions(span)]
    ).reshape(-1, 3)  # The columns are start, stop and max_step.
    edges = np.unique(np.clip(np.append(motions[:, :2], span[[0, -1]]), start, span[-1]))
    # Each edge starts a segment. That is smooth if any motion covers it, and takes the shortest
    # `max_step` among those that do.
    smooth = np.zeros(edges.size, bool)
    max_step = np.full(edges.size, math.inf)
    for begin, end, step in motions:
        first, last = np.minimum(np.searchsorted(edges, [begin, end]), edges.size - 1)
        smooth[first:last] = True
        max_step[first:last] = np.minimum(max_step[first:last], step)
    stops = np.append(edges[1:], edges[-1])
    jump_times = motions[motions[:, 0] == motions[:, 1], 0]
    is_abrupt = np.isin(edges, np.append(jump_times, start))
    columns = (array.tolist() for array in (edges, stops, smooth, max_step, is_abrupt))
    return [Segment(device, *row) for row in zip(*columns, strict=True)]


def sample(segments: list[Segment]) -> list[Snapshot]:
    """Return snapshots that cover what the parameters do during the segments.

    A constant segment gives one. A smooth one gives both its ends, and at least one time between.
    """
    smooth_count = sum(segment.smooth for segment in segments)
    # Many smooth segments share about as many snapshots as four would get.
    count = max(3, _SNAPSHOTS_PER_SEGMENT // max(1, smooth_count // 4))
    # Multiples of the golden ratio, being irrational, do not lock onto a periodic drive.
    fractions = np.append([0, 1], np.arange(1, count - 1) * GOLDEN_FRACTION % 1).tolist()
    return [
        segment.at(segment.start + fraction * (segment.stop - segment.start))
        for segment in segments
        for fraction in (fractions if segment.smooth else [0.5])
    ]


def smoothed(device: Device, accuracy: float, energy: float, sees_only_phases: bool) -> Device:
    """Return the device with its long tables replaced by polynomials, or itself if it has none.

    A level, hopping or chemical potential may then differ from its table by `accuracy`·`energy`,
    where `energy` is the finest scale that the device resolves, such as a fraction of Γ or kT.
    With `sees_only_phases`, the results depend on such an energy only through its phase ∫E dt/ħ, so
    it is also enough that the phase is right to `accuracy`. A table in a width or a jump operator
    is instead held to a third of `accuracy`, relative to its largest value.
    """
    tables = [
        waveform
        for waveform in waveforms_of(device)
        if isinstance(waveform, Table) and waveform.times.size > _LONG_TABLE
    ]
    if not tables:
        return device
    widths = [waveform for lead in device.leads for waveform in lead.modulation]
    rates = [*device.jumps.waveforms, *widths]
    ids_in_rates = {id(part) for waveform in rates for part in waveform.parts()}
    # In a QuTiP Hamiltonian, a table is an energy only together with the matrix that it multiplies.
    terms = [] if device.run_file else device.hamiltonian.driven_terms() or []
    matrix_sizes = {
        id(part): np.abs(matrix).max() for waveform, matrix in terms for part in waveform.parts()
    }
    replacements: dict[int, Waveform] = {}
    for table in tables:
        is_rate = id(table) in ids_in_rates
        if is_rate:
            deviation = accuracy * np.abs(table.values).max() / 3
            area = 0.0
        else:
            allowed = accuracy / (matrix_sizes.get(id(table)) or 1.0)
            deviation = allowed * energy
            area = allowed * device.units.hbar if sees_only_phases else 0.0
        replacements[id(table)] = _SmoothedTable(table, deviation, area, stays_positive=is_rate)
    return with_waveforms(device, replacements)


class _Piece(NamedTuple):
    """A polynomial that replaces a table from its row `first` to its row `last`."""

    first: int
    last: int
    coefficients: list[float]  # highest power first, in an x that runs from −1 to 1 over the piece


class _SmoothedTable(Table):
    """A table in which stretches of rows are replaced by their least-squares polynomials.

    Each polynomial stays within `deviation` of the table, or else its running integral stays within
    `area` of the table's. With `stays_positive`, it must also stay above `deviation`. The rows
    themselves remain those of the original table.
    """

    def __init__(self, table: Table, deviation: float, area: float, stays_positive: bool) -> None:
        self._table = table
        self._deviation = deviation
        self._area = area
        self._stays_positive = stays_positive
        vars(self).update(vars(table))
        # Flat stretches are left out of the fits, so that they stay constant segments.
        is_sloped = np.diff(table.values) != 0
        stretches = np.flatnonzero(np.diff(is_sloped, prepend=False, append=False)).reshape(-1, 2)
        self._pieces = [piece for first, last in stretches for piece in self._fit(first, last)]
        self._starts = [float(table.times[piece.first]) for piece in self._pieces]
        self._stops = [float(table.times[piece.last]) for piece in self._pieces]
        # The outline is a table of only those rows that are still edges, from which `motions` are
        # read. Its values count the changes so far, so that the two ends of a piece always differ.
        is_edge = np.ones(table.times.size, bool)
        for piece in self._pieces:
            is_edge[piece.first + 1 : piece.last] = False
        changes = np.append(0, np.cumsum(is_sloped))
        self._outline = Table(
            table.times[is_edge] - table.start, changes[is_edge], table.period, start=table.start
        )

    def __call__(self, t: float) -> float:
        folded = self._in_first_cycle(t)
        index = bisect_right(self._starts, folded) - 1
        if index < 0 or not folded < self._stops[index]:
            return self._table(t)
        start = self._starts[index]
        stop = self._stops[index]
        x = (2 * folded - start - stop) / (stop - start)
        value = 0.0
        for coefficient in self._pieces[index].coefficients:  # Horner's scheme
            value = value * x + coefficient
        return value

    def sampled(self, times: Array) -> Array:
        # A plain table's shortcut would give its straight lines in place of the polynomials.
        return Waveform.sampled(self, times)

    def motions(self, times: Array) -> list[Motion]:
        # The outline always jumps between cycles, but the table does so only if its ends differ.
        jumps_between_cycles = self.values[0] != self.values[-1]
        motions = []
        for start, stop, _ in self._outline.motions(times):
            middle = self._in_first_cycle((start + stop) / 2)
            index = bisect_right(self._starts, middle) - 1
            is_polynomial = start < stop and index >= 0 and middle < self._stops[index]
            max_step = (stop - start) / _STEPS_PER_PIECE if is_polynomial else math.inf
            if start < stop or jumps_between_cycles:
                motions.append(Motion(start, stop, max_step))
        return motions

    def _in_first_cycle(self, t: float) -> float:
        """Return the time in the first cycle that corresponds to `t`, if the table repeats."""
        if self._cycle and self._origin < t < math.inf:
            return self._origin + (t - cycle_start(t, self._origin, self._cycle))
        return t

    def _fit(self, first: int, last: int) -> Iterator[_Piece]:
        """Yield, in order, the polynomials that can replace rows between `first` and `last`."""
        if last - first < _FEWEST_ROWS:
            return
        # The squared error is integrated by Simpson's rule, on the rows and the points between.
        times = _with_middles(self.times[first : last + 1])
        values = _with_middles(self.values[first : last + 1])
        gaps = np.diff(times[::2])
        weights = np.zeros(times.size)
        weights[1::2] = 4 * gaps
        weights[::2] = np.append(gaps, 0) + np.append(0, gaps)
        # Legendre polynomials keep the normal equations well conditioned.
        design = legendre.legvander((2 * times - times[0] - times[-1]) / np.ptp(times), _DEGREE)
        weighted = design.T * weights
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ values)[0]
        errors = design @ coefficients - values
        # The integral of the error is known at the rows. The last term allows for it between them.
        integrals = np.cumsum(gaps * (errors[:-1:2] + 4 * errors[1::2] + errors[2::2])) / 6
        area = np.abs(integrals).max() + np.abs(gaps * errors[1::2]).max()
        is_close = np.abs(errors).max() <= self._deviation or area <= self._area
        nears_zero = self._stays_positive and (values + errors).min() <= self._deviation
        # In a wide gap between two rows, the polynomial could swing without the samples showing it.
        has_no_wide_gap = gaps.max() < np.ptp(times) / _DEGREE
        if is_close and not nears_zero and has_no_wide_gap:
            yield _Piece(first, last, (coefficients @ _LEGENDRE_TO_POWERS)[::-1].tolist())
        else:
            middle = (first + last) // 2
            yield from self._fit(first, middle)
            yield from self._fit(middle, last)


def _with_middles(values: Array) -> Array:
    """Return the values with the mean of each two neighbours inserted between them."""
    return np.interp(np.arange(2 * values.size - 1) / 2, np.arange(values.size), values)
