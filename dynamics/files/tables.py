"""Columns of numbers as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array


class MethodRows(NamedTuple):
    """The rows of one method."""

    method: str
    axes: Mapping[str, Array]
    columns: Mapping[str, Array]
    failures: Mapping[tuple[int, ...], str]  # by the index along the first axes


def csv_text(tables: Sequence[MethodRows], headers: Sequence[str], last: Sequence[str] = ()) -> str:
    """A row for each method and point, with ten significant digits.

    A point that failed holds "nan". Any other cell without a number is empty. The columns
    `last` come after that of the failures.
    """
    failures = any(table.failures for table in tables)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", *tables[0].axes, *headers] + ["failure"] * failures + [*last])
    for method, axes, columns, failed in tables:
        grid = np.meshgrid(*axes.values(), indexing="ij")
        absent = np.full(grid[0].shape, np.nan)
        numbers = np.stack(
            [*grid, *(columns.get(name, absent) for name in (*headers, *last))], axis=-1
        )
        swept = len(next(iter(failed), ()))
        for index in np.ndindex(absent.shape):
            reason = failed.get(index[:swept], "")
            cells = [f"{x + 0.0:.10g}" for x in numbers[index].tolist()]
            if "nan" in cells and not (reason and cells[len(grid)] == "nan"):
                cells = ["" if cell == "nan" else cell for cell in cells]
            place = len(cells) - len(last)
            writer.writerow([method, *cells[:place], *[reason] * failures, *cells[place:]])
    return text.getvalue()
