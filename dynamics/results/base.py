"""What all results share: their provenance, their summary, and ways out to files and plots."""

import html
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.files.writing import write_files
from dynamics.methods import METHODS
from dynamics.prefixes import handy_unit
from dynamics.results.digits import complex_with_uncertainty, with_uncertainty
from dynamics.results.drawing import drawable
from dynamics.results.saving import netcdf_bytes
from dynamics.results.tabulated import Tabulated
from dynamics.results.tidy import tidy_dataset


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

    def plot(
        self,
        axes: Any = None,
        *,
        log_time: bool | None = None,
        quantity: str | Sequence[str] | None = None,
        lead: str | Sequence[str] | None = None,
        orbital: str | Sequence[str] | None = None,
        methods: str | Sequence[str] | None = None,
        scale: str | None = None,
    ) -> Any:
        """Draw onto `axes`, or a new figure, and return the figure.

        Args:
            axes: one Matplotlib `Axes` gets the main panel; a list gets as many panels as it has
                axes, with the waveforms last.
            log_time: by default, time is logarithmic if the output times are.
            quantity: "current", "occupation", "heat", "charge", "spin", "dIdV", "conductance"
                (dI/dV in e²/h), "fano", "C2", …, "A" or "expect"; one panel for each.
            lead, orbital, methods: draw only these.
            scale: "linear", "log" (of the absolute value) or "symlog", for the quantity.
        """
        names = {"quantity": quantity, "lead": lead, "orbital": orbital, "methods": methods}
        return plot(self, axes, log_time=log_time, scale=scale, **names)

    def to_xarray(self) -> Any:
        """The numbers as an `xarray.Dataset`, with a dimension for the method."""
        return tidy_dataset(self.members())

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a netCDF file that `dyn.load` reads back. Only `force` replaces an existing one."""
        write_files({Path(path): self._netcdf()}, force)

    def _netcdf(self) -> bytes:
        return netcdf_bytes(self.members(), self.summary(), not isinstance(self, Tabulated))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Tabulated, Presentable):
    """The answer of one method. It can be printed, plotted and saved.

    Attributes:
        method: the name of the method.
        tolerance: the relative error that was asked for.
        error: the estimated error on that scale, or NaN if it is unknown. Only for "converged" does
            it include the approximation itself.
        uncertainty: the absolute errors. `uncertainty["current"]["L"]` has the unit and the shape
            of `current["L"]`.
        warnings: sentences on what has gone wrong, such as a negative population.
        notes: sentences on how the input was read and solved.
        trust: a sentence on how far this method can be trusted for this device.
        input: the whole input, as the text of a run file.
    """

    def members(self) -> list["Result"]:
        return [self]

    def summary(self) -> str:
        return "\n".join([*self.report(), *(f"  warning: {text}" for text in self.warnings)])

    def report(self) -> list[str]:
        title, *rows = self._rows()
        if self.tiers:
            sizes = ", ".join(f"{size:.1e} from tier {n}" for n, size in self.tiers.items())
            rows.append(f"corrections: {sizes}")
        rows.append(self._error_row())
        rows += [f"note: {text}" for text in self.notes] + [f"trust: {self.trust}"]
        return [f"{self.method}: {title}", *(f"  {row}" for row in rows)]

    @abstractmethod
    def _rows(self) -> list[str]:
        """A title, then the lines that are particular to this kind of result."""

    def _summarized(self) -> list[str]:
        """The quantities that a summary speaks of."""
        return self._quantities()

    def _error_row(self) -> str:
        unknown, whole = math.isnan(self.error), METHODS[self.method].error_covers_truncation
        size = ("unknown" if whole else "not checked") if unknown else f"{self.error:.1e}"
        row = f"{'error' if whole else 'numerical error'} {size} (tolerance {self.tolerance:g})"
        missed = self.error > self.tolerance or (whole and unknown)
        return row + ": MISSED the tolerance" * missed

    def _cell(self, quantity: str, name: Any, place: Any = 0, digits: int = 6) -> str:
        """One number of `quantity`[`name`], at this flat index, with its uncertainty and unit."""
        column = np.ravel(getattr(self, quantity)[name])
        if np.isnan(value := column[place]):
            return " no finite value"
        known = self.uncertainty.get(quantity, {})
        uncertainty = np.ravel(known[name])[place] if name in known else math.nan
        # What is lost in its uncertainty is best read beside the rest of the column.
        scale = np.nanmax(np.abs(column)) if abs(value) < 3 * uncertainty else abs(value)
        unit, size = self._handy(self._unit(quantity), 0 if scale < 3 * uncertainty else scale)
        value, uncertainty = value / size, uncertainty / size
        if np.iscomplexobj(value):
            return f"{complex_with_uncertainty(value, uncertainty)} {unit}".rstrip()
        return f"{self._number(value, uncertainty, digits)} {unit}".rstrip()

    def _handy(self, unit: str, size: float) -> tuple[str, float]:
        """As `handy_unit`, but an old file is shown as it always was."""
        return (unit, 1.0) if self._is_old else handy_unit(unit, size)

    def _on_axis(self, axis: str, value: float, style: str = ".6g") -> str:
        """A time "t" or an energy "omega", with its unit."""
        unit, size = self._typed_units.get(axis) or self._handy(self._unit(axis), abs(value))
        return with_unit(value / size, unit, style)

    def _at_omega(self, omega: float, style: str = ".6g") -> str:
        text = self._on_axis("omega", omega, style)
        return f"at {'ω/2π' if text.endswith('Hz') else 'ω'} = {text}"

    def _at_both_ends(self, omega: Array, rows: Mapping[str, tuple[str, Any]]) -> list[str]:
        """A table of {label: (quantity, name)} at the lowest and the highest |ω|."""
        ends = list(dict.fromkeys([np.abs(omega).argmin(), np.abs(omega).argmax()]))
        table = [["", *(f" {self._at_omega(omega[n])}" for n in ends)]]
        table += [[label, *(self._cell(*own, n) for n in ends)] for label, own in rows.items()]
        return aligned(table)

    def _number(self, value: float, uncertainty: float, digits: int = 6) -> str:
        """An old file has only a loose bound for each value, so it keeps the `digits` it had."""
        text = with_uncertainty(value, uncertainty)
        return f"{value: .{digits}g} ± {text.split(' ± ')[1]}" if self._is_old else text

    def _health(self, lowest_eigenvalue: float, charge_balance: float) -> str:
        balance = with_unit(charge_balance, self.units.current, ".1e")
        return f"lowest eigenvalue of ρ {lowest_eigenvalue:.3g}; charge balance {balance}"


def plot(
    results: Presentable | Sequence[Presentable] | Mapping[str, Presentable],
    axes: Any = None,
    **choices: Any,
) -> Any:
    """Draw several results over each other, and return the Matplotlib figure.

    Args:
        results: {name for the legend: result}, or a list of results, all of one kind.
        axes: the Matplotlib axes to draw onto, as in a result's own `plot`.
        choices: the other arguments of that method, such as `quantity` and `lead`.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dots = {f"U = {U}": anderson(-1, U, gamma=0.5, kT=0.5) for U in (1, 3)}
        >>> spectra = {name: dyn.spectral_function(dot, [0, 1]) for name, dot in dots.items()}
        >>> dyn.plot(spectra).savefig("spectra.png")
    """
    from dynamics.plots.choice import Choice
    from dynamics.plots.figures import draw

    named: Any = {"": results} if isinstance(results, Presentable) else results
    if isinstance(named, Sequence):
        named = {f"result {number}": result for number, result in enumerate(named, start=1)}
    values = list(named.values()) if isinstance(named, Mapping) else []
    if not values or not all(isinstance(result, Presentable) for result in values):
        raise InputError("plot needs a result, a list of results or a dictionary {name: result}.")
    sources = {str(name): result.members() for name, result in named.items()}
    return draw(drawable(sources), axes, Choice(**choices))


def with_unit(number: float, unit: str, style: str = ".6g") -> str:
    return f"{number:{style}} {unit}".rstrip()


def aligned(rows: list[list[str]], most: int = 24) -> list[str]:
    """Rows of cells as lines; a long list loses its middle."""
    cut = len(rows) - most
    shown = rows if cut <= 0 else rows[: most // 2] + rows[-most // 2 :]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    if cut > 0:
        lines.insert(most // 2, f"… and {cut} more")
    return lines
