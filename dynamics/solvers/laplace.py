"""The solution in the Laplace domain."""

from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Answer, Pass, Question, Request, Resolution, largest
from dynamics.accuracy.refine import accuracies
from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.spaces import Spaces, scales_of
from dynamics.inputs.record import record_input
from dynamics.propagation.start import starting_density
from dynamics.results.density import Density
from dynamics.results.laplace import LaplaceSolution
from dynamics.results.observables import by_name, common_fields, delivered
from dynamics.waveforms.functions import Function


def laplace(
    device: Device,
    omega: Any,
    method: str = "scba",
    initial: Any = "empty",
    *,
    tolerance: float | None = None,
) -> LaplaceSolution:
    """ρ(ω) = ∫₀^∞ dt e^{iωt/ħ} ρ(t), from a product state, with parameters constant for t ≥ 0.

    Args:
        omega: energies, real or with a positive imaginary part. At 0 the steady state has its pole.
        initial: "empty", a list of filled orbitals, or a QuTiP state.
        tolerance: the error allowed in ω·ρ(ω).
    """
    question = _LaplaceQuestion(Request(device, method, tolerance), _frequencies(omega), initial)
    require_room(question)
    return delivered(question, question.describe)


class _LaplaceQuestion(Question):
    """The values are those of s·y(s), which is normalized like a state."""

    title, leads_apart = "ρ(ω)", LeadsApart.BY_SPECTATORS_OF_BOTH_SIGNS

    def __init__(self, request: Request, omega: Array, initial: Any) -> None:
        self.request, self.snapshot, self._omega = (
            request,
            _constant_snapshot(request.device),
            omega,
        )
        # 'exact' would give no ρ(ω), so 'converged' does not turn to it here.
        self.method = "converged" if request.method == "converged" else request.first_method([])
        start = starting_density(request.device, initial, self.method == "exact")
        if start is None:
            raise InputError(
                'laplace starts from a product state: "empty", filled orbitals or a Qobj.'
            )
        self.spaces = Spaces([self.snapshot], request.reach, start)
        self.scales = scales_of(self.space, [self.snapshot], drive=np.abs(omega).max())
        self.set_readings([self.snapshot], False)
        self._start = start[self.space.rows, self.space.columns]
        self._input = record_input(request.device, initial=initial, **request.settings)

    def usual_accuracies(self) -> list[float]:
        return accuracies(self.aim)

    def solve(self, resolution: Resolution, label: str) -> Pass:
        modes = Modes(resolution.grids, self.request.device.channel_lead)
        build = resolution.space.builder(modes, resolution.precision or resolution.accuracy)
        equations = build(self.snapshot, True)
        y = equations.enter(equations.product_state(self._start))
        source = equations.derivative(0 * y)  # only 'exact' has one
        solved = (equations.resolvent(s)(s * y + source) for s in -1j * self._omega)
        values = np.array([equations.observe(x) for x in solved])
        return resolution.giving(values)

    def size(self, change: Array, values: Array) -> float:
        return largest(change, self.readings.scales(values))

    def describe(self, found: Answer) -> LaplaceSolution:
        device, space = self.request.device, self.space
        values = found.values / (-1j * self._omega[:, None]) * device.units.hbar
        currents, densities = np.split(values, [len(device.leads)], axis=1)
        occupations = space.occupations_of(densities) + 1j * space.occupations_of(-1j * densities)
        density = Density(device.hamiltonian.dims, space.rows, space.columns, densities)
        return LaplaceSolution(
            **common_fields(self, found, [self.snapshot], [], self._input),
            omega=self._omega,
            current=by_name(device.lead_names, currents * device.units.per_energy),
            occupation=by_name(device.hamiltonian.orbitals, occupations),
            density=None if self.method == "exact" else density,
        )


def _constant_snapshot(device: Device) -> Snapshot:
    if any(
        isinstance(waveform, Function) or any(m.stop > 0 for m in waveform.motions(np.zeros(1)))
        for waveform in waveforms_of(device)
    ):
        raise InputError("laplace needs parameters that are constant from t = 0 on; use evolve.")
    return Snapshot(device, 0.0)


def _frequencies(given: Any) -> Array:
    omega = checks.axis("omega", np.real(given)) + 1j * checks.axis("omega", np.imag(given))
    if (omega == 0).any() or (omega.imag < 0).any():
        raise InputError(
            "omega must not be 0, where ρ(ω) has the pole of the steady state, nor lie below the "
            "real axis. Leave 0 out, or add a small positive imaginary part."
        )
    return omega
