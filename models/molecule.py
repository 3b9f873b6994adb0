"""A level that is coupled to a vibration, as a device that knows when it has too few states.

    H = ε n + frequency b†b + coupling n (b + b†)

The vibration has infinitely many states. `vibration.py` chooses a few of them from the extremes
that the device's parameters reach, and each result is then checked against that choice.
"""

import math
from contextlib import suppress
from hashlib import sha256
from itertools import product
from typing import Any

import numpy as np
import qutip

from dynamics import Device, Function, InputError, Lead, checks
from dynamics.arrays import Array
from dynamics.device.device import waveforms_of
from dynamics.diagnostics import Diagnostic, Kind
from dynamics.inputs.quantities import convert
from dynamics.limits import MAX_STATES
from dynamics.waveforms.base import BEFORE, Constant, Waveform
from models.vibration import (
    ALLOWED_RINGING_ERROR,
    Basis,
    Setting,
    basis_for_short_runs,
    fock_basis,
    ringing_error,
    smallest_basis,
    thermal_quanta,
    truncation_error,
)

# A result warns of errors from its basis above these. They are larger than the errors for which a
# basis is chosen, so that the default choice does not warn of itself.
_NOTICEABLE_TRUNCATION = 2e-3
_NOTICEABLE_RINGING = 10 * ALLOWED_RINGING_ERROR
_STRONGEST = 20.0  # coupling over frequency; the Franck–Condon factor is then e^−400


class Molecule(Device):
    """The resonant `level` with a vibration; `vibrating_molecule` explains the other arguments.

    Attributes:
        vibration: the vibration's annihilator b, as a QuTiP operator on the whole molecule.
        quanta: its number of quanta b†b, likewise.
    """

    def __init__(
        self, level: Device, frequency: Any, coupling: Any, damping: Any, levels: int | None
    ) -> None:
        def as_energy(name: str, value: Any) -> float:
            if isinstance(value, str):
                value = convert(name, value, "energy", level.units)
            return checks.real(name, value)

        frequency = as_energy("frequency", frequency)
        coupling = as_energy("coupling", coupling)
        damping = as_energy("damping", damping)
        checks.real("damping, a rate,", damping, least=0)
        g = coupling / checks.positive("frequency", frequency)
        checks.real("coupling/frequency", g, least=-_STRONGEST, most=_STRONGEST)
        energy = level.hamiltonian.waveforms[0]
        self._settings = _extreme_settings(level, energy, frequency, damping)
        moves = not all(isinstance(waveform, Constant) for waveform in waveforms_of(level))
        self._basis, notes = _chosen_basis(g, levels, self._settings, moves)

        a = qutip.tensor(qutip.destroy(2), qutip.qeye(self._basis.size))
        b = qutip.tensor(qutip.qeye(2), qutip.Qobj(self._basis.lowering))
        n = a.dag() * a
        self.vibration = b
        self.quanta = qutip.tensor(qutip.qeye(2), qutip.Qobj(self._basis.number))
        H = coupling * (b + b.dag()) * n + frequency * self.quanta
        H = H + energy.value * n if isinstance(energy, Constant) else [H, [n, energy]]
        # The vibration relaxes to the bottom of the well that it is in, and so to a thermal state.
        lowering = b + g * n
        thermal = thermal_quanta(frequency, sum(lead.kT for lead in level.leads) / 2)
        c_ops = [
            math.sqrt(damping * (thermal + 1)) * lowering,
            math.sqrt(damping * thermal) * lowering.dag(),
        ]
        leads = []
        for lead in level.leads:
            bandwidth = getattr(lead.band, "width", None)
            leads.append(Lead(lead.name, a, lead.modulation, lead.kT, lead.mu, bandwidth=bandwidth))
        super().__init__(H, leads, {"dot": a}, c_ops)
        self.units = level.units
        self.notes = level.notes + notes

    def _basis_fingerprint(self) -> str:
        """Return a text that differs between two molecules unless they have the same states.

        Except for Fock states, those depend on the coupling, and not only on their number.
        """
        entries = np.round(self._basis.lowering, 10) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
        return super()._basis_fingerprint() + sha256(entries.tobytes()).hexdigest()

    def _diagnose(self, rows: Array, columns: Array, elements: Array) -> list[Diagnostic]:
        """Return a warning if a result's ρ needs more states of the vibration than the basis has.

        `elements` has the shape (time, element), and holds ρ at these `rows` and `columns`.
        """
        basis = self._basis
        populations = self._populations(rows, columns, elements)
        error = truncation_error(basis, self._settings, populations)
        if error > _NOTICEABLE_TRUNCATION:
            return [Kind.TOO_FEW_LEVELS(levels=basis.size, share=float(error))]
        is_steady = np.ptp(populations, axis=0).max() <= 1e-9
        if is_steady:
            return []
        if ringing_error(basis, self._settings[0], populations[0]) > _NOTICEABLE_RINGING:
            enough = basis_for_short_runs(basis.g).size
            return [Kind.TOO_FEW_LEVELS_FOR_STEPS(levels=basis.size, enough=enough)]
        return []

    def _populations(self, rows: Array, columns: Array, elements: Array) -> Array:
        """Return the populations of each well's eigenstates, as (time, well, state)."""
        size = self._basis.size
        _, eigenvectors = self._basis.wells
        populations = np.zeros((len(elements), 2, size))
        for well, vectors in enumerate(eigenvectors):
            is_in_well = (rows // size == well) & (columns // size == well)
            weights = vectors[rows[is_in_well] % size] * vectors[columns[is_in_well] % size]
            populations[:, well] = elements[:, is_in_well].real @ weights
        return populations


def _chosen_basis(
    g: float, levels: int | None, settings: list[Setting], moves: bool
) -> tuple[Basis, list[str]]:
    """Return the Fock `levels` that the user asked for, or choose a basis; and any notes."""
    if levels is not None:
        if not isinstance(levels, int | np.integer) or not 2 <= levels <= MAX_STATES // 2:
            raise InputError(
                f"levels must be a whole number of at least 2 and at most {MAX_STATES // 2}, or "
                f"None to have it chosen, not {levels!r}."
            )
        return fock_basis(g, int(levels)), []
    notes = []
    basis = smallest_basis(g, _with_coarse_biases(settings), moves)
    if basis is None:
        basis = basis_for_short_runs(g)
        notes.append(
            "The vibration's steady state needs more levels than are chosen by default, so its "
            "levels serve for short runs only."
        )
    if not basis.is_fock:
        notes.append(
            "The vibration is held in the lowest states of its two wells, not in Fock states. "
            "Its operators are the device's `vibration` and `quanta`."
        )
    return basis, notes


def _with_coarse_biases(settings: list[Setting]) -> tuple[Setting, ...]:
    """Return the settings with each bias replaced by its two neighbours on a coarse grid.

    dI/dV compares devices at nearly the same bias, and those must get the same basis. The grid
    misses round numbers, so that they do not fall on two sides of one of its points. The largest
    biases come first, since those are the likeliest to rule a basis out.
    """
    neighbours = []
    for setting in settings:
        step = setting.frequency / math.pi
        below = math.floor(setting.bias / step - 0.5) + 0.5
        neighbours += [setting._replace(bias=place * step) for place in (below, below + 1)]
    return tuple(sorted(set(neighbours), key=lambda setting: -abs(setting.bias)))


def _extreme_settings(
    level: Device, energy: Waveform, frequency: float, damping: float
) -> list[Setting]:
    """Return each combination of an extreme energy and an extreme bias, at the largest widths."""
    left, right = level.leads
    gamma = (max(_extremes(left.modulation[0])), max(_extremes(right.modulation[0])))
    return [
        Setting(level_energy, 2 * mu, gamma, (left.kT, right.kT), frequency, damping)
        for level_energy, mu in product(_extremes(energy), _extremes(left.mu))
    ]


def _extremes(waveform: Waveform) -> set[float]:
    """Return the least and the largest value that a waveform ever takes.

    The length of the run is not known yet, so a Python function is sampled from t = 1e-3 to 1e4.
    """
    times = [BEFORE, 0.0]
    for part in waveform.parts():
        if isinstance(part, Function):
            times += [*np.geomspace(1e-3, 1e4, 400).tolist(), *part.edges]
        elif not isinstance(part, Constant):
            end = part.settled + (part.cycle or 0.0)
            times += np.linspace(part.settled, end, 65).tolist()
            edges = np.array(part.motions(np.array([0.0, end]))).reshape(-1, 3)[:, :2]
            times += edges[np.isfinite(edges)].tolist()
    values = []
    for t in times:
        with suppress(InputError):  # A function need only be defined during the run.
            values.append(float(waveform(t)))
    return {min(values, default=0.0), max(values, default=0.0)}
