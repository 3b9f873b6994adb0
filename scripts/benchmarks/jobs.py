"""The jobs that `benchmark.py` times. Each function here prepares one, and returns it unstarted."""

import csv
import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dynamics as dyn
from benchmarks import devices, qutip_route
from dynamics.accuracy.cuts import planned_cuts
from dynamics.accuracy.question import Question
from dynamics.methods import METHODS
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.steady import SteadyJob
from models import anderson

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
TIMES = np.linspace(0, 10, 201)
KONDO_TIMES = [0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]
# Each driven device comes with the length of its run, and the Padé terms that QuTiP needs for it.
DRIVEN = {"pump": (devices.pump, 40, 4), "dot": (devices.driven_dot, 30, 10)}


class Job(NamedTuple):
    """Only `run` is timed. The other two functions take its result, and fill cells of the table."""

    run: Callable[[], Any]
    error: Callable[[Any], float] = lambda result: result.error
    remark: Callable[[Any], str] = lambda result: ""


def qutip(exponents: str, depth: int = 2) -> Job:
    """Return the quench by QuTiP, with its "pade" exponents or with "ours"."""
    if exponents == "pade":
        run = qutip_route.with_pade(devices.quench(), TIMES)
    else:
        run = qutip_route.with_our_exponents(devices.quench(), TIMES, depth)
    truth = partial(_left_current, devices.quench, TIMES, f"heom{depth}", "steady")
    return Job(run, lambda current: _error(current, truth(1e-7 if depth == 2 else 1e-3)))


def quench(
    method: str, tolerance: float = 1e-4, t_max: float = 10, points: int = 201, kT: float = 0.1
) -> Job:
    times = np.linspace(0, t_max, points)
    device = partial(devices.quench, kT)
    return _refinable(partial(_left_current, device, times, method, "steady"), tolerance)


def case(name: str, method: str, steady: bool = False, keys: Any = None) -> Job:
    """Return a run file of the tests, with any `keys` changed, to a tolerance of 1e-2.

    The remark is its distance from the true current, where that is stored.
    """

    def run() -> Any:
        file = dyn.read_run_file(CASES / f"{name}.toml", keys)
        options: Any = file.options | {"tolerance": 1e-2}
        if steady:
            return dyn.steady_state(file.device, method, tolerance=1e-2)
        return dyn.evolve(file.device, file.times, method, **options)

    def distance(result: Any) -> str:
        with (CASES / f"{name}.csv").open(encoding="utf-8") as file:
            true = [
                float(row["I_L"]) for row in csv.DictReader(file) if row["method"] == "converged"
            ]
        return "" if steady or keys or not true else f"{_error(result.current['L'], true):.0e}"

    return Job(run, remark=distance)


def kondo() -> Job:
    return _refinable(partial(_left_current, devices.kondo, KONDO_TIMES, "scba", "steady"), 1e-4)


def kondo_curve(workers: int | None) -> Job:
    over = {"bias": np.linspace(-0.5, 0.5, 201)}
    return Job(lambda: dyn.sweep(devices.kondo(), over, workers=workers))


def driven(name: str, by: str = "us", lengths: int = 1, samples: int = 0) -> Job:
    """Return a driven run at tier 2 from an empty start, to 1e-3, by "us" or by "qutip".

    It lasts so many times its usual `lengths`. With `samples`, the drive is a table of that size.
    """
    make, t_max, terms = DRIVEN[name]
    device: Any = partial(devices.sampled_dot, samples, t_max) if samples else make
    times = np.linspace(0, lengths * t_max, 200 * lengths + 1)
    ours = partial(_left_current, device, times, "heom2", "empty")
    run = partial(ours, 1e-3) if by == "us" else qutip_route.driven(device(), times, terms)
    return Job(run, lambda current: _error(current, ours(1e-5)))


def slow_ramp() -> Job:
    times = np.linspace(0, 5e8, 201)
    methods = ["markov", "scba", "heom2"]
    return Job(lambda: dyn.compare(devices.spin_loading(), times, methods), _largest_error)


def periodic(gamma: float, periods: int = 0) -> Job:
    """Return the periodic state of the driven dot, or else a run of so many `periods`."""
    device = partial(devices.driven_dot, gamma)
    times = np.linspace(0, periods * math.tau, 201)
    if periods:
        return Job(lambda: dyn.evolve(device(), times, "heom2", "empty", tolerance=1e-3))
    return Job(lambda: dyn.periodic_state(device(), "heom2", tolerance=1e-3))


def microwaves(name: str, method: str) -> Job:
    """Return the periodic state of a device under microwaves.

    Its run file is read before the clock starts, since loading the units is like an import.
    """
    if name == "spin resonance":
        return Job(lambda: dyn.periodic_state(devices.spin_resonance(), method))
    file = dyn.read_run_file(CASES / "driven" / f"{name}.toml")
    observe = file.options.get("observe", ())
    return Job(lambda: dyn.periodic_state(file.device, method, observe=observe))


def interference_map() -> Job:
    over = {
        "gates.mw.offset": np.linspace(-100, 100, 41),
        "gates.mw.amplitude": np.linspace(0, 100, 41),
    }
    file = CASES / "driven" / "microwave.toml"
    return Job(lambda: dyn.sweep(file, over, "born", periodic=True, tolerance=1e-2))


def frequencies(question: str, method: str) -> Job:
    """Return the "steady_state", "admittance" or "noise" of the quench's dot, after its step."""
    if question == "steady_state":
        return Job(lambda: dyn.steady_state(devices.quench(), method))
    return Job(lambda: getattr(dyn, question)(devices.quench(), np.linspace(0, 10, 201), method))


def dissipative(method: str, rate: float) -> Job:
    tolerance = 1e-2 if method == "heom4" else 1e-4
    return Job(lambda: dyn.evolve(devices.flipping_dot(rate), TIMES, method, tolerance=tolerance))


def chain(sites: int, method: str, steady: bool = False) -> Job:
    if steady:
        return Job(lambda: dyn.steady_state(devices.chain(sites), method, tolerance=1e-3))
    return Job(lambda: dyn.evolve(devices.chain(sites), 2 * TIMES, method, tolerance=1e-3))


def molecule(method: str) -> Job:
    return Job(lambda: dyn.steady_state(devices.molecule(), method, tolerance=1e-3))


def diamond(method: str) -> Job:
    over = {"bias": np.linspace(-10, 10, 81), "sites.dot.energy": np.linspace(-9, 3, 61)}
    return Job(lambda: dyn.sweep(devices.quench(), over, method))


def one_grid(sites: int, method: str, accuracy: float, steady: bool) -> Job:
    """Return one solve of a chain on one grid. The remark is its foretold memory, in MiB."""
    device = devices.chain(sites)
    job = SteadyJob(device, method, None, 1e-2) if steady else EvolveJob(device, TIMES, method)
    question = job.question
    foretold = f"{question.memory(METHODS[method], accuracy) / 2**20:.0f}"
    solve = partial(question.solve, question.resolution(METHODS[method], accuracy, 2e-3), "")
    return Job(solve, lambda _: 0, lambda _: foretold)


def one_cut(name: str, number: int, steady: bool) -> Job:
    """Return one solve of a run file on one cut of `converged`, with a remark as in `one_grid`."""
    file = dyn.read_run_file(CASES / f"{name}.toml")
    question: Question
    if steady:
        question = SteadyJob(file.device, "converged", None, None).question
    else:
        question = EvolveJob(file.device, file.times, "converged").question
    cut = next(islice(planned_cuts(question), number, None))
    solve = partial(question.solve, cut.resolution, "")
    return Job(solve, lambda _: 0, lambda _: f"{cut.memory / 2**20:.0f}")


def conductance(U: float, kT: float = 0.0, biases: int = 1) -> Job:
    """Return dI/dV across the Kondo peak of a symmetric dot. The remark is G(0) in 2e²/h."""
    over = {"bias": np.linspace(-1, 1, biases) if biases > 1 else np.zeros(1)}
    return Job(
        lambda: dyn.sweep(anderson(-U / 2, U, 1.0, kT), over, "converged"),
        remark=lambda result: f"{math.pi * result.dIdV['L'][biases // 2]:.4f}",
    )


def true_quench() -> Job:
    return Job(lambda: dyn.evolve(devices.quench(), TIMES, "converged"))


def _left_current(
    device: Callable[[], dyn.Device], times: Any, method: str, initial: str, tolerance: float
) -> Any:
    return dyn.evolve(device(), times, method, initial, tolerance=tolerance).current["L"]


def _refinable(solve: Callable[[float], Any], tolerance: float) -> Job:
    """Return the job `solve(tolerance)`, whose error is measured against a far tighter solve."""
    return Job(partial(solve, tolerance), lambda current: _error(current, solve(1e-7)))


def _error(current: Any, true_current: Any) -> float:
    return float(np.abs(current - true_current).max() / np.abs(true_current).max())


def _largest_error(results: dyn.Comparison) -> float:
    return max(result.error for result in results.values())
