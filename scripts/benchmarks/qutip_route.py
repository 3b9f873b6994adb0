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
# The accuracy of our fit at each depth, for errors of 1e-3 at depth 2 and of 1e-2 at depth 4.
OUR_ACCURACY = {2: 2e-3, 4: 3e-3}
OPTIONS = {"method": "tsit5", "nsteps": 10**7, "rtol": 1e-4, "atol": 1e-6, "progress_bar": False}


def our_baths(snapshot: Snapshot, modes: Modes) -> list[Any]:
    """Return a `FermionicBath` for each channel of the leads, with our modes as its exponents."""
    rates = modes.decay(snapshot.mu)
    dims = [snapshot.device.hamiltonian.dims] * 2
    baths = []
    # The modes with σ = + of all channels come first, and then those with σ = −.
    for plus, operator in enumerate(snapshot.channel_operators):
        minus = plus + len(snapshot.channels)
        coupling = qutip.Qobj(operator, dims=dims).to("csr")
        exponents = (modes.left[plus], rates[plus], modes.left[minus], rates[minus])
        lead_name = snapshot.device.lead_names[modes.lead[plus]]
        baths.append(FermionicBath(coupling, *exponents, tag=lead_name))
    return baths


def pade_baths(device: dyn.Device, t: float, terms: int) -> list[Any]:
    """Return QuTiP's own Padé expansion of each lead at the time `t`, for each of its orbitals."""
    baths = []
    for lead in device.leads:
        gamma = lead.modulation[0](t)
        width = lead.band.width  # type: ignore[union-attr]
        environment = LorentzianEnvironment(lead.kT, lead.mu(t), gamma, width)
        fit = environment.approx_by_pade(terms, tag=lead.name)
        baths += [(fit, device.orbitals[name].to("csr")) for name in lead.operators]
    return baths


def with_pade(device: dyn.Device, times: Array) -> Callable[[], Array]:
    """Return a function that computes the current of a quench, with QuTiP's Padé exponents."""
    baths = partial(pade_baths, device, terms=PADE_TERMS)
    return lambda: _quench(device.H().to("csr"), baths, times, relaxation=9.0, depth=2)


def with_our_exponents(device: dyn.Device, times: Array, depth: int = 2) -> Callable[[], Array]:
    """Return such a function with our exponents. They are fitted here, outside QuTiP's time."""
    grids = EvolveJob(device, times, "heom2").question.grids(OUR_ACCURACY[depth])
    modes = Modes(grids, device.channel_lead)
    return lambda: _quench(
        device.H().to("csr"), lambda t: our_baths(Snapshot(device, t), modes), times, 13.0, depth
    )


def driven(device: dyn.Device, times: Array, terms: int) -> Callable[[], Array]:
    """Return a function that computes the current from an empty start, with a drive in H."""
    dims = device.H().dims
    (_, constant), *moving = device.hamiltonian.driven_terms() or []

    def run() -> Array:
        H = [qutip.Qobj(constant, dims=dims).to("csr")]
        for waveform, matrix in moving:
            H.append([qutip.Qobj(matrix, dims=dims).to("csr"), waveform.__call__])
        options = OPTIONS | {"store_states": False}
        solver = HEOMSolver(qutip.QobjEvo(H), pade_baths(device, 0.0, terms), 2, options=options)
        return _left_current(solver, qutip.basis(dims[0]).proj(), times)

    return run


def _quench(
    H: Any, baths: Callable[[float], list[Any]], times: Array, relaxation: float, depth: int
) -> Array:
    """Let the dot relax with the `baths` before t = 0, and return its current with those after."""
    guess = qutip.Qobj(np.diag([0, 0.5, 0.5, 0]), dims=H.dims)
    resting = HEOMSolver(H, baths(-1.0), max_depth=depth, options=OPTIONS | {"store_ados": True})
    start = resting.run(guess, [0, relaxation]).ado_states[-1]
    solver = HEOMSolver(H, baths(0.0), max_depth=depth, options=OPTIONS | {"store_states": False})
    return _left_current(solver, start, times)


def _left_current(solver: Any, start: Any, times: Array) -> Array:
    """Run the solver, and return the current that the left lead's first tier carries."""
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
