"""What a command leaves: its files, and its summary as text or as JSON.

The numbers reach the disk before anything is drawn or printed, so that no failure there loses them.
"""

import itertools
import json
import math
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
from dynamics.results.periodic import PeriodicState
from dynamics.results.steady import CrossCheck
from dynamics.results.tidy import csv_of

# For each kind of result, these are the stems of the tables and pictures that may go with it.
_STEMS = {kind: [kind] for kind in ("traces", "spectrum", "periodic", "admittance", "noise")}
_SLOPES = "sweep-dIdV"
_STEMS["sweep"] = ["sweep", "conductance", _SLOPES]
_MARKS = {".csv": b"method,", ".png": b".PNG.*Matplotlib"}  # Our files begin with these.

# These fields of a result go into its JSON, beside its quantities.
_ALWAYS_IN_JSON = (
    "lowest_eigenvalue",
    "charge_balance",
    "error",
    "tolerance",
    "warnings",
    "notes",
    "trust",
)
_IN_JSON_IF_PRESENT = ("period", "energy_balance", "tiers", "cumulants", "fano")


class Output:
    """The files `STEM.csv`, `STEM.png` and `result.nc` in the folder of `--out`.

    Creating it checks that they can be written, before anything is computed. With `slopes_apart`,
    dI/dV gets a table of its own, so that the main table keeps the columns that scripts rely on.
    """

    def __init__(self, stem: str, options: Namespace, slopes_apart: bool = False) -> None:
        self._folder = options.out
        self._stem = stem
        self._force = options.force
        # The stem of each table comes with a test that tells which columns it holds.
        self._tables: dict[str, Callable[[str], bool]] = {stem: lambda header: True}
        if slopes_apart:
            self._tables = {stem: lambda header: not _is_slope(header), _SLOPES: _is_slope}
        self._with_uncertainty = options.uncertainty
        require_free(self._paths(self._folder), self._force)
        self._typed_units: dict[str, tuple[str, float]] = {}

    def draw_as_typed(self, axis: str, values: str, kind: str, units: Units) -> None:
        """Have pictures show an `axis` in the unit that the text of its `values` has, if any."""
        if unit := typed_unit(values, kind, units):
            self._typed_units[axis] = unit

    def write(self, result: Comparison[Any], whole: bool = True, show: Any = None) -> None:
        """Write the files. Then call `show(result)`, or else print the summary.

        A result that is not `whole`, because it was interrupted or a method failed, never replaces
        another, even with --force. It goes to a new folder `partial-N` instead.
        """
        members = [replace(member, _typed_units=self._typed_units) for member in result.members()]
        result = Comparison(members)
        folder = self._folder
        # Without --force, files can only be there if another run has finished first.
        if not (whole and self._force) and any(path.exists() for path in self._paths(folder)):
            folder = first_free(folder / f"partial-{n}" for n in itertools.count(1))
        paths = self._paths(folder)
        *tables, picture, result_file = paths
        outdated = [picture, *_companions(result_file)]
        texts = {
            path: csv_of(result.members(), self._with_uncertainty, self._tables[path.stem]).encode()
            for path in tables
        }
        write_files(texts | {result_file: result._netcdf()}, self._force)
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
    """Return the tables and the picture that were written with the result at `path`, if any."""
    try:
        kind = open_dataset(path, values=False).attrs.get("kind", "")
    except InputError:
        return []
    companions = []
    # The user may since have put a file of their own in the place of one of ours.
    for stem, (suffix, mark) in itertools.product(_STEMS.get(kind, ()), _MARKS.items()):
        candidate = path.with_name(stem + suffix)
        with suppress(OSError), candidate.open("rb") as file:
            if re.match(mark, file.read(256), re.DOTALL):
                companions.append(candidate)
    return companions


def picture_bytes(
    sources: Mapping[str, Sequence[Result]], kind: str, choices: Mapping[str, Any]
) -> bytes:
    """Return the picture of {name: results} as a file of this `kind`, such as "png".

    It has the user's Matplotlib style. If that fails, it has the default one, with a warning.
    """
    try:
        import matplotlib.style

        from dynamics.plots.choice import Choice
        from dynamics.plots.figures import image_bytes

        datasets = drawable(sources)
        choice = Choice(**choices)
        try:
            return image_bytes(datasets, kind, choice)
        except InputError:
            raise
        except Exception as error:  # One cause is text.usetex without LaTeX.
            with matplotlib.style.context("default"):
                image = image_bytes(datasets, kind, choice)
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
    """Print the summary to standard output, and its warnings to standard error."""
    say("\n".join(result.report()))
    warn(result.warnings)


def first_free(paths: Iterable[Path]) -> Path:
    return next(path for path in paths if not path.exists())


def print_json(states: Comparison[Any], check: CrossCheck | None = None) -> None:
    """Print steady or periodic states as JSON, with an entry for each method."""
    entries = {method: _json_entry(state) for method, state in states.items()}
    if check:
        fields = ("current", "occupation", "uncertainty", "landauer", "difference")
        entries[check.method]["cross_check"] = {name: getattr(check, name) for name in fields}
    say(json.dumps(_without_nan(entries), indent=1, allow_nan=False))
    warn(states.warnings)


def _json_entry(state: Any) -> dict[str, Any]:
    """Return one state's numbers as plain data. For a periodic state they are its means."""
    entry: dict[str, Any]
    if isinstance(state, PeriodicState):
        entry = {**state._over_a_period(vars(state))}
        entry["uncertainty"] = state._over_a_period(state.uncertainty)
    else:
        entry = {quantity: getattr(state, quantity) for quantity in state._quantities()}
        entry["uncertainty"] = state.uncertainty
    entry |= {name: getattr(state, name) for name in _ALWAYS_IN_JSON}
    for name in _IN_JSON_IF_PRESENT:
        if getattr(state, name, None) not in ({}, None):
            entry[name] = getattr(state, name)
    if state.units.energy:
        measured = ("current", "heat", "charge", "spin_current", "period")
        entry["units"] = {name: state._unit(name) for name in measured if name in entry}
    return entry


def _without_nan(value: Any) -> Any:
    """Return `value` with None for each NaN or infinity, which JSON cannot express."""
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_nan(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
