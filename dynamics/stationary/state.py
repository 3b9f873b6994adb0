"""The steady state of one method on one set of grids, with all that its responses need.

The state y holds ρ and all auxiliary density operators, and obeys dy/dt = A y. The steady state has
A y = 0 and Tr ρ = 1. A *snapshot* is all parameters of the device at one instant.
"""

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
    """A steady state, together with the equations that it solves."""

    backend: Backend  # the maker of the method's equations
    snapshot: Snapshot
    scales: Scales  # the energy scales of the job
    accuracy: float  # the relative error that the grids aim for
    precision: float  # the relative error that a solve around this state may make
    modes: Modes  # the leads' frequencies and weights on those grids
    equations: Equations
    state: Array  # in the basis of `equations`

    def response_to(self, push: Array) -> Array:
        """Return the shift x of the steady state when `push` is added to dy/dt: A x = −`push`.

        The push must be Hermitian and traceless. Both it and x are in the device's basis.
        """
        coordinates = self.equations.coordinates
        solved = self.equations.packed.resolvent(0.0)(coordinates.pack(coordinates.enter(push)))
        return coordinates.leave(coordinates.unpack(solved))

    def equations_with_counting(self, factors: Array, snapshot: Snapshot) -> Equations:
        """Return the equations on these modes at `snapshot`, with counting fields.

        There is one of the `factors` for each operator d† and d of the leads' channels. It
        multiplies that operator where it acts from the right; see `Backend.builder`.
        """
        return self.backend.builder(self.modes, self.precision, factors)(snapshot, True)


def settled_snapshot(device: Device, at: float | None) -> Snapshot:
    """Return the parameters at the time `at`, or if that is None, those at which the device rests.

    Raise `InputError` if the device has no leads, or if it has to come to rest and never does.
    """
    require_leads(device, "steady state", "Follow it with a run from a given initial state.")
    snapshot = final_snapshot(device) if at is None else Snapshot(device, checks.real("at", at))
    if snapshot is None:
        raise InputError(
            "This device has no steady state, because a periodic waveform or a function keeps "
            "driving it. Ask for its periodic state (`scba periodic`, or periodic_state), make "
            "that parameter constant, or in Python pass at=t to freeze it at that time."
        )
    return snapshot
