"""The real-frequency grid: evenly spaced over the levels and Fermi edges, sparse in the tails.

It takes the ω-integrals in Eqs. (D6a–c) of the paper literally (Jin et al., J. Chem. Phys. 140,
244111 (2014)), and so resolves the current in energy. It is the midpoint rule in a variable u, with

    ω = u + u·(u/dense)⁶/7,

so that the spacing Δω is nearly constant for |ω| < dense, and grows quickly beyond. Such a sum
repeats itself after the time 2π/Δω, which must therefore outlast the run. Times are in units of
ħ/energy.
"""

import math

import numpy as np
from scipy.special import expit

from dynamics.device.snapshot import Snapshot
from dynamics.grids.band_fit import RationalBand
from dynamics.grids.grid import Grid
from dynamics.grids.scales import Scales, band_seen_from_mu


def real_grids(
    snapshot: Snapshot, scales: Scales, accuracy: float, duration: float, damping: float
) -> list[Grid]:
    """Return a grid for each lead that does not repeat within `duration` and the memory after it.

    `accuracy` is the relative error to aim for, and `damping` the rate at which the method's first
    tier decays by itself.
    """
    period = duration + memory_time(snapshot, scales, accuracy, damping, duration)
    spacing = 2 * math.pi / period
    digits = -math.log10(accuracy)
    grids = []
    for lead, mu in zip(snapshot.device.leads, snapshot.mu, strict=True):
        band = band_seen_from_mu(lead, mu, accuracy)
        # Both ranges grow with the digits that are wanted. The dense one costs nodes in proportion,
        # and the tails only a few, so they reach far; three times as fast if the band never falls.
        dense = (0.5 + digits / 4) * (scales.energy_range + 4 * lead.kT)
        cutoff = max(dense, band.extent) * (1 + digits * (3 if band.flat else 1))
        grids.append(_stretched_grid(band, lead.kT, spacing, dense, cutoff))
    return grids


def memory_time(
    snapshot: Snapshot, scales: Scales, accuracy: float, damping: float, duration: float = 0.0
) -> float:
    """Return how long the leads' correlations take to fall to `accuracy` of their size.

    They decay at the rate πkT, or at that of the band's poles if it is less, plus the `damping` of
    the first tier. Near kT = 0 they fall as 1/t instead, which limits the time to a multiple of the
    run's `duration` or of 1/Γ.
    """
    slowest = math.inf
    for lead, mu in zip(snapshot.device.leads, snapshot.mu, strict=True):
        poles = band_seen_from_mu(lead, mu, accuracy).poles
        # The band's broadest pole is taken. Those that crowd at its edge are close to the axis, but
        # weigh little.
        slowest = min(slowest, math.pi * lead.kT, poles.imag.max() if poles.size else math.inf)
    algebraic = max(duration, 1 / scales.coupling) / math.sqrt(accuracy)
    rate = slowest + damping
    return min(-math.log(accuracy) / rate, algebraic) if rate else algebraic


def _stretched_grid(
    band: RationalBand, kT: float, spacing: float, dense: float, cutoff: float
) -> Grid:
    """Return the midpoint rule with this `spacing` in u, out to |ω| = `cutoff`."""
    count = math.ceil(dense * (7 * cutoff / dense) ** (1 / 7) / spacing)
    u = spacing * (np.arange(-count, count) + 0.5)
    nodes = u + u * (u / dense) ** 6 / 7
    widths = spacing * (1 + (u / dense) ** 6)  # the spacing times dω/du
    inside = np.abs(nodes) < cutoff
    nodes = nodes[inside]
    widths = widths[inside]
    filling = expit(-nodes / kT) if kT else (nodes < 0).astype(float)
    shape = band(nodes).real
    measure = widths / (2 * math.pi)
    if band.flat:
        # A band that does not fall by itself is tapered, since a sharp end would ring.
        measure = measure * np.cos(math.pi / 2 * (nodes / cutoff) ** 2) ** 2
    return Grid(
        nodes=nodes.astype(complex),
        filled=measure * (shape * filling - band.flat / 2),
        empty=measure * (shape * (1 - filling) - band.flat / 2),
        band=band,
        kT=kT or spacing,
        widths=widths,
    )
