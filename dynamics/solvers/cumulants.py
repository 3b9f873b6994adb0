"""Zero-frequency cumulants of the current."""

from functools import partial
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.solution import UNKNOWN, Answer, Magnitudes
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.device.device import Device
from dynamics.grids.basis import LeadsApart
from dynamics.hierarchy.observables import current_floor
from dynamics.limits import MAX_CUMULANT
from dynamics.methods import Refinement
from dynamics.questions.steady import Response
from dynamics.results.steady import Cumulants
from dynamics.solvers.describe import announce, with_shapes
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
    """Return the steady state with the counting statistics of the electrons that leave each lead.

    If N electrons have left a lead after a long time t, its cumulants are C_n = ⟨⟨Nⁿ⟩⟩/t. So C_1 is
    the current, 2·C_2 the noise at zero frequency, and C_2/|C_1| the Fano factor.

    Args:
        device: the system and its leads.
        method: as in `evolve`. Here "exact" is the formula of Levitov and Lesovik.
        order: the highest n.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        tolerance: the error allowed in C_n, relative to the largest C_n or C_2.
        max_tier: the deepest tier that "converged" may try; 12 by default.

    Returns:
        A `SteadyState` that also has `cumulants[lead]`, the list [C_1, C_2, …] in the unit of the
        current, and `fano[lead]`, which is NaN where no current flows.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=0, gamma=0.1, kT=0.1, bias=10)
        >>> print(f"{dyn.cumulants(level, 'markov').fano['L']:.2f}")  # two equal barriers
        0.50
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
            partial(cumulants_of, order=self._order),
            self._magnitudes,
            leads_apart=LeadsApart.BY_MODES,
        )
        super().__init__(device, method, at, tolerance, response=response, **options)

    def describe(self, found: Answer) -> Cumulants:
        question, device = self.question, self.question.request.device
        values = found.values["response"].real
        errors = found.uncertainties["response"].reshape(values.shape)
        errors = np.maximum(errors, question.observables.rounding[0])
        errors[:, 0] = np.maximum(
            errors[:, 0], np.abs(values[:, 0].sum()) * question.space.conserves_charge
        )
        least_current = np.maximum(
            np.where(errors[:, 0] < UNKNOWN, 3 * errors[:, 0], 0), 1e-12 * question.scales.coupling
        )
        if question.refinement is not Refinement.GRIDS and question.snapshot.in_equilibrium:
            least_current = np.maximum(
                least_current, question.request.tolerance * question.observables.floor
            )
        current = np.where(np.abs(values[:, 0]) > least_current, np.abs(values[:, 0]), np.nan)
        fano = dict(zip(device.lead_names, (values[:, 1] / current).tolist(), strict=True))
        wanted, unit = slice(self._wanted), device.units.current_per_energy
        cumulants = dict(zip(device.lead_names, (values[:, wanted] * unit).tolist(), strict=True))
        diagnostics = evidence.noise_diagnostics(question, values[:, 1], errors[:, 1])
        shared = self.steady_fields(found, diagnostics)
        shared["uncertainty"] |= {
            "cumulants": with_shapes(cumulants, errors[:, wanted] * unit),
            "fano": with_shapes(
                fano, (errors[:, 1] + np.abs(values[:, 1]) * errors[:, 0] / current) / current
            ),
        }
        return Cumulants(**shared, cumulants=cumulants, fano=fano)

    def _magnitudes(self, sizes: Array, _: float) -> Magnitudes:
        """Of each order: the largest among the leads, or C2."""
        question, largest = self.question, sizes.reshape(-1, self._order).max(axis=0)
        own = np.resize(np.maximum(largest, largest[1]), sizes.size)
        floor = np.maximum(own, current_floor(question.scales.coupling, question.request.tolerance))
        return Magnitudes(own, floor, floor)
