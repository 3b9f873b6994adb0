"""SCBA's steady state as an integral over ω, beside the one found by elimination."""

from dataclasses import replace
from typing import Any

from dynamics.accuracy.answer import answer
from dynamics.accuracy.refine import error_of, falling_accuracies, refinements
from dynamics.accuracy.solution import Magnitudes, Values, pooled
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.diagnostics import Kind, Level, sentences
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
    """Compute SCBA's steady state a second time, as an integral over real energies.

    `steady_state` expands the leads in poles. This function instead evaluates Eqs. (16) and (17) of
    Jin et al., J. Chem. Phys. 140, 244111 (2014) by adaptive quadrature, with the true Fermi
    function. The two should agree within the tolerance, and the result warns if they do not.

    Args:
        device: the system and its leads, with no jump operators.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        tolerance: as in `steady_state`.

    Returns:
        The `SteadyState` by the integral. Its `elimination` is the result of `steady_state`, and
        `difference` their distance on the scale of the tolerance. For two leads whose couplings are
        proportional at every energy, `landauer[lead]` is the current in its Landauer form.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=3)
        >>> dyn.cross_check(dot).difference < 1e-4
        True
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

    def sizes(row: Array) -> Array:
        return question.observables.sizes(row)

    def magnitudes(integral: OmegaIntegral) -> Magnitudes:
        floor = question.observables.magnitudes(sizes(integral.observed))
        return Magnitudes(floor, floor, floor)

    *_, refined = refinements(
        integrate,
        lambda fine, coarse: sizes(fine.observed - coarse.observed),
        magnitudes,
        falling_accuracies(question.tolerance / 10),
        question.tolerance,
    )
    error, row = error_of(refined, question.tolerance, "The integral over ω"), refined.fine.observed
    uncertainties = Values(state=pooled(refined.uncertainties, sizes(row), error))
    found = replace(eliminated, values=Values(state=row), uncertainties=uncertainties, error=error)
    difference = float(magnitudes(refined.fine).error(sizes(row - eliminated.values["state"])))
    diagnostics = []
    if difference > 2 * question.tolerance:
        diagnostics.append(Kind.CROSS_CHECK_DIFFERS(difference=difference))
    shared = steady_fields(question, found, snapshot, "state", diagnostics, job.input)
    of_grids = (Kind.SHARP_EDGE, Kind.FITTED_BAND)
    shared["notes"] = sentences(
        (x for x in shared["_diagnostics"] if x.kind not in of_grids), Level.NOTE
    )
    landauer = None
    if (current := refined.fine.landauer()) is not None:
        flowing = current * device.units.current_per_energy
        landauer = dict(zip(device.lead_names, (flowing, -flowing), strict=True))
    return announce(
        CrossCheck(
            **shared, elimination=job.describe(eliminated), landauer=landauer, difference=difference
        )
    )
