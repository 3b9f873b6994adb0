"""The columns of what is observed, and the magnitude against which an error in each one counts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.space import Space

_LAST_DIGIT = 1e-15
_ROUNDING = 1e-10  # of Γ: what a current can be wrong by in any case
_LEAST_FLOOR, _GREATEST_FLOOR = 1e-6, 1e-2  # in Γ
_USUAL_CURRENT = 0.1  # in Γ
_MOST_TIGHTENING = 1e-4


@dataclass(frozen=True)
class Observables:
    """Each of the `flows` for each lead, then the `elements` of the density, then any charges.

    A row of `sizes` has the occupations after those.
    """

    flows: tuple[str, ...]
    leads: int
    space: Space
    coupling: float  # the largest Γ
    floor: float  # the magnitude of the currents where none flows
    energy: float  # what an electron carries at most
    duration: float | None = None  # over which charge is counted, if it is
    endless: tuple[int, ...] = ()  # the leads whose heat is not finite at any time

    def of(self, kind: str) -> slice:
        start = self.density.stop if kind == "charge" else self.flows.index(kind) * self.leads
        return slice(start, start + self.leads)

    @property
    def density(self) -> slice:
        start = len(self.flows) * self.leads
        return slice(start, start + self.space.rows.size)

    @property
    def charges(self) -> int:
        """How many columns hold charges."""
        return 0 if self.duration is None else self.leads

    @property
    def width(self) -> int:
        return self.density.stop + self.charges

    @property
    def occupation(self) -> slice:
        return slice(self.width, None)

    @cached_property
    def rounding(self) -> Array:
        """As `sizes`: the least uncertainty of each."""
        natural = self.magnitudes(self.sizes(np.zeros(self.width))) * (self.coupling / self.floor)
        natural[self.density] = natural[self.occupation] = 1
        return _LAST_DIGIT * np.where(natural < math.inf, natural, 0)

    def sizes(self, rows: Array) -> Array:
        """The absolute values in each row. A row without charges gets zeros for them."""
        density, of = rows[..., self.density], self.space.occupations_of
        occupations = np.hypot(of(density), of(-1j * density))  # a transform is complex
        missing = np.zeros((*rows.shape[:-1], self.width - rows.shape[-1]))
        return np.concatenate([np.abs(rows), missing, occupations], axis=-1)

    def own_magnitudes(self, sizes: Array, by_lead: bool) -> Array:
        """With no floor: each flow's own size, or else the largest among the leads."""
        magnitudes = np.ones(sizes.shape)
        for kind in (*self.flows, *["charge"] * bool(self.charges)):
            own = sizes[..., self.of(kind)]
            largest = own.max(axis=-1, keepdims=True, initial=0)
            magnitudes[..., self.of(kind)] = own if by_lead else largest
        return magnitudes

    def magnitudes(self, values: Array) -> Array:
        """Of each column of each row: the largest flow of its kind or its floor; or else 1."""
        sizes, magnitudes = np.abs(values), np.ones(values.shape)
        floors = {"heat": self.floor * self.energy, "loss": math.inf}
        floors["charge"] = self.floor * (self.duration or 1e-100)
        endless = [self.of("heat").start + lead for lead in self.endless]
        sizes[..., endless] = 0
        for kind in (*self.flows, *["charge"] * bool(self.charges)):
            own = self.of(kind)
            least = floors.get(kind, self.floor)
            magnitudes[..., own] = sizes[..., own].max(axis=-1, keepdims=True, initial=least)
        magnitudes[..., endless] = math.inf
        return magnitudes

    def imbalances(self, row: Array, snapshot: Snapshot) -> Array:
        """As `sizes`: by how much a steady state fails to conserve charge, and energy.

        The equations conserve both exactly, so the flows are uncertain by at least that.
        """
        currents, found = row[self.of("current")].real, self.sizes(0 * row)
        source = self.space.charge_source(snapshot, row[self.density])
        found[self.of("current")] = abs(currents.sum() + source)
        if "heat" in self.flows and not self.endless:
            flows = [row[self.of(kind)].real for kind in ("heat", "loss") if kind in self.flows]
            found[self.of("heat")] = abs(np.sum(flows) + snapshot.mu @ currents)
        return found

    def peak_magnitudes(self, trace: Array) -> Array:
        """Of each column, over all the rows of a trace."""
        return self.magnitudes(np.abs(trace).max(axis=0, initial=0))


def current_floor(coupling: float, tolerance: float) -> float:
    """A small fraction of Γ that rounding stays below."""
    return coupling * min(max(_ROUNDING / tolerance, _LEAST_FLOOR), _GREATEST_FLOOR)


def tightening(current: float, coupling: float) -> float:
    """The factor by which a state must be more exact because its `current` is far below Γ."""
    return min(max(current / (_USUAL_CURRENT * coupling), _MOST_TIGHTENING), 1.0)
