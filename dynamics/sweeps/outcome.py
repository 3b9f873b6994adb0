"""What a sweep keeps of each point, how it saves that, and how it assembles all the points.

The *outcome* of a point is a dictionary of plain data, which can be sent between processes and
written as JSON. A point that was solved has these entries, in the units of its result:

    "current", "occupation", …    a list with an item for each lead or orbital (`_QUANTITIES`);
    "uncertainty"                 a dictionary of such lists, with their absolute errors;
    "error", "tolerance", …       single numbers (`_SCALARS`);
    "tiers"                       pairs of a tier and the size of its correction;
    "diagnostics"                 its warnings, its notes and how far it can be trusted;
    "electrodes"                  for an admittance, the names that go with "capacitance";
    "between"                     for a run, the (times, values, error) between its output times;
    "seconds"                     the time that it took.

A point that failed has its reason under "failure". It has no numbers, unless it only missed its
tolerance. A `Checkpoint` stores outcomes as they are, so these keys are part of its file format.
"""

import json
import math
import sqlite3
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dynamics.arrays import Array
from dynamics.assessment.trust import over_points
from dynamics.device.device import Device
from dynamics.diagnostics import Diagnostic, Kind, Level, at_points, sentences
from dynamics.errors import ConvergenceError, InputError, lacks_memory
from dynamics.results.admittance import Admittance
from dynamics.results.between import BetweenOutputs
from dynamics.results.periodic import PeriodicState
from dynamics.results.traces import Traces

Outcome: TypeAlias = dict[str, Any]

_FLOORS = ("current_floor", "heat_floor")  # what the errors of tiny values are relative to
_PHYSICAL_CHECKS = ("lowest_eigenvalue", "charge_balance")
_SCALARS = ("error", "tolerance", *_PHYSICAL_CHECKS, *_FLOORS)
_BY_LEAD = ("current", "heat", "charge", "spin_current", "dIdV", "cumulants", "fano")
_QUANTITIES = ("occupation", "capacitance", *_BY_LEAD)

# A checkpoint is written after so many seconds of computing, which is what a crash can lose.
# Writing it after every point would cost more than a quick point does.
_SECONDS_AT_RISK = 0.5


def outcome_of(result: Any) -> Outcome:
    """Return the outcome of a solved point. Of a periodic state, it keeps the means."""
    is_admittance = isinstance(result, Admittance)
    outcome = {name: getattr(result, name) for name in _SCALARS if hasattr(result, name)}
    if is_admittance:
        outcome["electrodes"] = list(result.capacitance)
    if isinstance(result, Traces) and (between := result._between[0]):
        values = {name: rows.tolist() for name, rows in between.values.items()}
        outcome["between"] = between.times.tolist(), values, between.error
    outcome |= {"tiers": list(result.tiers.items()), "diagnostics": result._diagnostics}

    def as_lists(fields: Mapping[str, Any]) -> dict[str, list[Any]]:
        if isinstance(result, PeriodicState):
            fields = result._over_a_period(fields)
        # An admittance is an array over frequencies, of which a sweep has only one.
        return {
            name: [_for_json(value[0] if is_admittance else value) for value in by_name.values()]
            for name in _QUANTITIES
            if (by_name := fields.get(name))
        }

    return outcome | as_lists(vars(result)) | {"uncertainty": as_lists(result.uncertainty)}


def failure_of(error: Exception) -> Outcome:
    """Return the outcome of a point that raised `error`.

    Its "cause" is the place in the code that raised it, so that failures from one place can be
    reported together. A point that "lacked_memory" may succeed with fewer workers beside it.
    """
    explains_itself = isinstance(error, ConvergenceError | InputError)
    origin = traceback.extract_tb(error.__traceback__)[-1:]
    return {
        "failure": str(error) if explains_itself else f"{type(error).__name__}: {error}",
        "cause": "".join(f"{frame.name} {frame.lineno}" for frame in origin),
        "lacked_memory": lacks_memory(error),
    }


def has_numbers(outcome: Outcome) -> bool:
    """Tell whether the point was solved, even if it missed its tolerance."""
    return "occupation" in outcome


def without_zero_current_notes(outcome: Outcome) -> Outcome:
    """Return the outcome without any note that its current is too small to be resolved.

    At zero bias, that is no news.
    """
    too_small = (Kind.CANNOT_TELL_FROM_ZERO, Kind.KNOWN_ROUGHLY)
    remaining = [
        diagnostic
        for diagnostic in _diagnostics_of(outcome)
        if diagnostic.kind not in too_small or diagnostic.facts["cause"] != "current"
    ]
    return outcome | {"diagnostics": remaining}


def numbers_of(
    outcomes: Sequence[Outcome],
    shape: tuple[int, ...],
    device: Device,
    expected: dict[str, tuple[int, ...]],
) -> dict[str, Any]:
    """Return the numeric fields of a `Sweep`, and its `failures`. Missing values are NaN.

    Args:
        outcomes: one for each point, with the last axis moving fastest.
        shape: the number of values along each swept axis.
        device: the device at any point, for the names of its leads and orbitals.
        expected: the quantities that the sweep has even if every point failed, each with its shape
            for one lead or orbital at one point.
    """
    solved = [outcome for outcome in outcomes if has_numbers(outcome)]
    uncertainties = [outcome.get("uncertainty", {}) for outcome in outcomes]
    electrodes = solved[0].get("electrodes") if solved else None
    names_unless_leads = {"occupation": device.hamiltonian.orbitals, "capacitance": electrodes}

    def table(points: Sequence[Outcome], field: str, point_shape: tuple[int, ...] = ()) -> Array:
        """Stack one field of all the points into an array of the shape `shape + point_shape`."""
        absent = np.full(point_shape, math.nan).tolist()
        values = np.reshape([point.get(field, absent) for point in points], shape + point_shape)
        is_text = values.dtype.kind == "U"  # as `_for_json` keeps complex numbers
        return values.astype(complex) if is_text else values

    fields: dict[str, Any] = {"dIdV": {}, "uncertainty": {}}
    for field in _QUANTITIES:
        names = names_unless_leads.get(field) or device.lead_names
        shapes = (np.shape(outcome[field])[1:] for outcome in solved if field in outcome)
        if (value_shape := next(shapes, expected.get(field))) is None:
            continue
        for target, points in ((fields, outcomes), (fields["uncertainty"], uncertainties)):
            stacked = table(points, field, (len(names), *value_shape))
            by_name = np.moveaxis(stacked, len(shape), 0).copy()
            target[field] = dict(zip(names, by_name, strict=True))
    # The pairs are sorted, so each tier is left with its largest correction.
    tiers = dict(sorted((tier, size) for outcome in solved for tier, size in outcome["tiers"]))
    floors = {
        name: max((outcome.get(name, 0.0) for outcome in solved), default=0.0) for name in _FLOORS
    }
    return fields | {
        **{name: table(outcomes, name) for name in _PHYSICAL_CHECKS},
        **floors,
        "errors": table(outcomes, "error"),
        # One point whose error is unknown leaves that of the whole sweep unknown.
        "error": float(np.max([outcome["error"] for outcome in solved] or math.nan)),
        "tiers": tiers,
        "_between": _between_outputs(outcomes),
        "failures": {
            index: outcome["failure"]
            for index, outcome in zip(np.ndindex(shape), outcomes, strict=True)
            if "failure" in outcome
        },
    }


def sentences_of(
    outcomes: Sequence[Outcome], method: str, label: Callable[[int], str]
) -> dict[str, Any]:
    """Return the fields of a `Sweep` that hold its warnings, its notes and its trust.

    `label` takes the index of an outcome, and returns a text such as "bias = 0.5".
    """
    by_point = []
    by_solved_point = []
    for outcome in outcomes:
        if has_numbers(outcome):
            diagnostics = _diagnostics_of(outcome)
            by_solved_point.append(diagnostics)
        else:
            cause = outcome.get("cause")
            diagnostics = [Kind.FAILED(method=method, reason=outcome["failure"], cause=cause)]
        by_point.append(diagnostics)
    trust = over_points(by_solved_point)
    return {
        "warnings": _condensed(by_point, label, Level.FAILURE, Level.WARNING),
        "notes": _condensed(by_point, label, Level.NOTE),
        "trust": " ".join(sentences(trust, Level.TRUST)),
        "_diagnostics": trust,
    }


class Checkpoint:
    """An SQLite file of finished points, from which an interrupted sweep resumes.

    Each row holds an outcome as JSON. Its key is the *fingerprint* of the point, a hash of its
    whole input, so several sweeps can share one file.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsaved_rows: list[tuple[str, str]] = []
        self._unsaved_seconds = 0.0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path)
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS points (key TEXT PRIMARY KEY, outcome TEXT)"
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"Cannot use the checkpoint {path}: {error}. Move it away, or choose another place."
            ) from None

    def get(self, keys: Sequence[str]) -> list[Outcome | None]:
        """Return the saved outcome for each fingerprint, or None where there is none."""
        wanted = set(keys)
        with self._transaction() as database:
            rows = database.execute("SELECT key, outcome FROM points")
            saved = {key: json.loads(text) for key, text in rows if key in wanted}
        return [saved.get(key) for key in keys]

    def put(self, key: str, outcome: Outcome) -> None:
        """Add an outcome. It reaches the disk once enough work is at risk, or on `close`."""
        self._unsaved_rows.append((key, json.dumps(outcome)))
        self._unsaved_seconds += outcome["seconds"]
        if self._unsaved_seconds >= _SECONDS_AT_RISK:
            self._commit()

    def close(self, forget: Iterable[str] = ()) -> None:
        """Save what waits, drop the fingerprints in `forget`, and delete the file if empty."""
        self._commit()
        with self._transaction() as database:
            database.executemany("DELETE FROM points WHERE key = ?", ((key,) for key in forget))
            remaining = database.execute("SELECT COUNT(*) FROM points").fetchone()[0]
        self._database.close()
        if not remaining:
            self._path.unlink()

    def _commit(self) -> None:
        with self._transaction() as database:
            database.executemany("REPLACE INTO points VALUES (?, ?)", self._unsaved_rows)
        self._unsaved_rows = []
        self._unsaved_seconds = 0.0

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Commit the block as a whole, and turn a failure of the database into an `OSError`."""
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"The checkpoint {self._path} failed: {error}") from None


def _for_json(value: Any) -> Any:
    """Return an array as a list, and a complex number as text, since JSON has neither."""
    if isinstance(value, complex):
        return str(complex(value))
    return value.tolist() if type(value) is np.ndarray else value


def _diagnostics_of(outcome: Outcome) -> list[Diagnostic]:
    """Return the diagnostics of an outcome, which a checkpoint gives back as plain lists."""
    return [Diagnostic(*fields) for fields in outcome.get("diagnostics", ())]


def _between_outputs(outcomes: Sequence[Outcome]) -> list[BetweenOutputs | None]:
    """Return what each point's run does between its output times, if that was kept for any."""
    curves: list[BetweenOutputs | None] = []
    for outcome in outcomes:
        times, values, error = outcome.get("between", ([], {}, 0.0))
        arrays = {name: np.array(rows) for name, rows in values.items()}
        curves.append(BetweenOutputs(np.array(times), arrays, error) if times else None)
    return curves if any(curves) else []


def _condensed(
    by_point: Sequence[Sequence[Diagnostic]], label: Callable[[int], str], *levels: Level
) -> list[str]:
    """Return one sentence for each subject among the diagnostics of these `levels`.

    It says at how many points the subject came up, and where first, unless every point has the
    very same sentence.
    """
    by_subject: dict[tuple[Any, ...], dict[int, Diagnostic]] = defaultdict(dict)
    for index, diagnostics in enumerate(by_point):
        for diagnostic in diagnostics:
            if diagnostic.kind.level in levels:
                by_subject[diagnostic.subject].setdefault(index, diagnostic)
    condensed = []
    for occurrences in by_subject.values():
        index, first = next(iter(occurrences.items()))
        is_everywhere = len(occurrences) == len(by_point) > 1
        if is_everywhere and len(sentences(occurrences.values(), *levels)) == 1:
            condensed.append(first.sentence)
        else:
            condensed.append(at_points(first, len(occurrences), len(by_point), label(index)))
    return condensed
