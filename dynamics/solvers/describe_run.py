"""The answer to a run's question, as `Traces`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynamics.accuracy.solution import Answer, Solution
from dynamics.assessment import evidence
from dynamics.device.contacts import contacts_of
from dynamics.device.device import Device
from dynamics.diagnostics import Diagnostic, Kind, Level
from dynamics.methods import Refinement
from dynamics.propagation.restart import Restart, describe_leads
from dynamics.questions.run import RunQuestion
from dynamics.results.drives import drives_of
from dynamics.results.steady import SteadyState
from dynamics.results.traces import EnergyResolved, Traces
from dynamics.solvers import describe
from dynamics.solvers.e_ops import ExpectedOperator, expectations


def describe_run(
    question: RunQuestion,
    found: Answer,
    e_ops: Mapping[Any, ExpectedOperator],
    input: str,
    steady: SteadyState | None = None,
) -> Traces:
    """`steady` stands in where the answer has no final steady state."""
    protocol, device, trace = question.protocol, question.request.device, found.values["trace"]
    times, unbounded = protocol.times[: len(trace)], question.unbounded[: len(trace)]
    errors = found.uncertainties["trace"]
    lowest, diagnostics = describe.density_failures(question, trace, errors)
    diagnostics += _steady_diagnostics(question, found)
    diagnostics += evidence.growing_mode(
        question.request.method, found.deepest.growth, device.units
    )
    if "after" in found.values:
        steady = _final_state(question, found, input)
    if steady is not None:
        diagnostics += _only_of(steady, [*diagnostics, *filter(None, [found.shortfall])])
    diagnostics += evidence.sampling(device, times, protocol.times[-1])
    diagnostics += evidence.sudden_heat(device, question.observables, unbounded)
    start = min(question.restart.time, times[0]) if question.restart else 0.0
    diagnostics += [] if start else evidence.odd_timing(device, protocol.times)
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
        charge_balance=float(found.deepest.details.outputs.imbalance) * device.units.per_energy,
        density=density,
        energy_resolved=_energy_resolved(device, found.deepest),
        drives=drives_of(device, start, times[-1]),
        steady=steady,
        restart=_restart(question, found, float(times[-1])),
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


def _energy_resolved(device: Device, solution: Solution) -> dict[str, EnergyResolved]:
    """For leads on a real grid; a wide band's instant part has no energy to resolve."""
    grids = solution.grids
    if all(grid.widths is None for grid in grids):
        return {}
    resolved = solution.details.outputs.resolved.real * device.units.per_energy
    by_lead = np.split(resolved, len(grids), axis=1)
    return {
        name: EnergyResolved(grid.nodes.real, grid.widths, own[:, : grid.nodes.size] / grid.widths)
        for name, grid, own in zip(device.lead_names, grids, by_lead, strict=True)
        if grid.widths is not None and not grid.band.flat
    }
