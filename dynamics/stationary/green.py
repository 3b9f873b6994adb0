"""The matrix φ(ω) = iG^r(ω) of a steady state."""

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.continuum import Continuum
from dynamics.hierarchy.fock import FockSpace
from dynamics.integrators.response import frequency_response
from dynamics.stationary.state import Stationary


def green_function(steady: Stationary, omega: Array) -> Array:
    """With the shape (omega, orbital, orbital)."""
    if not isinstance(steady.space, FockSpace):
        continuum = Continuum(steady.snapshot, steady.accuracy)
        return np.array([1j * continuum.green_function(energy) for energy in omega])
    annihilators = steady.snapshot.device.hamiltonian.annihilators
    if steady.space.spins_are_alike:
        column = _column(steady.space, steady, omega, annihilators[0].conj().T)
        return np.stack([column, column[:, ::-1]], axis=2)
    columns = [_column(steady.space, steady, omega, a.conj().T) for a in annihilators]
    return np.stack(columns, axis=2)


def _column(space: FockSpace, steady: Stationary, omega: Array, creator: Array) -> Array:
    """Propagate a†·(ρ, −φ_j, φ_jk, …) + (ρ, φ_j, φ_jk, …)·a† as an operator of odd parity."""
    equations, start = space.after_creating(creator, steady.equations, steady.state)
    scale, annihilators = equations.scale, steady.snapshot.device.hamiltonian.annihilators

    top = space.dimension**2

    def resolvent(shift: complex) -> LinearMap:
        solve = equations.resolvent(shift)
        return lambda b: solve(b * scale) / scale

    return frequency_response(
        resolvent,
        start / scale,
        lambda y: equations.trace(y[:top].astype(complex), annihilators),
        -1j * omega,
        steady.precision / (1 if space.is_iterative else 10),
        sharp=(-1j * steady.snapshot.mu).tolist(),
        # Off the axis an iterative solve is far quicker, and serves the points beside it as well.
        offset=steady.snapshot.coupling / 2 if space.is_iterative else 0.0,
        noise=equations.noise,
    )
