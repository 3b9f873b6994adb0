"""The results of several methods for one job."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dynamics.arrays import Array
from dynamics.checks import suggestion
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.methods import METHODS, rank
from dynamics.results.base import Presentable, Result, aligned, with_unit

Member = TypeVar("Member", bound=Result)


class Comparison(Presentable, Mapping[str, Member]):
    """The results of several methods for one question, as a mapping from each method's name.

    `compare` returns one, and has an example. It prints, plots and saves all its results together.
    Its `best` is the method nearest to the truth, and `deviation` tells how far the others are.

    Args:
        results: results of one kind, each by another method.
    """

    def __init__(self, results: Sequence[Member]) -> None:
        self._results = {result.method: result for result in results}

    def __getitem__(self, method: str) -> Member:
        if method not in self._results:
            raise KeyError(f"There is no result for {method!r}. {suggestion(method, list(self))}")
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def best(self) -> str:
        """The method present that is nearest the truth."""
        return max(self, key=rank)

    @property
    def deviation(self) -> dict[str, dict[str, float]]:
        """{method: {quantity: largest deviation from `best`}}.

        Occupations are compared absolutely, anything else relative to its largest value in `best`.
        For runs and periodic states this is over the whole curve, also between the output times.
        """
        best = self[self.best]
        return {
            method: {gap.quantity: gap.size for gap in _gaps(result, best)}
            for method, result in self.items()
        }

    @property
    def warnings(self) -> list[str]:
        return [sentence for result in self.values() for sentence in result.warnings]

    def members(self) -> list[Result]:
        return list(self.values())

    def summary(self) -> str:
        return "\n".join([*self.report(), *(f"warning: {text}" for text in self.warnings)])

    def report(self) -> list[str]:
        lines = [line for result in self.values() for line in result.report()]
        best = self[self.best]
        phrases = {
            method: {gap.quantity: gap.phrase() for gap in _gaps(result, best)}
            for method, result in self.items()
            if result is not best
        }
        rows = [
            [method, *(by_quantity.get(quantity, "") for quantity in best._summarized())]
            for method, by_quantity in phrases.items()
            if by_quantity
        ]
        if rows:
            lines.append(f"largest deviation from {self.best}, {_standing(best)}:")
        return lines + [f"  {line}" for line in aligned(rows)]


class _Gap(NamedTuple):
    """How far one quantity is from the best method's."""

    quantity: str
    unit: str
    change: float
    peak: float  # in the best method
    floor: float

    @property
    def size(self) -> float:
        if self.quantity == "occupation":
            return self.change
        return self.change / max(self.peak, self.floor, 1e-300)

    def phrase(self) -> str:
        name = self.quantity.replace("_", " ")
        if self.quantity == "occupation":
            return f"{name} {self.change:.2g}"
        if self.peak > self.floor:
            return f"{name} {100 * self.size:.3g}% of its peak"
        # A percentage of rounding noise would mean nothing.
        if self.change <= self.floor:
            return f"{name} negligible in both"
        return f"{name} {with_unit(self.change, self.unit, '.2g')} instead of almost none"


def _gaps(result: Result, best: Result) -> Iterator[_Gap]:
    """Yield the largest deviation of each quantity that both results have."""
    for quantity in dict.fromkeys([*best._quantities(), *best._summarized()]):
        if not getattr(result, quantity):
            continue
        changes = []
        peaks = []
        for ours, theirs in zip(_samples(result, quantity), _samples(best, quantity), strict=False):
            if ours is not None and theirs is not None:
                changes.append(_differences(ours, theirs).ravel())
            if theirs is not None:
                peaks.append(np.abs(theirs.values).ravel())
        change = np.concatenate(changes)
        if np.isfinite(change).any():  # A failed point of a sweep holds NaN.
            sizes = float(np.nanmax(change)), float(np.nanmax(np.concatenate(peaks)))
            yield _Gap(quantity, best._unit(quantity), *sizes, best._floor(quantity))


class _Samples(NamedTuple):
    """Values of one quantity. If there are `times`, they run along the last axis."""

    times: Array | None
    values: Array


def _samples(result: Result, quantity: str) -> list[_Samples | None]:
    """Return a quantity where it is shown, and then between the output times of each curve."""
    shown = np.array(list(getattr(result, quantity).values()))
    samples: list[_Samples | None] = [_Samples(getattr(result, "times", None), shown)]
    for between in result._between:
        if between is None or quantity not in between.values:
            samples.append(None)
        else:
            samples.append(_Samples(between.times, between.values[quantity]))
    return samples


def _differences(ours: _Samples, theirs: _Samples) -> Array:
    """Compare at the times that both have. Interrupted and continued runs may cover others."""
    if ours.times is None or theirs.times is None:
        return np.abs(ours.values - theirs.values)
    _, our_places, their_places = np.intersect1d(ours.times, theirs.times, return_indices=True)
    return np.abs(ours.values[..., our_places] - theirs.values[..., their_places])


def _standing(best: Result) -> str:
    if not METHODS[best.method].error_covers_truncation:
        return "the best method here"
    error = np.max([best.error, *(between.error for between in best._between if between)])
    if math.isnan(error):
        return "whose own error is unknown"
    return f"whose own error is {100 * error:.2g}%"


def solve_each(jobs: dict[str, Any]) -> Comparison[Any]:
    """Solve {method: job}, and lose nothing when one job fails or is interrupted.

    Each job is removed from `jobs` to free its memory. An entry that is a result already is taken
    as it is.

    Raises:
        ConvergenceError: after the last job, if any failed. Its `partial` holds the others, and
            the best result of each that only missed its tolerance.
    """
    results: list[Result] = []
    failures = []
    for method in list(jobs):
        try:
            is_done = isinstance(jobs[method], Result)
            results.append(jobs.pop(method) if is_done else jobs.pop(method).solve())
        except ConvergenceError as error:
            failures.append(f"'{method}' failed. {error}" if error.partial is None else str(error))
            if error.partial is not None:
                results.append(error.partial)
        except MemoryError:
            failures.append(f"'{method}' ran out of memory. Loosen the tolerance, or leave it out.")
        except InputError as error:  # A finer grid may be refused only once it is needed.
            if not results:
                raise
            failures.append(f"'{method}' failed. {error}")
        except KeyboardInterrupt as interrupt:
            if (partial := getattr(interrupt, "partial", None)) is not None:
                results.append(partial)
            raise Interrupted(Comparison(results) if results else None) from None
    if failures:
        failure = ConvergenceError(" ".join(failures))
        failure.partial = Comparison(results) if results else None
        raise failure
    return Comparison(results)
