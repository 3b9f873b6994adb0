"""The `Device`: a system together with its leads, jump operators and thermal baths.

A user's QuTiP objects are read once, into the arrays and waveforms that the solvers use. A device
from a run file or from `site_device` is a subclass that fills in the same `System` without QuTiP.
"""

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

# This finds a spin in an orbital's name: an arrow, or "up", "down", "dn" or "dw" with no letter
# next to it. Only the marks of spin up are named groups, so `lastgroup` is None for spin down.
_SPIN_MARK = re.compile(
    r"(?:^|[_\W\d])(?:(?P<up>up)|down|dn|dw)(?=$|[_\W\d])|(?P<arrow>↑)|↓", re.IGNORECASE
)
# The fingerprint of a basis rounds the annihilators to so many decimals. With more, two devices
# that differ only by rounding would be told apart.
_FINGERPRINT_DECIMALS = 10


class System(NamedTuple):
    """What lies between the leads, in the form that the solvers use."""

    hamiltonian: Hamiltonian
    jumps: Jumps
    # Each lead has an array (operator, orbital), whose row c stands for the annihilator Σ c_μ a_μ.
    couplings: list[Array]

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, jumps: Jumps, leads: Sequence[Lead]) -> "System":
        """Return the system, with the operators of each lead expanded in its orbitals."""
        couplings = [
            np.array([hamiltonian.components(a) for a in lead.operators]) for lead in leads
        ]
        return cls(hamiltonian, jumps, couplings)


class Device:
    """A small interacting system between leads, which is what every solver takes.

    The total Hamiltonian is Eq. (1) of the paper, Jin et al., J. Chem. Phys. 140, 244111 (2014):

        H_total = H_S(a†, a) + H_B + H_SB
        H_B     = Σ_αk (ε_αk + μ_α) b†_αk b_αk
        H_SB    = Σ_αμk (t_αμk a†_μ b_αk + h.c.)

    Here a_μ annihilates an electron in the system's orbital μ, and b_αk one in the state k of the
    lead α, whose chemical potential is μ_α. H_S is the argument `H`. Each `Lead` stands for its
    parts of H_B and H_SB, which enter only through its temperature, its chemical potential and its
    coupling Γ_αμν(ω) = 2π Σ_k t_αμk t*_ανk δ(ω − ε_αk). H_S, μ_α and Γ may all depend on time. Jump
    operators and thermal baths add Lindblad terms to the equation of motion.

    Units are ħ = e = k_B = 1. All energies, widths and temperatures share one unit of your choice,
    and times are in its inverse. A current counts electrons per time from a lead into the system.
    For meV, ps and nA, build the device with `site_device` and its `units`.

    Args:
        H: the Hamiltonian H_S, as a `Qobj`, a `QobjEvo` or in QuTiP's list form, whose
            coefficients may be waveforms such as `Step`. It must conserve fermion parity.
        leads: a list of `Lead`s with different names. It may be empty if there are baths or jump
            operators.
        orbitals: {name: annihilator} for the occupations to report. The leads' operators must be
            sums of these. By default they are named "0", "1", …, and are all of
            `qutip.fdestroy(n, i)` if the leads and H are made of those, or else the leads'
            operators. Names such as "up" and "dot_down", or with ↑ and ↓, also give each its spin.
        c_ops: jump operators that conserve parity, as `qutip.mesolve` takes them. Each includes the
            square root of its rate.
        a_ops: thermal baths as pairs (X, spectrum), as `qutip.brmesolve` takes them. A spectrum is
            a `BosonicEnvironment` or a function of ω, and X is Hermitian and conserves parity.
        args: the arguments of QuTiP's coefficients in `H` and `c_ops`, and of the leads' functions.
            Any that are missing may be supplied later, to `with_args` or with a run.

    Attributes:
        leads: the leads, as a tuple.
        lead_names: their names, which are the keys of the currents in a result.
        channel_lead: an array with the index of the lead that each channel belongs to; see `Lead`.
        units: the units of the device's numbers.
        run_file: the run-file keys that the device was built from, or None if it was not.
        notes: remarks on how the input was read, which every result repeats.

    Raises:
        InputError: if H is not Hermitian, an operator breaks parity, the orbitals do not
            anticommute as fermions do, or nothing at all is coupled to the system.

    Example:
        One level in the middle of a wide bias window carries nearly Γ_L Γ_R/(Γ_L + Γ_R) = 0.5.

        >>> import qutip
        >>> import dynamics as dyn
        >>> a = qutip.fdestroy(1, 0)
        >>> left = dyn.Lead("L", a, gamma=1.0, kT=0.5, mu=10.0)
        >>> right = dyn.Lead("R", a, gamma=1.0, kT=0.5, mu=-10.0)
        >>> device = dyn.Device(0.2 * a.dag() * a, [left, right], {"dot": a})
        >>> device
        Device(orbitals=['dot'], leads=['L', 'R'])
        >>> print(f"{dyn.steady_state(device, 'exact').current['L']:.2f}")
        0.47
    """

    # H, orbitals, c_ops and a_ops as the user gave them, so that other `_args` can read them again.
    _qutip_input: tuple[Any, ...] = ()
    _args: Mapping[str, Any] = {}
    # A device from run-file keys holds the waveform of each key that changes in time here.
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
        self._qutip_input = (H, orbitals, c_ops, a_ops)
        self._args = _checked_args(args)
        if self._args:
            self.leads = tuple(lead.with_args(self._args) for lead in leads)
        # The input is read at once, so that its errors show here. That has to wait if arguments are
        # missing, since they may still come with the run, as they do in `qutip.mesolve`.
        with suppress(MissingArguments):
            _ = self._system
        self._check_leads()

    def _attach(self, leads: Sequence[Lead]) -> None:
        """Store the leads, and give the other public attributes their defaults."""
        if not (isinstance(leads, Sequence) and all(isinstance(lead, Lead) for lead in leads)):
            raise InputError("leads must be a list of dyn.Lead.")
        self.leads = tuple(leads)
        self.lead_names = tuple(lead.name for lead in leads)
        if len(set(self.lead_names)) < len(leads):
            raise InputError(f"Each lead needs a name of its own, not {self.lead_names}.")
        self.channel_lead = _lead_of_each_channel(leads)
        self.units = Units()
        self.run_file: Mapping[str, Any] | None = None
        self.notes: list[str] = []

    def _check_leads(self) -> None:
        """Refuse a device that is coupled to nothing, or whose μ jumps under a pinned band."""
        is_read = "_system" in vars(self)  # If it is not, its arguments are still to come.
        is_closed = not self.leads and is_read and not self.is_dissipative
        if is_closed or (self.leads and not self.channel_lead.size):
            raise nothing_coupled_error(self)
        for lead in self.leads:
            if lead.band_centre is not None:
                require_fixed_mu(lead, np.zeros(1))

    @cached_property
    def _system(self) -> System:
        """The user's QuTiP objects, checked and turned into arrays and waveforms."""
        from dynamics.device.from_qutip import QutipHamiltonian

        H, orbitals, c_ops, a_ops = self._qutip_input
        lead_operators = [a for lead in self.leads for a in lead.operators]
        hamiltonian = QutipHamiltonian(H, lead_operators, orbitals, c_ops, self._args, a_ops)
        return System.of(hamiltonian, hamiltonian.jumps, self.leads)

    @property
    def hamiltonian(self) -> Hamiltonian:
        """H_S and the orbitals as NumPy arrays, for the solvers. `H(t)` gives a `Qobj` instead."""
        return self._system.hamiltonian

    @property
    def jumps(self) -> Jumps:
        """The jump operators as NumPy arrays, for the solvers. Each thermal bath counts as one."""
        return self._system.jumps

    @property
    def is_dissipative(self) -> bool:
        """Whether the device has any jump operator or thermal bath that is not zero."""
        return self.jumps.count > 0

    @property
    def jumps_move(self) -> bool:
        """Whether any jump operator depends on time, as that of a bath does whenever H does."""
        return self.jumps.moves

    @property
    def jump_patterns(self) -> Array:
        """A boolean array (jumps, states, states) of where each jump operator can be nonzero.

        For a bath it marks the elements of X, and so the blocks of H that the bath connects.
        """
        return self.jumps.patterns

    @property
    def spins(self) -> Array | None:
        """An array of +1 (up) or −1 (down) for each orbital, or None unless all spins are known.

        The spin is read from the orbital's name. If that holds several marks, the last one counts.
        """
        marks_by_orbital = [list(_SPIN_MARK.finditer(name)) for name in self.hamiltonian.orbitals]
        if not all(marks_by_orbital):
            return None
        return np.array([1 if marks[-1].lastgroup else -1 for marks in marks_by_orbital])

    def with_args(self, args: Mapping[str, Any] | None) -> "Device":
        """Give other arguments to the device's QuTiP coefficients and Python functions.

        Args:
            args: {name: value} for the arguments to set. Any others keep their values.

        Returns:
            A new device, or this one if `args` is empty or None. The original is not changed.
        """
        if not (args := _checked_args(args)):
            return self
        device = copy.copy(self)
        device._args = {**self._args, **args}
        device.leads = tuple(lead.with_args(device._args) for lead in self.leads)
        # Drop the cached system and read the input again, so that any error shows here.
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
        # Adding 0j turns −0 into 0, whose bytes differ.
        entries = np.round(annihilators.ravel()[places], _FINGERPRINT_DECIMALS) + 0j
        digest = sha256(repr(annihilators.shape).encode() + places.astype("<i8").tobytes())
        digest.update(entries.tobytes())
        return digest.hexdigest()

    def state_warnings(self, rows: Array, columns: Array, elements: Array) -> list[str]:
        """Check whether some states of the system show that the model itself is inadequate.

        A plain device has no such check. A model may have one, as the molecule does for the
        truncation of its vibration. The solvers apply it to their results themselves.

        Args:
            rows: the row of each known element of ρ, as an array of shape (elements,).
            columns: the column of each, of the same shape.
            elements: ρ[rows, columns] at each time, of shape (times, elements).

        Returns:
            A sentence for each problem, or an empty list if there is none.
        """
        return [diagnostic.sentence for diagnostic in self._diagnose(rows, columns, elements)]

    def _diagnose(self, rows: Array, columns: Array, elements: Array) -> list[Diagnostic]:
        """Return the problems that `state_warnings` reports. A model overrides this."""
        return []

    @property
    def orbitals(self) -> dict[str, Any]:
        """A dictionary {name: annihilator as a `Qobj`}, for building `e_ops` and initial states."""
        names = self.hamiltonian.orbitals
        annihilators = self.hamiltonian.annihilators
        return {name: self._qobj(a) for name, a in zip(names, annihilators, strict=True)}

    def H(self, t: float = 0.0) -> Any:
        """Evaluate the system's Hamiltonian H_S, which does not include the leads.

        Args:
            t: the time, in the device's unit. At a jump, the result is the Hamiltonian after it.

        Returns:
            H_S(t) as a `Qobj`, in the device's unit of energy.
        """
        return self._qobj(self.hamiltonian.matrix(t))

    def _qobj(self, matrix: Array) -> Any:
        import qutip

        return qutip.Qobj(matrix, dims=[self.hamiltonian.dims] * 2)

    def __repr__(self) -> str:
        return f"Device(orbitals={list(self.hamiltonian.orbitals)}, leads={list(self.lead_names)})"


def check_device(device: Any) -> Device:
    """Return a user's argument `device`, but refuse it if it is not a `Device`."""
    if not isinstance(device, Device):
        raise InputError(f"device must be a dyn.Device, not {type(device).__name__}.")
    return device


def waveforms_of(device: Device) -> list[Waveform]:
    """Return each elementary waveform in the device once, with sums split into their parts."""
    parts = {id(part): part for waveform in whole_waveforms(device) for part in waveform.parts()}
    return list(parts.values())


def whole_waveforms(device: Device) -> list[Waveform]:
    """Return the waveforms of H, the jump operators and the leads, with sums left as they are."""
    in_leads = [waveform for lead in device.leads for waveform in (lead.mu, *lead.modulation)]
    return [*device.hamiltonian.waveforms, *device.jumps.waveforms, *in_leads]


def require_fixed_mu(lead: Lead, times: Array) -> None:
    """Refuse a lead with a pinned band if its μ changes at t = 0 or in a run over `times`.

    In the equations, a μ that changes in time shifts the lead's whole band with it.
    """
    # The absolute tolerance lets a function such as sin(t) pass, which is not quite 0 at `BEFORE`.
    if lead.mu.motions(times) or not math.isclose(lead.mu(BEFORE), lead.mu(0.0), abs_tol=1e-200):
        raise InputError(
            f"leads.{lead.name}.band_centre pins the band, but this lead's μ moves in time. "
            "Remove band_centre so that the band follows μ, or put the bias on another lead."
        )


def nothing_coupled_error(device: Device) -> InputError:
    """Return the error for a device that is coupled to no environment at all."""
    if device.leads:
        return InputError("Every lead's gamma is zero; couple at least one lead.")
    return InputError(
        "The device has no environment: it needs at least one lead, bath or jump operator."
    )


def _lead_of_each_channel(leads: Sequence[Lead]) -> Array:
    """Return the index of each channel's lead. The channels are numbered lead by lead."""
    counts = np.array([lead.channel_count for lead in leads], int)
    return np.repeat(np.arange(len(leads)), counts)


def _checked_args(args: Any) -> dict[str, Any]:
    if not isinstance(args, Mapping | None):
        raise InputError(f'args must be a dictionary such as {{"omega": 2.0}}, not {args!r}.')
    return dict(args or {})
