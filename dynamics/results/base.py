"""What all results share: their provenance, their summary, and ways out to files and plots."""

import html
import math
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from dynamics.arrays import Array
from dynamics.device.units import Units


class Presentable(ABC):
    """Prints itself, plots itself, and saves itself."""

    @abstractmethod
    def summary(self) -> str: ...

    @abstractmethod
    def report(self) -> list[str]:
        """The lines of the summary, without the warnings."""

    @abstractmethod
    def members(self) -> list["Result"]:
        """The result of each method in it."""

    def plot(self, axes: Any = None, *, log_time: bool | None = None) -> Any:
        """Draw onto `axes`, or a new figure, and return the figure.

        One Matplotlib `Axes` gets the main panel; a list gets as many panels as it has axes. Time
        is logarithmic if the output times are, unless `log_time` says otherwise.
        """
        from dynamics.plots.figures import draw

        return draw(self.members(), axes, log_time)

    def to_xarray(self) -> Any:
        """The numbers as an `xarray.Dataset`, with a dimension for the method."""
        from dynamics.files.netcdf import tidy_dataset

        return tidy_dataset(self.members())

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a netCDF file that `dyn.load` reads back. Only `force` replaces an existing one."""
        from dynamics.files.netcdf import save

        save(self, path, force)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Presentable):
    """The answer of one method."""

    # Each field that holds a table's columns: (the dimension that names them, their prefix).
    COLUMNS: ClassVar[dict[str, tuple[str, str]]] = {}

    method: str
    units: Units
    tolerance: float
    error: float  # the estimated numerical error, on the scale of `tolerance`
    warnings: list[str]  # signs that the approximation has broken down
    notes: list[str]  # facts about the numerics
    trust: str  # how far the approximation can be expected to hold here
    input: str  # a run file that reproduces it, as far as one can
    versions: dict[str, str] = field(default_factory=dict)  # filled in by `dyn.load`

    def axes(self) -> dict[str, Array]:
        """The coordinates along which the columns run."""
        return {}

    def members(self) -> list["Result"]:
        return [self]

    def summary(self) -> str:
        return "\n".join([*self.report(), *(f"  warning: {text}" for text in self.warnings)])

    def report(self) -> list[str]:
        title, *rows = self._rows()
        error = "not checked" if math.isnan(self.error) else f"{self.error:.1e}"
        rows.append(f"numerical error {error} (tolerance {self.tolerance:g})")
        rows += [f"note: {text}" for text in self.notes] + [f"trust: {self.trust}"]
        return [f"{self.method}: {title}", *(f"  {row}" for row in rows)]

    @abstractmethod
    def _rows(self) -> list[str]:
        """A title, then the lines that are particular to this kind of result."""


def with_unit(number: float, unit: str, style: str = ".6g") -> str:
    return f"{number:{style}} {unit}".rstrip()


def aligned(rows: list[list[str]], most: int = 16) -> list[str]:
    """Rows of cells as lines; a long list is cut."""
    shown = rows[:most]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    return lines + ([f"… and {len(rows) - most} more"] if len(rows) > most else [])


TRANSPORT_COLUMNS = {"current": ("lead", "I"), "occupation": ("orbital", "n")}
