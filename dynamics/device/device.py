"""A system with its leads. It is read once, into the arrays and waveforms that all else uses."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.dissipation import Jumps
from dynamics.device.hamiltonian import Hamiltonian
from dynamics.device.lead import Lead
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic
from dynamics.errors import InputError
from dynamics.waveforms.base import BEFORE, Waveform
from dynamics.waveforms.functions import MissingArguments

_SPIN = re.compile(r"(?:^|[_\W\d])(?:(?P<up>up)|down|dn|dw)(?=$|[_\W\d])|(?P<arrow>↑)|↓", re.I)


class System(NamedTuple):
    """What lies between the leads."""

    hamiltonian: Hamiltonian
    jumps: Jumps
    couplings: list[Array]  # for each lead, its operators as rows of weights on the orbitals

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, jumps: Jumps, leads: Sequence[Lead]) -> "System":
        rows = [[hamiltonian.components(a) for a in lead.operators] for lead in leads]
        return cls(hamiltonian, jumps, list(map(np.array, rows)))


class Device:
    """A system between leads.

    Args:
        H: a parity-conserving QuTiP Hamiltonian: a `Qobj`, a `QobjEvo` or the list form.
        leads: a list of `Lead`s. It may be empty if there are baths or jump operators.
        orbitals: {name: annihilator} for the occupations to report. By default they are named
            "0", "1", …: all of `qutip.fdestroy(n, i)`, or else the leads' operators.
            Names such as "up" and "dot_down", or with ↑ and ↓, also give each its spin.
        c_ops: jump operators that conserve parity, as `qutip.mesolve` takes them.
        a_ops: thermal baths as pairs (X, spectrum), as `qutip.brmesolve` takes them. A spectrum is
            a `BosonicEnvironment` or a function of ω, and X is Hermitian and conserves parity.
        args: the arguments of QuTiP's coefficients in `H` and `c_ops`, and of the leads' functions.
    """

    _given: tuple[Any, ...] = ()  # the QuTiP objects, to be read again with other `_args`
    _args: Mapping[str, Any] = {}
    _signals: Mapping[tuple[str, ...], Waveform] = {}

    def __init__(
        self,
        H: Any,
        leads: Sequence[Lead],
        orbitals: Mapping[str, Any] | None = None,
        c_ops: Any = None,
        *,
        a_ops: Any = None,
        args: Mapping[str, Any] | None = None,
    ) -> None:
        self._attach(leads)
        self._given, self._args = (H, orbitals, c_ops, a_ops), _checked_args(args)
        if self._args:
            self.leads = tuple(lead.with_args(self._args) for lead in leads)
        # Arguments may still come with the run, as they do in `qutip.mesolve`.
        with suppress(MissingArguments):
            _ = self._system
        self._check_leads()

    def _attach(self, leads: Sequence[Lead]) -> None:
        if not (isinstance(leads, Sequence) and all(isinstance(x, Lead) for x in leads)):
            raise InputError("leads must be a list of dyn.Lead.")
        self.leads = tuple(leads)
        self.lead_names = tuple(lead.name for lead in leads)
        if len(set(self.lead_names)) < len(leads):
            raise InputError(f"Each lead needs a name of its own, not {self.lead_names}.")
        self.channel_lead = _lead_of_each_channel(leads)
        self.units = Units()
        self.run_file: Mapping[str, Any] | None = None  # the keys that it was built from, if any
        self.notes: list[str] = []  # on how the input was read; every result repeats them

    def _check_leads(self) -> None:
        is_read = "_system" in vars(self)  # If it is not, its arguments are still to come.
        is_closed = not self.leads and is_read and not self.is_dissipative
        if is_closed or (self.leads and not self.channel_lead.size):
            raise nothing_coupled_error(self)
        for lead in self.leads:
            if lead.band_centre is not None:
                require_fixed_mu(lead, np.zeros(1))

    @cached_property
    def _system(self) -> System:
        from dynamics.device.from_qutip import QutipHamiltonian

        H, orbitals, c_ops, a_ops = self._given
        coupled = [a for lead in self.leads for a in lead.operators]
        hamiltonian = QutipHamiltonian(H, coupled, orbitals, c_ops, self._args, a_ops)
        return System.of(hamiltonian, hamiltonian.jumps, self.leads)

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self._system.hamiltonian

    @property
    def jumps(self) -> Jumps:
        return self._system.jumps

    @property
    def is_dissipative(self) -> bool:
        return self.jumps.count > 0

    @property
    def jumps_move(self) -> bool:
        """Whether any jump operator depends on time."""
        return self.jumps.moves

    @property
    def jump_patterns(self) -> Array:
        """Where each jump operator can be nonzero, of shape (jumps, states, states)."""
        return self.jumps.patterns

    @property
    def spins(self) -> Array | None:
        """+1 or −1 for each orbital, or None unless every orbital's spin is known."""
        marks = [list(_SPIN.finditer(name)) for name in self.hamiltonian.orbitals]
        if not all(marks):
            return None
        return np.array([1 if found[-1].lastgroup else -1 for found in marks])

    def with_args(self, args: Mapping[str, Any] | None) -> "Device":
        """The device with these arguments of its QuTiP coefficients replaced."""
        if not (args := _checked_args(args)):
            return self
        device = copy.copy(self)
        device._args = {**self._args, **args}
        device.leads = tuple(lead.with_args(device._args) for lead in self.leads)
        vars(device).pop("_system", None)
        _ = device._system
        return device

    def _with_leads(self, leads: Sequence[Lead]) -> "Device":
        """Return a copy with other `leads`, which have the names and operators of its own."""
        if all(new is old for new, old in zip(leads, self.leads, strict=True)):
            return self
        device = copy.copy(self)
        device.leads = tuple(leads)
        device.channel_lead = _lead_of_each_channel(leads)
        return device

    def _basis_fingerprint(self) -> str:
        """Return a digest that is equal for devices whose basis states mean the same."""
        annihilators = self.hamiltonian.annihilators
        places = np.flatnonzero(annihilators)
        entries = np.round(annihilators.ravel()[places], 10) + 0j  # The sum turns −0 into 0.
        digest = sha256(repr(annihilators.shape).encode() + places.astype("<i8").tobytes())
        digest.update(entries.tobytes())
        return digest.hexdigest()

    def state_warnings(self, rows: Array, columns: Array, elements: Array) -> list[str]:
        """What a state shows to be wrong with the model; `elements[time]` is ρ[rows, columns]."""
        return [x.sentence for x in self._diagnose(rows, columns, elements)]

    def _diagnose(self, rows: Array, columns: Array, elements: Array) -> list[Diagnostic]:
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


def _lead_of_each_channel(leads: Sequence[Lead]) -> Array:
    counts = np.array([lead.channel_count for lead in leads], int)
    return np.repeat(np.arange(len(leads)), counts)


def _checked_args(args: Any) -> dict[str, Any]:
    if not isinstance(args, Mapping | None):
        raise InputError(f'args must be a dictionary such as {{"omega": 2.0}}, not {args!r}.')
    return dict(args or {})


def nothing_coupled_error(device: Device) -> InputError:
    """Return the error for a device that is coupled to no environment at all."""
    if device.leads:
        return InputError("Every lead's gamma is zero; couple at least one lead.")
    return InputError(
        "The device has no environment: it needs at least one lead, bath or jump operator."
    )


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


def require_fixed_mu(lead: Lead, times: Array) -> None:
    if lead.mu.motions(times) or not math.isclose(lead.mu(BEFORE), lead.mu(0.0), abs_tol=1e-200):
        raise InputError(
            f"leads.{lead.name}.band_centre pins the band, but this lead's μ moves in time. "
            "Remove band_centre so that the band follows μ, or put the bias on another lead."
        )
