"""The real grid has no steady state, so its correlated start is grown."""

import math

import numpy as np
from scipy.integrate import DOP853

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.integrators.stepping import integrate, require_bounded
from dynamics.propagation.evolution import Evolution


def warmed_up(evolution: Evolution, snapshot: Snapshot, density: Array, duration: float) -> Array:
    """Let the lower tiers build up behind a ρ that is held at its steady value.

    ρ is faded in over the first third, since a sudden start would set the sparse tails ringing.
    """
    equations = evolution.build(snapshot, False)
    coordinates = equations.coordinates
    target, scale = coordinates.product_state(density), coordinates.scale
    rho = coordinates.product_state(np.ones(density.size)).real > 0
    source = equations.derivative(np.zeros_like(target))  # only 'exact' has one

    def derivative(t: float, y: Array) -> Array:
        x = min(3 * t / duration, 1.0)
        fade = 1 - (1 - x) ** 4 * (1 + 4 * x + 10 * x**2 + 20 * x**3)
        change = equations.derivative(np.where(rho, fade * target, y)) - (1 - fade) * source
        change[rho] = 0
        evolution.report(0.0)
        return change

    return integrate(
        DOP853,
        derivative,
        target,
        (0.0, duration),
        lambda solver: require_bounded(solver.y / scale, evolution.backend.tuning.largest_state),
        rtol=1e-13,
        atol=scale * max(evolution.demands.driven / 10, 1e-14) / math.sqrt(target.size),
        first_step=1 / equations.packed.fastest,
    )
