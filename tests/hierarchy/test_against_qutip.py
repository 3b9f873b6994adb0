"""Our equations against QuTiP's `HEOMSolver`, on the same exponents."""

import numpy as np
import pytest
import qutip
from dynamics.hierarchy.deep import qutip_baths
from qutip.solver.heom import HEOMSolver

import dynamics as dyn
from dynamics.device.device import Snapshot
from dynamics.grids.grid import Modes
from dynamics.propagation.evolution import Evolution
from dynamics.propagation.protocol import Protocol
from models import anderson, resonant_level, vibrating_molecule
from tests.support import distance, random_device

TIMES = np.linspace(0, 2, 5)


def paired_dot():
    """Pairing and a spin flip leave only parity conserved."""
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    mixing = 0.4j * up.dag() * down.dag() + (0.3 + 0.2j) * up.dag() * down
    H = -up.dag() * up - 0.6 * down.dag() * down + 2 * up.dag() * up * down.dag() * down
    lead = dyn.Lead("L", [up, down], [0.6, 0.3], 1.0, 0.5, bandwidth=2)
    return dyn.Device(H + mixing + mixing.dag(), [lead])


DEVICES = {
    "anderson": lambda: anderson(-1, 3, (0.6, 0.4), 1.0, bandwidth=2, bias=2, zeeman=0.2),
    "complex": lambda: random_device(1, U=2, bandwidth=2, bias=2.0),
    "paired": paired_dot,
    "vibrating": lambda: vibrating_molecule(0.2, 1, 0.5, 0.4, 1.0, bandwidth=2, bias=2, levels=3),
}


def qutip_current(state, lead):
    total = 0
    for label in state.filter(level=1, tags=[lead]):
        (exponent,) = state.exps(label)
        adds = exponent.type == exponent.types["+"]
        operator = exponent.Q if adds else -exponent.Q.dag()
        total += 1j * (operator * state.extract(label)).tr()
    return total.real


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(
    ("method", "depth", "integrator"),
    [("born", 1, "solve_ivp"), ("heom2", 2, "solve_ivp"), ("heom2", 2, "auto")],
)
def test_same_exponents_give_the_same_run(name, method, depth, integrator):
    device = DEVICES[name]()
    protocol = Protocol(device, TIMES, method, "empty", tolerance=1e-10, integrator=integrator)
    grids = protocol.grids(0.05)
    evolution = Evolution(protocol, grids, 1e-10, lambda _: None)
    evolution.start_product(protocol.start[protocol.space.rows, protocol.space.columns])
    evolution.run()

    baths = qutip_baths(Snapshot(device, 0.0), Modes(grids, device.channel_lead))
    options = {"atol": 1e-13, "rtol": 1e-11, "store_ados": True, "progress_bar": False}
    solver = HEOMSolver(device.H(), baths, depth, options=options | {"method": "vern9"})
    theirs = solver.run(qutip.Qobj(protocol.start, dims=device.H().dims), TIMES)

    leads = len(device.leads)
    currents = [[qutip_current(s, lead) for lead in device.lead_names] for s in theirs.ado_states]
    assert np.abs(evolution.observed[:, :leads] - currents).max() < 1e-8
    states = [state.full() for state in theirs.states]
    assert np.abs(protocol.space.matrices(evolution.observed[:, leads:]) - states).max() < 1e-8


def test_tier_three_is_exact_without_interactions():
    device = resonant_level(0.5, (0.7, 0.3), 0.5, bandwidth=2, bias=dyn.Pulse(0.5, 3, 1.0))
    both = dyn.compare(device, TIMES, ["heom3", "exact"])
    assert distance(both["heom3"], both["exact"]) < 2e-4


def test_tier_three_against_qutip_with_its_own_pade_terms():
    device = anderson(-1, 3, (0.6, 0.4), 2.0, bandwidth=2, bias=3)
    baths = [
        (
            qutip.LorentzianEnvironment(2.0, mu, gamma, 2).approx_by_pade(2, tag=lead),
            a.to("csr"),
        )
        for lead, mu, gamma in (("L", 1.5, 0.6), ("R", -1.5, 0.4))
        for a in device.orbitals.values()
    ]
    options = {"store_ados": True, "progress_bar": False}
    run = HEOMSolver(device.H(), baths, 3, options=options).run(
        qutip.basis([2, 2], [0, 0]).proj(), TIMES
    )
    expected = [qutip_current(state, "L") for state in run.ado_states]
    ours = dyn.compare(device, TIMES, ["heom2", "heom3"], "empty")
    assert ours["heom3"].current["L"] == pytest.approx(expected, abs=1e-4 * max(expected))
    assert ours["heom2"].current["L"] != pytest.approx(expected, abs=1e-4 * max(expected))


@pytest.mark.parametrize(
    ("device", "reason"),
    [
        (anderson(-1, 3, 0.5, 1.0), "wide-band"),
        (anderson(-1, 3, 0.5, 1.0, bandwidth=2, bias=dyn.Ramp(0, 1, 1)), "ramp"),
    ],
)
def test_what_qutip_cannot_do_is_refused_by_name(device, reason):
    with pytest.raises(dyn.InputError, match=reason):
        dyn.evolve(device, TIMES, "heom3")
