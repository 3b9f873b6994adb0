"""Look for a mode that grows away from a steady state."""

import math

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.base import Equations, HilbertSpace
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.hierarchy.two_tiers.space import TwoTierSpace
from dynamics.integrators.arnoldi import Arnoldi
from dynamics.methods import tiers

_VECTORS = 12
_BEATS = 6
_CROWDED = 100.0  # in kT
_CHEAP_TO_FACTOR = 50_000


def steady_growth(
    space: HilbertSpace, snapshot: Snapshot, equations: Equations, steady: Array
) -> float:
    """The rate of a growing mode among the slow ones and ρ's slowest beats, or 0."""
    if not isinstance(space, TwoTierSpace) or space.is_iterative:
        return 0.0  # 'exact' cannot grow, and iterative solves are too dear to spend on this
    kick = np.random.default_rng(0).normal(size=space.rows.size)
    hermitian = equations.unpack(equations.pack(steady + equations.product_state(kick)))
    # A time derivative is traceless, as the resolvent at zero needs.
    start, coupling = equations.derivative(hermitian), snapshot.coupling
    if not start.any():
        return 0.0
    beats = np.unique(np.abs(space.frame(snapshot).bohr[0].real / coupling).round(1))[:_BEATS]
    if tiers(space.method) == 1:
        # Deep in blockade the first tier is all but singular at zero itself.
        shifts = (coupling * (1e-6 + 1j * beats)).tolist()
        return max(_growth_near(shift, equations, start, coupling) for shift in shifts)
    # The second tier has damped modes at each Bohr frequency, which would hide a shifted beat.
    beats = beats[1 : _BEATS // 2] if equations.size < _CHEAP_TO_FACTOR else beats[:0]
    shifts = (coupling * (0.5 + 1j * beats)).tolist()
    found = [_growth_near(shift, equations, start, coupling) for shift in shifts]
    if growth := max([_slow_growth(equations, start, coupling), *found]):
        return growth
    # At low kT, the leads' own slow modes crowd around zero and hide all others from it.
    assert isinstance(equations, TwoTiers)
    if growth := real_growth(equations, coupling):
        return growth
    slowest = _CROWDED * min(grid.kT for grid in equations.modes.grids)
    shifts = [x for x in coupling / 10.0 ** np.arange(1, 7) if x > slowest]
    return max((_growth_near(x, equations, start, coupling) for x in shifts), default=0.0)


def real_growth(equations: Equations, coupling: float) -> float:
    """Where det(s − A) changes its sign, or 0; the steady state's factors tell if it does."""
    if not isinstance(equations, TwoTiers) or equations.sectors.depth < 2:
        return 0.0
    if not equations.determinant_sign(0.0) < 0:
        return 0.0
    low, high = 1e-10 * coupling, equations.fastest
    if equations.determinant_sign(low) > 0:
        return 0.0
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if equations.determinant_sign(middle) < 0 else (low, middle)
    return low


def _slow_growth(equations: Equations, start: Array, coupling: float) -> float:
    """With the factors that gave the steady state."""

    def packed_derivative(packed: Array) -> Array:
        return equations.pack(equations.derivative(equations.unpack(packed.copy())))

    def generator(z: Array) -> Array:
        return packed_derivative(z.real) + 1j * packed_derivative(z.imag)

    rate, mode = _least_damped(
        equations.pack(start), 0.0, equations.packed_resolvent(0.0), coupling
    )
    return _verified(rate, mode, generator, coupling)


def _growth_near(shift: complex, equations: Equations, start: Array, coupling: float) -> float:
    scale = equations.scale

    def near(shift: complex, balanced: Array) -> tuple[complex, Array]:
        solve = equations.resolvent(shift)
        return _least_damped(balanced, shift, lambda b: solve(b * scale) / scale, coupling)

    rate, mode = near(shift, start / scale)
    if rate.real > 1e-10 * coupling:
        # The leads move a beat away from its Bohr frequency; a shift beside it pins it down.
        rate, mode = near(rate + rate.real / 2, mode)
    return _verified(rate, mode, lambda z: equations.derivative(z * scale) / scale, coupling)


def _least_damped(
    start: Array, shift: complex, solve: LinearMap, coupling: float
) -> tuple[complex, Array]:
    arnoldi = Arnoldi(start, _VECTORS)
    # Around zero, half the vectors often show that every mode is well damped.
    for size in (_VECTORS // 2, _VECTORS) if shift == 0 else (_VECTORS,):
        while arnoldi.size < size and not arnoldi.is_full:
            arnoldi.grow(shift, solve)
        model = arnoldi.model()
        if arnoldi.is_full or model.rates.real.max() < -0.01 * coupling:
            break
    # Modes far from the shift are only guesses.
    index = np.argmax(np.where(model.doubts < coupling, model.rates.real, -np.inf))
    return complex(model.rates[index]), model.shapes[:, index] @ arnoldi.basis[: arnoldi.size]


def _verified(rate: complex, mode: Array, generator: LinearMap, coupling: float) -> float:
    """Beside a very slow mode, rounding invents others. The generator tells the true ones."""
    if rate.real <= 1e-10 * coupling:
        return 0.0
    residual = np.linalg.norm(generator(mode) - rate * mode)
    return rate.real if residual < 0.05 * rate.real * np.linalg.norm(mode) else 0.0
