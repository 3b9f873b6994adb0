"""Laplace transforms of a run."""

from dataclasses import dataclass
from typing import Any, ClassVar

from dynamics.arrays import Array
from dynamics.results.base import Result
from dynamics.results.density import Density, require_density


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LaplaceSolution(Result):
    """The complex transforms of the currents, the occupations and ρ, over `omega`."""

    KIND: ClassVar = "laplace"

    omega: Array
    current: dict[str, Array]
    occupation: dict[str, Array]
    density: Density | None

    @property
    def states(self) -> Density:
        """ρ(ω), as a sequence of `Qobj`."""
        return require_density(self.density)

    def _more_variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        variables: dict[str, tuple[tuple[str, ...], Any]] = {
            "omega": (("omega",), self.omega.real),
            "omega_imag": (("omega",), self.omega.imag),
        }
        for quantity, dimension in (("current", "lead"), ("occupation", "orbital")):
            if columns := getattr(self, quantity):
                variables[dimension] = ((dimension,), list(columns))
                variables[quantity] = ((dimension, "omega"), list(columns.values()))
        return variables

    def _unit(self, quantity: str) -> str:
        if quantity in ("current", "occupation"):  # each is integrated over time
            return f"{super()._unit(quantity)} {self.units.time}".strip()
        return super()._unit(quantity.removesuffix("_imag"))

    def _rows(self) -> list[str]:
        return [f"Laplace transform at {self.omega.size} energies"]
