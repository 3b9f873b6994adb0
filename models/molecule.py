"""A level coupled to a vibration, as a device that knows when it has too few states."""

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
    RINGING,
    Basis,
    Setting,
    basis_for_short_runs,
    fock_basis,
    ringing_error,
    smallest_basis,
    thermal_quanta,
    truncation_error,
)

_NOTICEABLE = 2e-3
_STRONGEST = 20.0  # coupling over frequency; the Franck–Condon factor is then e^-400


class Molecule(Device):
    """The resonant `level` with a vibration. `vibration` is its b, and `quanta` its b†b."""

    def __init__(
        self, level: Device, frequency: Any, coupling: Any, damping: Any, levels: int | None
    ) -> None:
        given = {"frequency": frequency, "coupling": coupling, "damping": damping}
        frequency, coupling, damping = (
            checks.real(name, convert(name, x, "energy", level.units) if isinstance(x, str) else x)
            for name, x in given.items()
        )
        checks.real("damping, a rate,", damping, least=0)
        g = coupling / checks.positive("frequency", frequency)
        checks.real("coupling/frequency", g, least=-_STRONGEST, most=_STRONGEST)
        energy = level.hamiltonian.waveforms[0]
        self._settings = _settings(level, energy, frequency, damping)
        moves = not all(isinstance(x, Constant) for x in waveforms_of(level))
        self._basis, notes = _basis(g, levels, self._settings, moves)

        size = len(self._basis.number)
        a = qutip.tensor(qutip.destroy(2), qutip.qeye(size))
        b, self.quanta = (
            qutip.tensor(qutip.qeye(2), qutip.Qobj(matrix))
            for matrix in (self._basis.lowering, self._basis.number)
        )
        self.vibration, n = b, a.dag() * a
        H = coupling * (b + b.dag()) * n + frequency * self.quanta
        H = H + energy.value * n if isinstance(energy, Constant) else [H, [n, energy]]
        # It relaxes to the bottom of the well that it is in, and so to a thermal state.
        lowering = b + g * n
        heat = thermal_quanta(frequency, sum(lead.kT for lead in level.leads) / 2)
        c_ops = [
            math.sqrt(damping * (heat + 1)) * lowering,
            math.sqrt(damping * heat) * lowering.dag(),
        ]
        leads = [
            Lead(x.name, a, x.modulation, x.kT, x.mu, bandwidth=getattr(x.band, "width", None))
            for x in level.leads
        ]
        super().__init__(H, leads, {"dot": a}, c_ops)
        self.units, self.notes = level.units, level.notes + notes

    def _basis_fingerprint(self) -> str:
        """Unless they are Fock states, the vibration's states also depend on the coupling."""
        entries = np.round(self._basis.lowering, 10) + 0.0
        return super()._basis_fingerprint() + sha256(entries.tobytes()).hexdigest()

    def _diagnose(self, rows: Array, columns: Array, elements: Array) -> list[Diagnostic]:
        size, vectors = len(self._basis.number), self._basis.wells[1]
        populations = np.zeros((len(elements), 2, size))
        for well in (0, 1):
            own = (rows // size == well) & (columns // size == well)
            weights = vectors[well][rows[own] % size] * vectors[well][columns[own] % size]
            populations[:, well] = elements[:, own].real @ weights
        if (error := truncation_error(self._basis, self._settings, populations)) > _NOTICEABLE:
            return [Kind.TOO_FEW_LEVELS(levels=size, share=float(error))]
        changes = np.ptp(populations, axis=0).max() > 1e-9
        if changes and ringing_error(self._basis, self._settings[0], populations[0]) > 10 * RINGING:
            enough = len(basis_for_short_runs(self._basis.g).number)
            return [Kind.TOO_FEW_LEVELS_FOR_STEPS(levels=size, enough=enough)]
        return []


def _basis(
    g: float, levels: int | None, settings: list[Setting], moves: bool
) -> tuple[Basis, list[str]]:
    if levels is not None:
        if not isinstance(levels, int | np.integer) or not 2 <= levels <= MAX_STATES // 2:
            raise InputError(
                f"levels must be a whole number of at least 2 and at most {MAX_STATES // 2}, or "
                f"None to have it chosen, not {levels!r}."
            )
        return fock_basis(g, int(levels)), []
    notes = []
    if (basis := smallest_basis(g, _bracketed(settings), moves)) is None:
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


def _bracketed(settings: list[Setting]) -> tuple[Setting, ...]:
    """With each bias replaced by its neighbours on a coarse grid, which misses round numbers.

    The devices that a derivative with respect to the bias compares then share their basis.
    """
    moved = []
    for setting in settings:
        step = setting.frequency / math.pi
        below = math.floor(setting.bias / step - 0.5) + 0.5
        moved += [setting._replace(bias=(below + up) * step) for up in (0, 1)]
    return tuple(sorted(set(moved), key=lambda setting: -abs(setting.bias)))


def _settings(level: Device, energy: Waveform, frequency: float, damping: float) -> list[Setting]:
    """The extremes that the parameters reach."""
    left, right = level.leads
    gamma = max(_extremes(left.modulation[0])), max(_extremes(right.modulation[0]))
    return [
        Setting(level_energy, 2 * mu, gamma, (left.kT, right.kT), frequency, damping)
        for level_energy, mu in product(_extremes(energy), _extremes(left.mu))
    ]


def _extremes(waveform: Waveform) -> set[float]:
    """Over all time; a Python function is sampled from 1e-3 to 1e4, as far as it can be."""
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
        with suppress(InputError):  # it need be defined only during the run
            values.append(float(waveform(t)))
    return {min(values, default=0.0), max(values, default=0.0)}
