"""Every way of storing the hierarchy against the rule itself, on plain matrices."""

from itertools import combinations, product

import numpy as np
import pytest
import qutip

import dynamics as dyn
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy import rule
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.two_tiers import resolvent
from dynamics.hierarchy.two_tiers.equations import TwoTiers
from dynamics.methods import BORN, METHODS, SCBA
from models import anderson, double_dot, vibrating_molecule
from tests.support import random_device


def noisy_pair(bandwidth):
    """Complex couplings, and jump operators that dephase, relax and break the charge."""
    device = random_device(2, U=2, bandwidth=bandwidth, bias=1.5)
    a, b = device.orbitals.values()
    c_ops = [0.5 * a.dag() * a, (0.3 + 0.2j) * a.dag() * b, 0.2 * a * b]
    return dyn.Device(device.H(), device.leads, c_ops=c_ops)


def flipping_dot():
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    H = -up.dag() * up + 3 * up.dag() * up * down.dag() * down
    lead = dyn.Lead("L", [up, down], [0.6, 0.3], 2.0, 0.5, bandwidth=2)
    return dyn.Device(H, [lead], c_ops=[0.4 * up.dag() * down, 0.3 * down.dag() * up])


DEVICES = {
    "anderson": lambda: anderson(-1, 3, (0.6, 0.4), (1, 3), bandwidth=2, bias=2, zeeman=0.2),
    "complex": lambda: random_device(1, U=2, bandwidth=2, bias=2.0),
    "wide": lambda: random_device(1, U=2, bias=2.0),
    "vibrating": lambda: vibrating_molecule(0.2, 1, 0.5, 0.4, 1.0, bandwidth=2, bias=2, levels=6),
    "noisy": lambda: noisy_pair(2),
    "noisy and wide": lambda: noisy_pair(None),
    "flipping": flipping_dot,
}


def equations_of(device, method, shortcuts, frozen=True, nodes=2):
    """On the first `nodes` of a rough grid: the equations hold for any modes."""
    snapshot = Snapshot(device, 0.0)
    backend = Backends([snapshot], 4, shortcuts=shortcuts)[METHODS[method]]
    grids = [
        type(g)(g.nodes[:nodes], g.filled[:nodes], g.empty[:nodes], g.band, g.kT)
        for g in pole_grids(snapshot, backend.space.scales([snapshot]), 1e-2)
    ]
    modes = Modes(grids, device.channel_lead)
    return backend, backend.builder(modes, 1e-11)(snapshot, frozen)


def as_matrices(equations, y, dimension):
    """{S: φ_S}, with the mode k = family·nodes + node."""
    nodes, found = equations.modes.count, {}
    if isinstance(equations, TwoTiers):
        families = equations.frame.sectors.families
        for n, (tier, values) in enumerate(
            zip(equations.frame.sectors.tiers, equations.generator.split(y), strict=True)
        ):
            for label, key in enumerate(product(range(families), repeat=n)):
                own = tier.label == label
                for place, chosen in enumerate(product(range(nodes), repeat=n)):
                    S = tuple(f * nodes + k for f, k in zip(key, chosen, strict=True))
                    found[S] = np.zeros((dimension, dimension), complex)
                    found[S][tier.row[own], tier.column[own]] = values.reshape(tier.size, -1)[
                        own, place
                    ]
        return found
    groups = equations.states.storage.groups
    for index, axes in enumerate(groups.axes):
        each = [combinations(range(f * nodes, (f + 1) * nodes), count) for f, count in axes]
        for values, parts in zip(
            equations.states.storage.group(y, index), product(*each), strict=True
        ):
            found[sum(parts, ())] = matrix = np.zeros((dimension, dimension), complex)
            matrix[groups.sectors[groups.sector[index]].elements] = values
    return found


def random_state(equations, seed=0):
    y = (
        np.random.default_rng(seed).normal(size=2 * equations.coordinates.size).view(complex)
        * equations.coordinates.scale
    )
    if isinstance(equations, TwoTiers) and equations.frame.sectors.exchange:
        pairs = equations.generator.split(y)[2]
        pairs -= pairs[equations.frame.sectors.swapped].transpose(0, 2, 1)
    return y


def assert_follows_the_rule(backend, equations, odd=False):
    snapshot, modes = equations.snapshot, equations.modes
    d = snapshot.channel_operators
    D = np.concatenate([d.conj().transpose(0, 2, 1), d])
    columns = (x.ravel() for x in (modes.decay(snapshot.mu), modes.left, modes.right))
    plain = [rule.Mode(*x) for x in zip(np.repeat(D, modes.count, axis=0), *columns, strict=True)]
    y = random_state(equations)
    phi = as_matrices(equations, y, backend.space.dimension)
    change = equations.coordinates.leave(equations.derivative(equations.coordinates.enter(y)))
    extra = {"jumps": snapshot.jumps, "wide": D[modes.flat > 0], "odd": odd}
    truncation = rule.Truncation.of(BORN if odd and backend.method is SCBA else backend.method)
    nothing = np.zeros_like(snapshot.H)
    for S, ours in as_matrices(equations, change, backend.space.dimension).items():
        if not truncation.exchange or list(S) == sorted(set(S)):
            given = (lambda S: phi.get(S, nothing)), snapshot.H, plain, truncation
            assert np.abs(rule.derivative(S, *given, **extra) - ours).max() < 1e-10, S


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("method", ["born", "scba", "heom2"])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_the_low_tiers_follow_the_rule(name, method, shortcuts):
    # Frozen, 'born' has its rates corrected, which the rule knows nothing of.
    for frozen in {False, method != "born"}:
        assert_follows_the_rule(*equations_of(DEVICES[name](), method, shortcuts, frozen))


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(("method", "frozen"), [("heom3", False), ("heom4", True)])
def test_the_deep_tiers_follow_the_rule(name, method, frozen):
    assert_follows_the_rule(*equations_of(DEVICES[name](), method, None, frozen))


@pytest.mark.parametrize("name", ["anderson", "noisy and wide"])
@pytest.mark.parametrize(
    ("method", "shortcuts"), [("scba", True), ("scba", False), ("heom2", True), ("heom3", False)]
)
def test_odd_parity_follows_the_rule(name, method, shortcuts):
    device = DEVICES[name]()
    backend, even = equations_of(device, method, shortcuts)
    creator = device.hamiltonian.annihilators[0].conj().T
    odd = backend.odd_problem(creator, even, random_state(even)).equations
    assert_follows_the_rule(backend, odd, odd=True)


@pytest.mark.parametrize("name", ["complex", "wide", "noisy", "noisy and wide", "flipping"])
@pytest.mark.parametrize(
    ("method", "shortcuts", "direct"),
    [
        *(
            (method, way, 0)
            for method in ("markov", "born", "scba", "heom2")
            for way in (True, False)
        ),
        ("heom2", True, 10**6),
        ("heom3", False, 0),
        ("heom4", False, 0),
    ],
)
def test_resolvents_invert_the_generator(name, method, shortcuts, direct, monkeypatch):
    monkeypatch.setattr(resolvent, "DIRECT_UNKNOWNS", direct)
    _, equations = equations_of(DEVICES[name](), method, shortcuts, nodes=3)
    y = random_state(equations)
    for shift in (0.7, 0.2 + 1.5j, 0.0):
        b = shift * y - equations.derivative(y)
        x = equations.resolvent(shift)(b)
        assert np.abs(shift * x - equations.derivative(x) - b).max() < 1e-8 * np.abs(b).max()
    packed = equations.packed
    z = packed.pack(packed.unpack(packed.pack(y)))
    change = packed.derivative(z)
    assert np.abs(packed.unpack(change) - equations.derivative(packed.unpack(z))).max() < 1e-9
    assert np.abs(packed.resolvent(0.7)(0.7 * z - change) - z).max() < 1e-7


def test_only_the_sectors_are_kept():
    dot = anderson(-2, 6, 0.5, 0.1, 20)
    rho, first, second = equations_of(dot, "scba", None)[0].sectors.tiers
    assert rho.size == 4
    assert set(np.bincount(first.label)) == {2}
    assert set(np.bincount(second.label)) <= {0, 1, 4}
    for device in (dot, double_dot(-1, 0.5, 4, 0.5, 0.1, 20)):
        backend, deep = equations_of(device, "heom4", None, nodes=3)
        assert backend.unknowns(deep.modes) == deep.coordinates.size
    assert equations_of(dot, "heom4", None, nodes=4)[1].coordinates.size == pytest.approx(
        44_000, rel=0.02
    )
