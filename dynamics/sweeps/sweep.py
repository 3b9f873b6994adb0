"""Steady states, periodic states, admittances or whole runs over one or two parameters.

`plan_sweep` checks the options, and makes the `Plan` that all points share. A `SweepJob` then
checks the grid, hands the points that its checkpoint lacks to the workers, and assembles a `Sweep`
for each method. The command line takes the same two steps as `sweep` does.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from dynamics import checks
from dynamics.errors import InputError
from dynamics.hierarchy.space import SeveralSteadyStates, require_leads
from dynamics.inputs.document import split_key
from dynamics.inputs.drives import drive_name, drive_unit
from dynamics.inputs.record import record_input
from dynamics.inputs.schema import RUN
from dynamics.inputs.sites import bias_shares
from dynamics.limits import MAX_CUMULANT, memory_limit, require_memory, share_memory
from dynamics.methods import METHODS, check_methods
from dynamics.progress import Progress
from dynamics.results.sweep import Sweep
from dynamics.solvers.describe import announce, announce_early
from dynamics.sweeps.outcome import (
    Checkpoint,
    Outcome,
    has_numbers,
    numbers_of,
    sentences_of,
    without_zero_current_notes,
)
from dynamics.sweeps.point import Plan, Point
from dynamics.sweeps.source import Axes, Source, unit_of
from dynamics.sweeps.workers import (
    Arrivals,
    Queue,
    in_this_process,
    is_in_worker,
    on_all_cores,
    on_cluster,
    on_processes,
)
from dynamics.version import __version__

# From so many points on, plain steady states are solved together as a *map* (see `batched.py`).
_LEAST_MAP_POINTS = 100
_IDLE_WORKER_BYTES = 2**27  # about what Python and the libraries take in each process
_BYTES_PER_VALUE = 120.0  # the memory allowed for one lead or orbital, at one point and time
_MOST_WORKERS = 4096
# Points up to this tier and size count as light: this process starts on them by itself, since they
# may all be done before any worker could start.
_LIGHT_DEPTH = 2
_LIGHT_ORBITALS = 4


def sweep(
    source: Any,
    over: Mapping[Any, Any],
    method: str = "scba",
    times: Any = None,
    initial: Any = None,
    *,
    periodic: bool = False,
    period: float | None = None,
    observe: Sequence[str] | None = None,
    cumulants: int | None = None,
    admittance: float | None = None,
    drive: Any = None,
    tolerance: float | None = None,
    max_tier: int | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve a device at each point of a grid of one or two parameters, on all cores.

    Each point gives its steady state, unless `times`, `periodic` or `admittance` asks for another
    result. A point that fails holds NaN, and one that misses its tolerance keeps its numbers.
    Either has its reason in the result's `failures`, and gives a warning.

    Args:
        source: a device from `site_device` or `models`; a run file, as a path or already read; or a
            function that takes the swept values by name and returns a `Device`.
        over: {key: values} for one or two run-file keys such as "sites.dot.energy", or for
            arguments of the function. The keys in a tuple all take the same value. Steady and
            periodic states over "bias" come with dI/dV.
        method: the approximation, as in `evolve`.
        times: the output times, to get a whole run at each point.
        initial: the start of those runs, as in `evolve`.
        periodic: whether to give the means over one period of the periodic state.
        period: the period of that state, if it cannot be found from the waveforms.
        observe: more flows from each lead, out of "charge", "heat" and "spin".
        cumulants: an order N, to add C_1 to C_N and the Fano factor to steady states.
        admittance: an energy ħω, to get the complex responses to the `drive` at that frequency in
            `current` and `occupation`.
        drive: what oscillates, as in `dynamics.admittance`. By default it is the bias.
        tolerance: the error allowed at each point, as in `evolve`.
        max_tier: the deepest tier that "converged" may try; 12 by default.
        workers: how many local processes to use. By default there is one for each core, as far as
            the memory allows.
        client: a `dask.distributed.Client` to use in place of local processes.
        checkpoint: a file that keeps each finished point, so that a repeated call resumes.
        progress: whether to show a bar on standard error, once the work takes over two seconds.

    Returns:
        A `Sweep`, whose arrays have an axis for each key of `over`, and a last one for any `times`.

    Example:
        >>> import dynamics as dyn
        >>> from models import anderson
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2)
        >>> curve = dyn.sweep(dot, {"bias": [-3, 3]}, "scba")
        >>> curve.current["L"].round(3).tolist()
        [-0.132, 0.132]
    """
    plan = plan_sweep(
        source,
        times,
        periodic,
        cumulants,
        initial=initial,
        period=period,
        observe=observe,
        tolerance=tolerance,
        max_tier=max_tier,
        admittance=admittance,
        drive=drive,
    )
    job = SweepJob(plan, over, [method], checkpoint)
    already_announced = announce_early(job.early_warnings)
    (result,) = job.solve(workers, client, progress)
    return announce(result, already_announced)


def plan_sweep(
    source: Any, times: Any, periodic: bool, cumulants: int | None, **options: Any
) -> Plan:
    """Return the plan of a sweep, after checking that its options fit together.

    The arguments are those of `sweep`. An option that is None is left to the run file.
    """
    options = {name: value for name, value in options.items() if value is not None}
    kind = "steady" if times is None else "transient"
    if periodic:
        kind = "periodic"
    if "admittance" in options:
        options["admittance"] = checks.real("admittance", options["admittance"])
        if kind != "steady" or cumulants is not None or "observe" in options:
            raise InputError(
                "An admittance is swept alone; leave out times, periodic, cumulants and observe."
            )
        kind = "admittance"
    elif "drive" in options:
        raise InputError("drive has an effect only with --admittance, or admittance=.")
    if periodic and times is not None:
        raise InputError("times has no effect on periodic states; give one or the other.")
    if "initial" in options and times is None:
        raise InputError(f"initial has no effect on {kind} states; give times too, or remove it.")
    if "period" in options and not periodic:
        raise InputError("A period has an effect only with --periodic, or periodic=True.")
    if cumulants is not None:
        checks.whole("The order of the cumulants", cumulants, least=1, most=MAX_CUMULANT)
        if kind != "steady":
            raise InputError(
                f"Only steady states have cumulants; leave them out of a {kind} sweep."
            )
    if "observe" in options:
        options["observe"] = checks.observables("observe", options["observe"])
    times = None if times is None else checks.output_times("times", times)
    return Plan(Source.of(source), kind, times, cumulants, options)


class SweepJob:
    """A sweep by one or more methods, which has been checked and is ready to be solved.

    Making one checks the device at each value of each axis, and the whole job at the corners of the
    grid, so that bad input is refused before the work starts.

    An *index* counts the points of the grid, with the last axis moving fastest. A *position* counts
    the tasks, of which each point of the grid has one for each method.

    Attributes:
        early_warnings: what the user should see before the work starts.
        resumed: how many tasks `solve` found in the checkpoint.
    """

    def __init__(
        self,
        plan: Plan,
        over: Mapping[Any, Any],
        methods: Sequence[str],
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        self._methods = check_methods(methods, "method")
        self._axes = Axes(over)
        if plan.source.settings is not None:
            self._axes.check_run_file_keys(plan.kind)
        self._values = self._axes.points()
        bias_keys = self._axes.bias_keys(plan.kind)
        if plan.at_zero_bias:
            if any(split_key(key)[0] == "bias" for key in self._axes.keys):
                raise InputError("The conductance is that at zero bias. For dI/dV, use scba sweep.")
            self._values = [values | {"bias": 0.0} for values in self._values]
            bias_keys = ("bias",)
        if bias_keys and plan.source.settings is not None:
            # This checks the leads' shares of the bias, which dI/dV needs even at zero bias.
            bias_shares(plan.source.settings["leads"])

        is_plain_steady = plan.kind == "steady" and not plan.cumulants
        plan = replace(
            plan,
            is_map=is_plain_steady and len(self._values) >= _LEAST_MAP_POINTS,
            bias_keys=bias_keys,
            compares_methods=len(self._methods) > 1,
        )
        self._plan = plan
        self._points = [
            Point(plan, values, method) for values in self._values for method in methods
        ]
        self._first_device, options = plan.build(self._values[0])
        self._options = {name: value for name, value in options.items() if value is not None}

        if plan.kind != "transient":
            advice = "Sweep whole runs from an initial state."
            require_leads(self._first_device, "final state", advice)
        self._check_table_fits()
        self._check_devices()
        self.early_warnings = self._check_jobs(1)
        self._checkpoint_path = None if checkpoint is None else Path(checkpoint)
        self._fingerprints = self._make_fingerprints() if self._checkpoint_path else []
        self.resumed = 0

    @property
    def gives_slopes(self) -> bool:
        """Whether the results come with dI/dV."""
        return bool(self._plan.bias_keys)

    def solve(self, workers: int | None, client: Any, progress: bool) -> list[Sweep]:
        """Return a result for each method. The arguments are those of `sweep`."""
        if workers is not None:
            checks.whole("workers", workers, least=1, most=_MOST_WORKERS)
            if client is not None:
                raise InputError("workers has no effect on a Dask cluster; give one or the other.")
            if (processes := min(workers, len(self._points))) > 1:
                self._check_jobs(processes, " Or use fewer workers.")
        total = len(self._points)
        checkpoint = Checkpoint(self._checkpoint_path) if self._checkpoint_path else None
        outcomes: list[Any] = [None] * total
        try:
            if checkpoint:
                outcomes = checkpoint.get(self._fingerprints)
            missing = [position for position, outcome in enumerate(outcomes) if not outcome]
            self.resumed = total - len(missing)
            arrivals = self._distribute(Queue(self._points, missing), workers, client)
            with Progress(progress) as bar, closing(arrivals):
                for done, (position, outcome) in enumerate(arrivals, start=self.resumed + 1):
                    outcomes[position] = outcome
                    # A point without numbers, or short of memory, is tried again on resuming.
                    if checkpoint and has_numbers(outcome) and not outcome.get("lacked_memory"):
                        checkpoint.put(self._fingerprints[position], outcome)
                    bar(f"sweep, {done} of {total}", done / total)
        finally:
            if checkpoint:
                checkpoint.close()
        stride = len(self._methods)
        return [self._result(method, outcomes[n::stride]) for n, method in enumerate(self._methods)]

    def forget(self) -> None:
        """Take this sweep's points out of the checkpoint, once they are safe elsewhere."""
        if self._checkpoint_path:
            Checkpoint(self._checkpoint_path).close(forget=self._fingerprints)

    def _distribute(self, queue: Queue, workers: int | None, client: Any) -> Arrivals:
        """Choose where the tasks run, and return a generator of their outcomes."""
        if client is not None:
            return on_cluster(queue, client)
        if is_in_worker():
            return in_this_process(queue)
        if workers is not None:
            return on_processes(queue, workers)
        is_shallow = all(METHODS[method].depth <= _LIGHT_DEPTH for method in self._methods)
        is_small = len(self._first_device.hamiltonian.orbitals) <= _LIGHT_ORBITALS
        return on_all_cores(queue, is_shallow and is_small, self._workers_that_fit)

    def _workers_that_fit(self) -> int:
        """Return the most processes, up to one a core, whose jobs fit into memory side by side."""
        from loky import cpu_count

        # Bisect, but try the upper bound first.
        known_to_fit = 1
        upper_bound = int(min(cpu_count(), len(self._points), memory_limit() / _IDLE_WORKER_BYTES))
        trial = upper_bound
        while known_to_fit < upper_bound:
            try:
                self._check_jobs(trial)
                known_to_fit = trial
            except InputError:
                upper_bound = trial - 1
            trial = (known_to_fit + upper_bound + 1) // 2
        return known_to_fit

    def _label(self, index: int) -> str:
        """Return a text that names a point of the grid, such as "bias = 0.5"."""
        return ", ".join(f"{key} = {self._values[index][key]:.6g}" for key in self._axes.values)

    @contextmanager
    def _at(self, index: int, advice: str = "") -> Iterator[Mapping[str, float]]:
        """Yield a point's values, and add its label and `advice` to an `InputError` raised."""
        try:
            yield self._values[index]
        except InputError as error:
            raise InputError(f"At {self._label(index)}: {error}{advice}") from None

    def _check_table_fits(self) -> None:
        """Refuse a sweep whose results would not fit into memory."""
        times = self._plan.times
        rows = len(self._points) * (1 if times is None else times.size)
        columns = len(self._first_device.leads) + len(self._first_device.hamiltonian.orbitals)
        size = _BYTES_PER_VALUE * rows * columns
        require_memory(size, "This sweep's table", "Use fewer points or times.")

    def _check_devices(self) -> None:
        """Refuse values that give no valid device, or one whose results have other columns."""
        first = self._first_device
        layout = (first.lead_names, first.hamiltonian.orbitals, first.units)
        # For a run file it is enough to try each value once. A function may do anything with a
        # pair of values, so it is tried at every point.
        indices = self._axes.edges() if self._plan.source.settings else range(len(self._values))
        for index in indices:
            with self._at(index) as values:
                device, _ = self._plan.build(values)
                if (device.lead_names, device.hamiltonian.orbitals, device.units) != layout:
                    raise InputError(
                        "Every point of a sweep needs the same leads, orbitals and units."
                    )

    def _check_jobs(self, processes: int, advice: str = "") -> list[str]:
        """Refuse a corner that a method cannot do, with the memory shared among `processes`.

        Return the warnings that a user should see before the work starts.
        """
        early_warnings: list[str] = []
        for index in self._axes.corners():
            with self._at(index, advice) as values, share_memory(processes):
                device, options = self._plan.build(values)
                for method in self._methods:
                    with suppress(SeveralSteadyStates):  # That one point will be marked as failed.
                        job = Point(self._plan, values, method).job(device, options)
                        early_warnings = early_warnings or getattr(job, "early_warnings", [])
        return early_warnings

    def _make_fingerprints(self) -> list[str]:
        """Return the key of each task in the checkpoint, which is a hash of its whole input.

        So a checkpoint cannot mix up two sweeps. Any change to the texts that are hashed here makes
        the points in existing checkpoints unrecognisable.
        """
        plan = self._plan
        question = f"{__version__} {plan.kind} {plan.cumulants} {plan.bias_keys}"
        if plan.kind == "transient" and plan.compares_methods:
            question += " compared"  # Those outcomes also hold the curves between the outputs.
        fingerprints = []
        digest = b""
        for index, values in enumerate(self._values):
            # A run file has one description for all its points, and a function one for each.
            if index == 0 or plan.source.settings is None:
                with self._at(index):
                    description = plan.source.describe(values, plan.times, self._options)
                digest = sha256(f"{question} {description}".encode()).digest()
            for method in self._methods:
                fingerprints.append(sha256(digest + f"{method} {values}".encode()).hexdigest())
        return fingerprints

    def _result(self, method: str, outcomes: Sequence[Outcome]) -> Sweep:
        """Assemble the result of one method from its outcome at each point of the grid."""
        plan = self._plan
        device = self._first_device
        axes = self._axes
        time_shape = () if plan.times is None else plan.times.shape
        expected = {"current": time_shape, "occupation": time_shape}
        if plan.bias_keys:
            expected["dIdV"] = ()
        admittance_fields: dict[str, Any] = {}
        if plan.kind == "admittance":
            drive = self._options.get("drive", "bias")
            admittance_fields = {
                "omega": self._options["admittance"],
                "drive": drive_name(drive),
                "drive_unit": drive_unit(drive, device.units),
            }
        tolerances = [outcome["tolerance"] for outcome in outcomes if "tolerance" in outcome]
        requested_tolerance = self._options.get("tolerance", METHODS[method].tolerance)
        run_options = {name: value for name, value in self._options.items() if name in RUN}
        numbers = numbers_of(outcomes, axes.shape, device, expected)
        if plan.at_zero_bias:
            outcomes = [without_zero_current_notes(outcome) for outcome in outcomes]
            quantum = device.units.conductance_quantum
            for fields in (numbers, numbers["uncertainty"]):
                fields["conductance"] = {
                    lead: slopes / quantum for lead, slopes in fields["dIdV"].items()
                }
        return Sweep(
            method=method,
            units=device.units,
            tolerance=max(tolerances, default=requested_tolerance),
            input=record_input(device, plan.times, methods=[method], **run_options),
            over=axes.values,
            # The arguments of a function have no known unit, apart from the bias.
            over_units={
                key: unit_of(key, device.units) if plan.source.settings or key == "bias" else ""
                for key in axes.values
            },
            joined=axes.joined,
            times=plan.times,
            periodic=plan.kind == "periodic",
            **admittance_fields,
            **numbers,
            **sentences_of(outcomes, method, self._label),
        )
