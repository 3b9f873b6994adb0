"""The devices of the benchmark."""

from itertools import pairwise
from typing import Any

import numpy as np
import qutip

import dynamics as dyn
from models import anderson, double_dot, vibrating_molecule


def quench(kT: float = 0.1) -> dyn.Device:
    """Return the Anderson dot of the README, whose bias is switched on at t = 0."""
    return anderson(-2, 6, 0.5, kT, bandwidth=20, bias=dyn.Step(0, 4))


def flipping_dot(rate: float) -> dyn.Device:
    """Return the dot of the quench, with spin flips and dephasing at this `rate`."""
    dot = {"energy": -2, "U": 6} | ({"spin_flip": rate, "dephasing": rate} if rate else {})
    leads = {name: {"gamma": {"dot": 0.5}, "kT": 0.1, "bandwidth": 20} for name in "LR"}
    return dyn.site_device({"dot": dot}, leads, spin=True, bias=dyn.Step(0, 4))


def kondo() -> dyn.Device:
    """Return the dot of the paper's Fig. 2, with a small step of the bias."""
    return anderson(-5.2, 120, 1.7, 0.005, bandwidth=100, bias=dyn.Step(0, 0.2))


def pump() -> dyn.Device:
    """Return a double dot without bias, whose two levels oscillate at different frequencies."""
    energies = (dyn.Sine(0, 2, 0.5), dyn.Sine(0, 1.5, 1))
    return double_dot(energies, 0.6, 0, 0.5, 0.25, 8, interdot_U=2.5, spin=False)


def driven_dot(gamma: float = 0.5) -> dyn.Device:
    """Return a biased Anderson dot whose level oscillates."""
    return anderson(dyn.Sine(-2, 2, 1), 6, gamma, 0.1, bandwidth=20, bias=4)


def sampled_dot(samples: int, t_max: float) -> dyn.Device:
    """Return the `driven_dot`, with its sine given as a table of so many `samples`."""
    times = np.linspace(0, t_max, samples)
    return anderson(dyn.Table(times, 2 * np.sin(times) - 2), 6, 0.5, 0.1, bandwidth=20, bias=4)


def spin_loading() -> dyn.Device:
    """Return a dot whose level is ramped through its lead's Fermi edge in half a millisecond."""
    dot = {"energy": dyn.Ramp(0.3, -0.3, 5e8), "U": 3, "zeeman": 0.1}
    lead = {"gamma": {"dot": 6.58e-9}, "kT": 0.0086}
    return dyn.site_device({"dot": dot}, {"L": lead}, spin=True, units="meV")


def spin_resonance() -> dyn.Device:
    """Return an adatom's spin under a tip whose barrier is modulated at 17.03 GHz, in meV."""
    up = qutip.fdestroy(2, 0)
    down = qutip.fdestroy(2, 1)
    n_up = up.dag() * up
    n_down = down.dag() * down
    flip = up.dag() * down
    H = -10 * (n_up + n_down) + 100 * n_up * n_down + 0.035209 * (flip + flip.dag())
    barrier = dyn.Sine(1e-4, 1e-4, 0.070430, phase=np.pi / 2)
    tip = dyn.Lead("tip", [up], barrier, 0.04309, -15, bandwidth=100)
    return dyn.Device(H, [tip, dyn.Lead("surface", [up, down], 1e-3, 0.04309, 15, bandwidth=100)])


def chain(sites: int) -> dyn.Device:
    """Return a row of interacting sites with spin, with a lead at each end."""
    names = "abcde"[:sites]
    contact = {"kT": 0.2, "bandwidth": 10}
    leads: dict[str, Any] = {
        lead: {"gamma": {site: 0.5}} | contact for lead, site in (("L", "a"), ("R", names[-1]))
    }
    return dyn.site_device(
        {name: {"energy": -1 + 0.1 * n, "U": 4} for n, name in enumerate(names)},
        leads,
        [{"between": list(pair), "hopping": 0.7} for pair in pairwise(names)],
        spin=True,
        bias=dyn.Step(0, 3),
    )


def molecule() -> dyn.Device:
    return vibrating_molecule(0.5, 1, 1.5, 0.05, 0.1, bandwidth=10, bias=3, levels=40)
