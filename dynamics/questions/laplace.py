"""The question of a run's Laplace transform."""

from typing import Any

import numpy as np

from dynamics.accuracy.question import Question, Request
from dynamics.accuracy.refine import falling_accuracies
from dynamics.accuracy.solution import Magnitudes, Resolution, Solution, Values
from dynamics.arrays import Array
from dynamics.device.device import Device, waveforms_of
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.grids.basis import LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy.backends import Backends
from dynamics.propagation.start import starting_density
from dynamics.waveforms.functions import Function


class LaplaceQuestion(Question):
    """Its "transform" has a row for each ω: the observables of s·y(s), normalized like a state."""

    title, leads_apart = "ρ(ω)", LeadsApart.BY_SPECTATORS_OF_BOTH_SIGNS

    def __init__(self, request: Request, omega: Array, initial: Any) -> None:
        snapshot, self.omega = _constant_snapshot(request.device), omega
        method = request.base_method  # 'exact' would give no ρ(ω), so it cannot stand in here
        start = starting_density(request.device, initial, method.is_one_particle)
        if start is None:
            raise InputError(
                'laplace starts from a product state: "empty", filled orbitals or a Qobj.'
            )
        super().__init__(request, method, Backends([snapshot], request.depth, start), snapshot)
        self.scales = self.space.scales([snapshot], drive=np.abs(omega).max())
        self.observables = self.observables_over([snapshot], is_still=False)
        self._start = start[self.space.rows, self.space.columns]

    def usual_accuracies(self) -> list[float]:
        return falling_accuracies(self.aim)

    def solve(self, resolution: Resolution, label: str) -> Solution:
        modes = Modes(resolution.grids, self.request.device.channel_lead)
        build = resolution.backend.builder(modes, resolution.precision or resolution.accuracy)
        equations = build(self.snapshot, True)
        y = equations.coordinates.enter(equations.coordinates.product_state(self._start))
        source = equations.derivative(0 * y)  # only 'exact' has one
        solved = (equations.resolvent(s)(s * y + source) for s in -1j * self.omega)
        return resolution.solution(Values(transform=np.array([*map(equations.observe, solved)])))

    def sizes(self, values: Values) -> Values:
        return Values(transform=self.observables.sizes(values["transform"]).max(axis=0))

    def magnitudes(self, sizes: Values) -> dict[str, Magnitudes]:
        return {"transform": self.row_magnitudes(sizes["transform"], by_lead=False)}


def _constant_snapshot(device: Device) -> Snapshot:
    if any(
        isinstance(waveform, Function) or any(m.stop > 0 for m in waveform.motions(np.zeros(1)))
        for waveform in waveforms_of(device)
    ):
        raise InputError("laplace needs parameters that are constant from t = 0 on; use evolve.")
    return Snapshot(device, 0.0)
