"""The noise of a noninteracting device, from the waves that come in through its channels.

With g(E) the Green's function between channels and F = 1 + Σg, a lead's current is Σ ξ† M ξ′ in the
incoming waves at E and E′ = E + ω, where M = i (F† P g′ − g† P F′) and P picks its channels:

    S_αβ(ω) = ∫dE/2π Σ M_α M*_β b b′ [f (1 − f′) + f′ (1 − f)]
"""

import math

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.continuum import Continuum, retarded
from dynamics.integrators.quadrature import graded_rule

_TAIL = 40.0  # in kT: so far beyond the window nothing fluctuates


def scattering_noise(snapshot: Snapshot, omega: Array, accuracy: float) -> Array:
    """As (ω, lead, lead)."""
    continuum, lead = Continuum(snapshot, accuracy), snapshot.device.channel_lead
    h, rows = snapshot.h, snapshot.channels
    levels, states = np.linalg.eigh(h)
    features = continuum.features() + continuum.resonances()
    overlaps, one = rows @ states, np.eye(lead.size)
    of_lead = lead == np.arange(continuum.mu.size)[:, None]

    def waves(energies: Array) -> tuple[Array, Array, Array]:
        """g and F, with each incoming wave scaled by √b; and f."""
        pairs = list(zip(continuum.bands, energies - continuum.mu[:, None], strict=True))
        shifts = np.array([retarded(band, x) for band, x in pairs])[lead].T[..., None]
        roots = np.sqrt(np.abs([band(x) for band, x in pairs]))[lead].T[:, None]
        bare = overlaps / (energies[:, None, None] - levels + 1e-300j) @ overlaps.conj().T
        g = np.linalg.solve(one - bare * shifts.swapaxes(1, 2), bare)
        return g * roots, (one + shifts * g) * roots, continuum.fillings(energies[:, None])[:, lead]

    def spectrum(w: float) -> Array:
        reach = _TAIL * continuum.kT
        bounds = (continuum.mu - reach).min() - max(w, 0), (continuum.mu + reach).max() - min(w, 0)
        both = [(centre - shift, width) for centre, width in features for shift in (0, w)]
        energies, weights = graded_rule(both, bounds, accuracy)
        (g, F, f), (g2, F2, f2) = waves(energies), waves(energies + w)
        M = np.einsum("ac,eci,ecj->eaij", of_lead, F.conj(), g2)
        M -= np.einsum("ac,eci,ecj->eaij", of_lead, g.conj(), F2)
        fluctuating = f[..., None] * (1 - f2[:, None]) + (1 - f[..., None]) * f2[:, None]
        return np.einsum("eaij,ebij,eij->ab", M, M.conj(), weights[:, None, None] * fluctuating)

    return np.array([spectrum(w) for w in omega.tolist()]) / (2 * math.pi)
