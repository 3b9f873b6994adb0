"""Results over a grid of parameters."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.results.base import TRANSPORT_COLUMNS, Result, aligned, with_unit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Result):
    """Arrays with an axis for each key of `over`, and a last one for `times` if it has them."""

    COLUMNS: ClassVar = {**TRANSPORT_COLUMNS, "dIdV": ("lead", "dIdV")}

    over: dict[str, Array]
    over_units: dict[str, str]
    times: Array | None
    current: dict[str, Array]
    occupation: dict[str, Array]
    dIdV: dict[str, Array]  # only for steady states over "bias"
    lowest_eigenvalue: Array
    charge_balance: Array
    failures: dict[tuple[int, ...], str]  # the reason for each point that holds NaN

    def axes(self) -> dict[str, Array]:
        return self.over if self.times is None else {**self.over, "t": self.times}

    def _rows(self) -> list[str]:
        count = math.prod(values.size for values in self.over.values())
        kind = "steady states" if self.times is None else "runs"
        rows = [
            [
                f"I_{name}",
                f"from {np.nanmin(x):.6g} to {with_unit(np.nanmax(x), self.units.current)}",
            ]
            for name, x in self.current.items()
            if len(self.failures) < count
        ]
        failed = [f"{len(self.failures)} points failed"] if self.failures else []
        return [f"{count} {kind} over {' and '.join(self.over)}", *aligned(rows), *failed]
