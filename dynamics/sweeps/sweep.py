"""Steady states, periodic states or whole runs over one or two parameters."""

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
    without_zero_current,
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

_MAP = 100  # points
_IDLE_WORKER = 2**27  # bytes, about what Python and the libraries take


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
    options = {"initial": initial, "period": period, "observe": observe}
    options |= {
        "tolerance": tolerance,
        "max_tier": max_tier,
        "admittance": admittance,
        "drive": drive,
    }
    plan = ask(source, times, periodic, cumulants, **options)
    job = SweepJob(plan, over, [method], checkpoint)
    known = announce_early(job.early_warnings)
    return announce(job.solve(workers, client, progress)[0], known)


def ask(source: Any, times: Any, periodic: bool, cumulants: int | None, **options: Any) -> Plan:
    """The checked plan of a sweep. An option that is None is left to the run file."""
    options = {name: value for name, value in options.items() if value is not None}
    kind = "periodic" if periodic else "steady" if times is None else "transient"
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
    """Making one checks the input: each value of each axis, and the whole job at the corners."""

    def __init__(
        self,
        plan: Plan,
        over: Mapping[Any, Any],
        methods: Sequence[str],
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        self._plan, self._methods = plan, check_methods(methods, "method")
        self._axes = Axes(over)
        if plan.source.settings is not None:
            self._axes.check_run_file_keys(plan.kind)
        self._values, bias_keys = self._axes.points(), self._axes.bias_keys(plan.kind)
        if plan.at_zero_bias:
            if any(split_key(key)[0] == "bias" for key in self._axes.keys):
                raise InputError("The conductance is that at zero bias. For dI/dV, use scba sweep.")
            self._values, bias_keys = [x | {"bias": 0.0} for x in self._values], ("bias",)
        if bias_keys and plan.source.settings is not None:
            bias_shares(plan.source.settings["leads"])  # dI/dV needs them even at zero bias
        is_map = plan.kind == "steady" and not plan.cumulants and len(self._values) >= _MAP
        plan = self._plan = replace(
            plan, is_map=is_map, bias_keys=bias_keys, compares_methods=len(self._methods) > 1
        )
        self._points = [Point(plan, x, method) for x in self._values for method in methods]
        self._device, options = plan.build(self._values[0])
        if plan.kind != "transient":
            require_leads(self._device, "final state", "Sweep whole runs from an initial state.")
        self._options = {name: value for name, value in options.items() if value is not None}
        columns = len(self._device.leads) + len(self._device.hamiltonian.orbitals)
        rows = len(self._points) * (1 if plan.times is None else plan.times.size)
        require_memory(120.0 * rows * columns, "This sweep's table", "Use fewer points or times.")
        # A function may do anything between the values of two axes, a run file may not.
        for place in self._axes.edges() if plan.source.settings else range(len(self._values)):
            self._vet_device(place)
        self.early_warnings = self._vet_jobs(1)
        self._checkpoint = None if checkpoint is None else Path(checkpoint)
        self._keys = self._fingerprints() if self._checkpoint else []
        self.resumed = 0

    @property
    def gives_slopes(self) -> bool:
        return bool(self._plan.bias_keys)

    def solve(self, workers: int | None, client: Any, progress: bool) -> list[Sweep]:
        """A result for each method."""
        if workers is not None:
            checks.whole("workers", workers, least=1, most=4096)
            if client is not None:
                raise InputError("workers has no effect on a Dask cluster; give one or the other.")
            if (sharing := min(workers, len(self._points))) > 1:
                self._vet_jobs(sharing, " Or use fewer workers.")
        saved = Checkpoint(self._checkpoint) if self._checkpoint else None
        try:
            outcomes: list[Any] = saved.get(self._keys) if saved else [None] * len(self._points)
            missing = [position for position, outcome in enumerate(outcomes) if not outcome]
            self.resumed = len(outcomes) - len(missing)
            arrivals = self._arrivals(Queue(self._points, missing), workers, client)
            with Progress(progress) as bar, closing(arrivals):
                for done, (position, outcome) in enumerate(arrivals, start=self.resumed + 1):
                    outcomes[position] = outcome
                    if saved and has_numbers(outcome) and not outcome.get("lacked_memory"):
                        saved.put(self._keys[position], outcome)
                    bar(f"sweep, {done} of {len(outcomes)}", done / len(outcomes))
        finally:
            if saved:
                saved.close()
        count = len(self._methods)
        return [self._gather(method, outcomes[n::count]) for n, method in enumerate(self._methods)]

    def forget(self) -> None:
        """Take this sweep's points out of the checkpoint, once they are safe elsewhere."""
        if self._checkpoint:
            Checkpoint(self._checkpoint).close(forget=self._keys)

    def _arrivals(self, queue: Queue, workers: int | None, client: Any) -> Arrivals:
        if client is not None:
            return on_cluster(queue, client)
        if is_in_worker():
            return in_this_process(queue)
        if workers is not None:
            return on_processes(queue, workers)
        is_shallow = all(METHODS[method].depth <= 2 for method in self._methods)
        light = is_shallow and len(self._device.hamiltonian.orbitals) <= 4
        return on_all_cores(queue, light, self._workers_that_fit)

    def _workers_that_fit(self) -> int:
        from loky import cpu_count

        fit, most = 1, int(min(cpu_count(), len(self._points), memory_limit() / _IDLE_WORKER))
        count = most
        while fit < most:
            try:
                self._vet_jobs(count)
                fit = count
            except InputError:
                most = count - 1
            count = (fit + most + 1) // 2
        return fit

    def _label(self, place: int) -> str:
        return ", ".join(f"{key} = {self._values[place][key]:.6g}" for key in self._axes.values)

    @contextmanager
    def _at(self, place: int, advice: str = "") -> Iterator[Mapping[str, float]]:
        """The values at a point, which any complaint then names."""
        try:
            yield self._values[place]
        except InputError as error:
            raise InputError(f"At {self._label(place)}: {error}{advice}") from None

    def _vet_device(self, place: int) -> None:
        with self._at(place) as values:
            ours, first = self._plan.build(values)[0], self._device
            if (ours.lead_names, ours.hamiltonian.orbitals, ours.units) != (
                first.lead_names,
                first.hamiltonian.orbitals,
                first.units,
            ):
                raise InputError("Every point of a sweep needs the same leads, orbitals and units.")

    def _vet_jobs(self, sharing: int, advice: str = "") -> list[str]:
        """Refuse what no method can do, or what does not fit into one of `sharing` processes.

        Returns the warnings that a user should see before the work starts.
        """
        early_warnings: list[str] = []
        for place in self._axes.corners():
            with self._at(place, advice) as values, share_memory(sharing):
                built = self._plan.build(values)
                for method in self._methods:
                    with suppress(SeveralSteadyStates):  # that one point will be marked as failed
                        job = Point(self._plan, values, method).job(*built)
                        early_warnings = early_warnings or getattr(job, "early_warnings", [])
        return early_warnings

    def _fingerprints(self) -> list[str]:
        """Equal only for points whose whole input is, so a checkpoint cannot mix up two sweeps."""
        plan, keys, described = self._plan, [], b""
        asked = f"{__version__} {plan.kind} {plan.cumulants} {plan.bias_keys}"
        asked += " compared" * (plan.kind == "transient" and plan.compares_methods)
        for place in range(len(self._values)):
            if not described or plan.source.settings is None:
                with self._at(place) as values:
                    text = plan.source.describe(values, plan.times, self._options)
                    described = sha256(f"{asked} {text}".encode()).digest()
            for method in self._methods:
                keys.append(
                    sha256(described + f"{method} {self._values[place]}".encode()).hexdigest()
                )
        return keys

    def _gather(self, method: str, outcomes: Sequence[Outcome]) -> Sweep:
        plan, device, axes = self._plan, self._device, self._axes
        tail = () if plan.times is None else plan.times.shape
        expected = {"current": tail, "occupation": tail}
        if plan.bias_keys:
            expected["dIdV"] = ()
        response: dict[str, Any] = {}
        if plan.kind == "admittance":
            drive = self._options.get("drive", "bias")
            response = {
                "omega": self._options["admittance"],
                "drive": drive_name(drive),
                "drive_unit": drive_unit(drive, device.units),
            }
        tolerances = [outcome["tolerance"] for outcome in outcomes if "tolerance" in outcome]
        in_file = {name: x for name, x in self._options.items() if name in RUN}
        numbers = numbers_of(outcomes, axes.shape, device, expected)
        if plan.at_zero_bias:
            outcomes = list(map(without_zero_current, outcomes))
            quantum = device.units.conductance_quantum
            for fields in (numbers, numbers["uncertainty"]):
                fields["conductance"] = {lead: x / quantum for lead, x in fields["dIdV"].items()}
        return Sweep(
            method=method,
            units=device.units,
            tolerance=max(
                tolerances, default=self._options.get("tolerance", METHODS[method].tolerance)
            ),
            input=record_input(device, plan.times, methods=[method], **in_file),
            over=axes.values,
            over_units={
                key: unit_of(key, device.units) if plan.source.settings or key == "bias" else ""
                for key in axes.values
            },
            joined=axes.joined,
            times=plan.times,
            periodic=plan.kind == "periodic",
            **response,
            **numbers,
            **sentences_of(outcomes, method, self._label),
        )
