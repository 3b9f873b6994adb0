"""Seeded random devices. Γ_L + Γ_R = 1 sets the unit, and the bias steps up from 0 at t = 0."""

from typing import Any, NamedTuple, cast

import numpy as np

import dynamics as dyn
from models import anderson, double_dot

MAIN, WEAK, BLOCKADE = range(120), range(1000, 1024), range(2000, 2025)
COLD = range(3000, 3060)
# Smaller sets for the other questions and devices.
OTHERS = {
    name: range(start, start + 12)
    for start, name in zip(
        (*range(4000, 10_000, 1000), 9300, 9600),
        (
            "spectra",
            "cumulants",
            "periodic states",
            "jump operators",
            "double dots",
            "dI/dV",
            "admittance",
            "noise",
        ),
        strict=True,
    )
}
TUNING = 10_000  # added to a seed, it gives one of the same kind that the estimate was tuned on


class Case(NamedTuple):
    device: dyn.Device
    times: Any  # None for the steady state
    is_blocked: bool = False
    kind: str = ""  # one of `OTHERS`, if it is


def draw(seed: int) -> Case:
    """Even seeds are Anderson dots and odd ones pairs of levels; a third of `MAIN` are quenches."""
    rng, number = np.random.default_rng(seed), seed % TUNING
    if number >= COLD.start:
        return _cold(rng, number, next((x for x, own in OTHERS.items() if number in own), ""))
    if seed == BLOCKADE[-1]:  # known to be hard: the bias is just too low to flip the spin
        return Case(anderson(-50, 100, 0.2, 1.0, bias=10, zeeman=10), None, True)
    seed = number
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


def _cold(rng: np.random.Generator, number: int, kind: str) -> Case:
    """Γ/kT from 10 to 1,000 or kT = 0, U up to 8Δ and biases from Γ/100 up; `OTHERS` are milder."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kT = 1 / between(2, 100) if kind else 1 / between(10, 1000) * (number % 5 > 0)
    U, share, bias = rng.uniform(1, 3 if kind else 4), rng.uniform(0.25, 0.75), between(0.01, 2)
    energy, bandwidth = -U * rng.uniform(0.1, 0.9), rng.uniform(4, 20) * rng.integers(2) or None
    dot: dict[str, Any] = {
        "energy": energy,
        "U": U,
        "zeeman": between(0.01, 0.3) * (rng.random() < 0.25),
    }
    contact = {"kT": kT} | ({"bandwidth": bandwidth} if bandwidth else {})
    leads = {
        x: {"gamma": {"dot": g}} | contact for x, g in zip("LR", (share, 1 - share), strict=True)
    }
    is_quench = number % 3 == 1 and kind in ("", "jump operators", "double dots")
    times, drive = np.linspace(0, 30, 61) if is_quench else None, cast(Any, dyn.Step(0, bias))
    if kind == "double dots":
        energies, gamma = (energy, energy + rng.uniform(-0.5, 0.5)), (share, 1 - share)
        given = (rng.uniform(0.2, 1), U, gamma, kT, bandwidth, dyn.Step(0, between(0.3, 3)))
        return Case(
            double_dot(energies, *given, interdot_U=U * rng.uniform(0, 0.4)), times, kind=kind
        )
    if kind == "jump operators":
        dot |= {"spin_flip": between(0.003, 0.3), "dephasing": between(0.003, 0.3)}
    if kind == "periodic states" and number % 2:
        dot["energy"] = dyn.Sine(energy, rng.uniform(0.2, 1), between(0.3, 3))
    elif kind == "periodic states":
        drive = dyn.Sine(bias, rng.uniform(0.2, 2), between(0.3, 3))
    constant = kind == "dI/dV"
    return Case(
        dyn.site_device({"dot": dot}, leads, spin=True, bias=bias if constant else drive),
        times,
        kind=kind,
    )
