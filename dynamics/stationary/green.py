"""The matrix φ(ω) = iG^r(ω) of a steady state."""

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.continuum import Continuum
from dynamics.integrators.arnoldi import frequency_response
from dynamics.stationary.state import Stationary


def green_function(steady: Stationary, omega: Array) -> Array:
    """With the shape (omega, orbital, orbital)."""
    if steady.backend.method.is_one_particle:
        continuum = Continuum(steady.snapshot, steady.accuracy)
        return np.array([1j * continuum.green_function(energy) for energy in omega])
    annihilators = steady.snapshot.device.hamiltonian.annihilators
    if steady.backend.spins_are_alike:
        column = _column(steady, omega, annihilators[0].conj().T)
        return np.stack([column, column[:, ::-1]], axis=2)
    columns = [_column(steady, omega, a.conj().T) for a in annihilators]
    return np.stack(columns, axis=2)


def _column(steady: Stationary, omega: Array, creator: Array) -> Array:
    """Propagate a†·(ρ, −φ_j, φ_jk, …) + (ρ, φ_j, φ_jk, …)·a† as an operator of odd parity."""
    backend, snapshot = steady.backend, steady.snapshot
    equations, start, trace = backend.after_creating(creator, steady.equations, steady.state)
    scale, annihilators = equations.coordinates.scale, snapshot.device.hamiltonian.annihilators
    top = backend.space.dimension**2

    def resolvent(shift: complex) -> LinearMap:
        solve = equations.resolvent(shift)
        return lambda b: solve(b * scale) / scale

    return frequency_response(
        resolvent,
        start / scale,
        lambda y: trace(y[:top].astype(complex), annihilators),
        -1j * omega,
        steady.precision / backend.tuning.spectrum_margin,
        sharp=(-1j * snapshot.mu).tolist(),
        # Off the axis an iterative solve is far quicker, and serves the points beside it as well.
        offset=backend.tuning.spectrum_offset * snapshot.coupling,
        noise=equations.noise,
    )
