"""Zero-frequency cumulants of the current."""

import math
from functools import partial
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.question import Answer
from dynamics.accuracy.steady import Response
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.grids.basis import LeadsApart
from dynamics.hierarchy.readings import current_floor
from dynamics.limits import MAX_CUMULANT
from dynamics.results.observables import announce, provenance
from dynamics.results.steady import Cumulants, SteadyState
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.counting import cumulants_of


def cumulants(
    device: Device,
    method: str = "scba",
    order: int = 3,
    at: float | None = None,
    *,
    tolerance: float | None = None,
    max_tier: int | None = None,
) -> Cumulants:
    """C_n = ⟨⟨Nⁿ⟩⟩/t at long times, for the number N of electrons that leave each lead.

    Args:
        device: its parameters are taken after every waveform has ended, or at the time `at`.
        method: any; "exact" is the formula of Levitov and Lesovik.
        order: the highest n.
        tolerance: the error allowed in C_n, relative to the largest C_n or C_2.
        max_tier: the deepest tier that "converged" may try.
    """
    return announce(CountingJob(device, method, order, at, tolerance, max_tier=max_tier).solve())


class CountingJob(SteadyJob):
    def __init__(
        self,
        device: Device,
        method: str,
        order: int,
        at: float | None,
        tolerance: float | None,
        **options: Any,
    ) -> None:
        self._wanted = checks.whole("The order of the cumulants", order, least=1, most=MAX_CUMULANT)
        self._order = max(order, 2)
        response = Response(
            partial(cumulants_of, order=self._order), self._scales, leads_apart=LeadsApart.BY_MODES
        )
        super().__init__(device, method, at, tolerance, response=response, **options)

    def describe(self, found: Answer) -> Cumulants:
        question, device = self.question, self.question.request.device
        values, doubt = (
            self.response(x).real.reshape(-1, self._order) for x in (found.values, found.doubt)
        )
        noise = max(3 * doubt[:, 0].max(), 1e-12 * question.scales.coupling)
        if question.is_deep and question.snapshot.in_equilibrium:
            noise = max(noise, question.request.tolerance * question.readings.floor)
        shared = provenance(self.steady(found), SteadyState)
        shared["warnings"] += self._warnings(values)
        if question.method != "exact" and not question.is_deep and self._is_cold_and_unbiased():
            shared["trust"] += " Below Γ in kT and 10 Γ in bias, C2 can be off by 40% or more."
        scaled = (values[:, : self._wanted] * device.units.per_energy).tolist()
        return Cumulants(
            **shared,
            cumulants=dict(zip(device.lead_names, scaled, strict=True)),
            fano={
                name: float(c[1] / abs(c[0])) if abs(c[0]) > noise else math.nan
                for name, c in zip(device.lead_names, values, strict=True)
            },
        )

    def _scales(self, values: Array, _: Array) -> Array:
        question = self.question
        largest = np.abs(values).reshape(-1, self._order).max(axis=0)
        floor = max(largest[1], current_floor(question.scales.coupling, question.request.tolerance))
        return np.resize(np.maximum(largest, floor), values.size)

    def _is_cold_and_unbiased(self) -> bool:
        snapshot = self.question.snapshot
        kT = min(lead.kT for lead in snapshot.device.leads)
        return bool(np.ptp(snapshot.mu) < 10 * snapshot.coupling and kT < snapshot.coupling)

    def _warnings(self, values: Array) -> list[str]:
        snapshot, method = self.question.snapshot, self.question.request.method
        warnings = []
        if method == "scba" and self._is_cold_and_unbiased():
            warnings.append(
                "The noise of 'scba' is poor when the bias is below about 10 Γ and kT is below Γ, "
                "as here: it can be several times too large. Use 'heom2' or 'converged' for it."
            )
        if values[:, 1].min() < -1e-9 * snapshot.coupling:
            warnings.append(
                f"'{method}' gives a negative noise C2. This is a failure of the approximation."
            )
        return warnings
