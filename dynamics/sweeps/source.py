"""Where the device of each point comes from, and the fingerprint of a point's whole input."""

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

# What a sweep goes over: one or two axes, each of one key or of several that move together.

_NO_EFFECT = {"steady": ("before", "peak", "start", "duration"), "periodic": ("before",)}
_NO_EFFECT["admittance"] = _NO_EFFECT["steady"]


class Axes:
    """`values` and `joined` are by the first key of each axis."""

    def __init__(self, over: Mapping[Any, Any]) -> None:
        if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
            raise InputError('A sweep goes over one or two keys, as in {"bias": [0, 1, 2]}.')
        self._groups = [
            [checks.label("A swept key", key) for key in (x if x and type(x) is tuple else [x])]
            for x in over
        ]
        self.keys = [key for group in self._groups for key in group]
        _require_distinct(self.keys)
        self.joined = {first: others for first, *others in self._groups if others}
        self.values: dict[str, Array] = {
            first: checks.axis(f"The values of {first}", values)
            for (first, *_), values in zip(self._groups, over.values(), strict=True)
        }
        self.shape = tuple(values.size for values in self.values.values())
        if (count := math.prod(self.shape)) > MAX_SWEEP_POINTS:
            raise InputError(
                f"{count:,} points are above the limit of {MAX_SWEEP_POINTS:,} a sweep."
            )

    def bias_keys(self, kind: str) -> tuple[str, ...]:
        """All on the axis of the bias, if a question of this `kind` gives dI/dV along it."""
        biases = {"steady": {"bias"}, "periodic": {"bias", "bias.offset"}}.get(kind, set())
        return next((tuple(keys) for keys in self._groups if biases & set(keys)), ())

    def points(self) -> list[dict[str, float]]:
        """The value of every key at each point; the last axis moves fastest."""
        along = [
            [dict.fromkeys(group, value) for value in values.tolist()]
            for group, values in zip(self._groups, self.values.values(), strict=True)
        ]
        return [first | second for first, second in itertools.product(*[*along, [{}]][:2])]

    def edges(self) -> list[int]:
        """The points of the first row and the first column, which hold every value once."""
        row = self.shape[-1]
        return [*range(row), *range(row, math.prod(self.shape), row)]

    def corners(self) -> list[int]:
        row, count = self.shape[-1], math.prod(self.shape)
        return sorted({0, row - 1, count - row, count - 1})

    def check_run_file_keys(self, kind: str) -> None:
        """Refuse keys that cannot be swept for a "steady", "periodic" or "transient" question."""
        _require_distinct([".".join(split_key(key)) for key in self.keys])
        for key in self.keys:
            path = split_key(key)
            if path[0] == "run" and path[1:] not in (["tolerance"], ["period"]):
                raise InputError(
                    f"{key} cannot be swept: all points share their methods and times."
                )
            is_name = len(path) > 1 and path[-2] in (*NAMED_TABLES, "leads", "baths")
            if path == ["run", "period"] and kind != "periodic":
                raise InputError(f"{key} has an effect only with --periodic, or periodic=True.")
            if not is_name and path[-1] in _NO_EFFECT.get(kind, ()):
                raise InputError(
                    f"{key} has no effect on the {kind} state. Sweep whole runs instead: "
                    "--transient, or times in Python."
                )
        for first, others in self.joined.items():
            for other in others:
                ours, theirs = (kind_of(split_key(key)) for key in (first, other))
                if ours != theirs:
                    raise InputError(
                        f"{first} ({ours}) and {other} ({theirs}) cannot take the same values. "
                        "Give each an axis of its own."
                    )


def unit_of(key: str, units: Units) -> str:
    """That of a run-file key."""
    path = split_key(key)
    is_voltage = path[0] in ("bias", "gates") and path[-1] != "omega"
    energy = units.voltage if is_voltage else units.energy
    return {"energy": energy, "time": units.time, "field": "T"}.get(kind_of(path), "")


def _require_distinct(keys: list[str]) -> None:
    if twice := [key for place, key in enumerate(keys) if key in keys[:place]]:
        raise InputError(f"The sweep names {twice[0]} twice; give each key once.")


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
