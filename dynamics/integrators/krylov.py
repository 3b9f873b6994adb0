"""e^{At} y at many times at once, from a shift-and-invert Krylov space.

The cost does not depend on how stiff A is, nor on the number of times. If the space fills up
before it has converged everywhere, it advances as far as it can and starts again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError
from dynamics.integrators.arnoldi import Arnoldi, Model

_BASIS_BYTES = 2**30
_MOST_VECTORS, _FEWEST_VECTORS = 240, 24
_SHIFT_RATIO = 30.0
_CHECKED_TIMES = 300
_MAX_WINDOWS = 2000


@dataclass(frozen=True)
class Problem:
    """A real linear equation for the departure from a stationary state.

    `misfit(values, errors)` says, for each row of observed departures, how large its errors are
    in units of the tolerance. The state itself is needed to `state_tolerance`.
    """

    resolvent: Callable[[float], LinearMap]
    observe: LinearMap
    misfit: Callable[[Array, Array], Array]
    state_tolerance: float
    fastest: float


@dataclass(frozen=True)
class Window:
    """The results for the next `len(values)` times."""

    values: Array
    slopes: Array  # their time derivatives
    state: Array  # at the end of the window
    growth: float  # the largest rate of a mode that truly grows, or 0


def propagate(problem: Problem, state: Array, times: Array, duration: float) -> Iterator[Window]:
    """Advance `state` by `duration`, observing it at the sorted `times` on the way."""
    resolvent = lru_cache(maxsize=8 if state.size < 2e5 else 2)(problem.resolvent)
    capacity = min(max(_BASIS_BYTES // state.nbytes, _FEWEST_VECTORS), _MOST_VECTORS)
    now, span = 0.0, duration
    for _ in range(_MAX_WINDOWS):
        last = span >= duration - now
        span = duration - now if last else span
        inside = times[: None if last else np.searchsorted(times, now + span)] - now
        space = _Space(problem, state, capacity)
        reached = space.converge(resolvent, inside, span)
        if reached:
            done = last and reached == span
            inside = inside if done else inside[inside < reached]
            window = space.window(inside, reached)
            yield window
            if done:
                return
            state, times, now = window.state, times[inside.size :], now + reached
        span = span * 1.5 if reached == span else max(reached * 1.2, span / 8)
        if span * problem.fastest < 1e-3:
            break
    raise ConvergenceError(
        "The Krylov propagator did not converge. Loosen the tolerance, shorten the run, or "
        'choose integrator = "solve_ivp".'
    )


class _Space:
    def __init__(self, problem: Problem, state: Array, capacity: int) -> None:
        self._problem, self._start = problem, state
        self._arnoldi = Arnoldi(state, capacity)
        self._observed: list[Array] = []

    def converge(self, resolvent: Callable[[float], LinearMap], times: Array, span: float) -> float:
        """Grow until two sizes agree over `span`; return the time up to which they do."""
        arnoldi, problem = self._arnoldi, self._problem
        shifts = _shifts(times, span, problem.fastest)
        checked = np.union1d(_thinned(times), span * np.linspace(0, 1, 33)[1:])
        is_output = np.isin(checked, times)
        earlier = np.zeros((checked.size, 0))
        while True:
            rounds = max(1, round(max(5, arnoldi.size / 6) / len(shifts)))
            for shift in shifts * (rounds if arnoldi.size else 2 * rounds):
                if not arnoldi.is_full:
                    self._observed.append(problem.observe(arnoldi.basis[arnoldi.size]))
                    arnoldi.grow(shift, resolvent(shift))
            self._model = _stabilized(arnoldi.model(), span)
            if arnoldi.exhausted:
                return span
            latest = self._coefficients(checked)
            change = latest.copy()
            change[:, : earlier.shape[1]] -= earlier
            observed = np.array(self._observed)
            good = ~is_output | (problem.misfit(latest @ observed, change @ observed) <= 1)
            state_good = np.linalg.norm(change, axis=1) <= problem.state_tolerance
            can_stop = np.logical_and.accumulate(good) & state_good & (earlier.size > 0)
            if can_stop[-1] or arnoldi.is_full:
                return float(checked[can_stop].max(initial=0))
            earlier = latest

    def window(self, times: Array, end: float) -> Window:
        model, observed = self._model, np.array(self._observed)
        values = np.empty((2, times.size, observed.shape[1]), dtype=observed.dtype)
        for start in range(0, times.size, 4096):
            batch = slice(start, start + 4096)
            values[0, batch] = self._coefficients(times[batch]) @ observed
            values[1, batch] = self._coefficients(times[batch], model.rates) @ observed
        values[0, times == 0] = observed[0] * self._arnoldi.norm
        state = self._coefficients(np.array([end]))[0] @ self._arnoldi.basis[: len(observed)]
        return Window(values[0], values[1], state, growth_rate(model, 1e-6 / end))

    def _coefficients(self, times: Array, factors: Array | float = 1.0) -> Array:
        exponents = times[:, None] * self._model.rates
        if exponents.real.max(initial=0) > 300:
            raise ConvergenceError(
                f"A mode grows as exp({self._model.rates.real.max():.3g} t/ħ) and overflows: the "
                "method is unstable for this device. Use a higher tier, or a shorter run."
            )
        return ((np.exp(exponents) * factors) @ self._model.shapes.T).real


def growth_rate(model: Model, least: float) -> float:
    """The largest real part above `least` among the rates that are surely eigenvalues."""
    rates = model.rates.real
    return float(rates[_is_sure(model) & (rates > least)].max(initial=0))


def _is_sure(model: Model) -> Array:
    """Whether the sign of a rate's real part is beyond doubt, and its mode beyond rounding."""
    weight = np.linalg.norm(model.shapes, axis=0)
    size = np.abs(model.rates)
    return (1e3 * model.doubts + 1e-9 * size < np.abs(model.rates.real)) & (
        weight > 1e-11 * np.linalg.norm(model.shapes.sum(axis=1))
    )


def _stabilized(model: Model, span: float) -> Model:
    """A projection can invent growing modes. Let those decay; true ones converge, and stay."""
    invented = (model.rates.real * span > 1) & ~_is_sure(model)
    rates = np.where(invented, -model.rates.conj(), model.rates)
    return Model(rates, model.shapes, np.where(invented, np.inf, model.doubts))


def _shifts(times: Array, span: float, fastest: float) -> list[float]:
    """Each shift s serves times within a decade or so of 10/s. The smallest comes last."""
    first = times[times > 0].min(initial=span)
    lowest = min(30 / span, 10 * fastest)
    highest = min(1 / first, fastest)
    count = 1 + max(0, round(math.log(highest / lowest) / math.log(_SHIFT_RATIO)))
    # Powers of two let later windows reuse a factorization.
    return [
        2.0 ** round(math.log2(s)) for s in np.geomspace(lowest, max(highest, lowest), count)[::-1]
    ]


def _thinned(times: Array) -> Array:
    if times.size <= _CHECKED_TIMES:
        return times
    spread = np.linspace(0, times.size - 1, _CHECKED_TIMES - 40)
    return times[np.append(spread, np.geomspace(1, times.size, 40) - 1).astype(int)]
