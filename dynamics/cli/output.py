"""The files that a command leaves. The numbers reach the disk before anything is drawn or said."""

import itertools
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dynamics.cli.ranges import typed_unit
from dynamics.cli.terminal import say, tell, warn
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.files.netcdf import open_dataset
from dynamics.files.writing import require_free, write_files
from dynamics.results.base import Result
from dynamics.results.comparison import Comparison
from dynamics.results.drawing import drawable
from dynamics.results.tidy import csv_of

_STEMS = {kind: [kind] for kind in ("traces", "spectrum", "periodic", "admittance", "noise")}
_SLOPES = "sweep-dIdV"
_STEMS["sweep"] = ["sweep", "conductance", _SLOPES]
_MARKS = {".csv": b"method,", ".png": b".PNG.*Matplotlib"}  # how our files begin


class Output:
    """`STEM.csv`, `STEM.png` and `result.nc` in a folder, checked before anything is computed.

    With `slopes_apart`, dI/dV gets a table of its own, so that a released one keeps its columns.
    """

    def __init__(self, stem: str, options: Namespace, slopes_apart: bool = False) -> None:
        self._folder, self._stem, self._force = options.out, stem, options.force
        self._tables: dict[str, Callable[[str], bool]] = {stem: lambda header: True}
        if slopes_apart:
            self._tables = {stem: lambda header: not _is_slope(header), _SLOPES: _is_slope}
        self._with_uncertainty = options.uncertainty
        require_free(self._paths(self._folder), self._force)
        self._typed_units: dict[str, tuple[str, float]] = {}

    def draw_as_typed(self, axis: str, values: str, kind: str, units: Units) -> None:
        """Have the results remember any unit in the text of the `values` of one of their axes."""
        if unit := typed_unit(values, kind, units):
            self._typed_units[axis] = unit

    def write(self, result: Comparison[Any], whole: bool = True, show: Any = None) -> None:
        """Then `show(result)`, or else print the summary and the names of the files.

        A result that is not `whole` never replaces another, even with --force.
        """
        result = Comparison([replace(x, _typed_units=self._typed_units) for x in result.members()])
        folder = self._folder
        # Without --force, files can only be there if another run has finished first.
        if not (whole and self._force) and any(path.exists() for path in self._paths(folder)):
            folder = first_free(folder / f"partial-{n}" for n in itertools.count(1))
        *tables, picture, whole_result = paths = self._paths(folder)
        outdated = [picture, *_companions(whole_result)]
        texts = {
            path: csv_of(result.members(), self._with_uncertainty, self._tables[path.stem]).encode()
            for path in tables
        }
        write_files(texts | {whole_result: result._netcdf()}, self._force)
        for path in {*outdated} - {*tables}:
            path.unlink(missing_ok=True)
        try:
            write_files({picture: picture_bytes({"": result.members()}, "png", {})}, self._force)
        finally:
            (show or summarize)(result)
            written = ", ".join(str(path) for path in paths if path.exists())
            (tell if show else say)(f"wrote {written}")

    def _paths(self, folder: Path) -> list[Path]:
        tables = [folder / f"{stem}.csv" for stem in self._tables]
        return [*tables, folder / f"{self._stem}.png", folder / "result.nc"]


def _is_slope(header: str) -> bool:
    return header.startswith("dIdV_")


def _companions(path: Path) -> list[Path]:
    """The tables and the picture that were written with the result at `path`, if there is one."""
    try:
        kind = open_dataset(path, values=False).attrs.get("kind", "")
    except InputError:
        return []
    found = []
    # The user may since have put a file of their own in the place of one of ours.
    for stem, (suffix, mark) in itertools.product(_STEMS.get(kind, ()), _MARKS.items()):
        with suppress(OSError), (other := path.with_name(stem + suffix)).open("rb") as file:
            found += [other] if re.match(mark, file.read(256), re.DOTALL) else []
    return found


def picture_bytes(
    sources: Mapping[str, Sequence[Result]], kind: str, choices: Mapping[str, Any]
) -> bytes:
    """In the user's Matplotlib style, or with a warning in the default one if that fails."""
    try:
        import matplotlib.style

        from dynamics.plots.choice import Choice
        from dynamics.plots.figures import image_bytes

        request = drawable(sources), kind, Choice(**choices)
        try:
            return image_bytes(*request)
        except InputError:
            raise
        except Exception as error:  # text.usetex without LaTeX, for one
            with matplotlib.style.context("default"):
                image = image_bytes(*request)
            reason = str(error).strip().partition("\n")[0]
            warnings.warn(
                f"Your Matplotlib settings fail ({reason}), so the picture has the default ones.",
                stacklevel=2,
            )
            return image
    except InputError:
        raise
    except Exception as error:
        raise OSError(
            f"The picture could not be drawn ({type(error).__name__}: {error}). The numbers are "
            "saved; mend Matplotlib's settings, then draw them with 'scba plot'."
        ) from error


def summarize(result: Comparison[Any]) -> None:
    say("\n".join(result.report()))
    warn(result.warnings)


def first_free(paths: Iterable[Path]) -> Path:
    return next(path for path in paths if not path.exists())
