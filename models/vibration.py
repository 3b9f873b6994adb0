"""How few states can stand for a molecule's vibration, judged by a rate equation.

With g = coupling/frequency, the vibration sits in one well when the level is empty and in another,
displaced by g, when it is filled. Fock states must reach from one well to the other. A basis that
spans only the lowest states of both wells is smaller at strong coupling, and has exact
Franck–Condon factors between them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit, exprel

from dynamics.arrays import Array
from dynamics.limits import MAX_STATES

_FEWEST, _FEW, _MOST = 8, 24, 64
_AIM, _AIM_FOR_MANY = 1e-4, 5e-4  # errors of the rate equation, up to and beyond `_FEW` states
RINGING = 1e-2  # the `ringing_error` allowed; a current is off by far less
_UNMEASURABLE = 1e-14  # a flow of electrons, in units of Γ


class Setting(NamedTuple):
    """The molecule's parameters at one instant; the pairs are for the leads L and R."""

    energy: float
    bias: float
    gamma: tuple[float, float]
    kT: tuple[float, float]
    frequency: float
    damping: float


@dataclass(frozen=True, eq=False)
class Basis:
    """b and b†b in some states of the vibration, of which the lowest `kept` in a well are sound."""

    g: float
    lowering: Array
    number: Array
    kept: int
    is_fock: bool

    @cached_property
    def wells(self) -> tuple[Array, Array]:
        """Energies in units of the frequency, and eigenvectors, for the empty and filled level."""
        shift = self.g * (self.lowering + self.lowering.T)
        return np.linalg.eigh(np.array([self.number, self.number + shift]))

    def rates(self, setting: Setting) -> "Rates":
        energies, (empty, filled) = self.wells
        return Rates(energies, empty.T @ filled, setting)


def fock_basis(g: float, levels: int) -> Basis:
    counts = np.arange(float(levels))
    return Basis(g, np.diag(np.sqrt(counts[1:]), 1), np.diag(counts), levels - 1, True)


def two_well_basis(g: float, kept: int) -> Basis:
    """The lowest Fock states, and what the lowest displaced ones have beyond them."""
    displaced = _displaced(g)[:, :kept]
    vectors, weights, _ = np.linalg.svd(displaced[kept:], full_matrices=False)
    beyond, counts = vectors[:, weights > 1e-5], np.arange(float(len(displaced)))
    beyond = beyond @ np.linalg.eigh(beyond.T * counts[kept:] @ beyond)[1]
    states = np.zeros((len(displaced), kept + beyond.shape[1]))
    states[:kept, :kept], states[kept:, kept:] = np.eye(kept), beyond
    lowering = states[:-1].T * np.sqrt(counts[1:]) @ states[1:]
    return Basis(g, lowering, np.diag(counts @ states**2), kept, False)


@lru_cache(maxsize=4)
def _displaced(g: float, count: int = 2 * _MOST) -> Array:
    """The lowest states of the filled well as columns, in Fock states enough to hold them."""
    counts = np.arange(float(math.ceil((abs(g) + math.sqrt(count) + 5) ** 2)))
    return eigh_tridiagonal(counts, g * np.sqrt(counts[1:]))[1][:, :count]


def exact_rates(g: float, count: int, setting: Setting) -> "Rates":
    """Between the lowest `count` true states of each well."""
    overlaps = _displaced(g) if count <= 2 * _MOST else _displaced(g, count)
    return Rates(np.arange(count) - np.array([[0], [g**2]]), overlaps[:count, :count], setting)


class Rates:
    """Golden-rule rates [from, to] between the empty well's states, then the filled well's."""

    def __init__(self, energies: Array, overlaps: Array, setting: Setting) -> None:
        self._setting, self._overlaps, self._count = setting, overlaps, len(overlaps)
        self._energies = energies * setting.frequency + [[0], [setting.energy]]
        self._mu = setting.bias / 2, -setting.bias / 2
        # The leads broaden each threshold, and a sharp one would make the choice erratic.
        self._kT = [max(kT, sum(setting.gamma) / 4, 1e-3 * setting.frequency) for kT in setting.kT]
        self._addition = self._energies[1] - self._energies[0][:, None]
        self._sequential = [self._tunneling(lead) for lead in (0, 1)]
        self._cotunneling = [self._passing(0, 1), self._passing(1, 0)]

    def _tunneling(self, lead: int) -> Array:
        x = (self._addition - self._mu[lead]) / self._kT[lead]
        rates = self._setting.gamma[lead] * self._overlaps**2
        return self._across(rates * expit(-x), (rates * expit(x)).T)

    def _passing(self, source: int, drain: int) -> Array:
        """Cotunneling, roughly: it heats the vibration where nothing else does."""
        setting, kT, F = self._setting, sum(self._kT) / 2, self._overlaps
        damped = F / (self._addition + 1j * (abs(setting.bias) / 2 + kT + setting.frequency))
        blocks = []
        for energies, amplitudes in zip(self._energies, (damped @ F.T, damped.T @ F), strict=True):
            gain = self._mu[source] - self._mu[drain] + energies[:, None] - energies
            window = kT / exprel(np.minimum(-gain / kT, 700))
            blocks.append(
                math.prod(setting.gamma) / math.tau * window * abs(amplitudes * amplitudes.T)
            )
        return np.block([[blocks[0], 0 * F], [0 * F, blocks[1]]])

    @staticmethod
    def _across(filling: Array, emptying: Array) -> Array:
        return np.block([[0 * filling, filling], [emptying, 0 * filling]])

    @cached_property
    def flows(self) -> Array:
        """How often each state exchanges an electron with each lead: (leads, wells, states)."""
        pairs = zip(self._sequential, self._cotunneling, strict=True)
        return np.reshape([(a + b).sum(axis=1) for a, b in pairs], (2, 2, -1))

    @cached_property
    def populations(self) -> Array:
        """The stationary ones, of shape (wells, states)."""
        setting, quanta = self._setting, np.tile(np.arange(self._count), 2)[1:]
        heat = thermal_quanta(setting.frequency, sum(setting.kT) / 2)
        damping = np.diag(quanta * heat, 1) + np.diag(quanta * (heat + 1), -1)
        rates = sum(self._sequential + self._cotunneling) + setting.damping * damping
        order = np.argsort(self._energies, axis=None)
        populations = np.empty(order.size)
        populations[order] = _stationary(rates[np.ix_(order, order)])
        return populations.reshape(2, -1)

    @cached_property
    def current(self) -> float:
        entering = self._sequential[0].sum(axis=1) * np.repeat([1, -1], self._count)
        passing = (self._cotunneling[0] - self._cotunneling[1]).sum(axis=1)
        return float(self.populations.ravel() @ (entering + passing))

    def ringing(self) -> Array:
        """Each state's overlap with itself, swinging in the other well: (wells, states, times)."""
        times = np.linspace(0, math.tau / self._setting.frequency, 33)
        empty, filled = np.exp(-1j * self._energies[..., None] * times)
        return np.array([self._overlaps**2 @ filled, self._overlaps.T**2 @ empty])

    def dressing(self, populations: Array) -> Array:
        """What virtual tunneling out of `populations` (…, wells, states) adds to other states."""
        setting, total = self._setting, np.zeros((2 * self._count,) * 2)
        for gamma, mu in zip(setting.gamma, self._mu, strict=True):
            cost = self._addition - mu
            weight = gamma / math.tau * self._overlaps**2 / np.maximum(abs(cost), setting.frequency)
            total += self._across(weight * (cost > 0), (weight * (cost < 0)).T)
        return (populations.reshape(-1, len(total)) @ total).reshape(populations.shape)


def thermal_quanta(frequency: float, kT: float) -> float:
    return 1 / math.expm1(frequency / kT) if frequency < 700 * kT else 0.0


def _stationary(rates: Array) -> Array:
    """By eliminating states from the top, with no subtraction, so that tiny rates stay accurate."""
    rates = rates / (rates.max() or 1.0) + 1e-100
    for top in range(len(rates) - 1, 0, -1):
        rates[:top, top] /= rates[top, :top].sum()
        rates[:top, :top] += np.outer(rates[:top, top], rates[top, :top])
    populations = np.ones(len(rates))
    for top in range(1, len(rates)):
        populations[top] = populations[:top] @ rates[:top, top]
        populations[: top + 1] /= populations[: top + 1].sum()
    return populations


def truncation_error(basis: Basis, settings: Sequence[Setting], populations: Array) -> float:
    """By about how much the basis falsifies these `populations` (times, wells, states).

    It is the share of the states that are not sound, or of the tunneling that has wrong rates.
    """
    size, rates = len(basis.number), [basis.rates(setting) for setting in settings]
    # Virtual tunneling also puts weight on high states, for which their mean energy is enough.
    real = np.maximum(populations - 4 * np.max([x.dressing(populations) for x in rates], axis=0), 0)
    ours = np.array([x.flows for x in rates])
    exact = np.array([exact_rates(basis.g, size + 16, x).flows[..., :size] for x in settings])
    wrong, whole = (
        np.einsum("slwn,twn->stl", flows, real)
        for flows in (abs(ours - exact), np.maximum(ours, exact))
    )
    floor = _UNMEASURABLE * max(sum(setting.gamma) for setting in settings)
    tunneling = wrong.max(axis=(0, 1)) / (whole.max(axis=(0, 1)) + floor + 1e-300)
    return float(max(real[..., basis.kept :].sum(axis=(1, 2)).max(), tunneling.max()))


def ringing_error(basis: Basis, setting: Setting, populations: Array) -> float:
    """How wrongly the basis follows one swing after a sudden change, from these `populations`.

    Such a change reaches states far above those that a steady state can afford.
    """
    size = len(basis.number)
    exact = exact_rates(basis.g, 2 * _MOST + size * (size > _MOST), setting).ringing()[:, :size]
    return float(np.sum(populations * abs(basis.rates(setting).ringing() - exact).max(axis=2)))


@lru_cache(maxsize=64)
def smallest_basis(g: float, settings: tuple[Setting, ...], moves: bool) -> Basis | None:
    """The smallest that is right for the steady state in each setting; None if there is none.

    If a parameter `moves`, it must be right for sudden changes too.
    """
    exact = cache(lambda count, setting: exact_rates(g, count, setting))

    def suffices(basis: Basis, setting: Setting) -> bool:
        size, ours = len(basis.number), basis.rates(setting)
        aim, truth = _AIM if size <= _FEW else _AIM_FOR_MANY, exact(32 * (size // 20 + 1), setting)
        flow = np.einsum("lwn,wn->l", truth.flows, truth.populations).min()
        scale = abs(truth.current) + 1e-3 * flow + _UNMEASURABLE * sum(setting.gamma)
        return (
            abs(ours.current - truth.current) <= aim * scale
            and abs(ours.populations[1].sum() - truth.populations[1].sum()) <= aim
            and truncation_error(basis, [setting], ours.populations[None]) <= 5 * _AIM
            and not (moves and ringing_error(basis, setting, ours.populations) > RINGING)
        )

    return next((x for x in _candidates(g) if all(suffices(x, s) for s in settings)), None)


def basis_for_short_runs(g: float) -> Basis:
    """For a vibration that heats beyond any basis in the end."""
    return fock_basis(g, min(max(_FEW, math.ceil((abs(g) + 3) ** 2)), MAX_STATES // 2))


def _candidates(g: float) -> Iterator[Basis]:
    """By size. Fock states get a lead of four, as users can write operators in them."""
    kept, compact = 4, two_well_basis(g, 4)
    for levels in (*range(_FEWEST, _FEW), *range(_FEW, _MOST + 5, 4)):
        if levels <= _MOST:
            yield fock_basis(g, levels)
        while abs(g) >= 0.5 and levels >= 12 and len(compact.number) <= levels - 4:
            yield compact
            kept += 1 + kept // 16
            compact = two_well_basis(g, kept)
