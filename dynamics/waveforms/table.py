"""A waveform given as rows of times and values."""

from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.checks import sorted_columns
from dynamics.errors import InputError
from dynamics.waveforms.base import (
    Converter,
    Motion,
    Waveform,
    checked_argument,
    has_unit,
    require_bare,
)
from dynamics.waveforms.cycles import cycle_start, cycle_starts


class Table(Waveform):
    """`values` at `start + times`, joined by straight lines and held beyond both ends.

    With a `period`, the stretch from `start` repeats, with a jump between cycles if the first and
    last values differ. If the times do not lie between 0 and `period`, the first row opens it.
    """

    def __init__(
        self, times: Any, values: Any, period: float | None = None, *, start: float = 0.0
    ) -> None:
        self.period, self.start = (
            checked_argument("period", period),
            checked_argument("start", start),
        )
        self._unconverted = None
        if any(map(_has_text, (times, values, [period, start]))):
            self._unconverted = times, values
            return
        times, self.values = sorted_columns("A table", times, values)
        self.times, self._origin = times + self.start, self.start
        self.rows = np.transpose([times, self.values])
        if self.period is not None:
            if np.ptp(times) > self.period * (1 + 1e-9):
                raise InputError(
                    f"period is {self.period:g}, but the table spans {np.ptp(times):g}. Keep the "
                    "rows of one period only."
                )
            if times[0] < 0 or times[-1] > self.period * (1 + 1e-9):
                self._origin = float(self.times[0])
        self._repeat = self.period if np.ptp(self.values) else None

    def __call__(self, t: float) -> float:
        if self._unconverted:
            require_bare("A table", self)
        if self._repeat and t > self._origin:
            t = self._origin + (t - cycle_start(t, self._origin, self._repeat))
        return float(np.interp(t, self.times, self.values))

    def sampled(self, times: Array) -> Array:
        return super().sampled(times) if self._repeat else np.interp(times, self.times, self.values)

    def motions(self, times: Array) -> list[Motion]:
        rows = np.flatnonzero(np.diff(self.values))
        if not self._repeat:
            return [Motion(self.times[row], self.times[row + 1]) for row in rows]
        starts = np.array(cycle_starts(times, self._origin, self._repeat, rows.size))
        offsets = self.times - self._origin
        edges = starts[:-1, None] + offsets
        # A cycle that ends an instant before the next starts would leave a sliver between them.
        edges[:, offsets > self._repeat * (1 - 1e-9)] = starts[1:, None]
        seams = starts[1:].tolist() if self.values[0] != self.values[-1] else []
        slopes = map(Motion, edges[:, rows].ravel().tolist(), edges[:, rows + 1].ravel().tolist())
        return [*slopes, *map(Motion, seams, seams)]

    def lowest(self) -> float:
        return float(self.values.min())

    @property
    def cycle(self) -> float | None:
        return self._repeat

    @property
    def settled(self) -> float:
        return self._origin if self._repeat else float(self.times[-1])

    @property
    def _length(self) -> float | None:
        return self._repeat or (float(np.ptp(self.times)) if np.ptp(self.values) else None)

    def converted(self, convert: Converter) -> Waveform:
        if self._unconverted is None:
            return self

        def bare(name: str, value: Any) -> Any:
            return convert(name, value) if isinstance(value, str) else value

        times, values = (
            [bare(name, x) for x in column]
            for name, column in zip(("times", "values"), self._unconverted, strict=True)
        )
        return Table(times, values, bare("period", self.period), start=bare("start", self.start))

    def __repr__(self) -> str:
        times, values = self._unconverted or self.rows.T.tolist()
        repeated = f", period={self.period!r}" if self.period else ""
        shifted = f", start={self.start!r}" if self.start else ""
        return f"Table({times}, {values}{repeated}{shifted})"


def _has_text(column: Any) -> bool:
    return isinstance(column, list | tuple) and any(map(has_unit, column))
