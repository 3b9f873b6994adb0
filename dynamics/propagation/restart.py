"""What a run leaves behind so that it can be continued.

The leads have memory, so ρ alone is not enough: a continuation needs all auxiliary density
operators, and the grids on which they were computed. A run is made of several *solutions*, on
different grids or at different tiers, whose differences tell its error. Its `Restart` holds a
`SavedState` for each solution that can be taken up, and if the run was interrupted, the `Outputs`
that each had reached.

The fields of these classes are stored in result files under their names.
"""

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
    """The state of one solution: ρ and all auxiliary density operators, in the device's basis."""

    accuracy: float  # the relative error that the grids aimed for
    grids: list[Grid]  # one for each lead
    keys: list[Array]  # labels of the elements in `state`; empty if it can no longer be taken up
    state: Array
    method: str = ""  # the method whose hierarchy this is; empty if it is that of the result
    corrects: bool = False  # whether it belongs to a correction between two tiers
    time: float | None = None  # the time of the state, if that is before the run's last output
    charge: Array | None = None  # the charge from each lead so far, if that was counted


@dataclass(frozen=True, eq=False)
class Outputs:
    """What one solution of an interrupted run had given, from the first output time on."""

    key: tuple[str, float, float, bool]  # its method, accuracy and cut, and whether it corrects
    # The observables. "trace" has a row for each output time, and "between" for each extra time.
    values: dict[str, Array]
    resolved: Array  # the current at each frequency of a real grid, i(ω), with a row for each time
    imbalance: float  # the largest violation of the conservation of charge, as a current
    growth: float  # the largest rate of a growing mode that was met on the way, or 0
    final_growth: float  # the same around the final steady state
    extra_times: Array = field(default_factory=lambda: np.zeros(0))  # those of values["between"]

    @property
    def row_count(self) -> int:
        """The number of times at which the solution was read, the extra ones included."""
        return len(self.values["trace"]) + self.extra_times.size


@dataclass(frozen=True, eq=False)
class Restart:
    """All that it takes to continue a run. There are states on two grids, to tell the error."""

    time: float  # at which a continuation starts
    states: list[SavedState]  # coarse before fine
    elements: list[Array]  # the rows and the columns of the elements that ρ has reached
    leads: list[str]  # from `describe_leads`, to tell whether the saved grids suit a device
    history: str  # a fingerprint of the parameters so far; empty if several devices set them
    start: Array | None  # the density matrix at t = 0, or None if the run started steady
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
        """Whether the states are on grids of real frequencies, rather than of poles."""
        return any(grid.widths is not None for state in self.states for grid in state.grids)

    def pattern(self, device: Device) -> Array:
        """Return a matrix that is 1 at the elements that a many-body ρ has reached, and else 0."""
        rows, columns = self.elements
        return scatter(np.ones(rows.size), rows, columns, math.prod(device.hamiltonian.dims))


def describe_leads(device: Device, channel_counts: Sequence[int]) -> list[str]:
    """Return a text for each lead, which holds all that the stored grids and modes depend on.

    That includes μ only if the band is pinned, since any other band moves with its μ.
    """
    return [
        repr((lead.name, lead.kT, lead.band, lead.band_centre, count))
        + ("" if lead.band_centre is None else repr(lead.mu(0.0)))
        for lead, count in zip(device.leads, channel_counts, strict=True)
    ]
