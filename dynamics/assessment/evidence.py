"""The signs in a result that its method has failed, and the facts about how it was computed.

Each function looks for one thing, and returns a list of diagnostics that is empty if there is
nothing to say. Arrays are in the solvers' units, with ħ = e = 1, and only the numbers in a
diagnostic are converted to the user's. Times are in the user's unit throughout. The checks against
laws of physics are in `laws.py`.
"""

from collections.abc import Sequence

import numpy as np

from dynamics.accuracy.question import Question, Request
from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.period import aliasing
from dynamics.device.snapshot import Snapshot
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.grids.grid import Grid
from dynamics.grids.scales import Scales
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.observables import Observables
from dynamics.hierarchy.space import Space
from dynamics.methods import Lack, Method, Refinement
from dynamics.waveforms.functions import Function
from dynamics.waveforms.shapes import Table

# Each threshold trades findings that are missed against warnings that mean nothing.
_LEAST_POPULATION = 1e-7  # a smaller negative population is rounding
_SLIGHT = 1e-3  # a smaller negative population does not put the rest of a result in doubt
_CERTAIN = 3  # a current is not zero if it is over so many times its uncertainty
_ROUNDING = 1e-9  # a smaller share of a quantity's natural size counts as zero
_HEATED = 0.1  # uphill jumps matter if their rate is over this share of the current
_FEWEST_FOR_A_CURVE = 5  # energies; whoever asks for fewer wants values, not a curve
_LEAST_WEIGHT = 0.01  # a spectral line with less weight may be missed without a warning
_SPIKE = 0.5  # of the highest peak: a point so far above its neighbours is an unresolved peak
_LOW_BIAS = 10  # in Γ: below this bias, and with kT below Γ, few tiers give a poor noise
_MILLION = 1e6  # times that differ by this factor suggest a slip of units
_NO_MOTION = 1e-2  # radians of the fastest oscillation; a shorter run shows nothing


def density_failures(
    method: Method, device: Device, space: Space, densities: Array, error: float
) -> tuple[float, list[Diagnostic]]:
    """Return the lowest eigenvalue of ρ, and the diagnostics on the populations.

    `densities` has the shape (time, element). A negative eigenvalue counts if it is beyond twice
    the `error`. The device adds any check of its own, such as whether a vibration has enough
    levels.
    """
    lowest = space.lowest_eigenvalue(densities)
    diagnostics = []
    if lowest < -max(2 * error, _LEAST_POPULATION):
        if lowest > -_SLIGHT:
            kind = Kind.SLIGHTLY_NEGATIVE
        elif method.error_covers_truncation:
            kind = Kind.NEGATIVE_POPULATION_OF_CUT
        else:
            kind = Kind.NEGATIVE_POPULATION
        diagnostics.append(kind(method=method.name, lowest=lowest))
    return lowest, diagnostics + device._diagnose(space.rows, space.columns, densities)


def hot_jumps(
    snapshot: Snapshot, space: FockSpace, density: Array, currents: Array, error: float
) -> list[Diagnostic]:
    """Return a note if jump operators or baths heat the steady state with this `density`.

    Jump operators L with Σ [L, L†] = 0, such as dephasing, go up in energy as readily as down, like
    a bath at an infinite temperature. They are noted if they drive a current in equilibrium, or if
    they often raise the energy by more than kT and the bias could. Thermal baths are noted if they
    alone drive a current in equilibrium. `error` is the absolute uncertainty of the leads'
    `currents`.
    """
    device = snapshot.device
    operators = space.operators(snapshot)
    jumps = operators.jumps[: device.jumps.count - device.jumps.thermal]  # without the baths
    largest = float(np.abs(currents).max())
    flows_at_zero_bias = snapshot.in_equilibrium and largest > _CERTAIN * error
    facts = {"current": largest * device.units.current_per_energy, "unit": device.units.current}
    if not len(jumps):
        return [Kind.BATHS_DRIVE(**facts)] if flows_at_zero_bias else []
    adjoints = jumps.conj().transpose(0, 2, 1)
    commutator = np.sum(jumps @ adjoints - adjoints @ jumps, axis=0)
    if np.abs(commutator).max() > _ROUNDING * np.abs(jumps).max() ** 2:
        return []
    if flows_at_zero_bias:
        return [Kind.HOT_JUMPS_DRIVE(**facts)]
    kT = max(lead.kT for lead in device.leads)
    is_uphill = operators.energies[:, None] - operators.energies > max(kT, np.ptp(snapshot.mu))
    populations = operators.rotated(space.matrices(density)[None])[0].diagonal().real
    uphill_rate = np.sum(np.abs(jumps) ** 2 * is_uphill, axis=(0, 1)) @ populations
    return [Kind.HOT_JUMPS()] if uphill_rate > max(_HEATED * largest, error) else []


def below_floor(
    quantity: str, request: Request, own: Array, uncertainties: Array, skip: Sequence[int] = ()
) -> list[Diagnostic]:
    """Return notes on the leads whose `quantity` meets the tolerance only on an absolute floor.

    `own` holds the size of that quantity for each lead, and `uncertainties` its absolute error. The
    leads whose indices are in `skip` are left out.
    """
    is_inexact = uncertainties > request.tolerance * own
    inexact = [lead for lead in np.flatnonzero(is_inexact) if lead not in skip]
    notes = []
    for kind, is_zero in ((Kind.CANNOT_TELL_FROM_ZERO, True), (Kind.KNOWN_ROUGHLY, False)):
        if leads := [lead for lead in inexact if (own[lead] <= uncertainties[lead]) == is_zero]:
            names = " and ".join(request.device.lead_names[lead] for lead in leads)
            share = 1.0 if is_zero else float((uncertainties[leads] / own[leads]).max())
            notes.append(kind(cause=quantity, leads=names, share=share))
    return notes


def coarse_spectrum(omega: Array, phi: Array, unit: str) -> list[Diagnostic]:
    """Return a warning if a peak of the spectrum is narrower than the spacing of `omega`.

    `phi` is the diagonal of φ(ω) = iG^r(ω), with the shape (ω, orbital). A line shows as a zero of
    Re(i/φ) = ω − ε − Re Σ, even between two points that are far from it. With the slope 1/Z there,
    its weight is Z, and its full width is 2Z Im(i/φ).
    """
    omega, first = np.unique(omega, return_index=True)
    if omega.size < _FEWEST_FOR_A_CURVE:
        return []
    phi = phi[first]
    gaps = np.diff(omega)[:, None]
    inverse = 1j / np.where(phi == 0, 1e-300, phi)  # ω − ε − Σ
    slope = np.diff(inverse.real, axis=0) / gaps
    is_line = (inverse.real[:-1] < 0) & (inverse.real[1:] >= 0) & (slope < 1 / _LEAST_WEIGHT)
    widths = (inverse.imag[:-1] + inverse.imag[1:]) / np.where(is_line, slope, 1)
    is_narrow = is_line & (widths < gaps)
    # Any other peak shows as a point that stands out from its neighbours.
    A = phi.real  # π times the spectral function
    share = gaps[:-1] / (gaps[:-1] + gaps[1:])
    interpolated = A[:-2] * (1 - share) + A[2:] * share
    excess = A[1:-1] - interpolated
    is_narrow[1:] |= (excess > _SPIKE * A.max(axis=0)) & (A[1:-1] > np.maximum(A[:-2], A[2:]))
    if not is_narrow.any():
        return []
    place = np.flatnonzero(is_narrow.any(axis=1))[0]
    return [Kind.COARSE_SPECTRUM(omega=float(omega[place]), gap=float(gaps[place, 0]), unit=unit)]


def noise_diagnostics(question: Question, noise: Array, errors: Array) -> list[Diagnostic]:
    """Return warnings if the `noise` is negative, or if the method is known to give it poorly.

    The noise must be that of single leads, since a correlation between two may well be negative.
    `errors` are its absolute uncertainties.
    """
    snapshot = question.snapshot
    method = question.request.method
    coupling = snapshot.coupling
    kT = min(lead.kT for lead in snapshot.device.leads)
    diagnostics = []
    has_few_tiers = question.refinement is Refinement.GRIDS and not question.method.is_one_particle
    if has_few_tiers and np.ptp(snapshot.mu) < _LOW_BIAS * coupling and kT < coupling:
        diagnostics.append(Kind.COLD_NOISE())
        if Lack.COLD_NOISE in method.lacks:
            diagnostics.append(Kind.POOR_NOISE(method=method.name))
    known_errors = np.where(errors < np.inf, errors, 0)
    if np.any(noise < -np.maximum(known_errors, _ROUNDING * coupling)):
        diagnostics.append(Kind.NEGATIVE_NOISE(method=method.name))
    return diagnostics


def growing_mode(method: Method, rate: float, units: Units) -> list[Diagnostic]:
    """Return a warning if the equations have a mode that grows, at a `rate` that is not 0."""
    if not rate:
        return []
    return [Kind.GROWING_MODE(method=method.name, time=units.hbar / rate, unit=units.time)]


def input_notes(device: Device) -> list[Diagnostic]:
    """Return the notes on how the device's tables or model were read."""
    return [Kind.INPUT(cause=place, text=note) for place, note in enumerate(device.notes)]


def grid_notes(device: Device, grids: Sequence[Grid]) -> list[Diagnostic]:
    """Return notes on where the leads' `grids` smooth a Fermi edge at kT = 0, or fit a band."""
    notes = []
    for lead, grid in zip(device.leads, grids, strict=True):
        if lead.kT == 0:
            notes.append(Kind.SHARP_EDGE(lead=lead.name, width=grid.kT, unit=device.units.energy))
        if (band := grid.band).largest_error:
            errors = {"largest": band.largest_error, "mean": band.mean_error}
            notes.append(Kind.FITTED_BAND(lead=lead.name, poles=band.poles.size, **errors))
    return notes


def sampling(device: Device, times: Array, duration: float) -> list[Diagnostic]:
    """Return diagnostics on what the output `times` and the scans of Python functions may miss.

    The times can alias a drive. A Python function of time is scanned for its features at a fixed
    number of points over the `duration`.
    """
    diagnostics = aliasing(device, times)
    functions = [waveform for waveform in waveforms_of(device) if isinstance(waveform, Function)]
    if functions:
        fewest_points = min(function.scan_points for function in functions)
        diagnostics.append(Kind.SCANNED(step=duration / (fewest_points - 1)))
    return diagnostics


def too_short(device: Device, scales: Scales, duration: float) -> list[Diagnostic]:
    """Return a warning if nothing at all can happen in this `duration`, as after a slip of units.

    A run may be far shorter than the relaxation, so long as it shows some coherent motion.
    """
    hbar = device.units.hbar
    widths = [getattr(lead.band, "width", 0.0) for lead in device.leads]
    fastest = max([scales.energy_range, *widths])
    relaxation = hbar / scales.coupling
    if not 0 < _MILLION * duration <= relaxation or duration * fastest > _NO_MOTION * hbar:
        return []
    return [Kind.TOO_SHORT(run=duration, relaxation=relaxation, unit=device.units.time)]


def odd_timing(device: Device, times: Array) -> list[Diagnostic]:
    """Return warnings on waveforms that a run from t = 0 to these `times` would hardly show.

    One that is a million times shorter or longer than the run suggests a slip of units. And
    whatever a table does before t = 0 is not seen at all.
    """
    unit = device.units.time
    warnings = []
    for waveform in waveforms_of(device):
        if not (length := waveform._length) or not times[-1]:
            continue
        # On a logarithmic axis of time, a brief waveform may well be shown.
        is_near = (times > waveform.settled - length) & (times < waveform.settled + 9 * length)
        is_shown = np.any(is_near & (times > 0))
        is_unseen = _MILLION * length < times[-1] and not is_shown
        if is_unseen or length > _MILLION * times[-1]:
            facts = {"length": length, "run": float(times[-1]), "unit": unit}
            warnings.append(Kind.ODD_LENGTH(cause=type(waveform).__name__.lower(), **facts))
        if not isinstance(waveform, Table) or waveform.cycle:
            continue
        if waveform.motions(times)[0].start < 0:
            start = float(waveform.start - waveform.times[0])
            warnings.append(Kind.MOVES_EARLY(start=start, unit=unit))
    return warnings


def sudden_heat(device: Device, observables: Observables, unbounded: Array) -> list[Diagnostic]:
    """Return a note for each lead whose heat current has no finite value at some of the times.

    `unbounded` marks those values, with the shape (time, column of the `observables`).
    """
    if "heat" not in observables.flows:
        return []
    counts = unbounded[:, observables.of("heat")].sum(axis=0).tolist()
    pairs = zip(device.lead_names, counts, strict=True)
    return [Kind.SUDDEN_HEAT(lead=lead, count=count) for lead, count in pairs if count]
