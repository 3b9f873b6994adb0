"""What is asked of each kind of case."""

import numpy as np

import dynamics as dyn
from calibrating.devices import Case
from dynamics.accuracy.question import Question
from dynamics.solvers.admittance import AdmittanceJob
from dynamics.solvers.conductance import ConductanceJob
from dynamics.solvers.cumulants import CountingJob
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.noise import NoiseJob
from dynamics.solvers.periodic import PeriodicJob
from dynamics.solvers.spectrum import SpectrumJob
from dynamics.solvers.steady import SteadyJob


def question_of(case: Case, tolerance: float) -> Question:
    device, method = case.device, "converged"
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

        def shifted(step: float) -> dyn.Device:
            return dyn.site_device(
                keys["sites"], keys["leads"], spin=True, bias=keys["bias"] + step
            )

        return ConductanceJob(device, shifted, method, tolerance).question
    return SteadyJob(device, method, None, tolerance).question
