"""The answer to a run's question, as `Traces`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynamics.accuracy.solution import UNKNOWN, Answer, Solution
from dynamics.arrays import Array
from dynamics.assessment import evidence
from dynamics.assessment.transients import missed_transient
from dynamics.device.contacts import contacts_of
from dynamics.diagnostics import Diagnostic, Kind, Level
from dynamics.methods import Refinement
from dynamics.propagation.restart import Restart, describe_leads
from dynamics.questions.run import RunQuestion
from dynamics.results.between import BetweenOutputs
from dynamics.results.drives import drives_of
from dynamics.results.steady import SteadyState
from dynamics.results.traces import EnergyResolved, Traces
from dynamics.solvers import describe
from dynamics.solvers.e_ops import ExpectedOperator, expectations

_CLEAR_OF_NOISE = 20.0  # The currents' scale is at least so many times their uncertainty.
_LEAST_SWING = 0.1  # An occupation's scale is its range, or this if that is smaller.


def describe_run(
    question: RunQuestion,
    found: Answer,
    e_ops: Mapping[Any, ExpectedOperator],
    input: str,
    steady: SteadyState | None = None,
) -> Traces:
    """Return the run as a result. `steady` stands in where the answer has no final steady state."""
    protocol = question.protocol
    device = question.request.device
    trace = found.values["trace"]
    errors = found.uncertainties["trace"]
    whole = protocol.merged_rows(found.values)
    whole_errors = np.maximum(errors, found.uncertainties.get("between", 0))
    is_output = protocol.is_output[: len(whole)]
    times = question.outputs[: len(trace)]
    unbounded = question.unbounded[: len(whole)][is_output]
    lowest, diagnostics = describe.density_failures(question, whole, whole_errors)
    diagnostics += _steady_diagnostics(question, found)
    diagnostics += evidence.growing_mode(
        question.request.method, found.deepest.growth, device.units
    )
    if "after" in found.values:
        steady = _final_state(question, found, input)
    if steady is not None:
        diagnostics += _only_of(steady, [*diagnostics, *filter(None, [found.shortfall])])
    diagnostics += evidence.sampling(device, times, protocol.times[-1])
    if not any(diagnostic.kind is Kind.ALIASED for diagnostic in diagnostics):
        diagnostics += _missed_transient(question, whole, whole_errors)
    diagnostics += evidence.sudden_heat(device, question.observables, unbounded)
    start = min(question.restart.time, times[0]) if question.restart else 0.0
    diagnostics += early_diagnostics(question)
    if start and any(x.details.from_zero for x in found.solutions):
        is_cut = question.refinement is Refinement.CUTS
        diagnostics.append(Kind.REPEATED_BY_CUTS() if is_cut else Kind.REPEATED())
    if question.is_driven:
        diagnostics.append(Kind.KEEPS_DRIVING())
    if found.shortfall is None:
        sizes = question.sizes(found.values)["trace"]
        diagnostics += describe.floor_notes(question, sizes, errors, by_lead=False)
    density = describe.many_body_states(question, trace)
    named, uncertainty = describe.observed_fields(question, trace, errors, unbounded)
    expect, of_expect = expectations(question, e_ops, times, trace, errors)
    return Traces(
        **describe.common_fields(question, found, protocol.snapshots, diagnostics, input),
        **named,
        **describe.floors(question),
        times=times,
        expect=expect,
        uncertainty=uncertainty | ({"expect": of_expect} if expect else {}),
        lowest_eigenvalue=lowest,
        charge_balance=float(found.deepest.details.outputs.imbalance)
        * device.units.current_per_energy,
        density=density,
        energy_resolved=_energy_resolved(question, found.deepest),
        _between=[_between_outputs(question, found)],
        drives=drives_of(device, start, times[-1]),
        steady=steady,
        restart=_restart(question, found, float(times[-1])),
    )


def early_diagnostics(question: RunQuestion) -> list[Diagnostic]:
    """Return the warnings on the timing of a run from t = 0, which need no solution."""
    if question.restart and min(question.restart.time, question.outputs[0]):
        return []
    device = question.request.device
    too_short = evidence.too_short(device, question.scales, float(question.outputs[-1]))
    return too_short or evidence.odd_timing(device, question.outputs)


def _missed_transient(question: RunQuestion, whole: Array, errors: Array) -> list[Diagnostic]:
    """Return a warning if the output times miss a transient of a current or an occupation.

    `whole` has a row of observables for each time that was read, and `errors` has the
    uncertainty of each column.
    """
    protocol = question.protocol
    observables = question.observables
    currents = whole[:, observables.of("current")].real
    occupations = question.space.occupations_of(whole[:, observables.density])
    noise = errors[observables.of("current")].max(initial=0)
    peak = max(np.abs(currents).max(initial=0), observables.floor, _CLEAR_OF_NOISE * noise)
    swings = np.maximum(np.ptp(occupations, axis=0), _LEAST_SWING)
    return missed_transient(
        protocol.times[: len(whole)],
        protocol.is_output[: len(whole)],
        np.hstack([currents / peak, occupations / swings]),
        np.array([segment.start for segment in protocol.segments if segment.is_abrupt]),
        protocol.device.units,
    )


def _between_outputs(question: RunQuestion, found: Answer) -> BetweenOutputs | None:
    """Return the run's values at the extra times between its outputs, if it was read at any."""
    if "between" not in found.values:
        return None
    rows = found.values["between"]
    errors = found.uncertainties["between"]
    is_extra = ~question.protocol.is_output
    unbounded = question.unbounded[is_extra][: len(rows)]
    sizes = question.sizes(found.values)
    magnitudes = question.row_magnitudes(np.maximum(sizes["trace"], sizes["between"]), False)
    error = float(magnitudes.error_on_floors(errors))
    return describe.between_outputs(
        question,
        question.protocol.times[is_extra][: len(rows)],
        rows,
        unbounded,
        error if error < UNKNOWN else math.nan,
    )


def _steady_diagnostics(question: RunQuestion, found: Answer) -> list[Diagnostic]:
    diagnostics, protocol = [], question.protocol
    for part, snapshot in (("before", protocol.before), ("after", protocol.final)):
        if snapshot is not None and part in found.values:
            row, uncertainties = found.values[part], found.uncertainties[part]
            diagnostics += describe.steady_diagnostics(question, snapshot, row, uncertainties)
    return diagnostics


def _final_state(question: RunQuestion, found: Answer, input: str) -> SteadyState:
    request, final = question.request, question.protocol.final
    assert final is not None
    rate = found.deepest.details.outputs.final_growth
    growth = evidence.growing_mode(request.method, rate, request.device.units)
    return SteadyState(**describe.steady_fields(question, found, final, "after", growth, input))


def _only_of(steady: SteadyState, known: list[Diagnostic]) -> list[Diagnostic]:
    """The failures of the steady state that the run does not show itself."""
    subjects = {x.subject for x in known}
    return [
        x.kind(**x.facts, of_steady_state=True)
        for x in steady._diagnostics
        if x.kind.level is Level.FAILURE and x.subject not in subjects
    ]


def _restart(question: RunQuestion, found: Answer, time: float) -> Restart:
    """Return all that it takes to continue this run from its last output `time`."""
    protocol = question.protocol
    device = protocol.device
    earlier = question.restart
    currents = found.values["trace"][:, question.observables.of("current")]
    states = filter(None, (solution.details.saved for solution in found.solutions))
    outputs = [*(earlier.outputs if earlier else [])]
    outputs += [solution.details.outputs for solution in found.solutions]
    is_one_particle = question.method.is_one_particle
    past = []
    if question.can_be_replayed and time >= protocol.takes_over:
        is_cut = question.refinement is Refinement.CUTS
        accuracy = question.request.tolerance / 10
        past = protocol.recorded(time, accuracy, is_one_particle, is_needed=is_cut)
    return Restart(
        time=time,
        states=question.saved.updated(states, keep_others=found.was_interrupted),
        elements=[question.space.rows, question.space.columns],
        leads=describe_leads(device, [lead.channel_count for lead in device.leads]),
        history=protocol.history(time) if question.is_repeatable else "",
        start=question.start,
        past=past,
        outputs=list({x.key: x for x in outputs}.values()) if found.was_interrupted else [],
        peak=float(np.abs(currents).max(initial=earlier.peak if earlier else 0)),
        contacts=earlier.contacts if earlier else contacts_of(device),
        basis="" if is_one_particle else device._basis_fingerprint(),
        was_interacting=question.is_interacting,
        was_dissipative=question.is_dissipative,
    )


def _energy_resolved(question: RunQuestion, solution: Solution) -> dict[str, EnergyResolved]:
    """Return each lead's current resolved in energy, if the run was on the real grid.

    A lead with a wide band is left out, since part of its current acts without delay and belongs
    to no energy of the grid.
    """
    grids = solution.grids
    if all(grid.widths is None for grid in grids):
        return {}
    device = question.request.device
    resolved = solution.details.outputs.resolved.real * device.units.current_per_energy
    resolved = resolved[question.protocol.is_output[: len(resolved)]]
    by_lead = np.split(resolved, len(grids), axis=1)
    return {
        name: EnergyResolved(grid.nodes.real, grid.widths, flow[:, : grid.nodes.size] / grid.widths)
        for name, grid, flow in zip(device.lead_names, grids, by_lead, strict=True)
        if grid.widths is not None and not grid.band.flat
    }
