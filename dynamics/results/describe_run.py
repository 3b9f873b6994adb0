"""The answer to a run's question, as `Traces`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynamics.accuracy import diagnostics
from dynamics.accuracy.question import Answer, Pass
from dynamics.accuracy.transient import RunQuestion
from dynamics.arrays import Array
from dynamics.device.device import waveforms_of
from dynamics.device.period import aliasing_warnings
from dynamics.propagation.restart import Restart, describe_leads
from dynamics.results import observables
from dynamics.results.density import Density
from dynamics.results.drives import drives_of
from dynamics.results.steady import SteadyState
from dynamics.results.traces import EnergyResolved, Traces

Observable = Array | Callable[[float, Any], Any]


def describe_run(
    question: RunQuestion,
    found: Answer,
    e_ops: Mapping[Any, Observable],
    input: str,
    steady: SteadyState | None = None,
    interrupted: bool = False,
) -> Traces:
    """`steady` stands in where the run's own grid has no steady state."""
    protocol, device, space = question.protocol, question.request.device, question.space
    values, readings, method = found.values[:-2], question.readings, question.request.method
    is_cut = question.method == "converged"
    times, details = protocol.times[: len(values)], found.deepest.details
    doubt = observables.uncertainty(question, found, values, found.doubt[:-2])
    lowest, said = observables.density_warnings(question, values[:, readings.density], doubt)
    for snapshot, row in ((protocol.before, -2), (protocol.final, -1)):
        if snapshot is not None and not np.isnan(found.values[row, 0]):
            # For 'converged', such a current is part of the error that it states.
            own = doubt if method == "converged" else found.doubt[row]
            said += observables.resting_current(question, snapshot, found.values[row], own)
    said += diagnostics.growing_mode(method, found.deepest.growth, device)
    if protocol.final is not None and not np.isnan(found.doubt[-1, 0]):
        last = found.values[-1], np.fmax(found.doubt[-1], doubt * (method == "converged"))
        given = (protocol.final, last, details.final_growth, input)
        steady = observables.describe_steady(question, found, *given)
    known = set(map(diagnostics.wording, [*said, found.shortfall, *question.request.warnings]))
    others = [x for x in steady.warnings if diagnostics.wording(x) not in known] if steady else []
    said += [f"In the steady state, {sentence}" for sentence in others]
    shared = observables.common_fields(question, found, protocol.snapshots, said, input)
    shared["warnings"] += aliasing_warnings(device, times)
    shared["notes"] += diagnostics.scan_notes(waveforms_of(device), protocol.times[-1])
    if "heat" in readings.flows:
        shared["notes"] += diagnostics.sudden_heat(device, np.isnan(values[:, readings.of("heat")]))
    if question.repeated:
        reason = "'converged' keeps no state" if is_cut else "The saved state did not suffice"
        shared["notes"].append(f"{reason}, so the run was repeated from t = 0.")
    density = observables.stored_density(device, space, values[:, readings.density])
    passes = [*question.finished, *question.unfinished()] if interrupted else found.passes
    return Traces(
        **shared,
        **observables.named_readings(question, values, bool(readings.duration)),
        **observables.floors(question),
        times=times,
        expect={key: _expect(op, times, density) for key, op in e_ops.items()} if density else {},
        lowest_eigenvalue=lowest,
        charge_balance=float(details.imbalance) * device.units.per_energy,
        density=density,
        energy_resolved=_energy_resolved(question, found.deepest),
        drives=drives_of(device, question.restart.time if question.restart else 0.0, times[-1]),
        steady=steady,
        restart=Restart(
            time=float(times[-1]),
            states=question.saved_states(passes, keep_earlier=interrupted),
            elements=[space.rows, space.columns],
            leads=describe_leads(device),
            history=protocol.history(times[-1]) if question.repeatable else "",
            start=question.start,
            past=protocol.recorded(times[-1], question.tolerance / 10) if is_cut else [],
            peak=float(
                np.abs(values[:, readings.of("current")]).max(
                    initial=question.restart.peak if question.restart else 0
                )
            ),
        ),
    )


def furthest_pass(question: RunQuestion) -> Answer | None:
    """After Ctrl-C, before two grids had agreed: the pass that came furthest, unchecked."""
    passes = [*question.finished, *question.unfinished()]
    if not passes:
        return None
    best = max(reversed(passes), key=lambda own: len(own.values))
    tier = ", at tier 2" if question.is_deep and best.method == "heom2" else ""
    sentence = (
        f"The run of '{question.request.method}' was interrupted. It reached t = "
        f"{question.protocol.times[len(best.values) - 3]:g}{tier}, and its numerical error was not "
        "checked."
    )
    values = best.values.copy()
    values[-2:] = np.nan
    doubt = np.where(np.isnan(values), np.nan, best.accuracy)
    return Answer(values, doubt, math.nan, [best], best, shortfall=sentence)


def _expect(observable: Observable, times: Array, density: Density) -> Array:
    if callable(observable):
        return np.array([observable(t, density[n]) for n, t in enumerate(times.tolist())])
    return density.expect(observable)


def _energy_resolved(question: RunQuestion, own: Pass) -> dict[str, EnergyResolved]:
    """For leads on a real grid; a wide band's instant part has no energy to resolve."""
    device, per_node = question.request.device, own.details.resolved
    if not question.is_real:
        return {}
    per_node = per_node.real.reshape(len(per_node), len(own.grids), -1) * device.units.per_energy
    return {
        name: EnergyResolved(
            grid.nodes.real, grid.widths, per_node[:, index, : grid.nodes.size] / grid.widths
        )
        for index, (name, grid) in enumerate(zip(device.lead_names, own.grids, strict=True))
        if grid.widths is not None and not grid.band.flat
    }
