"""One function for each command; each returns the exit status."""

import itertools
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from dynamics.accuracy.refine import DEFAULT_TOLERANCE
from dynamics.cli.documents import assignment
from dynamics.cli.output import Output, first_free, show, warn
from dynamics.cli.ranges import parse_range
from dynamics.cli.status import DONE, FAILED
from dynamics.errors import ConvergenceError, InputError, Interrupted
from dynamics.files.netcdf import result_path
from dynamics.files.writing import write_files
from dynamics.inputs.document import split_key
from dynamics.inputs.run_file import RunFile
from dynamics.inputs.schema import kind_of
from dynamics.results.comparison import Comparison
from dynamics.results.gathering import solve_each
from dynamics.results.loading import load
from dynamics.results.steady import CrossCheck, Cumulants, SteadyState
from dynamics.results.traces import Traces
from dynamics.solvers.cross_check import cross_check
from dynamics.solvers.cumulants import CountingJob
from dynamics.solvers.evolve import compare
from dynamics.solvers.spectrum import SpectrumJob, why_no_spectrum
from dynamics.solvers.steady import SteadyJob
from dynamics.sweeps.sweep import SweepJob


def run(file: RunFile, options: Namespace) -> int:
    output, settings, start = Output(options.out, "traces", options.force), file.options, 0.0
    if options.continue_from:
        settings["initial"] = earlier = load(options.continue_from)
        if not isinstance(earlier.members()[0], Traces):
            raise InputError(
                f"--continue-from needs the result of a run, not {options.continue_from}."
            )
        start = max(traces.times[-1] for traces in earlier.members())
    times = file.times_from(start)
    with _keeping_partial(output):
        result = compare(file.device, times, file.methods, **settings, progress=True)
    output.write(result)
    return DONE


def steady(file: RunFile, options: Namespace) -> int:
    device, tolerance = file.device, _tolerance(file)
    if options.cross_check and "scba" not in file.methods:
        raise InputError("--cross-check checks 'scba'; add that to run.methods.")
    jobs = {
        method: SteadyJob(device, method, None, tolerance)
        if options.cumulants is None
        else CountingJob(device, method, options.cumulants, None, tolerance)
        for method in file.methods
    }
    try:
        states = solve_each(jobs)
    except ConvergenceError as error:
        if error.partial:
            _print_steady(error.partial, None, options.json)
        raise
    check = cross_check(device, tolerance=tolerance) if options.cross_check else None
    _print_steady(states, check, options.json)
    return FAILED if check and check.difference > 2 * tolerance else DONE


def spectrum(file: RunFile, options: Namespace) -> int:
    output = Output(options.out, "spectrum", options.force)
    omega = parse_range("--omega", options.omega, "energy", file.device.units)
    # A run file made for transients usually lists 'born' too; that is no reason to refuse the rest.
    methods = [method for method in file.methods if not why_no_spectrum(method)] or file.methods
    jobs = {m: SpectrumJob(file.device, omega, m, None, _tolerance(file)) for m in methods}
    warn(f"{why_no_spectrum(m)} It is left out." for m in file.methods if m not in methods)
    with _keeping_partial(output):
        result = solve_each(jobs)
    output.write(result)
    return DONE


def sweep(file: RunFile, options: Namespace) -> int:
    output, units = Output(options.out, "sweep", options.force), file.device.units
    pairs = [assignment("--over", text) for text in options.over]
    over = {k: parse_range(f"--over {k}", x, kind_of(split_key(k)), units) for k, x in pairs}
    if len({tuple(split_key(key)) for key in over}) < len(pairs):
        raise InputError("--over names one key twice; give each once.")
    times, checkpoint = file.times if options.transient else None, options.out / "sweep.checkpoint"
    job = SweepJob(file, over, file.methods, times, {}, checkpoint)
    with _connect(options.scheduler) if options.scheduler else nullcontext() as client:
        try:
            result = Comparison(job.solve(options.workers, client, progress=True))
        except KeyboardInterrupt:
            print("The finished points are saved; the same command resumes.", file=sys.stderr)
            raise
    if job.resumed:
        print(f"Resumed with {job.resumed} points from {checkpoint}.", file=sys.stderr)
    output.write(result)
    if failed := sum(len(each.failures) for each in result.values()):
        raise ConvergenceError(f"{failed} points failed; sweep.csv gives the reason for each.")
    job.forget()
    return DONE


def plot(options: Namespace) -> int:
    from dynamics.plots.figures import image_bytes

    members = load(options.result).members()
    stem, path = members[0].KIND, options.out or result_path(options.result).parent
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir():
        if path.suffix[1:].isalpha() and not path.is_dir():
            raise InputError(f"--out must be a folder, or end in .png, .pdf or .svg, not {path}.")
        numbered = (path / f"{stem}-{n}.png" for n in itertools.count(2))
        choices = itertools.chain([path / f"{stem}.png"], numbered)
        path = next(choices) if options.force else first_free(choices)
    write_files(
        {path: image_bytes(members, path.suffix[1:].lower(), options.log_time)}, options.force
    )
    print("wrote", path)
    return DONE


def _tolerance(file: RunFile) -> float:
    return file.options.get("tolerance", DEFAULT_TOLERANCE)


@contextmanager
def _keeping_partial(output: Output) -> Iterator[None]:
    try:
        yield
    except (ConvergenceError, Interrupted) as error:
        if error.partial:
            output.write(error.partial, whole=False)
        raise


def _connect(address: str) -> Any:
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


def _print_steady(states: Comparison[Any], check: CrossCheck | None, as_json: bool) -> None:
    if not as_json:
        show(states)
        if check:
            print("\n".join(check.comparison_rows()))
    else:
        entries = {method: _as_json(state) for method, state in states.items()}
        if check:
            kept = ("current", "occupation", "landauer", "difference")
            entries["scba"]["cross_check"] = {name: getattr(check, name) for name in kept}
        print(json.dumps(entries, indent=1))
        warn(states.warnings)
    if check:
        warn(sentence for sentence in check.warnings if "ω-integral" in sentence)


def _as_json(state: SteadyState) -> dict[str, Any]:
    names = "current occupation lowest_eigenvalue charge_balance error warnings notes trust"
    entry = {name: getattr(state, name) for name in names.split()}
    for name in ("heat", "spin_current", "energy_balance", "tiers"):
        if getattr(state, name) not in ({}, None):
            entry[name] = getattr(state, name)
    if state.units.energy:
        entry["units"] = {q: state._unit(q) for q in state._quantities() if q != "occupation"}
    if isinstance(state, Cumulants):
        entry["cumulants"] = state.cumulants
        entry["fano"] = state.fano
    return _strict(entry)


def _strict(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
