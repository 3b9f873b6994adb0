"""The matrix φ(ω) = iG^r(ω) of the steady state, and the spectral function."""

import math
from functools import partial
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.solution import UNKNOWN, Answer, Magnitudes
from dynamics.assessment import evidence
from dynamics.device.device import Device, check_device
from dynamics.diagnostics import Kind
from dynamics.errors import InputError
from dynamics.grids.basis import LeadsApart
from dynamics.limits import require_memory
from dynamics.methods import Lack, method_named
from dynamics.progress import Progress
from dynamics.questions.steady import Response
from dynamics.results.spectrum import Spectrum
from dynamics.solvers.describe import (
    announce,
    by_name,
    with_shapes,
)
from dynamics.solvers.steady import SteadyJob
from dynamics.stationary.green import green_function


def spectral_function(
    device: Device,
    omega: Any,
    method: str = "scba",
    at: float | None = None,
    *,
    tolerance: float | None = None,
    max_tier: int | None = None,
    progress: bool = False,
) -> Spectrum:
    """Return the spectral function of each orbital in the steady state.

    With the retarded Green's function G^r, and the propagator U(ω) of Eq. (13) of Jin et al.,
    J. Chem. Phys. 140, 244111 (2014), it is

        A_μ(ω) = Re φ_μμ(ω)/π,        φ_μν(ω) = i G^r_μν(ω) = Tr[a_μ U(ω) {a†_ν, ρ}].

    Args:
        device: the system and its leads.
        omega: the energies, in the device's unit.
        method: as in `evolve`, except for "markov" and "born", whose levels have no width.
        at: a time at which all waveforms are frozen. By default their final values are taken.
        tolerance: the error allowed, relative to the largest |φ|.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A `Spectrum` with `A[orbital]` over `omega`, per unit of energy, and the matrix `phi`.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=0, gamma=0.5, kT=0.1)
        >>> spectrum = dyn.spectral_function(level, [0, 0.5])
        >>> spectrum.A["dot"].round(3).tolist()  # a Lorentzian of height 2/π
        [0.637, 0.318]
    """
    with Progress(progress) as bar:
        job = SpectrumJob(device, omega, method, at, tolerance, max_tier=max_tier, progress=bar)
        return announce(job.solve())


def why_no_spectrum(method: str) -> str | None:
    if Lack.SPECTRUM not in method_named(method).lacks:
        return None
    return (
        f"'{method}' has no spectral function: its lines have no width. Use 'scba', 'heom2' or "
        "'converged'."
    )


class SpectrumJob(SteadyJob):
    def __init__(
        self,
        device: Device,
        omega: Any,
        method: str,
        at: float | None,
        tolerance: float | None,
        **options: Any,
    ) -> None:
        if reason := why_no_spectrum(method):
            raise InputError(reason)
        self._omega = omega = checks.axis("omega", omega)
        size = 80.0 * omega.size * len(check_device(device).hamiltonian.orbitals) ** 2
        require_memory(size, f"φ(ω) at {omega.size:,} energies", "Ask for fewer.")
        computed = partial(green_function, omega=omega)
        response = Response(
            computed,
            lambda sizes, _: Magnitudes(*[np.full(sizes.size, sizes.max())] * 3),
            is_curve=True,
            energies=omega,
            is_krylov=True,
            leads_apart=LeadsApart.NOT,
        )
        super().__init__(device, method, at, tolerance, response=response, **options)

    def describe(self, found: Answer) -> Spectrum:
        """Return the spectral functions A = Re φ/π, from the diagonal of the solved φ = i G^r."""
        names, phi = self.question.request.device.hamiltonian.orbitals, found.values["response"]
        spectra = np.diagonal(phi, axis1=1, axis2=2).real / math.pi
        errors = found.uncertainties["response"][:: len(names) + 1] / math.pi
        error = 0.0 if found.error == UNKNOWN else errors.max()
        unit = self.question.request.device.units.energy
        diagnostics = evidence.coarse_spectrum(
            self._omega, np.diagonal(phi, axis1=1, axis2=2), unit
        )
        if (lowest := float(spectra.min())) < -2 * error - 1e-12 * spectra.max():
            name = self.question.request.method.name
            diagnostics.append(Kind.NEGATIVE_SPECTRUM(method=name, lowest=lowest))
        A = by_name(names, spectra)
        return Spectrum(
            **self.response_fields(found, diagnostics),
            uncertainty={"A": with_shapes(A, errors)},
            omega=self._omega,
            A=A,
            phi=phi,
        )
