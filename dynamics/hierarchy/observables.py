"""The columns of what is observed, and the magnitude against which an error in each one counts."""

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

# Heat and spin currents, as linear functions of the first tier.
#
# With T = Σ_j φ_j over the modes of a family, and sums over the families of a lead:
#
#     current  I = i Σ σ Tr[D† T]
#     spin       = the same, with each orbital in D weighted by ±1
#     heat     J = Re Σ Tr[D† Z] − μ I,     Z = Σ_j (−γ_j φ_j − i (l_j D ρ − r_j ρ D))
#
# The first part of Z weighs each mode by its energy. The second has no real trace for a finite
# band;
# in a wide one it cancels a term that grows with the range of the fit. A wide band's instant mode,
# whose part of T is T_∞, is the limit of a Lorentzian one. It adds
#
#     i Tr[[D†, H] T_∞]     and, with two tiers or more,     −½ Σ' {D†, D'†} Tr[D T'],
#
# where the last sum runs over the families of all leads; see also `cutoff_heat`. The *loss* of a
# lead is the power with which jump operators feed its coupling, and for the first lead also H. It
# closes the first law.


def lead_currents(modes: Modes, family: Array, entries: Array) -> Array:
    """The matrix from T to each lead's current, given the `entries` of D at T's elements."""
    return _by_lead(modes, family, 1j * modes.sign[family] * entries.conj())


class MoreFlows:
    """The `kinds` beyond the current, for T at the `elements` (family, row, column).

    `rotate` takes a stack of operators into the basis of those elements and of `density`'s.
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
        self._snapshot, self._modes, self._rotate = snapshot, modes, rotate
        self._elements, self._depth = elements, depth
        self._D = both_signs(rotate(snapshot.channel_operators))
        leads, size = len(modes.grids), elements[0].size
        # The weights of T, T_∞ and Z, and then of ρ.
        self._weights = np.zeros((len(kinds), leads, 3, size), dtype=complex)
        self._of_density = np.zeros((len(kinds), leads, density[0].size), dtype=complex)
        for kind, weights, of_density in zip(kinds, self._weights, self._of_density, strict=True):
            if kind == "spin":
                weights[:, 0] = self._spin()
            elif kind == "heat":
                weights[:] = np.stack(self._heat(), axis=1)
                if depth > 1:
                    of_density[:] = np.outer(cutoff_heat(snapshot, modes), density[0] == density[1])
            else:
                weights[:, 0] = self._traced(self._dissipated(_adjoint(self._D)))
                of_density[0] = self._dissipated(rotate(snapshot.H[None]))[0][density[::-1]]

    def __call__(self, rho: Array, total: Array, instant: Array, energy: Array) -> Array:
        flows = np.tensordot(self._weights, [total, instant, energy], 2) + self._of_density @ rho
        return flows.real.ravel()

    def _spin(self) -> Array:
        device = self._snapshot.device
        weighted = self._snapshot.channels * device.spins
        D = both_signs(self._rotate(np.tensordot(weighted, device.hamiltonian.annihilators, 1)))
        return lead_currents(self._modes, self._elements[0], D[self._elements])

    def _heat(self) -> tuple[Array, Array, Array]:
        snapshot, modes, D = self._snapshot, self._modes, self._D
        family, row, column = self._elements
        adjoint = _adjoint(D)
        of_total = -snapshot.mu[:, None] * lead_currents(modes, family, D[self._elements])
        of_instant = np.zeros_like(of_total)
        if modes.flat.any():
            H = self._rotate(snapshot.H[None])[0]
            of_instant = self._traced(1j * (adjoint @ H - H @ adjoint))
        if modes.flat.any() and self._depth > 1:
            overlap = snapshot.channels @ snapshot.channels.conj().T
            brackets = np.block([[0 * overlap, overlap], [overlap.conj(), 0 * overlap]])
            each = -0.5 * modes.flat[:, None] * brackets[:, family] * D[:, column, row]
            of_total = of_total + (modes.lead == np.arange(len(modes.grids))[:, None]) @ each
        return of_total, of_instant, self._traced(adjoint)

    def _dissipated(self, operators: Array) -> Array:
        return dissipated(self._rotate(self._snapshot.jumps), operators)

    def _traced(self, operators: Array) -> Array:
        """The weights of Σ Tr[operator·T] over each lead's families."""
        family, row, column = self._elements
        return _by_lead(self._modes, family, operators[family, column, row])


def dissipated(jumps: Array, operators: Array) -> Array:
    """How jump operators change observables, in the Heisenberg picture."""
    change = np.zeros(operators.shape, dtype=complex)
    for c, adjoint in zip(jumps, _adjoint(jumps), strict=True):
        change += adjoint @ operators @ c - (adjoint @ c @ operators + operators @ adjoint @ c) / 2
    return change


def cutoff_heat(snapshot: Snapshot, modes: Modes) -> Array:
    """What each lead's heat lacks because the fits of two wide bands end at different energies.

    Out there the fitted f differ though the true ones do not, and the transmission ΓΓ'/ω² carries
    the heat ΓΓ'/2π for each factor e between the two ends.
    """
    ends = np.zeros(len(modes.grids))
    for index, grid in enumerate(modes.grids):
        if grid.band.flat:
            nodes, filled = (x[grid.band.poles.size :] for x in (grid.nodes, grid.filled))
            ends[index] = (
                np.log(grid.kT) - 2 * np.pi * np.sum(filled / (nodes * grid.band(nodes))).real
            )
    lead = snapshot.device.channel_lead
    rows = snapshot.channels * np.sqrt(modes.flat[: lead.size, None])
    each = np.abs(rows @ rows.conj().T) ** 2 * (ends[lead, None] - ends[lead])
    return np.bincount(lead, each.sum(axis=1), ends.size) / (2 * np.pi)


def endless_heat(snapshots: Sequence[Snapshot]) -> tuple[int, ...]:
    """The leads with a wide band that jump operators heat without limit.

    Their noise is white, so it lifts electrons to any height in such a band, unless it leaves
    that lead's D alone.
    """
    device, found = snapshots[0].device, set()
    for snapshot in snapshots if device.is_dissipative else []:
        rate = np.abs(snapshot.jumps).max() ** 2 * snapshot.coupling
        for lead, d in zip(device.channel_lead.tolist(), snapshot.channel_operators, strict=True):
            if band_seen_from_mu(device.leads[lead], snapshot.mu[lead], 0.1).flat:
                changed = dissipated(snapshot.jumps, d.conj().T)
                # The median passes over the last levels of a truncated oscillator.
                if np.median(np.abs((changed @ d + d @ changed).diagonal().real)) > 1e-9 * rate:
                    found.add(lead)
    return tuple(sorted(found))


def _by_lead(modes: Modes, family: Array, weights: Array) -> Array:
    return (modes.lead[family] == np.arange(len(modes.grids))[:, None]) * weights


def _adjoint(operators: Array) -> Array:
    return operators.conj().transpose(0, 2, 1)


def both_signs(channels: Array) -> Array:
    return np.concatenate([_adjoint(channels), channels])


_LAST_DIGIT = 1e-15
_ROUNDING = 1e-10  # of Γ: what a current can be wrong by in any case
_LEAST_FLOOR, _GREATEST_FLOOR = 1e-6, 1e-2  # in Γ
_USUAL_CURRENT = 0.1  # in Γ
_MOST_TIGHTENING = 1e-4


@dataclass(frozen=True)
class Observables:
    """Each of the `flows` for each lead, then the `elements` of the density, then any charges.

    A row of `sizes` has the occupations after those.
    """

    flows: tuple[str, ...]
    leads: int
    space: Space
    coupling: float  # the largest Γ
    floor: float  # the magnitude of the currents where none flows
    energy: float  # what an electron carries at most
    duration: float | None = None  # over which charge is counted, if it is
    endless: tuple[int, ...] = ()  # the leads whose heat is not finite at any time

    def of(self, kind: str) -> slice:
        start = self.density.stop if kind == "charge" else self.flows.index(kind) * self.leads
        return slice(start, start + self.leads)

    @property
    def density(self) -> slice:
        start = len(self.flows) * self.leads
        return slice(start, start + self.space.rows.size)

    @property
    def charges(self) -> int:
        """How many columns hold charges."""
        return 0 if self.duration is None else self.leads

    @property
    def width(self) -> int:
        return self.density.stop + self.charges

    @property
    def occupation(self) -> slice:
        return slice(self.width, None)

    @cached_property
    def rounding(self) -> Array:
        """As `sizes`: the least uncertainty of each."""
        natural = self.magnitudes(self.sizes(np.zeros(self.width))) * (self.coupling / self.floor)
        natural[self.density] = natural[self.occupation] = 1
        return _LAST_DIGIT * np.where(natural < math.inf, natural, 0)

    def sizes(self, rows: Array) -> Array:
        """The absolute values in each row. A row without charges gets zeros for them."""
        density, of = rows[..., self.density], self.space.occupations_of
        occupations = np.hypot(of(density), of(-1j * density))  # a transform is complex
        missing = np.zeros((*rows.shape[:-1], self.width - rows.shape[-1]))
        return np.concatenate([np.abs(rows), missing, occupations], axis=-1)

    def own_magnitudes(self, sizes: Array, by_lead: bool) -> Array:
        """With no floor: each flow's own size, or else the largest among the leads."""
        magnitudes = np.ones(sizes.shape)
        for kind in (*self.flows, *["charge"] * bool(self.charges)):
            own = sizes[..., self.of(kind)]
            largest = own.max(axis=-1, keepdims=True, initial=0)
            magnitudes[..., self.of(kind)] = own if by_lead else largest
        return magnitudes

    def magnitudes(self, values: Array) -> Array:
        """Of each column of each row: the largest flow of its kind or its floor; or else 1."""
        sizes, magnitudes = np.abs(values), np.ones(values.shape)
        floors = {"heat": self.floor * self.energy, "loss": math.inf}
        floors["charge"] = self.floor * (self.duration or 1e-100)
        endless = [self.of("heat").start + lead for lead in self.endless]
        sizes[..., endless] = 0
        for kind in (*self.flows, *["charge"] * bool(self.charges)):
            own = self.of(kind)
            least = floors.get(kind, self.floor)
            magnitudes[..., own] = sizes[..., own].max(axis=-1, keepdims=True, initial=least)
        magnitudes[..., endless] = math.inf
        return magnitudes

    def imbalances(self, row: Array, snapshot: Snapshot) -> Array:
        """As `sizes`: by how much a steady state fails to conserve charge, and energy.

        The equations conserve both exactly, so the flows are uncertain by at least that.
        """
        currents, found = row[self.of("current")].real, self.sizes(0 * row)
        source = self.space.charge_source(snapshot, row[self.density])
        found[self.of("current")] = abs(currents.sum() + source)
        if "heat" in self.flows and not self.endless:
            flows = [row[self.of(kind)].real for kind in ("heat", "loss") if kind in self.flows]
            found[self.of("heat")] = abs(np.sum(flows) + snapshot.mu @ currents)
        return found

    def peak_magnitudes(self, trace: Array) -> Array:
        """Of each column, over all the rows of a trace."""
        return self.magnitudes(np.abs(trace).max(axis=0, initial=0))


def current_floor(coupling: float, tolerance: float) -> float:
    """A small fraction of Γ that rounding stays below."""
    return coupling * min(max(_ROUNDING / tolerance, _LEAST_FLOOR), _GREATEST_FLOOR)


def tightening(current: float, coupling: float) -> float:
    """The factor by which a state must be more exact because its `current` is far below Γ."""
    return min(max(current / (_USUAL_CURRENT * coupling), _MOST_TIGHTENING), 1.0)
