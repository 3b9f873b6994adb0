"""The benchmark quench with QuTiP's `HEOMSolver`, by the fastest route that we know.

It relaxes in time instead of calling `steady_state()`, steps with `tsit5`, and finds the auxiliary
operators that carry the current once. Its settings are the cheapest found that stay within 1e-3.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.core.environment import LorentzianEnvironment
from qutip.solver.heom import HEOMSolver

import dynamics as dyn
from dynamics.arrays import Array
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy.deep import qutip_baths
from dynamics.propagation.protocol import Protocol

PADE_TERMS = 12
OUR_ACCURACY = 2e-3
OPTIONS = {"method": "tsit5", "nsteps": 10**7, "rtol": 1e-4, "atol": 1e-6, "progress_bar": False}


def with_pade(device: dyn.Device, times: Array) -> Callable[[], Array]:
    def baths(t: float) -> list[Any]:
        found = []
        for lead in device.leads:
            gamma, width = lead.modulation[0](t), lead.band.width  # type: ignore[union-attr]
            environment = LorentzianEnvironment(lead.kT, lead.mu(t), gamma, width)
            fit = environment.approx_by_pade(PADE_TERMS, tag=lead.name)
            found += [(fit, a.to("csr")) for a in device.orbitals.values()]
        return found

    return lambda: _left_current(device.H().to("csr"), baths, times, relaxation=9.0)


def with_our_exponents(device: dyn.Device, times: Array) -> Callable[[], Array]:
    """The fit is made here, outside QuTiP's time."""
    protocol = Protocol(device, times, "heom2")
    modes = Modes(pole_grids(protocol.before, protocol.scales, OUR_ACCURACY), device.channel_lead)
    return lambda: _left_current(
        device.H().to("csr"),
        lambda t: qutip_baths(Snapshot(device, t), modes),
        times,
        relaxation=13.0,
    )


def _left_current(
    H: Any, baths: Callable[[float], list[Any]], times: Array, relaxation: float
) -> Array:
    guess = qutip.Qobj(np.diag([0, 0.5, 0.5, 0]), dims=H.dims)
    resting = HEOMSolver(H, baths(-1.0), max_depth=2, options=OPTIONS | {"store_ados": True})
    start = resting.run(guess, [0, relaxation]).ado_states[-1]
    solver = HEOMSolver(H, baths(0.0), max_depth=2, options=OPTIONS | {"store_states": False})
    labels = solver.ados.filter(level=1, tags=["L"])
    exponents = [solver.ados.exps(label)[0] for label in labels]
    rows = [solver.ados.idx(label) for label in labels]
    weights = np.array(
        [
            1j * e.Q.full().T if e.type == e.types["+"] else -1j * e.Q.full().conj()
            for e in exponents
        ]
    )

    def current(t: float, state: Any) -> float:
        # Reading the array directly spares QuTiP a Qobj for each auxiliary operator.
        return np.sum(weights * state._ado_state[rows].transpose(0, 2, 1)).real

    return np.real(solver.run(start, times, e_ops=[current]).expect[0])
