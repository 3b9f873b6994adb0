"""Where the device of each point comes from, and the fingerprint of a point's whole input."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dynamics.arrays import Array
from dynamics.device.bands import FunctionBand
from dynamics.device.device import Device, check_device, waveforms_of
from dynamics.device.functions import Function
from dynamics.errors import InputError
from dynamics.inputs.document import with_values
from dynamics.inputs.record import record_input
from dynamics.inputs.run_file import RunFile, from_document, read_run_file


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
        return run.device, run.options | ({"period": run.period} if run.period else {})

    def shifted(self, values: Mapping[str, float], step: float) -> Device:
        """The device at a bias that is higher by `step`."""
        return self.build({**values, "bias": values["bias"] + step})[0]

    def describe(
        self, values: Mapping[str, float], times: Array | None, options: Mapping[str, Any]
    ) -> str:
        """With `values`, all of a point's input. For a run file it is the same at every point."""
        device = self.build(values)[0]
        if any(isinstance(waveform, Function) for waveform in waveforms_of(device)) or any(
            isinstance(lead.band, FunctionBand) for lead in device.leads
        ):
            raise InputError(
                "A checkpoint cannot tell whether a Python function in the device has changed. "
                "Give that waveform or band as a table, or sweep without a checkpoint."
            )
        described = ""
        if self.settings is not None:
            device = copy.copy(device)
            device.run_file = with_values(self.settings, dict.fromkeys(values, 0.0))
        elif "bias" in values:
            # dI/dV also depends on what the function does next to this point.
            described = record_input(self.shifted(values, 1e-3 * (abs(values["bias"]) or 1)))
        if hasattr(earlier := options.get("initial", ""), "members"):
            described += "".join(run.input + run.summary() for run in earlier.members())
        return described + record_input(device, times, **options)
