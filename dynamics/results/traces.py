"""Currents and occupations over time."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.propagation.restart import Restart
from dynamics.results.base import TRANSPORT_COLUMNS, Result, aligned, with_unit
from dynamics.results.density import Density, require_density
from dynamics.results.steady import SteadyState

_RELAXED = 1e-3
_LAST_FRACTION = 0.05


@dataclass(frozen=True, eq=False)
class EnergyResolved:
    """i(ω, t) of one lead, with ω from that lead's μ(t). `current @ weights` is I(t)."""

    omega: Array
    weights: Array
    current: Array  # (time, omega)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Traces(Result):
    """Currents into the system by lead, and occupations by orbital, as arrays over `times`."""

    COLUMNS: ClassVar = TRANSPORT_COLUMNS

    times: Array
    current: dict[str, Array]
    occupation: dict[str, Array]
    expect: dict[Any, Array]  # by key or position in `e_ops`
    lowest_eigenvalue: float  # of ρ, over all times
    charge_balance: float  # the largest |d⟨N⟩/dt − Σ I|
    current_floor: float  # the scale of the currents where none flows
    density: Density | None
    energy_resolved: dict[str, EnergyResolved]  # on the real grid, for leads with a finite band
    steady: SteadyState | None = None  # at the final parameters, if there is exactly one
    restart: Restart | None = None

    @property
    def states(self) -> Density:
        """ρ at each time, as a sequence of `Qobj`."""
        return require_density(self.density)

    @property
    def relaxed(self) -> bool | None:
        """Whether the last 5% of the run is within 0.1% (or the tolerance) of the steady state."""
        if self.steady is None:
            return None
        late = self.times >= self.times[-1] - _LAST_FRACTION * np.ptp(self.times)
        away = [
            np.abs(x[late] - self.steady.current[name]).max() / self.current_scale
            for name, x in self.current.items()
        ]
        away += [
            np.abs(x[late] - self.steady.occupation[k]).max() for k, x in self.occupation.items()
        ]
        return bool(max(away) <= max(_RELAXED, self.tolerance))

    @property
    def current_scale(self) -> float:
        return max(self.current_floor, *(np.abs(x).max() for x in self.current.values()))

    def axes(self) -> dict[str, Array]:
        return {"t": self.times}

    def _rows(self) -> list[str]:
        end, unit = with_unit(self.times[-1], self.units.time), self.units.current
        table = [["", f" at t = {end}", " steady" if self.steady else ""]]
        for field, (_, prefix) in self.COLUMNS.items():
            own = unit if field == "current" else ""
            for name, values in getattr(self, field).items():
                steady = (
                    with_unit(getattr(self.steady, field)[name], own, " .6g") if self.steady else ""
                )
                table.append([f"{prefix}_{name}", with_unit(values[-1], own, " .6g"), steady])
        verdict = {
            True: "the run has relaxed to the steady state",
            False: "the run has not relaxed to the steady state yet",
            None: "no steady state to compare with: there is none, several, or it was not found",
        }[self.relaxed]
        health = (
            f"lowest eigenvalue of ρ {self.lowest_eigenvalue:.3g}; "
            f"charge balance {with_unit(self.charge_balance, unit, '.1e')}"
        )
        return [f"{self.times.size} times up to t = {end}", *aligned(table), verdict, health]
