"""One point of a sweep, as a task that can travel to another process."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeAlias

from dynamics.accuracy.refine import DEFAULT_TOLERANCE
from dynamics.arrays import Array
from dynamics.device.bands import FunctionBand
from dynamics.device.device import Device, check_device, waveforms_of
from dynamics.device.functions import Function
from dynamics.errors import ConvergenceError, InputError
from dynamics.inputs.document import with_values
from dynamics.inputs.record import record_input
from dynamics.inputs.run_file import RunFile, from_document, read_run_file
from dynamics.propagation.protocol import Protocol
from dynamics.results.steady import SteadyState
from dynamics.results.traces import Traces
from dynamics.solvers.conductance import steady_with_conductance
from dynamics.solvers.steady import SteadyJob
from dynamics.solvers.transient import Transient
from dynamics.version import __version__

Outcome: TypeAlias = dict[str, Any]  # plain data; {"failure": reason} for a point that failed


@dataclass(frozen=True)
class Source:
    """Makes the device at each point: from run-file settings, or by calling a function."""

    settings: Mapping[str, Any] | None
    function: Callable[..., Device] | None

    @classmethod
    def of(cls, source: Any) -> "Source":
        if isinstance(source, str | os.PathLike):
            source = read_run_file(source)
        if isinstance(source, RunFile):
            return cls(source.settings, None)
        if isinstance(source, Device) and source.run_file is not None:
            return cls(source.run_file, None)
        if not callable(source):
            raise InputError(
                "sweep needs a run file, a device from site_device, or a function that takes the "
                "swept values by name and returns a Device."
            )
        return cls(None, source)

    def build(self, values: Mapping[str, Any]) -> tuple[Device, dict[str, Any]]:
        """The device, and any options of its run."""
        if self.function is not None:
            return check_device(self.function(**values)), {}
        run = from_document(with_values(self.settings or {}, values), Path())
        return run.device, run.options


@dataclass(frozen=True)
class Point:
    source: Source
    values: Mapping[str, float]
    method: str
    times: Array | None
    options: Mapping[str, Any]

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {value:.6g}" for key, value in self.values.items())

    def build(self) -> tuple[Device, dict[str, Any]]:
        device, options = self.source.build(self.values)
        options |= self.options
        if self.times is None:
            options = {"tolerance": options.get("tolerance", DEFAULT_TOLERANCE)}
        return device, options

    def prepare(self) -> Protocol | SteadyJob:
        device, options = self.build()
        if self.times is None:
            return SteadyJob(device, self.method, None, options["tolerance"])
        return Protocol(device, self.times, self.method, **options)

    def fingerprint(self, device: Device, options: Mapping[str, Any]) -> str:
        """Equal only for points whose whole input is, so a checkpoint cannot mix up two sweeps."""
        if any(isinstance(waveform, Function) for waveform in waveforms_of(device)) or any(
            isinstance(lead.band, FunctionBand) for lead in device.leads
        ):
            raise InputError(
                "A checkpoint cannot tell whether a Python function in the device has changed. "
                "Give that waveform or band as a table, or sweep without a checkpoint."
            )
        described = record_input(device, self.times, methods=[self.method], **options)
        if self.source.function is not None and "bias" in self.values:
            # dI/dV also depends on what the function does next to this point.
            described += record_input(self._shifted(1e-3 * (abs(self.values["bias"]) or 1)))
        return sha256(f"{__version__} {list(self.values)} {described}".encode()).hexdigest()

    def solve(self) -> Outcome:
        try:
            result, conductance = self._compute()
        except (ConvergenceError, InputError) as error:
            return {"failure": str(error)}
        except Exception as error:  # one bad point must not cost the others
            return {"failure": f"{type(error).__name__}: {error}"}
        kept = ("error", "warnings", "notes", "trust", "lowest_eigenvalue", "charge_balance")
        outcome = {name: getattr(result, name) for name in kept}
        for name in ("current", "occupation"):
            columns = getattr(result, name).values()
            outcome[name] = [x if self.times is None else x.tolist() for x in columns]
        return outcome | {"dIdV": conductance}

    def _compute(self) -> tuple[SteadyState | Traces, list[float]]:
        if self.times is None and "bias" in self.values:
            device, options = self.build()
            state, slopes = steady_with_conductance(device, self._shifted, self.method, **options)
            return state, slopes.tolist()
        job = self.prepare()
        return (Transient(job, lambda *_: None) if isinstance(job, Protocol) else job).solve(), []

    def _shifted(self, step: float) -> Device:
        return self.source.build({**self.values, "bias": self.values["bias"] + step})[0]
