"""One point of a sweep, as a task that can be sent to another process.

A `Plan` holds what all the points share, and a `Point` adds the swept values and a method. The
process that gets a list of points calls `solve_together`, which builds their devices, runs the same
jobs as `evolve`, `steady_state` and the like, and returns plain data (see `outcome.py`).
"""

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
from dynamics.sweeps.batched import MapSolver
from dynamics.sweeps.outcome import Outcome, failure_of, outcome_of
from dynamics.sweeps.source import Source

# The options that the job of each kind of sweep takes.
_COMMON_OPTIONS = ("tolerance", "max_tier", "observe")
_OPTIONS_BY_KIND = {
    "steady": _COMMON_OPTIONS,
    "periodic": (*_COMMON_OPTIONS, "period"),
    "admittance": ("tolerance", "max_tier", "admittance", "drive"),
    "transient": (*_COMMON_OPTIONS, "initial", "grid"),
}


@dataclass(frozen=True)
class Plan:
    """What a sweep asks at every point."""

    source: Source
    kind: str  # "steady", "periodic", "admittance" or "transient"
    times: Array | None  # the output times of a transient
    cumulants: int | None  # the highest order that is wanted
    options: Mapping[str, Any]  # the caller's options, which override those of the run file
    is_map: bool = False  # whether there are enough plain steady states to solve them together
    bias_keys: tuple[str, ...] = ()  # the keys that take the value of the bias, if dI/dV is wanted
    at_zero_bias: bool = False  # whether it asks for the conductance at zero bias
    compares_methods: bool = False  # whether it solves each point by several methods

    def build(self, values: Mapping[str, float]) -> tuple[Device, dict[str, Any]]:
        """Return the device at these swept values, and the options that its job takes."""
        device, file_options = self.source.build(values)
        options = {"tolerance": None, **file_options, **self.options}
        accepted = _OPTIONS_BY_KIND[self.kind]
        return device, {name: options[name] for name in accepted if name in options}


class Point(NamedTuple):
    """The task of solving one set of swept values by one method.

    Wherever its methods take a `device` and `options`, they are those of `plan.build(values)`.
    """

    plan: Plan
    values: Mapping[str, float]  # by swept key
    method: str

    def job(self, device: Device, options: Mapping[str, Any]) -> Any:
        """Return the solver's job, unsolved. Making it checks the input and the memory needed."""
        plan = self.plan
        method = self.method
        if plan.kind == "transient":
            return EvolveJob(
                device, plan.times, method, **options, is_compared=plan.compares_methods
            )
        if plan.kind == "periodic":
            shifted = self.shifted(device)
            return PeriodicJob(device, method, **options, finds_peaks=False, shifted=shifted)
        if plan.kind == "admittance":
            other_options = dict(options)
            omega = other_options.pop("admittance")
            return AdmittanceJob(device, omega, method, None, **other_options)
        if plan.cumulants:
            return CountingJob(device, method, plan.cumulants, None, **options)
        return SteadyJob(device, method, None, **options)

    def shifted(self, device: Device) -> Callable[[float], Device] | None:
        """Return the function δV → device at the bias V + δV, or None if dI/dV is not wanted."""
        if not self.plan.bias_keys:
            return None
        return partial(self.plan.source.shifted, device, self.values, self.plan.bias_keys)

    def solve(self, device: Device, options: Mapping[str, Any]) -> Outcome:
        """Solve this point by itself. A steady state with dI/dV and cumulants takes two jobs."""
        if self.plan.kind != "steady" or (shifted := self.shifted(device)) is None:
            outcome = _solve_job(self.job(device, options))
            if not self.plan.compares_methods:
                # Only a comparison needs the curves between the output times, and they can be far
                # larger than the outputs.
                outcome.pop("between", None)
            return outcome
        with_slopes = _solve_job(ConductanceJob(device, shifted, self.method, **options))
        if not self.plan.cumulants:
            return with_slopes
        return _merged(with_slopes, _solve_job(self.job(device, options)))


def solve_together(points: Sequence[Point]) -> list[Outcome]:
    """Return the outcome of each point, with the mean time of a point under "seconds".

    The methods at one set of values share their device, and the points of a map share their
    arithmetic (see `batched.py`). A point that raises an exception gets that as its failure.
    """
    began = time.perf_counter()
    map_solver = MapSolver()
    # The methods at one set of values hold the very same dictionary, so its id can be the key.
    built: dict[int, tuple[Device, dict[str, Any]]] = {}

    def build_once(point: Point) -> tuple[Device, dict[str, Any]]:
        if id(point.values) not in built:
            built[id(point.values)] = point.plan.build(point.values)
        return built[id(point.values)]

    for position, point in enumerate(points):
        if point.plan.is_map:
            with suppress(Exception):  # The point is then solved by itself, which reports it.
                device, options = build_once(point)
                map_solver.add(position, device, point.method, options, point.shifted(device))
    outcomes = map_solver.solve()
    for position, point in enumerate(points):
        try:
            if position not in outcomes:
                device, options = build_once(point)
                outcomes[position] = point.solve(device, options)
        except Exception as error:  # One bad point must not cost the others.
            outcomes[position] = failure_of(error)
    seconds = (time.perf_counter() - began) / len(points)
    return [outcomes[position] | {"seconds": seconds} for position in range(len(points))]


def _solve_job(job: Any) -> Outcome:
    """Return the outcome of a job. One that misses its tolerance has both numbers and a failure."""
    outcome: Outcome = {}
    try:
        answer = job.solve()
    except ConvergenceError as error:
        if error.partial is None:
            raise
        answer = error.partial
        outcome = failure_of(error)
    if not isinstance(answer, tuple):
        return outcome | outcome_of(answer)
    result, slopes, slope_errors = answer  # from a job that also finds dI/dV
    outcome |= outcome_of(result) | {"dIdV": slopes.tolist()}
    outcome["uncertainty"]["dIdV"] = slope_errors.tolist()
    return outcome


def _merged(with_slopes: Outcome, with_cumulants: Outcome) -> Outcome:
    """Join the two outcomes of one steady state. What both have comes from `with_cumulants`."""
    slope_diagnostics = [
        diagnostic
        for diagnostic in with_slopes["diagnostics"]
        if diagnostic.kind.level is not Level.TRUST
    ]
    combined = {
        # The larger error stands for both, and NaN is the largest.
        "error": float(np.max([with_slopes["error"], with_cumulants["error"]])),
        "diagnostics": with_cumulants["diagnostics"] + slope_diagnostics,
        "uncertainty": with_slopes["uncertainty"] | with_cumulants["uncertainty"],
    }
    return with_slopes | with_cumulants | combined
