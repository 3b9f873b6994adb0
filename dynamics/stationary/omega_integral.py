"""The steady state of `scba` as the paper writes it, with integrals over ω and no grid.

Nothing here uses a fit of the Fermi function, which makes it a check on everything that does. The
paper is Jin et al., J. Chem. Phys. 140, 244111 (2014). Its Eq. (16) gives the operators that the
leads add to the master equation, Eq. (7), in the steady state:

    A^σ_αμ = Σ_ν ∫dω/2π Γ^σ_αμν(ω) U(σω)[a^σ_ν ρ],      U(ω) = [i(L − ω) + Σ(ω)]⁻¹.

Here a^+ = a† and a^− = a, Γ^+ = Γ f and Γ^− = Γ (1 − f), and L = [H, ·]. The propagator U and the
self-energy Σ are Eqs. (13) and (14), and `grids/continuum.py` has the integrals in Σ in closed
form. The integral over ω is taken by quadrature, as a matrix that acts on ρ. The master equation is
then a small linear system for ρ, and the same matrix gives the current, Eq. (17):

    I_α = 2 Re ∫dω/2π Tr{Γ_α(ω) [f_α(ω) φ(ω) − φ₁(ω)]},

with φ_μν = Tr[a_μ U(ω){a†_ν, ρ}], and φ₁ its part from ρ a†_ν.

The code uses the terms of `hierarchy/rule.py`. A *family* is one channel d of a lead and one sign
σ, with the operator D = d† or d. D acts on ρ from two *sides*: from the left with the weight
l = Γ^σ, and from the right with r = Γ^−σ. The first tier, φ^σ(ω), has a few matrix elements for
each family, which are padded to a common `width`. The *frame* holds the system's operators as maps
between the tiers, in the eigenbasis of H; see `hierarchy/two_tiers/operators.py`.
"""

import math
from collections.abc import Callable

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.continuum import Continuum
from dynamics.grids.scales import Scales
from dynamics.hierarchy.two_tiers.backend import TwoTierBackend
from dynamics.integrators.quadrature import integrate_over_energy

# The most steps of Σ(ω) that the quadrature is told of, since each adds intervals. If there are
# more, it has to find them by itself.
_MOST_STEPS = 40


class OmegaIntegral:
    """The steady state of `scba` at the parameters of `snapshot`, which is solved on construction.

    `accuracy` is the relative error of the quadrature. A `ConvergenceError` is raised if rounding
    may change ρ by a tenth of `tolerance`.

    Attributes:
        observed: The current from each lead, and then the stored elements of ρ in the device's
            basis.
    """

    def __init__(
        self,
        backend: TwoTierBackend,
        snapshot: Snapshot,
        scales: Scales,
        accuracy: float,
        tolerance: float,
    ) -> None:
        frame = backend.frame(snapshot)
        self._frame = frame
        self._space = backend.space
        self._snapshot = snapshot
        self._scales = scales
        self._accuracy = accuracy
        self._continuum = Continuum(snapshot, accuracy)
        self._lead = np.tile(snapshot.device.channel_lead, 2)  # of each family
        self._sign = np.repeat([1, -1], self._lead.size // 2)  # σ of each family
        self._slots, self._width = frame.slots  # each element's place in an array (family, width)
        self._identity = np.eye(self._width)
        self._mean_mu = snapshot.mu.mean()

        # Eq. (16), as the matrix from ρ to the first tier integrated over ω. A wide band has
        # f = ½ + (f − ½). The constant half acts without delay, and its integral is ¼.
        instant_part = self._continuum.flat[self._lead, None, None, None] / 4 * self._identity
        integrals = self._integrate(self._weighted_propagators) + instant_part
        response = frame.first_tier_response(-1j * integrals)

        # Eq. (7), with dρ/dt = 0 and Tr ρ = 1.
        master_equation = frame.top(0.0, np.zeros(1), frame.down[0] @ response)
        master_equation.require_resolved(tolerance / 10)
        self._rho = master_equation.solve(master_equation.source)

        # Eq. (17), in the form of Eq. (8): a sum over each lead's elements of the first tier.
        by_element = frame.flow * (response @ self._rho)
        lead_of_element = self._lead[frame.sectors.newest[0]]
        currents = np.bincount(lead_of_element, by_element.real, len(snapshot.device.leads))
        self.observed = np.append(currents, frame.rotate(0, self._rho, False))

    def landauer(self) -> float | None:
        """Return the current from the first lead in the form of Landauer, or None if it has none.

        That takes two leads, with Γ_L(ω) ∝ Γ_R(ω). Eq. (17) then simplifies to

            I_L = 2 ∫dω/2π (f_L − f_R) Tr[Γ_L Γ_R/(Γ_L + Γ_R) Re φ].
        """
        right_share = self._share_of_right_lead()
        if right_share is None:
            return None
        frame = self._frame
        continuum = self._continuum
        # Tr[Γ_L φ] is Σ Tr[d U(ω){d†, ρ}] over the channels d of the left lead.
        anticommutators, traces = np.zeros((2, self._lead.size * self._width), dtype=complex)
        anticommutators[self._slots] = (frame.up[0] @ self._rho).reshape(-1, 2) @ [1, -1]
        traces[self._slots] = -1j * frame.flow
        adds_from_left = (self._lead == 0) & (self._sign == 1)
        anticommutators = anticommutators.reshape(-1, self._width)[adds_from_left]
        traces = traces.reshape(-1, self._width)[adds_from_left]

        def integrand(omega: float) -> Array:
            propagators = self._propagators(omega)[adds_from_left]
            spectral = np.einsum("fa,fab,fb->", traces, propagators, anticommutators).real
            window = continuum.fillings(omega) @ [1, -1]
            return 2 * right_share * window * continuum.shapes(omega)[0] * spectral

        return float(self._integrate(integrand))

    def _share_of_right_lead(self) -> float | None:
        """Return Γ_R/(Γ_L + Γ_R), or None unless there are two leads and that is one number.

        The two bands are compared beside each Fermi edge, and beside each pole of a band.
        """
        snapshot = self._snapshot
        if len(snapshot.mu) != 2:
            return None
        left = snapshot.gamma(0)
        right = snapshot.gamma(1)
        share = right.trace().real / (left + right).trace().real
        if np.abs(share * (left + right) - right).max() > 1e-12 * snapshot.coupling:
            return None
        probes = [centre + width for centre, width in self._continuum.features()]
        shapes = np.array([self._continuum.shapes(omega) for omega in probes])
        return share if np.allclose(shapes[:, 0], shapes[:, 1], rtol=1e-10, atol=0) else None

    def _propagators(self, omega: float) -> Array:
        """Return U(σω) of Eq. (13), as (family, width, width).

        Σ(ω) is what the second tier gives back once it is integrated over its newer frequency.
        """
        frame = self._frame
        sectors = frame.sectors
        diagonal = 1j * (frame.bohr[1] - self._sign[sectors.newest[0]] * omega)  # i(L − σω)
        older_family = sectors.tiers[2].label // sectors.families
        frequencies = frame.bohr[2] - self._sign[older_family] * omega
        lead_integrals = self._continuum.sums(sectors.newest[1], frequencies)
        return np.linalg.inv(frame.blocks(diagonal[:, None], lead_integrals[..., None])[:, 0])

    def _weighted_propagators(self, omega: float) -> Array:
        """Return the integrand of Eq. (16), (l, r)·U(σω), as (family, side, width, width).

        The strength of Γ is in D, so only the shape of the band enters l and r. Two parts of a wide
        band are left out. One is the constant half of f, whose integral is known. The other is a
        tail that falls only as 1/|ω|, and that cancels in the sum over σ.
        """
        continuum = self._continuum
        sign = self._sign[:, None]
        filling = continuum.fillings(omega)[self._lead, None]
        flat = continuum.flat[self._lead, None]
        beyond_half = sign * (filling - 0.5) * [1, -1]  # f − ½ or ½ − f, as (family, side)
        weights = continuum.shapes(omega)[self._lead, None] * (0.5 + beyond_half) - flat / 2
        # Far out U(σω) is iσ/ω. This has the same tail, and no pole on the real axis.
        y = omega - self._mean_mu
        tail = flat * beyond_half * 1j * sign * y / (y**2 + self._scales.energy_range**2)
        is_element = np.zeros(self._lead.size * self._width, bool)  # False for the padding
        is_element[self._slots] = True
        weighted = weights[..., None, None] * self._propagators(omega)[:, None]
        without_tail = weighted - tail[..., None, None] * self._identity
        return without_tail * is_element.reshape(-1, 1, 1, self._width)

    def _integrate(self, integrand: Callable[[float], Array]) -> Array:
        """Return ∫dω/2π `integrand`(ω), over all ω."""
        features = [(centre - self._mean_mu, width) for centre, width in self._features()]
        return integrate_over_energy(
            lambda y: integrand(y + self._mean_mu),
            features,
            (-math.inf, math.inf),
            self._scales.energy_range,
            self._accuracy,
        )

    def _features(self) -> list[tuple[float, float]]:
        """Return the centre and the width of each sharp feature that the quadrature must resolve.

        Those are the leads' Fermi edges and bands, the system's transitions, and the steps of Σ(ω).
        It has one wherever ω, less a Bohr frequency, meets a Fermi edge; they make the Kondo peaks.
        Energies are rounded in units of Γ, so that those which nearly coincide count once.
        """
        continuum = self._continuum
        sectors = self._frame.sectors
        coupling = self._scales.coupling
        transitions = self._space.transitions(self._snapshot)
        levels = np.unique(np.round(transitions / coupling, 2)) * coupling
        features = [*continuum.features(), *((level, coupling / 4) for level in levels)]

        older_family, newer_family = np.divmod(sectors.tiers[2].label, sectors.families)
        is_adding = self._sign[older_family] == 1
        lead = self._lead[newer_family]
        centres = (self._frame.bohr[2] - self._sign[newer_family] * continuum.mu[lead])[is_adding]
        widths = continuum.kT[lead][is_adding]
        steps = np.unique(np.round([centres / coupling, widths / coupling], 9), axis=1).T
        if len(steps) <= _MOST_STEPS:
            features += [(centre * coupling, width * coupling) for centre, width in steps]
        return features
