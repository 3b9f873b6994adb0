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
from dynamics.inputs.document import NAMED_TABLES, split_key, with_values
from dynamics.inputs.resolve import resolve
from dynamics.inputs.schema import DEFAULTS, kind_of
from dynamics.inputs.sites import bias_shares, build_device

_RATES = ("gamma", "dephasing", "spin_flip", "rate")
# The step of a key that is no energy, as a share of its natural size. The error of the central
# difference goes as its square, and that of rounding as its inverse.
_RELATIVE_STEP = 1e-4
_EXAMPLES = '"bias", "leads.L.mu", "gates.P" or "sites.dot.energy"'


@dataclass(frozen=True)
class SmallDrive:
    """The device with the driven parameter a `step` higher and a `step` lower, in `nearby`."""

    step: float
    nearby: list[Snapshot]


def small_drive(snapshot: Snapshot, drive: Any, energy_step: float) -> SmallDrive:
    """Return the two snapshots whose difference gives the derivative by the `drive`.

    `energy_step` is an energy that is small against all of the device's. No level and no chemical
    potential is moved by much more than that.
    """
    device = snapshot.device
    moved: Callable[[float], Device]
    step = energy_step
    if isinstance(drive, str):
        path = split_key(drive)
        if path == ["bias"] or (len(path) == 3 and path[::2] == ["leads", "mu"]):
            moved = partial(with_higher_mu, device, _shares(device, path))
        else:
            settings = _settings_with_key(device, path, drive)
            value = _value(snapshot, settings, path, drive)
            step = _first_step(settings, path, drive, value, energy_step)
            moved = partial(_with_key, settings, drive, value)
    elif hasattr(drive, "dims") and hasattr(drive, "full"):
        step /= np.abs(drive.full()).max() or 1
        moved = partial(_with_term, snapshot, drive)
    else:
        raise InputError(f"drive must be a key such as {_EXAMPLES}, or a Qobj; not {drive!r}.")
    nearby = _nearby(snapshot, moved, step)
    _require_it_can_oscillate(drive_name(drive), *nearby)
    # A factor such as g or a lever arm may multiply a large energy.
    if (shift := _largest_shift(*nearby)) > 10 * energy_step:
        step *= energy_step / shift
        nearby = _nearby(snapshot, moved, step)
    return SmallDrive(step, nearby)


def _nearby(snapshot: Snapshot, moved: Callable[[float], Device], step: float) -> list[Snapshot]:
    try:
        return [snapshot.beside(moved(change)) for change in (step, -step)]
    except InputError as error:
        raise InputError(f"drive: {error}") from None


def _largest_shift(upper: Snapshot, lower: Snapshot) -> float:
    """Return the largest change of a chemical potential or an element of H, over one step."""
    if upper.device.hamiltonian.is_noninteracting(upper.t) and upper.device.run_file:
        # Such a device may have too many orbitals for a many-body matrix.
        change = upper.h - lower.h
    else:
        change = upper.H - lower.H
    return float(np.abs(np.append(change, upper.mu - lower.mu)).max()) / 2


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


def _settings_with_key(device: Device, path: list[str], key: str) -> Mapping[str, Any]:
    """Return the device's run-file keys, in a form in which the key at `path` can be set."""
    settings = device.run_file
    if settings is None:
        raise InputError(
            f'drive: this device was not built from sites, so it has no key {key!r}. Drive "bias" '
            'or "leads.NAME.mu", or give the operator that is added to H.'
        )
    if path[0] not in ("sites", "bonds", "leads", "gates", "baths", "bias") or len(path) < 2:
        raise InputError(
            f"drive: {key!r} is no parameter of the device. Give one such as {_EXAMPLES}."
        )
    if path[0] == "gates":
        if not settings.get("gates"):
            raise InputError(f"drive: the device has no gates, so no {key!r}. Add [gates].")
        checks.one_of("drive: the gate", path[1], settings["gates"])
    is_field_component = path[:3:2] == ["sites", "field"] and path[3:4] in (["0"], ["1"], ["2"])
    if is_field_component and (site := settings["sites"].get(path[1])) is not None:
        field = site.get("field", 0.0)
        if not isinstance(field, list):
            sites = {**settings["sites"], path[1]: {**site, "field": [0.0, 0.0, field]}}
            return {**settings, "sites": sites}
    return settings


def _value(snapshot: Snapshot, settings: Mapping[str, Any], path: list[str], key: str) -> float:
    """Return the value of a key at the time of the `snapshot`, or its default if it is left out."""
    signals = snapshot.device._signals
    # A field that was given as one waveform is the z component of the three.
    own_path = path[:3] if path[2:] == ["field", "2"] and tuple(path[:3]) in signals else path
    if (signal := signals.get(tuple(own_path))) is not None:
        return float(signal(snapshot.t))
    entry: Any = settings
    for part in path:
        if isinstance(entry, list):
            entry = dict(enumerate(entry)).get(int(part) if part.isdecimal() else -1)
        else:
            entry = entry.get(part) if isinstance(entry, Mapping) else None
    if entry is None:
        return _default(settings, path)
    if not isinstance(entry, float | int):
        raise InputError(f"drive: {key!r} is not one number. Give a key such as {_EXAMPLES}.")
    return entry


def _default(settings: Mapping[str, Any], path: list[str]) -> float:
    """Return the value that a key has when it is left out."""
    leads = settings.get("leads", {})
    if path[::2] == ["leads", "bias_share"] and path[1] in leads:
        return bias_shares(leads)[list(leads).index(path[1])]
    if path[::2] == ["leads", "bandwidth"]:
        return 1.0  # Any width will do for the refusal that follows: no band can change in time.
    is_a_name = path[-2] in NAMED_TABLES  # The user may have called a site or a gate "g".
    return 0.0 if is_a_name else DEFAULTS.get(path[-1], 0.0)


def _first_step(
    settings: Mapping[str, Any], path: list[str], key: str, value: float, energy_step: float
) -> float:
    """Return a change of the key that is small, also against its distance from any limit.

    The equations hold the square root of that distance, so at the limit itself there is no linear
    response.
    """
    name = path[2] if len(path) > 2 else ""
    if name in _RATES and len(path) == 3 + (name == "gamma"):
        if not value:
            raise InputError(
                f"drive: {key} is 0, and a rate cannot oscillate about that. Give it a small value."
            )
        return _RELATIVE_STEP * value
    if path[0] == "leads" and name in ("polarization", "coherence"):
        sites = len(settings["leads"].get(path[1], {}).get("gamma", ()))
        if name == "coherence" and sites < 2:
            return _RELATIVE_STEP  # Building the device says that it has no effect.
        lowest = -1.0 if name == "polarization" else -1 / (sites - 1)
        if not (room := min(1 - value, value - lowest)):
            raise InputError(
                f"drive: {key} is {value:g}, the end of its range, and cannot oscillate about "
                f"that. Set it a little inside, as to {0.99 * value:.4g}."
            )
        return _RELATIVE_STEP * room
    return energy_step if kind_of(path) == "energy" else _RELATIVE_STEP


def _with_key(settings: Mapping[str, Any], key: str, value: float, step: float) -> Device:
    return build_device(resolve(with_values(settings, {key: value + step}), Path()))


def _with_term(snapshot: Snapshot, operator: Any, step: float) -> Device:
    from dynamics.device.from_qutip import QutipHamiltonian

    device = snapshot.device
    H = device.H(snapshot.t)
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
