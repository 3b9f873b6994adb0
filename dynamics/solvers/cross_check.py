"""SCBA's steady state as an integral over ω, beside the one found by elimination."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynamics.accuracy.answer import answer
from dynamics.accuracy.refine import error_within, falling_accuracies, refine
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.diagnostics import Kind
from dynamics.errors import InputError, Interrupted
from dynamics.grids.grid import Modes
from dynamics.hierarchy.two_tiers.backend import TwoTierBackend
from dynamics.limits import require_memory
from dynamics.methods import DEFAULT_TOLERANCE, SCBA
from dynamics.results.steady import CrossCheck
from dynamics.solvers.describe import announce, steady_fields
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.omega_integral import OmegaIntegral


def cross_check(
    device: Device, at: float | None = None, *, tolerance: float | None = DEFAULT_TOLERANCE
) -> CrossCheck:
    """SCBA's steady state by adaptive quadrature over ω, beside that of `steady_state`.

    With two leads whose couplings are proportional at every energy, the current also comes in its
    Landauer form.
    """
    job = SteadyJob(device, SCBA.name, at, tolerance)
    question, snapshot = job.question, job.question.snapshot
    if device.is_dissipative:
        raise InputError("The ω-integral has no jump operators. Remove them, or the cross-check.")
    backend = TwoTierBackend(SCBA, question.backends.fock_space, question.request.flows)
    size = backend.memory(Modes(question.grids(0.1), device.channel_lead), False)
    require_memory(size, "The ω-integral", "Check a smaller device.")
    try:
        eliminated = answer(question)
    except Interrupted:  # half of a cross-check is no result
        raise Interrupted(None) from None

    def integrate(accuracy: float, *_: Any) -> OmegaIntegral:
        return OmegaIntegral(backend, snapshot, question.scales, accuracy, question.tolerance)

    def distance(row: Array, other: Array) -> float:
        return float(np.max(np.abs(row - other) / question.observables.magnitudes(row)))

    refined = refine(
        integrate,
        lambda fine, coarse: distance(fine.observed, coarse.observed),
        falling_accuracies(question.tolerance / 10),
        question.tolerance,
    )
    found = replace(
        eliminated, error=error_within(refined, question.tolerance, "The integral over ω")
    )
    row, changes = refined.fine.observed, np.abs(refined.fine.observed - refined.coarse.observed)
    difference, diagnostics = distance(row, eliminated.values["state"]), []
    if difference > 2 * question.tolerance:
        diagnostics.append(Kind.CROSS_CHECK_DIFFERS(difference=difference))
    shared = steady_fields(question, found, snapshot, row, changes, diagnostics, job.input)
    shared["notes"] = list(device.notes)  # the rest are about grids
    landauer = None
    if (current := refined.fine.landauer()) is not None:
        flowing = current * device.units.per_energy
        landauer = dict(zip(device.lead_names, (flowing, -flowing), strict=True))
    return announce(
        CrossCheck(
            **shared, elimination=job.describe(eliminated), landauer=landauer, difference=difference
        )
    )
