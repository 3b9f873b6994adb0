"""The signs in a result that its method has failed, and the facts about how it was computed."""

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

_LEAST_POPULATION = 1e-7  # a smaller negative one is rounding
_SLIGHT = 1e-3  # a smaller negative population does not put the rest of a result in doubt
_FEWEST_FOR_A_CURVE = 5  # energies
_LEAST_WEIGHT = 0.01  # of a line that counts
_SPIKE = 0.5  # of the highest peak
_MILLION = 1e6
_NO_MOTION = 1e-2  # radians of the fastest oscillation
_HEATED = 0.1  # of the current: so many uphill jumps matter


def density_failures(
    method: Method, device: Device, space: Space, densities: Array, error: float
) -> tuple[float, list[Diagnostic]]:
    """The lowest eigenvalue of ρ over these rows, and what it and the device's own check show."""
    lowest, found = space.lowest_eigenvalue(densities), []
    if lowest < -max(2 * error, _LEAST_POPULATION):
        is_cut = method.error_covers_truncation
        kind = Kind.NEGATIVE_POPULATION_OF_CUT if is_cut else Kind.NEGATIVE_POPULATION
        kind = Kind.SLIGHTLY_NEGATIVE if lowest > -_SLIGHT else kind
        found.append(kind(method=method.name, lowest=lowest))
    return lowest, found + device._diagnose(space.rows, space.columns, densities)


def hot_jumps(
    snapshot: Snapshot, space: FockSpace, density: Array, currents: Array, error: float
) -> list[Diagnostic]:
    """Baths, and jump operators that go up as often as down, if they matter in this state."""
    operators, units = space.operators(snapshot), snapshot.device.units
    jumps = operators.jumps[: snapshot.device.jumps.count - snapshot.device.jumps.thermal]
    adjoints, largest = jumps.conj().transpose(0, 2, 1), float(np.abs(currents).max())
    if not len(jumps):
        is_driven = bool(snapshot.in_equilibrium and largest > 3 * error)
        return [
            Kind.BATHS_DRIVE(current=largest * units.per_energy, unit=units.current)
        ] * is_driven
    net = np.sum(jumps @ adjoints - adjoints @ jumps, axis=0)
    if np.abs(net).max() > 1e-9 * np.abs(jumps).max() ** 2:
        return []
    if snapshot.in_equilibrium and largest > 3 * error:
        return [Kind.HOT_JUMPS_DRIVE(current=largest * units.per_energy, unit=units.current)]
    kT = max(lead.kT for lead in snapshot.device.leads)
    is_uphill = operators.energies[:, None] - operators.energies > max(kT, np.ptp(snapshot.mu))
    populations = operators.rotated(space.matrices(density)[None])[0].diagonal().real
    uphill = np.sum(np.abs(jumps) ** 2 * is_uphill, axis=(0, 1)) @ populations
    return [Kind.HOT_JUMPS()] if uphill > max(_HEATED * largest, error) else []


def below_floor(
    quantity: str, request: Request, own: Array, uncertainties: Array, skip: Sequence[int] = ()
) -> list[Diagnostic]:
    """On a `quantity` of each lead, where the tolerance does not hold for its `own` size."""
    inexact = [n for n in np.flatnonzero(uncertainties > request.tolerance * own) if n not in skip]
    found = []
    for kind, is_zero in ((Kind.CANNOT_TELL_FROM_ZERO, True), (Kind.KNOWN_ROUGHLY, False)):
        if leads := [n for n in inexact if (own[n] <= uncertainties[n]) == is_zero]:
            names = " and ".join(request.device.lead_names[n] for n in leads)
            share = 1.0 if is_zero else float((uncertainties[leads] / own[leads]).max())
            found.append(kind(cause=quantity, leads=names, share=share))
    return found


def coarse_spectrum(omega: Array, phi: Array, unit: str) -> list[Diagnostic]:
    """`phi` is (ω, orbital). A line shows in 1/φ as a zero, even between two far points."""
    omega, first = np.unique(omega, return_index=True)
    if omega.size < _FEWEST_FOR_A_CURVE:
        return []
    phi, gaps = phi[first], np.diff(omega)[:, None]
    inverse = 1j / np.where(phi == 0, 1e-300, phi)  # ω − ε − Σ
    slope = np.diff(inverse.real, axis=0) / gaps
    is_line = (inverse.real[:-1] < 0) & (inverse.real[1:] >= 0) & (slope < 1 / _LEAST_WEIGHT)
    widths = (inverse.imag[:-1] + inverse.imag[1:]) / np.where(is_line, slope, 1)
    is_narrow = is_line & (widths < gaps)
    # Any other peak shows as a point that stands out from its neighbours.
    A, share = phi.real, gaps[:-1] / (gaps[:-1] + gaps[1:])
    excess = A[1:-1] - (A[:-2] * (1 - share) + A[2:] * share)
    is_narrow[1:] |= (excess > _SPIKE * A.max(axis=0)) & (A[1:-1] > np.maximum(A[:-2], A[2:]))
    if not is_narrow.any():
        return []
    place = np.flatnonzero(is_narrow.any(axis=1))[0]
    return [Kind.COARSE_SPECTRUM(omega=float(omega[place]), gap=float(gaps[place, 0]), unit=unit)]


def noise_diagnostics(question: Question, noise: Array, errors: Array) -> list[Diagnostic]:
    """For the `noise` of single leads."""
    snapshot, method, found = question.snapshot, question.request.method, []
    kT = min(lead.kT for lead in snapshot.device.leads)
    is_rough = question.refinement is Refinement.GRIDS and not question.method.is_one_particle
    if is_rough and np.ptp(snapshot.mu) < 10 * snapshot.coupling and kT < snapshot.coupling:
        found.append(Kind.COLD_NOISE())
        if Lack.COLD_NOISE in method.lacks:
            found.append(Kind.POOR_NOISE(method=method.name))
    if np.any(noise < -np.maximum(np.where(errors < np.inf, errors, 0), 1e-9 * snapshot.coupling)):
        found.append(Kind.NEGATIVE_NOISE(method=method.name))
    return found


def growing_mode(method: Method, rate: float, units: Units) -> list[Diagnostic]:
    if not rate:
        return []
    return [Kind.GROWING_MODE(method=method.name, time=units.hbar / rate, unit=units.time)]


def input_notes(device: Device) -> list[Diagnostic]:
    return [Kind.INPUT(cause=place, text=note) for place, note in enumerate(device.notes)]


def grid_notes(device: Device, grids: Sequence[Grid]) -> list[Diagnostic]:
    notes = []
    for lead, grid in zip(device.leads, grids, strict=True):
        if lead.kT == 0:
            notes.append(Kind.SHARP_EDGE(lead=lead.name, width=grid.kT, unit=device.units.energy))
        if (band := grid.band).largest_error:
            errors = {"largest": band.largest_error, "mean": band.mean_error}
            notes.append(Kind.FITTED_BAND(lead=lead.name, poles=band.poles.size, **errors))
    return notes


def sampling(device: Device, times: Array, duration: float) -> list[Diagnostic]:
    """What the output `times` and the scans of Python functions may have missed."""
    found = aliasing(device, times)
    if points := [x.scan_points for x in waveforms_of(device) if isinstance(x, Function)]:
        found.append(Kind.SCANNED(step=duration / (min(points) - 1)))
    return found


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
    """Waveforms that a run from t = 0 to these `times` would hardly show, as after a slip."""
    found, unit = [], device.units.time
    for waveform in waveforms_of(device):
        if not (length := waveform._length) or not times[-1]:
            continue
        # On a logarithmic axis of time, a brief waveform may well be shown.
        is_shown = np.any(
            (times > waveform.settled - length)
            & (times < waveform.settled + 9 * length)
            & (times > 0)
        )
        is_unseen = _MILLION * length < times[-1] and not is_shown
        if is_unseen or length > _MILLION * times[-1]:
            facts = {"length": length, "run": float(times[-1]), "unit": unit}
            found.append(Kind.ODD_LENGTH(cause=type(waveform).__name__.lower(), **facts))
        if (
            isinstance(waveform, Table)
            and not waveform.cycle
            and waveform.motions(times)[0].start < 0
        ):
            found.append(
                Kind.MOVES_EARLY(start=float(waveform.start - waveform.times[0]), unit=unit)
            )
    return found


def sudden_heat(device: Device, observables: Observables, unbounded: Array) -> list[Diagnostic]:
    """`unbounded` is a mask on a trace of the `observables`."""
    if "heat" not in observables.flows:
        return []
    counts = unbounded[:, observables.of("heat")].sum(axis=0).tolist()
    pairs = zip(device.lead_names, counts, strict=True)
    return [Kind.SUDDEN_HEAT(lead=lead, count=count) for lead, count in pairs if count]
