"""The modes of the leads in any basis, and what remains of those that a truncation leaves out.

In the hierarchy of `hierarchy/rule.py`, a mode k is driven by the system with the weights l_k and
r_k, from the left and from the right. It acts back with the weight b_k. Poles are the basis in
which each mode decays by itself. In any other, such as the balanced one of `balancing.py`, the
rates are a matrix G.

A *channel* is one combination d of annihilators that a lead couples to. Here a *family* is the
modes that G mixes. They have one sign σ, and are shared by all channels whose d is the same up to a
factor, whichever lead those belong to. So a family gives only the sum of those leads' currents.
*Spectators* give the rest: they are modes that are driven like any other, but never act back.

Each mode has a *cost*. The method `converged` keeps an auxiliary density operator if the costs of
its modes stay within a budget, the *cut*.
"""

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
    BY_SPECTATORS = auto()  # with σ = + alone, which is enough for a Hermitian state
    BY_SPECTATORS_OF_BOTH_SIGNS = auto()  # where the state is not Hermitian
    BY_MODES = auto()  # that act back, as counting fields need


class Family(NamedTuple):
    """The modes with σ = + that are mixed from the poles of these `channels`."""

    channels: Array
    rates: Array  # (1 + lead, mode, mode): G = rates[0] + Σ μ·rates[1:]
    left: Array  # l, as (channel, mode)
    right: Array  # r, likewise
    weights: Array  # b, likewise
    singular_values: Array  # the Hankel singular value h of each mode, in falling order
    is_spectator: bool = False


@dataclass(frozen=True, eq=False)
class Basis:
    """All modes k of both signs, family by family, with the spectators last.

    Arrays over (channel, mode) list every channel with σ = +, and then with σ = −.
    """

    rates: Array  # (1 + lead, mode, mode): G = rates[0] + Σ μ·rates[1:]
    left: Array  # l, as (channel, mode)
    right: Array  # r, likewise
    weights: Array  # b, likewise
    costs: Array  # of each mode
    family: Array  # of each mode
    is_spectator: Array  # for each mode
    channels: tuple[tuple[int, ...], ...]  # of each family
    leads_apart: LeadsApart

    @classmethod
    def of(
        cls, families: Sequence[Family], channels: int, tier_cost: float, leads_apart: LeadsApart
    ) -> "Basis":
        """Return the basis of these `families` and their mirror images with σ = −.

        `channels` is the number of channels. Mode k costs ln(h_1/h_k), plus `tier_cost` unless it
        is a spectator. Here h_1 is the largest singular value of its own family. So a weak family
        costs no more than a strong one, since all the current may pass through it.
        """
        acting = [family for family in families if not family.is_spectator]
        spectators = [family for family in families if family.is_spectator]
        signed = [*acting, *(_mirrored(family, channels) for family in acting), *spectators]
        # In a Hermitian state, spectators with σ = − would only repeat the others.
        if leads_apart is LeadsApart.BY_SPECTATORS_OF_BOTH_SIGNS:
            signed += [_mirrored(family, channels) for family in spectators]
        couplings = []  # l, r and b of each family, over all channels
        for family in signed:
            part = np.zeros((3, 2 * channels, family.singular_values.size), dtype=complex)
            part[:, family.channels] = family.left, family.right, family.weights
            couplings.append(part)
        left, right, weights = np.concatenate(couplings, axis=2)
        rates_by_term = zip(*(family.rates for family in signed), strict=True)
        of_mode = np.repeat(
            np.arange(len(signed)), [family.singular_values.size for family in signed]
        )
        is_spectator = np.array([family.is_spectator for family in signed])[of_mode]
        costs = np.log(
            np.concatenate(
                [family.singular_values[0] / family.singular_values for family in signed]
            )
        )
        return cls(
            rates=np.array([block_diag(*blocks) for blocks in rates_by_term]),
            left=left,
            right=right,
            weights=weights,
            costs=np.where(is_spectator, costs, costs + tier_cost),
            family=of_mode,
            is_spectator=is_spectator,
            channels=tuple(tuple(family.channels.tolist()) for family in signed),
            leads_apart=leads_apart,
        )

    @property
    def channel(self) -> Array:
        """The first channel of each mode's family."""
        return np.array([channels[0] for channels in self.channels])[self.family]

    @property
    def place(self) -> Array:
        """The index of each mode within its family."""
        return np.arange(self.family.size) - np.searchsorted(self.family, self.family)

    def decay(self, mu: Array) -> Array:
        """Return the matrix G at the leads' chemical potentials `mu`."""
        return self.rates[0] + np.tensordot(mu, self.rates[1:], 1)


class Closure:
    """The corrections from eliminating adiabatically the modes that lie beyond the cut.

    Below any auxiliary density operator, the cut leaves a family only its first m modes (1). The
    rest (2) are not dropped, but eliminated as if they sat at a `frequency` s that is typical of
    the device. With G at the chemical potentials `mu`, and R = (G₂₂ + s)⁻¹,

        G₁₁ → G₁₁ − G₁₂ R G₂₁,    l₁ → l₁ − G₁₂ R l₂,    b₁ → b₁ − b₂ R G₂₁.

    r changes as l does. The terms b₂ R l₂ and b₂ R r₂ act without delay, as a wide band does. So no
    mode is spent on the fast part of a band.

    Spectators gain nothing by this. But their G₁₁ can have a growing mode, which is made to decay.

    The first axis of each array is m, and its last entry, m = −1, stands for no elimination. The
    other entries are valid only as far as `fill` has computed them. The *side* is 0 for l, and 1
    for r.

    Attributes:
        rates: What G gains, as (m, mode, the other mode's place in their family).
        driving: l and r, as (m, side, channel, mode).
        weights: b as it acts back, as (m, channel, mode). It is zero for spectators.
        instant: The terms without delay, as (m, side, the channel that feels, the one that drives).
    """

    def __init__(self, basis: Basis, mu: Sequence[float], frequency: float) -> None:
        self._basis = basis
        self._G = basis.decay(np.array(mu))
        self._frequency = frequency
        channels, size = basis.left.shape
        largest_family = np.bincount(basis.family).max()
        entries = largest_family + 2  # m = 0 … largest_family, and −1
        self.rates = np.zeros((entries, size, largest_family), dtype=complex)
        self.driving = np.tile([basis.left, basis.right], (entries, 1, 1, 1))
        self.weights = np.tile(basis.weights * ~basis.is_spectator, (entries, 1, 1))
        self.instant = np.zeros((entries, 2, channels, channels), dtype=complex)
        self._next_m = np.zeros(len(basis.channels), int)  # the first that each family lacks

    def fill(self, most: Array) -> None:
        """Compute the arrays for each family up to m = `most[family]`, as far as they are new."""
        for family, next_m in enumerate(self._next_m.tolist()):
            start, stop = np.searchsorted(self._basis.family, [family, family + 1])
            for m in range(next_m, most[family] + 1):
                first = slice(start, start + m)
                if self._basis.is_spectator[start]:
                    self._stabilize(m, first)
                else:
                    self._eliminate(m, first, slice(start + m, stop))
        self._next_m = np.maximum(self._next_m, most + 1)

    def _eliminate(self, m: int, first: slice, rest: slice) -> None:
        """Enter the corrections for a family that keeps its `first` m modes, and not the `rest`."""
        G = self._G
        driving = self.driving[-1, :, :, rest]
        R = np.linalg.inv(G[rest, rest] + self._frequency * np.eye(rest.stop - rest.start))
        feeding = G[first, rest] @ R  # G₁₂ R
        felt = self.weights[-1, :, rest] @ R  # b₂ R
        self.rates[m, first, :m] = -feeding @ G[rest, first]
        self.driving[m, :, :, first] -= driving @ feeding.T
        self.weights[m, :, first] -= felt @ G[rest, first]
        self.instant[m] += felt @ driving.transpose(0, 2, 1)

    def _stabilize(self, m: int, first: slice) -> None:
        """Turn the sign of any negative decay rate among the `first` m spectators of a family."""
        rates, vectors = np.linalg.eig(self._G[first, first])
        self.rates[m, first, :m] = -2 * vectors * np.minimum(rates.real, 0) @ np.linalg.inv(vectors)


def _mirrored(family: Family, channels: int) -> Family:
    """Return the family's image with σ = −, for a device that has so many `channels`."""
    return family._replace(
        channels=family.channels + channels,
        rates=family.rates.conj(),
        left=family.right.conj(),
        right=family.left.conj(),
        weights=family.weights.conj(),
    )
