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
    ends = {run.times[-1] if run.restart else 0.0 for run in runs.values()}
    # Methods that stopped apart keep the times of the whole run, so that they can be compared.
    together = len(ends) == 1 and len(runs) == len(file.methods)
    interrupted = any(np.isnan(run.error) for run in runs.values())
    # This also refuses a t_max that every method has reached already.
    times = file.times_from(min(ends) if len(runs) == len(file.methods) else 0.0)
    if not together:
        times = file.times
    elif interrupted:
        times = np.union1d(times[:1], file.times[file.times > times[0]])
    legs: dict[str, Leg | Traces] = {}
    for method in file.methods:
        run = runs.get(method)
        if run is None or run.restart is None:
            legs[method] = _from_the_start(path, method, times, file, [*earlier.values()])
        elif run.times[-1] >= times[-1]:
            legs[method] = run
        else:
            legs[method] = Leg(times[times >= run.times[-1]], file.options | {"initial": run})
    return legs


def _from_the_start(path: Path, method: str, times: Array, file: RunFile, runs: list[Any]) -> Leg:
    """Only the device that made the others' past can make this method's."""

    def device_in(text: str) -> dict[str, Any]:
        document = tomllib.loads(text)
        return document | {"run": document["run"].get("initial", "steady")}

    ours = record_input(file.device, initial=file.options.get("initial", "steady"))
    if device_in(runs[0].input) != device_in(ours):
        raise InputError(
            f"{path} has no state of '{method}' to go on from, and it was made with another device "
            f"or start, so '{method}' cannot catch up. Leave it out of run.methods."
        )
    tell(f"'{method}' has no state in {path}, so it starts from t = 0.")
    return Leg(times, file.options)
