"""Cumulants of the transferred charge, by perturbation theory or from the scattering matrix."""

import math

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.continuum import Continuum
from dynamics.integrators.quadrature import integrate_over_energy
from dynamics.stationary.state import Stationary


def cumulants_of(steady: Stationary, order: int) -> Array:
    """C_1 to C_order, as one row for each lead."""
    if steady.backend.method.is_one_particle:
        return _levitov_lesovik(steady, order)
    # Counting acts from the right alone, so the corrections to the state are not Hermitian.
    solve = steady.equations.resolvent(0.0)
    return np.array(
        [_perturbed(steady, lead, order, solve) for lead in range(len(steady.snapshot.mu))]
    )


def _perturbed(steady: Stationary, lead: int, order: int, solve: LinearMap) -> list[float]:
    """Perturbation theory in λ = iχ for the eigenvalue of A(λ) that leaves zero."""
    equations, modes = steady.equations, steady.modes
    sign, space = modes.sign * (modes.lead == lead), steady.backend.space
    # A(λ) = A + (cosh λ − 1)·even + sinh λ·odd exactly, so λ = ±1 gives all its derivatives.
    builders = (steady.backend.builder(modes, steady.precision, np.exp(-sign * x)) for x in (1, -1))
    forward, backward = (build(steady.snapshot, True) for build in builders)
    states, images, found = [steady.state], [], [0.0]
    for n in range(1, order + 1):
        plus, minus = forward.derivative(states[-1]), backward.derivative(states[-1])
        even = (plus + minus - 2 * equations.derivative(states[-1])) / (2 * math.cosh(1) - 2)
        images.append((even, (plus - minus) / (2 * math.sinh(1))))
        source = np.sum([math.comb(n, m) * images[n - m][m % 2] for m in range(1, n + 1)], axis=0)
        density = equations.observe(source)[-space.rows.size :]
        found.append(density[space.rows == space.columns].sum().real)
        if n < order:
            known = sum(math.comb(n, m) * found[m] * states[n - m] for m in range(1, n + 1))
            states.append(solve(source - known))
    return found[1:]


def _levitov_lesovik(steady: Stationary, order: int) -> Array:
    snapshot, leads = steady.snapshot, len(steady.snapshot.mu)
    continuum, lead = Continuum(snapshot, steady.accuracy), snapshot.device.channel_lead

    def integrand(omega: float) -> Array:
        rows = snapshot.channels * np.sqrt(np.abs(continuum.shapes(omega)))[lead, None]
        S = np.eye(lead.size) - 1j * rows @ continuum.green_function(omega) @ rows.conj().T
        filling = continuum.fillings(omega)[lead]
        return np.array([_counted(S, filling, lead == x, order) for x in range(leads)])

    bounds = (continuum.mu - 40 * continuum.kT).min(), (continuum.mu + 40 * continuum.kT).max()
    if bounds[0] == bounds[1]:
        return np.zeros((leads, order))
    features = continuum.features() + continuum.resonances()
    unit = bounds[1] - bounds[0]
    return integrate_over_energy(integrand, features, bounds, unit, steady.accuracy / 10)


def _counted(S: Array, filling: Array, own: Array, order: int) -> list[float]:
    """The λ-derivatives of ln det M, M = 1 + f (S† e^{−λP} S e^{λP} − 1), with P the lead."""
    P = np.diag(own * 1.0)
    Q = S.conj().T @ P @ S
    sides = filling[:, None] * (P - Q @ P), filling[:, None] * (Q - Q @ P)
    M = [sides[0] + (-1) ** n * sides[1] for n in range(1, order + 1)]
    # M·G = M' by Leibniz's rule gives the derivatives of G = M⁻¹M', whose trace is (ln det M)'.
    G: list[Array] = []
    for n in range(order):
        G.append(M[n] - sum(math.comb(n, m) * M[m - 1] @ G[n - m] for m in range(1, n + 1)))
    return [g.trace().real for g in G]
