"""The hierarchy in mixed modes, against the rule and against the same hierarchy on poles."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynamics as dyn
from dynamics.accuracy.cuts import planned_cuts
from dynamics.device.snapshot import Snapshot
from dynamics.grids.balancing import Poles, parallel_channels
from dynamics.grids.basis import Basis, Closure, LeadsApart
from dynamics.grids.grid import Modes
from dynamics.hierarchy import rule
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.balanced import resolvent
from dynamics.hierarchy.balanced.backend import CutBackend
from dynamics.hierarchy.balanced.cut import Cut
from dynamics.hierarchy.observables import both_signs
from dynamics.solvers.evolve import EvolveJob
from dynamics.solvers.steady import SteadyJob
from models import anderson, double_dot
from tests.hierarchy.test_rule import DEVICES, equations_of

SYMMETRIC = {"both spins alike": lambda: anderson(-1, 3, (0.6, 0.4), (1, 3), bias=2)}


def complete(device, depth, seed=None, flip=True):
    """Every operator up to a tier, on two poles a channel; with a `seed`, mixed at random."""
    _, poles = equations_of(device, f"heom{depth}", False)
    snapshot, modes, families = poles.snapshot, poles.modes, []
    balanced = Backends([snapshot], 4).balanced()
    balanced.flip = balanced.flip if flip else None
    for channels in parallel_channels([snapshot], balanced.elements.symmetry.steps):
        own = Poles(modes, channels)
        T = np.eye(own.rates.size)
        if seed is not None:
            T = T + 0.4 * np.random.default_rng(seed).normal(size=(len(T), 2 * len(T))).view(
                complex
            )
        families.append(own.mixed(T, np.linalg.inv(T), np.ones(len(T)), False))
    cut = Cut(
        Basis.of(families, modes.lead.size // 2, 1.0, LeadsApart.NOT),
        balanced.elements,
        np.inf,
        depth,
    )
    backend = CutBackend(balanced, cut, {})
    return backend, backend.builder(modes, 1e-11)(snapshot, True), poles


def as_matrices(layout, y):
    cut, elements, found = layout.cut, layout.elements, {}
    for S, sector, places, signs in zip(
        cut.sets.tolist(), cut.sector, *layout.reader(np.arange(len(cut.sets))), strict=True
    ):
        own = elements.sector == sector
        matrix = np.zeros((elements.symmetry.blocks.dimension,) * 2, complex)
        matrix[elements.rows[own], elements.columns[own]] = (y[places] * signs)[: own.sum()]
        found[tuple(k for k in S if k >= 0)] = matrix
    return found


def random_vector(size, seed=0):
    return np.random.default_rng(seed).normal(size=2 * size).view(complex)


def assert_follows_the_rule(equations):
    hierarchy, snapshot = equations.hierarchy, equations.snapshot
    basis, layout, D = hierarchy.basis, hierarchy.layout, both_signs(snapshot.channel_operators)
    G, plain = basis.decay(snapshot.mu), []
    for k, own in enumerate(D[basis.channel]):
        u = np.tensordot(D, own.conj()) / np.vdot(own, own)
        given = u @ basis.left[:, k], u @ basis.right[:, k], u.conj() @ basis.weights[:, k]
        plain.append(rule.Mode(own, G[k, k], *given))
    y = random_vector(equations.coordinates.size)
    phi, nothing = as_matrices(layout, y), np.zeros_like(snapshot.H)
    given = (lambda S: phi.get(S, nothing)), snapshot.H, plain, rule.Truncation(layout.cut.depth)
    more = {"jumps": snapshot.jumps, "wide": D[hierarchy.modes.flat > 0], "odd": hierarchy.odd}
    for S, ours in as_matrices(layout, equations.derivative(y)).items():
        assert np.abs(rule.derivative(S, *given, G=G, **more) - ours).max() < 1e-10, S


@pytest.mark.parametrize("name", DEVICES | SYMMETRIC)
def test_mixed_modes_follow_the_rule(name):
    assert_follows_the_rule(complete((DEVICES | SYMMETRIC)[name](), 3, seed=1)[1])


@pytest.mark.parametrize("name", ["noisy and wide", "both spins alike"])
def test_odd_parity_follows_the_rule(name):
    device = (DEVICES | SYMMETRIC)[name]()
    backend, even, _ = complete(device, 3, seed=1)
    creator = device.hamiltonian.annihilators[0].conj().T
    assert_follows_the_rule(
        backend.odd_problem(creator, even, random_vector(even.coordinates.size))[0]
    )


@pytest.mark.parametrize("name", DEVICES | SYMMETRIC)
@pytest.mark.parametrize(("depth", "seed"), [(2, None), (3, 2), (4, 3)])
def test_a_complete_hierarchy_is_that_of_the_poles_in_any_basis(name, depth, seed):
    backend, ours, theirs = complete((DEVICES | SYMMETRIC)[name](), depth, seed)
    leads = len(ours.snapshot.mu)
    found, expected = (x.observe(x.steady(1e-9)) for x in (ours, theirs))
    assert found[leads:] == pytest.approx(expected[leads:], abs=1e-8)
    assert ours.coordinates.size == pytest.approx(
        theirs.coordinates.size / (1 + backend.spins_are_alike), rel=0.05
    )
    start = backend.space.mixed
    found, expected = (
        x.observe(x.resolvent(0.4 + 1j)(x.coordinates.enter(x.coordinates.product_state(start))))
        for x in (ours, theirs)
    )
    assert found[leads:] == pytest.approx(expected[leads:], abs=1e-8)
    assert found[:leads].sum() == pytest.approx(expected[:leads].sum(), abs=1e-8)


def cut_equations(question, number, frozen=True):
    step = next(islice(planned_cuts(question), number, None))
    modes = Modes(step.resolution.grids, question.request.device.channel_lead)
    build = step.backend.builder(modes, 1e-10)
    return build(question.snapshot, frozen), build


@pytest.mark.parametrize("name", ["anderson", "wide", "vibrating", "noisy", "both spins alike"])
@pytest.mark.parametrize("direct", [0, 10**9])
def test_resolvents_invert_the_generator(name, direct, monkeypatch):
    monkeypatch.setattr(resolvent, "DIRECT_ENTRIES", direct)
    question = SteadyJob((DEVICES | SYMMETRIC)[name](), "converged", None, None).question
    equations, _ = cut_equations(question, 0 if name == "vibrating" else 2)
    y = random_vector(equations.coordinates.size)
    for shift in (0.7, 0.2 + 1.5j, 0.0):
        b = shift * y - equations.derivative(y)
        x = equations.resolvent(shift)(b)
        assert np.abs(shift * x - equations.derivative(x) - b).max() < 1e-8 * np.abs(b).max()


@pytest.mark.parametrize("weak", [1, 1e-10])
def test_the_generator_at_any_instant_is_a_blend_of_a_few(weak):
    energies, gamma = (dyn.Sine(0, 1, 2), -0.5), (weak * dyn.Sine(0.6, 0.3, 1), weak * 0.4)
    device = double_dot(
        energies, 0.5, 0, gamma, 0.3, bias=dyn.Ramp(0, 2, 3), interdot_U=2, spin=False
    )
    _, build = cut_equations(EvolveJob(device, [0, 1], "converged").question, 0)
    for t in (0.3, 2.0, 7.7):  # the last two lie beyond all that was sampled
        moving, frozen = (build(Snapshot(device, t), x) for x in (False, True))
        y = random_vector(frozen.coordinates.size)
        assert moving.derivative(y) == pytest.approx(frozen.derivative(y), abs=1e-8)
        # The rates of a wide band act on ρ alone, and show there however weak they are.
        rho = frozen.coordinates.product_state(np.array([1.0, 0, 0, 0, 0, 0]))
        assert moving.derivative(rho)[0] == pytest.approx(
            frozen.derivative(rho)[0], rel=1e-4, abs=0
        )
        assert moving.coordinates.unpack(moving.coordinates.pack(y)) == pytest.approx(y, abs=1e-8)


@settings(max_examples=15)
@given(kT=st.floats(1e-3, 1), bias=st.floats(0, 3), bandwidth=st.sampled_from([None, 4.0, 30.0]))
def test_the_modes_and_their_closure_keep_the_kernel_of_the_leads(kT, bias, bandwidth):
    question = SteadyJob(
        anderson(-1, 3, 0.5, kT, bandwidth, bias), "converged", None, None
    ).question
    hierarchy, mu = cut_equations(question, 0)[0].hierarchy, question.snapshot.mu
    basis, modes, s = hierarchy.basis, hierarchy.modes, 0.8
    own, channels = np.flatnonzero(basis.family == 0), list(basis.channels[0])
    closure, G = Closure(basis, mu, s), basis.decay(mu)
    closure.fill(np.bincount(basis.family))
    exact = np.sum((modes.left / (modes.decay(mu) + s))[channels])
    for m in (0, 1, 3, own.size):
        rates = G[:m, :m] + closure.rates[m, :m, :m] + s * np.eye(m)
        left, weights = closure.driving[m, 0, channels, :m], closure.weights[m, channels, :m]
        kernel = weights.sum(axis=0) @ np.linalg.solve(rates, left.sum(axis=0))
        instant = closure.instant[m, 0][np.ix_(channels, channels)].sum()
        assert kernel + instant == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("zeeman", "start", "alike"),
    [
        (0, "steady", True),
        (0, "empty", True),
        (0, ["dot_up"], False),
        (1e-9, "steady", False),
        (dyn.Pulse(0, 1, 1e-6, 0.3), "steady", False),
    ],
)
def test_the_spins_count_as_alike_only_if_they_are(zeeman, start, alike):
    job = EvolveJob(anderson(-1, 3, 0.5, 0.3, zeeman=zeeman), [0, 1], "converged", start)
    assert (job.question.backends.balanced().flip is not None) == alike


def test_half_of_the_state_gives_what_the_whole_does():
    half, whole = (complete(SYMMETRIC["both spins alike"](), 3, 1, x)[1] for x in (True, False))
    assert half.coordinates.size < 0.52 * whole.coordinates.size
    assert half.observe(half.steady(1e-9)) == pytest.approx(whole.observe(whole.steady(1e-9)))
