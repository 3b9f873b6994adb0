"""A lead as a quadrature rule in frequency, and the modes of the hierarchy that its nodes give.

A lead's coupling is Γ·b(ω), where b is the shape of its band, and ω is measured from its μ. With
the Fermi function f, the equations only ever integrate b·f and b·(1 − f) against functions g that
are analytic above the real axis. A *grid* replaces those integrals by sums over nodes z_k:

    ∫dω/2π b f g       ≈ Σ p_k g(z_k) + flat/2 · ∫dω/2π g
    ∫dω/2π b (1 − f) g ≈ Σ q_k g(z_k) + flat/2 · ∫dω/2π g

Here `flat` is the value of b far out, which is 1 for a wide band. That part acts without delay, and
needs no nodes. The nodes are either complex poles (`poles.py`) or real frequencies (`real.py`), and
the hierarchy is the same for both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.band_fit import RationalBand


@dataclass(frozen=True)
class Grid:
    """The quadrature rule of one lead. Each array has one energy for each node."""

    nodes: Array  # z_k, measured from the lead's μ
    filled: Array  # p_k, the weights of the filled states
    empty: Array  # q_k, those of the empty states
    band: RationalBand
    kT: float  # the width of the Fermi edge; positive even for a lead at zero temperature
    widths: Array | None = None  # the stretch of ω that each node of a real grid stands for


class Modes:
    """The modes j = (σ, channel, node) of all leads, with the coefficients of `hierarchy/rule.py`.

    A *channel* is one combination d of annihilators that a lead couples to, and `channel_lead`
    gives the lead of each. Every node of a channel gives two modes:

        σ    D_j    γ_j             l_j     r_j
        +    d†     −i(z_k + μ)     p_k     q_k
        −    d      +i(z*_k + μ)    q*_k    p*_k

    A *family* is a channel and a sign: first every channel with σ = +, then with σ = −. Shorter
    grids are padded with modes of no weight, which stay zero.

    Attributes:
        grids: The grid of each lead.
        count: The number of nodes in every family, with the padding.
        nodes: The number of nodes in each family without it, but at least 1.
        lead: The lead of each family.
        sign: The σ of each family.
        flat: The value of each family's band far out.
        is_real: Whether the nodes are real frequencies.
        left: l_j, as (family, node).
        right: r_j, as (family, node).
        scale: The natural size of φ_j, as (family, node). Dividing φ_j by it balances its couplings
            to the tiers above and below.
    """

    def __init__(self, grids: Sequence[Grid], channel_lead: Array) -> None:
        self.grids = tuple(grids)
        self.count = max([1, *(grid.nodes.size for grid in grids)])
        self.lead = np.tile(channel_lead, 2)
        self.nodes = [max(1, grids[lead].nodes.size) for lead in self.lead]
        self.sign = np.repeat([1, -1], channel_lead.size)
        self.flat = np.array([grid.band.flat for grid in grids])[self.lead]
        self.is_real = any(grid.widths is not None for grid in grids)
        table = np.zeros((3, len(grids), self.count), dtype=complex)  # z, p and q of each lead
        for index, grid in enumerate(grids):
            table[0, index] = 1j * grid.kT  # The padding decays, so that it makes nothing singular.
            table[:, index, : grid.nodes.size] = grid.nodes, grid.filled, grid.empty
        nodes, filled, empty = table[:, channel_lead]
        self._decay = np.concatenate([-1j * nodes, 1j * nodes.conj()])
        self.left = np.concatenate([filled, empty.conj()])
        self.right = np.concatenate([empty, filled.conj()])
        weight = np.abs(self.left) + np.abs(self.right)
        kT = grids[0].kT if grids else 0.0
        self.scale = np.sqrt(np.where(weight > 0, weight, np.abs(self._decay) + kT))

    def decay(self, mu: Array) -> Array:
        """Return the rates γ_j, as (family, node), at the leads' chemical potentials `mu`."""
        return self._decay - 1j * (self.sign * mu[self.lead])[:, None]
