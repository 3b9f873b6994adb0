"""What a run leaves behind so that it can be continued."""

from dataclasses import dataclass

from dynamics.arrays import Array
from dynamics.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class SavedState:
    """The whole hierarchy on one set of grids, in the device's basis."""

    accuracy: float
    grids: list[Grid]
    keys: list[Array]  # for each tier, which elements `state` holds
    state: Array
    method: str = ""  # whose hierarchy it is; empty if that of the result


@dataclass(frozen=True, eq=False)
class Restart:
    """All that it takes to continue a run. Two grids are kept, so the error can still be told."""

    time: float
    states: list[SavedState]  # coarse, then fine
    elements: list[Array]  # the rows and columns that ρ has reached
    leads: list[str]
    history: str  # a fingerprint of the parameters so far; empty if several devices set them
    start: Array | None  # the product state at t = 0, if it was one
    peak: float  # the largest current so far

    @property
    def is_real(self) -> bool:
        return self.states[0].grids[0].widths is not None
