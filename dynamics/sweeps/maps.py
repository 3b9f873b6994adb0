"""The points of a large sweep of a small device, solved together."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dynamics.accuracy import diagnostics
from dynamics.accuracy.many import refine_many, rounded_reach, suits_many
from dynamics.accuracy.question import Request
from dynamics.accuracy.steady import SteadyQuestion, slope_step
from dynamics.accuracy.trust import trust
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot, final_snapshot
from dynamics.errors import ConvergenceError
from dynamics.hierarchy.fock import FockSpace
from dynamics.methods import tiers
from dynamics.stationary.many import Points
from dynamics.sweeps.outcome import Outcome
from dynamics.threads import one_blas_thread
from dynamics.waveforms.base import FINAL

_SEARCHED = 200  # one point in so many goes the usual way, with its search for growing modes


class _Known(NamedTuple):
    """What the points with one H and one set of couplings share."""

    question: SteadyQuestion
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
        if options.get("observe") or method not in ("markov", "born", "scba", "heom2"):
            return
        if len(device.hamiltonian.orbitals) > 4:
            return
        if (snapshot := final_snapshot(device)) is None:
            return
        leads = tuple((lead.kT, lead.band, lead.band_centre) for lead in device.leads)
        key = _Key(snapshot, method, options["tolerance"], leads)
        if zlib.crc32(snapshot.key) % _SEARCHED == 0 or (known := _known(key)) is None:
            return
        shares = 0 * snapshot.mu
        if shifted is not None:
            step = slope_step(snapshot, method)
            moved = Snapshot(shifted(step), FINAL)
            if moved.system_key != snapshot.system_key:
                return
            shares = (moved.mu - snapshot.mu) / step
        reach = snapshot.coupling
        if tiers(method) > 1:
            reach = rounded_reach(known.transitions, snapshot.mu, reach)
        group = (known.couplings, key.settings, reach, shifted is not None)
        self._groups[group].append(_Entry(position, snapshot, shares, known))

    def solve(self) -> dict[int, Outcome]:
        """By position. Points that did not settle are left out."""
        outcomes = {}
        for (*_, reach, has_slopes), entries in self._groups.items():
            rows = [(x.known.energies, x.snapshot.mu, x.shares) for x in entries]
            points = Points(*map(np.array, zip(*rows, strict=True)))
            try:
                with one_blas_thread():
                    found = refine_many(entries[0].known.question, reach, points, has_slopes)
            except ConvergenceError:
                continue
            for entry, values, doubt, error in zip(entries, *found, strict=True):
                if error >= 0:
                    outcomes[entry.position] = _outcome(entry, values, doubt, error, has_slopes)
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
    if not (isinstance(space := question.space, FockSpace) and suits_many(question)):
        return None
    operators = space.system.operators(snapshot)
    basis = None if operators.basis is None else operators.basis.tobytes()
    couplings = (space.system.symmetry, operators.D.tobytes(), basis)
    return _Known(question, operators.energies, space.transitions(snapshot), couplings)


def _outcome(entry: _Entry, values: Array, doubt: Array, error: float, has_slopes: bool) -> Outcome:
    snapshot, question = entry.snapshot, entry.known.question
    device, space, readings = snapshot.device, question.space, question.readings
    currents, density, method = (
        values[: readings.leads].real,
        values[readings.density],
        space.method,
    )
    lowest, unit = space.lowest_eigenvalue(density[None]), device.units.per_energy
    said = diagnostics.negative_population(method, lowest, doubt[readings.density].max())
    said += device.state_warnings(space.rows, space.columns, density[None])
    said += diagnostics.equilibrium_current(
        method, snapshot, currents, doubt[: readings.leads].max(), True
    )
    slopes = {"dIdV": (values[readings.width :].real * unit).tolist()} if has_slopes else {}
    return slopes | {
        "current": (currents * unit).tolist(),
        "occupation": space.occupations_of(density).tolist(),
        "error": float(error),
        "tolerance": question.tolerance,
        "tiers": [],
        "warnings": said,
        "notes": list(device.notes),
        "trust": trust(method, space, [snapshot], bool(said)),
        "lowest_eigenvalue": lowest,
        "charge_balance": abs(float(currents.sum())) * unit,
        "current_floor": readings.floor * unit,
        "heat_floor": 0.0,
    }
