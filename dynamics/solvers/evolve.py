"""Currents and occupations as functions of time."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from dynamics import checks
from dynamics.accuracy.answer import require_room
from dynamics.accuracy.question import Report, Request
from dynamics.accuracy.solution import Answer
from dynamics.device.device import Device, check_device
from dynamics.diagnostics import Level, sentences
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.inputs.record import record_input
from dynamics.methods import DEFAULT_METHODS, check_methods
from dynamics.progress import Progress
from dynamics.questions import real_grid
from dynamics.questions.run import RunQuestion
from dynamics.results.comparison import Comparison, solve_each
from dynamics.results.steady import SteadyState
from dynamics.results.traces import Traces
from dynamics.solvers.describe import announce, announce_early, delivered
from dynamics.solvers.describe_run import describe_run, early_diagnostics
from dynamics.solvers.e_ops import checked_e_ops
from dynamics.solvers.initial import beginning, original_initial
from dynamics.solvers.steady import SteadyJob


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
    """Return the currents and occupations of a device over time, from t = 0 on.

    It integrates the density matrix ρ together with the auxiliary operators that hold the memory of
    the leads. For "scba" those are Eqs. (D6) of Jin et al., J. Chem. Phys. 140, 244111 (2014). The
    equations are solved on ever finer expansions of the leads, until the `tolerance` is met.

    If the device has `units`, times are in ps and currents in nA. Otherwise ħ = e = 1.

    Args:
        device: the system, its leads and their waveforms.
        times: the output times, increasing. If they miss a transient, a warning names better ones.
        method: "markov", "born" or "scba" for those approximations; "heom2", "heom3", … for the
            hierarchy up to that tier; "converged" for the true result, with an error bar that
            includes the approximation; or "exact" for a device without interactions.
        initial: "steady" for the steady state before t = 0, with its correlations to the leads.
            Or a state that is not yet correlated with them: "empty", a list of filled orbitals, or
            a QuTiP state. Or an earlier result, to continue that run.
        e_ops: QuTiP operators or functions f(t, ρ), as a list or a dictionary. Their values are in
            the result's `expect`.
        observe: more flows from each lead, out of "charge", "heat" and "spin".
        args: the arguments of the QuTiP coefficients in H and c_ops.
        tolerance: the error allowed in each current, relative to the largest, and in each
            occupation. By default 1e-4, or 1e-2 for "converged" and on the real grid. For
            "converged" alone it covers the approximation as well as the numerics.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        grid: "poles" expands the leads in complex poles. "real" uses real energies, which is slower
            but also resolves the current in energy.
        integrator: "auto", or "solve_ivp" to take time steps even where no parameter moves.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        `Traces`, with the arrays `current[lead]` and `occupation[orbital]` over the `times`, and
        their errors in `uncertainty`. A current is positive when electrons enter the system.

    Raises:
        InputError: for bad input, before anything is computed.
        ConvergenceError: if the tolerance cannot be met. Its `partial` holds any best result.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=dyn.Step(0, 3))
        >>> run = dyn.evolve(dot, [1, 20], "scba")
        >>> run.current["L"].round(3).tolist()
        [0.158, 0.132]
    """
    with Progress(progress) as bar:
        job = EvolveJob(
            check_device(device).with_args(args),
            times,
            method,
            initial,
            e_ops,
            observe=observe,
            tolerance=tolerance,
            max_tier=max_tier,
            grid=grid,
            integrator=integrator,
            progress=bar,
        )
        known = announce_early(job.early_warnings)
        return announce(job.solve(), known)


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
    """Run `evolve` with several methods, and tell how far each is from the best of them.

    Args:
        methods: a list of the methods' names, such as ["born", "scba", "converged"]. All other
            arguments are those of `evolve`.

    Returns:
        A `Comparison`, which holds each method's `Traces` under its name. Its `deviation` is that
        of the whole curves, also between the output times.

    Raises:
        ConvergenceError: if a method fails. The others still run, and are in its `partial`.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=dyn.Step(0, 3))
        >>> runs = dyn.compare(dot, [0, 10], ["born", "scba"])
        >>> runs.best
        'scba'
        >>> print(f"{runs.deviation['born']['current']:.0%}")
        38%
    """
    options: dict[str, Any] = {"observe": observe, "tolerance": tolerance, "max_tier": max_tier}
    with Progress(progress) as bar:
        options |= {"grid": grid, "integrator": integrator, "progress": bar}
        device = check_device(device).with_args(args)
        names = check_methods(methods)
        options["is_compared"] = len(names) > 1
        jobs = {name: EvolveJob(device, times, name, initial, e_ops, **options) for name in names}
        known = announce_early(text for job in jobs.values() for text in job.early_warnings)
        return announce(solve_each(jobs), known)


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
        is_compared: bool = False,
    ) -> None:
        is_real = checks.one_of("grid", grid, ("poles", "real")) == "real"
        always_step = checks.one_of("integrator", integrator, ("auto", "solve_ivp")) != "auto"
        tolerance = real_grid.TOLERANCE if is_real and tolerance is None else tolerance
        request = Request(device, method, tolerance, max_tier, observe, progress)
        if is_real:
            real_grid.require_real_form(request)
        times = checks.output_times("times", times)
        solved_by, protocol, start, restart = beginning(initial, request, times, is_real)
        self._e_ops = checked_e_ops(e_ops, device, solved_by)
        self.question = (real_grid.RealGridQuestion if is_real else RunQuestion)(
            request, protocol, solved_by, start, restart, always_step or is_real, is_compared
        )
        if restart is None:
            require_room(self.question)
        elif self.question.is_repeatable:
            initial = original_initial(initial)
        settings = {"initial": initial, "grid": grid, **request.settings}
        self._input = record_input(device, times=protocol.times, **settings)
        self._steady_tolerance = None if is_real else request.tolerance

    @property
    def early_warnings(self) -> list[str]:
        """The warnings that a user should see before the work starts."""
        return sentences(early_diagnostics(self.question), Level.WARNING)

    def solve(self) -> Traces:
        return delivered(self.question, self._describe)

    def _describe(self, found: Answer) -> Traces:
        describe = partial(describe_run, self.question, found, self._e_ops, self._input)
        if "after" in found.values or found.shortfall:
            return describe()
        try:
            return describe(self._steady())
        except KeyboardInterrupt:
            raise Interrupted(describe()) from None

    def _steady(self) -> SteadyState | None:
        """Return the final steady state, or None if it is not unique or cannot be computed.

        It is solved as a separate job, for a run whose own grids do not give it.
        """
        request, final = self.question.request, self.question.protocol.final
        if final is None or not self.question.space.has_unique_steady_state(final):
            return None
        with suppress(ConvergenceError, InputError):
            return SteadyJob(
                request.device,
                request.method.name,
                final.t if math.isfinite(final.t) else None,
                self._steady_tolerance,
                max_tier=request.settings.get("max_tier"),
                observe=[kind for kind in request.observe if kind != "charge"],
            ).solve()
        return None
