"""Compute e^{At} y at many times at once, from a shift-and-invert Krylov space.

The space is grown with (s − A)⁻¹ at a few *shifts* s, as `arnoldi.py` describes. It gives a *model*

    y(t) ≈ Σ_m v_m e^{λ_m t},

with a few rates λ_m and vectors v_m. So the cost depends neither on how stiff A is, nor on the
number of times. The space grows until the models of two successive sizes agree. If it fills up
before they agree at all times, the state is advanced as far as they do, and a new space starts from
there. The stretch of time that one space covers is a *window*.

A projection can invent growing modes, but A may also truly have one. A growing mode whose sign is
in doubt is made to decay, and one that is certain is kept and reported.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.errors import ConvergenceError, SolverFailure
from dynamics.integrators.arnoldi import Arnoldi, Model, affordable_capacity

# A larger space covers a longer window, but costs more to orthogonalize and to diagonalize.
_MOST_VECTORS = 240
_MOST_WINDOWS = 2000  # before the propagator gives up
# The vectors before the first check of convergence, and the fewest between two checks. Where each
# vector takes an iterative solve, a check costs little beside it and so comes more often.
_GROWTH_WITH_DIRECT_SOLVES = (20, 5)
_GROWTH_WITH_ITERATIVE_SOLVES = (9, 3)
# After so many vectors, complex shifts go after the oscillations that remain. Each shift costs a
# factorization, so it gives several pairs of vectors, and is used only below so many unknowns.
_PLAIN_VECTORS = 45
_PAIRS_PER_SHIFT = 3
_CHEAP_TO_FACTOR = 400_000
# The least ratio between real shifts. A smaller one takes more factorizations for a span of times.
_SHIFT_RATIO = 10.0
# Relative to the typical frequency. Nearer to the stationary state at zero, rounding would swamp
# the other modes.
_LOWEST_SHIFT = 1e-6
# From this many unknowns on, memory matters more than factoring again, and fewer factors are kept.
_LARGE_STATE = 200_000
# The most output times at which convergence is checked, and how many of those crowd near the start.
# More make each check dearer and harder to fool.
_CHECKED_TIMES = 80
_EARLY_CHECKED_TIMES = 20
_TIMES_PER_BATCH = 4096  # bounds the memory of the array (time, mode)
_LARGEST_EXPONENT = 300  # the square of a much larger exponential would overflow


@dataclass(frozen=True)
class Problem:
    """A real linear equation dy/dt = A y for the departure y from a stationary state.

    Attributes:
        resolvent: The function from a real shift s to the map b ↦ (s − A)⁻¹ b.
        complex_resolvent: The same for complex shifts, or None if those are too dear.
        observe: The linear map from rows of states to rows of observables.
        misfit: `misfit(times, values, errors)` returns, for each time, how large the errors are in
            units of the tolerance. `values` and `errors` have a row for each time, with the
            observables and then their integrals.
        state_tolerance: The error allowed in the 2-norm of the state at the end of a window.
        typical: The frequency up to which the solution oscillates.
        fastest: The largest |eigenvalue| of A.
        integrals: How many of the first observables are also integrated over time.
        noise: The relative error of a solve, or 0 if it is direct.
    """

    resolvent: Callable[[float], LinearMap]
    complex_resolvent: Callable[[complex], LinearMap] | None
    observe: LinearMap
    misfit: Callable[[Array, Array, Array], Array]
    state_tolerance: float
    typical: float
    fastest: float
    integrals: int = 0
    noise: float = 0.0


@dataclass(frozen=True)
class TimeWindow:
    """The results for the next `len(values)` output times."""

    values: Array  # a row for each time: the observables, and then their integrals
    slopes: Array  # the time derivatives of the observables alone
    state: Array  # at the end of the window
    last_output: Callable[[], Array]  # gives the state at the last of the times
    sum: Array  # the integrals at the end of the window
    growth: float  # the largest rate of a mode that truly grows, or 0


def propagate(
    problem: Problem, state: Array, times: Array, duration: float, is_checked: Array | None = None
) -> Iterator[TimeWindow]:
    """Advance `state` by `duration`, and yield what is observed at the sorted `times` on the way.

    Convergence is checked at times of the propagator's own, which are spread over the duration, and
    at those of `times` that `is_checked` marks: by default, all of them.
    """
    is_checked = np.ones(times.size, bool) if is_checked is None else is_checked
    resolvent = lru_cache(maxsize=8 if state.size < _LARGE_STATE else 2)(problem.resolvent)
    capacity = affordable_capacity(state, _MOST_VECTORS, problem.noise)
    now = 0.0
    span = duration  # the length that the next window aims for
    integrals = np.zeros(problem.integrals)
    for _ in range(_MOST_WINDOWS):
        is_last = span >= duration - now
        if is_last:
            span = duration - now
            offsets = times - now
        else:
            offsets = times[: np.searchsorted(times, now + span)] - now
        space = _KrylovSpace(problem, state, capacity, now, integrals)
        reached = space.converge(resolvent, offsets[is_checked[: offsets.size]], span)
        if reached:
            is_done = is_last and reached == span
            if not is_done:
                offsets = offsets[offsets < reached]
            window = space.window(offsets, reached)
            yield window
            if is_done:
                return
            state = window.state
            integrals = window.sum
            now += reached
            times = times[offsets.size :]
            is_checked = is_checked[offsets.size :]
        if reached == span:  # Aim further, and much further if half of the space was enough.
            span *= 1.5 if 2 * space.size > capacity else 8
        else:  # Aim a little beyond what was reached or, if that was little, at a shorter span.
            span = max(reached * 1.2, min(span / 8, 1e4 / problem.typical))
        if span * problem.fastest < 1e-3:  # Even the fastest mode would hardly move.
            break
    raise ConvergenceError(
        "The Krylov propagator did not converge. Loosen the tolerance, shorten the run, or "
        'choose integrator = "solve_ivp".'
    )


class _KrylovSpace:
    """The space of one window, which starts at the time `now` from a `state` and its `integrals`.

    The times that its methods take are counted from that start.
    """

    def __init__(
        self, problem: Problem, state: Array, capacity: int, now: float, integrals: Array
    ) -> None:
        self._problem = problem
        self._unknowns = state.size
        self._now = now
        self._initial_integrals = integrals
        self._arnoldi = Arnoldi(state, capacity, problem.noise)
        self._observed_basis: list[Array] = []  # the observables of each basis vector

    @property
    def size(self) -> int:
        return self._arnoldi.size

    def converge(self, resolvent: Callable[[float], LinearMap], times: Array, span: float) -> float:
        """Grow until two sizes agree over `span` or the space is full. Return how long they agree.

        That time may be 0. Up to it the observables have converged, and at it the state has too.
        """
        arnoldi = self._arnoldi
        problem = self._problem
        shifts = _real_shifts(problem, times, span)
        checked = _times_to_check(times, span, problem.typical)
        # What the previous size gave. The coefficients are the state, as (time, basis vector).
        earlier_coefficients = np.zeros((checked.size, 0))
        earlier_rates = np.zeros(0)
        earlier_integrals = np.zeros(problem.integrals)
        while True:
            self._grow(resolvent, shifts, span)
            model = arnoldi.model()
            self._model = _stabilized(model, span)
            if arnoldi.exhausted:
                return span
            rates, shapes = self._modes(span)
            coefficients = (np.exp(checked[:, None] * rates) @ shapes).real
            change = coefficients.copy()
            change[:, : earlier_coefficients.shape[1]] -= earlier_coefficients
            observed = np.array(self._observed_basis)
            integrals = self._integrals(checked, rates, shapes)
            values = np.append(coefficients @ observed, integrals, axis=1)
            errors = np.append(change @ observed, integrals - earlier_integrals, axis=1)
            is_good = problem.misfit(self._now + checked, values, errors) <= 1
            # A mode that was made to decay, but may truly grow, must not have had time to matter.
            is_good &= checked * _suspected_growth(model, earlier_rates, span) <= 1
            state_is_good = np.linalg.norm(change, axis=1) <= problem.state_tolerance
            has_two_sizes = earlier_coefficients.size > 0
            can_stop = np.logical_and.accumulate(is_good) & state_is_good & has_two_sizes
            if can_stop[-1] or arnoldi.is_full:
                return float(checked[can_stop].max(initial=0))
            earlier_coefficients = coefficients
            earlier_rates = model.rates
            earlier_integrals = integrals

    def window(self, times: Array, end: float) -> TimeWindow:
        """Return the results of the converged model at the output `times` and at the `end`."""
        observed = np.array(self._observed_basis)
        rates, shapes = self._modes(end)
        values_and_slopes = np.empty((2, times.size, observed.shape[1]), dtype=observed.dtype)
        for start in range(0, times.size, _TIMES_PER_BATCH):
            batch = slice(start, start + _TIMES_PER_BATCH)
            waves = np.exp(times[batch, None] * rates)
            values_and_slopes[:, batch] = ([waves, waves * rates] @ shapes).real @ observed
        values, slopes = values_and_slopes
        last_and_end = np.append(times[-1:], end)
        states = self._arnoldi.combined((np.exp(last_and_end[:, None] * rates) @ shapes).real)
        integrals = self._integrals(np.append(times, end), rates, shapes)
        # Slower growth than this could come from the error of the solves, or from rounding.
        least_growth = max((1e-6 + 1e3 * self._problem.noise) / end, 1e-11 * self._problem.typical)
        return TimeWindow(
            values=np.append(values, integrals[:-1], axis=1),
            slopes=slopes,
            state=states[-1],
            last_output=states[0].copy,
            sum=integrals[-1],
            growth=_certain_growth(self._model, least_growth),
        )

    def _grow(
        self, resolvent: Callable[[float], LinearMap], shifts: list[float], span: float
    ) -> None:
        """Add the vectors up to the next check: those of any complex shifts, then of the real."""
        arnoldi = self._arnoldi
        problem = self._problem
        first, least = (
            _GROWTH_WITH_ITERATIVE_SOLVES if problem.noise else _GROWTH_WITH_DIRECT_SOLVES
        )
        step = max(least, arnoldi.size // 6) if arnoldi.size else first
        # Two sizes must differ by a whole step for their agreement to mean anything. So if there
        # is no room for another step after this one, this one takes all the room.
        room = arnoldi.capacity - arnoldi.size
        goal = arnoldi.size + (step if 2 * step + len(shifts) < room else room)
        wants_complex_shifts = arnoldi.size >= _PLAIN_VECTORS and self._unknowns < _CHEAP_TO_FACTOR
        if problem.complex_resolvent and wants_complex_shifts:
            count = min(step, room - 1) // (2 * _PAIRS_PER_SHIFT)
            for shift in _complex_shifts(self._model, span)[:count]:
                solve = problem.complex_resolvent(shift)
                for _ in range(_PAIRS_PER_SHIFT):
                    arnoldi.grow_by_pair(shift, solve)
        rounds = max(1, math.ceil((goal - arnoldi.size) / len(shifts)))
        for shift in shifts * rounds:
            if not arnoldi.is_full:
                arnoldi.grow(shift, resolvent(shift))
        new_vectors = arnoldi.basis[len(self._observed_basis) : arnoldi.size]
        self._observed_basis += list(problem.observe(new_vectors))

    def _integrals(self, times: Array, rates: Array, shapes: Array) -> Array:
        """Return the integrated observables as (time, observable), earlier windows included."""
        count = self._problem.integrals
        if not count:
            return np.zeros((times.size, 0))
        rates = np.where(rates == 0, -1e-200, rates)
        observed = np.array(self._observed_basis)[:, :count]
        batches = np.array_split(times, 1 + times.size // _TIMES_PER_BATCH)
        gained = [(np.expm1(t[:, None] * rates) / rates @ shapes).real @ observed for t in batches]
        return self._initial_integrals + np.concatenate(gained)

    def _modes(self, until: float) -> tuple[Array, Array]:
        """Return the rates, and the shapes as (mode, basis vector), for use up to the time `until`.

        One mode stands for each conjugate pair, so the solution is the real part of their sum.
        """
        rates = self._model.rates
        if rates.real.max() * until > _LARGEST_EXPONENT:
            raise SolverFailure(
                f"A mode grows as exp({rates.real.max():.3g} t/ħ) and overflows: the method is "
                "unstable for this device.",
                "Use 'converged', or a shorter run.",
            )
        is_upper = rates.imag >= 0
        multiplicity = np.where(rates.imag > 0, 2, 1)
        return rates[is_upper], (self._model.shapes * multiplicity).T[is_upper]


def _real_shifts(problem: Problem, times: Array, span: float) -> list[float]:
    """Return shifts that serve all times from the first output to the end of the `span`.

    A shift s resolves decay rates and frequencies within about a decade of s. So the shifts run
    from about one over the first output time down to a few tens over the span, with empirical
    factors. The smallest comes last, where it sets the slow modes of the model.
    """
    first_time = times[times > 0].min(initial=span)
    lowest = min(max(40 / span, _LOWEST_SHIFT * problem.typical), 10 * problem.fastest)
    highest = min(max(0.5 / first_time, 0.7 * problem.typical), problem.fastest)
    count = 1 + math.floor(math.log(highest / lowest) / math.log(_SHIFT_RATIO))
    if count > 1:
        shifts = np.geomspace(highest, lowest, count).tolist()
    else:
        shifts = [math.sqrt(lowest * max(lowest, highest))]
    # Rounding to powers of two lets later windows reuse a factorization.
    return [problem.typical * 2.0 ** round(math.log2(s / problem.typical)) for s in shifts]


def _complex_shifts(model: Model, span: float) -> list[complex]:
    """Return shifts beside the slowly decaying oscillations, with the largest residual first."""
    rings = model.rates.imag > np.maximum(np.abs(model.rates.real), 20 / span)
    rates = model.rates[rings]
    shifts = np.maximum(np.abs(rates.real) / 2, 10 / span) + 1j * rates.imag
    # The model's residual at a shift s is Σ leak/(s − rate) over its modes, up to a common factor.
    residuals = np.abs(1 / (shifts[:, None] - model.rates) @ model.leaks)
    chosen: list[complex] = []
    for shift in shifts[np.argsort(-residuals)].tolist():
        # A shift also serves the frequencies within about twice its distance from the axis.
        if all(abs(shift - other) > 2 * other.real for other in chosen):
            chosen.append(shift)
    return chosen


def _times_to_check(outputs: Array, span: float, typical: float) -> Array:
    """Return the sorted times at which two sizes are compared. The last of them is `span`.

    A lasting oscillation that is not yet resolved dies too soon in both sizes alike. It shows only
    where it dies, so times before and between the `outputs` are checked too: some spaced evenly,
    and some spaced geometrically from 1/`typical` on.
    """
    if outputs.size > _CHECKED_TIMES:
        spread = np.linspace(0, outputs.size - 1, _CHECKED_TIMES - _EARLY_CHECKED_TIMES)
        early = np.geomspace(1, outputs.size, _EARLY_CHECKED_TIMES) - 1
        outputs = outputs[np.append(spread, early).astype(int)]
    onset = min(1 / typical, span)
    geometric = np.geomspace(onset, span, 2 + round(6 * math.log(span / onset)))
    even = span * np.arange(1, 17) / 16
    return np.union1d(outputs, np.append(geometric[:-1], even))


def _stabilized(model: Model, span: float) -> Model:
    """Return the model with each doubtful growing mode reflected into a decaying one.

    A true mode converges as the space grows. It is then no longer doubtful, and stays.
    """
    is_doubtful = _grows_doubtfully(model, span)
    rates = np.where(is_doubtful, -model.rates.conj(), model.rates)
    return replace(model, rates=rates, residuals=np.where(is_doubtful, np.inf, model.residuals))


def _certain_growth(model: Model, least: float) -> float:
    """Return the largest real part above `least` among the rates that are certain, or 0."""
    rates = model.rates.real
    return float(rates[_is_certain(model) & (rates > least)].max(initial=0))


def _suspected_growth(model: Model, earlier_rates: Array, span: float) -> float:
    """Return the largest doubtful growth rate that a smaller space had too, or 0.

    A rate that hardly moves as the space grows may well be a true one.
    """
    rates = model.rates[_grows_doubtfully(model, span) & _is_excited(model)]
    moved = np.abs(rates[:, None] - earlier_rates).min(axis=1, initial=np.inf)
    return float(rates.real[moved < rates.real / 2].max(initial=0))


def _grows_doubtfully(model: Model, span: float) -> Array:
    """Tell for each mode whether it grows more than e-fold over `span` without being certain."""
    return (model.rates.real * span > 1) & ~_is_certain(model)


def _is_certain(model: Model) -> Array:
    """Tell for each mode whether it is excited, and the real part of its rate has a sure sign."""
    margin = 1e3 * model.residuals + 1e-9 * np.abs(model.rates)
    return (margin < np.abs(model.rates.real)) & _is_excited(model)


def _is_excited(model: Model) -> Array:
    """Tell for each mode whether its share of the start is more than rounding."""
    return np.linalg.norm(model.shapes, axis=0) > 1e-11 * np.linalg.norm(model.shapes.sum(axis=1))
