"""Results as CSV."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from dynamics.results.base import Result


def csv_text(results: Sequence[Result]) -> str:
    """A row for each method and point, with ten significant digits.

    A name only ever follows a prefix, so no spreadsheet takes a header for a formula.
    """
    first = results[0]
    names = [(field, name) for field in first.COLUMNS for name in getattr(first, field)]
    failures = [getattr(result, "failures", {}) for result in results]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = ["method", *first.axes(), *(f"{first.COLUMNS[f][1]}_{name}" for f, name in names)]
    writer.writerow(header + ["failure"] * any(failures))
    for result, failed in zip(results, failures, strict=True):
        axes = np.meshgrid(*result.axes().values(), indexing="ij")
        table = np.stack([*axes, *(getattr(result, field)[name] for field, name in names)], axis=-1)
        swept = len(getattr(result, "over", ()))
        for index in np.ndindex(table.shape[:-1]):
            reason = [failed.get(index[:swept], "")] * any(failures)
            writer.writerow(
                [result.method, *(f"{x + 0.0:.10g}" for x in table[index].tolist()), *reason]
            )
    return text.getvalue()
