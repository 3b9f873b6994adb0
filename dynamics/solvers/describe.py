"""From an answer to the fields of a result: names, units and diagnostics."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import UNKNOWN, Answer
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.assessment.trust import trust, with_caution
from dynamics.device.snapshot import Snapshot
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind, Level, sentences
from dynamics.errors import ConvergenceError, Interrupted, PhysicsWarning
from dynamics.results.base import Presentable
from dynamics.results.density import Density

_FIELDS = {"current": "current", "heat": "heat", "spin": "spin_current", "charge": "charge"}

AnyResult = TypeVar("AnyResult", bound=Presentable)
Described = TypeVar("Described")


def delivered(question: Question, describe: Callable[[Answer], Described]) -> Described:
    """The result of a question. A miss or a Ctrl-C carries the best one in `partial`."""
    try:
        found = answer(question)
    except (ConvergenceError, Interrupted) as stop:
        stop.partial = stop.partial and describe(stop.partial)
        raise
    return describe(found)


def announce(result: AnyResult) -> AnyResult:
    """Raise the result's warnings in the caller of a public function, who may never print it."""
    for member in result.members():
        for sentence in member.warnings:
            warnings.warn(sentence, PhysicsWarning, stacklevel=3)
    return result


def common_fields(
    question: Question,
    found: Answer,
    snapshots: Sequence[Snapshot],
    diagnostics: Sequence[Diagnostic],
    input: str,
) -> dict[str, Any]:
    """Those of every `Result`, with the `diagnostics` that are particular to its kind."""
    request, device = question.request, question.request.device
    every = [*filter(None, [found.shortfall]), trust(question, snapshots)]
    every += evidence.input_notes(device)
    every += evidence.grid_notes(device, [x for x in found.solutions if not x.corrects][-1].grids)
    every += [Kind.ENDLESS_HEAT(lead=device.lead_names[n]) for n in question.observables.endless]
    if question.method.is_one_particle and not request.method.is_one_particle:
        every.append(Kind.SOLVED_AS_EXACT())
    every += diagnostics
    if "heat" in request.observe and "heat" not in request.flows:
        every.append(Kind.NO_HEAT(method=request.method.name))
    return {
        "method": request.method.name,
        "units": device.units,
        "tolerance": request.tolerance,
        "error": math.nan if found.error == UNKNOWN else found.error,
        "tiers": found.tiers,
        "warnings": sentences(every, Level.FAILURE, Level.WARNING),
        "notes": sentences(every, Level.NOTE),
        "trust": " ".join(sentences(with_caution(every), Level.TRUST)),
        "input": input,
        "_diagnostics": every,
    }


def named_observables(
    question: Question, rows: Array, unbounded: Array | bool = False
) -> dict[str, Any]:
    """The fields for all that is observed, in the device's units. What is `unbounded` is NaN."""
    device, observables = question.request.device, question.observables
    occupations = question.space.occupations_of(rows[..., observables.density])
    named: dict[str, Any] = {"occupation": by_name(device.hamiltonian.orbitals, occupations)}
    real, factors = np.where(unbounded, np.nan, rows.real), _unit_factors(device.units)
    has_charge = "charge" in question.request.observe and rows.shape[-1] > observables.density.stop
    for kind in [kind for kind in observables.flows if kind in _FIELDS] + ["charge"] * has_charge:
        values = real[..., observables.of(kind)] * factors[kind]
        if kind == "heat":
            values[..., list(observables.endless)] = np.nan
        named[_FIELDS[kind]] = by_name(device.lead_names, values)
    if rows.ndim == 1:
        named = {field: {k: float(x) for k, x in own.items()} for field, own in named.items()}
    return named


def floors(question: Question) -> dict[str, Any]:
    units, observables = question.request.device.units, question.observables
    heat = observables.floor * observables.energy * ("heat" in observables.flows)
    return {
        "current_floor": observables.floor * units.per_energy,
        "heat_floor": heat * units.heat_per_energy,
    }


def largest_errors(question: Question, found: Answer, part: str) -> Array:
    """Of each observable in one part of the values, over any times."""
    values, changes = (np.atleast_2d(x[part]) for x in (found.values, found.changes))
    errors = changes.max(axis=0)
    if question.request.method.error_covers_truncation and found.error < UNKNOWN:
        magnitudes = np.minimum(question.observables.peak_magnitudes(values), 1e100)
        errors = np.maximum(errors, found.error * magnitudes)
    return errors


def density_failures(
    question: Question, rows: Array, errors: Array
) -> tuple[float, list[Diagnostic]]:
    request, density = question.request, question.observables.density
    return evidence.density_failures(
        request.method, request.device, question.space, rows[:, density], errors[density].max()
    )


def equilibrium_current(
    question: Question, snapshot: Snapshot, row: Array, errors: Array
) -> list[Diagnostic]:
    own, method = question.observables.of("current"), question.request.method
    return evidence.equilibrium_current(
        method, snapshot, question.space, row[own].real, errors[own].max()
    )


def steady_fields(
    question: Question,
    found: Answer,
    snapshot: Snapshot,
    row: Array,
    errors: Array,
    diagnostics: Sequence[Diagnostic],
    input: str,
) -> dict[str, Any]:
    """Those of a `SteadyState`, from one `row` of observables and their `errors`."""
    units, observables = snapshot.device.units, question.observables
    currents, density = row[observables.of("current")].real, row[observables.density]
    lowest, failures = density_failures(question, row[None], errors)
    failures += equilibrium_current(question, snapshot, row, errors)
    imbalance, power = currents.sum() + question.space.charge_source(snapshot, density), None
    if "heat" in observables.flows and not observables.endless:
        flows = [row[observables.of(x)].real for x in ("heat", "loss") if x in observables.flows]
        power = float(abs(np.sum(flows) + snapshot.mu @ currents)) * units.heat_per_energy
    return {
        **common_fields(question, found, [snapshot], [*failures, *diagnostics], input),
        **named_observables(question, row),
        **floors(question),
        "lowest_eigenvalue": lowest,
        "charge_balance": float(abs(imbalance)) * units.per_energy,
        "energy_balance": power,
        "density": many_body_states(question, row[None]),
    }


def many_body_states(question: Question, rows: Array) -> Density | None:
    kept = question.space.many_body(rows[:, question.observables.density])
    return None if kept is None else Density(question.request.device.hamiltonian.dims, *kept)


def by_name(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    """The last axis of `values`, as a dictionary."""
    return dict(zip(names, np.moveaxis(values, -1, 0).copy(), strict=True))


def _unit_factors(units: Units) -> dict[str, float]:
    current = units.per_energy
    return {"current": current, "spin": current, "heat": units.heat_per_energy, "charge": 1.0}
