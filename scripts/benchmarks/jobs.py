"""Each job makes a function to time, from parameters to result, and a way to tell its error."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import dynamics as dyn
from benchmarks import qutip_route
from models import anderson

TIMES = np.linspace(0, 10, 201)
KONDO_TIMES = [0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]


class Job(NamedTuple):
    run: Callable[[], Any]
    error: Callable[[Any], float]


def quench_device(kT: float = 0.1) -> dyn.Device:
    return anderson(-2, 6, 0.5, kT, bandwidth=20, bias=dyn.Step(0, 4))


def kondo_device() -> dyn.Device:
    return anderson(-5.2, 120, 1.7, 0.005, bandwidth=100, bias=dyn.Step(0, 0.2))


def qutip(exponents: str) -> Job:
    route = qutip_route.with_pade if exponents == "pade" else qutip_route.with_our_exponents
    converged = partial(_left_current, quench_device, TIMES, "heom2")
    return Job(route(quench_device(), TIMES), lambda found: _error(found, converged(1e-7)))


def quench(
    method: str, tolerance: float = 1e-4, t_max: float = 10, points: int = 201, kT: float = 0.1
) -> Job:
    times = np.linspace(0, t_max, points)
    return _refinable(partial(_left_current, lambda: quench_device(kT), times, method), tolerance)


def kondo() -> Job:
    return _refinable(partial(_left_current, kondo_device, KONDO_TIMES, "scba"), 1e-4)


def kondo_curve(workers: int | None) -> Job:
    def slopes(tolerance: float) -> Any:
        over = {"bias": np.linspace(-0.5, 0.5, 201)}
        return dyn.sweep(kondo_device(), over, tolerance=tolerance, workers=workers).dIdV["L"]

    return _refinable(slopes, 1e-4)


def chain(sites: int, method: str) -> Job:
    """Interacting sites with spin in series. Γ = Γ_L + Γ_R = 1, and the run lasts 20/Γ."""

    def run() -> dyn.Traces:
        names = "abcd"[:sites]
        contact = {"kT": 0.1, "bandwidth": 20}
        device = dyn.site_device(
            {name: {"energy": -2, "U": 6} for name in names},
            {"L": {"gamma": {"a": 0.5}} | contact, "R": {"gamma": {names[-1]: 0.5}} | contact},
            [{"between": list(names[i : i + 2]), "hopping": 1} for i in range(sites - 1)],
            spin=True,
            bias=dyn.Step(0, 4),
        )
        return dyn.evolve(device, np.linspace(0, 20, 201), method, tolerance=1e-3)

    return Job(run, lambda traces: traces.error)


def _left_current(
    device: Callable[[], dyn.Device], times: Any, method: str, tolerance: float
) -> Any:
    return dyn.evolve(device(), times, method, tolerance=tolerance).current["L"]


def _refinable(solve: Callable[[float], Any], tolerance: float) -> Job:
    return Job(partial(solve, tolerance), lambda found: _error(found, solve(1e-7)))


def _error(found: Any, converged: Any) -> float:
    return float(np.abs(found - converged).max() / np.abs(converged).max())
