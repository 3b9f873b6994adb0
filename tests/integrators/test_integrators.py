import numpy as np
import pytest
from scipy.linalg import expm

from dynamics.integrators import krylov
from dynamics.integrators.radau import Jacobian
from dynamics.integrators.stepping import integrate


def test_krylov_follows_a_stiff_ringing_system_over_five_decades():
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(150, 150)) / 5
    A = skew - skew.T - np.diag(np.geomspace(1e-2, 1e4, 150))
    start, times = rng.normal(size=150) / 12, np.geomspace(1e-3, 100, 16)
    problem = krylov.Problem(
        lambda shift: np.linalg.inv(shift * np.eye(150) - A).dot,
        None,
        lambda rows: rows[:, :3],
        lambda _, errors: np.abs(errors).max(axis=1) / 1e-7,
        state_tolerance=1e-7,
        typical=5.0,
        fastest=1e4,
    )
    values = np.concatenate([w.values for w in krylov.propagate(problem, start, times, 100.0)])
    assert np.abs(values - [(expm(A * t) @ start)[:3] for t in times]).max() < 1e-6


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_radau_crosses_a_stiff_driven_system_in_few_steps(tolerance):
    """Each y relaxes to sin t, and starts on it."""
    rates, calls, seen = np.array([1, 1e3 + 50j, 1e8]), [], {}

    def derivative(t, y):
        calls.append(t)
        return -rates * (y - np.sin(t)) + np.cos(t)

    integrate(
        derivative,
        np.zeros(3, complex),
        (0.0, 10.0),
        np.array([2.0, 7.0]),
        seen.__setitem__,
        tolerance=tolerance,
        scale=np.ones(3),
        first_step=0.1,
        max_step=2.0,
        jacobian=Jacobian(lambda t: lambda shift: lambda b: b / (shift + rates)),
    )
    assert max(np.abs(y - np.sin(t)).max() for t, y in seen.items()) < 10 * tolerance
    assert len(calls) < 3000
