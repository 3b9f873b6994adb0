"""Files of formats 1 and 2 state one relative error, from which each quantity gets its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.results.tabulated import spread_over

_FLOOR_OF_MEAN = 1 / 30  # of the peak, as those releases counted it


def with_uncertainty_from_error(result: Any) -> Any:
    """The error times what it was relative to: the largest value of a kind, or its floor."""
    errors = getattr(result, "errors", np.zeros(0))
    error, found = np.asarray(errors if errors.size else result.error), {}
    swept = len(getattr(result, "over", ()))
    for quantity in [*result.COLUMNS, *(f"mean_{x}" for x in result.COLUMNS), "cumulants"]:
        if not (columns := getattr(result, quantity, None)) or quantity == "fano":
            continue
        kind = quantity.removeprefix("mean_")
        magnitude = np.maximum(_largest(columns, swept), result._floor(kind))
        if kind != quantity:
            magnitude = np.maximum(
                magnitude, _FLOOR_OF_MEAN * _largest(getattr(result, kind), swept)
            )
        each = error * (1 + 0 * magnitude if kind == "occupation" else magnitude)
        found[quantity] = {name: spread_over(x, each) for name, x in columns.items()}
    steady = getattr(result, "steady", None)
    more = {"steady": with_uncertainty_from_error(steady)} if steady else {}
    return replace(result, uncertainty=found, **more)


def _largest(columns: Mapping[str, Any], swept: int) -> Array:
    """At each point of the first `swept` axes."""
    sizes = np.nan_to_num(np.abs(list(columns.values())))
    return sizes.max(axis=(0, *range(1 + swept, sizes.ndim)))
