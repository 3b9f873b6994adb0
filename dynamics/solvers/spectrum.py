"""The matrix φ(ω) = iG^r(ω) of the steady state, and the spectral function."""

import math
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.refine import DEFAULT_TOLERANCE
from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.grids.continuum import Continuum
from dynamics.hierarchy.equations import Hierarchy
from dynamics.hierarchy.many_body import ManyBodySpace
from dynamics.hierarchy.operators import SystemOperators
from dynamics.integrators.response import frequency_response
from dynamics.limits import require_memory
from dynamics.methods import check_method, tiers
from dynamics.results.observables import announce, by_name, provenance
from dynamics.results.spectrum import Spectrum
from dynamics.solvers.steady import Stationary, SteadyJob


def spectral_function(
    device: Device,
    omega: Any,
    method: str = "scba",
    at: float | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Spectrum:
    """φ_μν(ω) = Tr[a_μ U(ω) {a†_ν, ρ}] in the steady state, and A_μ = Re φ_μμ/π.

    Args:
        device: its parameters are taken after every waveform has ended, or at the time `at`.
        omega: the energies.
        method: "scba", "heom2" or "exact".
        tolerance: the numerical error allowed, relative to the largest |φ|.
    """
    return announce(SpectrumJob(device, omega, method, at, tolerance).solve())


def why_no_spectrum(method: str) -> str | None:
    if tiers(check_method(method)) == 2:
        return None
    reason = (
        "its lines have no width" if tiers(method) == 1 else "it is not built for QuTiP's tiers"
    )
    return f"'{method}' has no spectral function: {reason}. Use 'scba', 'heom2' or 'exact'."


class SpectrumJob:
    def __init__(
        self, device: Device, omega: Any, method: str, at: float | None, tolerance: float
    ) -> None:
        if reason := why_no_spectrum(method):
            raise InputError(reason)
        self._omega = checks.axis("omega", omega)
        self._job = SteadyJob(device, method, at, tolerance, energies=self._omega)
        size = 80.0 * self._omega.size * len(device.hamiltonian.orbitals) ** 2
        require_memory(size, f"φ(ω) at {self._omega.size:,} energies", "Ask for fewer.")

    def solve(self) -> Spectrum:
        job = self._job
        refined = job.refined(self._phi, lambda level: np.abs(level.extra).max())
        phi = refined.fine.extra
        spectra = np.diagonal(phi, axis1=1, axis2=2).real / math.pi
        shared = provenance(job.result(refined))
        if spectra.min() < -2 * refined.error * np.abs(phi).max() - 1e-12 * spectra.max():
            shared["warnings"].append(
                f"'{job.space.method}' gives a negative spectral function, down to "
                f"{spectra.min():.3g}. This is a failure of the approximation, not of the numerics."
            )
        names = job.device.hamiltonian.orbitals
        return Spectrum(**shared, omega=self._omega, A=by_name(names, spectra), phi=phi)

    def _phi(self, level: Stationary) -> Array:
        job = self._job
        if not isinstance(job.space, ManyBodySpace):
            continuum = Continuum(job.snapshot, level.accuracy)
            return np.array([1j * continuum.green_function(omega) for omega in self._omega])
        annihilators = job.device.hamiltonian.annihilators
        return np.stack([self._column(job.space, level, a.conj().T) for a in annihilators], axis=2)

    def _column(self, space: ManyBodySpace, level: Stationary, creator: Array) -> Array:
        """Propagate a†·(ρ, −φ_j, φ_jk) + (ρ, φ_j, φ_jk)·a† as an operator of odd parity.

        For `scba` the propagator is U(ω), which has one tier, and acts on ρ alone.
        """
        snapshot, even, steady = self._job.snapshot, space.sectors, level.equations
        assert isinstance(steady, Hierarchy)
        tiers = steady.split(steady.leave(level.state))[: 3 if even.exchange else 1]
        pattern = np.abs(creator)
        masks = [
            tier.label_matrices(np.ones(tier.size), even.families**n)
            for n, tier in enumerate(even.tiers[: len(tiers)])
        ]
        seeds = [pattern @ mask + mask @ pattern > 0 for mask in masks]
        odd = space.sectors_from(seeds, 2 if even.exchange else 1, odd=True)
        frame = SystemOperators(odd, snapshot.H, snapshot.channel_operators, True)
        equations = Hierarchy(frame, level.modes, snapshot.mu, level.accuracy)
        start = np.zeros(equations.size, dtype=complex)
        for n, (tier, part) in enumerate(zip(tiers, equations.split(start), strict=False)):
            left, right = even.products_into(odd, n, creator)
            part[:] = ((right + (-1) ** n * left) @ tier.reshape(len(tier), -1)).reshape(part.shape)
        top, scale = odd.tiers[0], equations.scale
        traces = snapshot.device.hamiltonian.annihilators[:, top.column, top.row]

        def resolvent(shift: complex) -> LinearMap:
            solve = equations.resolvent(shift)
            return lambda b: solve(b * scale) / scale

        return frequency_response(
            resolvent,
            equations.enter(start) / scale,
            lambda y: traces @ frame.rotate(0, y[: top.size], False),
            -1j * self._omega,
            level.accuracy / 10,
            sharp=(-1j * snapshot.mu).tolist(),
        )
