"""A device that was built from the keys of a run file, and remembers them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, System, waveforms_of
from dynamics.device.lead import Lead
from dynamics.device.terms import with_waveforms
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.waveforms.base import Waveform
from dynamics.waveforms.functions import Function


class SiteDevice(Device):
    """`signals` holds the waveform of each key that changes in time, by the parts of that key."""

    run_file: Mapping[str, Any]

    def __init__(
        self,
        system: System,
        leads: Sequence[Lead],
        units: Units,
        run_file: Mapping[str, Any],
        signals: Mapping[tuple[str, ...], Waveform],
    ) -> None:
        self._attach(leads)
        self._system, self._signals = system, signals
        self.units, self.run_file = units, run_file
        self._check_leads()

    @property
    def spins(self) -> Array | None:
        count = len(self.hamiltonian.orbitals)
        return np.resize([1, -1], count) if self.run_file.get("spin") else None

    def with_args(self, args: Mapping[str, Any] | None) -> Device:
        if not (isinstance(args, Mapping) and args):
            return super().with_args(args)
        bound = {id(x): new for x in waveforms_of(self) if (new := x._with_args(args)) is not x}
        if not bound:
            raise InputError(
                "args has no effect on this device made of sites, as it has no function of time "
                "that takes them. Build the device with the new values instead."
            )
        device = with_waveforms(self, bound)
        device.run_file = _with_args(self.run_file, args)
        return device


def _with_args(entry: Any, args: Mapping[str, Any]) -> Any:
    """The keys of a run file, from which a sweep builds the device again."""
    if isinstance(entry, Mapping):
        return {key: x if key == "band" else _with_args(x, args) for key, x in entry.items()}
    if isinstance(entry, list | tuple):
        return [_with_args(x, args) for x in entry]
    if isinstance(entry, Waveform):
        return entry._with_args(args)
    return Function(entry)._with_args(args) if callable(entry) else entry
