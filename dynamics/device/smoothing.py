"""Long tables as a few polynomials, so that a run need not stop at each of their rows."""

import math
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.terms import with_waveforms
from dynamics.waveforms.base import Motion, Waveform
from dynamics.waveforms.cycles import cycle_start
from dynamics.waveforms.table import Table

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
        if self._repeat and self._origin < t < math.inf:
            return self._origin + (t - cycle_start(t, self._origin, self._repeat))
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
