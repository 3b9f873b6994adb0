"""Laws that every true result obeys. A result that breaks one shows that its method has failed.

    Tr ρ = 1
    I_α = 0                     between leads in equilibrium
    Σ_α μ_α I_α ≥ 0             between leads of equal temperature (the second law)
    |I_α| ≤ N_α V e²/h          between such leads, where lead α has N_α channels (Landauer's limit)

Each function returns a list of diagnostics, which is empty if the law holds within the result's own
uncertainty, or if it does not apply to the device. All numbers are in units with ħ = e = 1, in
which the conductance quantum e²/h is 1/2π. A current I_α is positive when electrons flow from lead
α into the system. Dephasing, and other jump operators that conserve the charge, add no channel.
"""

import math
from collections.abc import Sequence

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.diagnostics import Diagnostic, Kind

_QUANTUM = 1 / math.tau  # e²/h
# A law counts as broken only by so many times the uncertainty. Less would find smaller failures,
# but could blame a method for an error of the numerics.
_CERTAIN = 3.0
_TRACE_OF_A_START = 1e-6  # A user's initial state may miss a trace of 1 by this much.


def trace_failures(question: Question, densities: Array, errors: Array) -> list[Diagnostic]:
    """Check Tr ρ = 1 for `densities` of the shape (time, element), with these `errors` in each."""
    space = question.space
    if question.method.is_one_particle:  # Its ρ is built from ⟨a†a⟩, and has that trace anyway.
        return []
    is_population = space.rows == space.columns
    traces = densities @ is_population
    worst = traces[np.abs(traces - 1).argmax()]
    if abs(worst - 1) <= _TRACE_OF_A_START:
        return []
    # The equations keep the trace exactly, so only an iterative solve can move it at all.
    allowed = min(errors[is_population].sum(), question.request.tolerance) + 2 * _TRACE_OF_A_START
    if abs(worst - 1) <= allowed:
        return []
    return [Kind.LOST_TRACE(method=question.request.method.name, trace=float(worst.real))]


def current_failures(
    question: Question, snapshot: Snapshot, currents: Array, error: float
) -> list[Diagnostic]:
    """Check the steady `currents` of the leads, each of which is uncertain by `error`."""
    if not _is_driven_by_bias_alone(snapshot):
        return []
    method = question.request.method.name
    units = snapshot.device.units
    largest = max(map(abs, currents.tolist()))
    facts = {"method": method, "current": largest * units.current_per_energy, "unit": units.current}
    if snapshot.in_equilibrium and (question.space.conserves_charge or not snapshot.mu.any()):
        return [Kind.EQUILIBRIUM_CURRENT(**facts)] if largest > _CERTAIN * error else []
    # Pairing terms stand for a condensate, which is one more lead, at μ = 0.
    potentials = snapshot.mu.tolist()
    centre = sum(potentials) / len(potentials) if question.space.conserves_charge else 0.0
    power = (snapshot.mu - centre) @ currents
    if power < -_CERTAIN * error * sum(abs(mu - centre) for mu in potentials):
        return [Kind.AGAINST_THE_BIAS(**facts)]
    bias = max(potentials) - min(potentials)
    if not question.space.conserves_charge or largest <= _QUANTUM * bias:
        return []
    return _above_the_limit(question, snapshot, currents / bias, error / bias)


def slope_failures(
    question: Question, snapshot: Snapshot, shares: Array, slopes: Array, errors: Array
) -> list[Diagnostic]:
    """Check the `slopes` dI/dV of the leads, whose chemical potentials move by `shares` of V."""
    spread = max(shares.tolist()) - min(shares.tolist())
    if not spread or not question.space.conserves_charge:
        return []
    is_at_rest = snapshot.in_equilibrium and not question.is_driven
    if is_at_rest and not snapshot.device.is_dissipative:
        centred = shares - shares.mean()
        if centred @ slopes < -_CERTAIN * np.abs(centred) @ errors:
            lowest = float(centred @ slopes) / spread**2 / _QUANTUM
            return [Kind.NEGATIVE_CONDUCTANCE(method=question.request.method.name, lowest=lowest)]
    if np.abs(slopes).max() <= _QUANTUM * spread or not _limit_applies(question, snapshot):
        return []
    return _above_the_limit(question, snapshot, slopes / spread, errors / spread)


def admittance_failures(
    question: Question,
    nearby: Sequence[Snapshot],
    step: float,
    omega: Array,
    conductance: Array,
    errors: Array,
) -> list[Diagnostic]:
    """Check the `conductance` that a small drive sees, at each frequency of `omega`.

    That is the mean power which the device takes from the drive, over half its squared amplitude.
    The two `nearby` snapshots have the drive a `step` higher and lower.
    """
    snapshot = question.snapshot
    upper, lower = nearby
    method = question.request.method.name
    if not np.allclose(upper.channels, lower.channels, rtol=1e-12, atol=0):
        return []  # The power that it takes to move a barrier is not part of `conductance`.
    is_passive = snapshot.in_equilibrium and not snapshot.device.is_dissipative
    is_passive &= question.space.conserves_charge or not snapshot.mu.any()
    # `errors` is a sum of bounds over the leads and the charge, so it needs less of a margin.
    if is_passive and (is_negative := conductance < -2 * errors - 1e-12).any():
        worst = float(omega[np.argmin(conductance * is_negative)])
        return [Kind.GIVES_OUT_POWER(method=method, omega=worst, unit=snapshot.device.units.energy)]
    moves_only_mu = upper.system_key == lower.system_key
    if not (moves_only_mu and question.space.conserves_charge):
        return []
    # A channel that reflects with the amplitude r has the admittance (1 − r) e²/h, and |r| ≤ 1. At
    # ω = 0 it changes nothing to move all leads together.
    shares = (upper.mu - lower.mu) / (2 * step)
    shares = shares - np.outer(omega == 0, shares.mean())  # (ω, lead)
    limits = 2 * shares**2 @ _open_channels(snapshot)
    excess = np.where(limits > 0, conductance - _CERTAIN * errors - _QUANTUM * limits, 0)
    if not excess.max() > 0 or not _limit_applies(question, snapshot):
        return []
    place = excess.argmax()
    quanta = float(conductance[place] / _QUANTUM)
    return [Kind.ABOVE_THE_CHANNELS(method=method, quanta=quanta, limit=float(limits[place]))]


def _is_driven_by_bias_alone(snapshot: Snapshot) -> bool:
    """Tell whether neither a difference in temperature nor a jump operator can drive a current."""
    temperatures = {lead.kT for lead in snapshot.device.leads}
    return len(temperatures) == 1 and not snapshot.is_dissipative


def _limit_applies(question: Question, snapshot: Snapshot) -> bool:
    """Tell whether a dI/dV above Landauer's limit must be a failure of the method.

    In equilibrium it always is. Under a bias or a drive, one sharp level can switch the current
    through another, and truly give more. But a method that gives the levels no width has peaks of
    the height Γ/kT, which are sure to be wrong once that exceeds 1.
    """
    if snapshot.in_equilibrium and not question.is_driven:
        return True
    coldest = min(lead.kT for lead in snapshot.device.leads)
    return question.request.method.depth == 1 and snapshot.coupling > coldest


def _above_the_limit(
    question: Question, snapshot: Snapshot, conductances: Array, errors: Array | float
) -> list[Diagnostic]:
    """Hold each lead's conductance against its own channels, and those of all other leads."""
    channels = _open_channels(snapshot)
    limits = np.minimum(channels, channels.sum() - channels)
    excess = np.abs(conductances) - _CERTAIN * errors - _QUANTUM * limits * (1 + 1e-9)
    if not excess.max() > 0:
        return []
    lead = excess.argmax()
    quanta = float(abs(conductances[lead]) / _QUANTUM)
    method = question.request.method.name
    return [Kind.ABOVE_THE_CHANNELS(method=method, quanta=quanta, limit=float(limits[lead]))]


def _open_channels(snapshot: Snapshot) -> Array:
    """Return how many channels of each lead are coupled to the system."""
    leads = range(len(snapshot.device.leads))
    return np.array([np.linalg.matrix_rank(snapshot.gamma(lead), hermitian=True) for lead in leads])
