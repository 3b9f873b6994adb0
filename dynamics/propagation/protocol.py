"""Everything about a run that can be checked and decided before computing."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.refine import DEFAULT_TOLERANCE, accuracies
from dynamics.arrays import Array
from dynamics.device.device import (
    Device,
    Snapshot,
    check_device,
    final_snapshot,
    lead_waveforms,
)
from dynamics.device.schedule import cut_into_segments, sample
from dynamics.device.waveforms import BEFORE
from dynamics.errors import InputError
from dynamics.grids.grid import Grid, Modes
from dynamics.grids.poles import pole_grids
from dynamics.grids.real import memory_time, real_grids
from dynamics.hierarchy.base import scatter
from dynamics.hierarchy.spaces import require_unique_steady_state, scales_of, space_for
from dynamics.inputs.record import record_input
from dynamics.limits import require_memory
from dynamics.methods import check_method, tiers
from dynamics.propagation.restart import Restart
from dynamics.propagation.start import operator_matrix, starting_density
from dynamics.results.comparison import Comparison
from dynamics.results.observables import GAUSSIAN_ORBITALS
from dynamics.results.traces import Traces

_REAL_GRID_TOLERANCE = 1e-2


class Protocol:
    """The checked arguments of `evolve`, with the run's segments, space and scales."""

    def __init__(
        self,
        device: Device,
        times: Any,
        method: str,
        initial: Any = "steady",
        e_ops: Any = None,
        *,
        tolerance: float | None = None,
        grid: str = "poles",
        integrator: str = "auto",
    ) -> None:
        self.device, self.method = check_device(device), check_method(method)
        self.times = checks.output_times("times", times)
        self.is_real = checks.one_of("grid", grid, ("poles", "real")) == "real"
        checks.one_of("integrator", integrator, ("auto", "solve_ivp"))
        self.integrator = "solve_ivp" if self.is_real else integrator
        default = _REAL_GRID_TOLERANCE if self.is_real else DEFAULT_TOLERANCE
        self.tolerance = checks.tolerance("tolerance", default if tolerance is None else tolerance)
        self.e_ops = self._observables(e_ops)
        self.restart = self._restart_of(initial)
        if self.restart is None:
            self.start = starting_density(device, initial, method == "exact")
        else:
            self.start = self.restart.start
        self.earlier_peak = self.restart.peak if self.restart else 0.0
        self._lay_out()
        self._refuse_the_impossible()
        # A continued run can be repeated from t = 0 only if this device also made its past.
        self.repeatable = not self.restart or self.restart.history == self.history(
            self.restart.time
        )
        if self.restart and self.repeatable:
            initial = tomllib.loads(initial.members()[0].input)["run"]["initial"]
        settings = {"initial": initial, "grid": grid, "tolerance": self.tolerance}
        self.input = record_input(device, methods=[method], times=self.times, **settings)

    def history(self, until: float) -> str:
        """A fingerprint of the parameters from the start until the time `until`."""
        segments = cut_into_segments(self.device, 0.0, np.array([until]))[:-1]
        digest = sha256(repr([(s.start, s.stop) for s in segments]).encode())
        for snapshot in [self.before, *sample(segments)]:
            digest.update(snapshot.key)
        return digest.hexdigest()

    def _lay_out(self) -> None:
        device, hbar = self.device, self.device.units.hbar
        self.before = Snapshot(device, BEFORE)
        self.segments = cut_into_segments(
            device, self.restart.time if self.restart else 0.0, self.times
        )
        # A continued run needs room for all that happened before it.
        history = cut_into_segments(device, 0.0, self.times) if self.restart else self.segments
        self.final = final_snapshot(device)
        if self.final is None and len(history) > 1 and not history[-2].smooth:
            self.final = history[-1].middle
        every = [self.before, *sample(history), *([self.final] if self.final else [])]
        self.snapshots = list({snapshot.key: snapshot for snapshot in every}.values())
        self.space = space_for(self.method, self.snapshots, self._seed())
        starts = np.array([segment.start for segment in self.segments])
        gaps = self.times - starts[np.searchsorted(starts[:-1], self.times) - 1]
        self.scales = scales_of(
            self.space,
            self.snapshots,
            duration=self.times[-1] / hbar,
            shortest=gaps[gaps > 0].min(initial=math.inf) / hbar,
            drive=2 * hbar / min(segment.max_step for segment in self.segments),
        )

    def _seed(self) -> Array | None:
        if self.restart is None or self.method == "exact":
            return self.start
        size = math.prod(self.device.hamiltonian.dims)
        rows, columns = self.restart.elements
        return scatter(np.ones(rows.size), rows, columns, size)

    def _refuse_the_impossible(self) -> None:
        method, space = self.method, self.space
        if self.is_real and (method == "markov" or tiers(method) > 2):
            raise InputError(f"'{method}' has no real-frequency form; use grid = \"poles\".")
        if tiers(method) > 2:
            span = np.append(0.0, self.times)
            motions = [
                m for waveform in lead_waveforms(self.device) for m in waveform.motions(span)
            ]
            if any(motion.start < min(motion.stop, span[-1]) for motion in motions):
                raise InputError(
                    f"'{method}' runs on QuTiP's HEOMSolver, where a lead's bias, mu and gamma can "
                    "only jump, not ramp or oscillate. Use steps or pulses for them, or 'heom2'."
                )
        if self.start is None and self.restart is None:
            remedy = 'Set initial to "empty" or to a list of filled orbitals.'
            require_unique_steady_state(space, self.before, remedy)
        require_memory(
            80.0 * self.times.size * (space.rows.size + len(self.device.leads)),
            f"Keeping ρ at {self.times.size:,} output times",
            "Ask for fewer points.",
        )
        if self.restart is None:
            # Two grids are always needed, so the finer one must fit.
            for accuracy in self.accuracies()[1:2]:
                self.space.require_memory(Modes(self.grids(accuracy), self.device.channel_lead))

    def accuracies(self) -> list[float]:
        if self.is_real:
            return accuracies(3 * self.tolerance, ratio=6.0)
        # A whole trace rarely agrees by chance, so its grids can be closer than a steady state's.
        # The roughest fits miss their aim by most, so a loose tolerance starts a little finer.
        first = max(self.tolerance / 3, min(self.tolerance, DEFAULT_TOLERANCE))
        # 'markov' sees the fit at only a few energies and can agree by chance, but poles are cheap.
        return accuracies(first / (100 if self.method == "markov" else 1), ratio=10.0)

    def grids(self, accuracy: float) -> list[Grid]:
        if not self.is_real:
            return pole_grids(self.before, self.scales, accuracy)
        duration = self.times[-1] / self.device.units.hbar + self.warm_up_time(accuracy)
        return real_grids(self.before, self.scales, accuracy, duration, self._damping)

    def warm_up_time(self, accuracy: float) -> float:
        if self.start is not None:
            return 0.0
        return 1.5 * memory_time(self.before, self.scales, accuracy, self._damping)

    @property
    def _damping(self) -> float:
        return self.before.coupling / 2 if tiers(self.method) == 2 else 0.0

    def _observables(self, e_ops: Any) -> dict[Any, Array]:
        if e_ops is None:
            return {}
        hamiltonian = self.device.hamiltonian
        if self.method == "exact" and len(hamiltonian.orbitals) > GAUSSIAN_ORBITALS:
            raise InputError(
                f"'exact' builds a many-body ρ for e_ops only up to {GAUSSIAN_ORBITALS} orbitals. "
                "Leave e_ops out; currents and occupations need none."
            )
        if not isinstance(e_ops, Mapping):
            e_ops = dict(enumerate(e_ops if isinstance(e_ops, Sequence) else [e_ops]))
        if not all(isinstance(key, str | int) for key in e_ops):
            raise InputError("The keys of e_ops must be names or whole numbers.")
        return {
            key: operator_matrix(f"e_ops[{key!r}]", operator, hamiltonian.dims)
            for key, operator in e_ops.items()
        }

    def _restart_of(self, initial: Any) -> Restart | None:
        if isinstance(initial, Comparison):
            initial = initial[checks.one_of("The method to continue", self.method, list(initial))]
        if not isinstance(initial, Traces):
            return None
        if initial.restart is None:
            raise InputError("That run was interrupted, so it has no final state to continue from.")
        ours = (self.method, self.device.units, self.device.hamiltonian.orbitals, self.is_real)
        theirs = (initial.method, initial.units, tuple(initial.occupation), initial.restart.is_real)
        if ours != theirs or initial.restart.leads != describe_leads(self.device):
            raise InputError(
                "A run can only be continued with the same method, grid, units, orbitals and leads "
                "(their names, sites, kT and bands). Start anew, from initial=traces.states[-1]."
            )
        if self.times[0] < initial.restart.time:
            raise InputError(
                f"The earlier run ended at t = {initial.restart.time:g}, and its clock goes on: "
                f"times must start there or later, not at {self.times[0]:g}."
            )
        return initial.restart


def describe_leads(device: Device) -> list[str]:
    """What the stored grids and modes depend on."""
    return [
        repr((lead.name, lead.kT, lead.band, lead.band_centre, lead.channel_count))
        + ("" if lead.band_centre is None else repr(lead.mu(0.0)))
        for lead in device.leads
    ]
