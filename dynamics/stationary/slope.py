"""The differential conductance dI/dV of a steady state, by linear response.

The steady state y has A y = 0, where A is the generator in dy/dt = A y. Differentiating that by the
bias gives

    A ∂y = −(∂A) y,

which is one more solve with the factorization at hand. ∂A is the difference of the equations at two
*nearby* snapshots, which are the device's parameters at a slightly higher and a slightly lower
bias. A is linear in μ, so that difference is exact.
"""

from collections.abc import Sequence

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.grids.scales import Scales
from dynamics.hierarchy.equations import Equations
from dynamics.stationary.state import Stationary


def current_change(steady: Stationary, nearby: Sequence[Snapshot], tolerance: float) -> Array:
    """Return each lead's current at the first of two `nearby` snapshots, less that at the second.

    Some back ends resolve rates that a linear solve would lose in rounding. They find the two
    steady states themselves instead, to a tenth of `tolerance`.
    """
    backend = steady.backend

    def nearby_equations(frozen: bool) -> list[Equations]:
        """Return the equations at both snapshots. Only `frozen` ones can be solved."""
        pairs = nearby_modes(steady.snapshot, steady.modes, steady.scales, steady.accuracy, nearby)
        return [
            backend.moved_to(snapshot).builder(modes, steady.precision)(snapshot, frozen)
            for snapshot, modes in pairs
        ]

    if backend.resolves_tiny_rates:
        above, below = nearby_equations(frozen=True)
        upper = above.observe(above.steady(tolerance / 10))
        lower = below.observe(below.steady(tolerance / 10))
    else:
        above, below = nearby_equations(frozen=False)
        y = steady.equations.coordinates.leave(steady.state)
        change = steady.response_to((above.derivative(y) - below.derivative(y)) / 2)
        upper = above.observe(y + change)
        lower = below.observe(y - change)
    return (upper - lower)[: len(steady.snapshot.device.leads)].real


def nearby_modes(
    snapshot: Snapshot, modes: Modes, scales: Scales, accuracy: float, nearby: Sequence[Snapshot]
) -> list[tuple[Snapshot, Modes]]:
    """Return each `nearby` snapshot, paired with what the `modes` of `snapshot` become there.

    Modes are measured from their lead's μ, so mostly they stay the same. If a band is pinned, or a
    kT or a band changes, the fits of `snapshot` are moved along. New fits would differ by more than
    the snapshots do.
    """
    device = snapshot.device
    keeps_modes = all(
        lead.band_centre is None
        and moved_lead.band_centre is None
        and (lead.kT, lead.band) == (moved_lead.kT, moved_lead.band)
        for moved in nearby
        for lead, moved_lead in zip(device.leads, moved.device.leads, strict=True)
    )
    if keeps_modes:
        return [(moved, modes) for moved in nearby]
    return [
        (moved, Modes(pole_grids(snapshot, scales, accuracy, moved), device.channel_lead))
        for moved in nearby
    ]
