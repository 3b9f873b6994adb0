"""Seeded random devices. Γ_L + Γ_R = 1 sets the unit, and the bias steps up from 0 at t = 0."""

from typing import Any, NamedTuple

import numpy as np

import dynamics as dyn
from models import anderson

MAIN, WEAK, BLOCKADE = range(120), range(1000, 1024), range(2000, 2025)


class Case(NamedTuple):
    device: dyn.Device
    times: Any  # None for the steady state
    is_blocked: bool


def draw(seed: int) -> Case:
    """Even seeds are Anderson dots and odd ones pairs of levels; a third of `MAIN` are quenches."""
    if seed == BLOCKADE[-1]:  # known to be hard: the bias is just too low to flip the spin
        return Case(anderson(-50, 100, 0.2, 1.0, bias=10, zeeman=10), None, True)
    rng = np.random.default_rng(seed)
    low, high = (0.3, 50) if seed in MAIN else (0.02, 0.3) if seed in WEAK else (0.05, 2)
    kT = float(np.exp(-rng.uniform(np.log(low), np.log(high))))
    size = max(1.0, kT)
    U, bias = size * rng.uniform(1.5, 8), size * rng.uniform(0.3, 5)
    energy, zeeman = (
        rng.uniform(-0.8 * U, 0.5 * size),
        size * rng.uniform(0, 0.6) * int(rng.integers(2)),
    )
    share = rng.uniform(0.25, 0.75)
    band = {} if rng.random() < 0.4 else {"bandwidth": size * rng.uniform(5, 20)}
    if seed in BLOCKADE:
        U = size * rng.uniform(60, 150)
        energy, bias = -U * rng.uniform(0.3, 0.7), size * rng.uniform(2, 15)
        zeeman, band = size * rng.uniform(0, 10) * (seed % 3 > 0), {}
    contact, step = {"kT": kT} | band, dyn.Step(0, bias)
    if seed % 2 == 0 or seed in BLOCKADE:
        polarizations = rng.uniform(-0.6, 0.6, 2) * rng.integers(2)
        leads = {
            name: {"gamma": {"dot": width}, "polarization": p} | contact
            for name, width, p in zip("LR", (share, 1 - share), polarizations, strict=True)
        }
        sites = {"dot": {"energy": energy, "U": U, "zeeman": zeeman}}
        device = dyn.site_device(sites, leads, spin=True, bias=step)
    else:
        # In series, or with each lead also reaching the far level.
        across = rng.uniform(0, 0.3) * rng.integers(2)
        leads = {
            "L": {"gamma": {"a": 2 * share * (1 - across), "b": 2 * share * across}} | contact,
            "R": {"gamma": {"a": 2 * (1 - share) * across, "b": 2 * (1 - share) * (1 - across)}}
            | contact,
        }
        sites = {"a": {"energy": energy}, "b": {"energy": energy + size * rng.uniform(-1, 1)}}
        bond = {"between": ["a", "b"], "hopping": rng.uniform(0.3, 1.2), "U": U}
        device = dyn.site_device(sites, leads, [bond], bias=step)
    is_quench = seed in MAIN and (seed % 4 == 1 or seed % 12 == 0)
    return Case(device, np.linspace(0, 10, 41) if is_quench else None, seed in BLOCKADE)
