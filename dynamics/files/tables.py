"""Write columns of numbers as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array


class MethodRows(NamedTuple):
    """The numbers of one method. Each of its `columns` has a dimension for each of its `axes`."""

    method: str
    axes: Mapping[str, Array]
    columns: Mapping[str, Array]
    failures: Mapping[tuple[int, ...], str]  # by a point's index along the swept axes, which lead


def csv_text(tables: Sequence[MethodRows], headers: Sequence[str], last: Sequence[str] = ()) -> str:
    """Return a table with a row for each method and point, and ten significant digits.

    Its columns are the method, the axes, the `headers`, the reason for a failure if any point has
    one, and then those in `last`. A point that failed holds "nan". Any other cell without a number
    is empty.
    """
    has_failures = any(table.failures for table in tables)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    failure_header = ["failure"] if has_failures else []
    writer.writerow(["method", *tables[0].axes, *headers, *failure_header, *last])
    for method, axes, columns, failures in tables:
        grid = np.meshgrid(*axes.values(), indexing="ij")
        absent = np.full(grid[0].shape, np.nan)
        numbers = np.stack(
            [*grid, *(columns.get(name, absent) for name in (*headers, *last))], axis=-1
        )
        swept_axes = len(next(iter(failures), ()))
        for index in np.ndindex(absent.shape):
            reason = failures.get(index[:swept_axes], "")
            cells = [f"{x + 0.0:.10g}" for x in numbers[index].tolist()]  # 0.0 removes a −0.
            has_no_result = reason and cells[len(grid)] == "nan"
            if "nan" in cells and not has_no_result:
                cells = ["" if cell == "nan" else cell for cell in cells]
            if has_failures:
                cells.insert(len(cells) - len(last), reason)
            writer.writerow([method, *cells])
    return text.getvalue()
