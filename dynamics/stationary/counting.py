"""The cumulants of the number of electrons that a lead sends into the system, in a steady state.

A *counting field* λ = iχ weighs each electron from that lead by e^λ, which turns the generator A of
dy/dt = A y into A(λ). One eigenvalue of A(λ) is zero at λ = 0, and its derivatives there are the
cumulants per time, C_n. With A⁽ᵐ⁾ and y⁽ᵐ⁾ the derivatives of A(λ) and of that eigenvector, and
y⁽⁰⁾ the steady state, perturbation theory gives them one order after the other:

    C_n      = Tr Σ_{m=1…n} (n choose m) A⁽ᵐ⁾ y⁽ⁿ⁻ᵐ⁾,
    −A y⁽ⁿ⁾  =    Σ_{m=1…n} (n choose m) (A⁽ᵐ⁾ − C_m) y⁽ⁿ⁻ᵐ⁾.

The trace is that of ρ. For `exact`, the eigenvalue is the formula of Levitov and Lesovik:

    ∫dω/2π ln det M,      M = 1 + f (S† e^{−λP} S e^{λP} − 1).

There S(ω) is the scattering matrix between the channels of all leads, f(ω) is the diagonal matrix
of their Fermi functions, and P projects on the channels of the counted lead.
"""

import math

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.grids.continuum import Continuum
from dynamics.integrators.quadrature import integrate_over_energy
from dynamics.stationary.state import Stationary

# How far the integral reaches beyond each μ, in units of its kT. The Fermi function is within
# rounding of 0 or 1 there, so a wider range would only cost time.
_FERMI_TAIL = 40


def cumulants_of(steady: Stationary, order: int) -> Array:
    """Return C_1 to C_order as (lead, order), in electrons per time with ħ = 1."""
    if steady.backend.method.is_one_particle:
        return _levitov_lesovik(steady, order)
    # Counting acts from the right alone, so the corrections to the state are not Hermitian, and
    # need the resolvent for whole states.
    solve = steady.equations.resolvent(0.0)
    leads = range(len(steady.snapshot.mu))
    return np.array([_by_perturbation(steady, lead, order, solve) for lead in leads])


def _by_perturbation(steady: Stationary, lead: int, order: int, solve: LinearMap) -> list[float]:
    """Return C_1 to C_order of one lead. `solve` applies (−A)⁻¹ to a traceless state.

    A(λ) = A + (cosh λ − 1)·A_even + sinh λ·A_odd exactly. So each derivative A⁽ᵐ⁾ is A_even or
    A_odd, and the equations at λ = ±1 give both.
    """
    equations = steady.equations
    modes = steady.modes
    space = steady.backend.space
    counted_sign = modes.sign * (modes.lead == lead)  # σ for that lead's operators, and else 0
    forward, backward = (
        steady.equations_with_counting(np.exp(-counted_sign * field), steady.snapshot)
        for field in (1, -1)
    )
    # Entry n of these lists is y⁽ⁿ⁾, the pair (A_even y⁽ⁿ⁾, A_odd y⁽ⁿ⁾), and C_n.
    states = [steady.state]
    images = []
    cumulants = [0.0]
    for n in range(1, order + 1):
        plus = forward.derivative(states[-1])
        minus = backward.derivative(states[-1])
        even = (plus + minus - 2 * equations.derivative(states[-1])) / (2 * math.cosh(1) - 2)
        odd = (plus - minus) / (2 * math.sinh(1))
        images.append((even, odd))
        source = np.sum([math.comb(n, m) * images[n - m][m % 2] for m in range(1, n + 1)], axis=0)
        density = equations.observe(source)[-space.rows.size :]
        cumulants.append(density[space.rows == space.columns].sum().real)
        if n < order:
            known = sum(math.comb(n, m) * cumulants[m] * states[n - m] for m in range(1, n + 1))
            states.append(solve(source - known))
    return cumulants[1:]


def _levitov_lesovik(steady: Stationary, order: int) -> Array:
    """Return the cumulants of a noninteracting device, as (lead, order)."""
    snapshot = steady.snapshot
    leads = len(snapshot.mu)
    continuum = Continuum(snapshot, steady.accuracy)
    channel_lead = snapshot.device.channel_lead

    def integrand(omega: float) -> Array:
        # The rows of W are the channels' couplings at this energy, and S = 1 − i W G^r W†.
        W = snapshot.channels * np.sqrt(np.abs(continuum.shapes(omega)))[channel_lead, None]
        S = np.eye(channel_lead.size) - 1j * W @ continuum.green_function(omega) @ W.conj().T
        filling = continuum.fillings(omega)[channel_lead]
        return np.array(
            [_log_det_derivatives(S, filling, channel_lead == lead, order) for lead in range(leads)]
        )

    lowest = (continuum.mu - _FERMI_TAIL * continuum.kT).min()
    highest = (continuum.mu + _FERMI_TAIL * continuum.kT).max()
    if lowest == highest:  # In equilibrium at kT = 0, nothing is transferred.
        return np.zeros((leads, order))
    features = continuum.features() + continuum.resonances()
    return integrate_over_energy(
        integrand, features, (lowest, highest), highest - lowest, steady.accuracy / 10
    )


def _log_det_derivatives(S: Array, filling: Array, is_counted: Array, order: int) -> list[float]:
    """Return the first `order` derivatives of ln det M by λ, at λ = 0 and at one energy.

    `filling` is f of each channel, and `is_counted` marks the channels that P projects on.
    """
    P = np.diag(is_counted.astype(float))
    Q = S.conj().T @ P @ S
    # M = 1 + (e^λ − 1)·entering + (e^−λ − 1)·leaving, and M[n] is its derivative of order n + 1.
    entering = filling[:, None] * (P - Q @ P)
    leaving = filling[:, None] * (Q - Q @ P)
    M = [entering + (-1) ** n * leaving for n in range(1, order + 1)]
    # The trace of G = M⁻¹M′ is (ln det M)′. Leibniz's rule on M·G = M′ gives its derivatives G[n].
    G: list[Array] = []
    for n in range(order):
        G.append(M[n] - sum(math.comb(n, m) * M[m - 1] @ G[n - m] for m in range(1, n + 1)))
    return [derivative.trace().real for derivative in G]
