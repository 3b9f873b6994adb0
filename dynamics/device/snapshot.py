"""A device's parameters at one instant, as the arrays from which the equations are built.

A lead couples to the system through its *channels*. Each is one combination of the orbitals,

    d = Σ_μ c_μ a_μ        Γ_μν = Σ_channels c*_μ c_ν

so its row of weights c includes the square root of its width. The channels of all leads are stacked
in one array, and `Device.channel_lead` tells whose each one is. Energies are in the device's unit.
"""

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
    """A device's parameters at the time `t`. The many-body matrices are built only when needed.

    Attributes:
        mu: the chemical potentials, of shape (leads,).
        channels: the weights c of each channel, of shape (channels, orbitals).
    """

    is_recorded = False  # If it is, an earlier device had these parameters, and `device` did not.

    def __init__(self, device: Device, t: float) -> None:
        self.device = device
        self.t = t
        self.mu = np.array([lead.mu(t) for lead in device.leads])
        rows = [
            lead.channels(t).conj() @ components
            for lead, components in zip(device.leads, device._system.couplings, strict=True)
        ]
        orbitals = len(device.hamiltonian.orbitals)
        self.channels = np.concatenate(rows) if rows else np.zeros((0, orbitals), dtype=complex)

    @cached_property
    def H(self) -> Array:
        """The many-body Hamiltonian of the system, of shape (states, states)."""
        return self.device.hamiltonian.matrix(self.t)

    @cached_property
    def h(self) -> Array:
        """The one-body matrix in H = Σ h_μν a†_μ a_ν. It is refused if the device interacts."""
        return self.device.hamiltonian.one_body(self.t)

    @cached_property
    def jumps(self) -> Array:
        """The jump operators, of shape (jumps, states, states)."""
        return self.device.jumps.matrices(self.t)

    @cached_property
    def channel_operators(self) -> Array:
        """The many-body matrix of each channel's d, of shape (channels, states, states)."""
        annihilators = self.device.hamiltonian.annihilators
        operators = np.zeros((len(self.channels), *annihilators.shape[1:]), dtype=complex)
        # A channel touches few orbitals, and a matrix product would go through them all.
        for channel, orbital in zip(*self.channels.nonzero(), strict=True):
            operators[channel] += self.channels[channel, orbital] * annihilators[orbital]
        return operators

    def beside(self, device: Device) -> "Snapshot":
        """Return the snapshot of a slightly different `device` at this time, for a derivative.

        Its channels are matched to the ones here, as `contacts.py` describes.
        """
        aligned, _ = aligned_with(device, contacts_of(self.device))
        if not np.array_equal(aligned.channel_lead, self.device.channel_lead):
            raise InputError(
                "A lead gains a channel right beside this point, so the device has no derivative "
                "here. Move its polarization or coherence a little inside the allowed range."
            )
        return Snapshot(aligned, self.t)

    def with_phases(self, angles: Array) -> "Snapshot":
        """Return a copy in which each d of the lead α is multiplied by exp(i·angles[α])."""
        snapshot = Snapshot(self.device, self.t)
        snapshot.channels = self.channels * np.exp(1j * angles[self.device.channel_lead, None])
        return snapshot

    def gamma(self, lead: int | None = None) -> Array:
        """Return Γ_μν between the orbitals, for the lead of this index or summed over all leads."""
        rows = self.channels if lead is None else self.channels[self.device.channel_lead == lead]
        return rows.conj().T @ rows

    @cached_property
    def coupling(self) -> float:
        """The largest width Γ_μμ that the leads together give any orbital."""
        return float(np.sum(np.abs(self.channels) ** 2, axis=0).max())

    @cached_property
    def system_key(self) -> bytes:
        """A key for caches, which is equal whenever H, the jump operators and the channels are."""
        system = self.device.hamiltonian.key(self.t) + self.device.jumps.key(self.t)
        return sha1(system + self.channels.tobytes()).digest()

    @property
    def key(self) -> bytes:
        """A key like `system_key`, which also covers the chemical potentials."""
        return self.system_key + self.mu.tobytes()

    @property
    def is_dissipative(self) -> bool:
        """Whether the device that had these parameters has jump operators or baths."""
        return self.device.is_dissipative

    @property
    def in_equilibrium(self) -> bool:
        """Whether there are leads, and all share one μ and one kT. Baths are not looked at."""
        reservoirs = {(mu, lead.kT) for mu, lead in zip(self.mu, self.device.leads, strict=True)}
        return len(reservoirs) == 1


def final_snapshot(device: Device) -> Snapshot | None:
    """Return the parameters at which the device comes to rest, or None if it never does."""
    return Snapshot(device, FINAL) if all(map(comes_to_rest, waveforms_of(device))) else None


def channel_terms(device: Device) -> list[tuple[Waveform, Array]]:
    """Return the pairs for which `Snapshot.channels` = Σ √waveform(t)·rows at all times.

    Each array of rows has the shape (channels, orbitals). The constant term comes first.
    """
    shape = (device.channel_lead.size, len(device.hamiltonian.orbitals))
    one = Constant(1.0)
    terms: dict[Waveform, Array] = {one: np.zeros(shape, dtype=complex)}
    for index, lead in enumerate(device.leads):
        # Each of the lead's operators has a strength, a weight in each channel, and a row of
        # components on the orbitals.
        operators = zip(
            lead.modulation, lead._factors.T, device._system.couplings[index], strict=True
        )
        for strength, weights, components in operators:
            if is_constant(strength):
                components = components * np.sqrt(strength(0.0))
                strength = one
            rows = terms.setdefault(strength, np.zeros(shape, dtype=complex))
            rows[device.channel_lead == index] += np.outer(weights.conj(), components)
    return list(terms.items())


def channel_rows(snapshots: Sequence[Snapshot]) -> Array:
    """Return arrays whose combinations give every value that the channels take during a run.

    These are the `channels` of each snapshot, and if any width changes in time, also the rows of
    `channel_terms`, which cover the times between. The shape is (arrays, channels, orbitals).
    """
    device = snapshots[0].device
    rows = [snapshot.channels for snapshot in snapshots]
    if not all(is_constant(strength) for lead in device.leads for strength in lead.modulation):
        rows += [term for _, term in channel_terms(device)]
    return np.array(rows)


def with_waveforms(device: Device, replacements: Mapping[int, Waveform]) -> Device:
    """Return a copy of the device in which some elementary waveforms are replaced.

    `replacements` maps the `id` of each old waveform to its new one.
    """
    if not replacements:
        return device
    # Wherever `deepcopy` meets an object whose id is in its memo, it takes the entry there instead.
    # That makes the replacements, and spares the user's own objects, which may not allow a copy.
    shared: list[object] = [device.run_file, device._qutip_input, device._args]
    shared += waveforms_of(device)
    for lead in device.leads:
        shared += [lead.band, lead.operators]
    return copy.deepcopy(device, {id(item): item for item in shared} | dict(replacements))
