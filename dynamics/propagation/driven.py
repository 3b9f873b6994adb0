"""Take a state through the segments of a run, with time steps wherever the parameters move.

`pass_through` is the loop over the segments. It leaves the constant ones to `constant.py`. In the
others, dy/dt = A(t) y is stiff, since its rates run from kT up to U and the bandwidth. `Stepper`
integrates it with one of two solvers for `solve_ivp`:

- The *explicit* one is an exponential Adams method. It splits the equation as

      dy/dt = −decay·y + remainder(t, y),

  and takes the constant diagonal `decay` exactly. That holds any large U, so only the couplings and
  the moving parameters limit its steps.
- The *implicit* one is a Radau method, whose steps are limited by the drive alone. Each needs
  solves with the resolvent (s − A)⁻¹, so it pays only where the drive is slow.

A *snapshot* is all parameters of the device at one instant. A *packed* state is a Hermitian one,
without the numbers that repeat. The *density* is the stored elements of ρ, or of ⟨a†a⟩ for `exact`.
"""

import math
from collections.abc import Callable, Iterable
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

# The least `Demands.tightening` that applies to a step. A lower one would serve smaller currents,
# at the cost of more steps.
_MOST_TIGHTENING = 1e-5
_LEAST_STEP_ERROR = 1e-14  # Rounding would not let a step be more exact.
# Explicit steps are about this many times shorter than the stiffness alone would have them. A
# larger value hands more segments to the implicit solver.
_STIFFNESS_MARGIN = 4.0
# The most snapshots from which the stiffness is estimated. Each costs one Hamiltonian.
_MOST_SNAPSHOTS = 30
# Below this allowed error, the Adams method uses six earlier points instead of five. The higher
# order lengthens such exact steps, and makes each a little dearer.
_HIGHER_ORDER_BELOW = 1e-6
# About how many numbers are interpolated to the output times at once, by each solver. Larger
# batches save Python's overhead, and take more memory.
_EXPLICIT_BATCH = 2**15
_IMPLICIT_BATCH = 2**20


def pass_through(
    evolution: Evolution, segments: list[Segment], stepper: "Stepper", stepped_up_to: float = 0.0
) -> None:
    """Advance `evolution` through the `segments`, and record its outputs on the way.

    Constant segments are exponentiated, unless they last no longer than `stepped_up_to`, in the
    device's unit of time. Those are stepped through, like the ones in which parameters move.
    """
    for segment in segments:
        if segment.start == segment.stop:  # It stands for the last output time.
            if evolution.done < evolution.times.size:
                evolution.record_state(segment.at(segment.start))
        elif segment.smooth or segment.stop - segment.start <= stepped_up_to:
            stepper.step_through(segment)
        else:
            exponentiate(evolution, segment)
        evolution.report(segment.stop)


class Stepper:
    """The time stepper of one `evolution`, which keeps what it has built between segments.

    With `repeats`, the same segments will be passed again and again. The explicit solver then takes
    the same steps each time, so that the map over those segments is exactly linear.
    """

    _segment: Segment  # the one that is being stepped through

    def __init__(self, evolution: Evolution, repeats: bool = False) -> None:
        self._evolution = evolution
        self._repeats = repeats
        self._split: DrivenEquations | None = None
        self._jacobian = Jacobian(self._resolvent_at)
        self._equations_at = lru_cache(maxsize=6)(self._build_equations)

    def step_through(self, segment: Segment) -> None:
        """Advance the evolution to the end of `segment`, and record the outputs within it."""
        if self._split is not None and segment.is_recorded != self._segment.is_recorded:
            self._split = None
        self._segment = segment
        self._equations_at.cache_clear()
        if self._evolution.modes.is_real or self._suits_explicit_steps(segment):
            self._step_explicitly(segment)
        else:
            self._step_implicitly(segment)

    def _suits_explicit_steps(self, segment: Segment) -> bool:
        """Tell whether few enough explicit steps cover the time in which the drive changes."""
        evolution = self._evolution
        time_to_change = min(segment.stop - segment.start, 3 * segment.max_step) / evolution.hbar
        affordable_rate = evolution.backend.tuning.explicit_steps / time_to_change
        return (
            evolution.scales.energy_range < affordable_rate
            or _STIFFNESS_MARGIN * self._stiffness < affordable_rate
        )

    @cached_property
    def _stiffness(self) -> float:
        """An estimate of the largest rate that is left once a fixed diagonal is taken out of A."""
        evolution = self._evolution
        snapshots = evolution.protocol.snapshots
        snapshots = snapshots[:: 1 + len(snapshots) // _MOST_SNAPSHOTS]
        H = np.array([evolution.space.hamiltonian(snapshot) for snapshot in snapshots])
        beyond_diagonal = np.abs(H - np.diag(H[0].diagonal())).sum(axis=2).max()
        jumps = (np.abs(snapshot.jumps).max() for snapshot in snapshots if snapshot.is_dissipative)
        jump_rate = max(jumps, default=0) ** 2
        mu_range = np.ptp([snapshot.mu for snapshot in snapshots], axis=0).max(initial=0)
        return float(beyond_diagonal + jump_rate + mu_range + evolution.scales.coupling)

    def _step_explicitly(self, segment: Segment) -> None:
        """Step through the segment with the exponential Adams method.

        Its vector holds the integrals of the first observables, and then the packed state. The
        output times are collected with the interpolants of their steps, and read in batches.
        """
        evolution = self._evolution
        split = self._split_equations()
        integrals = split.integrals
        history = self._history
        # Only as much of the vector is interpolated as the observables depend on.
        if split.observed and self._split_reads_all:
            width = integrals + split.observed
        else:
            width = split.decay.size
        pending = evolution.pending(segment).tolist()[::-1]  # The next one is last.
        # Each entry is a time, how far that is into its step, the step, and the step's interpolant.
        batch: list[tuple[float, float, float, Array]] = []
        latest_interpolant: Any = None

        def after_step(solver: Any) -> None:
            nonlocal latest_interpolant
            require_bounded(solver.y[integrals:], evolution.backend.tuning.largest_state)
            evolution.report(solver.t)
            if pending and pending[-1] <= solver.t:
                dense = solver.dense_output()
                padded = np.zeros((history.points + 2, width), dtype=complex)
                coefficients = dense.coefficients(width)
                padded[: len(coefficients)] = coefficients
                while pending and pending[-1] <= solver.t:
                    latest_interpolant = dense
                    t = pending.pop()
                    batch.append((t, t - dense.t_old, dense.t - dense.t_old, padded))
                    if len(batch) * width > _EXPLICIT_BATCH:
                        record_batch()

        def record_batch() -> None:
            """Interpolate the vector to the times in the batch, and record their observables."""
            if not batch:
                return
            times, elapsed, steps, coefficients = map(np.array, zip(*batch, strict=True))
            dense = latest_interpolant
            batch.clear()
            vectors = between(split.decay, coefficients, elapsed, steps)
            sums, packed = np.split(vectors, [integrals], axis=1)
            if self._split_reads_all:
                values, changes = split.read(times, np.ascontiguousarray(packed))
            else:
                values, changes = self._read(times, map(split.unpack, packed))
            evolution.record(
                segment.at,
                values,
                changes,
                sums,
                lambda: split.unpack(dense(times[-1])[integrals:]),
            )

        if segment.is_abrupt:  # The points before a jump say nothing about those after it.
            history.times = []
        try:
            final = integrate(
                ExponentialAdams,
                split.remainder,
                np.append(evolution.sum, split.pack(evolution.state)),
                (segment.start, segment.stop),
                after_step,
                history=history,
                weight=self._explicit_weights,
                first_step=evolution.hbar / self._fastest_rate,
                max_step=segment.max_step / 3,
            )
        finally:  # An interrupted run keeps the outputs that it has reached.
            record_batch()
        evolution.sum = final[:integrals]
        evolution.state = split.unpack(final[integrals:])

    def _split_equations(self) -> DrivenEquations:
        """Return the equations as a diagonal and a remainder, and set up the explicit solver.

        The diagonal is that of one typical instant, and also serves the later segments.
        """
        if self._split is not None:
            return self._split
        evolution = self._evolution
        segment = self._segment
        reference = self._equations_at(segment.typical)
        integrals = evolution.integrals
        # A back end's shortcut reads the waveforms of the device itself, so it cannot replay what
        # an earlier device did. Of the flows from the leads, it gives only the current.
        shortcut = None
        if not segment.is_recorded:
            shortcut = evolution.backend.driven(reference, integrals, self._inside_segment)
        self._split = shortcut or Rebuilt(self._equations_at, reference, evolution.hbar, integrals)
        self._split_reads_all = shortcut is None or len(evolution.backend.flows) == 1

        points = 6 if evolution.demands.driven < _HIGHER_ORDER_BELOW else 5
        self._history = History(self._split.decay, points)
        self._history.script = {} if self._repeats else None
        self._fastest_rate = reference.packed.fastest
        density_only = reference.coordinates.product_state(np.ones(evolution.space.rows.size))
        is_density = self._split.pack(density_only) != 0
        self._explicit_weights = np.append(np.zeros(integrals), self._error_weights(is_density))
        return self._split

    def _step_implicitly(self, segment: Segment) -> None:
        """Step through the segment with the Radau method, on whole states in the device's basis."""
        evolution = self._evolution
        hbar = evolution.hbar
        integrals = evolution.integrals
        coordinates = self._equations_at(segment.typical).coordinates
        scale = coordinates.scale
        sum_at_start = evolution.sum

        def derivative(t: float, y: Array) -> Array:
            evolution.report(t)
            return self._equations_at(t).derivative(y) / hbar

        def integrand(t: float, y: Array) -> Array:
            return self._equations_at(t).observe(y)[:integrals] / hbar

        def after_step(solver: Any) -> None:
            require_bounded(solver.y / scale, evolution.backend.tuning.largest_state)
            pending = evolution.pending(segment)
            passed = pending[pending <= solver.t]
            if passed.size:
                dense = solver.dense_output()
                batches = 1 + passed.size * solver.y.size // _IMPLICIT_BATCH
                for times in np.array_split(passed, batches):
                    if times.size:
                        states = dense(times).T
                        sums = sum_at_start + dense.integrals(times)
                        values, changes = self._read(times, states)
                        evolution.record(segment.at, values, changes, sums, states[-1].copy)
            evolution.sum = sum_at_start + solver.integrals

        is_density = coordinates.product_state(np.ones(evolution.space.rows.size)) != 0
        first_step = self._jacobian.last_step
        if segment.is_abrupt or first_step is None:
            first_step = hbar / evolution.scales.energy_range
        evolution.state = integrate(
            ResolventRadau,
            derivative,
            evolution.state,
            (segment.start, segment.stop),
            after_step,
            jacobian=self._jacobian,
            weight=self._error_weights(is_density) / scale,
            integrand=integrand if integrals else None,
            first_step=first_step,
            max_step=segment.max_step,
        )

    def _error_weights(self, is_density: Array) -> Array:
        """Return one over the error that a step may make in each component of the state.

        The auxiliary density operators are small when the coupling is, and so is their allowance.
        """
        scales = self._evolution.scales
        demands = self._evolution.demands
        auxiliary_size = math.sqrt(scales.coupling / scales.energy_range)
        allowed = demands.driven * max(demands.tightening, _MOST_TIGHTENING)
        return 1 / np.maximum(allowed * np.where(is_density, 1, auxiliary_size), _LEAST_STEP_ERROR)

    def _read(self, times: Array, states: Iterable[Array]) -> tuple[Array, Array]:
        """Return the observables of the `states`, and their derivatives in time.

        Both have a row for each of the `times`.
        """
        readings = []
        for t, state in zip(times.tolist(), states, strict=True):
            packed = self._equations_at(t).packed
            readings.append(packed.observe_with_change(packed.pack(state)))
        values, changes = zip(*readings, strict=True)
        return np.array(values), np.array(changes)

    def _build_equations(self, t: float) -> Equations:
        """Return the equations at the time `t`. A constant segment builds them only once."""
        segment = self._segment
        if not segment.smooth and t != segment.start:
            return self._equations_at(segment.start)
        return self._evolution.build(segment.at(t), False)

    def _resolvent_at(self, t: float) -> Callable[[complex], LinearMap]:
        """Return s ↦ (s − A(t)/ħ)⁻¹, for states in the device's basis."""
        hbar = self._evolution.hbar
        equations = self._evolution.build(self._segment.at(t), True)

        def resolvent(shift: complex) -> LinearMap:
            solve = equations.resolvent(shift * hbar)
            coordinates = equations.coordinates
            return lambda b: hbar * coordinates.leave(solve(coordinates.enter(b)))

        return resolvent

    def _inside_segment(self, t: float) -> float:
        """Move `t` into whichever segment is being stepped through at the time of the call."""
        return self._segment.inside(t)
