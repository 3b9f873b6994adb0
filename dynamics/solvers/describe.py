"""From an answer to the fields of a result: names, units and diagnostics."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Question
from dynamics.accuracy.solution import UNKNOWN, Answer
from dynamics.arrays import Array
from dynamics.assessment import evidence, laws
from dynamics.assessment.trust import trust, with_caution
from dynamics.device.snapshot import Snapshot
from dynamics.device.units import Units
from dynamics.diagnostics import Diagnostic, Kind, Level, sentences
from dynamics.errors import ConvergenceError, Interrupted, PhysicsWarning
from dynamics.results.base import Presentable
from dynamics.results.between import BetweenOutputs
from dynamics.results.density import Density
from dynamics.results.tabulated import spread_over

_FIELDS = {"current": "current", "heat": "heat", "spin": "spin_current", "charge": "charge"}

_WORDS = {"current": "current", "heat": "heat current", "spin": "spin current"}
_LEAST_CURRENT = 1e-9  # in Γ: a smaller one is no evidence of anything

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


def announce_early(texts: Iterable[str]) -> list[str]:
    """Raise warnings in the caller of a public function before its work starts, and return them."""
    distinct = list(dict.fromkeys(texts))
    for sentence in distinct:
        warnings.warn(sentence, PhysicsWarning, stacklevel=3)
    return distinct


def announce(result: AnyResult, known: Collection[str] = ()) -> AnyResult:
    """Raise the result's warnings in the caller of a public function, who may never print it.

    Those that are `known` have been raised already.
    """
    for member in result.members():
        for sentence in member.warnings:
            if sentence not in known:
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


def observed_fields(
    question: Question,
    rows: Array,
    uncertainties: Array,
    unbounded: Array | bool = False,
    prefix: str = "",
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields for all that is observed, in the device's units, and their uncertainties.

    What is `unbounded` is NaN. The `uncertainties` are one row of sizes, for all the `rows`.
    """
    device, observables = question.request.device, question.observables
    factors, named, errors = _unit_factors(device.units), {}, {}

    def add(field: str, names: tuple[str, ...], values: Array, uncertainty: Array) -> None:
        columns = (
            by_name(names, values)
            if rows.ndim > 1
            else dict(zip(names, values.tolist(), strict=True))
        )
        named[prefix + field] = columns
        errors[prefix + field] = with_shapes(columns, uncertainty)

    uncertainties = np.maximum(uncertainties, observables.rounding)
    occupations = question.space.occupations_of(rows[..., observables.density])
    add(
        "occupation",
        device.hamiltonian.orbitals,
        occupations,
        uncertainties[observables.occupation],
    )
    real = np.where(unbounded, np.nan, rows.real)
    has_charge = "charge" in question.request.observe and rows.shape[-1] > observables.density.stop
    for kind in [kind for kind in observables.flows if kind in _FIELDS] + ["charge"] * has_charge:
        own = observables.of(kind)
        values = real[..., own] * factors[kind]
        if kind == "heat":
            values[..., list(observables.endless)] = np.nan
        add(_FIELDS[kind], device.lead_names, values, uncertainties[own] * factors[kind])
    return named, errors


def between_outputs(
    question: Question, times: Array, rows: Array, unbounded: Array, error: float = 0.0
) -> BetweenOutputs:
    """Return these `rows` of observables, at `times` that are no outputs, in the device's units."""
    named, _ = observed_fields(question, rows, question.observables.rounding, unbounded)
    values = {name: np.array(list(columns.values())) for name, columns in named.items() if columns}
    return BetweenOutputs(times, values, error)


def with_shapes(columns: Mapping[Any, Any], uncertainties: Iterable[Any]) -> dict[Any, Any]:
    """One uncertainty for each of the `columns`, in the shape of its values."""
    pairs = zip(columns.items(), uncertainties, strict=True)
    return {name: spread_over(values, uncertainty) for (name, values), uncertainty in pairs}


def floors(question: Question) -> dict[str, Any]:
    units, observables = question.request.device.units, question.observables
    heat = observables.floor * observables.energy * ("heat" in observables.flows)
    return {
        "current_floor": observables.floor * units.current_per_energy,
        "heat_floor": heat * units.heat_per_energy,
    }


def density_failures(
    question: Question, rows: Array, errors: Array
) -> tuple[float, list[Diagnostic]]:
    request, density = question.request, question.observables.density
    error = errors[density].max()
    error = error if error < UNKNOWN else question.tolerance
    lowest, failures = evidence.density_failures(
        request.method, request.device, question.space, rows[:, density], error
    )
    return lowest, laws.trace_failures(question, rows[:, density], errors[density]) + failures


def steady_diagnostics(
    question: Question, snapshot: Snapshot, row: Array, uncertainties: Array
) -> list[Diagnostic]:
    """What the currents of a steady state show."""
    observables = question.observables
    currents, own = row[observables.of("current")].real, observables.of("current")
    least = max(_LEAST_CURRENT * observables.coupling, question.tolerance * observables.floor)
    error = uncertainties[own].max(initial=least)
    found = laws.current_failures(question, snapshot, currents, error)
    if snapshot.is_dissipative and not snapshot.is_recorded:
        space, density = question.backends.fock_space, row[observables.density]
        found += evidence.hot_jumps(snapshot, space, density, currents, error)
    return found


def floor_notes(
    question: Question, sizes: Array, uncertainties: Array, by_lead: bool, what: str = ""
) -> list[Diagnostic]:
    """On each kind of flow that is not known to the tolerance, relative to itself."""
    observables, found = question.observables, []
    own = observables.magnitudes_without_floor(sizes, by_lead)
    uncertainties = np.maximum(uncertainties, observables.rounding)
    for kind in (kind for kind in observables.flows if kind in _WORDS):
        place = observables.of(kind)
        found += evidence.below_floor(
            what + _WORDS[kind],
            question.request,
            own[place],
            uncertainties[place],
            skip=observables.endless * (kind == "heat"),
        )
    return found


def steady_fields(
    question: Question,
    found: Answer,
    snapshot: Snapshot,
    part: str,
    diagnostics: Sequence[Diagnostic],
    input: str,
) -> dict[str, Any]:
    """Those of a `SteadyState`, from this `part` of the answer."""
    units, observables = snapshot.device.units, question.observables
    row, uncertainties = found.values[part], found.uncertainties[part]
    lowest, own = density_failures(question, row[None], uncertainties)
    own += steady_diagnostics(question, snapshot, row, uncertainties)
    if found.shortfall is None:
        own += floor_notes(question, observables.sizes(row), uncertainties, by_lead=True)
    imbalances, power = observables.imbalances(row, snapshot), None
    if "heat" in observables.flows and not observables.endless:
        power = float(imbalances[observables.of("heat")][0]) * units.heat_per_energy
    named, errors = observed_fields(question, row, uncertainties)
    return {
        **common_fields(question, found, [snapshot], [*own, *diagnostics], input),
        **named,
        **floors(question),
        "uncertainty": errors,
        "lowest_eigenvalue": lowest,
        "charge_balance": float(imbalances[0]) * units.current_per_energy,
        "energy_balance": power,
        "density": many_body_states(question, row[None]),
    }


def many_body_states(question: Question, rows: Array) -> Density | None:
    """Return ρ for each row of observables, or None where `exact` builds no many-body state."""
    nonzero = question.space.many_body(rows[:, question.observables.density])
    return None if nonzero is None else Density(question.request.device.hamiltonian.dims, *nonzero)


def by_name(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    """The last axis of `values`, as a dictionary."""
    return dict(zip(names, np.moveaxis(values, -1, 0).copy(), strict=True))


def _unit_factors(units: Units) -> dict[str, float]:
    current = units.current_per_energy
    return {"current": current, "spin": current, "heat": units.heat_per_energy, "charge": 1.0}
