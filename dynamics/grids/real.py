"""The real-frequency grid: evenly spaced over the levels and Fermi edges, sparse in the tails."""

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
    """A grid for each lead that does not repeat itself within `duration` and the memory after it.

    `damping` is the rate at which the method's first tier decays by itself.
    """
    period = duration + memory_time(snapshot, scales, accuracy, damping, duration)
    digits = -math.log10(accuracy)
    grids = []
    for lead, mu in zip(snapshot.device.leads, snapshot.mu, strict=True):
        band = band_seen_from_mu(lead, mu, accuracy)
        dense = (0.5 + digits / 4) * (scales.energy_range + 4 * lead.kT)
        cutoff = max(dense, band.extent) * (1 + digits * (3 if band.flat else 1))
        grids.append(_stretched(band, lead.kT, 2 * math.pi / period, dense, cutoff))
    return grids


def memory_time(
    snapshot: Snapshot, scales: Scales, accuracy: float, damping: float, duration: float = 0.0
) -> float:
    """How long the leads' correlations take to fall to `accuracy`."""
    slowest = math.inf
    for lead, mu in zip(snapshot.device.leads, snapshot.mu, strict=True):
        poles = band_seen_from_mu(lead, mu, accuracy).poles
        # Poles that crowd at a band's edge are close to the axis, but weigh little.
        slowest = min(slowest, math.pi * lead.kT, poles.imag.max() if poles.size else math.inf)
    # Near kT = 0 the correlations fall as 1/t instead.
    algebraic = max(duration, 1 / scales.coupling) / math.sqrt(accuracy)
    rate = slowest + damping
    return min(-math.log(accuracy) / rate, algebraic) if rate else algebraic


def _stretched(band: RationalBand, kT: float, spacing: float, dense: float, cutoff: float) -> Grid:
    """The midpoint rule in u, with ω = u + u·(u/dense)⁶/7."""
    count = math.ceil(dense * (7 * cutoff / dense) ** (1 / 7) / spacing)
    u = spacing * (np.arange(-count, count) + 0.5)
    nodes, widths = u + u * (u / dense) ** 6 / 7, spacing * (1 + (u / dense) ** 6)
    inside = np.abs(nodes) < cutoff
    nodes, widths = nodes[inside], widths[inside]
    filling = expit(-nodes / kT) if kT else (nodes < 0).astype(float)
    shape, measure = band(nodes).real, widths / (2 * math.pi)
    if band.flat:
        # A sharp end of a band that does not fall would ring.
        measure = measure * np.cos(math.pi / 2 * (nodes / cutoff) ** 2) ** 2
    return Grid(
        nodes=nodes.astype(complex),
        filled=measure * (shape * filling - band.flat / 2),
        empty=measure * (shape * (1 - filling) - band.flat / 2),
        band=band,
        kT=kT or spacing,
        widths=widths,
    )
