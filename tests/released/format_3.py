"""The devices behind the files that 596fcb4 wrote to results/format-3, and what they hold."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip

import dynamics as dyn
from tests.support import ROOT

FOLDER = ROOT / "tests" / "results" / "format-3"
TIMES = np.linspace(0, 2, 9)
EARLIER, LATER = slice(5), slice(4, None)  # every stored run that finished ends at t = 1
STEP = dyn.Step(0, 3)


def polarized_dot(bias, U=3):
    """The left lead couples more strongly to its second orbital, the right lead to its first."""
    leads = {
        name: {"gamma": {"dot": gamma}, "kT": 2, "bandwidth": 2, "polarization": polarization}
        for name, gamma, polarization in (("L", 0.6, -0.5), ("R", 0.4, 0.5))
    }
    sites = {"dot": {"energy": -1, "U": U, "zeeman": 0.2}}
    return dyn.site_device(sites, leads, spin=True, bias=bias)


def free_polarized_dot(bias):
    return polarized_dot(bias, U=0)


def pair_with_a_matrix(bias):
    """The left lead has a full complex matrix, whose larger diagonal element is the second."""
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n_a, n_b = a.dag() * a, b.dag() * b
    H = -n_a + 0.5 * n_b + 0.7 * (a.dag() * b + b.dag() * a) + 2 * n_a * n_b
    gamma = np.array([[0.3, 0.2 + 0.25j], [0.2 - 0.25j, 0.8]])
    leads = [
        dyn.Lead("L", [a, b], gamma, 2.0, bias / 2, bandwidth=2),
        dyn.Lead("R", [b], 0.4, 2.0, -bias / 2, bandwidth=2),
    ]
    return dyn.Device(H, leads, {"a": a, "b": b})


def dot_with_a_bath(bias):
    """It is in laboratory units, with a field that is not along z."""
    leads = {
        name: {"gamma": {"dot": gamma}, "kT": "20 K", "bandwidth": 2}
        for name, gamma in (("L", 0.6), ("R", 0.4))
    }
    sites = {"dot": {"energy": -1, "U": 3, "field": ["4 T", 0, "6 T"], "lever_arm": {"P": 0.1}}}
    baths = {"phonons": {"spin": {"dot": 1}, "rate": "0.5 /ps", "at": 1, "kT": "4 K"}}
    options = {"units": "meV", "gates": {"P": "2 mV"}, "baths": baths}
    return dyn.site_device(sites, leads, spin=True, bias=bias, **options)


def level(bias):
    leads = {name: {"gamma": {"dot": 0.5}, "kT": 2, "bandwidth": 2} for name in "LR"}
    return dyn.site_device({"dot": {"energy": 0.5}}, leads, bias=bias)


class Run(NamedTuple):
    """A stored run from the steady state, in which the bias is `STEP`."""

    device: Any
    methods: tuple[str, ...]
    observe: tuple[str, ...] = ()
    tolerance: float = 1e-2
    grid: str = "poles"


RUNS = {
    "polarized-scba": Run(polarized_dot, ("scba",), ("charge", "spin")),
    "polarized-heom2": Run(polarized_dot, ("heom2",), ("charge", "heat", "spin")),
    "polarized-exact": Run(free_polarized_dot, ("exact",), ("charge", "heat", "spin")),
    "polarized-heom3": Run(polarized_dot, ("heom3",)),
    "polarized-converged": Run(polarized_dot, ("converged",), ("charge", "spin")),
    "matrix-scba": Run(pair_with_a_matrix, ("scba",), ("charge",)),
    "matrix-converged": Run(pair_with_a_matrix, ("converged",)),
    "bath-comparison": Run(dot_with_a_bath, ("markov", "born"), ("charge",)),
    "real-grid": Run(level, ("born",), grid="real"),
}

# The attributes that the documentation gives for one kind of result or another.
DOCUMENTED = (
    *("method", "tolerance", "error", "warnings", "notes", "trust", "tiers", "uncertainty"),
    *("times", "omega", "period", "over", "drive", "failures", "errors", "weights"),
    *("current", "occupation", "charge", "heat", "spin_current", "expect", "energy_resolved"),
    *("mean_current", "mean_occupation", "mean_heat", "mean_spin_current", "mean_expect"),
    *("state", "states", "steady", "relaxed", "elimination", "landauer", "difference"),
    *("lowest_eigenvalue", "charge_balance", "energy_balance", "best", "deviation"),
    *("A", "phi", "S", "capacitance", "conductance", "dIdV", "cumulants", "fano"),
)
LONGEST = 12


def contents(value, path=""):
    """Pairs of a dotted path and a plain value. A long array gives three weighted sums."""
    if value is None or isinstance(value, str | bool):
        yield path, value
    elif hasattr(value, "summary") or hasattr(value, "weights"):
        yield from _contents_of_a_result(value, path)
    elif isinstance(value, Mapping):
        for key, inner in value.items():
            yield from contents(inner, f"{path}[{key}]")
    elif isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        yield path, value
    else:
        yield path, _numbers(value)


def _contents_of_a_result(result, path):
    for name in DOCUMENTED:
        try:
            value = getattr(result, name)
        except (AttributeError, dyn.InputError):  # the method `exact` refuses to give a ρ
            continue
        if value is not None:
            yield from contents(value, f"{path}.{name}")
    for method, member in result.items() if isinstance(result, dyn.Comparison) else ():
        yield from contents(member, f"{path}[{method}]")


def _numbers(value):
    if isinstance(value, qutip.Qobj):
        value = value.full()
    elif isinstance(value, Sequence) and isinstance(value[0], qutip.Qobj):
        value = [state.full() for state in value]
    array = np.asarray(value)
    numbers = array.ravel()
    if array.size > LONGEST:
        numbers = np.cos(np.outer([1, 2, 3], np.arange(array.size))) @ np.nan_to_num(numbers)
    parts = [numbers.real, numbers.imag] if np.iscomplexobj(array) else [numbers]
    return {"shape": list(array.shape), "numbers": np.concatenate(parts).astype(float).tolist()}
