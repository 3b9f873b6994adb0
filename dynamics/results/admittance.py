"""The response to a small drive."""

from dataclasses import dataclass
from typing import ClassVar

from dynamics.arrays import Array
from dynamics.results.base import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Admittance(Result):
    """A drive δx·cos ωt changes a current or an occupation by δx·Re[response·e^{−iωt}]."""

    KIND: ClassVar = "admittance"
    COLUMNS: ClassVar = {
        "current": ("lead", "I"),
        "occupation": ("orbital", "n"),
        "capacitance": ("electrode", "Cq"),
    }

    omega: Array
    drive: str
    drive_unit: str
    current: dict[str, Array]
    occupation: dict[str, Array]
    capacitance: dict[str, Array]  # in aF, by the name of the drive, if that is a voltage

    def axes(self) -> dict[str, Array]:
        return {"omega": self.omega}

    def _rows(self) -> list[str]:
        rows = {
            f"{prefix}_{name}": (quantity, name)
            for quantity, (_, prefix) in self.COLUMNS.items()
            for name in getattr(self, quantity)
        }
        title = f"response to {self.drive} at {self.omega.size} frequencies"
        legend = ["Cq is the quantum capacitance that the drive sees"] * bool(self.capacitance)
        return [title, *self._at_both_ends(self.omega, rows), *legend]
