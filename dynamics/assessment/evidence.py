"""The signs in a result that its method has failed, and the facts about how it was computed."""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.period import aliasing
from dynamics.device.snapshot import Snapshot
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.grids.grid import Grid
from dynamics.hierarchy.observables import Observables
from dynamics.hierarchy.space import Space
from dynamics.methods import Method
from dynamics.waveforms.functions import Function

_LEAST_POPULATION = 1e-7  # a smaller negative one is rounding
_LEAST_CURRENT = 1e-9  # in Γ


def density_failures(
    method: Method, device: Device, space: Space, densities: Array, error: float
) -> tuple[float, list[Diagnostic]]:
    """The lowest eigenvalue of ρ over these rows, and what it and the device's own check show."""
    lowest, found = space.lowest_eigenvalue(densities), []
    if lowest < -max(2 * error, _LEAST_POPULATION):
        is_cut = method.error_covers_truncation
        kind = Kind.NEGATIVE_POPULATION_OF_CUT if is_cut else Kind.NEGATIVE_POPULATION
        found.append(kind(method=method.name, lowest=lowest))
    return lowest, found + device._diagnose(space.rows, space.columns, densities)


def equilibrium_current(
    method: Method, snapshot: Snapshot, space: Space, currents: Array, error: float
) -> list[Diagnostic]:
    """Jump operators can drive a current. So can pairing, whose condensate is a lead at μ = 0."""
    if snapshot.device.is_dissipative or (not space.conserves_charge and snapshot.mu.any()):
        return []
    largest, units = float(np.abs(currents).max()), snapshot.device.units
    if not snapshot.in_equilibrium or largest <= max(3 * error, _LEAST_CURRENT * snapshot.coupling):
        return []
    current = largest * units.per_energy
    return [Kind.EQUILIBRIUM_CURRENT(method=method.name, current=current, unit=units.current)]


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


def sudden_heat(device: Device, observables: Observables, unbounded: Array) -> list[Diagnostic]:
    """`unbounded` is a mask on a trace of the `observables`."""
    if "heat" not in observables.flows:
        return []
    counts = unbounded[:, observables.of("heat")].sum(axis=0).tolist()
    pairs = zip(device.lead_names, counts, strict=True)
    return [Kind.SUDDEN_HEAT(lead=lead, count=count) for lead, count in pairs if count]
