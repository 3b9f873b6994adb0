"""A planned run, repeated on finer grids until it meets its tolerance."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import waveforms_of
from dynamics.device.schedule import cut_into_segments
from dynamics.device.waveforms import BEFORE
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.grids.grid import Grid
from dynamics.results.steady import SteadyState
from dynamics.results.traces import EnergyResolved, Restart, SavedState, Traces
from dynamics.solvers import diagnostics
from dynamics.solvers.march import March
from dynamics.solvers.plan import Plan, describe_leads
from dynamics.solvers.reading import named_observables, stored_density
from dynamics.solvers.refine import (
    DEFAULT_TOLERANCE,
    Refined,
    band_error,
    current_scale,
    refine,
)
from dynamics.solvers.stability import steady_growth
from dynamics.solvers.steady import SteadyJob, describe_steady
from dynamics.threads import blas_threads_for


class Transient:
    def __init__(self, plan: Plan, progress: Callable[[str, float], None]) -> None:
        self.plan, self._progress = plan, progress
        self._leads = len(plan.device.leads)
        self._kept = slice(self._leads + plan.space.rows.size)
        self._furthest: March | None = None
        self._latest: March | None = None
        self._passes = 0
        self._notes: list[str] = []

    def solve(self) -> Traces:
        plan = self.plan
        try:
            with blas_threads_for(plan.space.dimension):
                if plan.restart is None:
                    return self._finished(self._refine(self._fresh_passes()))
                return self._finished(self._continue(plan.restart))
        except KeyboardInterrupt:
            raise Interrupted(self._unfinished()) from None

    def _refine(self, passes: Iterator[March]) -> Refined[March]:
        return refine(passes, self._distance, self.plan.tolerance, "The run")

    def _march(self, grids: list[Grid], accuracy: float) -> March:
        if self._latest is not None:
            self._latest.release()
            self._furthest = self._latest
        self._passes += 1
        peak = self._latest.peak if self._latest else None
        label = f"{self.plan.method}, grid {self._passes}"
        self._latest = March(self.plan, grids, accuracy, partial(self._progress, label), peak)
        return self._latest

    def _fresh_passes(self) -> Iterator[March]:
        plan, held = self.plan, None
        if plan.is_real and plan.start is None:
            job = SteadyJob(plan.device, plan.method, BEFORE, plan.tolerance / 100)
            steady = job.space.matrices(job.refined().fine.observed[self._leads :])
            held = steady[plan.space.rows, plan.space.columns]
        for accuracy in plan.accuracies():
            try:
                march = self._march(plan.grids(accuracy), accuracy)
            except InputError as error:
                if self._passes <= 2:
                    raise
                raise ConvergenceError(f"The tolerance needs a finer grid. {error}") from None
            if plan.start is not None:
                march.start_product(plan.start[plan.space.rows, plan.space.columns])
            elif held is not None:
                march.warm_up(held, plan.warm_up_time(accuracy))
            else:
                march.start_steady()
            march.run()
            yield march

    def _continue(self, restart: Restart) -> Refined[March]:
        """Go on from the saved states, or from t = 0 if their grids no longer suffice."""
        marches = []
        for saved in restart.states:
            march = self._march(saved.grids, saved.accuracy)
            march.state = _embedded(saved, march.equations(self.plan.segments[0].middle).layout)
            march.run()
            marches.append(march)
        coarse, fine = marches
        if (error := self._distance(fine, coarse)) <= self.plan.tolerance:
            return Refined(fine, coarse, error)
        if not self.plan.repeatable:
            raise ConvergenceError(
                f"The grids of the earlier run give this continuation an error of {error:.1e}, "
                f"above the tolerance {self.plan.tolerance:g}. Repeat that run with a tighter one."
            )
        self._notes.append("The saved grids were too coarse, so the run was repeated from t = 0.")
        self.plan.segments = cut_into_segments(self.plan.device, 0.0, self.plan.times)
        return self._refine(self._fresh_passes())

    def _distance(self, fine: March, coarse: March) -> float:
        plan, leads = self.plan, self._leads
        change = np.abs(fine.observed[:, self._kept] - coarse.observed[:, self._kept]).max(axis=0)
        peak = fine.peak
        if fine.after is not None and coarse.after is not None:
            change = np.maximum(change, np.abs(fine.after - coarse.after))
            # The steady current has a scale of its own if the run stops short of it.
            steady = np.abs(fine.after[:leads]).max()
            if steady > peak:
                own = np.abs(fine.observed[:, :leads] - coarse.observed[:, :leads]).max(axis=0)
                change[:leads] = np.maximum(own, change[:leads] * peak / steady)
        change[:leads] /= current_scale(peak, plan.scales.coupling, plan.tolerance)
        return float(np.max([change.max(), band_error(fine.grids, fine.accuracy, plan.tolerance)]))

    def _finished(self, refined: Refined[March]) -> Traces:
        plan, (fine, coarse, error) = self.plan, refined
        method, leads = plan.method, self._leads
        traces = self._traces(fine, error)
        change = np.abs(fine.observed[:, self._kept] - coarse.observed[:, self._kept])
        steady = self._steady(refined)
        warnings = diagnostics.negative_population(
            method, traces.lowest_eigenvalue, change[:, leads:].max()
        )
        resting = [
            (plan.before, fine.before, coarse.before),
            (plan.final, fine.after, coarse.after),
        ]
        for snapshot, ours, theirs in resting:
            if snapshot is not None and ours is not None and theirs is not None:
                noise = np.abs(ours - theirs)[:leads].max()
                warnings += diagnostics.equilibrium_current(method, snapshot, ours[:leads], noise)
        warnings += diagnostics.growing_mode(method, fine.growth, plan.device)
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
                time=float(plan.times[-1]),
                states=[_saved(coarse), _saved(fine)],
                elements=[plan.space.rows, plan.space.columns],
                leads=describe_leads(plan.device),
                history=plan.history(plan.times[-1]) if plan.repeatable else "",
                start=plan.start,
                peak=float(fine.peak),
            ),
        )

    def _steady(self, refined: Refined[March]) -> SteadyState | None:
        plan, (fine, coarse, error) = self.plan, refined
        if plan.final is None or not plan.space.has_unique_steady_state(plan.final):
            return None
        if plan.is_real:
            at = plan.final.t if math.isfinite(plan.final.t) else None
            try:
                return SteadyJob(plan.device, plan.method, at, DEFAULT_TOLERANCE).solve()
            except ConvergenceError:
                return None
        if fine.after is None or coarse.after is None:
            return None
        growth = fine.growth
        if plan.integrator == "solve_ivp" or any(segment.smooth for segment in plan.segments):
            equations, state = fine.equations(plan.final), fine.steady(plan.final)
            growth = steady_growth(plan.space, plan.final, equations, state)
        return describe_steady(
            plan.space,
            plan.final,
            Refined(fine.after, coarse.after, error),
            tolerance=plan.tolerance,
            grids=fine.grids,
            growth=growth,
            input=plan.input,
        )

    def _unfinished(self) -> Traces | None:
        marches = [march for march in (self._latest, self._furthest) if march and march.done]
        if not marches:
            return None
        traces = self._traces(max(marches, key=lambda march: march.done), math.nan)
        sentence = (
            f"The run of '{self.plan.method}' was interrupted. It reached t = "
            f"{traces.times[-1]:g}, and its numerical error was not checked."
        )
        return replace(traces, warnings=[sentence])

    def _traces(self, march: March, error: float) -> Traces:
        plan, device = self.plan, self.plan.device
        observed = march.observed[: march.done]
        densities = observed[:, self._leads : self._kept.stop]
        current, occupation = named_observables(device, plan.space, observed)
        density = stored_density(device, plan.space, densities)
        return Traces(
            method=plan.method,
            units=device.units,
            tolerance=plan.tolerance,
            error=error,
            warnings=[],
            notes=[
                *diagnostics.grid_notes(device, march.grids),
                *diagnostics.scan_notes(waveforms_of(device), plan.times[-1]),
                *self._notes,
            ],
            trust=diagnostics.trust(plan.space, plan.snapshots),
            input=plan.input,
            times=plan.times[: march.done],
            current=current,
            occupation=occupation,
            expect={key: density.expect(op) for key, op in plan.e_ops.items()} if density else {},
            lowest_eigenvalue=plan.space.lowest_eigenvalue(densities),
            charge_balance=float(march.imbalance) * device.units.per_energy,
            current_floor=current_scale(0.0, plan.scales.coupling, plan.tolerance)
            * device.units.per_energy,
            density=density,
            energy_resolved=self._energy_resolved(march, observed[:, self._kept.stop :]),
        )

    def _energy_resolved(self, march: March, per_node: Array) -> dict[str, EnergyResolved]:
        """For leads on a real grid; a wide band's instant part has no energy to resolve."""
        device = self.plan.device
        if not march.modes.is_real:
            return {}
        per_node = per_node.real.reshape(len(per_node), self._leads, -1) * device.units.per_energy
        return {
            name: EnergyResolved(
                grid.nodes.real, grid.widths, per_node[:, index, : grid.nodes.size] / grid.widths
            )
            for index, (name, grid) in enumerate(zip(device.lead_names, march.grids, strict=True))
            if grid.widths is not None and not grid.band.flat
        }


def _saved(march: March) -> SavedState:
    return SavedState(march.accuracy, march.grids, [keys for keys, _ in march.layout], march.state)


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
