"""The steady states of many points at once. Each is refined for itself, by the usual loop."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynamics.accuracy.refine import Refined, refine
from dynamics.accuracy.solution import UNKNOWN
from dynamics.arrays import Array
from dynamics.device.bands import Lorentzian
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.two_tiers.backend import SmallBackend
from dynamics.methods import Method
from dynamics.questions.conductance import bias_step, slope_magnitude
from dynamics.questions.steady import SteadyQuestion
from dynamics.stationary.batch import Points, by_elimination, by_rates

_GRIDS = 5  # a point that needs more is solved by itself
_MOST_ORBITALS = 4
_MOST_UNKNOWNS = 320  # in the first tier; beyond these, arithmetic outweighs the overhead


class BatchRows(NamedTuple):
    """A row for each point: its observables, then dI/dV of each lead."""

    values: Array
    changes: Array  # from the grid before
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
    has_slopes: bool,
) -> Refined[BatchRows]:
    """`question` is that of any one of the points. An unstable point's error is unknown."""
    snapshot, observables, method = question.snapshot, question.observables, question.method
    frame, scales = backend.frame(snapshot), replace(question.scales, energy_range=energy_range)
    accuracies, step = question.accuracies()[:_GRIDS], bias_step(snapshot, method)
    count, width = len(points.mu), observables.width
    nothing = np.zeros((count, width + observables.leads), dtype=complex)

    def modes(accuracy: float) -> Modes:
        return Modes(pole_grids(snapshot, scales, accuracy), snapshot.device.channel_lead)

    def solve(accuracy: float, coarser: BatchRows | None, unsettled: Array) -> BatchRows:
        earlier = coarser or BatchRows(nothing, nothing.real, np.ones(count, bool))
        (values, changes, is_stable), own = map(np.copy, earlier), points.some(unsettled)
        if method.depth == 1:  # no grid enters, so only the step in the bias is refined
            shorter = step / (1 + accuracies.index(accuracy))
            found = by_rates(frame, modes(accuracies[0]), own, shorter)
        else:
            found, stays = by_elimination(frame, modes(accuracy), own)
            is_stable[unsettled] &= stays
        changes[unsettled], values[unsettled] = np.abs(found - values[unsettled]), found
        return BatchRows(values, changes, is_stable)

    def distance(fine: BatchRows, _: BatchRows) -> Array:
        magnitudes = observables.magnitudes(fine.values[:, :width])
        sizes = (fine.changes[:, :width] / magnitudes).max(axis=1)
        if has_slopes:
            slopes = fine.values[:, width:]
            own = slope_magnitude(question, step, slopes, magnitudes[:, 0], points.mu)
            sizes = np.maximum(sizes, fine.changes[:, width:].max(axis=1) / own)
        return np.where(fine.is_stable, sizes, UNKNOWN)

    guarded = method.depth > 1  # only grids can agree by chance
    return refine(solve, distance, accuracies, question.tolerance, guarded=guarded, shape=(count,))
