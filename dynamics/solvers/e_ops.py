"""The user's `e_ops`: checked before a job, and evaluated on its states after it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.hierarchy.one_particle.space import GAUSSIAN_ORBITALS
from dynamics.methods import Method
from dynamics.propagation.start import operator_matrix
from dynamics.results.density import Density

ExpectedOperator: TypeAlias = Array | Callable[[float, Any], Any]  # a matrix, or f(t, ρ)


def checked_e_ops(e_ops: Any, device: Device, method: Method) -> dict[Any, ExpectedOperator]:
    if e_ops is None:
        return {}
    hamiltonian = device.hamiltonian
    if method.is_one_particle and len(hamiltonian.orbitals) > GAUSSIAN_ORBITALS:
        raise InputError(
            f"'exact' builds a many-body ρ for e_ops only up to {GAUSSIAN_ORBITALS} orbitals. "
            "Leave e_ops out; currents and occupations need none."
        )
    if not isinstance(e_ops, Mapping):
        e_ops = dict(enumerate(e_ops if isinstance(e_ops, Sequence) else [e_ops]))
    if not all(isinstance(key, str | int) for key in e_ops):
        raise InputError("The keys of e_ops must be names or whole numbers.")
    return {key: _checked(f"e_ops[{key!r}]", x, hamiltonian.dims) for key, x in e_ops.items()}


def expectations(
    e_ops: Mapping[Any, ExpectedOperator], times: Array, states: Density | None
) -> dict[Any, Array]:
    return {key: _expect(op, times, states) for key, op in e_ops.items()} if states else {}


def _checked(name: str, given: Any, dims: list[int]) -> ExpectedOperator:
    if hasattr(given, "to_list"):  # a QobjEvo
        operator_matrix(name, given(0.0), dims)
        return given.expect
    if callable(given) and not hasattr(given, "full"):
        return given
    return operator_matrix(name, given, dims)


def _expect(operator: ExpectedOperator, times: Array, density: Density) -> Array:
    if callable(operator):
        return np.array([operator(t, density[n]) for n, t in enumerate(times.tolist())])
    return density.expect(operator)
