"""The columns of what is observed, and the magnitude against which an error in each one counts."""

import math
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array

_ROUNDING = 1e-10  # of Γ: what a current can be wrong by in any case
_LEAST_FLOOR, _GREATEST_FLOOR = 1e-6, 1e-2  # in Γ
_USUAL_CURRENT = 0.1  # in Γ
_MOST_TIGHTENING = 1e-4


@dataclass(frozen=True)
class Observables:
    """Each of the `flows` for each lead, then the `elements` of the density, then any charges.

    Flows and charges count relative to their largest value, the density absolutely.
    """

    flows: tuple[str, ...]
    leads: int
    elements: int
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
        return slice(start, start + self.elements)

    @property
    def charges(self) -> int:
        """How many columns hold charges."""
        return 0 if self.duration is None else self.leads

    @property
    def width(self) -> int:
        return self.density.stop + self.charges

    def magnitudes(self, values: Array) -> Array:
        """Of each column of one row, or of each row by itself. The charges may be left out."""
        sizes, magnitudes = np.abs(values), np.ones(values.shape)
        floors = {"heat": self.floor * self.energy, "loss": math.inf}
        floors["charge"] = self.floor * (self.duration or 1e-300)
        endless = [self.of("heat").start + lead for lead in self.endless]
        sizes[..., endless] = 0
        for kind in (*self.flows, "charge"):
            own = self.of(kind)
            least = floors.get(kind, self.floor)
            magnitudes[..., own] = sizes[..., own].max(axis=-1, keepdims=True, initial=least)
        magnitudes[..., endless] = math.inf
        return magnitudes

    def peak_magnitudes(self, trace: Array) -> Array:
        """Of each column, over all the rows of a trace."""
        return self.magnitudes(np.abs(trace).max(axis=0, initial=0))


def current_floor(coupling: float, tolerance: float) -> float:
    """A small fraction of Γ that rounding stays below."""
    return coupling * min(max(_ROUNDING / tolerance, _LEAST_FLOOR), _GREATEST_FLOOR)


def tightening(current: float, coupling: float) -> float:
    """The factor by which a state must be more exact because its `current` is far below Γ."""
    return min(max(current / (_USUAL_CURRENT * coupling), _MOST_TIGHTENING), 1.0)
