"""The standard devices of quantum transport, each between a left and a right lead.

Except for the molecule, each is a call of `dynamics.site_device`. So it can be swept by the keys of
a run file, such as "bias" or "sites.dot.energy".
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
    """Return one spinless level between two leads, with H = ε a†a.

    `energy`, `gamma` and `bias` may be waveforms or functions of time.

    Args:
        energy: the level ε.
        gamma: the full width Γ that each lead gives the level. One value is per lead, so that
            the total width is twice that. A pair is (Γ_L, Γ_R).
        kT: the temperature of the leads as an energy, or a pair (L, R). It may be 0.
        bandwidth: the half width W of each lead's Lorentzian band, or a pair (L, R). Without it the
            bands are infinitely wide.
        bias: the voltage V, which puts the leads "L" and "R" at μ = +V/2 and μ = −V/2.
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.

    Returns:
        A device with the orbital "dot".

    Example:
        >>> import dynamics as dyn
        >>> level = resonant_level(energy=0, gamma=0.5, kT=0.1, bias=1000)
        >>> print(f"{dyn.steady_state(level, 'exact').current['L']:.2f}")  # Γ_L Γ_R/(Γ_L + Γ_R)
        0.25
    """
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
    """Return an Anderson dot between two leads: one level with spin and a Coulomb repulsion.

        H = (ε + zeeman) n↑ + (ε − zeeman) n↓ + U n↑ n↓

    This is Eq. (22) of Jin et al., J. Chem. Phys. 140, 244111 (2014). `energy`, `zeeman`, `gamma`
    and `bias` may be waveforms or functions of time.

    Args:
        energy: the level ε. The dot is symmetric between electrons and holes at ε = −U/2.
        U: the repulsion between two electrons on the dot.
        gamma: the full width Γ that each lead gives the level. One value is per lead, so that
            the total width is twice that. A pair is (Γ_L, Γ_R).
        kT: the temperature of the leads as an energy, or a pair (L, R). It may be 0.
        bandwidth: the half width W of each lead's Lorentzian band, or a pair (L, R). Without it the
            bands are infinitely wide.
        bias: the voltage V, which puts the leads "L" and "R" at μ = +V/2 and μ = −V/2.
        zeeman: half of the splitting between the spins.
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.

    Returns:
        A device with the orbitals "dot_up" and "dot_down".

    Example:
        >>> import dynamics as dyn
        >>> dot = anderson(energy=-1, U=3, gamma=0.5, kT=0.5, bandwidth=2, bias=dyn.Step(0, 3))
        >>> run = dyn.evolve(dot, [0, 20], "scba")
        >>> print(f"{run.current['L'][-1]:.3f}")
        0.132
    """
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
    """Return two dots in series, with the site "a" at the left lead and "b" at the right one.

        H = Σ_site (ε N + U n↑ n↓) + hopping Σ_spin (a† b + b† a) + interdot_U N_a N_b

    Here N counts the electrons on a site. `energy`, `hopping`, `gamma` and `bias` may be waveforms
    or functions of time.

    Args:
        energy: the level ε of both sites, or a pair (a, b).
        hopping: the tunnel coupling between the sites.
        U: the repulsion between two electrons on one site, or a pair (a, b). Without spin it is 0.
        gamma: the full width Γ that each lead gives its own site. One value is per lead, so that
            Γ_L = Γ_R = gamma. A pair is (Γ_L, Γ_R).
        kT: the temperature of the leads as an energy, or a pair (L, R). It may be 0.
        bandwidth: the half width W of each lead's Lorentzian band, or a pair (L, R). Without it the
            bands are infinitely wide.
        bias: the voltage V, which puts the leads "L" and "R" at μ = +V/2 and μ = −V/2.
        interdot_U: the repulsion between an electron on one site and an electron on the other.
        spin: whether the electrons have spin.
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.

    Returns:
        A device with the orbitals "a_up", "a_down", "b_up" and "b_down", or "a" and "b".

    Example:
        >>> import dynamics as dyn
        >>> pair = double_dot((0.2, -0.2), hopping=0.5, U=0, gamma=0.2, kT=0.3, bias=2, spin=False)
        >>> list(dyn.steady_state(pair, "born").occupation)
        ['a', 'b']
    """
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
    """Return three spinless sites in a ring around a magnetic flux, an Aharonov–Bohm device.

    The site "a" touches the left lead and "b" the right one, so an electron can pass directly or by
    way of "c". The bonds ab, bc and ca each add hopping·e^{2πi·flux/3} a†_first a_second + h.c. to
    H. `energy`, `hopping`, `gamma` and `bias` may be waveforms or functions of time.

    Args:
        energy: the level of all sites, or three values (a, b, c).
        hopping: the tunnel coupling on each bond.
        flux: the flux through the ring, in units of h/e.
        gamma: the full width Γ that each lead gives its own site. One value is per lead, so that
            Γ_L = Γ_R = gamma. A pair is (Γ_L, Γ_R).
        kT: the temperature of the leads as an energy, or a pair (L, R). It may be 0.
        bandwidth: the half width W of each lead's Lorentzian band, or a pair (L, R). Without it the
            bands are infinitely wide.
        bias: the voltage V, which puts the leads "L" and "R" at μ = +V/2 and μ = −V/2.
        U: the repulsion between electrons on any two of the sites.
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.

    Returns:
        A device with the orbitals "a", "b" and "c".

    Example:
        >>> import dynamics as dyn
        >>> rings = [flux_ring(0, 1, flux, gamma=0.5, kT=0.2, bias=1) for flux in (0.1, 1.1)]
        >>> first, second = (dyn.steady_state(ring, "exact").current["L"] for ring in rings)
        >>> print(f"{second / first:.3f}")  # One more flux quantum changes nothing.
        1.000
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
    """Return a spinless level that is coupled to one vibration: the Anderson–Holstein model.

        H = ε n + frequency b†b + coupling n (b + b†)

    `energy`, `gamma` and `bias` may be waveforms or functions of time.

    Args:
        energy: the bare level ε. The vibration lowers it by coupling²/frequency.
        frequency: the energy ħω of one quantum of the vibration.
        coupling: the energy λ that couples the level's charge to the vibration.
        gamma: the full width Γ that each lead gives the level. One value is per lead, so that
            the total width is twice that. A pair is (Γ_L, Γ_R).
        kT: the temperature of the leads as an energy, or a pair (L, R). It may be 0.
        bandwidth: the half width W of each lead's Lorentzian band, or a pair (L, R). Without it the
            bands are infinitely wide.
        bias: the voltage V, which puts the leads "L" and "R" at μ = +V/2 and μ = −V/2.
        levels: how many Fock states of the vibration are kept. By default it gets as many states
            as its coupling, bias and temperature need, in a smaller basis if the coupling is
            strong. Results warn if the highest ones matter.
        damping: the rate at which the vibration's energy relaxes to the leads' mean temperature.
        units: the unit of all bare energies, such as "meV". Times are then in ps and currents in
            nA, and a value can be text such as "50 mK". Without it, ħ = e = k_B = 1.

    Returns:
        A device with the orbital "dot", whose states are the level's times the vibration's. Its
        `vibration` and `quanta` are b and b†b as QuTiP operators, in whichever basis was chosen.

    Example:
        >>> molecule = vibrating_molecule(0.5, 1, coupling=0.5, gamma=0.05, kT=0.1, levels=8)
        >>> molecule.quanta.dims
        [[2, 8], [2, 8]]
    """
    from models.molecule import Molecule  # It imports QuTiP, which takes a second.

    level = resonant_level(energy, gamma, kT, bandwidth, bias, units)
    return Molecule(level, frequency, coupling, damping, levels)


def _leads(left: str, right: str, gamma: Any, kT: Any, bandwidth: Any) -> dict[str, Any]:
    """Return the run-file keys of the leads "L" and "R", at the sites `left` and `right`."""
    widths = _pair("gamma", gamma)
    temperatures = _pair("kT", kT)
    bandwidths = _pair("bandwidth", bandwidth)
    leads = {}
    for side, (name, site) in enumerate([("L", left), ("R", right)]):
        leads[name] = {"gamma": {site: widths[side]}, "kT": temperatures[side]}
        if bandwidths[side] is not None:
            leads[name]["bandwidth"] = bandwidths[side]
    return leads


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return the argument `name` as a pair. A single value stands for both."""
    if not isinstance(value, list | tuple | np.ndarray):
        return value, value
    if len(value) != 2:
        raise InputError(f"{name} must be one value or a pair, not {len(value)} values.")
    return value[0], value[1]
