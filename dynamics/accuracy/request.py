"""The checked choices that all questions share."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from dynamics import checks
from dynamics.device.device import Device, check_device
from dynamics.device.snapshot import Snapshot
from dynamics.errors import InputError
from dynamics.methods import (
    BORN,
    DEEPEST_TIER,
    EXACT,
    HEOM2,
    MARKOV,
    Lack,
    Method,
    Refinement,
    method_named,
)
from dynamics.waveforms.base import is_constant

Report: TypeAlias = Callable[[str, float], None]  # takes a label, and the fraction that is done


class Request:
    def __init__(
        self,
        device: Device,
        method: str,
        tolerance: float | None,
        max_tier: int | None = None,
        observe: Any = (),
        progress: Report | None = None,
    ) -> None:
        self.device, self.method = check_device(device), method_named(method)
        given = self.method.tolerance if tolerance is None else tolerance
        self.tolerance = checks.tolerance("tolerance", given)
        self.observe = checks.observables("observe", observe)
        self.progress: Report = progress or (lambda label, fraction: None)
        self.settings: dict[str, Any] = {"methods": [method], "tolerance": self.tolerance}
        self.depth = self.method.depth  # the deepest tier that may be used
        if max_tier is not None:
            max_tier = checks.whole("max_tier", max_tier, least=2, most=DEEPEST_TIER)
            self.settings["max_tier"] = max_tier
            self.depth = max_tier if self.method.refinement is Refinement.CUTS else self.depth
        if self.observe:
            self.settings["observe"] = list(self.observe)
        if self.observe and not device.leads:
            raise InputError("observe lists flows from the leads, but there are none; remove it.")
        if "spin" in self.observe and device.spins is None:
            raise InputError(
                'observe lists "spin", but the spins of the orbitals are not known. Set '
                'spin = true, or name the orbitals of a QuTiP device like "dot_up" and "dot_down".'
            )

    @cached_property
    def flows(self) -> tuple[str, ...]:
        """Return the flows to observe; `hierarchy/observables.py` has their formulas."""
        has_heat = "heat" in self.observe and Lack.HEAT not in self.method.lacks
        wanted = {
            "current": True,
            "heat": has_heat,
            "spin": "spin" in self.observe,
            "loss": has_heat and self.device.is_dissipative,
        }
        return tuple(flow for flow, is_wanted in wanted.items() if is_wanted)

    @property
    def base_method(self) -> Method:
        """The method whose equations are solved. A fixed deep tier comes as corrections to it."""
        if not self.device.leads and not self.method.is_one_particle:
            return MARKOV  # There is no memory to keep, so all methods are the same.
        return HEOM2 if self.method.refinement is Refinement.TIERS else self.method

    def cheapest_method(self, instants: Sequence[Snapshot] = ()) -> Method:
        """The `base_method`, unless the truth is asked for and a cheaper one gives it.

        That must hold at these `instants`, or without any at all times.
        """
        device = self.device
        if not self.method.error_covers_truncation or not device.leads:
            return self.base_method
        if device.is_dissipative:
            may_open = not all(is_constant(x) for lead in device.leads for x in lead.modulation)
            couplings = [x.coupling for x in instants] or [may_open, Snapshot(device, 0).coupling]
            return self.base_method if any(couplings) else BORN
        is_free = [x.device.hamiltonian.is_noninteracting(x.t) for x in instants]
        is_free = is_free or [device.hamiltonian.is_noninteracting()]
        return EXACT if all(is_free) else self.base_method
