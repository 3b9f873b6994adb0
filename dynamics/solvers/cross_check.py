"""SCBA's steady state as an integral over ω, beside the one found by elimination."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dynamics.accuracy.answer import answer
from dynamics.accuracy.refine import accuracies, refine
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.hierarchy.spaces import Spaces
from dynamics.hierarchy.two_tiers.space import TwoTierSpace
from dynamics.limits import require_memory
from dynamics.methods import DEFAULT_TOLERANCE
from dynamics.results.observables import announce, describe_steady, provenance
from dynamics.results.steady import CrossCheck, SteadyState
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.omega_integral import OmegaIntegral


def cross_check(
    device: Device, at: float | None = None, *, tolerance: float | None = DEFAULT_TOLERANCE
) -> CrossCheck:
    """SCBA's steady state by adaptive quadrature over ω, beside that of `steady_state`.

    With two leads whose couplings are proportional at every energy, the current also comes in its
    Landauer form.
    """
    job = SteadyJob(device, "scba", at, tolerance)
    question, tolerance = job.question, job.question.tolerance
    if device.is_dissipative:
        raise InputError("The ω-integral has no jump operators. Remove them, or the cross-check.")
    space = Spaces([question.snapshot], 2, shortcuts=True)["scba"]
    assert isinstance(space, TwoTierSpace)
    size = space.memory(Modes(question.grids(0.1), device.channel_lead), False)
    require_memory(size, "The ω-integral", "Check a smaller device.")
    eliminated = answer(question)

    def integrals() -> Iterator[OmegaIntegral]:
        for accuracy in accuracies(tolerance / 10):
            yield OmegaIntegral(space, question.snapshot, question.scales, accuracy, tolerance)

    def distance(fine: OmegaIntegral, coarse: OmegaIntegral) -> float:
        return question.size(fine.observed - coarse.observed, fine.observed)

    fine, coarse, error = refine(integrals(), distance, tolerance, "The integral over ω")
    row, elimination = (
        (fine.observed, np.abs(fine.observed - coarse.observed)),
        job.steady(eliminated),
    )
    given = (replace(eliminated, error=error), question.snapshot, row, 0.0, elimination.input)
    shared = provenance(describe_steady(question, *given), SteadyState)
    shared["notes"] = list(device.notes)  # the rest are about grids
    difference = question.size(fine.observed - eliminated.values, fine.observed)
    if difference > 2 * tolerance:
        shared["warnings"].append(
            f"The ω-integral and the elimination differ by {difference:.1e}, more than their "
            "tolerance allows. Trust neither beyond that."
        )
    landauer = None
    if (current := fine.landauer()) is not None:
        flowing = current * device.units.per_energy
        landauer = dict(zip(device.lead_names, (flowing, -flowing), strict=True))
    return announce(
        CrossCheck(**shared, elimination=elimination, landauer=landauer, difference=difference)
    )
