"""SCBA as the paper writes it: the propagator U(ω), and the steady state as an integral over ω.

Nothing here uses a fit of the Fermi function, which makes it a check on everything that does.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.refine import DEFAULT_TOLERANCE, accuracies, observed_distance, refine
from dynamics.arrays import Array
from dynamics.device.device import Device, check_device
from dynamics.grids.continuum import Continuum
from dynamics.hierarchy.many_body import ManyBodySpace
from dynamics.hierarchy.operators import SystemOperators
from dynamics.hierarchy.top_tier import TopTier
from dynamics.integrators.quadrature import integrate_over_energy
from dynamics.limits import require_memory
from dynamics.results.observables import announce, provenance
from dynamics.results.steady import CrossCheck, SteadyState
from dynamics.solvers.steady import SteadyJob, describe_steady, settled_snapshot


def propagator(device: Device, omega: Any, at: float | None = None) -> list[Any]:
    """U(ω) = [i(L − ω) + Σ(ω)]⁻¹ as a QuTiP superoperator for each energy in `omega`.

    It acts on operators of odd parity, such as a†ρ, and gives zero on even ones. The parameters are
    taken after every waveform has ended, or at the time `at`.
    """
    import qutip

    snapshot, omega = settled_snapshot(check_device(device), at), checks.axis("omega", omega)
    parity, dims = device.hamiltonian.parity, device.hamiltonian.dims
    size = parity.size
    require_memory(16.0 * (omega.size + 4) * size**4, "U(ω) in full", "Ask for fewer energies.")
    space = ManyBodySpace("born", [snapshot])
    sectors = space.sectors_from([(parity[:, None] != parity)[None]], 1, odd=True)
    frame = SystemOperators(sectors, snapshot.H, snapshot.channel_operators, True)
    continuum, top = Continuum(snapshot, 1e-6), sectors.tiers[0]
    stacked = top.column * size + top.row  # QuTiP stacks the columns of an operator
    inward = frame.rotate(0, np.eye(top.size, dtype=complex), True)
    operators = []
    for energy in omega:
        kernel = frame.fold(0, continuum.sums(sectors.newest[0], frame.bohr[1] - energy))
        solved = TopTier(frame, -1j * energy, kernel).solve(inward)
        full = np.zeros((size**2, size**2), dtype=complex)
        full[np.ix_(stacked, stacked)] = frame.rotate(0, solved, False)
        operators.append(qutip.Qobj(full, dims=[[dims, dims], [dims, dims]], superrep="super"))
    return operators


def cross_check(
    device: Device, at: float | None = None, *, tolerance: float = DEFAULT_TOLERANCE
) -> CrossCheck:
    """SCBA's steady state by adaptive quadrature over ω, beside that of `steady_state`.

    With two leads whose couplings are proportional at every energy, the current also comes in its
    Landauer form.
    """
    job = SteadyJob(device, "scba", at, tolerance)
    eliminated, leads, coupling = job.refined(), len(device.leads), job.scales.coupling

    def distance(fine: Array, coarse: Array) -> float:
        return observed_distance(fine, coarse, leads, coupling, tolerance)

    integrals = []

    def levels() -> Iterator[Array]:
        for accuracy in accuracies(tolerance / 10):
            integrals.append(_Integral(job, accuracy))
            yield integrals[-1].observed

    refined = refine(levels(), distance, tolerance, "The integral over ω")
    steady = describe_steady(
        job.space,
        job.snapshot,
        refined,
        tolerance=tolerance,
        grids=None,
        growth=0.0,
        input=job.input,
    )
    shared, difference = (
        provenance(steady, SteadyState),
        distance(refined.fine, eliminated.fine.observed),
    )
    if difference > 2 * tolerance:
        shared["warnings"].append(
            f"The ω-integral and the elimination differ by {difference:.1e}, more than their "
            "tolerance allows. Trust neither beyond that."
        )
    landauer = integrals[-1].landauer()
    flowing = None if landauer is None else landauer * device.units.per_energy
    return announce(
        CrossCheck(
            **shared,
            elimination=job.result(eliminated),
            landauer=None
            if flowing is None
            else dict(zip(device.lead_names, (flowing, -flowing), strict=True)),
            difference=difference,
        )
    )


class _Integral:
    def __init__(self, job: SteadyJob, accuracy: float) -> None:
        assert isinstance(job.space, ManyBodySpace)
        self._job, self._accuracy = job, accuracy
        self._frame = frame = job.space.frame(job.snapshot)
        self._continuum = Continuum(job.snapshot, accuracy)
        self._lead = np.tile(job.device.channel_lead, 2)
        self._sign = np.repeat([1, -1], self._lead.size // 2)
        self._identity = np.eye(frame.slots[1])
        self._level = job.snapshot.mu.mean()
        instant = self._continuum.flat[self._lead, None, None, None] / 4 * self._identity
        response = frame.first_tier_response(-1j * (self._integrate(self._weighted) + instant))
        top = TopTier(frame, 0.0, frame.down[0] @ response)
        top.require_resolved(job.tolerance / 10)
        self._rho = top.solve(top.source)
        flow = frame.flow * (response @ self._rho)
        currents = np.bincount(
            self._lead[frame.sectors.newest[0]], flow.real, len(job.device.leads)
        )
        self.observed = np.append(currents, frame.rotate(0, self._rho, False))

    def landauer(self) -> float | None:
        """I_L = 2∫dω/2π (f_L − f_R) Tr[Γ_LΓ_R/(Γ_L + Γ_R) Re φ], if Γ_L ∝ Γ_R."""
        snapshot, frame, continuum = self._job.snapshot, self._frame, self._continuum
        if len(snapshot.mu) != 2:
            return None
        left, right = snapshot.gamma(0), snapshot.gamma(1)
        share = right.trace().real / (left + right).trace().real
        probes = [centre + width for centre, width in continuum.features()]
        shapes = np.array([continuum.shapes(omega) for omega in probes])
        if np.abs(
            share * (left + right) - right
        ).max() > 1e-12 * snapshot.coupling or not np.allclose(
            shapes[:, 0], shapes[:, 1], rtol=1e-10, atol=0
        ):
            return None
        slot, width = frame.slots
        anticommutator, adjoint = np.zeros((2, self._lead.size * width), dtype=complex)
        anticommutator[slot] = (frame.up[0] @ self._rho).reshape(-1, 2) @ [1, -1]
        adjoint[slot] = -1j * frame.flow
        own = (self._lead == 0) & (self._sign == 1)
        ends = adjoint.reshape(-1, width)[own], anticommutator.reshape(-1, width)[own]

        def integrand(omega: float) -> Array:
            trace = np.einsum("fa,fab,fb->", ends[0], self._propagators(omega)[own], ends[1]).real
            window = continuum.fillings(omega) @ [1, -1]
            return 2 * share * window * continuum.shapes(omega)[0] * trace

        return float(self._integrate(integrand))

    def _propagators(self, omega: float) -> Array:
        """U(σω) on the elements of each family."""
        frame, sectors = self._frame, self._frame.sectors
        own = 1j * (frame.bohr[1] - self._sign[sectors.newest[0]] * omega)
        frequency = frame.bohr[2] - self._sign[sectors.tiers[2].label // sectors.families] * omega
        sums = self._continuum.sums(sectors.newest[1], frequency)
        return np.linalg.inv(frame.blocks(own[:, None], sums[..., None])[:, 0])

    def _weighted(self, omega: float) -> Array:
        """(l, r)·U(σω), less a wide band's instant half and its tail, which cancels in the sum."""
        continuum, sign = self._continuum, self._sign[:, None]
        filling, flat = (
            continuum.fillings(omega)[self._lead, None],
            continuum.flat[self._lead, None],
        )
        odd = sign * (filling - 0.5) * [1, -1]
        weights = continuum.shapes(omega)[self._lead, None] * (0.5 + odd) - flat / 2
        y = omega - self._level
        tail = flat * odd * 1j * sign * y / (y**2 + self._job.scales.reach**2)
        slot, width = self._frame.slots
        kept = np.zeros(self._lead.size * width, bool)
        kept[slot] = True
        values = weights[..., None, None] * self._propagators(omega)[:, None]
        return (values - tail[..., None, None] * self._identity) * kept.reshape(-1, 1, 1, width)

    def _integrate(self, integrand: Any) -> Array:
        job, frame, continuum = self._job, self._frame, self._continuum
        sectors, coupling = frame.sectors, job.scales.coupling
        levels = np.unique(np.round(job.space.transitions(job.snapshot) / coupling, 2)) * coupling
        # Σ(ω) has a step wherever ω, less a Bohr frequency, meets a Fermi edge: the Kondo peaks.
        first, second = np.divmod(sectors.tiers[2].label, sectors.families)
        adding, lead = self._sign[first] == 1, self._lead[second]
        steps = frame.bohr[2] - self._sign[second] * continuum.mu[lead]
        edges = np.unique(
            np.round([steps[adding] / coupling, continuum.kT[lead][adding] / coupling], 9), axis=1
        )
        sharp = [(x * coupling, kT * coupling) for x, kT in edges.T] if edges.shape[1] <= 40 else []
        features = [*continuum.features(), *((level, coupling / 4) for level in levels), *sharp]
        shifted = [(centre - self._level, width) for centre, width in features]
        return integrate_over_energy(
            lambda y: integrand(y + self._level),
            shifted,
            (-math.inf, math.inf),
            job.scales.reach,
            self._accuracy,
        )
