"""The columns of what is observed, and the scale on which an error in each one counts."""

import math
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array


@dataclass(frozen=True)
class Readings:
    """Each of the `flows` for each lead, then the `elements` of the density, then any charges.

    Flows and charges count relative to their largest value, the density absolutely.
    """

    flows: tuple[str, ...]
    leads: int
    elements: int
    floor: float  # the scale of the currents where none flows
    energy: float  # what an electron carries at most
    duration: float = 0.0  # over which charge is counted, if it is
    endless: tuple[int, ...] = ()  # the leads whose heat is not finite at any time

    def of(self, kind: str) -> slice:
        start = self.density.stop if kind == "charge" else self.flows.index(kind) * self.leads
        return slice(start, start + self.leads)

    @property
    def density(self) -> slice:
        start = len(self.flows) * self.leads
        return slice(start, start + self.elements)

    @property
    def width(self) -> int:
        return self.density.stop + self.leads * bool(self.duration)

    def scales(self, values: Array, least: Array | float = 0.0) -> Array:
        """Of each column of these rows, and no smaller than `least`."""
        peaks = np.fmax.reduce(np.abs(values.reshape(-1, values.shape[-1])), initial=0)
        scales = np.ones(peaks.size)
        floors = {"heat": self.floor * self.energy, "loss": math.inf}
        floors["charge"] = self.floor * self.duration
        if "heat" in self.flows:
            peaks[self.of("heat")][list(self.endless)] = 0
        for kind in self.flows + ("charge",) * bool(self.duration):
            own = self.of(kind)
            scales[own] = max(peaks[own].max(initial=0), floors.get(kind, self.floor))
        if "heat" in self.flows:
            scales[self.of("heat")][list(self.endless)] = math.inf
        return np.maximum(scales, least)


def current_floor(coupling: float, tolerance: float) -> float:
    """A small fraction of Γ that rounding stays below."""
    return coupling * min(max(1e-10 / tolerance, 1e-6), 1e-2)
