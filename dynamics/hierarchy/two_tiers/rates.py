"""The stationary response of the first tier, with the rates of the Fermi function itself."""

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.grid import Modes
from dynamics.hierarchy.fermi_rates import grid_sums, log_rates
from dynamics.hierarchy.two_tiers.operators import SystemOperators


def first_tier_response(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """Σ_j φ_j from (D·ρ, −ρ·D), as (element, side)."""
    sums = grid_sums(frame.sectors.newest[0], frame.bohr[1], modes, mu)
    return -1j * (_true_rates(frame, modes, mu, sums) + 1j * sums.imag)


def rate_errors(frame: SystemOperators, modes: Modes, mu: Array) -> Array:
    """By how much the grids miss the true rate of each first-tier element and side."""
    sums = grid_sums(frame.sectors.newest[0], frame.bohr[1], modes, mu)
    return _true_rates(frame, modes, mu, sums) - sums.real


def balanced_populations(frame: SystemOperators, logs: Array) -> Array:
    """A rate equation by state reduction (Grassmann, Taksar and Heyman), in logarithms.

    It never subtracts, so rates like e^−1000 still set the populations that depend on them. The
    last axis of `logs` runs over the first tier's elements.
    """
    tier, size = frame.sectors.tiers[1], frame.sectors.dimension
    rate = np.full((size, size, *logs.shape[:-1]), -np.inf)  # from row to column
    with np.errstate(divide="ignore"):
        each = np.moveaxis(logs + 2 * np.log(np.abs(frame.flow)), -1, 0)
    np.logaddexp.at(rate, (tier.column, tier.row), each)
    for last in range(size - 1, 0, -1):
        rate[:last, last] -= np.logaddexp.reduce(rate[last, :last])
        detour = rate[:last, last, None] + rate[last, :last]
        rate[:last, :last] = np.logaddexp(rate[:last, :last], detour)
    weight = np.zeros(rate.shape[1:])
    for state in range(1, size):
        weight[state] = np.logaddexp.reduce(weight[:state] + rate[:state, state])
    populations = np.exp(weight - weight.max(axis=0))
    return np.moveaxis(populations / populations.sum(axis=0), 0, -1)


def _true_rates(frame: SystemOperators, modes: Modes, mu: Array, sums: Array) -> Array:
    """A transition that jump operators broaden has no small rate, and keeps that of the grid."""
    rates = np.exp(log_rates(frame.sectors.newest[0], frame.bohr[1], modes, mu))
    return np.where(frame.bohr[1].imag[:, None], sums.real, rates) if frame.damped else rates
