"""Currents and occupations as functions of time."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.accuracy.answer import answer, require_room
from dynamics.accuracy.question import Answer, Report, Request
from dynamics.accuracy.transient import RunQuestion
from dynamics.device.device import Device, check_device
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.inputs.record import record_input
from dynamics.methods import DEFAULT_METHODS, check_methods, tiers
from dynamics.progress import Progress
from dynamics.propagation.protocol import Protocol
from dynamics.propagation.restart import Restart, describe_leads
from dynamics.propagation.start import NotGaussian, operator_matrix, starting_density
from dynamics.results.comparison import Comparison
from dynamics.results.describe_run import Observable, describe_run, furthest_pass
from dynamics.results.gathering import solve_each
from dynamics.results.observables import GAUSSIAN_ORBITALS, announce
from dynamics.results.steady import SteadyState
from dynamics.results.traces import Traces
from dynamics.solvers.steady import SteadyJob

_REAL_GRID_TOLERANCE = 1e-2


def evolve(
    device: Device,
    times: Any,
    method: str = "scba",
    initial: Any = "steady",
    e_ops: Any = None,
    *,
    observe: Sequence[str] = (),
    args: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    max_tier: int | None = None,
    grid: str = "poles",
    integrator: str = "auto",
    progress: bool = False,
) -> Traces:
    """Solve dy/dt = A(t) y for y = (ρ, φ_j, φ_jk, …), from t = 0.

    Args:
        device: the system, its leads and their waveforms.
        times: the output times, increasing.
        method: "markov", "born", "scba", "heom2", "heom3", …, "converged" or "exact".
        initial: "steady" (of the device as it was before t = 0, correlations included), "empty",
            a list of filled orbitals, a QuTiP state, or an earlier result to continue.
        e_ops: QuTiP operators or functions f(t, ρ), as a list or dictionary; see `expect`.
        observe: any of "charge", "heat" and "spin".
        args: the arguments of the QuTiP coefficients in H and c_ops.
        tolerance: the error allowed in each current, relative to the largest, and in each
            occupation. By default 1e-4, or 1e-2 for "converged" and on the real grid. For
            "converged" alone it covers the approximation as well as the numerics.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        grid: "poles", or "real", which is slower but also gives i_α(ω, t).
        integrator: "auto", or "solve_ivp" to step even through constant parameters.
        progress: show a bar on standard error once the run takes more than two seconds.

    Raises:
        InputError: before anything is computed.
        ConvergenceError: if the tolerance cannot be met; `partial` holds any best result.
    """
    options: dict[str, Any] = {"observe": observe, "tolerance": tolerance, "max_tier": max_tier}
    with Progress(progress) as bar:
        options |= {"grid": grid, "integrator": integrator, "progress": bar}
        device = check_device(device).with_args(args)
        return announce(EvolveJob(device, times, method, initial, e_ops, **options).solve())


def compare(
    device: Device,
    times: Any,
    methods: Sequence[str] = DEFAULT_METHODS,
    initial: Any = "steady",
    e_ops: Any = None,
    *,
    observe: Sequence[str] = (),
    args: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    max_tier: int | None = None,
    grid: str = "poles",
    integrator: str = "auto",
    progress: bool = False,
) -> Comparison[Traces]:
    """`evolve` with each of `methods`; the result gives each one's deviation from the best.

    If a method fails the others still run, and the `ConvergenceError` holds them in `partial`.
    """
    options: dict[str, Any] = {"observe": observe, "tolerance": tolerance, "max_tier": max_tier}
    with Progress(progress) as bar:
        options |= {"grid": grid, "integrator": integrator, "progress": bar}
        given = (check_device(device).with_args(args), times)
        jobs = {m: EvolveJob(*given, m, initial, e_ops, **options) for m in check_methods(methods)}
        return announce(solve_each(jobs))


class EvolveJob:
    """Making one checks the input; `solve` then computes."""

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
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
    ) -> None:
        is_real = checks.one_of("grid", grid, ("poles", "real")) == "real"
        always_step = checks.one_of("integrator", integrator, ("auto", "solve_ivp")) != "auto"
        tolerance = _REAL_GRID_TOLERANCE if is_real and tolerance is None else tolerance
        request = Request(device, method, tolerance, max_tier, observe, progress)
        protocol = Protocol(device, checks.output_times("times", times))
        first, restart = (
            request.first_method(protocol.snapshots),
            _restart(initial, request, protocol, is_real),
        )
        if restart is not None:
            first, protocol = _taken_up(restart, request, protocol, first)
            start = restart.start
        else:
            try:
                start = starting_density(device, initial, first == "exact")
            except NotGaussian:
                if method == "exact":
                    raise
                first, start = method, starting_density(device, initial, False)
        self._e_ops = _observables(e_ops, device, first)
        self.question = RunQuestion(request, protocol, first, start, restart, is_real, always_step)
        if restart is None:
            require_room(self.question)
        elif self.question.repeatable:
            initial = tomllib.loads(initial.members()[0].input)["run"]["initial"]
        settings = {"initial": initial, "grid": grid, **request.settings}
        self._input = record_input(device, times=protocol.times, **settings)

    def solve(self) -> Traces:
        question = self.question
        try:
            found = answer(question)
            return self._describe(found, self._steady() if np.isnan(found.doubt[-1, 0]) else None)
        except ConvergenceError as miss:
            miss.partial = miss.partial and self._describe(miss.partial)
            raise
        except KeyboardInterrupt as stop:
            best = getattr(stop, "partial", None) or furthest_pass(question)
            raise Interrupted(best and self._describe(best, interrupted=True)) from None

    def _describe(
        self, found: Answer, steady: SteadyState | None = None, interrupted: bool = False
    ) -> Traces:
        return describe_run(self.question, found, self._e_ops, self._input, steady, interrupted)

    def _steady(self) -> SteadyState | None:
        """Where the run's own grids do not give it: the real grid has none."""
        question, final = self.question, self.question.protocol.final
        if final is None or not question.space.has_unique_steady_state(final):
            return None
        request, at = question.request, final.t if math.isfinite(final.t) else None
        tolerance = None if question.is_real else request.tolerance
        observe = [kind for kind in request.observe if kind != "charge"]
        try:
            given = (request.device, request.method, at, tolerance)
            return SteadyJob(*given, max_tier=request.max_tier, observe=observe).solve()
        except (ConvergenceError, InputError):
            return None


def _taken_up(
    restart: Restart, request: Request, protocol: Protocol, first: str
) -> tuple[str, Protocol]:
    """The method that goes on from `restart`, and what it goes through."""
    saved = [state.method for state in restart.states]
    if request.method != "converged" or "exact" in saved:
        # Format 1 holds a deep tier on fine grids, with no corrections.
        return saved[0] or (request.method if tiers(request.method) > 2 else first), protocol
    if protocol.has_made(restart):
        return "converged", protocol
    if restart.past:
        return "converged", Protocol(protocol.device, protocol.times, past=restart.past)
    # Format 2 has no record of the past, but it holds tiers on poles, and those can go on.
    request.max_tier = min(request.max_tier, max(map(tiers, saved)) // 2 * 2)
    return "heom2", protocol


def _observables(e_ops: Any, device: Device, method: str) -> dict[Any, Observable]:
    if e_ops is None:
        return {}
    hamiltonian = device.hamiltonian
    if method == "exact" and len(hamiltonian.orbitals) > GAUSSIAN_ORBITALS:
        raise InputError(
            f"'exact' builds a many-body ρ for e_ops only up to {GAUSSIAN_ORBITALS} orbitals. "
            "Leave e_ops out; currents and occupations need none."
        )
    if not isinstance(e_ops, Mapping):
        e_ops = dict(enumerate(e_ops if isinstance(e_ops, Sequence) else [e_ops]))
    if not all(isinstance(key, str | int) for key in e_ops):
        raise InputError("The keys of e_ops must be names or whole numbers.")
    return {key: _observable(f"e_ops[{key!r}]", x, hamiltonian.dims) for key, x in e_ops.items()}


def _observable(name: str, given: Any, dims: list[int]) -> Observable:
    if hasattr(given, "to_list"):  # a QobjEvo
        operator_matrix(name, given(0.0), dims)
        return given.expect
    if callable(given) and not hasattr(given, "full"):
        return given
    return operator_matrix(name, given, dims)


def _restart(initial: Any, request: Request, protocol: Protocol, is_real: bool) -> Restart | None:
    device = request.device
    if isinstance(initial, Comparison):
        initial = initial[checks.one_of("The method to continue", request.method, list(initial))]
    if not isinstance(initial, Traces):
        return None
    if initial.restart is None:
        raise InputError("That run was stored without a state to continue from. Start it anew.")
    ours = (request.method, device.units, device.hamiltonian.orbitals, is_real)
    theirs = (initial.method, initial.units, tuple(initial.occupation), initial.restart.is_real)
    if ours != theirs or initial.restart.leads != describe_leads(device):
        raise InputError(
            "A run can only be continued with the same method, grid, units, orbitals and leads "
            "(their names, sites, kT and bands). Start anew, from initial=traces.states[-1]."
        )
    if protocol.times[0] < initial.restart.time:
        raise InputError(
            f"The earlier run ended at t = {initial.restart.time:g}, and its clock goes on: "
            f"times must start there or later, not at {protocol.times[0]:g}."
        )
    return initial.restart
