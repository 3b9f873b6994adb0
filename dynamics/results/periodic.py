"""The state that a periodically driven device settles into."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.results.base import Result, aligned
from dynamics.results.density import Density, require_density
from dynamics.results.digits import rounded
from dynamics.results.drives import Drive
from dynamics.results.tabulated import TRANSPORT_COLUMNS, expect_variables


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PeriodicState(Result):
    """The result of `periodic_state`: one period of a driven device, and the means over it.

    If the device has `units`, times are in ps and currents in nA. That function has an example.
    Every result also has `method`, `error`, `uncertainty`, `warnings`, `notes` and `trust`.

    Attributes:
        period: the period of the drive.
        times: the output times, from 0 to `period`.
        current, occupation, charge, heat, spin_current, expect: arrays over `times`, as in
            `Traces`. Here `charge` counts from the beginning of the period.
        mean_current, mean_occupation, mean_heat, mean_spin_current, mean_expect: their means over
            the period, under the same keys.
        lowest_eigenvalue: that of ρ over the period. A negative one shows a failing method.
        charge_balance: the largest |d⟨N⟩/dt − Σ I|, which should vanish.
    """

    KIND: ClassVar = "periodic"
    COLUMNS: ClassVar = TRANSPORT_COLUMNS

    period: float
    times: Array
    current: dict[str, Array]
    occupation: dict[str, Array]
    mean_current: dict[str, float]
    mean_occupation: dict[str, float]
    lowest_eigenvalue: float
    charge_balance: float
    density: Density | None = None
    charge: dict[str, Array] = field(default_factory=dict)
    heat: dict[str, Array] = field(default_factory=dict)
    spin_current: dict[str, Array] = field(default_factory=dict)
    mean_heat: dict[str, float] = field(default_factory=dict)
    mean_spin_current: dict[str, float] = field(default_factory=dict)
    current_floor: float = 0.0  # the scale of the currents where none flows
    heat_floor: float = 0.0  # the same for `heat`
    drives: dict[str, Drive] = field(default_factory=dict)  # the parameters that move, by symbol
    expect: dict[Any, Array] = field(default_factory=dict)
    mean_expect: dict[Any, Any] = field(default_factory=dict)
    # The least and the most of each whole curve, which its `times` may miss.
    _extremes: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @property
    def states(self) -> Density:
        """ρ at each time, as a sequence of `Qobj`."""
        return require_density(self.density)

    def axes(self) -> dict[str, Array]:
        return {"t": self.times}

    def _means(self) -> dict[str, dict[str, float]]:
        means = {quantity: getattr(self, f"mean_{quantity}", {}) for quantity in self.COLUMNS}
        return {quantity: values for quantity, values in means.items() if values}

    def _over_a_period(self, fields: Mapping[str, Any]) -> dict[str, dict[str, float]]:
        """Of its own `fields` or their uncertainties: each mean, and the charge of one period."""
        means = {x: fields[f"mean_{x}"] for x in self.COLUMNS if fields.get(f"mean_{x}")}
        return means | (
            {"charge": self._electrons(means["current"])} if self.charge and means else {}
        )

    def _electrons(self, currents: dict[str, float]) -> dict[str, float]:
        return {lead: x * self.period / self.units.per_electron for lead, x in currents.items()}

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        means = {
            f"mean_{quantity}": ((self.COLUMNS[quantity][0],), list(values.values()))
            for quantity, values in self._means().items()
        }
        if self.mean_expect:
            means["mean_expect"] = (("operator",), list(self.mean_expect.values()))
        return {"period": ((), self.period), **means, **expect_variables(self.expect)}

    def _unit(self, quantity: str) -> str:
        return super()._unit("t" if quantity == "period" else quantity)

    def _rows(self) -> list[str]:
        table = [["", " mean", " least", " most"]]
        for quantity, means in self._means().items():
            for name in means:
                cells = [self._cell(f"mean_{quantity}", name), *self._range(quantity, name)]
                table.append([f"{self.COLUMNS[quantity][1]}_{name}", *cells])
        errors = self._electrons(self.uncertainty.get("mean_current", {}))
        pumped = ", ".join(
            f"{self._number(x, errors.get(lead, math.nan)).strip()} from {lead}"
            for lead, x in self._electrons(self.mean_current).items()
        )
        return [
            f"periodic state, with the period {self._on_axis('t', self.period)}",
            *aligned(table),
            f"electrons in a period: {pumped}",
            self._health(self.lowest_eigenvalue, self.charge_balance),
        ]

    def _range(self, quantity: str, name: str) -> list[str]:
        values, known = getattr(self, quantity)[name], self.uncertainty.get(quantity, {})
        ends = self._extremes[quantity][name] if self._extremes else (values.min(), values.max())
        if np.isnan(ends).any():
            return [" no finite value"] * 2
        error, digits = (math.nan, 6) if self._is_old else (known[name].max(), 4)
        unit, size = self._handy(self._unit(quantity), np.abs(ends).max())
        return [f"{rounded(x / size, error / size, digits)} {unit}".rstrip() for x in ends]
