"""dI/dV at one point, by linear response."""

from collections.abc import Callable

import numpy as np

from dynamics.accuracy.refine import current_scale
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.base import Equations
from dynamics.methods import tiers
from dynamics.results.steady import SteadyState
from dynamics.solvers.steady import Stationary, SteadyJob, settled_snapshot


def steady_with_conductance(
    device: Device, shifted: Callable[[float], Device], method: str, tolerance: float
) -> tuple[SteadyState, Array]:
    """The steady state, and dI/dV of each lead. `shifted(δ)` is the device at a bias δ higher.

    A y = 0 gives A ∂y = −(∂A) y: one more solve with the factors at hand. A is linear in μ, so the
    difference that yields ∂A is exact.
    """
    coupling = settled_snapshot(device, None).coupling
    step = 1e-3 * min(lead.kT or 1e-2 * coupling for lead in device.leads)
    step = min(step, 1e-3 * coupling) if tiers(method) > 1 and coupling else step
    nearby = [settled_snapshot(shifted(sign * step), None) for sign in (1, -1)]
    job = SteadyJob(device, method, None, tolerance, nearby=nearby)
    leads = len(device.leads)

    def conductance(level: Stationary) -> Array:
        def moved(frozen: bool) -> list[Equations]:
            grids = (pole_grids(job.snapshot, job.scales, level.accuracy, s) for s in nearby)
            modes = (Modes(each, device.channel_lead) for each in grids)
            return [
                job.space.builder(m, level.accuracy)(s, frozen)
                for m, s in zip(modes, nearby, strict=True)
            ]

        if tiers(method) == 1:
            # These rates follow the Fermi function itself, and may be too small for a linear solve.
            upper, lower = (side.observe(side.steady(tolerance / 10)) for side in moved(True))
        else:
            (above, below), equations = moved(False), level.equations
            y = equations.leave(level.state)
            push = (above.derivative(y) - below.derivative(y)) / 2
            change = equations.leave(equations.solve_physical(equations.enter(push)))
            upper, lower = above.observe(y + change), below.observe(y - change)
        return (upper - lower)[:leads].real / (2 * step)

    def scale(level: Stationary) -> float:
        # Where dI/dV passes through zero, the slope of the chord stands in for it.
        current = current_scale(level.observed[:leads], coupling, tolerance)
        chord = current / max(np.ptp(job.snapshot.mu), 1e3 * step)
        return max(np.abs(level.extra).max(), chord / 10)

    refined = job.refined(conductance, scale)
    return job.result(refined), refined.fine.extra * device.units.per_energy
