"""What the modes beyond a cut leave behind, when they follow the others at once.

Below any operator, a family has only its first m modes (1). The rest (2) are not dropped but
eliminated, as if they sat at a frequency s typical of the device. With R = (G₂₂ + s)⁻¹,

    G₁₁ → G₁₁ − G₁₂ R G₂₁,    l₁ → l₁ − G₁₂ R l₂,    b₁ → b₁ − b₂ R G₂₁,

r changes as l does, and b₂ R l₂ and b₂ R r₂ act without delay, as a wide band does. So no mode is
spent on the fast part of a band.

Spectators gain nothing by this. But their G₁₁ can have a growing mode, which is made to decay.
"""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.grids.basis import Basis


class Closure:
    """At the chemical potentials `mu`. The first axis of each array is m; −1 changes nothing."""

    def __init__(self, basis: Basis, mu: Sequence[float], frequency: float) -> None:
        self._basis, self._G, self._frequency = basis, basis.decay(np.array(mu)), frequency
        (channels, size), most = basis.left.shape, np.bincount(basis.family).max()
        # What G gains, as (m, mode, the other mode's place in their family).
        self.rates = np.zeros((most + 2, size, most), dtype=complex)
        # l and r, as (m, side, channel, mode), and b as it acts back.
        self.driving = np.tile([basis.left, basis.right], (most + 2, 1, 1, 1))
        self.weights = np.tile(basis.weights * ~basis.is_spectator, (most + 2, 1, 1))
        # As (m, side, the channel that feels it, the channel that drives it).
        self.instant = np.zeros((most + 2, 2, channels, channels), dtype=complex)
        self._known = np.zeros(len(basis.channels), int)

    def fill(self, most: Array) -> None:
        """Compute the arrays as far as each family has `most` modes."""
        for family, known in enumerate(self._known.tolist()):
            start, stop = np.searchsorted(self._basis.family, [family, family + 1])
            for m in range(known, most[family] + 1):
                kept = slice(start, start + m)
                if self._basis.is_spectator[start]:
                    rates, shapes = np.linalg.eig(self._G[kept, kept])
                    self.rates[m, kept, :m] = (
                        -2 * shapes * np.minimum(rates.real, 0) @ np.linalg.inv(shapes)
                    )
                else:
                    self._eliminate(m, kept, slice(start + m, stop))
        self._known = np.maximum(self._known, most + 1)

    def _eliminate(self, m: int, kept: slice, rest: slice) -> None:
        G, driving = self._G, self.driving[-1, :, :, rest]
        R = np.linalg.inv(G[rest, rest] + self._frequency * np.eye(rest.stop - rest.start))
        feeding, felt = G[kept, rest] @ R, self.weights[-1, :, rest] @ R
        self.rates[m, kept, :m] = -feeding @ G[rest, kept]
        self.driving[m, :, :, kept] -= driving @ feeding.T
        self.weights[m, :, kept] -= felt @ G[rest, kept]
        self.instant[m] += felt @ driving.transpose(0, 2, 1)
