"""One pass through a run's segments, on one set of grids."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dynamics.accuracy.refine import current_scale
from dynamics.arrays import Array, LinearMap
from dynamics.device.device import Snapshot
from dynamics.device.schedule import Segment
from dynamics.errors import ConvergenceError
from dynamics.grids.grid import Grid, Modes
from dynamics.hierarchy.base import Equations
from dynamics.hierarchy.equations import Hierarchy
from dynamics.hierarchy.one_particle import OneParticle
from dynamics.integrators import krylov
from dynamics.integrators.radau import Jacobian
from dynamics.integrators.stepping import integrate
from dynamics.propagation.protocol import Protocol

_KEPT_EQUATIONS = 3


class Evolution:
    """Holds the state, in the device's basis, and the observables up to `done` output times.

    `known_peak` is the largest current at the output times, if an earlier pass has found it.
    """

    def __init__(
        self,
        protocol: Protocol,
        grids: list[Grid],
        accuracy: float,
        report: Callable[[float], None],
        known_peak: float | None = None,
    ) -> None:
        self.protocol, self.grids, self.accuracy, self._report = protocol, grids, accuracy, report
        self._known_peak = known_peak
        self.modes = Modes(grids, protocol.device.channel_lead)
        self._build = protocol.space.builder(self.modes, accuracy)
        self._frozen: dict[bytes, Equations] = {}
        self._steady: dict[bytes, Array] = {}
        self._hbar, self._leads = protocol.device.units.hbar, len(grids)
        self._density = slice(self._leads, self._leads + protocol.space.rows.size)
        spectra = self._leads * self.modes.count * self.modes.is_real
        self.observed = np.empty((protocol.times.size, self._density.stop + spectra), dtype=complex)
        self.done, self.imbalance, self.growth, self.peak = 0, 0.0, 0.0, protocol.earlier_peak
        self.state = np.zeros(0)
        self.layout: list[tuple[Array, int]] = []
        self.before: Array | None = None  # the observables of a steady start
        self.after: Array | None = None  # those of the final steady state

    def equations(self, snapshot: Snapshot) -> Equations:
        if snapshot.key not in self._frozen:
            if len(self._frozen) >= _KEPT_EQUATIONS:
                oldest = next(iter(self._frozen))
                del self._frozen[oldest]
                self._steady.pop(oldest, None)
            self._frozen[snapshot.key] = self._build(snapshot, True)
        return self._frozen[snapshot.key]

    def steady(self, snapshot: Snapshot) -> Array:
        """The steady state at `snapshot`, in the basis of its equations."""
        if snapshot.key not in self._steady:
            self._steady[snapshot.key] = self.equations(snapshot).steady(
                self.protocol.tolerance / 10
            )
        return self._steady[snapshot.key]

    def steady_if_any(self, snapshot: Snapshot) -> Array | None:
        if self.modes.is_real or not self.protocol.space.has_unique_steady_state(snapshot):
            return None
        try:
            return self.steady(snapshot)
        except ConvergenceError:
            return None

    def start_steady(self) -> None:
        equations, state = self.equations(self.protocol.before), self.steady(self.protocol.before)
        self.before, self.state = equations.observe(state), equations.leave(state)

    def start_product(self, density: Array) -> None:
        self.state = self._build(self.protocol.before, False).product_state(density)

    def warm_up(self, density: Array, duration: float) -> None:
        """Let the real grid's lower tiers build up behind a ρ that is held at its steady value.

        ρ is faded in over the first third, since a sudden start would set the sparse tails ringing.
        """
        equations = self._build(self.protocol.before, False)
        target = equations.product_state(density)
        rho = equations.product_state(np.ones(density.size)).real > 0

        def derivative(t: float, y: Array) -> Array:
            x = min(3 * t / duration, 1.0)
            fade = 1 - (1 - x) ** 4 * (1 + 4 * x + 10 * x**2 + 20 * x**3)
            faded = np.where(rho, fade * target, y)
            change = equations.derivative(faded) - (1 - fade) * source
            change[rho] = 0
            self._report(0.0)
            return change

        source = equations.derivative(np.zeros_like(target))  # only 'exact' has one
        self.state = integrate(
            derivative,
            target,
            (0.0, duration),
            np.zeros(0),
            lambda t, y: None,
            tolerance=self._step_tolerance,
            scale=equations.scale,
            first_step=1 / equations.fastest,
        )

    def run(self) -> None:
        protocol = self.protocol
        jacobian = Jacobian(lambda t: self._frozen_resolvent(segment.at(t)))
        for segment in protocol.segments:
            times = protocol.times[self.done : np.searchsorted(protocol.times, segment.stop)]
            if segment.start == segment.stop:
                for t in protocol.times[self.done :]:
                    self._record_state(segment.at(t), self.state)
            elif segment.smooth or protocol.integrator == "solve_ivp":
                self._step_through(segment, times, jacobian)
            else:
                self._jump_through(segment, times)
            self._advanced(segment.stop)
        self.layout = self.equations(segment.middle).layout
        if protocol.final is not None and (state := self.steady_if_any(protocol.final)) is not None:
            self.after = self.equations(protocol.final).observe(state)

    def release(self) -> None:
        """Free the factorizations; the results and the state stay."""
        self._frozen.clear()
        self._steady.clear()

    def _jump_through(self, segment: Segment, times: Array) -> None:
        """Constant parameters: exponentiate the departure from the steady state."""
        snapshot = segment.middle
        equations = self.equations(snapshot)
        offsets = (times - segment.start) / self._hbar
        duration = (segment.stop - segment.start) / self._hbar
        if isinstance(equations, OneParticle):
            self._exponentiate(snapshot, equations, offsets, duration)
            return
        state, steady = equations.enter(self.state), self.steady_if_any(snapshot)
        if offsets.size and offsets[0] == 0:
            self._record_with(equations, snapshot, state)
            times, offsets = times[1:], offsets[1:]
        rest = np.zeros_like(state) if steady is None else steady
        departure, level = equations.pack(state - rest), equations.observe(rest)
        if np.linalg.norm(departure) < 1e-14:
            self._record(
                snapshot, np.tile(level, (times.size, 1)), np.zeros((times.size, level.size))
            )
            return
        problem = self._krylov_problem(equations, level)
        for window in krylov.propagate(problem, departure, offsets, duration):
            self._record(snapshot, level + window.values, window.slopes)
            self.growth = max(self.growth, window.growth)
        self.state = equations.leave(rest + equations.unpack(window.state))

    def _krylov_problem(self, equations: Equations, level: Array) -> krylov.Problem:
        protocol, leads = self.protocol, self._leads
        # The first two passes need no more than this; later ones must also outdo their errors.
        tolerance = min(max(self.accuracy / 2, protocol.tolerance / 4), 25 * self.accuracy)
        # Sparse outputs can miss the large currents, and then ask more of all that goes before.
        ceiling = math.inf
        if self._known_peak is not None:
            ceiling = max(self._known_peak, 1e-3 * protocol.scales.coupling)

        def resolvent(shift: float) -> LinearMap:
            solve = equations.packed_resolvent(shift)

            def packed_solve(b: Array) -> Array:
                self._advanced(protocol.times[max(self.done - 1, 0)])
                return solve(b)

            return packed_solve

        def misfit(values: Array, errors: Array) -> Array:
            peak = max(self.peak, np.abs(level[:leads] + values[:, :leads]).max(initial=0))
            errors = np.abs(errors[:, : self._density.stop])
            errors[:, :leads] /= current_scale(
                min(peak, ceiling), protocol.scales.coupling, protocol.tolerance
            )
            return errors.max(axis=1) / tolerance

        return krylov.Problem(
            resolvent,
            equations.packed_complex_resolvent if isinstance(equations, Hierarchy) else None,
            equations.observe_packed,
            misfit,
            state_tolerance=tolerance * min(1, 10 * ceiling / protocol.scales.coupling),
            typical=protocol.scales.reach,
            fastest=equations.fastest,
        )

    def _exponentiate(
        self, snapshot: Snapshot, equations: OneParticle, offsets: Array, duration: float
    ) -> None:
        rest = equations.steady(self.accuracy)
        propagator = lru_cache(maxsize=4)(equations.propagator)
        departure = self.state - rest
        for index, gap in enumerate(np.diff(offsets, prepend=0.0, append=duration)):
            # Rounding lets evenly spaced times share one exponential.
            departure = propagator(float(f"{gap:.11e}"))(departure)
            if index < offsets.size:
                self._record_with(equations, snapshot, rest + departure)
                self._advanced(self.protocol.times[self.done - 1])
        self.state = rest + departure

    def _step_through(self, segment: Segment, times: Array, jacobian: Jacobian) -> None:
        fixed = None if segment.smooth else self._build(segment.middle, False)

        @lru_cache(maxsize=6)
        def at(t: float) -> Equations:
            return fixed or self._build(segment.at(t), False)

        def derivative(t: float, y: Array) -> Array:
            self._advanced(t)
            change = at(t).derivative(y)
            return change if self._hbar == 1 else change / self._hbar

        def record(t: float, y: Array) -> None:
            self._record_with(at(t), segment.at(t), y)

        equations = at((segment.start + segment.stop) / 2)
        duration = (segment.stop - segment.start) / self._hbar
        # An explicit step is limited by the fastest mode, an implicit one by the dynamics itself.
        stiff = equations.fastest > 25 * self.protocol.scales.reach + 150 / duration
        # Over a long, slowly driven stretch even the system's own oscillations die away.
        stiff |= equations.fastest * min(duration, 20 * segment.max_step / self._hbar) > 5000
        self.state = integrate(
            derivative,
            self.state,
            (segment.start, segment.stop),
            times,
            record,
            tolerance=self._step_tolerance,
            scale=equations.scale,
            first_step=self._hbar / (self.protocol.scales.reach if stiff else equations.fastest),
            max_step=segment.max_step,
            jacobian=jacobian if stiff and not self.modes.is_real else None,
        )

    @property
    def _step_tolerance(self) -> float:
        return self.accuracy / 10

    def _frozen_resolvent(self, snapshot: Snapshot) -> Callable[[complex], LinearMap]:
        equations, hbar = self._build(snapshot, True), self._hbar

        def resolvent(shift: complex) -> LinearMap:
            solve = equations.resolvent(shift * hbar)
            return lambda b: hbar * equations.leave(solve(equations.enter(b)))

        return resolvent

    def _record_state(self, snapshot: Snapshot, state: Array) -> None:
        equations = self.equations(snapshot)
        self._record_with(equations, snapshot, equations.enter(state))

    def _record_with(self, equations: Equations, snapshot: Snapshot, y: Array) -> None:
        slopes = equations.observe(equations.derivative(y))
        self._record(snapshot, equations.observe(y)[None], slopes[None])

    def _record(self, snapshot: Snapshot, values: Array, slopes: Array) -> None:
        space, currents = self.protocol.space, values[:, : self._leads].real
        gained = space.occupations_of(slopes[:, self._density]).sum(axis=1)
        inflow = currents.sum(axis=1) + space.charge_source(snapshot, values[:, self._density])
        self.imbalance = max(self.imbalance, np.abs(gained - inflow).max(initial=0))
        self.peak = max(self.peak, np.abs(currents).max(initial=0))
        self.observed[self.done : self.done + len(values)] = values
        self.done += len(values)

    def _advanced(self, t: float) -> None:
        start, stop = self.protocol.segments[0].start, self.protocol.times[-1]
        self._report((t - start) / (stop - start) if stop > start else 1.0)
