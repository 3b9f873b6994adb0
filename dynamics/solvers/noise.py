"""The spectrum of the currents' fluctuations in the steady state."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.solution import Answer, Magnitudes
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.device.device import Device
from dynamics.grids.basis import LeadsApart
from dynamics.hierarchy.observables import current_floor
from dynamics.progress import Progress
from dynamics.questions.steady import Response
from dynamics.results.noise import Noise
from dynamics.solvers.describe import announce, with_shapes
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.frequencies import noise_spectra


def noise(
    device: Device,
    omega: Any,
    method: str = "scba",
    at: float | None = None,
    *,
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> Noise:
    """Return the spectra of the fluctuations of the currents in the steady state.

    For the leads α and β, the symmetrized spectrum is S_αβ(ω) = ∫dt e^{iωt} ⟨{δI_α(t), δI_β(0)}⟩.
    So Poissonian noise has S_αα(0) = 2eI.

    Args:
        device: the system and its leads.
        omega: the frequencies, as energies ħω in the device's unit.
        method: the approximation, as in `evolve`.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        tolerance: the error allowed, relative to the largest S at each ω.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A result with the arrays `S[lead, lead]` over `omega`, which are complex between two
        different leads. If the device has `units` they are in e·nA, which is 1.602e-28 A²/Hz.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=0, gamma=0.1, kT=0.1, bias=10)  # Its current is 0.05.
        >>> print(f"{dyn.noise(level, [0], 'markov').S['L', 'L'][0]:.3f}")  # half of 2eI
        0.050
    """
    with Progress(progress) as bar:
        job = NoiseJob(device, omega, method, at, tolerance, max_tier=max_tier, progress=bar)
        return announce(job.solve())


class NoiseJob(SteadyJob):
    def __init__(
        self,
        device: Device,
        omega: Any,
        method: str,
        at: float | None,
        tolerance: float | None,
        **options: Any,
    ) -> None:
        self._omega = omega = checks.axis("omega", omega)
        response = Response(
            partial(noise_spectra, omega=omega),
            self._magnitudes,
            energies=omega,
            is_krylov=True,
            leads_apart=LeadsApart.BY_MODES,
        )
        super().__init__(device, method, at, tolerance, response=response, **options)

    def describe(self, found: Answer) -> Noise:
        question, spectra = self.question, found.values["response"]
        device, errors = question.request.device, found.uncertainties["response"]
        errors = np.maximum(errors.reshape(spectra.shape), question.observables.rounding[0])
        of_single_leads = (np.einsum("waa->wa", x).real for x in (spectra, errors))
        diagnostics = evidence.noise_diagnostics(question, *of_single_leads)
        unit = device.units.current_per_energy
        pairs = product(device.lead_names, repeat=2)
        columns = zip(pairs, spectra.reshape(self._omega.size, -1).T * unit, strict=True)
        S = {(a, b): np.array(values.real if a == b else values) for (a, b), values in columns}
        return Noise(
            **self.response_fields(found, diagnostics, "noise"),
            uncertainty={"S": with_shapes(S, errors.reshape(self._omega.size, -1).T * unit)},
            omega=self._omega,
            S=S,
        )

    def _magnitudes(self, sizes: Array, _: float) -> Magnitudes:
        question = self.question
        rows = sizes.reshape(self._omega.size, -1)  # (frequency, pair of leads)
        least = current_floor(question.scales.coupling, question.request.tolerance)
        floor = np.full(sizes.size, max(sizes.max(), least))
        return Magnitudes(np.repeat(rows.max(axis=1), rows.shape[1]), floor, floor)
