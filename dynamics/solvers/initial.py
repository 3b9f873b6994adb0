"""What `initial` stands for: the steady state, a product state, or the end of an earlier run."""

import tomllib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynamics import checks
from dynamics.accuracy.request import Request
from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.methods import Method
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Restart, describe_leads
from dynamics.propagation.start import NotGaussian, starting_density
from dynamics.questions.continuation import taken_up
from dynamics.results.comparison import Comparison
from dynamics.results.traces import Traces


class Beginning(NamedTuple):
    """How a run begins, and with that the method whose equations are solved."""

    method: Method
    protocol: Protocol
    start: Array | None  # the product state at t = 0; None for the steady state
    restart: Restart | None


def beginning(initial: Any, request: Request, protocol: Protocol, is_real: bool) -> Beginning:
    if (restart := _checked_restart(initial, request, protocol, is_real)) is not None:
        return Beginning(*taken_up(restart, request, protocol), restart.start, restart)
    method = request.cheapest_method()
    try:
        start = starting_density(request.device, initial, method.is_one_particle)
    except NotGaussian:
        if request.method.is_one_particle:
            raise
        method, start = request.base_method, starting_density(request.device, initial, False)
    return Beginning(method, protocol, start, None)


def original_initial(earlier: Traces | Comparison[Traces]) -> Any:
    """What the run that is continued started from, as its run file says it."""
    return tomllib.loads(earlier.members()[0].input)["run"]["initial"]


def _checked_restart(
    initial: Any, request: Request, protocol: Protocol, is_real: bool
) -> Restart | None:
    device = request.device
    if isinstance(initial, Comparison):
        initial = initial[
            checks.one_of("The method to continue", request.method.name, list(initial))
        ]
    if not isinstance(initial, Traces):
        return None
    if initial.restart is None:
        raise InputError("That run was stored without a state to continue from. Start it anew.")
    ours = (request.method.name, device.units, device.hamiltonian.orbitals, is_real)
    theirs = (initial.method, initial.units, tuple(initial.occupation), initial.restart.is_real)
    if ours != theirs or initial.restart.leads != describe_leads(device):
        raise InputError(
            "A run can only be continued with the same method, grid, units, orbitals and leads "
            "(their names, sites, kT and bands). Start anew, from initial=traces.states[-1]."
        )
    if protocol.times[0] >= initial.restart.time and not _repeats_times(initial, protocol):
        return replace(initial.restart, outputs=[])
    if not _repeats_times(initial, protocol):
        either = "be those of that run, or " * initial._was_interrupted
        raise InputError(
            f"The earlier run ended at t = {initial.restart.time:g}, and its clock goes on: "
            f"times must {either}start there or later, not at {protocol.times[0]:g}."
        )
    if initial.restart.history and not protocol.has_made(initial.restart):
        raise InputError(
            "Only the device of an interrupted run can complete it. To go on with another one, "
            f"let the times start at t = {initial.restart.time:g}."
        )
    observed = tomllib.loads(initial.input)["run"].get("observe", [])
    is_same = set(observed) == set(request.observe)
    return initial.restart if is_same else replace(initial.restart, outputs=[])


def _repeats_times(earlier: Traces, protocol: Protocol) -> bool:
    """Whether an interrupted run is to be completed, as one whole trace."""
    times = protocol.times[: earlier.times.size]
    return earlier._was_interrupted and np.array_equal(times, earlier.times)
