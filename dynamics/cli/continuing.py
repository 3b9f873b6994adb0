"""Work out what `scba run --continue-from` leaves for each method to do.

An earlier result may have stopped at different times for different methods, if it was interrupted,
and may lack some methods altogether. The run file may describe another device than that result:
the parameters then change at the cut.
"""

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
    """What is left for one method to do: its output times, and its options for `evolve`."""

    times: Array
    options: dict[str, Any]


def legs_after(path: Path, file: RunFile) -> dict[str, Leg | Traces]:
    """Return what each method of the run `file` must do to go on from the result at `path`.

    A method that has already reached the end gets its earlier result instead.
    """
    earlier = {result.method: result for result in load(path).members()}
    if not all(isinstance(result, Traces) for result in earlier.values()):
        raise InputError(f"--continue-from needs the result of a run, not {path}.")
    runs = {method: earlier[method] for method in file.methods if method in earlier}
    if not runs:
        raise InputError(
            f"{path} holds none of run.methods, only {', '.join(earlier)}. Continue with those."
        )
    interrupted = [name for name, run in runs.items() if run._was_interrupted and _is_of(run, file)]
    times = _shared_times(file, runs, interrupted)
    legs: dict[str, Leg | Traces] = {}
    for method in file.methods:
        run = runs.get(method)
        if run is None or run.restart is None:
            legs[method] = _from_the_start(path, method, times, file, [*earlier.values()])
        elif method in interrupted:
            whole = np.append(run.times, times[times > run.times[-1]])
            legs[method] = Leg(whole, file.options | {"initial": run})
        elif run.times[-1] >= times[-1]:
            legs[method] = run
        else:
            legs[method] = Leg(times[times >= run.times[-1]], file.options | {"initial": run})
    return legs


def _shared_times(file: RunFile, runs: dict[str, Any], interrupted: list[str]) -> Array:
    """Return the output times of the continuation, of which each method takes those it needs.

    Usually the file's number of points is spread from the end of the earlier run to t_max. The
    file's own `times`, which are spread from t = 0, are kept where the earlier run was cut short.
    """
    # An interrupted run is completed as one whole trace, so its times count from its beginning.
    starts = [
        run.times[0] if method in interrupted else run.times[-1]
        for method, run in runs.items()
        if run.restart
    ]
    all_can_go_on = len(starts) == len(file.methods)
    # This also refuses a t_max that every method has reached already.
    times = file.times_from(min(starts) if all_can_go_on else 0.0)
    if interrupted:
        return times
    if not all_can_go_on or len(set(starts)) > 1:
        return file.times  # Methods that stopped at different times can be compared at these.
    if any(np.isnan(run.error) for run in runs.values()):  # Its error was never checked.
        return np.union1d(times[:1], file.times[file.times > times[0]])
    return times


def _from_the_start(path: Path, method: str, times: Array, file: RunFile, runs: list[Any]) -> Leg:
    """Return a leg from t = 0, for a method that has no state in the earlier `runs`.

    That is only right if the `file` has the device and the start with which those were made.
    """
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
    """Tell whether the `run` was made with the device in the `file`."""
    ours = tomllib.loads(record_input(file.device)) | {"run": None}
    theirs = tomllib.loads(run.input) | {"run": None}
    return ours == theirs
