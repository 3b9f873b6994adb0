"""A system with its leads, and its parameters at one instant."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import sha1
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.functions import MissingArguments
from dynamics.device.hamiltonian import Hamiltonian, SiteHamiltonian
from dynamics.device.jumps import Jumps, SiteJumps
from dynamics.device.lead import Lead
from dynamics.device.units import Units
from dynamics.device.waveforms import BEFORE, FINAL, Constant, Waveform
from dynamics.errors import InputError

_SPIN = re.compile(r"(?:^|[_\W\d])(?:(?P<up>up)|down|dn|dw)(?=$|[_\W\d])|(?P<arrow>↑)|↓", re.I)


class Device:
    """A system between leads.

    Args:
        H: a parity-conserving QuTiP Hamiltonian: a `Qobj`, a `QobjEvo` or the list form.
        leads: a list of `Lead`s.
        orbitals: {name: annihilator} for the occupations to report. By default they are named
            "0", "1", …: all of `qutip.fdestroy(n, i)`, or else the leads' operators.
            Names such as "up" and "dot_down", or with ↑ and ↓, also give each its spin.
        c_ops: jump operators that conserve parity, as `qutip.mesolve` takes them.
        args: the arguments of QuTiP's coefficients in `H` and `c_ops`, and of the leads' functions.
    """

    def __init__(
        self,
        H: Any,
        leads: Sequence[Lead],
        orbitals: Mapping[str, Any] | None = None,
        c_ops: Any = None,
        *,
        args: Mapping[str, Any] | None = None,
    ) -> None:
        if not (isinstance(leads, Sequence) and leads and all(isinstance(x, Lead) for x in leads)):
            raise InputError("leads must be a list of at least one dyn.Lead.")
        self.leads = tuple(leads)
        self.lead_names = tuple(lead.name for lead in leads)
        if len(set(self.lead_names)) < len(leads):
            raise InputError(f"Each lead needs a name of its own, not {self.lead_names}.")
        self.units = Units()
        self.run_file: Mapping[str, Any] | None = None  # set when it was built from run-file keys
        self.notes: list[str] = []  # on how the input was read; every result repeats them
        self._given = H, orbitals, c_ops
        self._args = _checked_args(args)
        if self._args:
            self.leads = tuple(lead.with_args(self._args) for lead in leads)
        # Arguments may still come with the run, as they do in `qutip.mesolve`.
        with suppress(MissingArguments):
            _ = self._system
        self.channel_lead = np.repeat(np.arange(len(leads)), [x.channel_count for x in leads])
        if not self.channel_lead.size:
            raise InputError("Every lead's gamma is zero; couple at least one lead.")
        for lead in leads:
            if lead.band_centre is not None:
                require_fixed_mu(lead, np.zeros(1))

    @cached_property
    def _system(self) -> tuple[Hamiltonian, Jumps, list[Array]]:
        """H, the jump operators, and each lead's operators as sums of the orbitals'."""
        H, orbitals, c_ops = self._given
        if isinstance(H, SiteHamiltonian):
            jumps = SiteJumps(H) if c_ops is None else c_ops
        else:
            from dynamics.device.from_qutip import QutipHamiltonian

            coupled = [a for lead in self.leads for a in lead.operators]
            H = QutipHamiltonian(H, coupled, orbitals, c_ops, self._args)
            jumps = H.jumps
        return H, jumps, [np.array([H.components(a) for a in x.operators]) for x in self.leads]

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self._system[0]

    @property
    def jumps(self) -> Jumps:
        return self._system[1]

    @property
    def is_dissipative(self) -> bool:
        return self.jumps.count > 0

    @property
    def jumps_move(self) -> bool:
        """Whether any jump operator depends on time."""
        return bool(self.jumps.waveforms)

    @property
    def jump_patterns(self) -> Array:
        """Where each jump operator can be nonzero, of shape (jumps, states, states)."""
        return self.jumps.patterns

    @property
    def spins(self) -> Array | None:
        """+1 or −1 for each orbital, or None unless every orbital's spin is known."""
        names = self.hamiltonian.orbitals
        if self.run_file is not None:
            return np.resize([1, -1], len(names)) if self.run_file.get("spin") else None
        marks = [list(_SPIN.finditer(name)) for name in names]
        if not all(marks):
            return None
        return np.array([1 if found[-1].lastgroup else -1 for found in marks])

    def with_args(self, args: Mapping[str, Any] | None) -> "Device":
        """The device with these arguments of its QuTiP coefficients replaced."""
        if not (args := _checked_args(args)):
            return self
        if isinstance(self._given[0], SiteHamiltonian):
            raise InputError(
                "args has no effect on a device made of sites; it is for the coefficients of a "
                "QuTiP Hamiltonian. Build the device with the new values instead."
            )
        device = copy.copy(self)
        device._args = self._args | args
        device.leads = tuple(lead.with_args(device._args) for lead in self.leads)
        vars(device).pop("_system", None)
        _ = device._system
        return device

    def state_warnings(self, rows: Array, columns: Array, elements: Array) -> list[str]:
        """What a state shows to be wrong with the model; `elements[time]` is ρ[rows, columns]."""
        return []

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


def _checked_args(args: Any) -> dict[str, Any]:
    if not isinstance(args, Mapping | None):
        raise InputError(f'args must be a dictionary such as {{"omega": 2.0}}, not {args!r}.')
    return dict(args or {})


class Snapshot:
    """A device's parameters at the time `t`, as arrays."""

    is_recorded = False  # if it is, an earlier device had these parameters, and `device` did not

    def __init__(self, device: Device, t: float) -> None:
        self.device, self.t = device, t
        self.mu = np.array([lead.mu(t) for lead in device.leads])
        # A row c for each channel, whose operator is d = Σ c_μ a_μ; it carries √Γ.
        self.channels = np.concatenate(
            [
                lead.channels(t).conj() @ components
                for lead, components in zip(device.leads, device._system[2], strict=True)
            ]
        )

    @cached_property
    def H(self) -> Array:
        return self.device.hamiltonian.matrix(self.t)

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
    def in_equilibrium(self) -> bool:
        return len({(mu, x.kT) for mu, x in zip(self.mu, self.device.leads, strict=True)}) == 1


def check_device(device: Any) -> Device:
    if not isinstance(device, Device):
        raise InputError(f"device must be a dyn.Device, not {type(device).__name__}.")
    return device


def waveforms_of(device: Device) -> list[Waveform]:
    """Each elementary waveform in the device, once."""
    every = [*device.hamiltonian.waveforms, *device.jumps.waveforms, *lead_waveforms(device)]
    return list({id(part): part for waveform in every for part in waveform.parts()}.values())


def lead_waveforms(device: Device) -> list[Waveform]:
    return [waveform for lead in device.leads for waveform in (lead.mu, *lead.modulation)]


def final_snapshot(device: Device) -> Snapshot | None:
    """The parameters that the device settles to, if it does."""
    moving = (x for x in waveforms_of(device) if type(x) is not Constant)
    if any(np.isnan(waveform(FINAL)).any() for waveform in moving):
        return None
    return Snapshot(device, FINAL)


def require_fixed_mu(lead: Lead, times: Array) -> None:
    if lead.mu.motions(times) or not math.isclose(lead.mu(BEFORE), lead.mu(0.0), abs_tol=1e-200):
        raise InputError(
            f"leads.{lead.name}.band_centre pins the band, but this lead's μ moves in time. "
            "Remove band_centre so that the band follows μ, or put the bias on another lead."
        )
