"""Steady states, their cumulants, and their cross-check."""

from dataclasses import dataclass
from typing import Any, ClassVar

from dynamics.results.base import TRANSPORT_COLUMNS, Result, aligned, with_unit
from dynamics.results.density import Density, require_density


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SteadyState(Result):
    """Currents into the system by lead, and occupations by orbital."""

    COLUMNS: ClassVar = TRANSPORT_COLUMNS

    current: dict[str, float]
    occupation: dict[str, float]
    lowest_eigenvalue: float  # of ρ
    charge_balance: float  # |Σ I|, which should vanish
    density: Density | None

    @property
    def state(self) -> Any:
        """ρ as a `Qobj`."""
        return require_density(self.density)[0]

    def _rows(self) -> list[str]:
        unit = self.units.current
        values = [[f"I_{name}", with_unit(x, unit, " .8g")] for name, x in self.current.items()]
        values += [[f"n_{name}", f"{x: .8g}"] for name, x in self.occupation.items()]
        health = (
            f"lowest eigenvalue of ρ {self.lowest_eigenvalue:.3g}; "
            f"charge balance {with_unit(self.charge_balance, unit, '.1e')}"
        )
        return ["steady state", *aligned(values), *self._more_rows(), health]

    def _more_rows(self) -> list[str]:
        return []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cumulants(SteadyState):
    """A steady state with `cumulants[lead]` = [C1, C2, …]: C1 is the current, and S(0) = 2·C2."""

    cumulants: dict[str, list[float]]
    fano: dict[str, float]  # C2/|C1|; NaN where no current flows

    def __getitem__(self, lead: str) -> list[float]:
        return self.cumulants[lead]

    def _more_rows(self) -> list[str]:
        return aligned(
            [
                [
                    f"lead {lead}:",
                    *(f"C{n} = {c: .6g}" for n, c in enumerate(values, start=1)),
                    f"Fano factor {self.fano[lead]:.5g}",
                ]
                for lead, values in self.cumulants.items()
            ]
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossCheck(SteadyState):
    """SCBA's steady state as an integral over ω, beside the one found by `elimination`."""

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
