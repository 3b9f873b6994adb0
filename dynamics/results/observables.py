"""From the solvers' arrays to what users see."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dynamics.accuracy import diagnostics
from dynamics.accuracy.answer import answer
from dynamics.accuracy.question import Answer, Question
from dynamics.accuracy.trust import trust
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError, Interrupted, PhysicsWarning
from dynamics.hierarchy.base import HilbertSpace
from dynamics.propagation.start import gaussian_state
from dynamics.results.base import Presentable, Result
from dynamics.results.density import Density
from dynamics.results.steady import SteadyState

GAUSSIAN_ORBITALS = 6  # up to here, 'exact' also builds the many-body ρ
_HBAR = 6.582119569509067e-4  # in eV·ps
_FIELDS = {"current": "current", "heat": "heat", "spin": "spin_current", "charge": "charge"}

AnyResult = TypeVar("AnyResult", bound=Presentable)
OneResult = TypeVar("OneResult", bound=Result)


def delivered(question: Question, describe: Callable[[Answer], OneResult]) -> OneResult:
    """The result of a question. A miss or a Ctrl-C carries the best one in `partial`."""
    try:
        found = answer(question)
    except (ConvergenceError, Interrupted) as stop:
        stop.partial = stop.partial and describe(stop.partial)
        raise
    return describe(found)


def common_fields(
    question: Question, found: Answer, snapshots: list[Snapshot], said: list[str], input: str
) -> dict[str, Any]:
    """Those of every `Result`; `said` are the signs that its approximation has broken down."""
    request, device = question.request, question.request.device
    first = [x for x in found.passes if not x.corrects]
    notes = [*device.notes, *diagnostics.grid_notes(device, first[-1].grids)]
    notes += diagnostics.endless_heat(device, question.readings.endless)
    if request.method == "converged" and question.method == "exact":
        notes.append("There are no interactions, so this is the result of 'exact'.")
    return {
        "method": request.method,
        "units": device.units,
        "tolerance": request.tolerance,
        "error": found.error,
        "tiers": found.tiers,
        "warnings": list(dict.fromkeys(filter(None, [found.shortfall, *said, *request.warnings]))),
        "notes": notes,
        "trust": trust(request.method, question.space, snapshots, bool(said or found.shortfall)),
        "input": input,
    }


def named_readings(question: Question, rows: Array, charge: bool = False) -> dict[str, Any]:
    """The fields for currents, occupations and all else observed, in the device's units."""
    device, readings = question.request.device, question.readings
    factors = unit_factors(device)
    occupations = question.space.occupations_of(rows[..., readings.density])
    named: dict[str, Any] = {"occupation": by_name(device.hamiltonian.orbitals, occupations)}
    for kind in [kind for kind in readings.flows if kind in _FIELDS] + ["charge"] * charge:
        values = rows[..., readings.of(kind)].real * factors[kind]
        if kind == "heat":
            values[..., list(readings.endless)] = np.nan
        named[_FIELDS[kind]] = by_name(device.lead_names, values)
    if rows.ndim == 1:
        named = {field: {k: float(x) for k, x in own.items()} for field, own in named.items()}
    return named


def floors(question: Question) -> dict[str, Any]:
    factors, readings = unit_factors(question.request.device), question.readings
    heat = readings.floor * readings.energy * factors["heat"] * ("heat" in readings.flows)
    return {"current_floor": readings.floor * factors["current"], "heat_floor": heat}


def unit_factors(device: Device) -> dict[str, float]:
    """A nanoampere through a volt is 1000 pW."""
    units = device.units
    heat = 1000 * units.per_energy * _HBAR / units.hbar if units.energy else 1.0
    return {"current": units.per_energy, "spin": units.per_energy, "heat": heat, "charge": 1.0}


def uncertainty(question: Question, found: Answer, values: Array, doubt: Array) -> Array:
    """Of each reading. For 'converged' it includes the truncation, which is then no surprise."""
    whole = found.error if question.request.method == "converged" else 0.0
    scales = np.minimum(question.readings.scales(values), 1e100)
    return np.fmax(np.fmax.reduce(np.atleast_2d(doubt)), whole * scales)


def density_warnings(question: Question, densities: Array, doubt: Array) -> tuple[float, list[str]]:
    """The lowest eigenvalue of ρ, and what it and the device's own check have to say."""
    space, method = question.space, question.request.method
    lowest = space.lowest_eigenvalue(densities)
    said = diagnostics.negative_population(method, lowest, doubt[question.readings.density].max())
    if space.method != "exact":
        said += question.request.device.state_warnings(space.rows, space.columns, densities)
    return lowest, said


def resting_current(
    question: Question, snapshot: Snapshot, values: Array, doubt: Array
) -> list[str]:
    own, conserves = question.readings.of("current"), question.space.conserves_charge
    given = (values[own].real, doubt[own].max(), conserves)
    return diagnostics.equilibrium_current(question.request.method, snapshot, *given)


def describe_steady(
    question: Question,
    found: Answer,
    snapshot: Snapshot,
    row: tuple[Array, Array],
    growth: float,
    input: str,
) -> SteadyState:
    """From a `row` of values and their doubts."""
    device, space, readings = snapshot.device, question.space, question.readings
    values = np.nan_to_num(row[0][: readings.width])
    doubt = uncertainty(question, found, values, np.nan_to_num(row[1][: readings.width]))
    currents, density = values[readings.of("current")].real, values[readings.density]
    lowest, said = density_warnings(question, density[None], doubt)
    said += resting_current(question, snapshot, values, doubt)
    said += diagnostics.growing_mode(question.request.method, growth, device)
    imbalance = currents.sum() + space.charge_source(snapshot, density)
    shared, power = common_fields(question, found, [snapshot], said, input), None
    if "heat" in readings.flows and not readings.endless:
        kinds = [kind for kind in ("heat", "loss") if kind in readings.flows]
        power = sum(values[readings.of(kind)].real.sum() for kind in kinds) + snapshot.mu @ currents
        power = float(abs(power)) * unit_factors(device)["heat"]
    return SteadyState(
        **shared,
        **named_readings(question, values),
        **floors(question),
        lowest_eigenvalue=lowest,
        charge_balance=float(abs(imbalance)) * device.units.per_energy,
        energy_balance=power,
        density=stored_density(device, space, density[None]),
    )


def by_name(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    """The last axis of `values`, as a dictionary."""
    return dict(zip(names, np.moveaxis(values, -1, 0).copy(), strict=True))


def stored_density(device: Device, space: HilbertSpace, densities: Array) -> Density | None:
    dims = device.hamiltonian.dims
    if space.method != "exact":
        return Density(dims, space.rows, space.columns, densities)
    if space.dimension > GAUSSIAN_ORBITALS:
        return None
    a = device.hamiltonian.annihilators
    number = np.einsum("mij,mij->j", a, a.conj()).real
    rows, columns = np.nonzero(np.abs(number[:, None] - number) < 1e-9)
    if np.abs(number - number.round()).max() > 1e-9:  # N is not diagonal in this basis
        rows, columns = np.nonzero(np.ones((number.size, number.size)))
    shape = (space.dimension, space.dimension)
    elements = [gaussian_state(a, density.reshape(shape))[rows, columns] for density in densities]
    return Density(dims, rows, columns, np.array(elements))


def provenance(result: Result, kind: Any = Result) -> dict[str, Any]:
    """The fields that `result` has as a `kind`, to build a richer result from."""
    return {field.name: copy.copy(getattr(result, field.name)) for field in fields(kind)}


def announce(result: AnyResult) -> AnyResult:
    """Raise the result's warnings in the caller of a public function, who may never print it."""
    for member in result.members():
        for sentence in member.warnings:
            warnings.warn(sentence, PhysicsWarning, stacklevel=3)
    return result
