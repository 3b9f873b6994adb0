"""A device's parameters at one instant, as arrays."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from hashlib import sha1

import numpy as np

from dynamics.arrays import Array
from dynamics.device.contacts import aligned_with, contacts_of
from dynamics.device.device import Device, waveforms_of
from dynamics.errors import InputError
from dynamics.waveforms.base import FINAL, Constant, Waveform, comes_to_rest, is_constant


class Snapshot:
    """A device's parameters at the time `t`, as arrays."""

    is_recorded = False  # if it is, an earlier device had these parameters, and `device` did not

    def __init__(self, device: Device, t: float) -> None:
        self.device, self.t = device, t
        self.mu = np.array([lead.mu(t) for lead in device.leads])
        # A row c for each channel, whose operator is d = Σ c_μ a_μ; it carries √Γ.
        rows = [
            lead.channels(t).conj() @ components
            for lead, components in zip(device.leads, device._system.couplings, strict=True)
        ]
        orbitals = len(device.hamiltonian.orbitals)
        self.channels = np.concatenate(rows) if rows else np.zeros((0, orbitals), dtype=complex)

    @cached_property
    def H(self) -> Array:
        return self.device.hamiltonian.matrix(self.t)

    @cached_property
    def h(self) -> Array:
        """The one-body matrix in H = Σ h_μν a†_μ a_ν; refused if the device interacts."""
        return self.device.hamiltonian.one_body(self.t)

    @cached_property
    def jumps(self) -> Array:
        """The jump operators, of shape (jumps, states, states)."""
        return self.device.jumps.matrices(self.t)

    @cached_property
    def channel_operators(self) -> Array:
        annihilators = self.device.hamiltonian.annihilators
        operators = np.zeros((len(self.channels), *annihilators.shape[1:]), dtype=complex)
        # A channel touches few orbitals, and a matrix product would go through them all.
        for channel, orbital in zip(*self.channels.nonzero(), strict=True):
            operators[channel] += self.channels[channel, orbital] * annihilators[orbital]
        return operators

    def beside(self, device: Device) -> "Snapshot":
        """Return the snapshot of a slightly different `device`, with the same channels."""
        aligned, _ = aligned_with(device, contacts_of(self.device))
        if not np.array_equal(aligned.channel_lead, self.device.channel_lead):
            raise InputError(
                "A lead gains a channel right beside this point, so the device has no derivative "
                "here. Move its polarization or coherence a little inside the allowed range."
            )
        return Snapshot(aligned, self.t)

    def with_phases(self, angles: Array) -> "Snapshot":
        """A copy in which the d of each lead has this phase."""
        turned = Snapshot(self.device, self.t)
        turned.channels = self.channels * np.exp(1j * angles[self.device.channel_lead, None])
        return turned

    def gamma(self, lead: int | None = None) -> Array:
        """The coupling matrix between orbitals of one lead, or of all together."""
        rows = self.channels if lead is None else self.channels[self.device.channel_lead == lead]
        return rows.conj().T @ rows

    @cached_property
    def coupling(self) -> float:
        """The largest width that the leads give any orbital."""
        return float(np.sum(np.abs(self.channels) ** 2, axis=0).max())

    @cached_property
    def system_key(self) -> bytes:
        """Equal for snapshots that differ at most in their chemical potentials."""
        system = self.device.hamiltonian.key(self.t) + self.device.jumps.key(self.t)
        return sha1(system + self.channels.tobytes()).digest()

    @property
    def key(self) -> bytes:
        return self.system_key + self.mu.tobytes()

    @property
    def is_dissipative(self) -> bool:
        """Whether the device that had these parameters has jump operators or baths."""
        return self.device.is_dissipative

    @property
    def in_equilibrium(self) -> bool:
        return len({(mu, x.kT) for mu, x in zip(self.mu, self.device.leads, strict=True)}) == 1


def final_snapshot(device: Device) -> Snapshot | None:
    """The parameters that the device comes to rest at, if it does."""
    return Snapshot(device, FINAL) if all(map(comes_to_rest, waveforms_of(device))) else None


# A device's couplings as a sum of constant terms, and its copy with other waveforms.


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
    kept: list[object] = [*waveforms_of(device), device.run_file, device._qutip_input, device._args]
    kept += [x for lead in device.leads for x in (lead.band, lead.operators)]
    return copy.deepcopy(device, {id(x): x for x in kept} | dict(replacements))
