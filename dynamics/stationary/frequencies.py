"""Admittance and noise: how a steady state answers a push, at many frequencies."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.integrators.arnoldi import frequency_response
from dynamics.stationary.scattering import scattering_noise
from dynamics.stationary.state import Stationary

_LEAST_SHARE = 1e-3  # of the largest response: a smaller one is found no more exactly
# A(χ) holds e^{±iχ/2} and e^{±iχ} alone, so two values of χ and their opposites give its
# derivatives at 0 exactly.
_ANGLES, _RATES = np.array([math.pi / 2, math.pi]), np.array([0.5, 1.0])
_FIRST = _RATES @ np.linalg.inv(np.sin(np.outer(_ANGLES, _RATES)))
_SECOND = _RATES**2 @ np.linalg.inv(1 - np.cos(np.outer(_ANGLES, _RATES)))


def linear_response(
    steady: Stationary, nearby: Sequence[Snapshot], omega: Array, read: LinearMap
) -> Array:
    """For each ω, what is `read` of the observables, under the drive (upper − lower)·e^{−iωt}.

    With A = A₀ + A₁·e^{−iωt}, the state gains (−iω − A₀)⁻¹ A₁ y₀.
    """
    equations, backend = steady.equations, steady.backend
    build = backend.builder(steady.modes, steady.precision)
    y = equations.coordinates.leave(steady.state)
    changes, direct = [], []
    for snapshot in nearby:
        side = build(snapshot, backend.resolves_tiny_rates)
        own = side.coordinates.enter(y)
        changes.append(side.coordinates.leave(side.derivative(own)))
        direct.append(side.observe(own))
    push, nothing = equations.coordinates.enter(changes[0] - changes[1]), equations.observe(0 * y)
    return _propagated(
        steady,
        push,
        lambda x: read(equations.observe(x) - nothing),
        omega,
        read(direct[0] - direct[1]),
    )


def noise_spectra(steady: Stationary, omega: Array) -> Array:
    """S_αβ(ω) = 2 Tr[(A_αβ + A_α R(ω) A_β + A_β R(−ω) A_α) y₀], as (ω, α, β).

    The A's are the derivatives by the counting fields iχ, and R(ω) = (−iω − A)⁻¹.
    """
    if steady.backend.method.is_one_particle:
        return scattering_noise(steady.snapshot, omega, steady.accuracy)
    leads, trace = np.eye(len(steady.snapshot.mu)), _trace(steady)
    pushes, seconds = zip(*(_counted(steady, own) for own in leads), strict=True)
    instant = np.diag(list(map(trace, seconds)))
    for a, b in combinations(range(len(leads)), 2):
        both = trace(_counted(steady, leads[a] + leads[b])[1])
        instant[a, b] = instant[b, a] = (both - instant[a, a] - instant[b, b]) / 2

    def currents(x: Array) -> Array:
        return steady.equations.observe(x)[: len(leads)]

    pairs = zip(pushes, instant / 2, strict=True)
    halves = np.stack([_propagated(steady, x, currents, omega, own) for x, own in pairs], axis=2)
    return 2 * (halves + halves.conj().swapaxes(1, 2))


def _counted(steady: Stationary, leads: Array) -> tuple[Array, Array]:
    """The first two derivatives of A y₀ by iχ, for the electrons from these `leads` together.

    The phase is split evenly between the two sides of ρ, which makes the noise symmetrized.
    """
    modes, y = steady.modes, steady.state

    def change(angle: float) -> Array:
        factors = np.exp(-1j * angle * modes.sign * leads[modes.lead])
        build = steady.backend.builder(modes, steady.precision, factors)
        return build(steady.snapshot.with_phases(-angle / 2 * leads), True).derivative(y)

    ahead, behind = (np.array(list(map(change, angles))) for angles in (_ANGLES, -_ANGLES))
    even = steady.equations.derivative(y) - (ahead + behind) / 2
    return _FIRST @ (ahead - behind) / 2j, _SECOND @ even


def _propagated(
    steady: Stationary, push: Array, observe: LinearMap, omega: Array, direct: Array
) -> Array:
    """`direct` + `observe`(R(ω)·`push`), without the pole of the steady state."""
    equations, tuning, trace = steady.equations, steady.backend.tuning, _trace(steady)
    scale = equations.coordinates.scale

    def traceless(x: Array) -> Array:
        return x if steady.backend.method.is_one_particle else x - trace(x) * steady.state

    def resolvent(shift: complex) -> LinearMap:
        solve = equations.resolvent(shift)
        return lambda b: traceless(solve(b * scale)) / scale

    if not push.any():
        return np.tile(direct + 0j, (omega.size, 1))
    return frequency_response(
        resolvent,
        traceless(push) / scale,
        lambda x: observe(x * scale),
        -1j * omega,
        steady.precision / tuning.spectrum_margin,
        sharp=[0.0],
        offset=tuning.spectrum_offset * steady.snapshot.coupling,
        noise=equations.noise,
        direct=direct,
        least_share=_LEAST_SHARE,
    )


def _trace(steady: Stationary) -> Callable[[Array], complex]:
    space = steady.backend.space
    is_population = space.rows == space.columns
    return lambda x: steady.equations.observe(x)[-space.rows.size :][is_population].sum()
