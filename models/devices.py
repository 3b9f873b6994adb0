"""Devices between the leads "L" at μ = +bias/2 and "R" at μ = −bias/2.

`gamma`, `kT` and `bandwidth` take a pair (L, R), or one value for both; without `bandwidth` the
bands are wide. Energies, hoppings, `gamma` and `bias` may be waveforms or functions of time.
"""

from typing import Any

import numpy as np

from dynamics import Device, InputError, site_device


def resonant_level(
    energy: Any,
    gamma: Any,
    kT: Any,
    bandwidth: Any = None,
    bias: Any = 0.0,
    units: str | None = None,
) -> Device:
    """H = ε a†a, with the orbital "dot"."""
    leads = _leads("dot", "dot", gamma, kT, bandwidth)
    return site_device({"dot": {"energy": energy}}, leads, bias=bias, units=units)


def anderson(
    energy: Any,
    U: Any,
    gamma: Any,
    kT: Any,
    bandwidth: Any = None,
    bias: Any = 0.0,
    zeeman: Any = 0.0,
    units: str | None = None,
) -> Device:
    """H = Σ (ε ± zeeman) n_s + U n↑n↓, with the orbitals "dot_up" and "dot_down"."""
    sites = {"dot": {"energy": energy, "U": U, "zeeman": zeeman}}
    leads = _leads("dot", "dot", gamma, kT, bandwidth)
    return site_device(sites, leads, spin=True, bias=bias, units=units)


def double_dot(
    energy: Any,
    hopping: Any,
    U: Any,
    gamma: Any,
    kT: Any,
    bandwidth: Any = None,
    bias: Any = 0.0,
    interdot_U: Any = 0.0,
    spin: bool = True,
    units: str | None = None,
) -> Device:
    """The sites "a" (at L) and "b" (at R) in series; `energy` and `U` may be pairs (a, b)."""
    sites = {
        name: {"energy": level, "U": repulsion}
        for name, level, repulsion in zip("ab", _pair("energy", energy), _pair("U", U), strict=True)
    }
    bond = {"between": ["a", "b"], "hopping": hopping, "U": interdot_U}
    leads = _leads("a", "b", gamma, kT, bandwidth)
    return site_device(sites, leads, [bond], spin=spin, bias=bias, units=units)


def flux_ring(
    energy: Any,
    hopping: Any,
    flux: float,
    gamma: Any,
    kT: Any,
    bandwidth: Any = None,
    bias: Any = 0.0,
    U: Any = 0.0,
    units: str | None = None,
) -> Device:
    """Spinless sites "a" (at L), "b" (at R) and "c" in a ring around `flux`, in units of h/e.

    `energy` is one value or three, and `U` repels each pair of sites.
    """
    levels = energy if isinstance(energy, list | tuple | np.ndarray) else [energy] * 3
    if len(levels) != 3:
        raise InputError(f"energy must be one value or three, not {len(levels)}.")
    sites = {name: {"energy": level} for name, level in zip("abc", levels, strict=True)}
    bond = {"hopping": hopping, "phase": 2 * np.pi * flux / 3, "U": U}
    bonds = [{"between": list(pair), **bond} for pair in ("ab", "bc", "ca")]
    leads = _leads("a", "b", gamma, kT, bandwidth)
    return site_device(sites, leads, bonds, bias=bias, units=units)


def vibrating_molecule(
    energy: Any,
    frequency: Any,
    coupling: Any,
    gamma: Any,
    kT: Any,
    bandwidth: Any = None,
    bias: Any = 0.0,
    levels: int | None = None,
    damping: Any = 0.0,
    units: str | None = None,
) -> Device:
    """H = ε n + frequency·b†b + coupling·n (b + b†), with the orbital "dot" as the first factor.

    The vibration is cut to `levels` Fock states. By default it gets as many states as its coupling,
    bias and temperature need, in a smaller basis if the coupling is strong. Results warn if the top
    ones matter. The device's `vibration` and `quanta` are b and b†b in either basis.

    With `damping`, the vibration's energy relaxes at that rate to the leads' mean temperature.
    """
    from models.molecule import Molecule  # it imports QuTiP, which takes a second

    level = resonant_level(energy, gamma, kT, bandwidth, bias, units)
    return Molecule(level, frequency, coupling, damping, levels)


def _leads(left: str, right: str, gamma: Any, kT: Any, bandwidth: Any) -> dict[str, Any]:
    columns = _pair("gamma", gamma), _pair("kT", kT), _pair("bandwidth", bandwidth)
    return {
        name: {"gamma": {site: width}, "kT": temperature}
        | ({} if band is None else {"bandwidth": band})
        for name, site, width, temperature, band in zip("LR", (left, right), *columns, strict=True)
    }


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple | np.ndarray):
        return value, value
    if len(value) != 2:
        raise InputError(f"{name} must be one value or a pair, not {len(value)} values.")
    return value[0], value[1]
