"""Zero-frequency cumulants of the current."""

import math

import numpy as np

from dynamics import checks
from dynamics.accuracy.refine import DEFAULT_TOLERANCE, current_scale
from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Device
from dynamics.errors import InputError
from dynamics.grids.continuum import Continuum
from dynamics.integrators.quadrature import integrate_over_energy
from dynamics.limits import MAX_CUMULANT
from dynamics.methods import check_method, tiers
from dynamics.results.observables import announce, provenance
from dynamics.results.steady import Cumulants, SteadyState
from dynamics.solvers.steady import Stationary, SteadyJob


def cumulants(
    device: Device,
    method: str = "scba",
    order: int = 3,
    at: float | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Cumulants:
    """C_n = ⟨⟨Nⁿ⟩⟩/t at long times, for the number N of electrons that leave each lead.

    Args:
        device: its parameters are taken after every waveform has ended, or at the time `at`.
        method: "markov", "born", "scba", "heom2", or "exact" (Levitov–Lesovik).
        order: the highest n.
        tolerance: the numerical error allowed in C_n, relative to the largest C_n or C_2.
    """
    return announce(CountingJob(device, method, order, at, tolerance).solve())


class CountingJob:
    def __init__(
        self, device: Device, method: str, order: int, at: float | None, tolerance: float
    ) -> None:
        if tiers(check_method(method)) > 2:
            raise InputError(
                f"QuTiP's HEOMSolver cannot count, so '{method}' has no cumulants. Use 'heom2'."
            )
        self._wanted = checks.whole("The order of the cumulants", order, least=1, most=MAX_CUMULANT)
        self._order = max(order, 2)
        self._job = SteadyJob(device, method, at, tolerance)

    def solve(self) -> Cumulants:
        job = self._job
        compute = self._levitov_lesovik if job.space.method == "exact" else self._perturb
        refined = job.refined(compute, self._scales)
        values, names = refined.fine.extra, job.device.lead_names
        noise = max(
            3 * np.abs(values - refined.coarse.extra)[:, 0].max(), 1e-12 * job.scales.coupling
        )
        shared = provenance(job.result(refined), SteadyState)
        shared["warnings"] += self._warnings(values)
        if job.space.method != "exact" and self._is_cold_and_unbiased():
            shared["trust"] += " Below Γ in kT and 10 Γ in bias, C2 can be off by 40% or more."
        scaled = (values[:, : self._wanted] * job.device.units.per_energy).tolist()
        return Cumulants(
            **shared,
            cumulants=dict(zip(names, scaled, strict=True)),
            fano={
                name: float(c[1] / abs(c[0])) if abs(c[0]) > noise else math.nan
                for name, c in zip(names, values, strict=True)
            },
        )

    def _scales(self, level: Stationary) -> Array:
        largest = np.abs(level.extra).max(axis=0)
        floor = current_scale(largest[1], self._job.scales.coupling, self._job.tolerance)
        return np.maximum(largest, floor)

    def _is_cold_and_unbiased(self) -> bool:
        snapshot = self._job.snapshot
        kT = min(lead.kT for lead in snapshot.device.leads)
        return bool(np.ptp(snapshot.mu) < 10 * snapshot.coupling and kT < snapshot.coupling)

    def _warnings(self, values: Array) -> list[str]:
        snapshot, method = self._job.snapshot, self._job.space.method
        warnings = []
        if method == "scba" and self._is_cold_and_unbiased():
            warnings.append(
                "The noise of 'scba' is poor when the bias is below about 10 Γ and kT is below Γ, "
                "as here: it can be several times too large. Use 'heom2' for cumulants."
            )
        if values[:, 1].min() < -1e-9 * snapshot.coupling:
            warnings.append(
                f"'{method}' gives a negative noise C2. This is a failure of the approximation."
            )
        return warnings

    def _perturb(self, level: Stationary) -> Array:
        # Counting acts from the right alone, so the corrections to the state are not Hermitian.
        solve = level.equations.resolvent(0.0)
        return np.array([self._one_lead(level, lead, solve) for lead in range(len(level.grids))])

    def _one_lead(self, level: Stationary, lead: int, solve: LinearMap) -> list[float]:
        """Perturbation theory in λ = iχ for the eigenvalue of A(λ) that leaves zero."""
        equations, modes, space = level.equations, level.modes, self._job.space
        sign = modes.sign * (modes.lead == lead)
        # A(λ) = A + (cosh λ − 1)·even + sinh λ·odd exactly, so λ = ±1 gives all its derivatives.
        forward, backward = (equations.counted(np.exp(-sign * step)) for step in (1.0, -1.0))
        diagonal = np.flatnonzero(space.rows == space.columns)
        states, images, found = [level.state], [], [0.0]
        for n in range(1, self._order + 1):
            plus, minus = forward.derivative(states[-1]), backward.derivative(states[-1])
            even = (plus + minus - 2 * equations.derivative(states[-1])) / (2 * math.cosh(1) - 2)
            images.append((even, (plus - minus) / (2 * math.sinh(1))))
            source = np.sum(
                [math.comb(n, m) * images[n - m][m % 2] for m in range(1, n + 1)], axis=0
            )
            found.append(source[diagonal].sum().real)
            if n < self._order:
                known = sum(math.comb(n, m) * found[m] * states[n - m] for m in range(1, n + 1))
                states.append(solve(source - known))
        return found[1:]

    def _levitov_lesovik(self, level: Stationary) -> Array:
        snapshot = self._job.snapshot
        continuum, lead = Continuum(snapshot, level.accuracy), snapshot.device.channel_lead

        def integrand(omega: float) -> Array:
            rows = snapshot.channels * np.sqrt(np.abs(continuum.shapes(omega)))[lead, None]
            S = np.eye(lead.size) - 1j * rows @ continuum.green_function(omega) @ rows.conj().T
            filling = continuum.fillings(omega)[lead]
            return np.array([self._counted(S, filling, lead == x) for x in range(len(level.grids))])

        bounds = (continuum.mu - 40 * continuum.kT).min(), (continuum.mu + 40 * continuum.kT).max()
        if bounds[0] == bounds[1]:
            return np.zeros((len(level.grids), self._order))
        h = snapshot.device.hamiltonian.one_body(snapshot.t)
        peaks = [(z.real, -z.imag) for z in np.linalg.eigvals(h - 0.5j * snapshot.gamma())]
        features, unit = continuum.features() + peaks, bounds[1] - bounds[0]
        return integrate_over_energy(integrand, features, bounds, unit, level.accuracy / 10)

    def _counted(self, S: Array, filling: Array, own: Array) -> list[float]:
        """The λ-derivatives of ln det M, M = 1 + f (S† e^{−λP} S e^{λP} − 1), with P the lead."""
        P = np.diag(own * 1.0)
        Q = S.conj().T @ P @ S
        sides = filling[:, None] * (P - Q @ P), filling[:, None] * (Q - Q @ P)
        M = [sides[0] + (-1) ** n * sides[1] for n in range(1, self._order + 1)]
        # M·G = M' by Leibniz's rule gives the derivatives of G = M⁻¹M', whose trace is (ln det M)'.
        G: list[Array] = []
        for n in range(self._order):
            G.append(M[n] - sum(math.comb(n, m) * M[m - 1] @ G[n - m] for m in range(1, n + 1)))
        return [g.trace().real for g in G]
