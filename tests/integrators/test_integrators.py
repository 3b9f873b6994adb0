import numpy as np
import pytest
from scipy.linalg import expm

import dynamics as dyn
from dynamics.integrators import krylov
from dynamics.integrators.exponential import ExponentialAdams, History
from dynamics.integrators.linear_systems import solve_iteratively
from dynamics.integrators.radau import Jacobian, ResolventRadau
from dynamics.integrators.stepping import integrate


def test_adams_regains_its_order_once_its_steps_stay_short():
    history = History(np.zeros(1), 5)
    for t in [0, 1, 2, *(2 + 1e-3 * np.arange(1, 8))]:
        history.add(t, np.array([t]))
    assert np.diff(history.times) == pytest.approx([1e-3] * 4)
    assert history.values[:, 0] == pytest.approx(history.times)


def test_krylov_follows_a_stiff_ringing_system_over_five_decades():
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(150, 150)) / 5
    A = skew - skew.T - np.diag(np.geomspace(1e-2, 1e4, 150))
    start, times = rng.normal(size=150) / 12, np.geomspace(1e-3, 100, 16)
    problem = krylov.Problem(
        lambda shift: np.linalg.inv(shift * np.eye(150) - A).dot,
        None,
        lambda rows: rows[:, :3],
        lambda times, values, errors: np.abs(errors).max(axis=1) / 1e-7,
        state_tolerance=1e-7,
        typical=5.0,
        fastest=1e4,
    )
    values = np.concatenate([w.values for w in krylov.propagate(problem, start, times, 100.0)])
    assert np.abs(values - [(expm(A * t) @ start)[:3] for t in times]).max() < 1e-6


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_radau_crosses_a_stiff_driven_system_in_few_steps(tolerance):
    """Each y relaxes to sin t, and starts on it."""
    rates, calls, misses = np.array([1, 1e3 + 50j, 1e8]), [], []

    def derivative(t, y):
        calls.append(t)
        return -rates * (y - np.sin(t)) + np.cos(t)

    def check(solver):
        middle = np.array([(solver.t + solver.t_old) / 2])
        misses.append(np.abs(solver.dense_output()(middle) - np.sin(middle)).max())
        misses.append(np.abs(solver.dense_output().integrals(middle) - 1 + np.cos(middle)).max())

    integrate(
        ResolventRadau,
        derivative,
        np.zeros(3, complex),
        (0.0, 10.0),
        check,
        weight=np.ones(3) / tolerance,
        integrand=lambda t, y: y,
        first_step=0.1,
        max_step=2.0,
        jacobian=Jacobian(lambda t: lambda shift: lambda b: b / (shift + rates)),
    )
    assert max(misses) < 10 * tolerance
    assert len(calls) < 3000


@pytest.mark.parametrize("points", [3, 5])
def test_the_exponential_method_has_its_predictors_order_however_stiff_its_diagonal(points):
    decay = np.array([3 + 2j, 1e6 - 5j])

    def remainder(t, y):  # the solution is sin t
        return decay * np.sin(t) + np.cos(t) + 0.5 * (y - np.sin(t))[::-1]

    def error(step):
        options = {"history": History(decay, points), "weight": np.zeros(2), "max_step": step}
        start = np.zeros(2, complex)
        final = integrate(
            ExponentialAdams, remainder, start, (0, 12), id, first_step=1e-3, **options
        )
        return np.abs(final - np.sin(12)).max()

    assert np.log2(error(1 / 8) / error(1 / 16)) == pytest.approx(points, abs=0.4)


def test_gmres_finds_a_slow_mode_that_the_residual_hides():
    values = np.append(1e-6, np.linspace(0.5, 1.5, 199))
    assert solve_iteratively(
        lambda x: values * x, values.copy(), 1e-4, margin=1e4
    ) == pytest.approx(1, abs=1e-3)
    hopeless = np.geomspace(1e-14, 1, 5000)
    with pytest.raises(dyn.ConvergenceError, match="stalled"):
        solve_iteratively(lambda x: hopeless * x, np.ones(5000), 1e-6)
