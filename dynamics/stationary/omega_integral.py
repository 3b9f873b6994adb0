"""SCBA's steady state as the paper writes it: an integral over ω.

Nothing here uses a fit of the Fermi function, which makes it a check on everything that does.
"""

import math
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.continuum import Continuum
from dynamics.grids.scales import Scales
from dynamics.hierarchy.two_tiers.backend import TwoTierBackend
from dynamics.integrators.quadrature import integrate_over_energy


class OmegaIntegral:
    """`observed` holds the currents and ρ."""

    def __init__(
        self,
        backend: TwoTierBackend,
        snapshot: Snapshot,
        scales: Scales,
        accuracy: float,
        tolerance: float,
    ) -> None:
        self._space, self._snapshot = backend.space, snapshot
        self._scales, self._accuracy = scales, accuracy
        self._frame = frame = backend.frame(snapshot)
        self._continuum = Continuum(snapshot, accuracy)
        self._lead = np.tile(snapshot.device.channel_lead, 2)
        self._sign = np.repeat([1, -1], self._lead.size // 2)
        self._identity = np.eye(frame.slots[1])
        self._level = snapshot.mu.mean()
        instant = self._continuum.flat[self._lead, None, None, None] / 4 * self._identity
        response = frame.first_tier_response(-1j * (self._integrate(self._weighted) + instant))
        top = frame.top(0.0, np.zeros(1), frame.down[0] @ response)
        top.require_resolved(tolerance / 10)
        self._rho = top.solve(top.source)
        flow = frame.flow * (response @ self._rho)
        currents = np.bincount(
            self._lead[frame.sectors.newest[0]], flow.real, len(snapshot.device.leads)
        )
        self.observed = np.append(currents, frame.rotate(0, self._rho, False))

    def landauer(self) -> float | None:
        """I_L = 2∫dω/2π (f_L − f_R) Tr[Γ_LΓ_R/(Γ_L + Γ_R) Re φ], if Γ_L ∝ Γ_R."""
        snapshot, frame, continuum = self._snapshot, self._frame, self._continuum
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
        tail = flat * odd * 1j * sign * y / (y**2 + self._scales.energy_range**2)
        slot, width = self._frame.slots
        kept = np.zeros(self._lead.size * width, bool)
        kept[slot] = True
        values = weights[..., None, None] * self._propagators(omega)[:, None]
        return (values - tail[..., None, None] * self._identity) * kept.reshape(-1, 1, 1, width)

    def _integrate(self, integrand: Any) -> Array:
        frame, continuum = self._frame, self._continuum
        sectors, coupling = frame.sectors, self._scales.coupling
        levels = (
            np.unique(np.round(self._space.transitions(self._snapshot) / coupling, 2)) * coupling
        )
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
            self._scales.energy_range,
            self._accuracy,
        )
