"""The benchmark jobs with QuTiP's `HEOMSolver`, by the fastest route that we know.

It relaxes in time instead of calling `steady_state()`, steps with `tsit5`, and finds the auxiliary
operators that carry the current once. Its settings are the cheapest found that stay within 1e-3.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core.environment import LorentzianEnvironment
from qutip.solver.heom import FermionicBath, HEOMSolver

import dynamics as dyn
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.solvers.evolve import EvolveJob

PADE_TERMS = 12
OUR_ACCURACY = {2: 2e-3, 4: 3e-3}  # by depth: for 1e-3, and for 1e-2
OPTIONS = {"method": "tsit5", "nsteps": 10**7, "rtol": 1e-4, "atol": 1e-6, "progress_bar": False}


def our_baths(snapshot: Snapshot, modes: Modes) -> list[Any]:
    """A `FermionicBath` for each channel, with our modes as its exponents."""
    rates, channels = modes.decay(snapshot.mu), len(snapshot.channels)
    dims = [snapshot.device.hamiltonian.dims] * 2
    return [
        FermionicBath(
            qutip.Qobj(operator, dims=dims).to("csr"),
            *(x[family] for family in (plus, plus + channels) for x in (modes.left, rates)),
            tag=snapshot.device.lead_names[modes.lead[plus]],
        )
        for plus, operator in enumerate(snapshot.channel_operators)
    ]


def pade_baths(device: dyn.Device, t: float, terms: int) -> list[Any]:
    found = []
    for lead in device.leads:
        gamma, width = lead.modulation[0](t), lead.band.width  # type: ignore[union-attr]
        environment = LorentzianEnvironment(lead.kT, lead.mu(t), gamma, width)
        fit = environment.approx_by_pade(terms, tag=lead.name)
        found += [(fit, device.orbitals[name].to("csr")) for name in lead.operators]
    return found


def with_pade(device: dyn.Device, times: Array) -> Callable[[], Array]:
    baths = partial(pade_baths, device, terms=PADE_TERMS)
    return lambda: _quench(device.H().to("csr"), baths, times, relaxation=9.0, depth=2)


def with_our_exponents(device: dyn.Device, times: Array, depth: int = 2) -> Callable[[], Array]:
    """The fit is made here, outside QuTiP's time."""
    grids = EvolveJob(device, times, "heom2").question.grids(OUR_ACCURACY[depth])
    modes = Modes(grids, device.channel_lead)
    return lambda: _quench(
        device.H().to("csr"), lambda t: our_baths(Snapshot(device, t), modes), times, 13.0, depth
    )


def driven(device: dyn.Device, times: Array, terms: int) -> Callable[[], Array]:
    """From the empty state, with the drive on H."""
    dims = device.H().dims
    (_, constant), *moving = device.hamiltonian.driven_terms() or []

    def run() -> Array:
        H = [qutip.Qobj(constant, dims=dims).to("csr")]
        H += [[qutip.Qobj(x, dims=dims).to("csr"), waveform.__call__] for waveform, x in moving]
        options = OPTIONS | {"store_states": False}
        solver = HEOMSolver(qutip.QobjEvo(H), pade_baths(device, 0.0, terms), 2, options=options)
        return _left_current(solver, qutip.basis(dims[0]).proj(), times)

    return run


def _quench(
    H: Any, baths: Callable[[float], list[Any]], times: Array, relaxation: float, depth: int
) -> Array:
    guess = qutip.Qobj(np.diag([0, 0.5, 0.5, 0]), dims=H.dims)
    resting = HEOMSolver(H, baths(-1.0), max_depth=depth, options=OPTIONS | {"store_ados": True})
    start = resting.run(guess, [0, relaxation]).ado_states[-1]
    solver = HEOMSolver(H, baths(0.0), max_depth=depth, options=OPTIONS | {"store_states": False})
    return _left_current(solver, start, times)


def _left_current(solver: Any, start: Any, times: Array) -> Array:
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
