"""Each special path against one dense matrix, which is built from the rule and nothing else."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.linalg import expm

import dynamics as dyn
from dynamics.device.snapshot import Snapshot
from dynamics.grids.grid import Modes
from dynamics.grids.poles import pole_grids
from dynamics.hierarchy import rule
from dynamics.hierarchy.backends import Backends
from dynamics.hierarchy.observables import both_signs
from dynamics.methods import METHODS
from dynamics.stationary.batch import Points, by_elimination, by_rates
from models import anderson, double_dot
from tests.hierarchy.test_rule import as_matrices, equations_of, random_state
from tests.support import random_device


class Dense:
    """A on the operators of all sets of modes, each as a full matrix."""

    def __init__(self, snapshot, modes, method):
        truncation, size = rule.Truncation.of(METHODS[method]), len(snapshot.H)
        D = both_signs(snapshot.channel_operators)
        self._D, self._modes, self._size = np.repeat(D, modes.count, axis=0), modes, size
        columns = (x.ravel() for x in (modes.decay(snapshot.mu), modes.left, modes.right))
        plain = [rule.Mode(*x) for x in zip(self._D, *columns, strict=True)]
        every = range(len(plain))
        self.sets = [
            S
            for n in range(truncation.depth + 1)
            for S in (combinations(every, n) if truncation.exchange else product(every, repeat=n))
        ]
        units = np.eye(len(self.sets) * size**2).reshape(-1, len(self.sets), size, size) + 0j
        phi = dict(zip(self.sets, units.swapaxes(0, 1), strict=True)).__getitem__
        rows = [rule.derivative(S, phi, snapshot.H, plain, truncation) for S in self.sets]
        self.A = np.stack(rows, axis=1).reshape(len(units), -1).T

    def vector(self, matrices):
        nothing = np.zeros((self._size,) * 2)
        return np.ravel([matrices.get(S, nothing) for S in self.sets])

    def rho(self, y):
        return y[: self._size**2].reshape(self._size, -1)

    def currents(self, y):
        first = y.reshape(-1, self._size, self._size)[1 : 1 + len(self._D)]
        sign, lead = (np.repeat(x, self._modes.count) for x in (self._modes.sign, self._modes.lead))
        return np.bincount(lead, (1j * sign * np.sum(self._D.conj() * first, axis=(1, 2))).real)

    def steady(self):
        # Damping at a tiny rate picks the state of even parity that a mixed one relaxes to.
        y = self.vector({(): np.eye(self._size)})
        y = np.linalg.solve(1e-11 * np.eye(len(self.A)) - self.A, y)
        return y / self.rho(y).trace()


def pair(U=2.0, bias=1.5, energy=0.3, hopping=0.6, gamma=0.5, kT=0.8):
    return double_dot(
        (energy, -0.4), hopping, 0, (gamma, 0.3), kT, 3, bias, interdot_U=U, spin=False
    )


@pytest.mark.parametrize("method", ["born", "scba", "heom2"])
def test_the_sparse_terms_of_a_drive(method):
    waves = [dyn.Sine(*x) for x in ((1, 2, 0.9), (0.3, 1, 1.3), (0.7, 0.3, 2.1), (0.6, 0.3, 1.7))]
    device = pair(2.0, *waves)
    backend, reference = equations_of(device, method, True, frozen=False)
    driven, t = backend.driven(reference, 0, lambda t: t), 0.77
    coordinates = reference.coordinates
    y = driven.unpack(driven.pack(coordinates.unpack(coordinates.pack(random_state(reference)))))
    z = driven.pack(y)
    change = driven.unpack(driven.remainder(t, z) - driven.decay * z)
    dense = Dense(Snapshot(device, t), reference.modes, method)
    state, ours = (dense.vector(as_matrices(reference, x, 4)) for x in (y, change))
    assert ours == pytest.approx(dense.A @ state, abs=1e-10)


@pytest.mark.parametrize("method", ["scba", "heom2"])
def test_a_batch_of_steady_states_and_their_slopes(method):
    biases, shares, step = np.array([-1.0, 2.5]), np.array([0.5, -0.5]), 1e-2
    backend, equations = equations_of(pair(), method, True)
    energies = np.tile(equations.frame.operators.energies, (2, 1))
    points = Points(energies, np.outer(biases, shares), np.tile(shares, (2, 1)))
    rows, _ = by_elimination(equations.frame, equations.modes, points)
    for row, bias in zip(rows, biases, strict=True):
        below, at, above = (
            Dense(Snapshot(pair(bias=bias + x), 0.0), equations.modes, method)
            for x in (-step, 0, step)
        )
        y = at.steady()
        assert row[:2] == pytest.approx(at.currents(y), abs=1e-8)
        assert backend.space.matrices(row[2:-2]) == pytest.approx(at.rho(y), abs=1e-8)
        slope = (above.currents(above.steady()) - below.currents(below.steady())) / (2 * step)
        assert row[-2:] == pytest.approx(slope, abs=1e-6)


def on_a_fine_grid(device, method, shortcuts):
    """The true rates differ from those of a grid by its error."""
    snapshot = Snapshot(device, 0.0)
    backend = Backends([snapshot], 1, shortcuts=shortcuts)[METHODS[method]]
    modes = Modes(pole_grids(snapshot, backend.space.scales([snapshot]), 1e-8), device.channel_lead)
    return (
        backend.space,
        backend.builder(modes, 1e-11)(snapshot, True),
        Dense(snapshot, modes, "born"),
    )


def test_a_batch_of_rate_equations():
    device = anderson(-1, 3, (0.6, 0.4), 0.8, 3, 2.0, zeeman=0.2)
    space, equations, dense = on_a_fine_grid(device, "born", True)
    mu = equations.snapshot.mu[None]
    points = Points(equations.frame.operators.energies[None], mu, 0 * mu)
    row, y = by_rates(equations.frame, equations.modes, points, 1e-3)[0], dense.steady()
    assert row[:2] == pytest.approx(dense.currents(y), abs=1e-6)
    assert space.matrices(row[2:-2]) == pytest.approx(dense.rho(y), abs=1e-6)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_markov_is_the_first_tier_at_rest(shortcuts):
    space, equations, dense = on_a_fine_grid(pair(), "markov", shortcuts)
    A, top = dense.A, space.dimension**2
    redfield = A[:top, :top] - A[:top, top:] @ np.linalg.solve(A[top:, top:], A[top:, :top])
    rho = random_state(equations)
    expected = dense.rho(redfield @ space.matrices(rho).ravel())
    assert space.matrices(equations.derivative(rho)) == pytest.approx(expected, abs=1e-6)


def test_one_particle_averages_follow_the_second_tier():
    device, t = pair(U=0), 1.3
    backend, equations = equations_of(device, "exact", None)
    rest = equations.steady(1e-9)
    start = equations.coordinates.product_state(np.zeros(4))
    ours = equations.observe(rest + backend.propagator(equations)(t)(start - rest))
    dense = Dense(Snapshot(device, 0.0), equations_of(device, "heom2", True)[1].modes, "heom2")
    y = expm(t * dense.A) @ dense.vector({(): np.diag([1, 0, 0, 0])})
    a = device.hamiltonian.annihilators
    assert ours[:2] == pytest.approx(dense.currents(y), abs=1e-10)
    assert ours[2:] == pytest.approx(
        np.einsum("mij,nij->mn", a @ dense.rho(y), a).ravel(), abs=1e-10
    )


def test_a_saved_first_tier_moves_to_the_general_back_end():
    device = random_device(1, U=2, bandwidth=2, bias=2.0)
    listed, grouped = (equations_of(device, "born", x, False, nodes=3)[1] for x in (True, False))
    y = random_state(listed)
    moved = as_matrices(grouped, grouped.coordinates.restored(listed.coordinates.keys, y), 4)
    for S, matrix in as_matrices(listed, y, 4).items():
        assert (moved[S] == matrix).all()
