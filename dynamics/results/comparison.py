"""The results of several methods for one job."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from dynamics.checks import suggestion
from dynamics.methods import rank
from dynamics.results.base import Presentable, Result, aligned

Member = TypeVar("Member", bound=Result)


class Comparison(Presentable, Mapping[str, Member]):
    """Results by method."""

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
        """
        return {method: _deviation(result, self[self.best]) for method, result in self.items()}

    @property
    def warnings(self) -> list[str]:
        return [sentence for result in self.values() for sentence in result.warnings]

    def members(self) -> list[Result]:
        return list(self.values())

    def summary(self) -> str:
        return "\n".join([*self.report(), *(f"warning: {text}" for text in self.warnings)])

    def report(self) -> list[str]:
        lines = [line for result in self.values() for line in result.report()]
        rows = [
            [method, *(_phrase(quantity, size) for quantity, size in sizes.items())]
            for method, sizes in self.deviation.items()
            if method != self.best
        ]
        if rows:
            lines.append(f"largest deviation from {self.best}, the best method here:")
        return lines + [f"  {line}" for line in aligned(rows)]


def _deviation(result: Result, best: Result) -> dict[str, float]:
    sizes = {}
    for quantity in best.COLUMNS:
        ours, theirs = (np.array(list(getattr(r, quantity).values())) for r in (result, best))
        if not theirs.size:
            continue
        # An interrupted run is shorter, and a failed point of a sweep holds NaN.
        shared = tuple(slice(min(sizes)) for sizes in zip(ours.shape, theirs.shape, strict=True))
        change = np.nan_to_num(np.abs(ours[shared] - theirs[shared])).max()
        floor = getattr(best, "current_floor", 1e-300)
        scale = 1.0 if quantity == "occupation" else max(np.nan_to_num(np.abs(theirs)).max(), floor)
        sizes[quantity] = float(change / scale)
    return sizes


def _phrase(quantity: str, size: float) -> str:
    if quantity == "occupation":
        return f"occupation {size:.2g}"
    return f"{quantity} {100 * size:.3g}% of its peak"
