"""Plain sentences on what a result shows, and on how far its method can be trusted."""

import re
from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, Snapshot
from dynamics.device.functions import Function
from dynamics.errors import InputError
from dynamics.grids.grid import Grid
from dynamics.hierarchy.base import HilbertSpace
from dynamics.methods import tiers


def negative_population(method: str, lowest: float, error: float) -> list[str]:
    if lowest >= -max(2 * error, 1e-10):
        return []
    return [
        f"'{method}' gives a negative population: the lowest eigenvalue of ρ is {lowest:.3g}. "
        "This is a failure of the approximation, not of the numerics; compare with a higher tier."
    ]


def equilibrium_current(
    method: str, snapshot: Snapshot, currents: Array, noise: float
) -> list[str]:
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


def trust(space: HilbertSpace, snapshots: Sequence[Snapshot]) -> str:
    """A rule of thumb from the parameters; docs/methods.md has the measurements behind it."""
    method, leads = space.method, snapshots[0].device.leads
    coupling, kT = max(s.coupling for s in snapshots), min(lead.kT for lead in leads)
    ratio = f"Γ/kT = {coupling / kT:.3g}" if kT else "kT = 0"
    if tiers(method) == 1:
        gap = min(np.abs(space.transitions(s)[:, None] - s.mu).min() for s in snapshots)
        if coupling <= 0.3 * kT:
            return f"Good to a few percent where levels conduct, as {ratio}; it has no cotunneling."
        if coupling <= 0.1 * gap:
            return (
                "Good where levels conduct, as all are far from the Fermi edges; in blockade it "
                "misses cotunneling."
            )
        return f"Qualitative only: it leaves out level broadening and cotunneling, and {ratio}."
    if _is_noninteracting(snapshots):
        if method != "scba" or all(lead.band is None for lead in leads):
            return "Exact for currents and occupations, as there are no interactions."
        return "Off by ten percent or so if a band is as narrow as 2Γ; 'exact' has no such error."
    check = f"compare with 'heom{tiers(method) + (method != 'scba')}'"
    if method == "scba" and coupling <= 0.3 * kT:
        return f"Good to a few percent where levels conduct, as {ratio}; in blockade, {check}."
    if method != "scba" and coupling <= kT:
        return f"Good, as {ratio}; to be sure, {check}."
    return f"Approximate: with interactions and {ratio}, higher orders matter; {check}."


def _is_noninteracting(snapshots: Sequence[Snapshot]) -> bool:
    try:
        for snapshot in snapshots:
            snapshot.device.hamiltonian.one_body(snapshot.t)
    except InputError:
        return False
    return True
