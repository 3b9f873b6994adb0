"""The public names, gathered for `dynamics` to hand out."""

from dynamics.device.device import Device
from dynamics.device.lead import Lead
from dynamics.errors import ConvergenceError, InputError, Interrupted, PhysicsWarning
from dynamics.inputs.run_file import read_run_file
from dynamics.inputs.sites import site_device
from dynamics.results.base import plot
from dynamics.results.comparison import Comparison
from dynamics.results.loading import load
from dynamics.results.periodic import PeriodicState
from dynamics.results.spectrum import Spectrum
from dynamics.results.steady import SteadyState
from dynamics.results.sweep import Sweep
from dynamics.results.traces import Traces
from dynamics.solvers.admittance import admittance
from dynamics.solvers.cross_check import cross_check
from dynamics.solvers.cumulants import cumulants
from dynamics.solvers.evolve import compare, evolve
from dynamics.solvers.laplace import laplace
from dynamics.solvers.noise import noise
from dynamics.solvers.periodic import periodic_state
from dynamics.solvers.propagator import propagator
from dynamics.solvers.spectrum import spectral_function
from dynamics.solvers.steady import steady_state
from dynamics.sweeps.sweep import sweep
from dynamics.waveforms.functions import Function
from dynamics.waveforms.shapes import Pulse, Ramp, Sine, Step, Table

__all__ = [
    "Comparison",
    "ConvergenceError",
    "Device",
    "Function",
    "InputError",
    "Interrupted",
    "Lead",
    "PeriodicState",
    "PhysicsWarning",
    "Pulse",
    "Ramp",
    "Sine",
    "Spectrum",
    "SteadyState",
    "Step",
    "Sweep",
    "Table",
    "Traces",
    "admittance",
    "compare",
    "cross_check",
    "cumulants",
    "evolve",
    "laplace",
    "load",
    "noise",
    "periodic_state",
    "plot",
    "propagator",
    "read_run_file",
    "site_device",
    "spectral_function",
    "steady_state",
    "sweep",
]
