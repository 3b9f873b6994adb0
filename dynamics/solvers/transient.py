"""A planned run, repeated on finer grids until it meets its tolerance."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dynamics.accuracy import diagnostics
from dynamics.accuracy.refine import (
    DEFAULT_TOLERANCE,
    Refined,
    band_error,
    current_scale,
    refine,
)
from dynamics.accuracy.stability import steady_growth
from dynamics.arrays import Array
from dynamics.device.device import waveforms_of
from dynamics.device.schedule import cut_into_segments
from dynamics.device.waveforms import BEFORE
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.grids.grid import Grid
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.protocol import Protocol, describe_leads
from dynamics.propagation.restart import Restart, SavedState
from dynamics.results.observables import named_observables, stored_density
from dynamics.results.steady import SteadyState
from dynamics.results.traces import EnergyResolved, Traces
from dynamics.solvers.steady import SteadyJob, describe_steady
from dynamics.threads import blas_threads_for


class Transient:
    def __init__(self, protocol: Protocol, progress: Callable[[str, float], None]) -> None:
        self.protocol, self._progress = protocol, progress
        self._leads = len(protocol.device.leads)
        self._kept = slice(self._leads + protocol.space.rows.size)
        self._furthest: Evolution | None = None
        self._latest: Evolution | None = None
        self._passes = 0
        self._notes: list[str] = []

    def solve(self) -> Traces:
        protocol = self.protocol
        try:
            with blas_threads_for(protocol.space.dimension):
                if protocol.restart is None:
                    return self._finished(self._refine(self._fresh_passes()))
                return self._finished(self._continue(protocol.restart))
        except KeyboardInterrupt:
            raise Interrupted(self._unfinished()) from None

    def _refine(self, passes: Iterator[Evolution]) -> Refined[Evolution]:
        return refine(passes, self._distance, self.protocol.tolerance, "The run")

    def _evolution(self, grids: list[Grid], accuracy: float) -> Evolution:
        if self._latest is not None:
            self._latest.release()
            self._furthest = self._latest
        self._passes += 1
        peak = self._latest.peak if self._latest else None
        label = f"{self.protocol.method}, grid {self._passes}"
        self._latest = Evolution(
            self.protocol, grids, accuracy, partial(self._progress, label), peak
        )
        return self._latest

    def _fresh_passes(self) -> Iterator[Evolution]:
        protocol, held = self.protocol, None
        if protocol.is_real and protocol.start is None:
            job = SteadyJob(protocol.device, protocol.method, BEFORE, protocol.tolerance / 100)
            steady = job.space.matrices(job.refined().fine.observed[self._leads :])
            held = steady[protocol.space.rows, protocol.space.columns]
        for accuracy in protocol.accuracies():
            try:
                evolution = self._evolution(protocol.grids(accuracy), accuracy)
            except InputError as error:
                if self._passes <= 2:
                    raise
                raise ConvergenceError(f"The tolerance needs a finer grid. {error}") from None
            if protocol.start is not None:
                evolution.start_product(protocol.start[protocol.space.rows, protocol.space.columns])
            elif held is not None:
                evolution.warm_up(held, protocol.warm_up_time(accuracy))
            else:
                evolution.start_steady()
            evolution.run()
            yield evolution

    def _continue(self, restart: Restart) -> Refined[Evolution]:
        """Go on from the saved states, or from t = 0 if their grids no longer suffice."""
        evolutions = []
        for saved in restart.states:
            evolution = self._evolution(saved.grids, saved.accuracy)
            evolution.state = _embedded(
                saved, evolution.equations(self.protocol.segments[0].middle).layout
            )
            evolution.run()
            evolutions.append(evolution)
        coarse, fine = evolutions
        if (error := self._distance(fine, coarse)) <= self.protocol.tolerance:
            return Refined(fine, coarse, error)
        if not self.protocol.repeatable:
            raise ConvergenceError(
                f"The grids of the earlier run give this continuation an error of {error:.1e}, "
                f"above the tolerance {self.protocol.tolerance:g}. Repeat that run with a "
                "tighter one."
            )
        self._notes.append("The saved grids were too coarse, so the run was repeated from t = 0.")
        self.protocol.segments = cut_into_segments(self.protocol.device, 0.0, self.protocol.times)
        return self._refine(self._fresh_passes())

    def _distance(self, fine: Evolution, coarse: Evolution) -> float:
        protocol, leads = self.protocol, self._leads
        change = np.abs(fine.observed[:, self._kept] - coarse.observed[:, self._kept]).max(axis=0)
        peak = fine.peak
        if fine.after is not None and coarse.after is not None:
            change = np.maximum(change, np.abs(fine.after - coarse.after))
            # The steady current has a scale of its own if the run stops short of it.
            steady = np.abs(fine.after[:leads]).max()
            if steady > peak:
                own = np.abs(fine.observed[:, :leads] - coarse.observed[:, :leads]).max(axis=0)
                change[:leads] = np.maximum(own, change[:leads] * peak / steady)
        change[:leads] /= current_scale(peak, protocol.scales.coupling, protocol.tolerance)
        return float(
            np.max([change.max(), band_error(fine.grids, fine.accuracy, protocol.tolerance)])
        )

    def _finished(self, refined: Refined[Evolution]) -> Traces:
        protocol, (fine, coarse, error) = self.protocol, refined
        method, leads = protocol.method, self._leads
        traces = self._traces(fine, error)
        change = np.abs(fine.observed[:, self._kept] - coarse.observed[:, self._kept])
        steady = self._steady(refined)
        warnings = diagnostics.negative_population(
            method, traces.lowest_eigenvalue, change[:, leads:].max()
        )
        resting = [
            (protocol.before, fine.before, coarse.before),
            (protocol.final, fine.after, coarse.after),
        ]
        for snapshot, ours, theirs in resting:
            if snapshot is not None and ours is not None and theirs is not None:
                noise = np.abs(ours - theirs)[:leads].max()
                warnings += diagnostics.equilibrium_current(method, snapshot, ours[:leads], noise)
        warnings += diagnostics.growing_mode(method, fine.growth, protocol.device)
        if steady is not None:
            said = set(map(diagnostics.wording, warnings))
            warnings += [
                f"In the steady state, {s}"
                for s in steady.warnings
                if diagnostics.wording(s) not in said
            ]
        return replace(
            traces,
            warnings=list(dict.fromkeys(warnings)),
            steady=steady,
            restart=Restart(
                time=float(protocol.times[-1]),
                states=[_saved(coarse), _saved(fine)],
                elements=[protocol.space.rows, protocol.space.columns],
                leads=describe_leads(protocol.device),
                history=protocol.history(protocol.times[-1]) if protocol.repeatable else "",
                start=protocol.start,
                peak=float(fine.peak),
            ),
        )

    def _steady(self, refined: Refined[Evolution]) -> SteadyState | None:
        protocol, (fine, coarse, error) = self.protocol, refined
        if protocol.final is None or not protocol.space.has_unique_steady_state(protocol.final):
            return None
        if protocol.is_real:
            at = protocol.final.t if math.isfinite(protocol.final.t) else None
            try:
                return SteadyJob(protocol.device, protocol.method, at, DEFAULT_TOLERANCE).solve()
            except ConvergenceError:
                return None
        if fine.after is None or coarse.after is None:
            return None
        growth = fine.growth
        if protocol.integrator == "solve_ivp" or any(
            segment.smooth for segment in protocol.segments
        ):
            equations, state = fine.equations(protocol.final), fine.steady(protocol.final)
            growth = steady_growth(protocol.space, protocol.final, equations, state)
        return describe_steady(
            protocol.space,
            protocol.final,
            Refined(fine.after, coarse.after, error),
            tolerance=protocol.tolerance,
            grids=fine.grids,
            growth=growth,
            input=protocol.input,
        )

    def _unfinished(self) -> Traces | None:
        evolutions = [
            evolution
            for evolution in (self._latest, self._furthest)
            if evolution and evolution.done
        ]
        if not evolutions:
            return None
        traces = self._traces(max(evolutions, key=lambda evolution: evolution.done), math.nan)
        sentence = (
            f"The run of '{self.protocol.method}' was interrupted. It reached t = "
            f"{traces.times[-1]:g}, and its numerical error was not checked."
        )
        return replace(traces, warnings=[sentence])

    def _traces(self, evolution: Evolution, error: float) -> Traces:
        protocol, device = self.protocol, self.protocol.device
        observed = evolution.observed[: evolution.done]
        densities = observed[:, self._leads : self._kept.stop]
        current, occupation = named_observables(device, protocol.space, observed)
        density = stored_density(device, protocol.space, densities)
        return Traces(
            method=protocol.method,
            units=device.units,
            tolerance=protocol.tolerance,
            error=error,
            warnings=[],
            notes=[
                *diagnostics.grid_notes(device, evolution.grids),
                *diagnostics.scan_notes(waveforms_of(device), protocol.times[-1]),
                *self._notes,
            ],
            trust=diagnostics.trust(protocol.space, protocol.snapshots),
            input=protocol.input,
            times=protocol.times[: evolution.done],
            current=current,
            occupation=occupation,
            expect={key: density.expect(op) for key, op in protocol.e_ops.items()}
            if density
            else {},
            lowest_eigenvalue=protocol.space.lowest_eigenvalue(densities),
            charge_balance=float(evolution.imbalance) * device.units.per_energy,
            current_floor=current_scale(0.0, protocol.scales.coupling, protocol.tolerance)
            * device.units.per_energy,
            density=density,
            energy_resolved=self._energy_resolved(evolution, observed[:, self._kept.stop :]),
        )

    def _energy_resolved(self, evolution: Evolution, per_node: Array) -> dict[str, EnergyResolved]:
        """For leads on a real grid; a wide band's instant part has no energy to resolve."""
        device = self.protocol.device
        if not evolution.modes.is_real:
            return {}
        per_node = per_node.real.reshape(len(per_node), self._leads, -1) * device.units.per_energy
        return {
            name: EnergyResolved(
                grid.nodes.real, grid.widths, per_node[:, index, : grid.nodes.size] / grid.widths
            )
            for index, (name, grid) in enumerate(
                zip(device.lead_names, evolution.grids, strict=True)
            )
            if grid.widths is not None and not grid.band.flat
        }


def _saved(evolution: Evolution) -> SavedState:
    return SavedState(
        evolution.accuracy, evolution.grids, [keys for keys, _ in evolution.layout], evolution.state
    )


def _embedded(saved: SavedState, layout: list[tuple[Array, int]]) -> Array:
    """A saved state in a layout that may hold more elements."""
    tiers, start = [], 0
    for old, (keys, width) in zip(saved.keys, layout, strict=True):
        if not np.isin(old, keys).all():
            raise InputError(
                "The earlier run had couplings that this device never has. Describe the whole "
                "protocol with waveforms in one device, and continue with that."
            )
        order, stop = np.argsort(keys), start + old.size * width
        tier = np.zeros((keys.size, width), dtype=complex)
        tier[order[np.searchsorted(keys, old, sorter=order)]] = saved.state[start:stop].reshape(
            -1, width
        )
        tiers.append(tier)
        start = stop
    return np.concatenate(tiers, axis=None)
