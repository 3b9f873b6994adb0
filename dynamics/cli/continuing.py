"""Where each method takes up an earlier run."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.cli.terminal import tell
from dynamics.errors import InputError
from dynamics.inputs.record import record_input
from dynamics.inputs.run_file import RunFile
from dynamics.results.loading import load
from dynamics.results.traces import Traces
from dynamics.solvers.initial import original_initial


class Leg(NamedTuple):
    """What is left for one method to do."""

    times: Array
    options: dict[str, Any]


def legs_after(path: Path, file: RunFile) -> dict[str, Leg | Traces]:
    """By method: what is left to do, or the earlier result where nothing is."""
    earlier = {result.method: result for result in load(path).members()}
    if not all(isinstance(result, Traces) for result in earlier.values()):
        raise InputError(f"--continue-from needs the result of a run, not {path}.")
    runs = {method: earlier[method] for method in file.methods if method in earlier}
    if not runs:
        raise InputError(
            f"{path} holds none of run.methods, only {', '.join(earlier)}. Continue with those."
        )
    cut_short = [m for m, run in runs.items() if run._was_interrupted and _is_of(run, file)]
    # An interrupted run is completed, as one whole trace.
    ends = {m: run.times[0 if m in cut_short else -1] for m, run in runs.items() if run.restart}
    has_all = len(ends) == len(file.methods)
    # This also refuses a t_max that every method has reached already.
    times = file.times_from(min(ends.values()) if has_all else 0.0)
    if not cut_short and not (has_all and len(set(ends.values())) == 1):
        times = file.times  # methods that stopped apart can then be compared
    elif not cut_short and any(np.isnan(run.error) for run in runs.values()):
        times = np.union1d(times[:1], file.times[file.times > times[0]])
    legs: dict[str, Leg | Traces] = {}
    for method in file.methods:
        run = runs.get(method)
        if run is None or run.restart is None:
            legs[method] = _from_the_start(path, method, times, file, [*earlier.values()])
        elif method in cut_short:
            whole = np.append(run.times, times[times > run.times[-1]])
            legs[method] = Leg(whole, file.options | {"initial": run})
        elif run.times[-1] >= times[-1]:
            legs[method] = run
        else:
            legs[method] = Leg(times[times >= run.times[-1]], file.options | {"initial": run})
    return legs


def _from_the_start(path: Path, method: str, times: Array, file: RunFile, runs: list[Any]) -> Leg:
    """Only the device that made the others' past can make this method's."""
    initial = tomllib.loads(
        record_input(file.device, initial=file.options.get("initial", "steady"))
    )
    if not _is_of(runs[0], file) or original_initial(runs[0]) != initial["run"]["initial"]:
        raise InputError(
            f"{path} has no state of '{method}' to go on from, and it was made with another device "
            f"or start, so '{method}' cannot catch up. Leave it out of run.methods."
        )
    tell(f"'{method}' has no state in {path}, so it starts from t = 0.")
    return Leg(times, file.options)


def _is_of(run: Traces, file: RunFile) -> bool:
    """Whether it was made with the device in the `file`."""
    ours, theirs = (
        tomllib.loads(x) | {"run": None} for x in (record_input(file.device), run.input)
    )
    return ours == theirs
