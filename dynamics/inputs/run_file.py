"""Read a run file into its device, and what its table `[run]` asks of that device."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.period import refuse_too_many_periods, resolving_points
from dynamics.errors import InputError
from dynamics.inputs.document import read_document, with_values
from dynamics.inputs.resolve import resolve
from dynamics.inputs.sites import build_device
from dynamics.methods import DEFAULT_METHODS

# Without `run.points`, a run gets this many output times, or more if its drive needs them.
_DEFAULT_POINTS = 201
_MOST_DEFAULT_POINTS = 200_001
_OPTIONS = ("initial", "grid", "tolerance", "max_tier", "observe")


@dataclass(frozen=True)
class RunFile:
    """A device, and what the `[run]` table asks of it."""

    device: Device
    settings: Mapping[str, Any]  # the whole file, in bare numbers and with its tables read in

    @property
    def methods(self) -> list[str]:
        return list(self.settings["run"].get("methods", DEFAULT_METHODS))

    @property
    def times(self) -> Array:
        return self.times_from(0.0)

    @property
    def options(self) -> dict[str, Any]:
        """The keys of `[run]` that are arguments of `evolve`, as far as they are given."""
        run = self.settings["run"]
        return {key: run[key] for key in _OPTIONS if key in run}

    @property
    def period(self) -> float | None:
        """The period of the periodic state, if the file gives one because the waveforms do not."""
        return self.settings["run"].get("period")

    def times_from(self, start: float) -> Array:
        """Return the output times of a run that is taken up at the time `start`."""
        run = self.settings["run"]
        if "times" not in run and "t_max" not in run:
            raise InputError("run.t_max is missing: give it under [run], or list run.times.")
        last = run["times"][-1] if "times" in run else run["t_max"]
        if start and last <= start:
            raise InputError(
                f"The earlier run already reached t = {start:g}; set run.t_max or run.times later."
            )
        refuse_too_many_periods(self.device, last)
        if "times" in run:
            return np.array([t for t in run["times"] if t >= start])
        enough = min(resolving_points(self.device, start, last), _MOST_DEFAULT_POINTS)
        return np.linspace(start, last, run.get("points", max(enough, _DEFAULT_POINTS)))

    def __repr__(self) -> str:
        return f"RunFile({self.device!r}, methods={self.methods})"


def read_run_file(path: str | os.PathLike[str], set: Mapping[str, Any] | None = None) -> RunFile:
    """Read and check a TOML run file.

    Args:
        path: the file. The names of tables in it are relative to its folder.
        set: {key: value} to replace values of the file, as the command's `--set` does. A key is
            dotted, as in "sites.dot.energy".

    Returns:
        An object with the `device`, the output `times`, the `methods`, and the other arguments of
        `evolve` in `options`. All numbers are converted to the device's units.

    Example:
        >>> from pathlib import Path
        >>> import dynamics as dyn
        >>> text = '''
        ... sites.dot.energy = 0
        ... leads.L = { gamma = { dot = 0.5 }, kT = 0.1 }
        ... run = { t_max = 2, points = 3 }
        ... '''
        >>> _ = Path("level.toml").write_text(text)
        >>> dyn.read_run_file("level.toml", {"run.t_max": 4}).times.tolist()
        [0.0, 2.0, 4.0]
    """
    path = Path(path)
    return from_document(with_values(read_document(path), set or {}), path.parent)


def from_document(document: Mapping[str, Any], folder: Path) -> RunFile:
    """Return the run file in a `document`, whose tables are relative to the `folder`."""
    settings = resolve(document, folder)
    device = build_device(settings)
    initial = settings["run"].get("initial", "steady")
    if isinstance(initial, list):
        checks.filled_orbitals("run.initial", initial, device.hamiltonian.orbitals)
    elif initial not in ("steady", "empty"):
        advice = checks.suggestion(initial, ("steady", "empty"))
        raise InputError(
            f"run.initial: {initial!r} is unknown; filled orbitals go in a list, such as "
            f'["{device.hamiltonian.orbitals[0]}"]. {advice}'
        )
    return RunFile(device, settings)
