"""The user's `e_ops`: checked before a job, and evaluated on its states after it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.hierarchy.one_particle import GAUSSIAN_ORBITALS
from dynamics.methods import Method
from dynamics.propagation.start import operator_matrix
from dynamics.results.density import Density
from dynamics.solvers.describe import many_body_states, with_shapes

ExpectedOperator: TypeAlias = Array | Callable[[float, Any], Any]  # a matrix, or f(t, ρ)
_TRIALS = 12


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
    question: Question,
    e_ops: Mapping[Any, ExpectedOperator],
    times: Array,
    trace: Array,
    uncertainties: Array,
) -> tuple[dict[Any, Array], dict[Any, Array]]:
    """Return the values of the `e_ops` along a `trace` of observables, and their uncertainties."""
    if not e_ops or (states := many_body_states(question, trace)) is None:
        return {}, {}
    values = {key: _expect(operator, times, states) for key, operator in e_ops.items()}
    density_errors = uncertainties[question.observables.density]
    if not np.isfinite(density_errors).all():
        return values, with_shapes(values, [math.nan] * len(values))
    # Each element of ρ is moved by its own uncertainty, and the changes are added in size.
    shifted = trace.copy()
    shifted[:, question.observables.density] += density_errors
    moved = many_body_states(question, shifted)
    assert moved is not None
    sizes = np.abs(moved.elements - states.elements).max(axis=0)
    errors = []
    for key, operator in e_ops.items():
        if callable(operator):
            errors.append(_sensitivity(operator, times, states, sizes, values[key]))
        else:
            errors.append(np.abs(operator[states.columns, states.rows]) @ sizes)
    return values, with_shapes(values, errors)


def _sensitivity(
    function: Callable[[float, Any], Any],
    times: Array,
    states: Density,
    sizes: Array,
    values: Array,
) -> float:
    """How far a function moves if ρ does, at a few times and with random signs; NaN if unknown."""
    if values.dtype.kind not in "fc":
        return math.nan
    rng = np.random.default_rng(0)
    changes = []
    for n in np.linspace(0, times.size - 1, _TRIALS).astype(int).tolist():
        signs = rng.choice([-1.0, 1.0], (states.rows.max() + 1,) * 2)
        signs = np.triu(signs) + np.triu(signs, 1).T
        moved = states.elements[n] + sizes * signs[states.rows, states.columns]
        try:
            value = function(times[n], replace(states, elements=moved[None])[0])
        except Exception:  # it may refuse a state that is not quite physical
            return math.nan
        changes.append(np.abs(value - values[n]).max())
    return float(np.max(changes))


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
