"""Laplace transforms of a run."""

from dataclasses import dataclass

from dynamics.arrays import Array
from dynamics.results.base import Result
from dynamics.results.density import Density, require_density


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LaplaceSolution(Result):
    """The complex transforms of the currents, the occupations and ρ, over `omega`."""

    omega: Array
    current: dict[str, Array]
    occupation: dict[str, Array]
    density: Density | None

    @property
    def states(self) -> Density:
        """ρ(ω), as a sequence of `Qobj`."""
        return require_density(self.density)

    def _rows(self) -> list[str]:
        return [f"Laplace transform at {self.omega.size} energies"]
