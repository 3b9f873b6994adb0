"""e^{At} y at many times at once, from a shift-and-invert Krylov space.

The cost does not depend on how stiff A is, nor on the number of times. If the space fills up
before it has converged everywhere, it advances as far as it can and starts again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError, SolverFailure
from dynamics.integrators.arnoldi import Arnoldi, Model, affordable_capacity

_MOST_VECTORS = 240
_PLAIN_VECTORS = 45  # after these, complex shifts go after the oscillations that remain
_ITERATIVE_STEPS = (9, 3)
_CHEAP_TO_FACTOR = 400_000
_SHIFT_RATIO = 10.0
_LOWEST_SHIFT = 1e-6  # nearer to the stationary state, rounding would swamp the other modes
_CHECKED_TIMES = 80
_MAX_WINDOWS = 2000


@dataclass(frozen=True)
class Problem:
    """A real linear equation for the departure from a stationary state.

    `misfit(times, values, errors)` says, for each row of observed departures, how large its errors
    are in units of the tolerance. Each row ends in the integrals of its first `integrals` entries.
    The state itself is needed to `state_tolerance`.
    """

    resolvent: Callable[[float], LinearMap]
    complex_resolvent: Callable[[complex], LinearMap] | None
    observe: LinearMap  # on each row of a matrix
    misfit: Callable[[Array, Array, Array], Array]
    state_tolerance: float
    typical: float  # the frequency up to which the solution oscillates
    fastest: float  # the largest |eigenvalue|
    integrals: int = 0
    noise: float = 0.0  # the relative error of a solve


@dataclass(frozen=True)
class TimeWindow:
    """The results for the next `len(values)` times."""

    values: Array
    slopes: Array  # their time derivatives, without the integrals'
    state: Array  # at the end of the window
    last_output: Callable[[], Array]  # the state at the last of the times
    sum: Array  # the integrals at the end of the window
    growth: float  # the largest rate of a mode that truly grows, or 0


def propagate(
    problem: Problem, state: Array, times: Array, duration: float, is_checked: Array | None = None
) -> Iterator[TimeWindow]:
    """Advance `state` by `duration`, observing it at the sorted `times` on the way.

    Convergence is checked at times of the propagator's own, which are spread over the duration, and
    at those of `times` that `is_checked` marks: by default, all of them.
    """
    is_checked = np.ones(times.size, bool) if is_checked is None else is_checked
    resolvent = lru_cache(maxsize=8 if state.size < 2e5 else 2)(problem.resolvent)
    capacity = affordable_capacity(state, _MOST_VECTORS, problem.noise)
    now, span, summed = 0.0, duration, np.zeros(problem.integrals)
    for _ in range(_MAX_WINDOWS):
        last = span >= duration - now
        span = duration - now if last else span
        inside = times[: None if last else np.searchsorted(times, now + span)] - now
        space = _KrylovSpace(problem, state, capacity, now, summed)
        reached = space.converge(resolvent, inside[is_checked[: inside.size]], span)
        if reached:
            done = last and reached == span
            inside = inside if done else inside[inside < reached]
            window = space.window(inside, reached)
            yield window
            if done:
                return
            state, times, now = window.state, times[inside.size :], now + reached
            is_checked = is_checked[inside.size :]
            summed = window.sum
        if reached == span:
            span *= 1.5 if 2 * space.size > capacity else 8
        else:
            span = max(reached * 1.2, min(span / 8, 1e4 / problem.typical))
        if span * problem.fastest < 1e-3:
            break
    raise ConvergenceError(
        "The Krylov propagator did not converge. Loosen the tolerance, shorten the run, or "
        'choose integrator = "solve_ivp".'
    )


class _KrylovSpace:
    def __init__(
        self, problem: Problem, state: Array, capacity: int, now: float, summed: Array
    ) -> None:
        self._problem, self._start, self._now, self._summed = problem, state, now, summed
        self._arnoldi = Arnoldi(state, capacity, problem.noise)
        self._observed: list[Array] = []

    @property
    def size(self) -> int:
        return self._arnoldi.size

    def converge(self, resolvent: Callable[[float], LinearMap], times: Array, span: float) -> float:
        """Grow until two sizes agree over `span`; return the time up to which they do."""
        arnoldi, problem = self._arnoldi, self._problem
        shifts = _shifts(problem, times, span)
        # A lasting oscillation that is not yet resolved dies too soon in both sizes alike. It
        # shows only where it dies, so the times before and between the outputs are checked too.
        onset = min(1 / problem.typical, span)
        early = np.geomspace(onset, span, 2 + round(6 * math.log(span / onset)))
        checked = np.union1d(_thinned(times), np.append(early[:-1], span * np.arange(1, 17) / 16))
        earlier, earlier_rates = np.zeros((checked.size, 0)), np.zeros(0)
        earlier_sums = np.zeros(problem.integrals)
        while True:
            self._grow(resolvent, shifts, span)
            model = arnoldi.model()
            self._model = _stabilized(model, span)
            if arnoldi.exhausted:
                return span
            rates, shapes = self._modes(span)
            latest = (np.exp(checked[:, None] * rates) @ shapes).real
            change = latest.copy()
            change[:, : earlier.shape[1]] -= earlier
            observed, sums = np.array(self._observed), self._sums(checked, rates, shapes)
            values = np.append(latest @ observed, sums, axis=1)
            errors = np.append(change @ observed, sums - earlier_sums, axis=1)
            good = problem.misfit(self._now + checked, values, errors) <= 1
            state_good = np.linalg.norm(change, axis=1) <= problem.state_tolerance
            good &= checked * _suspected_growth(model, earlier_rates, span) <= 1
            can_stop = np.logical_and.accumulate(good) & state_good & (earlier.size > 0)
            if can_stop[-1] or arnoldi.is_full:
                return float(checked[can_stop].max(initial=0))
            earlier, earlier_rates, earlier_sums = latest, model.rates, sums

    def _grow(
        self, resolvent: Callable[[float], LinearMap], shifts: list[float], span: float
    ) -> None:
        arnoldi = self._arnoldi
        # Where each vector is an iterative solve, a check costs little beside it.
        first, least = _ITERATIVE_STEPS if self._problem.noise else (20, 5)
        step = max(least, arnoldi.size // 6) if arnoldi.size else first
        # Two sizes must differ by a whole step for their agreement to mean anything.
        room = arnoldi.capacity - arnoldi.size
        goal = arnoldi.size + (step if 2 * step + len(shifts) < room else room)
        complex_resolvent = self._problem.complex_resolvent
        if (
            complex_resolvent
            and arnoldi.size >= _PLAIN_VECTORS
            and self._start.size < _CHEAP_TO_FACTOR
        ):
            for shift in _ringing(self._model, span)[: min(step, room - 1) // 6]:
                solve = complex_resolvent(shift)
                for _ in range(3):
                    arnoldi.grow_by_pair(shift, solve)
        for shift in shifts * max(1, math.ceil((goal - arnoldi.size) / len(shifts))):
            if not arnoldi.is_full:
                arnoldi.grow(shift, resolvent(shift))
        new = arnoldi.basis[len(self._observed) : arnoldi.size]
        self._observed += list(self._problem.observe(new))

    def window(self, times: Array, end: float) -> TimeWindow:
        observed = np.array(self._observed)
        rates, shapes = self._modes(end)
        values = np.empty((2, times.size, observed.shape[1]), dtype=observed.dtype)
        for start in range(0, times.size, 4096):
            waves = np.exp(times[start : start + 4096, None] * rates)
            values[:, start : start + 4096] = ([waves, waves * rates] @ shapes).real @ observed
        instants = np.append(times[-1:], end)
        states = self._arnoldi.combined((np.exp(instants[:, None] * rates) @ shapes).real)
        sums, noise = self._sums(np.append(times, end), rates, shapes), self._problem.noise
        least = max((1e-6 + 1e3 * noise) / end, 1e-11 * self._problem.typical)
        rows, growth = np.append(values[0], sums[:-1], axis=1), _growth_rate(self._model, least)
        return TimeWindow(rows, values[1], states[-1], states[0].copy, sums[-1], growth)

    def _sums(self, times: Array, rates: Array, shapes: Array) -> Array:
        count = self._problem.integrals
        if not count:
            return np.zeros((times.size, 0))
        rates, observed = np.where(rates == 0, -1e-200, rates), np.array(self._observed)[:, :count]
        batches = np.array_split(times, 1 + times.size // 4096)
        summed = [(np.expm1(t[:, None] * rates) / rates @ shapes).real @ observed for t in batches]
        return self._summed + np.concatenate(summed)

    def _modes(self, until: float) -> tuple[Array, Array]:
        """Rates and shapes with one mode of each conjugate pair: the solution is the real part."""
        rates = self._model.rates
        if rates.real.max() * until > 300:
            raise SolverFailure(
                f"A mode grows as exp({rates.real.max():.3g} t/ħ) and overflows: the method is "
                "unstable for this device.",
                "Use 'converged', or a shorter run.",
            )
        upper = rates.imag >= 0
        return rates[upper], (self._model.shapes * np.where(rates.imag > 0, 2, 1)).T[upper]


def _growth_rate(model: Model, least: float) -> float:
    """The largest real part above `least` among the rates that are surely eigenvalues."""
    rates = model.rates.real
    return float(rates[_is_sure(model) & (rates > least)].max(initial=0))


def _is_sure(model: Model) -> Array:
    """Whether the sign of a rate's real part is beyond doubt, and its mode beyond rounding."""
    margin = 1e3 * model.residuals + 1e-9 * np.abs(model.rates)
    return (margin < np.abs(model.rates.real)) & _is_excited(model)


def _is_excited(model: Model) -> Array:
    return np.linalg.norm(model.shapes, axis=0) > 1e-11 * np.linalg.norm(model.shapes.sum(axis=1))


def _is_doubtful(model: Model, span: float) -> Array:
    return (model.rates.real * span > 1) & ~_is_sure(model)


def _suspected_growth(model: Model, earlier: Array, span: float) -> float:
    """The largest doubtful rate that a smaller space had too, so that it may well be true."""
    rates = model.rates[_is_doubtful(model, span) & _is_excited(model)]
    moved = np.abs(rates[:, None] - earlier).min(axis=1, initial=np.inf)
    return float(rates.real[moved < rates.real / 2].max(initial=0))


def _stabilized(model: Model, span: float) -> Model:
    """A projection can invent growing modes. Let those decay; true ones converge, and stay."""
    invented = _is_doubtful(model, span)
    rates = np.where(invented, -model.rates.conj(), model.rates)
    return replace(model, rates=rates, residuals=np.where(invented, np.inf, model.residuals))


def _shifts(problem: Problem, times: Array, span: float) -> list[float]:
    """A shift s serves times within a decade of 20/s, and oscillations up to a few s.

    The factors are empirical. The smallest shift comes last, where it sets the slow modes.
    """
    first = times[times > 0].min(initial=span)
    lowest = min(max(40 / span, _LOWEST_SHIFT * problem.typical), 10 * problem.fastest)
    highest = min(max(0.5 / first, 0.7 * problem.typical), problem.fastest)
    count = 1 + math.floor(math.log(highest / lowest) / math.log(_SHIFT_RATIO))
    if count > 1:
        shifts = np.geomspace(highest, lowest, count).tolist()
    else:
        shifts = [math.sqrt(lowest * max(lowest, highest))]
    # Rounding lets later windows reuse a factorization.
    return [problem.typical * 2.0 ** round(math.log2(s / problem.typical)) for s in shifts]


def _ringing(model: Model, span: float) -> list[complex]:
    """Shifts beside the slowly decaying oscillations, the one with the largest residual first."""
    rates = model.rates[model.rates.imag > np.maximum(np.abs(model.rates.real), 20 / span)]
    shifts = np.maximum(np.abs(rates.real) / 2, 10 / span) + 1j * rates.imag
    residuals = np.abs(1 / (shifts[:, None] - model.rates) @ model.leaks)
    chosen: list[complex] = []
    for shift in shifts[np.argsort(-residuals)].tolist():
        if all(abs(shift - other) > 2 * other.real for other in chosen):
            chosen.append(shift)
    return chosen


def _thinned(times: Array) -> Array:
    if times.size <= _CHECKED_TIMES:
        return times
    spread = np.linspace(0, times.size - 1, _CHECKED_TIMES - 20)
    return times[np.append(spread, np.geomspace(1, times.size, 20) - 1).astype(int)]
