"""Error control for many steady states at once. Each point is refined for itself."""

import math
from dataclasses import replace

import numpy as np

from dynamics.accuracy.refine import RATIO
from dynamics.accuracy.steady import SteadyQuestion, slope_scale, slope_step
from dynamics.arrays import Array
from dynamics.device.bands import Lorentzian
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.two_tiers.space import TwoTierSpace
from dynamics.methods import tiers
from dynamics.stationary.many import Points, by_elimination, by_rates

_GRIDS = 5
_MOST_UNKNOWNS = 320  # in the first tier; beyond these, arithmetic outweighs the overhead


def suits_many(question: SteadyQuestion) -> bool:
    space, device = question.space, question.request.device
    if question.is_deep or not isinstance(space, TwoTierSpace) or space.is_iterative:
        return False
    plain = all(
        x.kT and x.band_centre is None and isinstance(x.band, Lorentzian | None)
        for x in device.leads
    )
    if not (plain and space.conserves_charge) or device.is_dissipative or len(space.flows) > 1:
        return False
    if tiers(space.method) == 1:
        return bool((space.rows == space.columns).all())
    nodes = max(grid.nodes.size for grid in question.grids(question.accuracies()[2]))
    return space.sectors.tiers[1].size * nodes <= _MOST_UNKNOWNS


def rounded_reach(transitions: Array, mu: Array, coupling: float) -> float:
    """`Scales.reach`, rounded up so that neighbouring points share their grids."""
    reach = max(transitions.max() - mu.min(), mu.max() - transitions.min()) + mu.max() - mu.min()
    return 2 ** (math.ceil(2 * math.log2(reach + coupling)) / 2)


def refine_many(
    question: SteadyQuestion, reach: float, points: Points, has_slopes: bool
) -> tuple[Array, Array, Array]:
    """Rows of currents, ρ and dI/dV; how far each moved; and each point's error, or NaN.

    `question` is that of one of the points. NaN marks those that need the usual, slower way.
    """
    space, snapshot, readings = question.space, question.snapshot, question.readings
    assert isinstance(space, TwoTierSpace)
    frame, scales = space.frame(snapshot), replace(question.scales, reach=reach)
    step, tolerance = slope_step(snapshot, space.method), question.tolerance
    count, slopes = len(points.mu), slice(readings.width, None)
    values = np.zeros((count, readings.width + readings.leads), dtype=complex)
    doubts, errors, active = np.zeros(values.shape), np.full(count, np.nan), np.arange(count)
    # Only grids can agree by chance, so only they need a scout.
    foretold, unsure = np.full(count, np.inf), np.inf if tiers(space.method) > 1 else 0.0
    for number, accuracy in enumerate(question.accuracies()[:_GRIDS]):
        if not number or tiers(space.method) > 1:
            modes = Modes(pole_grids(snapshot, scales, accuracy), snapshot.device.channel_lead)
        own = points.some(active)
        if tiers(space.method) == 1:
            # The rates are those of the Fermi function itself, so no grid enters but for rounding.
            found = by_rates(frame, modes, own, step / (1 + number))
        else:
            found = by_elimination(frame, modes, own)
        doubts[active], values[active] = np.abs(found - values[active]), found
        current = np.maximum(np.abs(found[:, : readings.leads]).max(axis=1), readings.floor)
        sizes = [
            doubts[active, : readings.leads].max(axis=1) / current,
            doubts[active, readings.density].max(axis=1),
        ]
        if has_slopes:
            given = (np.abs(found[:, slopes]).max(axis=1), current, np.ptp(own.mu, axis=1))
            sizes.append(doubts[active, slopes].max(axis=1) / slope_scale(question, step, *given))
        change = np.max(sizes, axis=0)
        error = np.maximum(change, foretold[active])
        errors[active[error <= tolerance]] = error[error <= tolerance]
        foretold[active] = change / (3 * RATIO) if number else unsure
        if not (active := active[error > tolerance]).size:
            break
    return values, doubts, errors
