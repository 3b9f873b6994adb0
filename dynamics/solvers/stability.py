"""Look for a mode that grows away from a steady state."""

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Snapshot
from dynamics.hierarchy.base import Equations, Space
from dynamics.hierarchy.many_body import ManyBodySpace
from dynamics.integrators.arnoldi import Arnoldi
from dynamics.methods import tiers

_VECTORS = 12
_BEATS = 6


def steady_growth(space: Space, snapshot: Snapshot, equations: Equations, steady: Array) -> float:
    """The rate of a growing mode among the slow ones and, on the first tier, ρ's beats; or 0."""
    if not isinstance(space, ManyBodySpace) or tiers(space.method) > 2:
        return 0.0  # 'exact' cannot grow, and the deep tiers' solves are too dear to spend on this
    kick = np.random.default_rng(0).normal(size=space.rows.size)
    hermitian = equations.unpack(equations.pack(steady + equations.product_state(kick)))
    # A time derivative is traceless, as the resolvent at zero needs.
    start, coupling = equations.derivative(hermitian), snapshot.coupling
    if not start.any():
        return 0.0
    if tiers(space.method) == 2:

        def packed_derivative(packed: Array) -> Array:
            return equations.pack(equations.derivative(equations.unpack(packed)))

        def generator(z: Array) -> Array:
            return packed_derivative(z.real.copy()) + 1j * packed_derivative(z.imag.copy())

        solve = equations.packed_resolvent(0.0)
        return _probe(equations.pack(start), 0.0, solve, generator, coupling)
    beats = np.unique(np.abs(space.frame(snapshot).bohr[0] / coupling).round(1))[:_BEATS]
    # Deep in blockade the first tier is all but singular at zero itself.
    return max(
        _probe(start, shift, equations.resolvent(shift), equations.derivative, coupling)
        for shift in (coupling * (1e-6 + 1j * beats)).tolist()
    )


def _probe(
    start: Array, shift: complex, solve: LinearMap, generator: LinearMap, coupling: float
) -> float:
    arnoldi = Arnoldi(start, _VECTORS)
    while not arnoldi.is_full:
        arnoldi.grow(shift, solve)
        if arnoldi.size == _VECTORS // 2 and arnoldi.model().rates.real.max() < -1e-2 * coupling:
            return 0.0
    model = arnoldi.model()
    for index in np.argsort(-model.rates.real)[: np.sum(model.rates.real > 1e-10 * coupling)]:
        # Beside a very slow mode, rounding invents others. The generator tells the true ones.
        rate, mode = model.rates[index], model.shapes[:, index] @ arnoldi.basis[: arnoldi.size]
        if np.linalg.norm(generator(mode) - rate * mode) < 0.05 * rate.real * np.linalg.norm(mode):
            return float(rate.real)
    return 0.0
