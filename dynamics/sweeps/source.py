"""The input of a sweep: the grid of swept values, and the device at each of its points.

A *key* names a swept parameter. It is a path in a run file, such as "sites.dot.energy", or an
argument of the user's function. `Axes` holds the values of the keys. A `Source` makes a device from
them, and describes its whole input, so that a checkpoint can recognise the point later.
"""

import copy
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.device import Device, check_device, waveforms_of
from dynamics.device.lead import FunctionBand
from dynamics.device.period import settled_time
from dynamics.device.schedule import cut_into_segments, sample
from dynamics.device.snapshot import final_snapshot
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.document import NAMED_TABLES, split_key, with_values
from dynamics.inputs.drives import with_higher_mu
from dynamics.inputs.record import record_input
from dynamics.inputs.run_file import RunFile, from_document, read_run_file
from dynamics.inputs.schema import kind_of
from dynamics.inputs.sites import bias_shares
from dynamics.limits import MAX_SWEEP_POINTS
from dynamics.waveforms.base import BEFORE, FINAL
from dynamics.waveforms.functions import Function

_DeviceAndOptions = tuple[Device, dict[str, Any]]  # the options are those of its run file, if any

# For each kind of sweep, the parameters of a waveform that leave its result unchanged.
_TRANSIENT_PARAMETERS = ("before", "peak", "start", "duration")
_NO_EFFECT = {
    "steady": _TRANSIENT_PARAMETERS,
    "admittance": _TRANSIENT_PARAMETERS,
    "periodic": ("before",),
}
# For each kind of sweep, the keys along which it gives dI/dV.
_BIAS_KEYS = {"steady": {"bias"}, "periodic": {"bias", "bias.offset"}}

# So many devices are cached for the rows and columns of a grid. More cost memory, and with fewer a
# long axis has to be read again.
_CACHED_DEVICES = 1024
# A function's device is also described at a bias that is higher by this fraction. Changing it
# changes the fingerprints, so that earlier checkpoints no longer match.
_NEARBY_BIAS = 1e-3

_latest_source: list["Source"] = []  # in a worker, the one source that came with the last batch


class Axes:
    """The one or two axes of a sweep. Each has one key, or several that take the same values.

    The points are numbered as in a flattened array, so that the last axis moves fastest.

    Attributes:
        keys: all the swept keys.
        values: the values along each axis, by its first key.
        joined: the further keys of each axis that has several, by its first key.
        shape: the number of values along each axis.
    """

    def __init__(self, over: Mapping[Any, Any]) -> None:
        if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
            raise InputError('A sweep goes over one or two keys, as in {"bias": [0, 1, 2]}.')
        self._keys_by_axis: list[list[str]] = []
        for entry in over:
            keys = entry if entry and type(entry) is tuple else [entry]
            self._keys_by_axis.append([checks.label("A swept key", key) for key in keys])
        self.keys = [key for keys in self._keys_by_axis for key in keys]
        _require_distinct(self.keys)
        self.joined = {first: others for first, *others in self._keys_by_axis if others}
        self.values: dict[str, Array] = {
            first: checks.axis(f"The values of {first}", values)
            for (first, *_), values in zip(self._keys_by_axis, over.values(), strict=True)
        }
        self.shape = tuple(values.size for values in self.values.values())
        if (count := math.prod(self.shape)) > MAX_SWEEP_POINTS:
            raise InputError(
                f"{count:,} points are above the limit of {MAX_SWEEP_POINTS:,} a sweep."
            )

    def bias_keys(self, kind: str) -> tuple[str, ...]:
        """Return all keys on the axis of the bias, if this `kind` of sweep gives dI/dV along it."""
        biases = _BIAS_KEYS.get(kind, set())
        return next((tuple(keys) for keys in self._keys_by_axis if biases & set(keys)), ())

    def points(self) -> list[dict[str, float]]:
        """Return {key: value} for each point."""
        along_axes = [
            [dict.fromkeys(keys, value) for value in values.tolist()]
            for keys, values in zip(self._keys_by_axis, self.values.values(), strict=True)
        ]
        if len(along_axes) == 1:
            return along_axes[0]
        return [first | second for first, second in itertools.product(*along_axes)]

    def edges(self) -> list[int]:
        """Return the indices of the first row and column, which hold every value of each axis."""
        row_length = self.shape[-1]
        return [*range(row_length), *range(row_length, math.prod(self.shape), row_length)]

    def corners(self) -> list[int]:
        """Return the indices of the corners of the grid, or of the ends of a single axis."""
        row_length = self.shape[-1]
        count = math.prod(self.shape)
        return sorted({0, row_length - 1, count - row_length, count - 1})

    def check_run_file_keys(self, kind: str) -> None:
        """Refuse keys that cannot be swept, cannot share an axis, or do nothing in this `kind`."""
        _require_distinct([".".join(split_key(key)) for key in self.keys])
        for key in self.keys:
            path = split_key(key)
            if path[0] == "run" and path[1:] not in (["tolerance"], ["period"]):
                raise InputError(
                    f"{key} cannot be swept: all points share their methods and times."
                )
            if path == ["run", "period"] and kind != "periodic":
                raise InputError(f"{key} has an effect only with --periodic, or periodic=True.")
            # A user's own name, say of a gate, may happen to be "peak" or "start".
            ends_in_name = len(path) > 1 and path[-2] in (*NAMED_TABLES, "leads", "baths")
            if not ends_in_name and path[-1] in _NO_EFFECT.get(kind, ()):
                raise InputError(
                    f"{key} has no effect on the {kind} state. Sweep whole runs instead: "
                    "--transient, or times in Python."
                )
        for first, others in self.joined.items():
            first_kind = kind_of(split_key(first))
            for other in others:
                other_kind = kind_of(split_key(other))
                if first_kind != other_kind:
                    raise InputError(
                        f"{first} ({first_kind}) and {other} ({other_kind}) cannot take the same "
                        "values. Give each an axis of its own."
                    )


@dataclass(frozen=True)
class Source:
    """Makes the device at each point, from the `settings` of a run file or by calling a `function`.

    Exactly one of those two is None. The `token` identifies the source in other processes.
    """

    settings: Mapping[str, Any] | None
    function: Callable[..., Device] | None
    token: str = field(default_factory=lambda: uuid4().hex)
    _cache: dict[Any, _DeviceAndOptions] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the source without its cache."""
        return _unpickle_source, (self.settings, self.function, self.token)

    @classmethod
    def of(cls, source: Any) -> "Source":
        """Return the source for a run file or its path, a device that has one, or a function."""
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

    def build(self, values: Mapping[str, float]) -> _DeviceAndOptions:
        """Return the device at these swept values, and the options that its run file sets."""
        if self.function is not None:
            return check_device(self.function(**values)), {}
        besides_bias = tuple((key, value) for key, value in values.items() if key != "bias")
        has_bias_and_more = 0 < len(besides_bias) < len(values)
        if not has_bias_and_more or any(_may_change_a_lead(key) for key, _ in besides_bias):
            return self._read(values)
        # In a stability diagram, the points at one bias share their leads, and those at one gate
        # voltage share their system. So the run file is read once for each row and each column.
        with_same_system, options = self._read_once(besides_bias, values)
        with_same_leads, _ = self._read_once(values["bias"], values)
        device = copy.copy(with_same_system)
        device.leads = with_same_leads.leads
        settings: Any = copy.copy(with_same_system.run_file)
        settings["bias"] = values["bias"]
        device.run_file = settings
        return device, dict(options)

    def shifted(
        self, device: Device, values: Mapping[str, float], keys: Sequence[str], step: float
    ) -> Device:
        """Return the `device` at `values`, with all the `keys` of the bias a `step` higher."""
        if self.function is not None or list(keys) != ["bias"]:
            shifted_values = {**values, **{key: values[key] + step for key in keys}}
            return self.build(shifted_values)[0]
        # A run file's bias only moves the chemical potentials, so nothing has to be read again.
        assert device.run_file is not None
        return with_higher_mu(device, bias_shares(device.run_file["leads"]), step)

    def describe(
        self, values: Mapping[str, float], times: Array | None, options: Mapping[str, Any]
    ) -> str:
        """Return a text that, together with `values`, fixes the whole input of a point.

        Checkpoints hash it. For a run file it is the same at every point, since the swept keys are
        set to zero in it.
        """
        device = self.build(values)[0]
        has_function = any(isinstance(waveform, Function) for waveform in waveforms_of(device))
        if has_function or any(isinstance(lead.band, FunctionBand) for lead in device.leads):
            raise InputError(
                "A checkpoint cannot tell whether a Python function in the device has changed. "
                "Give that waveform or band as a table, or sweep without a checkpoint."
            )
        text = ""
        if self.settings is not None:
            device = copy.copy(device)
            device.run_file = with_values(self.settings, dict.fromkeys(values, 0.0))
        elif "bias" in values:
            # dI/dV also depends on what the function does next to this point.
            step = _NEARBY_BIAS * (abs(values["bias"]) or 1)
            nearby = self.shifted(device, values, ["bias"], step)
            text = record_input(nearby) + _spectra_fingerprint(nearby, times)
        initial = options.get("initial", "")
        if hasattr(initial, "members"):  # It is an earlier result, which the runs continue.
            text += "".join(run.input + run.summary() for run in initial.members())
        return text + record_input(device, times, **options) + _spectra_fingerprint(device, times)

    def _read(self, values: Mapping[str, float]) -> _DeviceAndOptions:
        """Read the run file with these values put in."""
        run = from_document(with_values(self.settings or {}, values), Path())
        return run.device, run.options | ({"period": run.period} if run.period else {})

    def _read_once(self, key: Any, values: Mapping[str, float]) -> _DeviceAndOptions:
        """Return what is cached under `key`, or else read and cache the run file at `values`."""
        if (cached := self._cache.get(key)) is None:
            if len(self._cache) >= _CACHED_DEVICES:
                self._cache.clear()
            cached = self._cache[key] = self._read(values)
        return cached


def unit_of(key: str, units: Units) -> str:
    """Return the unit of a run-file key, or "" if it has none."""
    path = split_key(key)
    is_voltage = path[0] in ("bias", "gates") and path[-1] != "omega"
    energy = units.voltage if is_voltage else units.energy
    return {"energy": energy, "time": units.time, "field": "T"}.get(kind_of(path), "")


def _require_distinct(keys: list[str]) -> None:
    if repeated := [key for index, key in enumerate(keys) if key in keys[:index]]:
        raise InputError(f"The sweep names {repeated[0]} twice; give each key once.")


@lru_cache(maxsize=16)
def _may_change_a_lead(key: str) -> bool:
    return split_key(key)[0] not in ("sites", "bonds", "gates", "run")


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


def _unpickle_source(settings: Any, function: Any, token: str) -> Source:
    """Return a worker's copy of a source. Successive batches share it, and with it its cache."""
    for source in _latest_source:
        if source.token == token:
            return source
    source = Source(settings, function, token)
    _latest_source[:] = [source]
    return source
