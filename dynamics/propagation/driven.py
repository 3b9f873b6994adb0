"""Stretches that are stepped through with `solve_ivp`."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dynamics.arrays import Array, LinearMap
from dynamics.device.schedule import Segment
from dynamics.hierarchy.equations import DrivenEquations, Equations, Rebuilt
from dynamics.integrators.exponential import ExponentialAdams, History, between
from dynamics.integrators.radau import Jacobian, ResolventRadau
from dynamics.integrators.stepping import integrate, require_bounded
from dynamics.propagation.constant import exponentiate
from dynamics.propagation.evolution import Evolution

_MOST_TIGHTENING = 1e-5
_MARGIN = 4.0  # explicit steps are so much shorter than the stiffness alone would have them
_BATCH = 2**15  # numbers that are interpolated together


class Stepper:
    """Takes `evolution` through segments, and keeps between them what it has built."""

    def __init__(self, evolution: Evolution, repeats: bool = False) -> None:
        self._evolution, self._repeats = evolution, repeats
        self._driven: DrivenEquations | None = None
        self._jacobian = Jacobian(self._frozen_resolvent)
        self._at = lru_cache(maxsize=6)(self._built)

    def step_through(self, segment: Segment) -> None:
        evolution = self._evolution
        if self._driven is not None and segment.is_recorded != self._segment.is_recorded:
            self._driven = None
        self._segment: Segment = segment
        self._at.cache_clear()
        if evolution.modes.is_real or self._suits_explicit_steps(segment):
            self._explicitly(segment)
        else:
            self._implicitly(segment)

    def _suits_explicit_steps(self, segment: Segment) -> bool:
        """Those are limited by what couples or moves, and implicit ones by the drive alone."""
        evolution = self._evolution
        change = min(segment.stop - segment.start, 3 * segment.max_step) / evolution.hbar
        fastest = evolution.backend.tuning.explicit_steps / change
        return evolution.scales.energy_range < fastest or _MARGIN * self._stiffness < fastest

    @cached_property
    def _stiffness(self) -> float:
        """The largest rate beyond a fixed diagonal, which alone holds any large U."""
        evolution, snapshots = self._evolution, self._evolution.protocol.snapshots
        snapshots = snapshots[:: 1 + len(snapshots) // 30]
        H = np.array([evolution.space.hamiltonian(x) for x in snapshots])
        rest = np.abs(H - np.diag(H[0].diagonal())).sum(axis=2).max()
        rest += max((np.abs(x.jumps).max() for x in snapshots if x.is_dissipative), default=0) ** 2
        mu_range = np.ptp([x.mu for x in snapshots], axis=0).max(initial=0)
        return float(rest + mu_range + evolution.scales.coupling)

    def _inside(self, t: float) -> float:
        return self._segment.inside(t)

    def _built(self, t: float) -> Equations:
        segment = self._segment
        if not segment.smooth and t != segment.start:
            return self._at(segment.start)
        return self._evolution.build(segment.at(t), False)

    def _prepared(self) -> DrivenEquations:
        """The diagonal that is treated exactly is that of one instant, for the whole run."""
        if self._driven is None:
            evolution, segment = self._evolution, self._segment
            reference, count = self._at(segment.typical), evolution.integrals
            driven = None
            if not segment.is_recorded:  # That shortcut reads the waveforms of the device itself.
                driven = evolution.backend.driven(reference, count, self._inside)
            self._driven = driven or Rebuilt(self._at, reference, evolution.hbar, count)
            self._reads_all = driven is None or len(evolution.backend.flows) == 1
            points = 5 + (evolution.demands.driven < 1e-6)
            self._history = History(self._driven.decay, points)
            self._fastest = reference.packed.fastest
            self._history.script = {} if self._repeats else None
            size = self._driven.pack(
                reference.coordinates.product_state(np.ones(evolution.space.rows.size))
            )
            self._weight = np.append(np.zeros(count), self._strictness(size != 0))
        return self._driven

    def _strictness(self, is_density: Array) -> Array:
        """One over the error allowed in a step. The lower tiers are small when the coupling is."""
        evolution, scales = self._evolution, self._evolution.scales
        smallness = math.sqrt(scales.coupling / scales.energy_range)
        allowed = evolution.demands.driven * max(evolution.demands.tightening, _MOST_TIGHTENING)
        return 1 / np.maximum(allowed * np.where(is_density, 1, smallness), 1e-14)

    def _explicitly(self, segment: Segment) -> None:
        evolution, driven = self._evolution, self._prepared()
        count, history = driven.integrals, self._history
        wanted = (
            count + driven.observed if driven.observed and self._reads_all else driven.decay.size
        )
        pending = evolution.pending(segment).tolist()[::-1]
        kept: list[tuple[float, float, float, Array]] = []
        latest: Any = None

        def after_step(solver: Any) -> None:
            nonlocal latest
            require_bounded(solver.y[count:], evolution.backend.tuning.largest_state)
            evolution.report(solver.t)
            if pending and pending[-1] <= solver.t:
                dense = solver.dense_output()
                padded = np.zeros((history.points + 2, wanted), dtype=complex)
                own = dense.coefficients(wanted)
                padded[: len(own)] = own
                while pending and pending[-1] <= solver.t:
                    latest, t = dense, pending.pop()
                    kept.append((t, t - dense.t_old, dense.t - dense.t_old, padded))
                    if len(kept) * wanted > _BATCH:
                        flush()

        def flush() -> None:
            if not kept:
                return
            (times, elapsed, steps, coefficients), dense = (
                map(np.array, zip(*kept, strict=True)),
                latest,
            )
            kept.clear()
            sums, rows = np.split(between(driven.decay, coefficients, elapsed, steps), [count], 1)
            if self._reads_all:
                read = driven.read(times, np.ascontiguousarray(rows))
            else:
                read = self._read(times, map(driven.unpack, rows))
            evolution.record(
                segment.at, *read, sums, lambda: driven.unpack(dense(times[-1])[count:])
            )

        if segment.is_abrupt:
            history.times = []
        try:
            final = integrate(
                ExponentialAdams,
                driven.remainder,
                np.append(evolution.sum, driven.pack(evolution.state)),
                (segment.start, segment.stop),
                after_step,
                history=history,
                weight=self._weight,
                first_step=evolution.hbar / self._fastest,
                max_step=segment.max_step / 3,
            )
        finally:
            flush()
        evolution.sum, evolution.state = final[:count], driven.unpack(final[count:])

    def _implicitly(self, segment: Segment) -> None:
        evolution, hbar = self._evolution, self._evolution.hbar
        count, reference = evolution.integrals, self._at(segment.typical)

        def derivative(t: float, y: Array) -> Array:
            evolution.report(t)
            return self._at(t).derivative(y) / hbar

        def after_step(solver: Any) -> None:
            require_bounded(solver.y / scale, evolution.backend.tuning.largest_state)
            pending = evolution.pending(segment)
            if (times := pending[pending <= solver.t]).size:
                dense = solver.dense_output()
                for t in np.array_split(times, 1 + times.size * solver.y.size // 2**20):
                    if t.size:
                        states, sums = dense(t).T, before + dense.integrals(t)
                        evolution.record(segment.at, *self._read(t, states), sums, states[-1].copy)
            evolution.sum = before + solver.integrals

        scale, before = reference.coordinates.scale, evolution.sum
        is_density = reference.coordinates.product_state(np.ones(evolution.space.rows.size)) != 0
        evolution.state = integrate(
            ResolventRadau,
            derivative,
            evolution.state,
            (segment.start, segment.stop),
            after_step,
            jacobian=self._jacobian,
            weight=self._strictness(is_density) / scale,
            integrand=(lambda t, y: self._at(t).observe(y)[:count] / hbar) if count else None,
            first_step=(
                hbar / evolution.scales.energy_range
                if segment.is_abrupt or self._jacobian.last_step is None
                else self._jacobian.last_step
            ),
            max_step=segment.max_step,
        )

    def _read(self, times: Array, states: Any) -> tuple[Array, Array]:
        rows = zip((self._at(t).packed for t in times.tolist()), states, strict=True)
        values, changes = zip(*(x.observe_with_change(x.pack(y)) for x, y in rows), strict=True)
        return np.array(values), np.array(changes)

    def _frozen_resolvent(self, t: float) -> Callable[[complex], LinearMap]:
        evolution, hbar = self._evolution, self._evolution.hbar
        equations = evolution.build(self._segment.at(t), True)

        def resolvent(shift: complex) -> LinearMap:
            solve, coordinates = equations.resolvent(shift * hbar), equations.coordinates
            return lambda b: hbar * coordinates.leave(solve(coordinates.enter(b)))

        return resolvent


# Take an evolution through its segments, each in the way that suits it.


def pass_through(
    evolution: Evolution, segments: list[Segment], stepper: Stepper, stepped_up_to: float = 0.0
) -> None:
    """Constant stretches no longer than `stepped_up_to` are stepped through as well."""
    for segment in segments:
        if segment.start == segment.stop:
            if evolution.done < evolution.times.size:
                evolution.record_state(segment.at(segment.start))
        elif segment.smooth or segment.stop - segment.start <= stepped_up_to:
            stepper.step_through(segment)
        else:
            exponentiate(evolution, segment)
        evolution.report(segment.stop)
