"""Plain sentences on what a result shows, and on how it was computed."""

import re
from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Grid
from dynamics.waveforms.functions import Function


def negative_population(method: str, lowest: float, error: float) -> list[str]:
    if lowest >= -max(2 * error, 1e-7):
        return []
    return [
        f"'{method}' gives a negative population: the lowest eigenvalue of ρ is {lowest:.3g}. "
        "This is a failure of the approximation, not of the numerics; compare with 'converged'."
    ]


def equilibrium_current(
    method: str, snapshot: Snapshot, currents: Array, noise: float, conserves_charge: bool
) -> list[str]:
    """Jump operators can drive a current. So can pairing, whose condensate is a lead at μ = 0."""
    if snapshot.device.is_dissipative or (not conserves_charge and snapshot.mu.any()):
        return []
    largest = float(np.abs(currents).max())
    if not snapshot.in_equilibrium or largest <= max(3 * noise, 1e-9 * snapshot.coupling):
        return []
    units = snapshot.device.units
    size = f"{largest * units.per_energy:.3g} {units.current}".strip()
    return [
        f"'{method}' carries a current of {size} between leads in equilibrium, where the true "
        "current is zero. Its other currents are uncertain by at least as much."
    ]


def growing_mode(method: str, rate: float, device: Device) -> list[str]:
    if not rate:
        return []
    time = f"{device.units.hbar / rate:.3g} {device.units.time}".strip()
    return [
        f"'{method}' has a growing mode here, which gains a factor e in a time of {time}: its "
        "steady state is unstable, and later times cannot be trusted. Use a higher tier."
    ]


def wording(sentence: str) -> str:
    """The same for two sentences that differ only in their numbers."""
    return re.sub(r"-?\d[\d.]*(e[-+]\d+)?", "#", sentence)


def grid_notes(device: Device, grids: Sequence[Grid]) -> list[str]:
    notes = []
    for lead, grid in zip(device.leads, grids, strict=True):
        if lead.kT == 0:
            energy = f"{grid.kT:.1e} {device.units.energy}".strip()
            notes.append(f"Lead {lead.name} is at kT = 0; its Fermi edge was resolved to {energy}.")
        if grid.band.largest_error:
            notes.append(
                f"The band of lead {lead.name} was fitted with {grid.band.poles.size} poles; the "
                f"error of the fit is at most {grid.band.largest_error:.1e} of its peak, and "
                f"{grid.band.mean_error:.1e} on average."
            )
    return notes


def scan_notes(waveforms: Sequence[object], duration: float) -> list[str]:
    points = [waveform.scan_points for waveform in waveforms if isinstance(waveform, Function)]
    if not points:
        return []
    return [
        f"Python functions of time were scanned in steps of {duration / (min(points) - 1):.2g}; "
        "give the ends of any shorter feature in dyn.Function(f, edges=[…])."
    ]


def endless_heat(device: Device, leads: Sequence[int]) -> list[str]:
    return [
        f"The heat current of lead {device.lead_names[lead]} has no finite value: jump operators "
        "lift electrons to any height in a wide band. Give that lead a bandwidth."
        for lead in leads
    ]


def sudden_heat(device: Device, is_missing: Array) -> list[str]:
    """`is_missing` is (time, lead)."""
    return [
        f"The heat current of lead {name} has no finite limit at {count} of the times: in a wide "
        "band it has none while a coupling changes, nor at the first instant of a product start. "
        "Give that lead a bandwidth."
        for name, count in zip(device.lead_names, is_missing.sum(axis=0), strict=True)
        if count
    ]
