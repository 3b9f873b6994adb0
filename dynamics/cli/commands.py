"""One function for each command of `scba`.

Each takes the run file and the parsed flags, and returns the exit status. It first prepares a job
for each of the file's methods, which checks the input, so that nothing is refused after long work.
"""

import itertools
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dynamics.cli.continuing import Leg, legs_after
from dynamics.cli.documents import assignment
from dynamics.cli.output import Output, first_free, picture_bytes, print_json, summarize
from dynamics.cli.ranges import parse_keys, parse_number, parse_range
from dynamics.cli.terminal import DONE, FAILED, say, tell, warn
from dynamics.diagnostics import Kind
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.files.netcdf import result_path
from dynamics.files.writing import require_free, write_files
from dynamics.inputs.document import split_key
from dynamics.inputs.run_file import RunFile
from dynamics.inputs.schema import kind_of
from dynamics.methods import SCBA
from dynamics.progress import Progress
from dynamics.results.comparison import Comparison, solve_each
from dynamics.results.loading import load
from dynamics.results.steady import CrossCheck
from dynamics.solvers.admittance import AdmittanceJob
from dynamics.solvers.cross_check import cross_check
from dynamics.solvers.cumulants import CountingJob
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.noise import NoiseJob
from dynamics.solvers.periodic import PeriodicJob
from dynamics.solvers.spectrum import SpectrumJob, why_no_spectrum
from dynamics.solvers.steady import SteadyJob
from dynamics.sweeps.point import Plan
from dynamics.sweeps.sweep import SweepJob, plan_sweep

# A function that prints or writes the results. It is also told whether every method has finished.
_Deliver = Callable[[Comparison[Any], bool], None]


def run(file: RunFile, options: Namespace) -> int:
    """Compute each method's currents over time, and write them to a folder."""
    output = Output("traces", options)
    bar = Progress(enabled=True)
    output.draw_as_typed("t", options.last_time, "time", file.device.units)
    if options.continue_from:
        legs = legs_after(options.continue_from, file)
    else:
        legs = dict.fromkeys(file.methods, Leg(file.times, file.options))
    shared: dict[str, Any] = {"progress": bar, "is_compared": len(legs) > 1}
    jobs = {
        method: EvolveJob(file.device, leg.times, method, **leg.options, **shared)
        if isinstance(leg, Leg)
        else leg
        for method, leg in legs.items()
    }
    warn(text for job in jobs.values() if isinstance(job, EvolveJob) for text in job.early_warnings)
    _solve_and_deliver(jobs, bar, output.write)
    return DONE


def steady(file: RunFile, options: Namespace) -> int:
    """Print each method's steady state, with any cumulants or cross-check."""
    device = file.device
    bar = Progress(enabled=True)
    if options.cross_check and SCBA.name not in file.methods:
        raise InputError("--cross-check checks 'scba'; add that to run.methods.")
    settings = _settings(file, "max_tier", "observe", at=None, progress=bar)
    jobs = {
        method: SteadyJob(device, method, **settings)
        if options.cumulants is None
        else CountingJob(device, method, options.cumulants, **settings)
        for method in file.methods
    }
    if not options.cross_check:
        _solve_and_deliver(jobs, bar, lambda states, _: _print_states(states, None, options.json))
        return DONE
    check: CrossCheck | None = None

    def deliver(states: Comparison[Any], whole: bool) -> None:
        nonlocal check
        try:
            check = cross_check(device, tolerance=states[SCBA.name].tolerance) if whole else None
        except (ConvergenceError, KeyboardInterrupt, MemoryError):
            _print_states(states, None, options.json)
            raise
        _print_states(states, check, options.json)

    _solve_and_deliver(jobs, bar, deliver)
    return FAILED if check and check.difference > 2 * check.tolerance else DONE


def periodic(file: RunFile, options: Namespace) -> int:
    """Print each method's periodic state, and with `--out` write one period of it."""
    output = options.out and Output("periodic", options)
    bar = Progress(enabled=True)
    points = file.settings["run"].get("points")
    period = file.period if options.period is None else _period(file, options)
    settings = _settings(file, "max_tier", "observe", period=period, progress=bar)
    jobs = {method: PeriodicJob(file.device, method, points, **settings) for method in file.methods}

    def deliver(states: Comparison[Any], whole: bool) -> None:
        if output:
            output.write(states, whole, print_json if options.json else None)
        else:
            _print_states(states, None, options.json)

    _solve_and_deliver(jobs, bar, deliver)
    return DONE


def spectrum(file: RunFile, options: Namespace) -> int:
    """Write the spectral functions by those of the file's methods that have one."""
    # A run file made for transients usually lists 'born' too; that is no reason to refuse the rest.
    methods = [method for method in file.methods if not why_no_spectrum(method)] or file.methods
    left_out = [method for method in file.methods if method not in methods]
    warn(f"{why_no_spectrum(method)} It is left out." for method in left_out)
    return _over_frequencies(SpectrumJob, file, methods, options)


def admittance(file: RunFile, options: Namespace) -> int:
    """Write each method's response to a small drive."""
    job = partial(AdmittanceJob, drive=options.drive or "bias")
    return _over_frequencies(job, file, file.methods, options)


def noise(file: RunFile, options: Namespace) -> int:
    """Write each method's noise spectra."""
    return _over_frequencies(NoiseJob, file, file.methods, options)


def _over_frequencies(job: Any, file: RunFile, methods: list[str], options: Namespace) -> int:
    """Solve this class of `job` at the energies of `--omega`, and write the results."""
    output = Output(options.command, options)
    bar = Progress(enabled=True)
    omega = parse_range("--omega", options.omega, "energy", file.device.units)
    output.draw_as_typed("omega", options.omega, "energy", file.device.units)
    settings = _settings(file, "max_tier", at=None, progress=bar)
    jobs = {method: job(file.device, omega, method, **settings) for method in methods}
    _solve_and_deliver(jobs, bar, output.write)
    return DONE


def sweep(file: RunFile, options: Namespace) -> int:
    """Write a steady state, a periodic state, a run or an admittance for each point of a grid."""
    times = file.times if options.transient else None
    units = file.device.units
    omega = options.admittance and parse_number("--admittance", options.admittance, "energy", units)
    more = {"period": _period(file, options), "admittance": omega, "drive": options.drive}
    plan = plan_sweep(file, times, options.periodic, options.cumulants, **more)
    return _over_keys(plan, file, options)


def conductance(file: RunFile, options: Namespace) -> int:
    """Write dI/dV at zero bias for each point of a grid."""
    plan = plan_sweep(file, times=None, periodic=False, cumulants=None)
    return _over_keys(replace(plan, at_zero_bias=True), file, options)


def _over_keys(plan: Plan, file: RunFile, options: Namespace) -> int:
    """Carry out the `plan` at each point that `--over` gives, resuming from any checkpoint."""
    units = file.device.units
    over = {}
    typed_axes = []  # as (name, values as they were typed, kind of unit)
    for name, values in map(partial(assignment, "--over"), options.over):
        if (keys := parse_keys(name)) in over:
            raise InputError(f"--over names {name} twice; give each key once.")
        kind = kind_of(split_key(keys[0]))
        over[keys] = parse_range(f"--over {name}", values, kind, units)
        typed_axes.append((keys[0], values, kind))
    if plan.times is not None:
        typed_axes.append(("t", options.last_time, "time"))
    checkpoint = options.out / "sweep.checkpoint"
    job = SweepJob(plan, over, file.methods, checkpoint)
    slopes_apart = plan.kind == "periodic" and job.gives_slopes
    output = Output(options.command, options, slopes_apart)
    warn(job.early_warnings)
    for axis in typed_axes:
        output.draw_as_typed(*axis, units)
    with _connect(options.scheduler) if options.scheduler else nullcontext() as client:
        try:
            result = Comparison(job.solve(options.workers, client, progress=True))
        except KeyboardInterrupt:
            tell("The finished points are saved; the same command resumes.")
            raise
    output.write(result)
    if job.resumed:
        tell(f"Resumed with {job.resumed} points from {checkpoint}.")
    if failed := sum(len(member.failures) for member in result.values()):
        raise ConvergenceError(
            f"{failed} points failed or missed the tolerance; {options.command}.csv gives the "
            "reason for each."
        )
    job.forget()
    return DONE


def plot(options: Namespace) -> int:
    """Draw saved results into one picture. By default it gets a free name beside the first."""
    files = [result_path(path) for path in options.result]
    sources = {name: load(file).members() for name, file in zip(_names(files), files, strict=True)}
    stem = "overlay" if len(sources) > 1 else next(iter(sources.values()))[0].KIND
    path = options.out or files[0].parent
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir():
        if path.suffix[1:].isalpha() and not path.is_dir():
            raise InputError(f"--out must be a folder, or end in .png, .pdf or .svg, not {path}.")
        numbered = (path / f"{stem}-{n}.png" for n in itertools.count(2))
        paths = itertools.chain([path / f"{stem}.png"], numbered)
        path = next(paths) if options.force else first_free(paths)
    require_free([path], options.force)
    chosen = ("log_time", "quantity", "lead", "orbital", "methods", "scale")
    choices = {name: getattr(options, name) for name in chosen}
    write_files({path: picture_bytes(sources, path.suffix[1:].lower(), choices)}, options.force)
    say(f"wrote {path}")
    return DONE


def _names(files: list[Path]) -> list[str]:
    """Return a name for each result in a legend: that of its file or folder, or else its path."""
    names = [
        path.absolute().parent.name if path.name == "result.nc" else path.stem for path in files
    ]
    return names if len(set(names)) == len(names) else [str(path) for path in files]


def _settings(file: RunFile, *names: str, **more: Any) -> dict[str, Any]:
    """Return a job's arguments: the file's tolerance, its options of these `names`, and `more`."""
    from_file = {name: value for name, value in file.options.items() if name in names}
    return from_file | {"tolerance": file.options.get("tolerance")} | more


def _period(file: RunFile, options: Namespace) -> float | None:
    if options.period is None:
        return None
    return parse_number("--period", options.period, "time", file.device.units)


def _solve_and_deliver(jobs: dict[str, Any], bar: Progress, deliver: _Deliver) -> None:
    """Solve each method's job, and `deliver` what was computed, even after a failure or Ctrl-C."""
    count = len(jobs)
    try:
        with bar:
            result = solve_each(jobs)
    except (ConvergenceError, Interrupted) as error:
        if error.partial:
            # A method that only missed its tolerance has still given its best.
            is_whole = isinstance(error, ConvergenceError) and len(error.partial) == count
            deliver(error.partial, is_whole)
        raise
    deliver(result, True)


def _connect(address: str) -> Any:
    """Return a client of the Dask scheduler at this `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: in the checkout, pip install ".[dask]".'
        ) from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error})."
        ) from None


def _print_states(states: Comparison[Any], check: CrossCheck | None, as_json: bool) -> None:
    if as_json:
        print_json(states, check)
    else:
        summarize(states)
        if check:
            say("\n".join(check.comparison_rows()))
    if check:
        warn(x.sentence for x in check._diagnostics if x.kind is Kind.CROSS_CHECK_DIFFERS)
