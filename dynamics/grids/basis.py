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
