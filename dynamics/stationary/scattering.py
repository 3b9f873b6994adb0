"""The noise of a noninteracting device, from the waves that come in through its channels.

A *channel* is one combination of orbitals that a lead couples to, and ħ = 1. Let g(E) be the
retarded Green's function between the channels, Σ(E) the diagonal matrix of their self-energies for
Γ = 1, and F = 1 + Σ g. A prime marks a value at E′ = E + ω. The current from lead α at the
frequency ω is bilinear in the operators ξ of the incoming waves:

    I_α(ω) ∝ ∫dE Σ_ij ξ†_i (M_α)_ij ξ′_j,      M_α = i (F† P_α g′ − g† P_α F′),

where P_α projects on the channels of that lead. The incoming waves are independent and thermal, so
with the shape b_i of each channel's band and its Fermi function f_i, the symmetrized noise is

    S_αβ(ω) = ∫dE/2π Σ_ij (M_α)_ij (M_β)*_ij b_i b′_j [f_i (1 − f′_j) + f′_j (1 − f_i)].
"""

import math

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.continuum import Continuum, retarded
from dynamics.integrators.quadrature import graded_rule

# How far the integral reaches beyond each Fermi edge, in units of its kT. Nothing fluctuates there
# to within rounding, so a wider range would only cost time.
_FERMI_TAIL = 40.0


def scattering_noise(snapshot: Snapshot, omega: Array, accuracy: float) -> Array:
    """Return S_αβ(ω) at the parameters of `snapshot`, as (ω, α, β), to this relative `accuracy`."""
    continuum = Continuum(snapshot, accuracy)
    channel_lead = snapshot.device.channel_lead
    levels, states = np.linalg.eigh(snapshot.h)
    overlaps = snapshot.channels @ states  # as (channel, level)
    identity = np.eye(channel_lead.size)
    projectors = channel_lead == np.arange(continuum.mu.size)[:, None]  # as (lead, channel)
    features = continuum.features() + continuum.resonances()

    def waves(energies: Array) -> tuple[Array, Array, Array]:
        """Return g√b and F√b as (energy, channel, incoming channel), and f as (energy, channel)."""
        leads = list(zip(continuum.bands, energies - continuum.mu[:, None], strict=True))
        self_energies = np.array([retarded(band, above_mu) for band, above_mu in leads])
        self_energies = self_energies[channel_lead].T[..., None]
        roots = np.sqrt(np.abs([band(above_mu) for band, above_mu in leads]))
        roots = roots[channel_lead].T[:, None]
        # Dyson's equation gives g from the Green's function of the isolated system.
        isolated = overlaps / (energies[:, None, None] - levels + 1e-300j) @ overlaps.conj().T
        g = np.linalg.solve(identity - isolated * self_energies.swapaxes(1, 2), isolated)
        F = identity + self_energies * g
        return g * roots, F * roots, continuum.fillings(energies[:, None])[:, channel_lead]

    def integral(frequency: float) -> Array:
        """Return 2π S_αβ at one frequency."""
        reach = _FERMI_TAIL * continuum.kT
        lowest = (continuum.mu - reach).min() - max(frequency, 0)
        highest = (continuum.mu + reach).max() - min(frequency, 0)
        # Each feature is met once by E, and once by E′.
        doubled = [
            (centre - shift, width) for centre, width in features for shift in (0, frequency)
        ]
        energies, weights = graded_rule(doubled, (lowest, highest), accuracy)
        g, F, f = waves(energies)
        g_prime, F_prime, f_prime = waves(energies + frequency)
        # The factor i of M is left out, since it cancels in M M*.
        M = np.einsum("ac,eci,ecj->eaij", projectors, F.conj(), g_prime)
        M -= np.einsum("ac,eci,ecj->eaij", projectors, g.conj(), F_prime)
        f_i = f[..., None]
        f_j = f_prime[:, None]
        fluctuation = f_i * (1 - f_j) + (1 - f_i) * f_j
        return np.einsum("eaij,ebij,eij->ab", M, M.conj(), weights[:, None, None] * fluctuation)

    return np.array([integral(frequency) for frequency in omega.tolist()]) / (2 * math.pi)
