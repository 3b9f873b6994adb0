"""Choose as few states as can stand for a molecule's vibration, and judge them by a rate equation.

With g = coupling/frequency, and in units of the frequency, the vibration has the Hamiltonian

    b†b                   when the level is empty,
    b†b + g (b + b†)      when it is filled.

These are two harmonic wells, displaced by g. Fock states must reach from one well to the other. A
basis that spans only the lowest states of both wells is smaller at strong coupling, and has exact
Franck–Condon factors between them.

A basis is tested with golden-rule rates, which are cheap even for a hundred states: the rate
equation in the basis must give what it gives with the true states of both wells. In all arrays, the
axis `well` runs over the empty and the filled level, and `state` over a well's eigenstates.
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

# The sizes of the bases that are tried. The cost of a run grows steeply with the size, so a basis
# of more than `_FEW` states is allowed a larger error in the rate equation's current and
# occupation.
_FEWEST = 8
_FEW = 24
_MOST = 64
_ALLOWED_ERROR = 1e-4
_ALLOWED_ERROR_OF_MANY = 5e-4
# After an electron tunnels, the vibration swings in its new well. A basis may follow that swing
# with this error (see `ringing_error`), which leaves a far smaller one in the current.
ALLOWED_RINGING_ERROR = 1e-2
_UNMEASURABLE = 1e-14  # in units of Γ: a flow of electrons so small that its error does not count
_LEAST_AMPLITUDE = 1e-5  # A direction in which the displaced states have less is left out.
_LARGEST_EXPONENT = 700  # Beyond it, exp overflows.


class Setting(NamedTuple):
    """The molecule's parameters at one instant. The pairs are for the leads L and R."""

    energy: float
    bias: float
    gamma: tuple[float, float]
    kT: tuple[float, float]
    frequency: float
    damping: float


@dataclass(frozen=True, eq=False)
class Basis:
    """Some states of the vibration, and its operators as real matrices between them."""

    g: float
    lowering: Array  # b
    number: Array  # b†b
    sound_states: int  # So many of a well's lowest eigenstates are taken to be true ones.
    is_fock: bool

    @property
    def size(self) -> int:
        return len(self.number)

    @cached_property
    def wells(self) -> tuple[Array, Array]:
        """The energies as (well, state), in units of the frequency, and the eigenvectors."""
        shift = self.g * (self.lowering + self.lowering.T)
        return np.linalg.eigh(np.array([self.number, self.number + shift]))

    def rates(self, setting: Setting) -> "RateEquation":
        energies, (empty, filled) = self.wells
        return RateEquation(energies, empty.T @ filled, setting)


@lru_cache(maxsize=64)
def smallest_basis(g: float, settings: tuple[Setting, ...], moves: bool) -> Basis | None:
    """Return the smallest basis that is right for the steady state in each setting, if any is.

    If a parameter `moves` in time, the basis must be right for sudden changes too.
    """
    true_rates = cache(lambda count, setting: _true_rates(g, count, setting))

    def suffices(basis: Basis, setting: Setting) -> bool:
        allowed = _ALLOWED_ERROR if basis.size <= _FEW else _ALLOWED_ERROR_OF_MANY
        ours = basis.rates(setting)
        # The truth has over one and a half times the states, in steps that let bases share it.
        truth = true_rates(32 * (basis.size // 20 + 1), setting)
        # Near zero bias the current vanishes, so it is also measured against the one-way flow.
        flow = np.einsum("lwn,wn->l", truth.flows, truth.populations).min()
        scale = abs(truth.current) + 1e-3 * flow + _UNMEASURABLE * sum(setting.gamma)
        if not (
            abs(ours.current - truth.current) <= allowed * scale
            and abs(ours.populations[1].sum() - truth.populations[1].sum()) <= allowed
            and truncation_error(basis, [setting], ours.populations[None]) <= 5 * _ALLOWED_ERROR
        ):
            return False
        return not moves or ringing_error(basis, setting, ours.populations) <= ALLOWED_RINGING_ERROR

    for basis in _candidates(g):
        if all(suffices(basis, setting) for setting in settings):
            return basis
    return None


def fock_basis(g: float, levels: int) -> Basis:
    """Return the lowest `levels` Fock states."""
    quanta = np.arange(float(levels))
    lowering = np.diag(np.sqrt(quanta[1:]), 1)
    return Basis(g, lowering, np.diag(quanta), sound_states=levels - 1, is_fock=True)


def basis_for_short_runs(g: float) -> Basis:
    """Return enough Fock states to reach the other well.

    They serve for a vibration that in the end heats beyond any basis.
    """
    levels = max(_FEW, math.ceil((abs(g) + 3) ** 2))
    return fock_basis(g, min(levels, MAX_STATES // 2))


def truncation_error(basis: Basis, settings: Sequence[Setting], populations: Array) -> float:
    """Estimate the relative error that the basis causes in a result with these `populations`.

    They have the shape (time, well, state). The error is the population of the states that are not
    sound, or the share of the tunneling events that have a wrong rate, whichever is larger.
    """
    equations = [basis.rates(setting) for setting in settings]
    # Virtual tunneling also puts weight on high states, for which their mean energy is enough. That
    # weight is only estimated, so it is taken off generously.
    virtual = np.max([equation.virtual_populations(populations) for equation in equations], axis=0)
    real = np.maximum(populations - 4 * virtual, 0)
    flows = np.array([equation.flows for equation in equations])  # (setting, lead, well, state)
    true_equations = [_true_rates(basis.g, basis.size + 16, setting) for setting in settings]
    true_flows = np.array([equation.flows[..., : basis.size] for equation in true_equations])
    wrong = np.einsum("slwn,twn->stl", abs(flows - true_flows), real).max(axis=(0, 1))
    whole = np.einsum("slwn,twn->stl", np.maximum(flows, true_flows), real).max(axis=(0, 1))
    floor = _UNMEASURABLE * max(sum(setting.gamma) for setting in settings)
    wrong_share = wrong / (whole + floor + 1e-300)
    unsound_population = real[..., basis.sound_states :].sum(axis=(1, 2))
    return float(max(unsound_population.max(), wrong_share.max()))


def ringing_error(basis: Basis, setting: Setting, populations: Array) -> float:
    """Return how wrongly the basis follows one swing of the vibration after an electron tunnels.

    That reaches states far above those that a steady state can afford. The errors of the states
    that it may start from are averaged with their `populations`, given as (well, state).
    """
    count = 2 * _MOST + (basis.size if basis.size > _MOST else 0)
    true_amplitudes = _true_rates(basis.g, count, setting).return_amplitudes()[:, : basis.size]
    errors = abs(basis.rates(setting).return_amplitudes() - true_amplitudes).max(axis=2)
    return float(np.sum(populations * errors))


def thermal_quanta(frequency: float, kT: float) -> float:
    """Return the Bose function: the mean number of quanta at this temperature."""
    return 1 / math.expm1(frequency / kT) if frequency < _LARGEST_EXPONENT * kT else 0.0


class RateEquation:
    """The golden-rule rate equation for the populations of the states of both wells.

    A matrix of rates is indexed [from, to], over the empty well's states and then over the filled
    well's.

    Args:
        energies: those of the vibration as (well, state), in units of its frequency.
        overlaps: the Franck–Condon amplitudes, as (empty well's state, filled well's state).
        setting: the parameters of the molecule and its leads.
    """

    def __init__(self, energies: Array, overlaps: Array, setting: Setting) -> None:
        self._setting = setting
        self._overlaps = overlaps
        self._count = len(overlaps)
        self._energies = energies * setting.frequency + [[0], [setting.energy]]
        self._addition_energies = self._energies[1] - self._energies[0][:, None]
        self._mu = (setting.bias / 2, -setting.bias / 2)
        # The leads broaden each threshold, and a sharp one would make the choice of basis erratic.
        self._kT = [max(kT, sum(setting.gamma) / 4, 1e-3 * setting.frequency) for kT in setting.kT]
        self._sequential = [self._sequential_rates(lead) for lead in (0, 1)]
        self._cotunneling = [self._cotunneling_rates(0, 1), self._cotunneling_rates(1, 0)]

    @cached_property
    def flows(self) -> Array:
        """How often each state exchanges an electron with each lead, as (lead, well, state)."""
        by_lead = np.add(self._sequential, self._cotunneling)
        return by_lead.sum(axis=2).reshape(2, 2, -1)

    @cached_property
    def populations(self) -> Array:
        """The stationary populations, as (well, state)."""
        setting = self._setting
        quanta = np.tile(np.arange(self._count), 2)[1:]
        thermal = thermal_quanta(setting.frequency, sum(setting.kT) / 2)
        damping = np.diag(quanta * thermal, 1) + np.diag(quanta * (thermal + 1), -1)
        rates = sum(self._sequential + self._cotunneling) + setting.damping * damping
        by_energy = np.argsort(self._energies, axis=None)
        populations = np.empty(by_energy.size)
        populations[by_energy] = _stationary_populations(rates[np.ix_(by_energy, by_energy)])
        return populations.reshape(2, -1)

    @cached_property
    def current(self) -> float:
        """The stationary current of electrons from the left lead."""
        entering = self._sequential[0].sum(axis=1) * np.repeat([1, -1], self._count)
        passing = (self._cotunneling[0] - self._cotunneling[1]).sum(axis=1)
        return float(self.populations.ravel() @ (entering + passing))

    def return_amplitudes(self) -> Array:
        """Return ⟨n| exp(−i H t) |n⟩ over one period, as (well, state n, time).

        Here H is that of the other well, in which the state swings after an electron has tunneled.
        """
        times = np.linspace(0, math.tau / self._setting.frequency, 33)
        in_empty, in_filled = np.exp(-1j * self._energies[..., None] * times)
        return np.array([self._overlaps**2 @ in_filled, self._overlaps.T**2 @ in_empty])

    def virtual_populations(self, populations: Array) -> Array:
        """Estimate what virtual tunneling out of `populations` (…, well, state) adds to others."""
        setting = self._setting
        admixture = np.zeros((2 * self._count, 2 * self._count))
        for gamma, mu in zip(setting.gamma, self._mu, strict=True):
            cost = self._addition_energies - mu
            weight = gamma / math.tau * self._overlaps**2 / np.maximum(abs(cost), setting.frequency)
            admixture += _between_wells(weight * (cost > 0), (weight * (cost < 0)).T)
        return (populations.reshape(-1, len(admixture)) @ admixture).reshape(populations.shape)

    def _sequential_rates(self, lead: int) -> Array:
        """Return the rates at which one electron tunnels between this lead and the level."""
        above_mu = (self._addition_energies - self._mu[lead]) / self._kT[lead]
        widths = self._setting.gamma[lead] * self._overlaps**2
        return _between_wells(widths * expit(-above_mu), (widths * expit(above_mu)).T)

    def _cotunneling_rates(self, source: int, drain: int) -> Array:
        """Return rough rates of cotunneling, which heats the vibration where nothing else does."""
        setting = self._setting
        overlaps = self._overlaps
        kT = sum(self._kT) / 2
        # The broadening keeps the energy denominators finite where a real transition is allowed.
        broadening = abs(setting.bias) / 2 + kT + setting.frequency
        virtual = overlaps / (self._addition_energies + 1j * broadening)
        amplitudes_by_well = (virtual @ overlaps.T, virtual.T @ overlaps)
        blocks = []
        for energies, amplitudes in zip(self._energies, amplitudes_by_well, strict=True):
            gain = self._mu[source] - self._mu[drain] + energies[:, None] - energies
            window = kT / exprel(np.minimum(-gain / kT, _LARGEST_EXPONENT))  # ∫dω f (1 − f)
            strength = math.prod(setting.gamma) / math.tau
            # In place of |amplitude|², this is the same both ways, which keeps detailed balance.
            blocks.append(strength * window * abs(amplitudes * amplitudes.T))
        return np.block([[blocks[0], 0 * overlaps], [0 * overlaps, blocks[1]]])


def _between_wells(filling: Array, emptying: Array) -> Array:
    """Return the matrix [from, to] whose only rates lead from one well to the other."""
    return np.block([[0 * filling, filling], [emptying, 0 * filling]])


def _stationary_populations(rates: Array) -> Array:
    """Solve a rate equation by eliminating its states from the last one down.

    This is the Grassmann–Taksar–Heyman algorithm. It never subtracts, so tiny rates stay accurate.
    """
    rates = rates / (rates.max() or 1.0) + 1e-100
    for top in range(len(rates) - 1, 0, -1):
        rates[:top, top] /= rates[top, :top].sum()
        rates[:top, :top] += np.outer(rates[:top, top], rates[top, :top])
    populations = np.ones(len(rates))
    for top in range(1, len(rates)):
        populations[top] = populations[:top] @ rates[:top, top]
        populations[: top + 1] /= populations[: top + 1].sum()
    return populations


def _true_rates(g: float, count: int, setting: Setting) -> RateEquation:
    """Return the rate equation between the lowest `count` true states of each well."""
    overlaps = _displaced_states(g) if count <= 2 * _MOST else _displaced_states(g, count)
    energies = np.arange(count) - np.array([[0], [g**2]])
    return RateEquation(energies, overlaps[:count, :count], setting)


@lru_cache(maxsize=4)
def _displaced_states(g: float, count: int = 2 * _MOST) -> Array:
    """Return the filled well's lowest states as columns, in enough Fock states to hold them."""
    quanta = np.arange(float(math.ceil((abs(g) + math.sqrt(count) + 5) ** 2)))
    _, states = eigh_tridiagonal(quanta, g * np.sqrt(quanta[1:]))
    return states[:, :count]


def _two_well_basis(g: float, count: int) -> Basis:
    """Return a basis that spans the lowest `count` states of each well.

    It holds those Fock states, and whatever the filled well's states have beyond them. That part is
    rotated to make b†b diagonal.
    """
    displaced = _displaced_states(g)[:, :count]
    quanta = np.arange(float(len(displaced)))
    directions, amplitudes, _ = np.linalg.svd(displaced[count:], full_matrices=False)
    beyond = directions[:, amplitudes > _LEAST_AMPLITUDE]
    _, rotation = np.linalg.eigh(beyond.T * quanta[count:] @ beyond)
    states = np.zeros((len(displaced), count + beyond.shape[1]))  # (Fock state, state of the basis)
    states[:count, :count] = np.eye(count)
    states[count:, count:] = beyond @ rotation
    lowering = states[:-1].T * np.sqrt(quanta[1:]) @ states[1:]
    return Basis(g, lowering, np.diag(quanta @ states**2), sound_states=count, is_fock=False)


def _candidates(g: float) -> Iterator[Basis]:
    """Yield bases of growing size.

    Users can write their own operators in Fock states. So a two-well basis comes first only if it
    saves at least four states, and not at all at weak coupling.
    """
    count = 4
    two_well = _two_well_basis(g, count)
    for levels in (*range(_FEWEST, _FEW), *range(_FEW, _MOST + 5, 4)):
        if levels <= _MOST:
            yield fock_basis(g, levels)
        while abs(g) >= 0.5 and levels >= 12 and two_well.size <= levels - 4:
            yield two_well
            count += 1 + count // 16
            two_well = _two_well_basis(g, count)
