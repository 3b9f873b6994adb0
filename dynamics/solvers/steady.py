"""The steady state, by elimination and without time stepping."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynamics import checks
from dynamics.accuracy import diagnostics
from dynamics.accuracy.refine import (
    DEFAULT_TOLERANCE,
    Refined,
    accuracies,
    band_error,
    observed_distance,
    refine,
)
from dynamics.accuracy.stability import steady_growth
from dynamics.arrays import Array
from dynamics.device.device import Device, Snapshot, check_device, final_snapshot
from dynamics.errors import InputError
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.base import Equations, HilbertSpace
from dynamics.hierarchy.spaces import require_unique_steady_state, scales_of, space_for
from dynamics.inputs.record import record_input
from dynamics.results.observables import announce, named_observables, stored_density
from dynamics.results.steady import SteadyState
from dynamics.threads import blas_threads_for


def steady_state(
    device: Device,
    method: str = "scba",
    at: float | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> SteadyState:
    """Solve A y = 0 for the whole hierarchy.

    Args:
        device: its parameters are taken after every waveform has ended, or at the time `at`.
        method: "markov", "born", "scba", "heom2", "heom3", … or "exact".
        tolerance: the numerical error allowed in each current, relative to the largest, and in
            each occupation.
    """
    return announce(SteadyJob(device, method, at, tolerance).solve())


@dataclass(frozen=True)
class Stationary:
    """The steady state on one set of grids. `extra` is whatever else was asked of it."""

    accuracy: float
    grids: list[Grid]
    modes: Modes
    equations: Equations
    state: Array
    observed: Array
    extra: Array


class SteadyJob:
    """Making one checks the input; `refined` then computes."""

    def __init__(
        self,
        device: Device,
        method: str,
        at: float | None,
        tolerance: float,
        *,
        energies: Array | None = None,
        nearby: Sequence[Snapshot] = (),
    ) -> None:
        """The grids will also cover `energies`, and the space will also suit `nearby`."""
        self.device, self.tolerance = check_device(device), checks.tolerance("tolerance", tolerance)
        self.snapshot = settled_snapshot(device, at)
        self.space = space_for(method, [self.snapshot, *nearby])
        remedy = "Couple that part, or evolve from a given initial state."
        require_unique_steady_state(self.space, self.snapshot, remedy)
        drive = 0.0 if energies is None else np.abs(energies[:, None] - self.snapshot.mu).max()
        self.scales = scales_of(self.space, [self.snapshot], drive=drive)
        for accuracy in accuracies(self.tolerance)[1:2]:
            grids = pole_grids(self.snapshot, self.scales, accuracy)
            self.space.require_memory(Modes(grids, device.channel_lead))

    @cached_property
    def input(self) -> str:
        return record_input(self.device, methods=[self.space.method], tolerance=self.tolerance)

    def solve(self) -> SteadyState:
        return self.result(self.refined())

    def refined(
        self,
        extra: Callable[[Stationary], Array] = lambda _: np.zeros(0),
        extra_scale: Callable[[Stationary], Array | float] = lambda _: 1.0,
    ) -> Refined[Stationary]:
        """Refine the state and any `extra` quantity, whose error counts in `extra_scale`."""
        leads, coupling = len(self.device.leads), self.scales.coupling

        def distance(fine: Stationary, coarse: Stationary) -> float:
            own = observed_distance(fine.observed, coarse.observed, leads, coupling, self.tolerance)
            others = np.abs(fine.extra - coarse.extra) / extra_scale(fine)
            fit = band_error(fine.grids, fine.accuracy, self.tolerance)
            return float(np.max([own, others.max(initial=0), fit]))

        job = f"The steady state of '{self.space.method}'"
        with blas_threads_for(self.space.dimension):
            return refine(self._levels(extra), distance, self.tolerance, job, scout=True)

    def _levels(self, extra: Callable[[Stationary], Array]) -> Iterator[Stationary]:
        for accuracy in accuracies(self.tolerance, scout=True):
            grids = pole_grids(self.snapshot, self.scales, accuracy)
            modes = Modes(grids, self.device.channel_lead)
            equations = self.space.builder(modes, accuracy)(self.snapshot, True)
            state = equations.steady(self.tolerance / 10)
            known = (accuracy, grids, modes, equations, state, equations.observe(state))
            yield Stationary(*known, extra(Stationary(*known, np.zeros(0))))

    def result(self, refined: Refined[Stationary]) -> SteadyState:
        fine, coarse = refined.fine, refined.coarse
        with blas_threads_for(self.space.dimension):
            growth = steady_growth(self.space, self.snapshot, fine.equations, fine.state)
        return describe_steady(
            self.space,
            self.snapshot,
            Refined(fine.observed, coarse.observed, refined.error),
            tolerance=self.tolerance,
            grids=fine.grids,
            growth=growth,
            input=self.input,
        )


def settled_snapshot(device: Device, at: float | None) -> Snapshot:
    snapshot = final_snapshot(device) if at is None else Snapshot(device, checks.real("at", at))
    if snapshot is None:
        raise InputError(
            "This device has no steady state, because a sine or a function keeps driving it. "
            "Make that parameter constant, or in Python pass at=t to freeze it at that time."
        )
    return snapshot


def describe_steady(
    space: HilbertSpace,
    snapshot: Snapshot,
    observed: Refined[Array],
    *,
    tolerance: float,
    grids: list[Grid] | None,
    growth: float,
    input: str,
) -> SteadyState:
    device, method = snapshot.device, space.method
    leads = len(device.leads)
    currents, density = observed.fine[:leads].real, observed.fine[leads:]
    change = np.abs(observed.fine - observed.coarse)
    lowest = space.lowest_eigenvalue(density[None])
    imbalance = currents.sum() + space.charge_source(snapshot, density)
    current, occupation = named_observables(device, space, observed.fine)
    return SteadyState(
        method=method,
        units=device.units,
        tolerance=tolerance,
        error=observed.error,
        warnings=[
            *diagnostics.negative_population(method, lowest, change[leads:].max()),
            *diagnostics.equilibrium_current(method, snapshot, currents, change[:leads].max()),
            *diagnostics.growing_mode(method, growth, device),
        ],
        notes=diagnostics.grid_notes(device, grids) if grids else [],
        trust=diagnostics.trust(space, [snapshot]),
        input=input,
        current={name: float(value) for name, value in current.items()},
        occupation={name: float(value) for name, value in occupation.items()},
        lowest_eigenvalue=lowest,
        charge_balance=float(abs(imbalance)) * device.units.per_energy,
        density=stored_density(device, space, density[None]),
    )
