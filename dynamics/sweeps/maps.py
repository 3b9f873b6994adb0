"""The points of a large sweep of a small device, solved together."""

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


class _Known(NamedTuple):
    """What the points with one H and one set of couplings share."""

    question: SteadyQuestion
    backend: SmallBackend
    energies: Array
    transitions: Array
    couplings: Any  # equal where the operators D are, in the eigenbasis of H


class _Entry(NamedTuple):
    position: int
    snapshot: Snapshot
    shares: Array
    known: _Known


class Gathered:
    """Takes points one by one, and then solves all that it has taken."""

    def __init__(self) -> None:
        self._groups: dict[Any, list[_Entry]] = defaultdict(list)

    def take(
        self,
        position: int,
        device: Device,
        method: str,
        options: Mapping[str, Any],
        shifted: Callable[[float], Device] | None,
    ) -> None:
        """A point that does not suit is passed over."""
        if options.get("observe") or not may_batch(device, METHODS[method]):
            return
        if (snapshot := final_snapshot(device)) is None:
            return
        key = _Key(snapshot, method, options["tolerance"], _leads(device))
        if (known := _known(key)) is None:
            return
        shares = 0 * snapshot.mu
        if shifted is not None:
            step = bias_step(snapshot, METHODS[method])
            moved = Snapshot(shifted(step), FINAL)
            if (moved.system_key, _leads(moved.device)) != (snapshot.system_key, _leads(device)):
                return
            shares = (moved.mu - snapshot.mu) / step
        energy_range = shared_energy_range(METHODS[method], snapshot, known.transitions)
        group = (known.couplings, key.settings, energy_range, shifted is not None)
        self._groups[group].append(_Entry(position, snapshot, shares, known))

    def solve(self) -> dict[int, Outcome]:
        """By position. Points that did not settle are left out."""
        outcomes = {}
        for (*_, energy_range, has_slopes), entries in self._groups.items():
            rows = [(x.known.energies, x.snapshot.mu, x.shares) for x in entries]
            points = Points(*map(np.array, zip(*rows, strict=True)))
            question, backend, *_ = entries[0].known
            # Whatever goes wrong here, each point then goes the usual way, and reports its own.
            with suppress(Exception), one_blas_thread():
                refined = refine_batch(question, backend, energy_range, points)
                for n in np.flatnonzero(refined.errors <= question.tolerance):
                    snapshot, known = entries[n].snapshot, entries[n].known
                    if not may_grow(known.question, known.backend, snapshot):
                        row, errors = refined.fine.values[n], refined.uncertainties[n]
                        outcome = _outcome(entries[n], row, errors, has_slopes)
                        outcomes[entries[n].position] = outcome | {
                            "error": float(refined.errors[n])
                        }
        return outcomes


def _leads(device: Device) -> tuple[Any, ...]:
    """All of them that their grids depend on."""
    return tuple((lead.kT, lead.band, lead.band_centre) for lead in device.leads)


class _Key:
    """Equal for snapshots that differ only in μ."""

    def __init__(self, snapshot: Snapshot, *settings: Any) -> None:
        self.snapshot, self.settings, device = snapshot, settings, snapshot.device
        arrays = (device.channel_lead.tobytes(), device.hamiltonian.annihilators.tobytes())
        self._all = (snapshot.system_key, *arrays, device.units, settings)

    def __hash__(self) -> int:
        return hash(self._all[0])

    def __eq__(self, other: Any) -> bool:
        return bool(self._all == other._all)


@lru_cache(maxsize=512)
def _known(key: _Key) -> _Known | None:
    snapshot, (method, tolerance, _) = key.snapshot, key.settings
    question = SteadyQuestion(Request(snapshot.device, method, tolerance), None)
    if (backend := batch_backend(question)) is None:
        return None
    space, operators = backend.space, backend.space.operators(snapshot)
    basis = None if operators.basis is None else operators.basis.tobytes()
    couplings = (space.symmetry, operators.D.tobytes(), basis)
    return _Known(question, backend, operators.energies, space.transitions(snapshot), couplings)


def _outcome(entry: _Entry, row: Array, uncertainties: Array, has_slopes: bool) -> Outcome:
    """As `outcome_of` a steady state gives it. Making that result would outlast the solve."""
    snapshot, question = entry.snapshot, entry.known.question
    observables, unit = question.observables, snapshot.device.units.per_energy
    (state, slopes), leads = np.split(row, [observables.width]), observables.leads
    errors = np.maximum(uncertainties[:-leads], observables.rounding)
    currents = state[:leads].real
    lowest, diagnostics = describe.density_failures(question, state[None], errors)
    diagnostics += describe.steady_diagnostics(question, snapshot, state, errors)
    diagnostics += evidence.below_floor(
        "current", question.request, np.abs(currents), errors[:leads]
    )
    diagnostics += [*evidence.input_notes(snapshot.device), trust(question, [snapshot])]
    outcome = {
        **describe.floors(question),
        "current": (currents * unit).tolist(),
        "occupation": question.space.occupations_of(state[observables.density]).tolist(),
        "uncertainty": {
            "current": (errors[:leads] * unit).tolist(),
            "occupation": errors[observables.occupation].tolist(),
        },
        "tolerance": question.tolerance,
        "tiers": [],
        "diagnostics": diagnostics,
        "lowest_eigenvalue": lowest,
        "charge_balance": abs(float(currents.sum())) * unit,
    }
    if has_slopes:
        rounding = slope_rounding(question, bias_step(snapshot, question.method))
        errors = np.maximum(uncertainties[-leads:], rounding)
        diagnostics += evidence.below_floor("dI/dV", question.request, np.abs(slopes), errors)
        diagnostics += laws.slope_failures(question, snapshot, entry.shares, slopes.real, errors)
        outcome["dIdV"] = (slopes.real * unit).tolist()
        outcome["uncertainty"]["dIdV"] = (errors * unit).tolist()
    return outcome
