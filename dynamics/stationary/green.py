"""The retarded Green's function of a steady state, as the matrix φ(ω) = iG^r(ω):

    φ_μν(ω) = ∫₀^∞ dt e^{iωt} ⟨{a_μ(t), a†_ν}⟩ = Tr[a_μ (−iω − A)⁻¹ x_ν].

The start x_ν is the steady state with an electron added: (−1)^n a†_ν φ_S + φ_S a†_ν for each
auxiliary density operator φ_S of tier n. Its fermion parity is odd, and A is the generator of the
hierarchy for such operators. The trace is taken on the tier of ρ.

For `scba`, x_ν is {a†_ν, ρ} alone, and the resolvent is U(ω) of Eq. (13) of the paper, which is
Jin et al., J. Chem. Phys. 140, 244111 (2014). That gives the φ(ω) of its Eq. (17). For `exact`,
G^r has the closed form of Eq. (21).
"""

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.continuum import Continuum
from dynamics.integrators.arnoldi import frequency_response
from dynamics.stationary.state import Stationary


def green_function(steady: Stationary, omega: Array) -> Array:
    """Return φ_μν at the energies `omega`, as (ω, μ, ν), in units of 1/energy."""
    if steady.backend.method.is_one_particle:
        continuum = Continuum(steady.snapshot, steady.accuracy)
        return np.array([1j * continuum.green_function(energy) for energy in omega])
    annihilators = steady.snapshot.device.hamiltonian.annihilators
    if steady.backend.spins_are_alike:  # The second column is the first with its spins swapped.
        column = _column(steady, omega, annihilators[0].conj().T)
        return np.stack([column, column[:, ::-1]], axis=2)
    columns = [_column(steady, omega, a.conj().T) for a in annihilators]
    return np.stack(columns, axis=2)


def _column(steady: Stationary, omega: Array, creator: Array) -> Array:
    """Return φ_μν as (ω, μ), for the orbital ν whose a† is `creator`.

    One rational Krylov space serves all ω. It holds states divided by their natural scale.
    """
    backend = steady.backend
    snapshot = steady.snapshot
    equations, start, trace = backend.odd_problem(creator, steady.equations, steady.state)
    scale = equations.coordinates.scale
    annihilators = snapshot.device.hamiltonian.annihilators
    top_size = backend.space.dimension**2  # The tier of ρ comes first, and is no longer than this.

    def resolvent(shift: complex) -> LinearMap:
        solve = equations.resolvent(shift)
        return lambda b: solve(b * scale) / scale

    return frequency_response(
        resolvent,
        start / scale,
        lambda y: trace(y[:top_size].astype(complex), annihilators),
        -1j * omega,
        steady.precision / backend.tuning.spectrum_margin,
        sharp=(-1j * snapshot.mu).tolist(),  # Kondo peaks lie at the Fermi edges.
        # Off the axis an iterative solve is far quicker, and serves the points beside it as well.
        offset=backend.tuning.spectrum_offset * snapshot.coupling,
        noise=equations.noise,
    )
