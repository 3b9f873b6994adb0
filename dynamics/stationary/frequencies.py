"""Admittance and noise: how a steady state answers a small push, at many frequencies.

The steady state y₀ has A y₀ = 0, where A is the generator in dy/dt = A y, and ħ = 1. Both responses
apply the resolvent R(ω) = (−iω − A)⁻¹ to a *push*, which is a change of A acting on y₀. One
rational Krylov space serves all ω.

**Admittance.** Under a weak drive A + A₁ e^{−iωt}, the state gains R(ω) A₁ y₀ e^{−iωt}.

**Noise.** A *counting field* χ_α gives each electron from lead α the phase e^{iχ_α}. With A_α and
A_αβ the first and second derivatives of A by the iχ, the symmetrized noise of the currents is

    S_αβ(ω) = 2 Tr[(A_αβ + A_α R(ω) A_β + A_β R(−ω) A_α) y₀].

The trace is that of ρ, and Tr[A_α y] is the current from lead α in the state y.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.integrators.arnoldi import frequency_response
from dynamics.stationary.scattering import scattering_noise
from dynamics.stationary.state import Stationary

# A response below this share of the largest is found no more exactly than one of that size. A lower
# share would resolve smaller responses, with more solves.
_LEAST_SHARE = 1e-3

# A(χ) holds e^{±ipχ} only for the powers p = ½ and 1, so two angles χ and their opposites give its
# derivatives at 0 exactly. These weights take the odd part of A at those angles to the first
# derivative, and the even part to the second.
_ANGLES = np.array([math.pi / 2, math.pi])
_POWERS = np.array([0.5, 1.0])
_FIRST_DERIVATIVE = _POWERS @ np.linalg.inv(np.sin(np.outer(_ANGLES, _POWERS)))
_SECOND_DERIVATIVE = _POWERS**2 @ np.linalg.inv(1 - np.cos(np.outer(_ANGLES, _POWERS)))


def linear_response(
    steady: Stationary, nearby: Sequence[Snapshot], omega: Array, read: LinearMap
) -> Array:
    """Return the complex amplitudes with which observables answer a weak drive, as (ω, output).

    `nearby` holds two sets of parameters, just above and just below the steady ones. The drive is
    their difference times e^{−iωt}. `read` takes a row of observables to the outputs.
    """
    equations = steady.equations
    backend = steady.backend
    build = backend.builder(steady.modes, steady.precision)
    state = equations.coordinates.leave(steady.state)
    changes = []
    observed = []
    for snapshot in nearby:
        shifted = build(snapshot, backend.resolves_tiny_rates)
        in_its_basis = shifted.coordinates.enter(state)
        changes.append(shifted.coordinates.leave(shifted.derivative(in_its_basis)))
        observed.append(shifted.observe(in_its_basis))
    push = equations.coordinates.enter(changes[0] - changes[1])
    # The observables may have a constant term, which is no part of a response.
    constant = equations.observe(0 * state)
    # They also depend on the parameters themselves, and so answer partly without delay.
    direct = read(observed[0] - observed[1])
    return _response(steady, push, lambda y: read(equations.observe(y) - constant), omega, direct)


def noise_spectra(steady: Stationary, omega: Array) -> Array:
    """Return the symmetrized noise S_αβ(ω) of the leads' currents, as (ω, α, β)."""
    if steady.backend.method.is_one_particle:
        return scattering_noise(steady.snapshot, omega, steady.accuracy)
    leads = len(steady.snapshot.mu)
    one_lead = np.eye(leads)
    trace = _trace_of_rho(steady)
    derivatives = [_counting_derivatives(steady, counted) for counted in one_lead]

    # This is Tr[A_αβ y₀]. Counting two leads together gives A_αα + 2 A_αβ + A_ββ.
    instant = np.diag([trace(second) for _, second in derivatives])
    for a, b in combinations(range(leads), 2):
        _, second = _counting_derivatives(steady, one_lead[a] + one_lead[b])
        instant[a, b] = (trace(second) - instant[a, a] - instant[b, b]) / 2
        instant[b, a] = instant[a, b]

    def currents(y: Array) -> Array:
        return steady.equations.observe(y)[:leads]

    # Tr[(½ A_αβ + A_α R(ω) A_β) y₀] is half of the sum, and its adjoint is the other half.
    columns = [
        _response(steady, push, currents, omega, direct)
        for (push, _), direct in zip(derivatives, instant / 2, strict=True)
    ]
    half = np.stack(columns, axis=2)
    return 2 * (half + half.conj().swapaxes(1, 2))


def _counting_derivatives(steady: Stationary, counted: Array) -> tuple[Array, Array]:
    """Return the first two derivatives of A(χ) y₀ by iχ, at χ = 0.

    `counted` is 1 for each lead whose electrons χ counts, and 0 for the others. The phase is split
    evenly between the two sides of ρ, which makes the noise symmetrized.
    """
    modes = steady.modes

    def change_at(angle: float) -> Array:
        # The whole phase goes on the right side, and half of it is then taken off both.
        factors = np.exp(-1j * angle * modes.sign * counted[modes.lead])
        snapshot = steady.snapshot.with_phases(-angle / 2 * counted)
        return steady.equations_with_counting(factors, snapshot).derivative(steady.state)

    plus = np.array([change_at(angle) for angle in _ANGLES])
    minus = np.array([change_at(angle) for angle in -_ANGLES])
    even = steady.equations.derivative(steady.state) - (plus + minus) / 2
    return _FIRST_DERIVATIVE @ (plus - minus) / 2j, _SECOND_DERIVATIVE @ even


def _response(
    steady: Stationary, push: Array, observe: LinearMap, omega: Array, direct: Array
) -> Array:
    """Return `direct` + `observe`(R(ω)·`push`), with a row for each ω.

    The steady state gives R a pole at ω = 0, which is left out by keeping every state traceless.
    The equations of `exact` conserve no trace, and have no such pole.
    """
    equations = steady.equations
    tuning = steady.backend.tuning
    trace = _trace_of_rho(steady)
    scale = equations.coordinates.scale  # The Krylov space holds states divided by this.

    def traceless(y: Array) -> Array:
        return y if steady.backend.method.is_one_particle else y - trace(y) * steady.state

    def resolvent(shift: complex) -> LinearMap:
        solve = equations.resolvent(shift)
        return lambda b: traceless(solve(b * scale)) / scale

    if not push.any():
        return np.tile(direct + 0j, (omega.size, 1))
    return frequency_response(
        resolvent,
        traceless(push) / scale,
        lambda scaled: observe(scaled * scale),
        -1j * omega,
        steady.precision / tuning.spectrum_margin,
        sharp=[0.0],
        offset=tuning.spectrum_offset * steady.snapshot.coupling,
        noise=equations.noise,
        direct=direct,
        least_share=_LEAST_SHARE,
    )


def _trace_of_rho(steady: Stationary) -> Callable[[Array], complex]:
    """Return the function that gives Tr ρ of a state in the basis of the steady equations."""
    space = steady.backend.space
    is_population = space.rows == space.columns
    return lambda y: steady.equations.observe(y)[-space.rows.size :][is_population].sum()
