"""SCBA's propagator U(ω), as the paper writes it."""

from typing import Any

import numpy as np

from dynamics import checks
from dynamics.device.device import Device, check_device
from dynamics.errors import InputError
from dynamics.grids.continuum import Continuum
from dynamics.hierarchy.blocks import Symmetry
from dynamics.hierarchy.fock import FockSpace
from dynamics.hierarchy.rule import Truncation
from dynamics.hierarchy.two_tiers.operators import SystemOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.limits import require_memory
from dynamics.stationary.state import settled_snapshot


def propagator(device: Device, omega: Any, at: float | None = None) -> list[Any]:
    """Return SCBA's propagator U(ω) = [i(L − ω) + Σ(ω)]⁻¹, where L = [H, ·].

    This is Eq. (13) of Jin et al., J. Chem. Phys. 140, 244111 (2014), and Σ(ω) is its Eq. (14). It
    acts on operators of odd fermion parity, such as a†ρ, and gives zero on even ones.

    Args:
        device: the system and its leads, with no jump operators.
        omega: the energies, in the device's unit.
        at: a time at which all waveforms are frozen. By default their final values are taken.

    Returns:
        A list with a QuTiP superoperator for each energy, in units of one over the energy.

    Example:
        >>> import dynamics as dyn
        >>> from models import resonant_level
        >>> level = resonant_level(energy=0, gamma=0.5, kT=0.1)
        >>> (U,) = dyn.propagator(level, [0])
        >>> a = level.orbitals["dot"]
        >>> print(f"{(a * U(a.dag())).tr().real:.3f}")  # i G^r(0) = 2/(Γ_L + Γ_R)
        2.000
    """
    import qutip

    snapshot = settled_snapshot(check_device(device), at)
    omega = checks.axis("omega", omega)
    if device.is_dissipative:
        raise InputError("U(ω) has no jump operators. Remove them, or use spectral_function.")
    parity, dims = device.hamiltonian.parity, device.hamiltonian.dims
    size = parity.size
    space = FockSpace([snapshot], None, 1)
    require_memory(16.0 * (omega.size + 4) * size**4, "U(ω) in full", "Ask for fewer energies.")
    blocks, even = space.blocks, space.symmetry
    odd = Symmetry(
        blocks, even.channels, even.jumps, {None: blocks.coarse(parity[:, None] != parity)}, 1
    )
    sectors = Sectors(odd, Truncation(1), odd=True)
    frame = SystemOperators(sectors, space.operators(snapshot), True)
    continuum = Continuum(snapshot, 1e-6)
    top = sectors.tiers[0]
    stacked = top.column * size + top.row  # QuTiP stacks the columns of an operator
    inward = frame.rotate(0, np.eye(top.size, dtype=complex), True)
    operators = []
    for energy in omega:
        response = continuum.sums(sectors.newest[0], frame.bohr[1] - energy)
        solved = frame.top(-1j * energy, response).solve(inward)
        full = np.zeros((size**2, size**2), dtype=complex)
        full[np.ix_(stacked, stacked)] = frame.rotate(0, solved, False)
        operators.append(qutip.Qobj(full, dims=[[dims, dims], [dims, dims]], superrep="super"))
    return operators
