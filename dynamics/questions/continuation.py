"""Taking up an earlier run: by which method, and from which of its saved states."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

from dynamics.accuracy.question import Request
from dynamics.accuracy.solution import Resolution
from dynamics.errors import InputError
from dynamics.grids.grid import Grid
from dynamics.hierarchy.equations import is_grouped
from dynamics.hierarchy.one_particle import gaussian_state
from dynamics.methods import HEOM, HEOM2, METHODS, Method, Refinement
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Restart, SavedState

# A new grid is at least so much finer than the saved ones: of the method itself, of a correction.
_FINER, _FINER_CORRECTION = 2.0, 1.5


def taken_up(
    restart: Restart, request: Request, protocol: Protocol
) -> tuple[Method, Protocol, Restart]:
    """Return the method that goes on from `restart`, what it goes through, and what it can use.

    If the device has changed, the protocol that is returned begins with the record of the earlier
    devices. Saved states are taken up where they suffice, and otherwise that record is replayed.
    """
    is_same_device = protocol.is_the_device_of(restart)
    is_exact_enough = all(recording.error <= request.tolerance for recording in restart.past)
    if not is_same_device and restart.past and is_exact_enough:
        protocol = Protocol(protocol.device, protocol.times, past=restart.past)
    can_repeat = is_same_device or bool(protocol.past)
    # Format 1 names no method, and holds even a deep tier as it is, with no corrections.
    saved = [METHODS[state.method or request.method.name] for state in restart.states]
    if not restart.outputs:
        # An interruption leaves states at other times than the last output. One that is ahead has
        # followed the earlier device too far, and one that is behind needs that device to catch up.
        earliest = 0.0 if can_repeat else restart.time
        states = [x for x in restart.states if x.time is None or earliest <= x.time <= restart.time]
        restart = replace(restart, states=states)
    if request.method.refinement is not Refinement.CUTS:
        return saved[0] if saved else request.base_method, protocol, restart
    # 'converged' keeps states only where a cheaper method stood in for it.
    if saved and saved[0] is request.cheapest_method():
        return saved[0], protocol, restart
    if can_repeat:
        if saved and saved[0].is_one_particle and restart.start is not None:
            annihilators = request.device.hamiltonian.annihilators
            restart = replace(restart, start=gaussian_state(annihilators, restart.start))
        return request.method, protocol, replace(restart, states=[])
    if HEOM2 not in saved:
        raise InputError(
            "'converged' must repeat this run from t = 0, but the earlier result has no record of "
            "its device that is exact enough for that. Compute the earlier run again at this "
            "tolerance, or describe the whole protocol with waveforms in one device."
        )
    # Format 2 has no record of the past, but it holds tiers on poles, and those can go on.
    request.depth = min(request.depth, max(x.depth for x in saved) // 2 * 2)
    return HEOM2, protocol, restart


class SavedStates:
    """Those that `method` can go on from: one for each solution of the earlier run, if any."""

    def __init__(self, restart: Restart | None, method: Method) -> None:
        self._states = []
        if restart is not None and method.refinement is not Refinement.CUTS:
            self._states = [
                replace(
                    x,
                    method=x.method or method.name,
                    time=restart.time if x.time is None else x.time,
                )
                for x in restart.states
                if x.keys
            ]

    def accuracies(self, usual: list[float]) -> list[float]:
        """The saved grids, and then those of the `usual` ones that are finer."""
        saved = [x.accuracy for x in self._states if not x.corrects]
        return saved + [x for x in usual if x < min(saved, default=math.inf) / _FINER]

    def correction_accuracies(
        self, method: Method, usual: Callable[[float], Iterator[float]], first: float
    ) -> Iterator[float]:
        """The same for the correction up to `method`; `usual` gives those below some accuracy."""
        tiers = method, HEOM[method.depth - 2 + method.depth % 2]
        own, below = ([x.accuracy for x in self._of(tier, corrects=True)] for tier in tiers)
        saved = [accuracy for accuracy in below if accuracy in own][-2:]
        return chain(saved, usual(min(saved) / _FINER_CORRECTION if saved else first))

    def grids(self, accuracy: float) -> list[Grid] | None:
        return next((x.grids for x in self._states if x.accuracy == accuracy), None)

    def find(self, resolution: Resolution, with_charge: bool) -> SavedState | None:
        for state in self._of(resolution.backend.method, resolution.corrects):
            has_enough = state.charge is not None or not with_charge
            if state.accuracy == resolution.accuracy and has_enough:
                return state
        return None

    @property
    def shortcuts(self) -> bool | None:
        """Whether the states call for the back end of small devices; None if either will do."""
        for state in self._states:
            depth = METHODS[state.method].depth
            if depth <= 2 and len(state.keys) > 1:
                return False if is_grouped(state.keys) else depth == 2 or None
        return None

    def updated(self, states: Iterable[SavedState], keep_others: bool) -> list[SavedState]:
        """The new `states` in order. With `keep_others`, also those that were not taken up."""
        every = [*(self._states if keep_others else []), *states]
        latest = {(x.method, x.accuracy, x.corrects): x for x in every}
        return sorted(latest.values(), key=lambda x: (x.corrects, -x.accuracy))

    def _of(self, method: Method, corrects: bool) -> list[SavedState]:
        return [x for x in self._states if METHODS[x.method] is method and x.corrects == corrects]
