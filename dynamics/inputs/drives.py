"""The parameter that an admittance is the response to, and the device with it moved a little."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.device.device import Device, System
from dynamics.device.snapshot import Snapshot
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.document import split_key, with_values
from dynamics.inputs.resolve import resolve
from dynamics.inputs.schema import kind_of
from dynamics.inputs.sites import bias_shares, build_device

_RATES = {"gamma", "dephasing", "spin_flip", "rate"}  # these enter through their roots
_SHARE_OF_RATE = 1e-4
_EXAMPLES = '"bias", "leads.L.mu", "gates.P" or "sites.dot.energy"'


@dataclass(frozen=True)
class SmallDrive:
    """The `nearby` snapshots have it a `step` higher and a `step` lower."""

    step: float
    nearby: list[Snapshot]


def small_drive(snapshot: Snapshot, drive: Any, step: float) -> SmallDrive:
    """`step` is an energy that is small against all of the device's."""
    device = snapshot.device
    moved: Callable[[float], Device]
    if isinstance(drive, str):
        path = split_key(drive)
        if path == ["bias"] or (len(path) == 3 and path[::2] == ["leads", "mu"]):
            moved = partial(with_higher_mu, device, _shares(device, path))
        else:
            value = _value(snapshot, path, drive)
            step = step if kind_of(path) == "energy" else _SHARE_OF_RATE
            step = _SHARE_OF_RATE * value if _RATES & {*path[2:3]} else step
            moved = partial(_with_key, device, drive, value)
    elif hasattr(drive, "dims") and hasattr(drive, "full"):
        step /= np.abs(drive.full()).max() or 1
        moved = partial(_with_term, snapshot, drive)
    else:
        raise InputError(f"drive must be a key such as {_EXAMPLES}, or a Qobj; not {drive!r}.")
    try:
        nearby = [Snapshot(moved(x), snapshot.t) for x in (step, -step)]
    except InputError as error:
        raise InputError(f"drive: {error}") from None
    _require_it_can_oscillate(drive_name(drive), *nearby)
    return SmallDrive(step, nearby)


def drive_name(drive: Any) -> str:
    return drive if isinstance(drive, str) else "operator"


def electrode_of(drive: Any) -> str | None:
    """The gate, the lead or "bias", if the drive is a voltage."""
    path = split_key(drive_name(drive))
    if path[0] == "bias":
        return "bias"
    return path[1] if path[0] == "gates" or path[:3:2] == ["leads", "mu"] else None


def drive_unit(drive: Any, units: Units) -> str:
    if electrode_of(drive):
        return units.voltage
    return units.of(kind_of(split_key(drive)) if isinstance(drive, str) else "energy")


def with_higher_mu(device: Device, shares: Sequence[float], step: float) -> Device:
    moved = copy.copy(device)
    moved.leads = tuple(map(copy.copy, device.leads))
    for lead, share in zip(moved.leads, shares, strict=True):
        lead.mu = lead.mu + share * step
    return moved


def _shares(device: Device, path: list[str]) -> list[float]:
    if path != ["bias"]:
        checks.one_of("drive: the lead", path[1], device.lead_names)
        return [float(name == path[1]) for name in device.lead_names]
    with suppress(InputError):
        leads = device.run_file["leads"] if device.run_file else {x: {} for x in device.lead_names}
        return bias_shares(leads)
    raise InputError(
        'drive: this device has no "bias", which needs two leads or a bias_share on each. Drive '
        f'"leads.{device.lead_names[0]}.mu" or a gate instead.'
    )


def _value(snapshot: Snapshot, path: list[str], key: str) -> float:
    """That of a key at the time of the `snapshot`. One that is left out is 0."""
    entry: Any = snapshot.device.run_file
    if entry is None:
        raise InputError(
            f'drive: this device was not built from sites, so it has no key {key!r}. Drive "bias" '
            'or "leads.NAME.mu", or give the operator that is added to H.'
        )
    if path[0] not in ("sites", "bonds", "leads", "gates", "baths", "bias") or len(path) < 2:
        raise InputError(
            f"drive: {key!r} is no parameter of the device. Give one such as {_EXAMPLES}."
        )
    if path[0] == "gates":
        if not entry.get("gates"):
            raise InputError(f"drive: the device has no gates, so no {key!r}. Add [gates].")
        checks.one_of("drive: the gate", path[1], entry["gates"])
    if (signal := snapshot.device._signals.get(tuple(path))) is not None:
        return float(signal(snapshot.t))
    for part in path:
        if isinstance(entry, list):
            entry = dict(enumerate(entry)).get(int(part) if part.isdecimal() else -1, 0.0)
        else:
            entry = entry.get(part, 0.0) if isinstance(entry, Mapping) else 0.0
    if not isinstance(entry, float | int):
        raise InputError(f"drive: {key!r} is not one number. Give a key such as {_EXAMPLES}.")
    if not entry and _RATES & {*path[2:3]}:
        raise InputError(f"drive: {key} is 0, and a rate cannot oscillate about that.")
    return entry


def _with_key(device: Device, key: str, value: float, step: float) -> Device:
    return build_device(resolve(with_values(device.run_file or {}, {key: value + step}), Path()))


def _with_term(snapshot: Snapshot, operator: Any, step: float) -> Device:
    from dynamics.device.from_qutip import QutipHamiltonian

    device, H = snapshot.device, snapshot.device.H(snapshot.t)
    if operator.dims != H.dims or not operator.isherm:
        raise InputError(f"the operator must be Hermitian, and have the dims of H, {H.dims}.")
    moved = copy.copy(device)
    hamiltonian = QutipHamiltonian(H + step * operator, [], device.orbitals, None, {}, None)
    moved._system = System(hamiltonian, device.jumps.under(hamiltonian), device._system.couplings)
    return moved


def _require_it_can_oscillate(name: str, upper: Snapshot, lower: Snapshot) -> None:
    pairs = zip(upper.device.leads, lower.device.leads, upper.mu != lower.mu, strict=True)
    for ours, theirs, mu_moves in pairs:
        if any(getattr(ours, x) != getattr(theirs, x) for x in ("kT", "band", "band_centre")):
            raise InputError(
                f"drive: {name} cannot change in time, as no temperature or band can. Give a key "
                f"such as {_EXAMPLES}."
            )
        if mu_moves and ours.band_centre is not None:
            raise InputError(
                f"drive: {name} moves the μ of lead {ours.name}, whose band_centre pins its band. "
                "Remove band_centre, or drive another lead."
            )
    if upper.key == lower.key:
        raise InputError(f"drive: {name} has no effect on this device. Give one that has.")
