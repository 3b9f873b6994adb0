"""Where the device of each point comes from, and the fingerprint of a point's whole input."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, check_device, waveforms_of
from dynamics.device.lead import FunctionBand
from dynamics.device.period import settled_time
from dynamics.device.schedule import cut_into_segments, sample
from dynamics.device.snapshot import final_snapshot
from dynamics.errors import InputError
from dynamics.inputs.document import split_key, with_values
from dynamics.inputs.drives import with_higher_mu
from dynamics.inputs.record import record_input
from dynamics.inputs.run_file import RunFile, from_document, read_run_file
from dynamics.inputs.sites import bias_shares
from dynamics.waveforms.base import BEFORE, FINAL
from dynamics.waveforms.functions import Function

_KEPT = 1024  # devices that the points of a map may share
_Built = tuple[Device, dict[str, Any]]  # a device, and any options of its run


@dataclass(frozen=True)
class Source:
    """Makes the device at each point: from run-file settings, or by calling a function."""

    settings: Mapping[str, Any] | None
    function: Callable[..., Device] | None
    token: str = field(default_factory=lambda: uuid4().hex)
    _kept: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.settings, self.function, self.token)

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

    def build(self, values: Mapping[str, float]) -> _Built:
        if self.function is not None:
            return check_device(self.function(**values)), {}
        others = tuple(pair for pair in values.items() if pair[0] != "bias")
        if not 0 < len(others) < len(values) or any(_moves_a_lead(key) for key, _ in others):
            return self._read(values)
        # In a stability diagram each row shares its leads, and each column its system.
        system, options = self._once(others, lambda: self._read(values))
        device = copy.copy(system)
        device.leads = self._once(values["bias"], lambda: self._read(values))[0].leads
        device.run_file = copy.copy(system.run_file)
        device.run_file["bias"] = values["bias"]
        return device, dict(options)

    def shifted(
        self, device: Device, values: Mapping[str, float], keys: Sequence[str], step: float
    ) -> Device:
        """The `device` of a point, with all the `keys` of the bias's axis a `step` higher."""
        if self.function is not None or list(keys) != ["bias"]:
            return self.build({**values, **{key: values[key] + step for key in keys}})[0]
        assert device.run_file is not None
        return with_higher_mu(device, bias_shares(device.run_file["leads"]), step)

    def _read(self, values: Mapping[str, float]) -> _Built:
        run = from_document(with_values(self.settings or {}, values), Path())
        return run.device, run.options | ({"period": run.period} if run.period else {})

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if (found := self._kept.get(key)) is None:
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            found = self._kept[key] = make()
        return found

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
            nearby = self.shifted(device, values, ["bias"], 1e-3 * (abs(values["bias"]) or 1))
            described = record_input(nearby) + _spectra_fingerprint(nearby, times)
        if hasattr(earlier := options.get("initial", ""), "members"):
            described += "".join(run.input + run.summary() for run in earlier.members())
        return (
            described + record_input(device, times, **options) + _spectra_fingerprint(device, times)
        )


def _spectra_fingerprint(device: Device, times: Array | None) -> str:
    """Return a digest of the spectra of a QuTiP device's baths, which its input cannot spell out.

    It covers a run until the last of `times`, or without any, all that the waveforms ever do.
    """
    if device.run_file is not None or not device.jumps.thermal:
        return ""
    if times is None:
        cycles = [waveform.cycle or 0.0 for waveform in waveforms_of(device)]
        times = np.array([settled_time(device) + max(cycles, default=0.0)])
    snapshots = sample(cut_into_segments(device, 0.0, times[-1:]))
    instants = [BEFORE, *(snapshot.t for snapshot in snapshots)]
    if final_snapshot(device) is not None:
        instants.append(FINAL)
    return device.jumps.spectra_fingerprint(instants)


_latest: list[Source] = []  # in a worker, the source that came with the last batch


def _arrive(settings: Any, function: Any, token: str) -> Source:
    """Successive batches of one sweep share what their source has built."""
    known = [source for source in _latest if source.token == token]
    _latest[:] = found = known or [Source(settings, function, token)]
    return found[0]


@lru_cache(maxsize=16)
def _moves_a_lead(key: str) -> bool:
    return split_key(key)[0] not in ("sites", "bonds", "gates", "run")
