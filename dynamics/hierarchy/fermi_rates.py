"""The rate of each transition: as a grid gives it, and from the Fermi function itself.

With one tier nothing else limits a rate. Deep in blockade the true one is far below the error of a
grid, which would then decide the populations. Transitions are given by `family` and `bohr`
frequency, and the last axis of a rate is the side from which D acts.
"""

import numpy as np
from scipy.special import log_expit

from dynamics.arrays import Array
from dynamics.grids.grid import Modes


def grid_sums(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """Σ_j (l_j, r_j)/(iω + γ_j). The real part is the rate."""
    inverse = 1 / (1j * bohr[:, None] + modes.decay(mu)[family])
    sums = [np.sum(side[family] * inverse, axis=1) for side in (modes.left, modes.right)]
    return np.stack(sums, axis=1) + modes.flat[family, None] / 4


def log_rates(family: Array, bohr: Array, modes: Modes, mu: Array) -> Array:
    """The logarithms of b·f/2 and b·(1 − f)/2, for which the real parts of those stand."""
    lead, sign = modes.lead[family], modes.sign[family]
    energy = sign * bohr.real - mu[..., lead]
    logs = np.empty((*energy.shape, 2))
    for index, grid in enumerate(modes.grids):
        own = lead == index
        x = (sign[own] * energy[..., own] / grid.kT)[..., None] * [-1, 1]
        # A fitted band can dip below zero, by less than its reported error.
        shape = np.log(np.abs(grid.band(energy[..., own])) / 2 + 1e-300)
        logs[..., own, :] = shape[..., None] + log_expit(x)
    return logs


def decay_corrections(family: int, bohr: Array, modes: Modes, mu: Array) -> Array:
    """What to add to γ_j, as (node, transition), so that the grid gives the true rates.

    A pole of the Fermi function has l = −r, just as the errors of the two sides cancel. So the one
    that counts most can take up both, and hardly changes.
    """
    families, every = np.full(bohr.size, family), np.arange(bohr.size)
    true = np.exp(log_rates(families, bohr, modes, mu))
    missing = (true - grid_sums(families, bohr, modes, mu).real) * [1, -1]
    left, decay = modes.left[family], modes.decay(mu)[family, :, None] + 1j * bohr
    node = np.abs((left * (left == -modes.right[family]))[:, None] / decay).argmax(axis=0)
    wanted = 1 / decay[node, every] + missing[every, true.argmin(axis=1)] / left[node]
    corrections = np.zeros_like(decay)
    corrections[node, every] = 1 / wanted - decay[node, every]
    return corrections
