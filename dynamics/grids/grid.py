"""The one abstraction that both kinds of grid share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.band_fit import RationalBand


@dataclass(frozen=True)
class Grid:
    """A quadrature rule for functions g that are analytic above the real axis.

        ∫dω/2π b f g     ≈ Σ filled·g(nodes) + band.flat/2 · ∫dω/2π g
        ∫dω/2π b (1−f) g ≈ Σ empty·g(nodes)  + band.flat/2 · ∫dω/2π g

    with ω measured from the lead's μ.
    """

    nodes: Array
    filled: Array
    empty: Array
    band: RationalBand
    kT: float  # the width of the Fermi edge; positive even for a lead at zero temperature
    widths: Array | None = None  # the stretch of ω that each node of a real grid stands for


class Modes:
    """The modes j = (σ, channel, node) of all leads, as arrays of shape (families, nodes).

    A family is a channel and a sign: first every channel with σ = +, then with σ = −. Shorter
    grids are padded with modes of no weight, which stay zero.
    """

    def __init__(self, grids: Sequence[Grid], channel_lead: Array) -> None:
        self.grids = tuple(grids)
        self.count = max([1, *(grid.nodes.size for grid in grids)])
        self.lead = np.tile(channel_lead, 2)
        self.nodes = [max(1, grids[lead].nodes.size) for lead in self.lead]
        self.sign = np.repeat([1, -1], channel_lead.size)
        self.flat = np.array([grid.band.flat for grid in grids])[self.lead]
        self.is_real = any(grid.widths is not None for grid in grids)
        table = np.zeros((3, len(grids), self.count), dtype=complex)
        for index, grid in enumerate(grids):
            table[0, index] = 1j * grid.kT
            table[:, index, : grid.nodes.size] = grid.nodes, grid.filled, grid.empty
        nodes, filled, empty = table[:, channel_lead]
        self._decay = np.concatenate([-1j * nodes, 1j * nodes.conj()])
        self.left = np.concatenate([filled, empty.conj()])
        self.right = np.concatenate([empty, filled.conj()])
        size = np.abs(self.left) + np.abs(self.right)
        # Dividing φ_j by this balances its couplings to the tiers above and below.
        kT = grids[0].kT if grids else 0.0
        self.scale = np.sqrt(np.where(size > 0, size, np.abs(self._decay) + kT))

    def decay(self, mu: Array) -> Array:
        """The rates γ_j at the chemical potentials `mu`."""
        return self._decay - 1j * (self.sign * mu[self.lead])[:, None]
