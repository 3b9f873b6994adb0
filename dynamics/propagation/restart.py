"""What a run leaves behind so that it can be continued."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dynamics.arrays import Array
from dynamics.device.contacts import Contact
from dynamics.device.device import Device
from dynamics.device.recording import Recording
from dynamics.grids.grid import Grid
from dynamics.hierarchy.space import scatter


@dataclass(frozen=True, eq=False)
class SavedState:
    """The whole hierarchy of one solution, in the device's basis."""

    accuracy: float
    grids: list[Grid]
    keys: list[Array]  # which elements `state` holds; empty if it can no longer be taken up
    state: Array
    method: str = ""  # whose hierarchy it is; empty if that of the result
    corrects: bool = False  # whether it belongs to a correction between two tiers
    time: float | None = None  # if it stopped before the run's last output
    charge: Array | None = None  # from each lead so far, if that was counted


@dataclass(frozen=True, eq=False)
class Outputs:
    """What one solution of an interrupted run had given, from the first output time on."""

    key: tuple[str, float, float, bool]  # its method, accuracy and cut, and whether it corrects
    values: dict[str, Array]
    resolved: Array  # i(ω), on a real grid
    imbalance: float
    growth: float
    final_growth: float
    extra_times: Array = field(default_factory=lambda: np.zeros(0))  # those of values["between"]

    @property
    def row_count(self) -> int:
        """At how many times the solution was read, the extra ones included."""
        return len(self.values["trace"]) + self.extra_times.size


@dataclass(frozen=True, eq=False)
class Restart:
    """All that it takes to continue a run. There are states on two grids, to tell the error."""

    time: float
    states: list[SavedState]  # coarse before fine
    elements: list[Array]  # the rows and columns that ρ has reached
    leads: list[str]
    history: str  # a fingerprint of the parameters so far; empty if several devices set them
    start: Array | None  # the product state at t = 0, if it was one
    peak: float  # the largest current so far
    # What each device did, from t = 0 on. It is empty if that would be too large to keep.
    past: list[Recording] = field(default_factory=list)
    outputs: list[Outputs] = field(default_factory=list)  # only if the run was interrupted
    # Files before format 4 have none of the following.
    contacts: list[Contact] = field(default_factory=list)  # the channels of each lead
    basis: str = ""  # a fingerprint of the many-body states, if the run had any
    was_interacting: bool = False  # whether any device so far had an H that is not quadratic
    was_dissipative: bool = False  # whether any had jump operators or baths

    @property
    def is_real(self) -> bool:
        return any(grid.widths is not None for state in self.states for grid in state.grids)

    def pattern(self, device: Device) -> Array:
        """The elements that a many-body ρ has reached, as the nonzeros of a matrix."""
        rows, columns = self.elements
        return scatter(np.ones(rows.size), rows, columns, math.prod(device.hamiltonian.dims))


def describe_leads(device: Device, channel_counts: Sequence[int]) -> list[str]:
    """Return a text for each lead, which holds all that the stored grids and modes depend on."""
    return [
        repr((lead.name, lead.kT, lead.band, lead.band_centre, count))
        + ("" if lead.band_centre is None else repr(lead.mu(0.0)))
        for lead, count in zip(device.leads, channel_counts, strict=True)
    ]
