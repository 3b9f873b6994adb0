"""Results over a grid of parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.results.base import Result, aligned
from dynamics.results.tabulated import TRANSPORT_COLUMNS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Result):
    """The result of `sweep`, which has an example.

    Its arrays have an axis for each key of `over`, and a last one for `times` if it has them.
    Every result also has `method`, `error`, `uncertainty`, `warnings`, `notes` and `trust`.

    Attributes:
        over: {key: its values}.
        times: the output times if each point is a run, or else None.
        current, occupation, charge, heat, spin_current: by lead or orbital, as in `Traces`. For
            periodic states they are means, and for an admittance complex responses.
        dIdV: {lead: dI/dV}, for steady or periodic states over "bias". If the device has `units`,
            it is in nA per unit of voltage, such as nA/mV. Otherwise e²/h is 1/2π.
        conductance: {lead: dI/dV at zero bias in e²/h}, from the command `scba conductance`.
        cumulants: {lead: C_1, C_2, … along a last axis}, with the Fano factors in `fano`.
        errors: the estimated error of each point. `error` is the largest of them.
        failures: {index of a point: why it holds NaN or missed its tolerance}.
    """

    KIND: ClassVar = "sweep"
    COLUMNS: ClassVar = {
        **TRANSPORT_COLUMNS,
        "dIdV": ("lead", "dIdV"),
        "fano": ("lead", "fano"),
        "capacitance": ("electrode", "Cq"),
        "conductance": ("lead", "G"),
    }

    over: dict[str, Array]
    over_units: dict[str, str]
    times: Array | None
    current: dict[str, Array]
    occupation: dict[str, Array]
    dIdV: dict[str, Array]
    lowest_eigenvalue: Array
    charge_balance: Array
    failures: dict[tuple[int, ...], str]
    errors: Array = field(default_factory=lambda: np.zeros(0))
    charge: dict[str, Array] = field(default_factory=dict)
    heat: dict[str, Array] = field(default_factory=dict)
    spin_current: dict[str, Array] = field(default_factory=dict)
    cumulants: dict[str, Array] = field(default_factory=dict)
    fano: dict[str, Array] = field(default_factory=dict)
    periodic: bool = False  # whether the numbers are means over a period
    # With a `drive`, `current` and `occupation` are the complex responses to it at `omega`.
    drive: str = ""
    drive_unit: str = ""
    omega: float | None = None
    capacitance: dict[str, Array] = field(default_factory=dict)
    conductance: dict[str, Array] = field(default_factory=dict)
    joined: dict[str, list[str]] = field(default_factory=dict)  # keys that move with one of `over`
    current_floor: float = 0.0  # the scale of the currents where none flows
    heat_floor: float = 0.0  # the same for `heat`

    def axes(self) -> dict[str, Array]:
        """Beside the time t, a swept value named "t" becomes "t_"."""
        if self.times is None:
            return self.over
        spare = "t__" if "t_" in self.over else "t_"
        return {spare if key == "t" else key: x for key, x in self.over.items()} | {"t": self.times}

    def _failures(self) -> dict[tuple[int, ...], str]:
        return self.failures

    def _columns(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return super()._columns(fields) | {
            f"C{order + 1}_{lead}": values[..., order]
            for lead, values in fields.get("cumulants", {}).items()
            for order in range(values.shape[-1])
        }

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        more: dict[str, tuple[tuple[str, ...], Any]] = {}
        if self.errors.size:
            more["errors"] = (("...",), self.errors)
        if rows := list(self.cumulants.values()):
            more["order"] = (("order",), range(1, rows[0].shape[-1] + 1))
            more["cumulants"] = (("lead", "order", "..."), np.moveaxis(np.array(rows), -1, 1))
        return more

    def _summarized(self) -> list[str]:
        return ["conductance"] if self.conductance else self._quantities()

    def _rows(self) -> list[str]:
        count = math.prod(values.size for values in self.over.values())
        kind = "periodic states" if self.periodic else "steady states"
        kind = f"responses to {self.drive}" if self.drive else kind
        kind = "conductances at zero bias" if self.conductance else kind
        rows = [
            [
                f"{self.COLUMNS[quantity][1]}_{name}",
                "from",
                self._cell(quantity, name, np.nanargmin(x.real)),
                "to",
                self._cell(quantity, name, np.nanargmax(x.real)),
            ]
            for quantity in self._summarized()
            for name, x in getattr(self, quantity).items()
            if quantity not in ("occupation", "dIdV") and np.isfinite(x).any()
        ]
        occupation = next(iter(self.occupation.values()))
        empty = sum(bool(np.isnan(occupation[point]).all()) for point in self.failures)
        troubles = {"failed": empty, "missed the tolerance": len(self.failures) - empty}
        keys = " and ".join(" = ".join([key, *self.joined.get(key, [])]) for key in self.over)
        return [
            f"{count} {kind if self.times is None else 'runs'} over {keys}",
            *aligned(rows),
            *(f"{n} points {trouble}" for trouble, n in troubles.items() if n),
        ]
