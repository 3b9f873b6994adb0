"""What is observed of a state: the flows from the leads, and the row of numbers that holds them.

A *flow* is a current of charge, spin or heat from one lead into the system. Each is a linear
function of the first tier φ_j; `rule.py` defines the symbols. A *family* is all modes j of one
channel and one sign σ, which share the operator D. With T = Σ_j φ_j over the modes of a family, and
with sums over the families of a lead:

    current  I = i Σ σ Tr[D† T]
    spin       = the same, with each orbital in D weighted by ±1
    heat     J = Re Σ Tr[D† Z] − μ I,     Z = Σ_j (−γ_j φ_j − i (l_j D ρ − r_j ρ D))

The current is Eq. (8) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014).

The first part of Z weighs each mode by its energy. The second has no real trace for a finite band.
In a wide band it cancels a term that grows with the range of the fit.

A wide band also has an *instant* mode, which follows ρ without delay. It is the limit of a
Lorentzian band's mode as the width grows, and its part of T is T_∞. To the heat it adds

    i Tr[[D†, H] T_∞]     and, with two tiers or more,     −½ Σ' {D†, D'†} Tr[D T'],

where the last sum runs over the families of all leads; see also `cutoff_heat`.

With jump operators there is one more flow, which closes the first law. The *loss* of a lead is the
power with which they feed its coupling to the system. That of the first lead also includes the
power with which they feed H.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.scales import band_seen_from_mu
from dynamics.hierarchy.space import Space

_LAST_DIGIT = 1e-15  # of a value's natural size: no uncertainty is reported below this
_CURRENT_ROUNDING = 1e-10  # in Γ: what a current can be wrong by in any case
# The limits of `current_floor`, in Γ. A lower floor resolves smaller currents, but asks for more
# digits than rounding may leave.
_LEAST_FLOOR = 1e-6
_GREATEST_FLOOR = 1e-2
_USUAL_CURRENT = 0.1  # in Γ: smaller currents need a more exact state, which costs time
_MOST_TIGHTENING = 1e-4  # the limit of that, so that a vanishing current stays affordable
_ROUGH_FIT = 0.1  # the accuracy of a band's fit that only has to tell whether the band is wide


@dataclass(frozen=True)
class Observables:
    """The columns of a row of observed values, and what the error in each is relative to.

    A row holds each of the `flows` for each lead, then the stored elements of ρ (the *density*),
    and then any charge that each lead has transferred. A row of `sizes` has the occupations of the
    orbitals after those.
    """

    flows: tuple[str, ...]  # "current", and any of "heat", "spin" and "loss"
    leads: int
    space: Space
    coupling: float  # the largest Γ
    floor: float  # the magnitude of the currents where none flows
    energy: float  # the heat for each electron, which turns that into a floor for heat currents
    duration: float | None = None  # the time over which charge is counted, if it is
    endless: tuple[int, ...] = ()  # the leads whose heat is not finite at any time

    def of(self, kind: str) -> slice:
        """Return the columns of one flow, or of "charge". There is one for each lead."""
        start = self.density.stop if kind == "charge" else self.flows.index(kind) * self.leads
        return slice(start, start + self.leads)

    @property
    def density(self) -> slice:
        """The columns of the density."""
        start = len(self.flows) * self.leads
        return slice(start, start + self.space.rows.size)

    @property
    def charges(self) -> int:
        """The number of columns that hold charges."""
        return 0 if self.duration is None else self.leads

    @property
    def width(self) -> int:
        """The number of columns in a row of values."""
        return self.density.stop + self.charges

    @property
    def occupation(self) -> slice:
        """The columns of the occupations, in a row of `sizes`."""
        return slice(self.width, None)

    @cached_property
    def rounding(self) -> Array:
        """The least uncertainty that rounding leaves in each column of a row of `sizes`."""
        floors = self.magnitudes(self.sizes(np.zeros(self.width)))
        natural = floors * (self.coupling / self.floor)  # Γ for a current
        natural[self.density] = 1
        natural[self.occupation] = 1
        return _LAST_DIGIT * np.where(natural < math.inf, natural, 0)

    def sizes(self, rows: Array) -> Array:
        """Return the absolute values in each row, followed by those of the occupations.

        A row that lacks the columns of the charges gets zeros there.
        """
        density = rows[..., self.density]
        # The occupations of a Fourier or Laplace transform are complex.
        real = self.space.occupations_of(density)
        imaginary = self.space.occupations_of(-1j * density)
        missing = np.zeros((*rows.shape[:-1], self.width - rows.shape[-1]))
        return np.concatenate([np.abs(rows), missing, np.hypot(real, imaginary)], axis=-1)

    def magnitudes_without_floor(self, sizes: Array, by_lead: bool) -> Array:
        """Return what the error of each of the `sizes` is relative to, with no floor.

        For a flow or a charge, that is its own size if `by_lead`, and else the largest among the
        leads. For the other columns it is 1.
        """
        magnitudes = np.ones(sizes.shape)
        for kind in self._kinds_by_lead:
            columns = self.of(kind)
            largest = sizes[..., columns].max(axis=-1, keepdims=True, initial=0)
            magnitudes[..., columns] = sizes[..., columns] if by_lead else largest
        return magnitudes

    def magnitudes(self, values: Array) -> Array:
        """Return what the error of each of the `values` is relative to, row by row.

        For a flow or a charge, that is the largest among the leads, or its floor if that is more.
        For the other columns it is 1. It is infinite where errors do not count: for the loss, and
        for a heat that has no finite value.
        """
        sizes = np.abs(values)
        magnitudes = np.ones(values.shape)
        floors = {
            "heat": self.floor * self.energy,
            "loss": math.inf,
            "charge": self.floor * (self.duration or 1e-100),  # never zero
        }
        endless = [self.of("heat").start + lead for lead in self.endless]
        sizes[..., endless] = 0
        for kind in self._kinds_by_lead:
            columns = self.of(kind)
            floor = floors.get(kind, self.floor)
            magnitudes[..., columns] = sizes[..., columns].max(-1, keepdims=True, initial=floor)
        magnitudes[..., endless] = math.inf
        return magnitudes

    def peak_magnitudes(self, trace: Array) -> Array:
        """Return the `magnitudes` of each column's peak in a trace, given as (time, column)."""
        return self.magnitudes(np.abs(trace).max(axis=0, initial=0))

    def imbalances(self, row: Array, snapshot: Snapshot) -> Array:
        """Return by how much a steady state fails to conserve charge and energy.

        The result is a row of `sizes`, with the first in the columns of the current, and the second
        in those of the heat. The equations conserve both exactly, so the flows are uncertain by at
        least that much.
        """
        currents = row[self.of("current")].real
        source = self.space.charge_source(snapshot, row[self.density])
        imbalances = self.sizes(0 * row)
        imbalances[self.of("current")] = abs(currents.sum() + source)
        if "heat" in self.flows and not self.endless:
            powers = [row[self.of(kind)].real for kind in ("heat", "loss") if kind in self.flows]
            imbalances[self.of("heat")] = abs(np.sum(powers) + snapshot.mu @ currents)
        return imbalances

    @property
    def _kinds_by_lead(self) -> tuple[str, ...]:
        """The names of the quantities that have a column for each lead."""
        return (*self.flows, "charge") if self.charges else self.flows


def current_floor(coupling: float, tolerance: float) -> float:
    """Return the current below which the `tolerance` is absolute rather than relative.

    It is a small fraction of the largest Γ, `coupling`, chosen so that rounding stays below
    tolerance × floor.
    """
    return coupling * min(max(_CURRENT_ROUNDING / tolerance, _LEAST_FLOOR), _GREATEST_FLOOR)


def tightening(current: float, coupling: float) -> float:
    """Return the factor, at most 1, on the error allowed in a state whose `current` is small.

    An error ε in the state makes one of about εΓ in the current, however small that is itself.
    `coupling` is the largest Γ.
    """
    return min(max(current / (_USUAL_CURRENT * coupling), _MOST_TIGHTENING), 1.0)


def lead_currents(modes: Modes, family: Array, entries: Array) -> Array:
    """Return the matrix, as (lead, element), that turns the stored elements of T into currents.

    For each element, `family` is its family, and `entries` the same element of that family's D.
    """
    return _by_lead(modes, family, 1j * modes.sign[family] * entries.conj())


class MoreFlows:
    """The flows beyond the current, as a linear function of ρ, T, T_∞ and Z.

    Args:
        kinds: The flows, each one of "heat", "spin" and "loss".
        snapshot: The device's parameters at this instant.
        modes: The modes of the leads.
        depth: The last tier of the method.
        rotate: Takes a stack of operators from the device's basis into that of the stored elements.
        elements: The family, row and column of each stored element of T.
        density: The row and column of each stored element of ρ.
    """

    def __init__(
        self,
        kinds: Sequence[str],
        snapshot: Snapshot,
        modes: Modes,
        depth: int,
        rotate: LinearMap,
        elements: tuple[Array, Array, Array],
        density: tuple[Array, Array],
    ) -> None:
        self._snapshot = snapshot
        self._modes = modes
        self._rotate = rotate
        self._elements = elements
        self._depth = depth
        self._D = both_signs(rotate(snapshot.channel_operators))
        leads = len(modes.grids)
        rows, columns = density
        # The weights of T, T_∞ and Z, as (kind, lead, which of the three, element), and those of ρ.
        self._weights = np.zeros((len(kinds), leads, 3, elements[0].size), dtype=complex)
        self._of_density = np.zeros((len(kinds), leads, rows.size), dtype=complex)
        for kind, weights, of_density in zip(kinds, self._weights, self._of_density, strict=True):
            if kind == "spin":
                weights[:, 0] = self._spin_weights()
            elif kind == "heat":
                weights[:] = np.stack(self._heat_weights(), axis=1)
                if depth > 1:  # A constant is linear in the state as that constant times Tr ρ.
                    of_density[:] = np.outer(cutoff_heat(snapshot, modes), rows == columns)
            else:  # the loss
                weights[:, 0] = self._trace_weights(self._dissipated(_adjoint(self._D)))
                of_density[0] = self._dissipated(rotate(snapshot.H[None]))[0][columns, rows]

    def __call__(self, rho: Array, total: Array, instant: Array, energy: Array) -> Array:
        """Return each flow of each lead, from the stored elements of ρ, T, T_∞ and Z."""
        flows = np.tensordot(self._weights, [total, instant, energy], 2) + self._of_density @ rho
        return flows.real.ravel()

    def _spin_weights(self) -> Array:
        """Return the weights of T in the spin current, as (lead, element)."""
        device = self._snapshot.device
        weighted = self._snapshot.channels * device.spins
        D = both_signs(self._rotate(np.tensordot(weighted, device.hamiltonian.annihilators, 1)))
        return lead_currents(self._modes, self._elements[0], D[self._elements])

    def _heat_weights(self) -> tuple[Array, Array, Array]:
        """Return the weights of T, of T_∞ and of Z in the heat current, each as (lead, element)."""
        snapshot = self._snapshot
        modes = self._modes
        D = self._D
        family, row, column = self._elements
        adjoint = _adjoint(D)
        of_total = -snapshot.mu[:, None] * lead_currents(modes, family, D[self._elements])
        of_instant = np.zeros_like(of_total)
        if modes.flat.any():
            H = self._rotate(snapshot.H[None])[0]
            of_instant = self._trace_weights(1j * (adjoint @ H - H @ adjoint))
        if modes.flat.any() and self._depth > 1:
            # The anticommutators {D†, D'†} are numbers, which vanish between families of one sign.
            overlap = snapshot.channels @ snapshot.channels.conj().T
            anticommutators = np.block([[0 * overlap, overlap], [overlap.conj(), 0 * overlap]])
            by_family = -0.5 * modes.flat[:, None] * anticommutators[:, family] * D[:, column, row]
            is_of_lead = modes.lead == np.arange(len(modes.grids))[:, None]
            of_total = of_total + is_of_lead @ by_family
        return of_total, of_instant, self._trace_weights(adjoint)

    def _dissipated(self, operators: Array) -> Array:
        return dissipated(self._rotate(self._snapshot.jumps), operators)

    def _trace_weights(self, operators: Array) -> Array:
        """Return the weights of T in Σ Tr[operator·T] over each lead's families.

        There is one operator for each family.
        """
        family, row, column = self._elements
        return _by_lead(self._modes, family, operators[family, column, row])


def cutoff_heat(snapshot: Snapshot, modes: Modes) -> Array:
    """Return the heat that each lead lacks because the fits of two wide bands end apart.

    A fit of the Fermi function f holds only up to some energy. Between the ends of two leads' fits,
    the fitted f differ though the true ones do not. The transmission ΓΓ'/ω² then carries the heat
    ΓΓ'/2π for each factor e between the two ends.
    """
    log_ends = np.zeros(len(modes.grids))  # up to a constant, which cancels
    for index, grid in enumerate(modes.grids):
        if grid.band.flat:
            of_fermi = slice(grid.band.poles.size, None)  # The band's own poles come first.
            nodes = grid.nodes[of_fermi]
            pole_sum = np.sum(grid.filled[of_fermi] / (nodes * grid.band(nodes))).real
            log_ends[index] = np.log(grid.kT) - 2 * np.pi * pole_sum
    lead = snapshot.device.channel_lead
    wide = snapshot.channels * np.sqrt(modes.flat[: lead.size, None])
    between_channels = np.abs(wide @ wide.conj().T) ** 2 * (log_ends[lead, None] - log_ends[lead])
    return np.bincount(lead, between_channels.sum(axis=1), log_ends.size) / (2 * np.pi)


def endless_heat(snapshots: Sequence[Snapshot]) -> tuple[int, ...]:
    """Return the leads with a wide band that jump operators heat without limit.

    The noise of a jump operator is white, so it lifts electrons to any height in such a band,
    unless it leaves that lead's d alone.
    """
    device = snapshots[0].device
    if not device.is_dissipative:
        return ()
    heated = set()
    for snapshot in snapshots:
        rate = np.abs(snapshot.jumps).max() ** 2 * snapshot.coupling
        for lead, d in zip(device.channel_lead.tolist(), snapshot.channel_operators, strict=True):
            if band_seen_from_mu(device.leads[lead], snapshot.mu[lead], _ROUGH_FIT).flat:
                change = dissipated(snapshot.jumps, d.conj().T)
                # The median passes over the last levels of a truncated oscillator.
                if np.median(np.abs((change @ d + d @ change).diagonal().real)) > 1e-9 * rate:
                    heated.add(lead)
    return tuple(sorted(heated))


def dissipated(jumps: Array, operators: Array) -> Array:
    """Return Σ_c (c† O c − ½ {c†c, O}) for one operator O, or for a stack of them.

    This is the rate at which the jump operators c change O in the Heisenberg picture.
    """
    change = np.zeros(operators.shape, dtype=complex)
    for c, adjoint in zip(jumps, _adjoint(jumps), strict=True):
        change += adjoint @ operators @ c - (adjoint @ c @ operators + operators @ adjoint @ c) / 2
    return change


def both_signs(channels: Array) -> Array:
    """Return the D of each family, from the stack of the channels' d: every d†, then every d."""
    return np.concatenate([_adjoint(channels), channels])


def _by_lead(modes: Modes, family: Array, weights: Array) -> Array:
    """Return the elements' `weights` as (lead, element), with zeros in the other leads' rows."""
    return (modes.lead[family] == np.arange(len(modes.grids))[:, None]) * weights


def _adjoint(operators: Array) -> Array:
    return operators.conj().transpose(0, 2, 1)
