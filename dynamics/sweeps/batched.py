"""Solve the steady states of a large sweep of a small device together, as stacked arrays.

A *map* is a sweep with many plain steady states, such as a stability diagram. Its points are solved
in three steps:

1. Points that differ only in the chemical potentials μ share one diagonalisation of H.
2. Points are grouped if they have the same coupling operators D in the eigenbasis of H, the same
   frequency grids for their leads, and the same method and tolerance. Within a group, only the
   eigenvalues of H, the μ and their slopes dμ/dV vary.
3. `refine_batch` solves a whole group at once, on finer and finer grids.

This is only a shortcut. A point that does not suit it, misses its tolerance or may be unstable gets
no outcome here, and the caller then solves it by itself.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dynamics.accuracy.question import Request
from dynamics.arrays import Array
from dynamics.assessment import evidence, laws
from dynamics.assessment.trust import trust
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.hierarchy.two_tiers.backend import SmallBackend
from dynamics.methods import METHODS
from dynamics.questions.batch import (
    batch_backend,
    may_batch,
    may_grow,
    refine_batch,
    shared_energy_range,
)
from dynamics.questions.conductance import bias_step, slope_rounding
from dynamics.questions.steady import SteadyQuestion
from dynamics.solvers import describe
from dynamics.stationary.batch import Points
from dynamics.sweeps.outcome import Outcome
from dynamics.threads import one_blas_thread
from dynamics.waveforms.base import FINAL

# So many diagonalised systems are cached. More cost memory, and fewer are built again in each row.
_CACHED_SYSTEMS = 512


class MapSolver:
    """Collects the points of a map one by one, and then solves them in groups."""

    def __init__(self) -> None:
        self._groups: dict[Any, list[_MapPoint]] = defaultdict(list)

    def add(
        self,
        position: int,
        device: Device,
        method: str,
        options: Mapping[str, Any],
        shifted: Callable[[float], Device] | None,
    ) -> None:
        """Put a point into its group, or pass it over if it cannot be solved with others.

        Args:
            position: the key under which `solve` returns the point's outcome.
            device: the device at this point.
            method: the name of the approximation.
            options: the point's "tolerance", and any "observe".
            shifted: gives the device at a bias that is higher by its argument, if dI/dV is wanted.
        """
        if options.get("observe") or not may_batch(device, METHODS[method]):
            return
        if (snapshot := final_snapshot(device)) is None:
            return
        key = _SystemKey(snapshot, method, options["tolerance"], _grid_parameters(device))
        if (system := _diagonalised_system(key)) is None:
            return
        bias_shares = 0 * snapshot.mu
        if shifted is not None:
            step = bias_step(snapshot, METHODS[method])
            moved = Snapshot(shifted(step), FINAL)
            has_same_system = moved.system_key == snapshot.system_key
            if not has_same_system or _grid_parameters(moved.device) != _grid_parameters(device):
                return  # A group's dI/dV only covers a bias that moves nothing but the μ.
            bias_shares = (moved.mu - snapshot.mu) / step
        energy_range = shared_energy_range(METHODS[method], snapshot, system.transitions)
        group = (system.couplings, key.settings, energy_range, shifted is not None)
        self._groups[group].append(_MapPoint(position, snapshot, bias_shares, system))

    def solve(self) -> dict[int, Outcome]:
        """Return the outcomes by position, of the points that are stable and within tolerance."""
        outcomes = {}
        for (*_, energy_range, has_slopes), group in self._groups.items():
            stacked = Points(
                energies=np.array([point.system.energies for point in group]),
                mu=np.array([point.snapshot.mu for point in group]),
                shares=np.array([point.bias_shares for point in group]),
            )
            question, backend, *_ = group[0].system
            # If anything goes wrong here, each point is solved by itself, and reports its failure.
            with suppress(Exception), one_blas_thread():
                refined = refine_batch(question, backend, energy_range, stacked)
                for n in np.flatnonzero(refined.errors <= question.tolerance):
                    point = group[n]
                    if may_grow(point.system.question, point.system.backend, point.snapshot):
                        continue
                    values = refined.fine.values[n]
                    outcome = _outcome(point, values, refined.uncertainties[n], has_slopes)
                    outcomes[point.position] = outcome | {"error": float(refined.errors[n])}
        return outcomes


class _System(NamedTuple):
    """What the points with one H and one set of couplings share."""

    question: SteadyQuestion  # the steady-state problem of one of those points
    backend: SmallBackend
    energies: Array  # the eigenvalues of H
    transitions: Array  # the energies of the transitions between its eigenstates
    couplings: Any  # a key that is equal for systems with the same D in the eigenbasis of H


class _MapPoint(NamedTuple):
    """One point that waits in a group."""

    position: int
    snapshot: Snapshot  # the parameters after all waveforms have settled
    bias_shares: Array  # dμ/dV of each lead, or zeros if dI/dV is not wanted
    system: _System


class _SystemKey:
    """A cache key that carries a snapshot, and is equal for snapshots that differ only in μ."""

    def __init__(
        self, snapshot: Snapshot, method: str, tolerance: float | None, grids: tuple[Any, ...]
    ) -> None:
        device = snapshot.device
        self.snapshot = snapshot
        self.settings = (method, tolerance, grids)
        self._identity = (
            snapshot.system_key,
            device.channel_lead.tobytes(),
            device.hamiltonian.annihilators.tobytes(),
            device.units,
            self.settings,
        )

    def __hash__(self) -> int:
        return hash(self._identity[0])

    def __eq__(self, other: Any) -> bool:
        return bool(self._identity == other._identity)


def _grid_parameters(device: Device) -> tuple[Any, ...]:
    """Return the parameters of the leads that their frequency grids depend on."""
    return tuple((lead.kT, lead.band, lead.band_centre) for lead in device.leads)


@lru_cache(maxsize=_CACHED_SYSTEMS)
def _diagonalised_system(key: _SystemKey) -> _System | None:
    """Return what the points with this key share, or None if they cannot be solved together."""
    snapshot = key.snapshot
    method, tolerance, _ = key.settings
    question = SteadyQuestion(Request(snapshot.device, method, tolerance), None)
    if (backend := batch_backend(question)) is None:
        return None
    space = backend.space
    operators = space.operators(snapshot)
    basis = None if operators.basis is None else operators.basis.tobytes()
    couplings = (space.symmetry, operators.D.tobytes(), basis)
    return _System(question, backend, operators.energies, space.transitions(snapshot), couplings)


def _outcome(point: _MapPoint, values: Array, uncertainties: Array, has_slopes: bool) -> Outcome:
    """Return what `outcome_of` would give for the point's steady state, apart from "error".

    The result object itself is never built, since that would take longer than the solve.

    Args:
        point: the point that was solved.
        values: its currents, the elements of ρ, and then dI/dV of each lead, with ħ = e = 1.
        uncertainties: the absolute errors of its observables, and then of dI/dV of each lead.
        has_slopes: whether dI/dV is wanted.
    """
    snapshot = point.snapshot
    question = point.system.question
    observables = question.observables
    lead_count = observables.leads
    unit = snapshot.device.units.current_per_energy
    state, slopes = np.split(values, [observables.width])
    errors = np.maximum(uncertainties[:-lead_count], observables.rounding)
    currents = state[:lead_count].real
    lowest_eigenvalue, diagnostics = describe.density_failures(question, state[None], errors)
    diagnostics += describe.steady_diagnostics(question, snapshot, state, errors)
    diagnostics += evidence.below_floor(
        "current", question.request, np.abs(currents), errors[:lead_count]
    )
    diagnostics += [*evidence.input_notes(snapshot.device), trust(question, [snapshot])]
    outcome = {
        **describe.floors(question),
        "current": (currents * unit).tolist(),
        "occupation": question.space.occupations_of(state[observables.density]).tolist(),
        "uncertainty": {
            "current": (errors[:lead_count] * unit).tolist(),
            "occupation": errors[observables.occupation].tolist(),
        },
        "tolerance": question.tolerance,
        "tiers": [],
        "diagnostics": diagnostics,
        "lowest_eigenvalue": lowest_eigenvalue,
        "charge_balance": abs(float(currents.sum())) * unit,
    }
    if has_slopes:
        rounding = slope_rounding(question, bias_step(snapshot, question.method))
        slope_errors = np.maximum(uncertainties[-lead_count:], rounding)
        diagnostics += evidence.below_floor("dI/dV", question.request, np.abs(slopes), slope_errors)
        diagnostics += laws.slope_failures(
            question, snapshot, point.bias_shares, slopes.real, slope_errors
        )
        outcome["dIdV"] = (slopes.real * unit).tolist()
        outcome["uncertainty"]["dIdV"] = (slope_errors * unit).tolist()
    return outcome
