"""Our equations against QuTiP's `HEOMSolver`, on the same exponents."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from benchmarks.qutip_route import our_baths
from qutip.solver.heom import HEOMSolver
from scipy.integrate import solve_ivp

import dynamics as dyn
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.methods import METHODS
from dynamics.solvers.evolve import EvolveJob
from models import anderson, resonant_level, vibrating_molecule
from tests.hierarchy.test_rule import equations_of, noisy_pair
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
    "noisy": lambda: noisy_pair(2),
    "vibrating": lambda: vibrating_molecule(0.2, 1, 0.5, 0.4, 1.0, bandwidth=2, bias=2, levels=3),
}
LOW = [(1, "solve_ivp"), (2, "solve_ivp"), (2, "auto")]


def qutip_current(state, lead):
    total = 0
    for label in state.filter(level=1, tags=[lead]):
        (exponent,) = state.exps(label)
        adds = exponent.type == exponent.types["+"]
        operator = exponent.Q if adds else -exponent.Q.dag()
        total += 1j * (operator * state.extract(label)).tr()
    return total.real


def generator(device):
    c_ops = [qutip.Qobj(c, dims=device.H().dims) for c in Snapshot(device, 0.0).jumps]
    return qutip.liouvillian(device.H(), c_ops) if c_ops else device.H()


OPTIONS = {"atol": 1e-13, "rtol": 1e-11, "progress_bar": False, "method": "vern9"}


@pytest.mark.parametrize(
    ("name", "depth", "integrator"),
    [
        *((name, depth, way) for name in DEVICES for depth, way in LOW),
        ("complex", 3, "solve_ivp"),
        ("complex", 4, "auto"),
        ("paired", 4, "auto"),
        ("anderson", 3, "auto"),
        ("noisy", 3, "auto"),
    ],
)
def test_same_exponents_give_the_same_run(name, depth, integrator):
    device, method = DEVICES[name](), "born" if depth == 1 else f"heom{depth}"
    question = EvolveJob(
        device, TIMES, method, "empty", tolerance=1e-2, integrator=integrator
    ).question
    grids = [
        replace(g, nodes=g.nodes[:kept], filled=g.filled[:kept], empty=g.empty[:kept])
        for g in question.grids(0.05)
        for kept in [None if depth < 3 else 1 if name in ("complex", "noisy") and depth == 4 else 2]
    ]
    question.grids = lambda _: grids
    ours = question.solve(question.resolution(METHODS[method], 0.05, 1e-9), "").values["trace"]

    baths = our_baths(question.protocol.final, Modes(grids, device.channel_lead))
    solver = HEOMSolver(generator(device), baths, depth, options=OPTIONS | {"store_ados": True})
    theirs = solver.run(qutip.Qobj(question.start, dims=device.H().dims), TIMES)

    leads = len(device.leads)
    currents = [[qutip_current(s, lead) for lead in device.lead_names] for s in theirs.ado_states]
    assert np.abs(ours[:, :leads] - currents).max() < 1e-8
    states = [state.full() for state in theirs.states]
    assert np.abs(question.space.matrices(ours[:, leads:]) - states).max() < 1e-8


@pytest.mark.parametrize(("depth", "nodes"), [(3, 2), (4, 1)])
def test_odd_parity_on_the_same_exponents(depth, nodes):
    device = DEVICES["complex"]()
    backend, even = equations_of(device, f"heom{depth}", None, nodes=nodes)
    a = list(device.orbitals.values())
    rho = qutip.Qobj(np.diag([0.1, 0.2, 0.3, 0.4]), dims=a[0].dims)
    start = even.coordinates.product_state(rho.full()[backend.space.rows, backend.space.columns])
    odd, y, trace = backend.odd_problem(a[0].dag().full(), even, even.coordinates.enter(start))
    ours = solve_ivp(
        lambda t, y: odd.derivative(y), (0, 2), y, "DOP853", TIMES, rtol=1e-11, atol=1e-13
    )

    baths = our_baths(even.snapshot, even.modes)
    solver = HEOMSolver(device.H(), baths, depth, odd_parity=True, options=OPTIONS)
    theirs = solver.run(a[0].dag() * rho + rho * a[0].dag(), TIMES).states
    traces = [trace(y, device.hamiltonian.annihilators) for y in ours.y.T]
    assert (
        np.abs(np.array(traces) - [[(x * state).tr() for x in a] for state in theirs]).max() < 1e-8
    )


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
