"""The system's density matrix ρ at a number of times, stored as its nonzero elements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Density(Sequence[Any]):
    """A sequence of density matrices. Each becomes a QuTiP `Qobj` only when it is asked for.

    At each time, ρ holds a row of `elements` at the `rows` and `columns`, and is zero elsewhere.
    """

    KIND: ClassVar = "density"

    dims: list[int]
    rows: Array
    columns: Array
    elements: Array  # (time, element)

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        import qutip

        matrix = np.zeros((math.prod(self.dims),) * 2, dtype=complex)
        matrix[self.rows, self.columns] = self.elements[index]
        state = qutip.Qobj(matrix, dims=[self.dims, self.dims])
        # With this mark, a run accepts it as a start, even if it has a negative population.
        state.is_from_scba = True
        return state

    def expect(self, operator: Array) -> Array:
        """Return Tr[operator·ρ] at each time. It is real if the `operator` matrix is Hermitian."""
        values = self.elements @ operator[self.columns, self.rows]
        asymmetry = np.abs(operator - operator.conj().T).max()
        return values.real if asymmetry <= 1e-14 * np.abs(operator).max() else values

    def __repr__(self) -> str:
        return f"<{len(self)} density matrices of dims {self.dims}>"


def require_density(density: Density | None) -> Density:
    """Return a result's `density`, or explain to the user why that result has none."""
    if density is None:
        raise InputError(
            "This result has no many-body state: 'exact' builds one only for a few orbitals."
        )
    return density
