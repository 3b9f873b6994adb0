"""Currents and occupations over time."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.propagation.restart import Restart
from dynamics.results.base import Result, aligned
from dynamics.results.density import Density, require_density
from dynamics.results.drives import Drive
from dynamics.results.steady import SteadyState
from dynamics.results.tabulated import TRANSPORT_COLUMNS, expect_variables

_RELAXED = 1e-3
_LAST_FRACTION = 0.05


@dataclass(frozen=True, eq=False)
class EnergyResolved:
    """i(ω, t) of one lead, with ω from that lead's μ(t). `current @ weights` is I(t)."""

    KIND: ClassVar = "energy_resolved"

    omega: Array
    weights: Array
    current: Array  # (time, omega)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Traces(Result):
    """The result of `evolve`: a device's currents and occupations over time.

    If the device has `units`, times are in ps and currents in nA.
    Every result also has `method`, `error`, `uncertainty`, `warnings`, `notes` and `trust`.

    Attributes:
        times: the output times. All the arrays below have this shape.
        current: {lead: the current of electrons from that lead into the system}.
        occupation: {orbital: its mean number of electrons}.
        expect: {key or position in `e_ops`: its expectation value}.
        charge: {lead: the electrons that it has given since t = 0}, if that was in `observe`.
        heat: {lead: the heat that leaves it per time}, likewise. It is NaN where it is not finite.
        spin_current: {lead: I↑ − I↓}, likewise.
        steady: the `SteadyState` at the final parameters, or None unless there is exactly one.
        lowest_eigenvalue: that of ρ over the whole run. A negative one shows a failing method.
        charge_balance: the largest |d⟨N⟩/dt − Σ I|, which should vanish.
        energy_resolved: on the real grid, {lead: i(ω, t)} for the leads with a finite band.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=dyn.Step(0, 3))
        >>> run = dyn.evolve(dot, [20, 30], "scba")
        >>> run.relaxed
        True
        >>> run.uncertainty["current"]["L"].shape
        (2,)
    """

    KIND: ClassVar = "traces"
    COLUMNS: ClassVar = TRANSPORT_COLUMNS

    times: Array
    current: dict[str, Array]
    occupation: dict[str, Array]
    expect: dict[Any, Array]
    lowest_eigenvalue: float
    charge_balance: float
    current_floor: float  # the scale of the currents where none flows
    density: Density | None
    energy_resolved: dict[str, EnergyResolved]
    steady: SteadyState | None = None
    restart: Restart | None = None
    charge: dict[str, Array] = field(default_factory=dict)
    heat: dict[str, Array] = field(default_factory=dict)
    spin_current: dict[str, Array] = field(default_factory=dict)
    heat_floor: float = 0.0  # the scale of `heat` where none flows
    drives: dict[str, Drive] = field(default_factory=dict)  # the parameters that move, by symbol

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
        return max([self.current_floor, *(np.abs(x).max() for x in self.current.values())])

    def axes(self) -> dict[str, Array]:
        return {"t": self.times}

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return expect_variables(self.expect)

    def _rows(self) -> list[str]:
        end = self._on_axis("t", self.times[-1])
        table = [["", f" at t = {end}", " steady" if self.steady else ""]]
        for quantity, (_, prefix) in self.COLUMNS.items():
            settled = getattr(self.steady, quantity, {})
            for name in getattr(self, quantity):
                steady = self.steady._cell(quantity, name) if self.steady and settled else ""
                table.append([f"{prefix}_{name}", self._cell(quantity, name, -1), steady])
        verdict = {
            True: "the run has relaxed to the steady state",
            False: "the run has not relaxed to the steady state yet",
            None: "no steady state to compare with: there is none or several, or none was found",
        }[self.relaxed]
        health = self._health(self.lowest_eigenvalue, self.charge_balance)
        return [f"{self.times.size} times up to t = {end}", *aligned(table), verdict, health]
