"""The modes of the leads in any basis. Poles are the basis in which their rates are diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dynamics.arrays import Array


class LeadsApart(Enum):
    """How the leads that share a family are told apart."""

    NOT = auto()  # where no current is read
    BY_SPECTATORS = auto()
    BY_SPECTATORS_OF_BOTH_SIGNS = auto()  # where the state is not Hermitian
    BY_MODES = auto()  # that act back, as counting fields need


class Family(NamedTuple):
    """Modes with σ = + that the rates mix, as they are made of the poles of the same `channels`."""

    channels: Array
    rates: Array  # (1 + lead, mode, mode): G = rates[0] + Σ μ·rates[1:]
    left: Array  # l, as (channel, mode)
    right: Array  # r
    weights: Array  # b
    worth: Array  # the singular values h, falling
    is_spectator: bool = False


@dataclass(frozen=True, eq=False)
class Basis:
    """All modes k, family by family, with the spectators last.

    The arrays over (channel, mode) list every channel with σ = +, then with σ = −. A spectator is
    created like any mode, but never acts back: it only tells the leads of a family apart.
    """

    rates: Array
    left: Array
    right: Array
    weights: Array
    costs: Array
    family: Array
    is_spectator: Array
    channels: tuple[tuple[int, ...], ...]  # of each family
    leads_apart: LeadsApart

    @classmethod
    def of(
        cls, families: Sequence[Family], channels: int, tier_cost: float, leads_apart: LeadsApart
    ) -> "Basis":
        """A mode costs −ln h: a family's first costs `tier_cost`, or as a spectator nothing.

        A weak family is no dearer than a strong one, since all the current may pass through it.
        """
        signed = [(x, sign) for sign in (1, -1) for x in families if not x.is_spectator]
        # In a Hermitian state, spectators with σ = − only mirror the others.
        signs = (1, -1) if leads_apart is LeadsApart.BY_SPECTATORS_OF_BOTH_SIGNS else (1,)
        signed += [(x, sign) for sign in signs for x in families if x.is_spectator]
        parts, rates = [], []
        for own, sign in signed:
            part = np.zeros((3, 2 * channels, own.worth.size), dtype=complex)
            if sign > 0:
                part[:, own.channels] = own.left, own.right, own.weights
            else:
                mirrored = own.right, own.left, own.weights
                part[:, channels + own.channels] = np.conj(mirrored)
            parts.append(part)
            rates.append(own.rates if sign > 0 else own.rates.conj())
        family = np.repeat(np.arange(len(signed)), [x.worth.size for x, _ in signed])
        is_spectator = np.array([x.is_spectator for x, _ in signed])[family]
        costs = np.log(np.concatenate([x.worth[0] / x.worth for x, _ in signed]))
        left, right, weights = np.concatenate(parts, axis=2)
        return cls(
            np.array([block_diag(*each) for each in zip(*rates, strict=True)]),
            left,
            right,
            weights,
            costs + tier_cost * ~is_spectator,
            family,
            is_spectator,
            tuple(tuple((x.channels + channels * (sign < 0)).tolist()) for x, sign in signed),
            leads_apart,
        )

    @property
    def channel(self) -> Array:
        """For each mode, the first channel of its family."""
        return np.array([channels[0] for channels in self.channels])[self.family]

    @property
    def place(self) -> Array:
        """Of each mode within its family."""
        return np.arange(self.family.size) - np.searchsorted(self.family, self.family)

    def decay(self, mu: Array) -> Array:
        """The matrix G at the chemical potentials `mu`."""
        return self.rates[0] + np.tensordot(mu, self.rates[1:], 1)


# What the modes beyond a cut leave behind, when they follow the others at once.
#
# Below any operator, a family has only its first m modes (1). The rest (2) are not dropped but
# eliminated, as if they sat at a frequency s typical of the device. With R = (G₂₂ + s)⁻¹,
#
#     G₁₁ → G₁₁ − G₁₂ R G₂₁,    l₁ → l₁ − G₁₂ R l₂,    b₁ → b₁ − b₂ R G₂₁,
#
# r changes as l does, and b₂ R l₂ and b₂ R r₂ act without delay, as a wide band does. So no mode is
# spent on the fast part of a band.
#
# Spectators gain nothing by this. But their G₁₁ can have a growing mode, which is made to decay.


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
