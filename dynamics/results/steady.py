"""Steady states, their cumulants, and their cross-check."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from dynamics.results.base import Result, aligned, with_unit
from dynamics.results.density import Density, require_density
from dynamics.results.tabulated import TRANSPORT_COLUMNS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SteadyState(Result):
    """The result of `steady_state`: a device's stationary currents and occupations.

    If the device has `units`, currents are in nA.
    Every result also has `method`, `error`, `uncertainty`, `warnings`, `notes` and `trust`.

    Attributes:
        current: {lead: the current of electrons from that lead into the system}.
        occupation: {orbital: its mean number of electrons}.
        heat: {lead: the heat that leaves it per time}, if that was in `observe`.
        spin_current: {lead: I↑ − I↓}, likewise.
        lowest_eigenvalue: that of ρ. A negative one shows a failing method.
        charge_balance: |Σ I| over the leads, which should vanish.
        energy_balance: by how much the first law is missed, in the unit of `heat`, or None.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=3)
        >>> state = dyn.steady_state(dot, "scba")
        >>> print(f"{state.state.tr().real:.3f}")
        1.000
    """

    KIND: ClassVar[str] = "steady"
    COLUMNS: ClassVar = {name: x for name, x in TRANSPORT_COLUMNS.items() if name != "charge"}

    current: dict[str, float]
    occupation: dict[str, float]
    lowest_eigenvalue: float
    charge_balance: float
    density: Density | None
    heat: dict[str, float] = field(default_factory=dict)
    spin_current: dict[str, float] = field(default_factory=dict)
    energy_balance: float | None = None
    current_floor: float = 0.0  # the scale of the currents where none flows
    heat_floor: float = 0.0  # the same for `heat`

    @property
    def state(self) -> Any:
        """ρ as a `Qobj`."""
        return require_density(self.density)[0]

    def _rows(self) -> list[str]:
        values = [
            [f"{prefix}_{name}", self._cell(quantity, name, digits=8)]
            for quantity, (_, prefix) in self.COLUMNS.items()
            for name in getattr(self, quantity)
        ]
        health = self._health(self.lowest_eigenvalue, self.charge_balance)
        if self.energy_balance is not None:
            health += (
                f"; energy balance {with_unit(self.energy_balance, self._unit('heat'), '.1e')}"
            )
        return ["steady state", *aligned(values), *self._more_rows(), health]

    def _more_rows(self) -> list[str]:
        return []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cumulants(SteadyState):
    """A steady state with `cumulants[lead]` = [C1, C2, …]: C1 is the current, and S(0) = 2·C2."""

    KIND: ClassVar = "cumulants"

    cumulants: dict[str, list[float]]
    fano: dict[str, float]  # C2/|C1|; NaN where no current flows

    def __getitem__(self, lead: str) -> list[float]:
        return self.cumulants[lead]

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        rows = list(self.cumulants.values())
        return {
            "order": (("order",), range(1, len(rows[0]) + 1)),
            "cumulants": (("lead", "order"), rows),
            "fano": (("lead",), list(self.fano.values())),
        }

    def _more_rows(self) -> list[str]:
        return aligned(
            [
                [
                    f"lead {lead}:",
                    *(f"C{n + 1} = {self._cell('cumulants', lead, n)}" for n in range(len(values))),
                    f"Fano factor{self._cell('fano', lead, digits=5)}",
                ]
                for lead, values in self.cumulants.items()
            ]
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossCheck(SteadyState):
    """SCBA's steady state as an integral over ω, beside the one found by `elimination`."""

    KIND: ClassVar = "cross_check"

    elimination: SteadyState
    landauer: dict[str, float] | None  # only for two leads with proportional couplings
    difference: float  # between the integral and the elimination, on the scale of `tolerance`

    def _more_rows(self) -> list[str]:
        return self.comparison_rows()

    def comparison_rows(self) -> list[str]:
        columns = {"by elimination": self.elimination.current, "as ω-integral": self.current}
        if self.landauer is not None:
            columns["in Landauer form"] = self.landauer
        rows = [
            [
                f"I_{lead}",
                *(with_unit(c[lead], self.units.current, " .10g") for c in columns.values()),
            ]
            for lead in self.current
        ]
        return [
            *aligned([["cross-check of scba", *columns], *rows]),
            f"they differ by {self.difference:.1e}",
        ]
