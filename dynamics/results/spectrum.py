"""Spectral functions."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.results.base import Result, aligned


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Result):
    """The result of `spectral_function`, which has an example.

    Every result also has `method`, `error`, `uncertainty`, `warnings`, `notes` and `trust`.

    Attributes:
        omega: the energies, in the device's unit.
        A: {orbital: its spectral function Re φ/π over `omega`}. Each integrates to 1 over all ω.
        phi: the matrix φ = i G^r, with the shape (omega, orbital, orbital).
    """

    KIND: ClassVar = "spectrum"
    COLUMNS: ClassVar = {"A": ("orbital", "A")}

    omega: Array
    A: dict[str, Array]
    phi: Array

    def axes(self) -> dict[str, Array]:
        return {"omega": self.omega}

    def _rows(self) -> list[str]:
        order = np.argsort(self.omega)
        rows = [
            [
                f"A_{name}",
                f"peak{self._cell('A', name, values.argmax(), digits=5)}",
                self._at_omega(self.omega[values.argmax()], ".5g"),
                f"weight on these points {np.trapezoid(values[order], self.omega[order]):.4f}",
            ]
            for name, values in self.A.items()
        ]
        return [f"spectral function at {self.omega.size} energies", *aligned(rows)]
