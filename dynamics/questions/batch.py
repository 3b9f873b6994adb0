"""The steady states of many points at once. Each is refined for itself, by the usual loop."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynamics.accuracy.refine import Refined, refinements
from dynamics.accuracy.solution import UNKNOWN, Magnitudes, joined, pooled
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.lead import Lorentzian
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.two_tiers.backend import SmallBackend
from dynamics.methods import Method
from dynamics.questions.conductance import bias_step, slope_magnitudes
from dynamics.questions.steady import SteadyQuestion
from dynamics.stationary.batch import Points, by_elimination, by_rates

_GRIDS = 8  # a point that needs more is solved by itself
_COLD = 1.0  # Γ/kT; on random pairs of levels, two tiers grew only above 20
_SEARCHED = 1e-3  # the accuracy of the grid on which a growing mode is looked for
_MOST_ORBITALS = 4
_MOST_UNKNOWNS = 320  # in the first tier; beyond these, arithmetic outweighs the overhead


class BatchRows(NamedTuple):
    """A row for each point: its observables, then dI/dV of each lead."""

    values: Array
    is_stable: Array  # false where a mode was seen to grow


def may_batch(device: Device, method: Method) -> bool:
    """What can be told before anything is built."""
    has_plain_leads = all(
        lead.kT and lead.band_centre is None and isinstance(lead.band, Lorentzian | None)
        for lead in device.leads
    )
    is_small = len(device.hamiltonian.orbitals) <= _MOST_ORBITALS and not device.is_dissipative
    return has_plain_leads and is_small and method.depth <= 2 and not method.is_one_particle


def batch_backend(question: SteadyQuestion) -> SmallBackend | None:
    """The back end on which points like this one can be solved together, if they can."""
    backend, space = question.backends.small(question.method), question.space
    if backend is None or not space.conserves_charge or len(question.request.flows) > 1:
        return None
    if question.method.depth == 1:
        return backend if (space.rows == space.columns).all() else None
    nodes = max(grid.nodes.size for grid in question.grids(question.accuracies()[2]))
    return backend if backend.sectors.tiers[1].size * nodes <= _MOST_UNKNOWNS else None


def shared_energy_range(method: Method, snapshot: Snapshot, transitions: Array) -> float:
    """`Scales.energy_range`, rounded up so that neighbouring points share their grids."""
    if method.depth == 1:  # its rates are those of the Fermi function itself, on any grid
        return snapshot.coupling
    low, high = snapshot.mu.min(), snapshot.mu.max()
    widest = max(transitions.max() - low, high - transitions.min()) + high - low
    return 2 ** (math.ceil(2 * math.log2(widest + snapshot.coupling)) / 2)


def refine_batch(
    question: SteadyQuestion,
    backend: SmallBackend,
    energy_range: float,
    points: Points,
) -> Refined[BatchRows]:
    """`question` is that of any one of the points. An unstable point's error is unknown.

    A row of uncertainties is as one of `batch_sizes`.
    """
    snapshot, observables, method = question.snapshot, question.observables, question.method
    frame, scales = backend.frame(snapshot), replace(question.scales, energy_range=energy_range)
    accuracies, step = question.accuracies()[:_GRIDS], bias_step(snapshot, method)
    count, width = len(points.mu), observables.width
    nothing = np.zeros((count, width + observables.leads), dtype=complex)

    def modes(accuracy: float) -> Modes:
        return Modes(pole_grids(snapshot, scales, accuracy), snapshot.device.channel_lead)

    def solve(accuracy: float, coarser: BatchRows | None, unsettled: Array) -> BatchRows:
        earlier = coarser or BatchRows(nothing, np.ones(count, bool))
        (values, is_stable), own = map(np.copy, earlier), points.some(unsettled)
        if method.depth == 1:  # no grid enters, so only the step in the bias is refined
            shorter = step / (1 + accuracies.index(accuracy))
            found = by_rates(frame, modes(accuracies[0]), own, shorter)
        else:
            found, stays = by_elimination(frame, modes(accuracy), own)
            is_stable[unsettled] &= stays
        values[unsettled] = found
        return BatchRows(values, is_stable)

    def change(fine: BatchRows, coarse: BatchRows) -> Array:
        changes = batch_sizes(question, fine.values - coarse.values)
        imbalance = np.abs(fine.values[:, : observables.leads].real.sum(axis=1, keepdims=True))
        changes[:, : observables.leads] = np.maximum(changes[:, : observables.leads], imbalance)
        return np.where(fine.is_stable[:, None], changes, UNKNOWN)

    def magnitudes(fine: BatchRows) -> Magnitudes:
        sizes, slopes = np.split(batch_sizes(question, fine.values), [-observables.leads], axis=1)
        state = question.row_magnitudes(sizes, by_lead=True)
        return joined(
            [state, slope_magnitudes(question, step, slopes, state.floor[:, 0], points.mu)]
        )

    guarded, tolerance = method.depth > 1, question.tolerance  # only grids can agree by chance
    *_, last = refinements(
        solve, change, magnitudes, accuracies, tolerance, guarded=guarded, shape=(count,)
    )
    errors = np.where(last.errors <= tolerance, last.errors, last.errors_on_floors)
    sizes = batch_sizes(question, last.fine.values)
    least = last.shared * guarded
    uncertainties = pooled(last.uncertainties, sizes, np.minimum(errors, tolerance), least)
    return last._replace(errors=np.maximum(errors, least), uncertainties=uncertainties)


def may_grow(question: SteadyQuestion, backend: SmallBackend, snapshot: Snapshot) -> bool:
    """The search of a single point, where the sign of a determinant is not enough.

    A batch sees real modes that grow. Complex ones were only found with coherences, in the cold.
    """
    space, leads = question.space, snapshot.device.leads
    is_cold = snapshot.coupling > _COLD * min(lead.kT for lead in leads)
    if not is_cold or (space.rows == space.columns).all():
        return False
    scales = replace(
        question.scales,
        energy_range=shared_energy_range(question.method, snapshot, space.transitions(snapshot)),
    )
    modes = Modes(pole_grids(snapshot, scales, _SEARCHED), snapshot.device.channel_lead)
    equations = backend.builder(modes, _SEARCHED)(snapshot, True)
    return bool(backend.growth(equations, equations.steady(_SEARCHED), thorough=True))


def batch_sizes(question: SteadyQuestion, rows: Array) -> Array:
    """Those of the observables, and then of dI/dV."""
    state, slopes = np.split(rows, [question.observables.width], axis=1)
    return np.concatenate([question.observables.sizes(state), np.abs(slopes)], axis=1)
