"""A state on its way through a protocol, by one method on one set of grids.

The state y holds ρ and all auxiliary density operators, and obeys dy/dt = A(t) y. It is too large
to keep at every output time, so an `Evolution` holds only the present state, and one row of
observables for each time that has been passed. The propagators in `constant.py` and `driven.py`
advance that state, and hand their rows to `Evolution.record`.

A row holds the *flows* from each lead (the current, and any heat or spin current), and then the
*density*: the stored elements of ρ, or of ⟨a†a⟩ for the method `exact`. On a grid of real
frequencies the current at each of those, i(ω), follows. Every row is checked against the
conservation of charge:

    d⟨N⟩/dt = Σ_α I_α + the charge per time that pairing terms and jump operators create.

A *snapshot* is all parameters of the device at one instant.
"""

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

# How many steady states are cached. Each takes the memory of one state, and saves a solve when a
# waveform returns to the same parameters.
_KEPT_STEADY_STATES = 3
# The least `Demands.tightening` that applies to the state at the end of a constant segment. A lower
# one would serve smaller currents, at the cost of larger Krylov spaces.
_MOST_TIGHTENING = 1e-2


@dataclass(frozen=True)
class Demands:
    """The errors that an evolution may make."""

    tolerance: float  # the relative error that the user allows the whole job
    constant: float  # the error allowed over a constant segment, and in iterative solves
    driven: float  # the error allowed where parameters move
    # A factor of at most 1 on those two, for the error of the state itself. An error ε there makes
    # one of about εΓ in the current, so a small current needs a more exact state.
    tightening: float = 1.0
    expected: Array | None = None  # the magnitude of each observable in an earlier solution, if any
    least: Array | float = 0.0  # the magnitude that each reached before a continued run took over


class Evolution:
    """The present state of one run, and the observables at the output times that it has passed.

    `progress` is called with the fraction of the run that is done.

    Attributes:
        times: The times at which the state is read, in the device's unit.
        state: The present state, in the device's basis. The caller sets the first one.
        values: The observables, as (time, observable). The first `done` rows are filled.
        integrals: How many of the first observables are also integrated over t/ħ. The integral of
            a current is the transferred charge.
        sum: Those integrals up to the present.
        sums: Those integrals up to each of the times, as (time, integral).
        imbalance: The largest violation of the conservation of charge so far, as a current.
        growth: The largest rate of any growing mode that was met, or 0.
        build: The back end's maker of equations, (snapshot, frozen) ↦ equations.
        reached: The number of times that are done, and a function that returns the state at the
            last of them. They are set in one assignment, since Ctrl-C can come between any two.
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
        self.backend = backend
        self.space = backend.space
        self.scales = scales
        self.observables = observables
        self.demands = demands
        self.integrals = integrals
        self.protocol = protocol
        self.times = protocol.times
        self.hbar = protocol.device.units.hbar
        self.modes = Modes(grids, protocol.device.channel_lead)
        self.build = backend.builder(self.modes, demands.constant * demands.tightening)
        self._frozen: dict[bytes, Equations] = {}
        self._steady: dict[bytes, Array] = {}
        self._progress = progress
        self._fraction_done = 0.0

        resolved_currents = observables.leads * self.modes.count if self.modes.is_real else 0
        width = observables.density.stop + resolved_currents
        self.values = np.zeros((self.times.size, width), dtype=complex)
        self.sums = np.zeros((self.times.size, integrals), dtype=complex)
        self.state = np.zeros(0)
        self.sum = np.zeros(integrals, dtype=complex)
        self.imbalance = 0.0
        self.growth = 0.0
        self.reached: tuple[int, Callable[[], Array] | None] = (0, None)

    @property
    def done(self) -> int:
        """The number of times at which the observables have been recorded."""
        return self.reached[0]

    @property
    def coordinates(self) -> Coordinates:
        """The layout of `state`."""
        return self.build(self.protocol.before, False).coordinates

    @property
    def state_tolerance(self) -> float:
        """The error that one constant segment may leave in the state."""
        return self.demands.constant * max(self.demands.tightening, _MOST_TIGHTENING)

    def pending(self, segment: Segment) -> Array:
        """Return the times in the segment that are not done. One at its end belongs to the next."""
        return self.times[self.done : np.searchsorted(self.times, segment.stop)]

    def report(self, t: float) -> None:
        """Tell the progress bar that the run has come to the time `t`."""
        origin = self.protocol.origin
        self._fraction_done = (t - origin) / (self.times[-1] - origin) if t > origin else 0.0
        self._progress(self._fraction_done)

    def heartbeat(self, _: float) -> None:
        """Keep the progress bar alive during a long solve."""
        self._progress(self._fraction_done)

    def equations(self, snapshot: Snapshot) -> Equations:
        """Return the equations at `snapshot`, *frozen*: they can be solved, and not only applied.

        The last few are cached, together with their factorizations.
        """
        if snapshot.key not in self._frozen:
            if len(self._frozen) >= self.backend.tuning.kept_equations:
                del self._frozen[next(iter(self._frozen))]
                if len(self._steady) >= _KEPT_STEADY_STATES:
                    del self._steady[next(iter(self._steady))]
            self._frozen[snapshot.key] = self.build(snapshot, True)
        return self._frozen[snapshot.key]

    def steady(self, snapshot: Snapshot) -> Array:
        """Return the steady state at `snapshot`, in the basis of its equations."""
        if snapshot.key not in self._steady:
            state = self.equations(snapshot).steady(self.demands.tolerance / 10)
            self._steady[snapshot.key] = state
        return self._steady[snapshot.key]

    def steady_if_any(self, snapshot: Snapshot) -> Array | None:
        """Return the `steady` state, or None if there is no unique one or it cannot be resolved.

        A grid of real frequencies never has one.
        """
        if self.modes.is_real or not self.space.has_unique_steady_state(snapshot):
            return None
        try:
            return self.steady(snapshot)
        except ConvergenceError:
            return None

    def restore(self, saved: SavedState, earlier: Outputs | None) -> float:
        """Take up a `saved` state and any `earlier` outputs before it, and return its time."""
        assert saved.time is not None
        if earlier is not None:
            done = int(np.searchsorted(self.times, saved.time))
            rows = self.protocol.merged_rows(earlier.values)[:done]
            observed, self.sums[:done] = np.split(rows, [self.observables.density.stop], axis=1)
            self.values[:done] = np.append(observed, earlier.resolved[:done], axis=1)
            self.imbalance = earlier.imbalance
            self.growth = earlier.growth
            self.reached = (done, None)
        self.state = self.coordinates.restored(saved.keys, saved.state)
        if saved.charge is not None:
            self.sum += saved.charge[: self.integrals]
        return saved.time

    def saved(self, accuracy: float, corrects: bool) -> SavedState | None:
        """Return the state at the last time that is done, or None if it could not be taken up.

        The arguments only label it; see `SavedState`.
        """
        done, last_state = self.reached
        keys = self.coordinates.keys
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
        """Record the present state as the next output, with the parameters of `snapshot`."""
        equations = self.equations(snapshot)
        state = self.state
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
        """Store the observables at the next few times, and check that they conserve charge.

        Args:
            snapshot_at: Gives the parameters at any of those times.
            values: The observables, as (time, observable).
            changes: Their derivatives by t/ħ. The flows may be left out, so only the ends of the
                rows line up with those of `values`.
            sums: The integrals, as (time, integral).
            last_state: Returns the state at the last of those times. It is called only if that
                state is saved.
        """
        if not len(values):
            return
        space = self.space
        density = self.observables.density
        rows = slice(self.done, self.done + len(values))
        density_start = changes.shape[1] - (values.shape[1] - density.start)
        density_changes = changes[:, density_start : density_start + space.rows.size]
        gained = space.occupations_of(density_changes).sum(axis=1)
        inflow = values[:, : self.observables.leads].real.sum(axis=1)
        if not space.conserves_charge:
            pairs = zip(self.times[rows].tolist(), values[:, density], strict=True)
            inflow += [space.charge_source(snapshot_at(t), rho) for t, rho in pairs]
        self.imbalance = max(self.imbalance, np.abs(gained - inflow).max())
        self.values[rows] = values
        self.sums[rows] = sums
        self.reached = (rows.stop, last_state)


def warmed_up(evolution: Evolution, snapshot: Snapshot, density: Array, duration: float) -> Array:
    """Return a state with the steady `density`, and with the correlations that belong to it.

    A grid of real frequencies has no steady state to solve for. Instead the auxiliary density
    operators build up for a `duration`, in units of ħ/energy, behind a ρ that is held fixed. That ρ
    is faded in over the first third, since a sudden start would set the sparse nodes in the tails
    of the grid ringing.
    """
    equations = evolution.build(snapshot, False)
    coordinates = equations.coordinates
    target = coordinates.product_state(density)
    scale = coordinates.scale
    is_density = coordinates.product_state(np.ones(density.size)).real > 0
    source = equations.derivative(np.zeros_like(target))  # Only `exact` has a constant term.

    def derivative(t: float, y: Array) -> Array:
        x = min(3 * t / duration, 1.0)
        # This rises from 0 to 1, and its first three derivatives vanish at both ends.
        fade = 1 - (1 - x) ** 4 * (1 + 4 * x + 10 * x**2 + 20 * x**3)
        change = equations.derivative(np.where(is_density, fade * target, y)) - (1 - fade) * source
        change[is_density] = 0
        evolution.report(0.0)
        return change

    return integrate(
        DOP853,
        derivative,
        target,
        (0.0, duration),
        lambda solver: require_bounded(solver.y / scale, evolution.backend.tuning.largest_state),
        rtol=1e-13,  # so that `atol` alone sets the steps
        atol=scale * max(evolution.demands.driven / 10, 1e-14) / math.sqrt(target.size),
        first_step=1 / equations.packed.fastest,
    )
