"""The seeded random devices on which errors are measured, and what is asked of each of them.

Each range of seeds stands for one kind of device. The unit of energy is Γ_L + Γ_R, and the bias
steps up from 0 at t = 0. The published tables of errors belong to exactly these devices, so the
order in which the random numbers are drawn must not change.
"""

from typing import Any, NamedTuple

import numpy as np

import dynamics as dyn
from dynamics.accuracy.question import Question
from dynamics.solvers.admittance import AdmittanceJob
from dynamics.solvers.conductance import ConductanceJob
from dynamics.solvers.cumulants import CountingJob
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.noise import NoiseJob
from dynamics.solvers.periodic import PeriodicJob
from dynamics.solvers.spectrum import SpectrumJob
from dynamics.solvers.steady import SteadyJob
from models import anderson, double_dot

MAIN = range(120)  # Γ/kT from 0.3 to 50
WEAK = range(1000, 1024)  # Γ/kT from 0.02 to 0.3
BLOCKADE = range(2000, 2025)  # deep in the Coulomb blockade
COLD = range(3000, 3060)  # Γ/kT from 10 to 1,000, and kT = 0
OTHERS = {  # smaller sets for the other questions and devices
    "spectra": range(4000, 4012),
    "cumulants": range(5000, 5012),
    "periodic states": range(6000, 6012),
    "jump operators": range(7000, 7012),
    "double dots": range(8000, 8012),
    "dI/dV": range(9000, 9012),
    "admittance": range(9300, 9312),
    "noise": range(9600, 9612),
}
# Adding this to a seed gives another device of the same kind. Error estimates are tuned on those,
# so that the plain seeds remain a fair test.
TUNING = 10_000


class Case(NamedTuple):
    """A device, and what is asked of it."""

    device: dyn.Device
    times: Any  # the output times of a quench, or None if there is no quench
    is_blocked: bool = False
    kind: str = ""  # a key of `OTHERS`, if the seed is in one of those sets


def random_case(seed: int) -> Case:
    """Return the case that belongs to this seed."""
    if seed == BLOCKADE[-1]:  # This one is known to be hard: the bias just fails to flip the spin.
        return Case(anderson(-50, 100, 0.2, 1.0, bias=10, zeeman=10), None, is_blocked=True)
    rng = np.random.default_rng(seed)
    number = seed % TUNING
    if number < COLD.start:
        return _warm_case(rng, number)
    kind = next((kind for kind, seeds in OTHERS.items() if number in seeds), "")
    return _cold_case(rng, number, kind)


def question_of(case: Case, tolerance: float) -> Question:
    """Return the question that this case puts to `converged`, before any of it is solved."""
    device = case.device
    method = "converged"
    if case.times is not None:
        return EvolveJob(device, case.times, method, tolerance=tolerance).question
    if case.kind == "spectra":
        return SpectrumJob(device, np.linspace(-3, 3, 121), method, None, tolerance).question
    if case.kind in ("admittance", "noise"):
        job = AdmittanceJob if case.kind == "admittance" else NoiseJob
        return job(device, np.linspace(0, 3, 16), method, None, tolerance).question
    if case.kind == "cumulants":
        return CountingJob(device, method, 3, None, tolerance).question
    if case.kind == "periodic states":
        return PeriodicJob(device, method, tolerance=tolerance).question
    if case.kind == "dI/dV":
        keys = dict(device.run_file or {})

        def at_higher_bias(step: float) -> dyn.Device:
            bias = keys["bias"] + step
            return dyn.site_device(keys["sites"], keys["leads"], spin=True, bias=bias)

        return ConductanceJob(device, at_higher_bias, method, tolerance).question
    return SteadyJob(device, method, None, tolerance).question


def _warm_case(rng: np.random.Generator, number: int) -> Case:
    """Return a case of `MAIN`, `WEAK` or `BLOCKADE`. A third of those of `MAIN` are quenches.

    Even numbers and all of `BLOCKADE` are Anderson dots, and the rest are pairs of spinless levels.
    """
    gamma_over_kT = (0.3, 50) if number in MAIN else (0.02, 0.3) if number in WEAK else (0.05, 2)
    kT = float(np.exp(-rng.uniform(*np.log(gamma_over_kT))))
    scale = max(1.0, kT)
    U = scale * rng.uniform(1.5, 8)
    bias = scale * rng.uniform(0.3, 5)
    energy = rng.uniform(-0.8 * U, 0.5 * scale)
    zeeman = scale * rng.uniform(0, 0.6) * int(rng.integers(2))  # Half of the dots have no field.
    left = rng.uniform(0.25, 0.75)  # Γ_L
    right = 1 - left
    band = {} if rng.random() < 0.4 else {"bandwidth": scale * rng.uniform(5, 20)}
    if number in BLOCKADE:
        U = scale * rng.uniform(60, 150)
        energy = -U * rng.uniform(0.3, 0.7)
        bias = scale * rng.uniform(2, 15)
        zeeman = scale * rng.uniform(0, 10) * (number % 3 > 0)
        band = {}
    contact = {"kT": kT} | band
    if number % 2 == 0 or number in BLOCKADE:
        polarizations = rng.uniform(-0.6, 0.6, 2) * rng.integers(2)
        leads = {
            "L": {"gamma": {"dot": left}, "polarization": polarizations[0]} | contact,
            "R": {"gamma": {"dot": right}, "polarization": polarizations[1]} | contact,
        }
        sites = {"dot": {"energy": energy, "U": U, "zeeman": zeeman}}
        device = dyn.site_device(sites, leads, spin=True, bias=dyn.Step(0, bias))
    else:
        # Half of the pairs are in series. In the others, each lead also reaches the far level.
        far = rng.uniform(0, 0.3) * rng.integers(2)
        leads = {
            "L": {"gamma": {"a": 2 * left * (1 - far), "b": 2 * left * far}} | contact,
            "R": {"gamma": {"a": 2 * right * far, "b": 2 * right * (1 - far)}} | contact,
        }
        sites = {"a": {"energy": energy}, "b": {"energy": energy + scale * rng.uniform(-1, 1)}}
        bond = {"between": ["a", "b"], "hopping": rng.uniform(0.3, 1.2), "U": U}
        device = dyn.site_device(sites, leads, [bond], bias=dyn.Step(0, bias))
    is_quench = number in MAIN and (number % 4 == 1 or number % 12 == 0)
    return Case(device, np.linspace(0, 10, 41) if is_quench else None, number in BLOCKADE)


def _cold_case(rng: np.random.Generator, number: int, kind: str) -> Case:
    """Return a case of `COLD`, or one of the `OTHERS` if there is a `kind`.

    In `COLD`, U reaches eight times the level's half width, and every fifth dot is at kT = 0. The
    others are warmer and interact less. The biases start from Γ/100.
    """

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kT = 1 / (log_uniform(2, 100) if kind else log_uniform(10, 1000))
    if not kind and number % 5 == 0:
        kT = 0.0
    U = rng.uniform(1, 3 if kind else 4)
    left = rng.uniform(0.25, 0.75)  # Γ_L
    voltage = log_uniform(0.01, 2)
    energy = -U * rng.uniform(0.1, 0.9)
    bandwidth = rng.uniform(4, 20) * rng.integers(2) or None  # Half of the bands are wide.
    zeeman = log_uniform(0.01, 0.3) * (rng.random() < 0.25)
    is_quench = number % 3 == 1 and kind in ("", "jump operators", "double dots")
    times = np.linspace(0, 30, 61) if is_quench else None
    if kind == "double dots":
        energies = (energy, energy + rng.uniform(-0.5, 0.5))
        hopping = rng.uniform(0.2, 1)
        step = dyn.Step(0, log_uniform(0.3, 3))
        interdot_U = U * rng.uniform(0, 0.4)
        pair = double_dot(energies, hopping, U, (left, 1 - left), kT, bandwidth, step, interdot_U)
        return Case(pair, times, kind=kind)

    dot: dict[str, Any] = {"energy": energy, "U": U, "zeeman": zeeman}
    bias: Any = voltage if kind == "dI/dV" else dyn.Step(0, voltage)
    if kind == "jump operators":
        dot |= {"spin_flip": log_uniform(0.003, 0.3), "dephasing": log_uniform(0.003, 0.3)}
    if kind == "periodic states" and number % 2:
        dot["energy"] = dyn.Sine(energy, rng.uniform(0.2, 1), log_uniform(0.3, 3))
    elif kind == "periodic states":
        bias = dyn.Sine(voltage, rng.uniform(0.2, 2), log_uniform(0.3, 3))
    contact = {"kT": kT} | ({"bandwidth": bandwidth} if bandwidth else {})
    leads = {"L": {"gamma": {"dot": left}} | contact, "R": {"gamma": {"dot": 1 - left}} | contact}
    return Case(dyn.site_device({"dot": dot}, leads, spin=True, bias=bias), times, kind=kind)
