"""The numbers of one method as a table, with their provenance and units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.results.between import BetweenOutputs

# Each field that holds a table's columns: (the dimension that names them, their prefix).
TRANSPORT_COLUMNS = {
    "current": ("lead", "I"),
    "occupation": ("orbital", "n"),
    "heat": ("lead", "J"),
    "charge": ("lead", "Q"),
    "spin_current": ("lead", "Is"),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tabulated:
    """All that tables, files and plots need to know of a result."""

    KIND: ClassVar[str]  # its name in result files
    COLUMNS: ClassVar[dict[str, tuple[str, str]]] = {}

    method: str
    units: Units
    tolerance: float
    error: float  # the estimated error, on the scale of `tolerance`; see `tiers`
    warnings: list[str]  # signs that the approximation has broken down
    notes: list[str]  # facts about the numerics
    trust: str  # how far the approximation can be expected to hold here
    input: str  # a run file that reproduces it, as far as one can
    versions: dict[str, str] = field(default_factory=dict)  # filled in by `dyn.load`
    # Only 'converged' has these, and only its `error` covers the truncation of the hierarchy.
    tiers: dict[int, float] = field(default_factory=dict)  # the size of each one's correction
    # uncertainty[name][key] is the absolute error of <name>[key], or NaN where that is unknown.
    uncertainty: dict[str, dict[Any, Any]] = field(default_factory=dict)
    # What `warnings`, `notes` and `trust` were made from; files of formats 1 and 2 have none.
    _diagnostics: list[Diagnostic] = field(default_factory=list)
    # What a curve does between its output times: one entry, or one for each point of a sweep.
    _between: list[BetweenOutputs | None] = field(default_factory=list)
    # For an axis that was typed with a unit: that unit, and how many stored ones it is.
    _typed_units: dict[str, tuple[str, float]] = field(default_factory=dict)

    def axes(self) -> dict[str, Array]:
        """The coordinates along which the columns run."""
        return {}

    def _quantities(self) -> list[str]:
        """The fields of `COLUMNS` that this result has."""
        return [quantity for quantity in self.COLUMNS if getattr(self, quantity)]

    def _columns(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Of the result's own `fields`, or of their uncertainties, by header.

        A name only follows a prefix, so no spreadsheet takes it for a formula.
        """
        return {
            f"{prefix}_{name}": values
            for quantity, (_, prefix) in self.COLUMNS.items()
            for name, values in fields.get(quantity, {}).items()
        }

    def _failures(self) -> dict[tuple[int, ...], str]:
        """Why rows of the table are not to be relied on, by their index along the first axes."""
        return {(): "interrupted, and not finished"} if self._was_interrupted else {}

    @property
    def _is_old(self) -> bool:
        """Whether it comes from a file of format 1 or 2."""
        return not self._diagnostics

    @property
    def _was_interrupted(self) -> bool:
        return any(diagnostic.kind is Kind.INTERRUPTED for diagnostic in self._diagnostics)

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        """{name: (dimensions, values)} for xarray, beside the columns; "..." stands for `axes`."""
        return {}

    def _unit(self, quantity: str) -> str:
        """Empty in natural units."""
        units = self.units
        if quantity == "charge":
            return "electrons"
        if quantity == "conductance":
            return "e²/h"
        if not units.energy:
            return ""
        if quantity in ("current", "occupation") and (per := getattr(self, "drive_unit", "")):
            return f"{units.current if quantity == 'current' else 1}/{per}"
        return {
            "capacitance": "aF",
            "S": f"e·{units.current}",
            "t": units.time,
            "omega": units.energy,
            "current": units.current,
            "spin_current": units.current,
            "cumulants": units.current,
            "heat": "pW",
            "dIdV": f"{units.current}/{units.voltage}",
            "A": f"1/{units.energy}",
        }.get(quantity.removeprefix("mean_"), "")

    def _floor(self, quantity: str) -> float:
        """The size below which a quantity may be nothing but rounding."""
        current = getattr(self, "current_floor", 0.0)
        if quantity == "charge":
            times = getattr(self, "times", None)
            return 0.0 if times is None else current * times[-1] / self.units.per_electron
        if quantity == "heat":
            return getattr(self, "heat_floor", 0.0)
        return current if quantity in ("current", "spin_current") else 0.0


def expect_variables(expect: Mapping[Any, Array]) -> dict[str, tuple[tuple[str, ...], Any]]:
    if not expect:
        return {}
    return {
        "operator": (("operator",), [str(key) for key in expect]),
        "expect": (("operator", "..."), list(expect.values())),
    }


def spread_over(values: Any, uncertainty: Any) -> Any:
    """The `uncertainty` along the first axes of `values`, in their shape and type.

    It is NaN where it is unknown, or where there is no value.
    """
    along = np.reshape(
        uncertainty, np.shape(uncertainty) + (1,) * (np.ndim(values) - np.ndim(uncertainty))
    )
    is_number = np.asarray(values).dtype.kind in "fc"
    is_absent = np.isnan(values) if is_number else np.zeros(np.shape(values), bool)
    spread = np.where(is_absent | np.isinf(along), np.nan, along)
    return spread if isinstance(values, np.ndarray) else spread.tolist()
