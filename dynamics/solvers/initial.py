"""What `initial` stands for: the steady state, a product state, or the end of an earlier run."""

import tomllib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynamics import checks
from dynamics.accuracy.question import Request
from dynamics.arrays import Array
from dynamics.device.contacts import Contact, aligned_with
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.inputs.record import recorded_contacts
from dynamics.methods import METHODS, Method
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


def beginning(initial: Any, request: Request, times: Array, is_real: bool) -> Beginning:
    """Check `initial`, and return how the run to these output `times` begins.

    If an earlier run is continued, the device in `request` is replaced by one whose leads have the
    channels of that run.
    """
    if isinstance(initial, Comparison):
        name = checks.one_of("The method to continue", request.method.name, list(initial))
        initial = initial[name]
    if isinstance(initial, Traces):
        request.device, restart = _matched(initial, request, is_real)
        protocol = Protocol(request.device, times)
        restart = _for_times(restart, initial, request, protocol)
        method, protocol, restart = taken_up(restart, request, protocol)
        return Beginning(method, protocol, restart.start, restart)
    protocol = Protocol(request.device, times)
    method = request.cheapest_method()
    try:
        start = starting_density(request.device, initial, method.is_one_particle)
    except NotGaussian:
        if request.method.is_one_particle:
            raise
        method = request.base_method
        start = starting_density(request.device, initial, False)
    return Beginning(method, protocol, start, None)


def original_initial(earlier: Traces | Comparison[Traces]) -> Any:
    """Return what the run that is continued started from, as its run file says it."""
    return tomllib.loads(earlier.members()[0].input)["run"]["initial"]


def _matched(earlier: Traces, request: Request, is_real: bool) -> tuple[Device, Restart]:
    """Return the device with its channels matched to the `earlier` run's, and how to go on."""
    device = request.device
    restart = earlier.restart
    if restart is None:
        raise InputError("That run was stored without a state to continue from. Start it anew.")
    contacts = _contacts_if_compatible(earlier, restart, request, is_real)
    if contacts is None:
        remedy = "" if earlier.density is None else ", or from initial=traces.states[-1]"
        raise InputError(
            "A run can only be continued with the same method, grid, units, orbitals and leads "
            f"(their names, kT and bands). Start anew from t = 0{remedy}."
        )
    if not _has_same_states(earlier, restart, device):
        raise InputError(
            "A run can only be continued on the same many-body states, but this device has others. "
            "Use the same operators in both devices; for a vibration, set the same `levels`."
        )
    device, aligned = aligned_with(device, contacts)
    counts = [len(contact.channels) for contact in contacts]
    restart = replace(restart, contacts=aligned)
    if counts != [lead.channel_count for lead in device.leads]:
        past = [recording.with_more_channels(counts, device) for recording in restart.past]
        # The saved hierarchies have no place for the new channels, so the run must be repeated.
        states = [replace(state, keys=[]) for state in restart.states]
        restart = replace(restart, past=past, states=states, history="")
    return device, restart


def _contacts_if_compatible(
    earlier: Traces, restart: Restart, request: Request, is_real: bool
) -> list[Contact] | None:
    """Return the contacts of the `earlier` run's leads, or None if it cannot be continued."""
    device = request.device
    stands_in = request.method.error_covers_truncation and METHODS[earlier.method].is_one_particle
    if not (
        (earlier.method == request.method.name or stands_in)
        and earlier.units == device.units
        and tuple(earlier.occupation) == device.hamiltonian.orbitals
        and tuple(earlier.current) == device.lead_names
        and restart.is_real == is_real
    ):
        return None
    contacts = restart.contacts or recorded_contacts(earlier.input, device)
    if contacts is None:
        return None
    counts = [len(contact.channels) for contact in contacts]
    return contacts if restart.leads == describe_leads(device, counts) else None


def _has_same_states(earlier: Traces, restart: Restart, device: Device) -> bool:
    """Tell whether the saved ρ is written in the basis of this `device`."""
    if restart.basis:
        return restart.basis == device._basis_fingerprint()
    return earlier.density is None or earlier.density.dims == device.hamiltonian.dims


def _for_times(restart: Restart, earlier: Traces, request: Request, protocol: Protocol) -> Restart:
    """Check the output times, and keep the earlier outputs only if they are to be completed."""
    if not _repeats_times(earlier, protocol):
        if protocol.times[0] >= restart.time:
            return replace(restart, outputs=[])
        either = "be those of that run, or " * earlier._was_interrupted
        raise InputError(
            f"The earlier run ended at t = {restart.time:g}, and its clock goes on: "
            f"times must {either}start there or later, not at {protocol.times[0]:g}."
        )
    assert earlier.restart is not None
    if earlier.restart.history and not protocol.is_the_device_of(restart):
        raise InputError(
            "Only the device of an interrupted run can complete it. To go on with another one, "
            f"let the times start at t = {restart.time:g}."
        )
    observed = tomllib.loads(earlier.input)["run"].get("observe", [])
    return restart if set(observed) == set(request.observe) else replace(restart, outputs=[])


def _repeats_times(earlier: Traces, protocol: Protocol) -> bool:
    """Tell whether an interrupted run is to be completed, as one whole trace."""
    times = protocol.times[: earlier.times.size]
    return earlier._was_interrupted and np.array_equal(times, earlier.times)
