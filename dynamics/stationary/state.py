"""The steady state of one method on one set of grids."""

from dataclasses import dataclass

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.errors import InputError
from dynamics.grids.grid import Modes
from dynamics.grids.scales import Scales
from dynamics.hierarchy.backend import Backend
from dynamics.hierarchy.equations import Equations
from dynamics.hierarchy.space import require_leads


@dataclass(frozen=True)
class Stationary:
    """`accuracy` is what its grids aim for, and `precision` what is asked of solves around it."""

    backend: Backend
    snapshot: Snapshot
    scales: Scales
    accuracy: float
    precision: float
    modes: Modes
    equations: Equations
    state: Array

    def response_to(self, push: Array) -> Array:
        """x with A x = −`push`, for a Hermitian push; both are in the device's basis."""
        coordinates = self.equations.coordinates
        solved = self.equations.packed.resolvent(0.0)(coordinates.pack(coordinates.enter(push)))
        return coordinates.leave(coordinates.unpack(solved))


def settled_snapshot(device: Device, at: float | None) -> Snapshot:
    require_leads(device, "steady state", "Follow it with a run from a given initial state.")
    snapshot = final_snapshot(device) if at is None else Snapshot(device, checks.real("at", at))
    if snapshot is None:
        raise InputError(
            "This device has no steady state, because a periodic waveform or a function keeps "
            "driving it. Ask for its periodic state (`scba periodic`, or periodic_state), make "
            "that parameter constant, or in Python pass at=t to freeze it at that time."
        )
    return snapshot
