"""The solution in the Laplace domain."""

from functools import partial
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Request
from dynamics.accuracy.solution import Answer
from dynamics.arrays import Array
from dynamics.assessment import laws
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.inputs.record import record_input
from dynamics.questions.laplace import LaplaceQuestion
from dynamics.results.laplace import LaplaceSolution
from dynamics.solvers.describe import (
    by_name,
    common_fields,
    delivered,
    many_body_states,
    with_shapes,
)


def laplace(
    device: Device,
    omega: Any,
    method: str = "scba",
    initial: Any = "empty",
    *,
    tolerance: float | None = None,
) -> LaplaceSolution:
    """Return the Laplace transform ρ(ω) = ∫₀^∞ dt e^{iωt/ħ} ρ(t) of a run.

    The run starts from a state that is not correlated with the leads. For "scba", this solves
    Eq. (9) of Jin et al., J. Chem. Phys. 140, 244111 (2014).

    Args:
        device: a device whose parameters are constant from t = 0 on.
        omega: energies, real or with a positive imaginary part. The steady state is a pole at 0.
        method: the approximation, as in `evolve`.
        initial: "empty", a list of filled orbitals, or a QuTiP state.
        tolerance: the error allowed in ω·ρ(ω).

    Returns:
        A result with ρ(ω) in `states`, and the transforms `current[lead]` and `occupation[orbital]`
        as complex arrays over `omega`. Each has the unit of its quantity times a time.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=-20, gamma=0.5, kT=0.1)  # It fills as 1 − exp(−t).
        >>> print(f"{dyn.laplace(level, [1j], 'markov').occupation['dot'][0].real:.3f}")
        0.500
    """
    question = LaplaceQuestion(Request(device, method, tolerance), _frequencies(omega), initial)
    require_room(question)
    input = record_input(device, initial=initial, **question.request.settings)
    return delivered(question, partial(_describe, question, input))


def _describe(question: LaplaceQuestion, input: str, found: Answer) -> LaplaceSolution:
    """Return the transforms as a result in the device's units. The solver gives −iω times each."""
    device, space = question.request.device, question.space
    values = found.values["transform"] / (-1j * question.omega[:, None]) * device.units.hbar
    currents, densities = np.split(values, [len(device.leads)], axis=1)
    occupations = space.occupations_of(densities) + 1j * space.occupations_of(-1j * densities)
    current = by_name(device.lead_names, currents * device.units.current_per_energy)
    occupation = by_name(device.hamiltonian.orbitals, occupations)
    errors = np.outer(found.uncertainties["transform"], device.units.hbar / np.abs(question.omega))
    density = question.observables.density
    failures = laws.trace_failures(
        question, found.values["transform"][:, density], found.uncertainties["transform"][density]
    )
    return LaplaceSolution(
        **common_fields(question, found, [question.snapshot], failures, input),
        omega=question.omega,
        current=current,
        occupation=occupation,
        uncertainty={
            "current": with_shapes(
                current, errors[: len(current)] * device.units.current_per_energy
            ),
            "occupation": with_shapes(occupation, errors[question.observables.occupation]),
        },
        # The Gaussian state of a transform is not the transform of the Gaussian states.
        density=None if question.method.is_one_particle else many_body_states(question, values),
    )


def _frequencies(given: Any) -> Array:
    omega = checks.axis("omega", np.real(given)) + 1j * checks.axis("omega", np.imag(given))
    if (omega == 0).any() or (omega.imag < 0).any():
        raise InputError(
            "omega must not be 0, where ρ(ω) has the pole of the steady state, nor lie below the "
            "real axis. Leave 0 out, or add a small positive imaginary part."
        )
    return omega
