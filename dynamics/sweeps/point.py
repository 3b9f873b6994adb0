"""One point of a sweep, as a task that can travel to another process."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.diagnostics import Level
from dynamics.errors import ConvergenceError
from dynamics.solvers.admittance import AdmittanceJob
from dynamics.solvers.conductance import ConductanceJob
from dynamics.solvers.cumulants import CountingJob
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.periodic import PeriodicJob
from dynamics.solvers.steady import SteadyJob
from dynamics.sweeps.maps import Gathered
from dynamics.sweeps.outcome import Outcome, failure_of, outcome_of
from dynamics.sweeps.source import Source

_NUMERICS = ("tolerance", "max_tier", "observe")
_OPTIONS = {
    "steady": _NUMERICS,
    "periodic": (*_NUMERICS, "period"),
    "admittance": ("tolerance", "max_tier", "admittance", "drive"),
    "transient": (*_NUMERICS, "initial", "grid"),
}


@dataclass(frozen=True)
class Plan:
    """What a sweep asks at every point."""

    source: Source
    kind: str  # one of `_OPTIONS`
    times: Array | None
    cumulants: int | None
    options: Mapping[str, Any]  # these go before the run file's
    is_map: bool = False  # whether there are enough plain steady states to solve them together
    bias_keys: tuple[str, ...] = ()  # all that take the value of the bias, if dI/dV is wanted
    at_zero_bias: bool = False  # whether it asks for the conductance there
    compares_methods: bool = False  # whether it solves each point by several

    def build(self, values: Mapping[str, float]) -> tuple[Device, dict[str, Any]]:
        device, options = self.source.build(values)
        options = {"tolerance": None, **options, **self.options}
        return device, {name: options[name] for name in _OPTIONS[self.kind] if name in options}


class Point(NamedTuple):
    plan: Plan
    values: Mapping[str, float]
    method: str

    def job(self, device: Device, options: Mapping[str, Any]) -> Any:
        """Making it checks the input, the memory included."""
        plan, method = self.plan, self.method
        if plan.kind == "transient":
            return EvolveJob(
                device, plan.times, method, **options, is_compared=plan.compares_methods
            )
        if plan.kind == "periodic":
            shifted = self.shifted(device)
            return PeriodicJob(device, method, **options, finds_peaks=False, shifted=shifted)
        if plan.kind == "admittance":
            others = {name: x for name, x in options.items() if name != "admittance"}
            return AdmittanceJob(device, options["admittance"], method, None, **others)
        if plan.cumulants:
            return CountingJob(device, method, plan.cumulants, None, **options)
        return SteadyJob(device, method, None, **options)

    def shifted(self, device: Device) -> Callable[[float], Device] | None:
        """Gives the device at a higher bias, if dI/dV is wanted."""
        if not self.plan.bias_keys:
            return None
        return partial(self.plan.source.shifted, device, self.values, self.plan.bias_keys)

    def solve(self, device: Device, options: Mapping[str, Any]) -> Outcome:
        if self.plan.kind != "steady" or (shifted := self.shifted(device)) is None:
            outcome = _outcome(self.job(device, options).solve)
            if not self.plan.compares_methods:
                outcome.pop("between", None)  # It can be far larger than the outputs.
            return outcome
        sloped = _outcome(ConductanceJob(device, shifted, self.method, **options).solve)
        if not self.plan.cumulants:
            return sloped
        counted = _outcome(self.job(device, options).solve)
        # The larger error stands for both, and NaN is the largest.
        worse = float(np.max([sloped["error"], counted["error"]]))
        more = [x for x in sloped["diagnostics"] if x.kind.level is not Level.TRUST]
        both = {"error": worse, "diagnostics": counted["diagnostics"] + more}
        return (
            sloped
            | counted
            | both
            | {"uncertainty": sloped["uncertainty"] | counted["uncertainty"]}
        )


def solve_together(points: Sequence[Point]) -> list[Outcome]:
    """The methods at one point share its device, and the points of a map their arithmetic."""
    began, gathered = time.perf_counter(), Gathered()
    built: dict[int, tuple[Device, dict[str, Any]]] = {}

    def device_at(point: Point) -> tuple[Device, dict[str, Any]]:
        if id(point.values) not in built:
            built[id(point.values)] = point.plan.build(point.values)
        return built[id(point.values)]

    for position, point in enumerate(points):
        if point.plan.is_map:
            with suppress(Exception):  # the usual way reports it
                device, options = device_at(point)
                gathered.take(position, device, point.method, options, point.shifted(device))
    outcomes = gathered.solve()
    for position, point in enumerate(points):
        try:
            if position not in outcomes:
                outcomes[position] = point.solve(*device_at(point))
        except Exception as error:  # one bad point must not cost the others
            outcomes[position] = failure_of(error)
    seconds = (time.perf_counter() - began) / len(points)
    return [outcomes[position] | {"seconds": seconds} for position in range(len(points))]


def _outcome(solve: Any) -> Outcome:
    """Of a result, or of one with its dI/dV. A missed tolerance keeps its numbers."""
    try:
        answer, outcome = solve(), {}
    except ConvergenceError as error:
        if error.partial is None:
            raise
        answer, outcome = error.partial, failure_of(error)
    if isinstance(answer, tuple):
        answer, slopes, errors = answer
        outcome |= outcome_of(answer) | {"dIdV": slopes.tolist()}
        outcome["uncertainty"]["dIdV"] = errors.tolist()
        return outcome
    return outcome | outcome_of(answer)
