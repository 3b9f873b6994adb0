"""dI/dV at one point, by linear response."""

from collections.abc import Sequence

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.grids.scales import Scales
from dynamics.hierarchy.equations import Equations
from dynamics.stationary.state import Stationary


def current_change(steady: Stationary, nearby: Sequence[Snapshot], tolerance: float) -> Array:
    """Each current at the first of two `nearby` snapshots, less that at the second.

    A y = 0 gives A ∂y = −(∂A) y: one more solve with the factors at hand. A is linear in μ, so the
    difference that yields ∂A is exact.
    """
    backend, snapshot, equations = steady.backend, steady.snapshot, steady.equations
    leads = snapshot.device.leads

    def moved(frozen: bool) -> list[Equations]:
        pairs = nearby_modes(snapshot, steady.modes, steady.scales, steady.accuracy, nearby)
        return [backend.moved_to(x).builder(own, steady.precision)(x, frozen) for x, own in pairs]

    if backend.resolves_tiny_rates:
        upper, lower = (side.observe(side.steady(tolerance / 10)) for side in moved(True))
    else:
        (above, below), y = moved(False), equations.coordinates.leave(steady.state)
        push = (above.derivative(y) - below.derivative(y)) / 2
        change = steady.response_to(push)
        upper, lower = above.observe(y + change), below.observe(y - change)
    return (upper - lower)[: len(leads)].real


def nearby_modes(
    snapshot: Snapshot, modes: Modes, scales: Scales, accuracy: float, nearby: Sequence[Snapshot]
) -> list[tuple[Snapshot, Modes]]:
    """The `modes` of `snapshot` at each nearby one. Mostly they are the same."""
    device = snapshot.device
    if all(
        ours.band_centre is theirs.band_centre is None
        and (ours.kT, ours.band) == (theirs.kT, theirs.band)
        for x in nearby
        for ours, theirs in zip(device.leads, x.device.leads, strict=True)
    ):
        return [(x, modes) for x in nearby]
    return [
        (x, Modes(pole_grids(snapshot, scales, accuracy, x), device.channel_lead)) for x in nearby
    ]
