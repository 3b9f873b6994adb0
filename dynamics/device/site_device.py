"""A device that was built from the keys of a run file, and remembers them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device, System
from dynamics.device.lead import Lead
from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.waveforms.base import Waveform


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
        if isinstance(args, Mapping) and args:
            raise InputError(
                "args has no effect on a device made of sites; it is for the coefficients of a "
                "QuTiP Hamiltonian. Build the device with the new values instead."
            )
        return super().with_args(args)
