"""One pass through a protocol, by one method on one set of grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynamics.arrays import Array
from dynamics.device.schedule import Segment
from dynamics.device.snapshot import Snapshot
from dynamics.errors import ConvergenceError
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.scales import Scales
from dynamics.hierarchy.base import Equations, HilbertSpace
from dynamics.hierarchy.readings import Readings

_KEPT_EQUATIONS = 3


@dataclass(frozen=True)
class Demands:
    """What a pass is held to."""

    tolerance: float  # of the whole job
    constant: float  # the error allowed over a constant stretch
    driven: float  # the same where parameters move, and for iterative solves
    known: Array | None = None  # the scale of each reading, if an earlier pass has found it
    earlier: Array | float = 0.0  # the scales from before a continued run


class Evolution:
    """Holds the state, in the device's basis, and the `values` of the first `done` output times.

    `sums` holds the integrals over t/ħ of the first `integrals` observables.
    """

    def __init__(
        self,
        space: HilbertSpace,
        grids: Sequence[Grid],
        snapshot: Snapshot,
        times: Array,
        scales: Scales,
        readings: Readings,
        demands: Demands,
        integrals: int = 0,
    ) -> None:
        self.space, self.times, self.scales = space, times, scales
        self.readings, self.demands, self.integrals = readings, demands, integrals
        self.hbar, self.modes = (
            snapshot.device.units.hbar,
            Modes(grids, snapshot.device.channel_lead),
        )
        accuracy = demands.constant * self.faintness if space.is_iterative else demands.driven / 3
        self.build = space.builder(self.modes, accuracy)
        self._frozen: dict[bytes, Equations] = {}
        self._steady: dict[bytes, Array] = {}
        spectra = readings.leads * self.modes.count * self.modes.is_real
        self.values = np.zeros((times.size, readings.density.stop + spectra), dtype=complex)
        self.sums = np.zeros((times.size, integrals), dtype=complex)
        self.state, self.sum = np.zeros(0), np.zeros(integrals, dtype=complex)
        self.imbalance = self.growth = 0.0
        self.report: Callable[[float], None] = lambda t: None
        # Set in one step, since Ctrl-C can come between any two: the outputs that are done, and
        # how to get the state at the last of them.
        self.reached: tuple[int, Callable[[], Array] | None] = (0, None)

    @property
    def done(self) -> int:
        return self.reached[0]

    @property
    def faintness(self) -> float:
        """By how much more exact the state must be because the currents are far below Γ."""
        if self.demands.known is None:
            return 1.0
        return min(max(10 * self.demands.known[0] / self.scales.coupling, 1e-4), 1.0)

    @property
    def state_tolerance(self) -> float:
        """The error that one constant stretch may leave in the state."""
        return self.demands.constant * max(self.faintness, 1e-2)

    def pending(self, segment: Segment) -> Array:
        """The output times in the segment; one at its end belongs to the next."""
        return self.times[self.done : np.searchsorted(self.times, segment.stop)]

    def equations(self, snapshot: Snapshot) -> Equations:
        if snapshot.key not in self._frozen:
            if len(self._frozen) >= (1 if self.space.is_iterative else _KEPT_EQUATIONS):
                oldest = next(iter(self._frozen))
                del self._frozen[oldest]
                if len(self._steady) >= _KEPT_EQUATIONS:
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

    def release(self) -> None:
        """Free the factorizations; the results and the state stay."""
        self._frozen.clear()
        self._steady.clear()

    def record_state(self, snapshot: Snapshot) -> None:
        equations, state = self.equations(snapshot), self.state
        values, change = equations.observe_with_change(equations.pack(equations.enter(state)))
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
        space, density = self.space, self.readings.density
        rows = slice(self.done, self.done + len(values))
        start = changes.shape[1] - (values.shape[1] - density.start)
        gained = space.occupations_of(changes[:, start : start + space.rows.size]).sum(axis=1)
        inflow = values[:, : self.readings.leads].real.sum(axis=1)
        if not space.conserves_charge:
            pairs = zip(self.times[rows].tolist(), values[:, density], strict=True)
            inflow += [space.charge_source(snapshot_at(t), rho) for t, rho in pairs]
        self.imbalance = max(self.imbalance, np.abs(gained - inflow).max())
        self.values[rows], self.sums[rows] = values, sums
        self.reached = (rows.stop, last_state)
