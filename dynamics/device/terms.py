"""A device's couplings as a sum of constant terms, and its copy with other waveforms."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.snapshot import Snapshot
from dynamics.waveforms.base import Constant, Waveform, is_constant


def channel_terms(device: Device) -> list[tuple[Waveform, Array]]:
    """`Snapshot.channels` = Σ √waveform(t)·rows, the constant term first."""
    shape = (device.channel_lead.size, len(device.hamiltonian.orbitals))
    one = Constant(1.0)
    terms: dict[Waveform, Array] = {one: np.zeros(shape, dtype=complex)}
    for index, (lead, components) in enumerate(
        zip(device.leads, device._system.couplings, strict=True)
    ):
        for waveform, factors, row in zip(
            lead.modulation, lead._factors.T, components, strict=True
        ):
            if is_constant(waveform):
                waveform, row = one, row * np.sqrt(waveform(0.0))
            rows = terms.setdefault(waveform, np.zeros(shape, dtype=complex))
            rows[device.channel_lead == index] += np.outer(factors.conj(), row)
    return list(terms.items())


def channel_rows(snapshots: Sequence[Snapshot]) -> Array:
    """Their `channels`, and the terms of those, which hold whatever happens between them."""
    device, rows = snapshots[0].device, [snapshot.channels for snapshot in snapshots]
    if not all(is_constant(x) for lead in device.leads for x in lead.modulation):
        rows += [term for _, term in channel_terms(device)]
    return np.array(rows)


def with_waveforms(device: Device, replacements: Mapping[int, Waveform]) -> Device:
    """A copy in which the elementary waveforms with these `id`s are replaced."""
    if not replacements:
        return device
    # What the memo lists is not copied: a user's objects may not allow it.
    kept: list[object] = [*waveforms_of(device), device.run_file, device._given, device._args]
    kept += [x for lead in device.leads for x in (lead.band, lead.operators)]
    return copy.deepcopy(device, {id(x): x for x in kept} | dict(replacements))
