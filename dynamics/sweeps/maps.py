"""The points of a large sweep of a small device, solved together."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dynamics.accuracy.request import Request
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.assessment.trust import trust
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.two_tiers.backend import SmallBackend
from dynamics.methods import METHODS
from dynamics.questions.batch import batch_backend, may_batch, refine_batch, shared_energy_range
from dynamics.questions.conductance import bias_step
from dynamics.questions.steady import SteadyQuestion
from dynamics.solvers import describe
from dynamics.stationary.batch import Points
from dynamics.sweeps.outcome import Outcome
from dynamics.threads import one_blas_thread
from dynamics.waveforms.base import FINAL

_SEARCHED = 200  # one point in so many goes the usual way, with its search for growing modes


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
        leads = tuple((lead.kT, lead.band, lead.band_centre) for lead in device.leads)
        key = _Key(snapshot, method, options["tolerance"], leads)
        if zlib.crc32(snapshot.key) % _SEARCHED == 0 or (known := _known(key)) is None:
            return
        shares = 0 * snapshot.mu
        if shifted is not None:
            step = bias_step(snapshot, METHODS[method])
            moved = Snapshot(shifted(step), FINAL)
            if moved.system_key != snapshot.system_key:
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
            try:
                with one_blas_thread():
                    refined = refine_batch(question, backend, energy_range, points, has_slopes)
            except ConvergenceError:
                continue
            values, changes, _ = refined.fine
            for n in np.flatnonzero(refined.errors <= question.tolerance):
                outcome = _outcome(entries[n], values[n], changes[n], has_slopes)
                outcomes[entries[n].position] = outcome | {"error": float(refined.errors[n])}
        return outcomes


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


def _outcome(entry: _Entry, row: Array, changes: Array, has_slopes: bool) -> Outcome:
    """As `outcome_of` a steady state gives it. Making that result would outlast the solve."""
    snapshot, question = entry.snapshot, entry.known.question
    observables, unit = question.observables, snapshot.device.units.per_energy
    currents = row[observables.of("current")].real
    lowest, diagnostics = describe.density_failures(question, row[None], changes)
    diagnostics += describe.equilibrium_current(question, snapshot, row, changes)
    diagnostics += [*evidence.input_notes(snapshot.device), trust(question, [snapshot])]
    slopes = {"dIdV": (row[observables.width :].real * unit).tolist()} if has_slopes else {}
    return slopes | {
        **describe.floors(question),
        "current": (currents * unit).tolist(),
        "occupation": question.space.occupations_of(row[observables.density]).tolist(),
        "tolerance": question.tolerance,
        "tiers": [],
        "diagnostics": diagnostics,
        "lowest_eigenvalue": lowest,
        "charge_balance": abs(float(currents.sum())) * unit,
    }
