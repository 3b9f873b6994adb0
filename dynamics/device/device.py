"""A system with its leads, and its parameters at one instant."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from hashlib import sha1
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.hamiltonian import Hamiltonian
from dynamics.device.lead import Lead
from dynamics.device.units import Units
from dynamics.device.waveforms import BEFORE, FINAL, Waveform
from dynamics.errors import InputError


class Device:
    """A system between leads.

    Args:
        H: a parity-conserving QuTiP Hamiltonian: a `Qobj`, a `QobjEvo` or the list form.
        leads: a list of `Lead`s.
        orbitals: {name: annihilator} for the occupations to report. By default they are named
            "0", "1", …: all of `qutip.fdestroy(n, i)`, or else the leads' operators.
    """

    def __init__(
        self, H: Any, leads: Sequence[Lead], orbitals: Mapping[str, Any] | None = None
    ) -> None:
        if not (isinstance(leads, Sequence) and leads and all(isinstance(x, Lead) for x in leads)):
            raise InputError("leads must be a list of at least one dyn.Lead.")
        self.leads = tuple(leads)
        self.lead_names = tuple(lead.name for lead in leads)
        if len(set(self.lead_names)) < len(leads):
            raise InputError(f"Each lead needs a name of its own, not {self.lead_names}.")
        if not isinstance(H, Hamiltonian):
            from dynamics.device.from_qutip import QutipHamiltonian

            H = QutipHamiltonian(H, [a for lead in leads for a in lead.operators], orbitals)
        self.hamiltonian: Hamiltonian = H
        self.units = Units()
        self.run_file: Mapping[str, Any] | None = None  # set when it was built from run-file keys
        self._components = [np.array([H.components(a) for a in x.operators]) for x in leads]
        self.channel_lead = np.repeat(np.arange(len(leads)), [x.channel_count for x in leads])
        if not self.channel_lead.size:
            raise InputError("Every lead's gamma is zero; couple at least one lead.")
        for lead in leads:
            if lead.band_centre is not None:
                require_fixed_mu(lead, np.zeros(1))

    @property
    def orbitals(self) -> dict[str, Any]:
        """{name: QuTiP annihilator}, for building `e_ops` and initial states."""
        names, operators = self.hamiltonian.orbitals, self.hamiltonian.annihilators
        return {name: self._qobj(a) for name, a in zip(names, operators, strict=True)}

    def H(self, t: float = 0.0) -> Any:
        """The Hamiltonian at time `t`, as a `Qobj`."""
        return self._qobj(self.hamiltonian.matrix(t))

    def _qobj(self, matrix: Array) -> Any:
        import qutip

        return qutip.Qobj(matrix, dims=[self.hamiltonian.dims] * 2)

    def __repr__(self) -> str:
        return f"Device(orbitals={list(self.hamiltonian.orbitals)}, leads={list(self.lead_names)})"


class Snapshot:
    """A device's parameters at the time `t`, as arrays."""

    def __init__(self, device: Device, t: float) -> None:
        self.device, self.t = device, t
        self.mu = np.array([lead.mu(t) for lead in device.leads])
        # A row c for each channel, whose operator is d = Σ c_μ a_μ; it carries √Γ.
        self.channels = np.concatenate(
            [
                lead.channels(t).conj() @ components
                for lead, components in zip(device.leads, device._components, strict=True)
            ]
        )

    @cached_property
    def H(self) -> Array:
        return self.device.hamiltonian.matrix(self.t)

    @cached_property
    def channel_operators(self) -> Array:
        annihilators = self.device.hamiltonian.annihilators
        flat = self.channels @ annihilators.reshape(len(annihilators), -1)
        return flat.reshape(-1, *annihilators.shape[1:])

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
        return sha1(self.device.hamiltonian.key(self.t) + self.channels.tobytes()).digest()

    @property
    def key(self) -> bytes:
        return self.system_key + self.mu.tobytes()

    @property
    def in_equilibrium(self) -> bool:
        return len({(mu, x.kT) for mu, x in zip(self.mu, self.device.leads, strict=True)}) == 1


def check_device(device: Any) -> Device:
    if not isinstance(device, Device):
        raise InputError(f"device must be a dyn.Device, not {type(device).__name__}.")
    return device


def waveforms_of(device: Device) -> list[Waveform]:
    """Each elementary waveform in the device, once."""
    every = device.hamiltonian.waveforms + lead_waveforms(device)
    return list({id(part): part for waveform in every for part in waveform.parts()}.values())


def lead_waveforms(device: Device) -> list[Waveform]:
    return [waveform for lead in device.leads for waveform in (lead.mu, *lead.modulation)]


def final_snapshot(device: Device) -> Snapshot | None:
    """The parameters that the device settles to, if it does."""
    if any(np.isnan(waveform(FINAL)).any() for waveform in waveforms_of(device)):
        return None
    return Snapshot(device, FINAL)


def require_fixed_mu(lead: Lead, times: Array) -> None:
    if lead.mu.motions(times) or not math.isclose(lead.mu(BEFORE), lead.mu(0.0), abs_tol=1e-200):
        raise InputError(
            f"leads.{lead.name}.band_centre pins the band, but this lead's μ moves in time. "
            "Remove band_centre so that the band follows μ, or put the bias on another lead."
        )
