"""A state on its way through a protocol, by one method on one set of grids."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853

from dynamics.arrays import Array
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.scales import Scales
from dynamics.hierarchy.backend import Backend
from dynamics.hierarchy.equations import Coordinates, Equations
from dynamics.hierarchy.observables import Observables
from dynamics.integrators.stepping import integrate, require_bounded
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Outputs, SavedState

_KEPT_STEADY_STATES = 3


@dataclass(frozen=True)
class Demands:
    """What an evolution is held to."""

    tolerance: float  # of the whole job
    constant: float  # the error allowed over a constant stretch, and in iterative solves
    driven: float  # the same where parameters move
    tightening: float = 1.0  # by which both are smaller for the state, as the currents are small
    expected: Array | None = None  # the magnitude of each observable, from an earlier solution
    least: Array | float = 0.0  # those from before a continued run


class Evolution:
    """Holds the state, in the device's basis, and the `values` of the first `done` output times.

    `sums` holds the integrals over t/ħ of the first `integrals` observables. `progress` is told
    the fraction that is done.
    """

    def __init__(
        self,
        backend: Backend,
        grids: Sequence[Grid],
        protocol: Protocol,
        scales: Scales,
        observables: Observables,
        demands: Demands,
        integrals: int,
        progress: Callable[[float], None],
    ) -> None:
        self.backend, self.space, self.scales = backend, backend.space, scales
        self.observables, self.demands, self.integrals = observables, demands, integrals
        self.protocol, self.times = protocol, protocol.times
        self.hbar = protocol.device.units.hbar
        self.modes = Modes(grids, protocol.device.channel_lead)
        self.build = backend.builder(self.modes, demands.constant * demands.tightening)
        self._frozen: dict[bytes, Equations] = {}
        self._steady: dict[bytes, Array] = {}
        spectra = observables.leads * self.modes.count * self.modes.is_real
        self.values = np.zeros((self.times.size, observables.density.stop + spectra), dtype=complex)
        self.sums = np.zeros((self.times.size, integrals), dtype=complex)
        self.state, self.sum = np.zeros(0), np.zeros(integrals, dtype=complex)
        self.imbalance = self.growth = 0.0
        self._progress, self._fraction = progress, 0.0
        # Set in one step, since Ctrl-C can come between any two: the outputs that are done, and
        # how to get the state at the last of them.
        self.reached: tuple[int, Callable[[], Array] | None] = (0, None)

    @property
    def done(self) -> int:
        return self.reached[0]

    @property
    def coordinates(self) -> Coordinates:
        """Those of `state`."""
        return self.build(self.protocol.before, False).coordinates

    @property
    def state_tolerance(self) -> float:
        """The error that one constant stretch may leave in the state."""
        return self.demands.constant * max(self.demands.tightening, 1e-2)

    def pending(self, segment: Segment) -> Array:
        """The output times in the segment; one at its end belongs to the next."""
        return self.times[self.done : np.searchsorted(self.times, segment.stop)]

    def report(self, t: float) -> None:
        origin = self.protocol.origin
        self._fraction = (t - origin) / (self.times[-1] - origin) if t > origin else 0.0
        self._progress(self._fraction)

    def heartbeat(self, _: float) -> None:
        """Keep the progress bar alive during a long solve."""
        self._progress(self._fraction)

    def equations(self, snapshot: Snapshot) -> Equations:
        """Frozen at `snapshot`. The last few are kept, with their factors."""
        if snapshot.key not in self._frozen:
            if len(self._frozen) >= self.backend.tuning.kept_equations:
                del self._frozen[next(iter(self._frozen))]
                if len(self._steady) >= _KEPT_STEADY_STATES:
                    del self._steady[next(iter(self._steady))]
            self._frozen[snapshot.key] = self.build(snapshot, True)
        return self._frozen[snapshot.key]

    def steady(self, snapshot: Snapshot) -> Array:
        """The steady state at `snapshot`, in the basis of its equations."""
        if snapshot.key not in self._steady:
            state = self.equations(snapshot).steady(self.demands.tolerance / 10)
            self._steady[snapshot.key] = state
        return self._steady[snapshot.key]

    def steady_if_any(self, snapshot: Snapshot) -> Array | None:
        if self.modes.is_real or not self.space.has_unique_steady_state(snapshot):
            return None
        try:
            return self.steady(snapshot)
        except ConvergenceError:
            return None

    def restore(self, saved: SavedState, earlier: Outputs | None) -> float:
        """Take up a saved state with the outputs before it, and give its time."""
        assert saved.time is not None
        if earlier is not None:
            done = int(np.searchsorted(self.times, saved.time))
            rows = self.protocol.in_order(earlier.values)[:done]
            own, self.sums[:done] = np.split(rows, [self.observables.density.stop], axis=1)
            self.values[:done] = np.append(own, earlier.resolved[:done], axis=1)
            self.imbalance, self.growth = earlier.imbalance, earlier.growth
            self.reached = (done, None)
        self.state = self.coordinates.restored(saved.keys, saved.state)
        if saved.charge is not None:
            self.sum += saved.charge[: self.integrals]
        return saved.time

    def saved(self, accuracy: float, corrects: bool) -> SavedState | None:
        """At the last output time that is done; None if such states cannot be taken up."""
        (done, last_state), keys = self.reached, self.coordinates.keys
        if not keys or last_state is None:
            return None
        return SavedState(
            accuracy=accuracy,
            grids=list(self.modes.grids),
            keys=keys,
            state=last_state(),
            method=self.backend.method.name,
            corrects=corrects,
            time=None if done == self.times.size else float(self.times[done - 1]),
            charge=self.sums[done - 1].real if self.integrals else None,
        )

    def record_state(self, snapshot: Snapshot) -> None:
        equations, state = self.equations(snapshot), self.state
        packed = equations.coordinates.pack(equations.coordinates.enter(state))
        values, change = equations.packed.observe_with_change(packed)
        self.record(lambda _: snapshot, values[None], change[None], self.sum, lambda: state)

    def record(
        self,
        snapshot_at: Callable[[float], Snapshot],
        values: Array,
        changes: Array,
        sums: Array,
        last_state: Callable[[], Array] | None,
    ) -> None:
        """The next outputs. The rows of `changes` end in the density's derivative and any i(ω)."""
        if not len(values):
            return
        space, density = self.space, self.observables.density
        rows = slice(self.done, self.done + len(values))
        start = changes.shape[1] - (values.shape[1] - density.start)
        gained = space.occupations_of(changes[:, start : start + space.rows.size]).sum(axis=1)
        inflow = values[:, : self.observables.leads].real.sum(axis=1)
        if not space.conserves_charge:
            pairs = zip(self.times[rows].tolist(), values[:, density], strict=True)
            inflow += [space.charge_source(snapshot_at(t), rho) for t, rho in pairs]
        self.imbalance = max(self.imbalance, np.abs(gained - inflow).max())
        self.values[rows], self.sums[rows] = values, sums
        self.reached = (rows.stop, last_state)


# The real grid has no steady state, so its correlated start is grown.


def warmed_up(evolution: Evolution, snapshot: Snapshot, density: Array, duration: float) -> Array:
    """Let the lower tiers build up behind a ρ that is held at its steady value.

    ρ is faded in over the first third, since a sudden start would set the sparse tails ringing.
    """
    equations = evolution.build(snapshot, False)
    coordinates = equations.coordinates
    target, scale = coordinates.product_state(density), coordinates.scale
    rho = coordinates.product_state(np.ones(density.size)).real > 0
    source = equations.derivative(np.zeros_like(target))  # only 'exact' has one

    def derivative(t: float, y: Array) -> Array:
        x = min(3 * t / duration, 1.0)
        fade = 1 - (1 - x) ** 4 * (1 + 4 * x + 10 * x**2 + 20 * x**3)
        change = equations.derivative(np.where(rho, fade * target, y)) - (1 - fade) * source
        change[rho] = 0
        evolution.report(0.0)
        return change

    return integrate(
        DOP853,
        derivative,
        target,
        (0.0, duration),
        lambda solver: require_bounded(solver.y / scale, evolution.backend.tuning.largest_state),
        rtol=1e-13,
        atol=scale * max(evolution.demands.driven / 10, 1e-14) / math.sqrt(target.size),
        first_step=1 / equations.packed.fastest,
    )
