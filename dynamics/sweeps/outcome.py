"""What a sweep keeps of each point, and the result that it makes of them all."""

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

# Plain data, for JSON and for other processes. A point that failed has its reason under "failure",
# and no numbers unless it only missed its tolerance.
Outcome: TypeAlias = dict[str, Any]

_FLOORS = ("current_floor", "heat_floor")
_HEALTH = ("lowest_eigenvalue", "charge_balance")
_KEPT = ("error", "tolerance", *_HEALTH, *_FLOORS)
_BY_LEAD = ("current", "heat", "charge", "spin_current", "dIdV", "cumulants", "fano")
_COLUMNS = ("occupation", "capacitance", *_BY_LEAD)


def has_numbers(outcome: Outcome) -> bool:
    """Tell whether the point was solved, even if it missed its tolerance."""
    return "occupation" in outcome


def outcome_of(result: Any) -> Outcome:
    outcome = {name: getattr(result, name) for name in _KEPT if hasattr(result, name)}
    if isinstance(result, Admittance):
        outcome["electrodes"] = list(result.capacitance)
    if isinstance(result, Traces) and (between := result._between[0]):
        values = {name: rows.tolist() for name, rows in between.values.items()}
        outcome["between"] = between.times.tolist(), values, between.error
    outcome |= {"tiers": list(result.tiers.items()), "diagnostics": result._diagnostics}

    def plain(fields: Mapping[str, Any]) -> dict[str, list[Any]]:
        if isinstance(result, PeriodicState):
            fields = result._over_a_period(fields)
        return {
            name: [_plain(x[0] if isinstance(result, Admittance) else x) for x in own.values()]
            for name in _COLUMNS
            if (own := fields.get(name))
        }

    return outcome | plain(vars(result)) | {"uncertainty": plain(result.uncertainty)}


def _plain(values: Any) -> Any:
    """JSON has no complex numbers, so one is kept as its text."""
    if isinstance(values, complex):
        return str(complex(values))
    return values.tolist() if type(values) is np.ndarray else values


def failure_of(error: Exception) -> Outcome:
    """Of a point that raised `error`. One that lacked memory may succeed with fewer beside it."""
    is_ours = isinstance(error, ConvergenceError | InputError)
    origin = traceback.extract_tb(error.__traceback__)[-1:]
    return {
        "failure": str(error) if is_ours else f"{type(error).__name__}: {error}",
        # Failures that were raised at one place are told together.
        "cause": "".join(f"{frame.name} {frame.lineno}" for frame in origin),
        "lacked_memory": lacks_memory(error),
    }


def without_zero_current(outcome: Outcome) -> Outcome:
    """At zero bias it is no news that the current cannot be told from zero."""
    on_floors = (Kind.CANNOT_TELL_FROM_ZERO, Kind.KNOWN_ROUGHLY)
    every = [Diagnostic(*x) for x in outcome.get("diagnostics", ())]
    kept = [x for x in every if x.kind not in on_floors or x.facts["cause"] != "current"]
    return outcome | {"diagnostics": kept}


def numbers_of(
    outcomes: Sequence[Outcome],
    shape: tuple[int, ...],
    device: Device,
    expected: dict[str, tuple[int, ...]],
) -> dict[str, Any]:
    """The numeric fields of a `Sweep`. `expected` gives the columns that it has even if every
    point failed, each with its shape for one lead or orbital at one point."""
    good = [outcome for outcome in outcomes if has_numbers(outcome)]

    def table(field: str, own: tuple[int, ...], points: Sequence[Outcome] = outcomes) -> Array:
        absent = np.full(own, math.nan).tolist()
        found = np.reshape([point.get(field, absent) for point in points], shape + own)
        return found.astype(complex) if found.dtype.kind == "U" else found

    fields: dict[str, Any] = {"dIdV": {}, "uncertainty": {}}
    uncertainties = [outcome.get("uncertainty", {}) for outcome in outcomes]
    electrodes = good[0].get("electrodes") if good else None
    for field in _COLUMNS:
        names = {"occupation": device.hamiltonian.orbitals, "capacitance": electrodes}.get(field)
        names = names or device.lead_names
        found = (np.shape(outcome[field])[1:] for outcome in good if field in outcome)
        if (own := next(found, expected.get(field))) is not None:
            for target, points in ((fields, outcomes), (fields["uncertainty"], uncertainties)):
                values = np.moveaxis(table(field, (len(names), *own), points), len(shape), 0)
                target[field] = dict(zip(names, values.copy(), strict=True))
    tiers: dict[int, float] = {}
    for tier, size in sorted(tuple(pair) for outcome in good for pair in outcome["tiers"]):
        tiers[tier] = size  # sorted, so the largest comes last
    return fields | {
        **{name: table(name, ()) for name in _HEALTH},
        **{name: max((x.get(name, 0.0) for x in good), default=0.0) for name in _FLOORS},
        "errors": table("error", ()),
        # One point whose error is unknown leaves that of the whole sweep unknown.
        "error": float(np.max([outcome["error"] for outcome in good] or math.nan)),
        "tiers": tiers,
        "_between": _between_outputs(outcomes),
        "failures": {
            index: outcome["failure"]
            for index, outcome in zip(np.ndindex(shape), outcomes, strict=True)
            if "failure" in outcome
        },
    }


def _between_outputs(outcomes: Sequence[Outcome]) -> list[BetweenOutputs | None]:
    """Return what each point's run does between its output times, if that was kept for any."""
    curves: list[BetweenOutputs | None] = []
    for outcome in outcomes:
        times, values, error = outcome.get("between", ([], {}, 0.0))
        arrays = {name: np.array(rows) for name, rows in values.items()}
        curves.append(BetweenOutputs(np.array(times), arrays, error) if times else None)
    return curves if any(curves) else []


def sentences_of(
    outcomes: Sequence[Outcome], method: str, label: Callable[[int], str]
) -> dict[str, Any]:
    """The warnings, notes and trust of a `Sweep`; `label` describes a point by its position."""
    points = [
        [Diagnostic(*x) for x in outcome["diagnostics"]]
        if has_numbers(outcome)
        else [Kind.FAILED(method=method, reason=outcome["failure"], cause=outcome.get("cause"))]
        for outcome in outcomes
    ]
    solved = [
        point for point, outcome in zip(points, outcomes, strict=True) if has_numbers(outcome)
    ]
    return {
        "warnings": _condensed(points, label, Level.FAILURE, Level.WARNING),
        "notes": _condensed(points, label, Level.NOTE),
        "trust": " ".join(sentences(trust := over_points(solved), Level.TRUST)),
        "_diagnostics": trust,
    }


def _condensed(
    points: Sequence[Sequence[Diagnostic]], label: Callable[[int], str], *levels: Level
) -> list[str]:
    """Each subject once, with how often it came and where first, unless it is the same at all."""
    found: dict[tuple[Any, ...], dict[int, Diagnostic]] = defaultdict(dict)
    for position, point in enumerate(points):
        for diagnostic in (x for x in point if x.kind.level in levels):
            found[diagnostic.subject].setdefault(position, diagnostic)
    condensed = []
    for by_position in found.values():
        position, first = next(iter(by_position.items()))
        is_everywhere = len(by_position) == len(points) > 1
        if is_everywhere and len(sentences(by_position.values(), *levels)) == 1:
            condensed.append(first.sentence)
        else:
            condensed.append(at_points(first, len(by_position), len(points), label(position)))
    return condensed


# Finished points, each saved under the fingerprint of its input.

_AT_RISK = 0.5  # seconds of computing that may wait for a commit, which costs more than a point


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: list[tuple[str, str]] = []
        self._seconds = 0.0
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
        wanted = set(keys)
        with self._transaction() as database:
            rows = database.execute("SELECT key, outcome FROM points")
            found = {key: json.loads(text) for key, text in rows if key in wanted}
        return [found.get(key) for key in keys]

    def put(self, key: str, outcome: Outcome) -> None:
        self._waiting.append((key, json.dumps(outcome)))
        self._seconds += outcome["seconds"]
        if self._seconds >= _AT_RISK:
            self._commit()

    def close(self, forget: Iterable[str] = ()) -> None:
        """Drop the points under `forget`; the file goes when it holds no others."""
        self._commit()
        with self._transaction() as database:
            database.executemany("DELETE FROM points WHERE key = ?", ((key,) for key in forget))
            left = database.execute("SELECT COUNT(*) FROM points").fetchone()[0]
        self._database.close()
        if not left:
            self._path.unlink()

    def _commit(self) -> None:
        with self._transaction() as database:
            database.executemany("REPLACE INTO points VALUES (?, ?)", self._waiting)
        self._waiting, self._seconds = [], 0.0

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"The checkpoint {self._path} failed: {error}") from None
