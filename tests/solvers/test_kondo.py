"""`converged` in the cold, against what is known exactly of the Anderson dot. Δ = Γ_L = Γ_R = 1."""

import math

import pytest
from scipy.integrate import quad

import dynamics as dyn
from models import anderson


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def bethe(U):
    """The spin and charge susceptibilities over those at U = 0 (Zlatić and Horvatić)."""
    u = U / math.pi

    def spin(x):
        return math.exp(-(x**2) / (2 * u)) * math.cos(math.pi * x / 2) / (1 - x**2)

    def charge(x):
        return math.exp(-(x**2) / (2 * u)) / (1 + (math.pi * u / 2 + x) ** 2)

    s = (
        math.exp(math.pi**2 * u / 8)
        * math.sqrt(2 / (math.pi * u))
        * quad(spin, 0, 30, points=[1])[0]
    )
    return s, quad(charge, -30, 30)[0] / math.sqrt(2 * math.pi * u)


def conductance(dot, bias=0, **numerics):
    """In 2e²/h, and the occupation of one spin."""
    found = dyn.sweep(dot, {"bias": [bias]}, "converged", **numerics)
    assert not found.failures
    return math.pi * found.dIdV["L"][0], found.occupation["dot_up"][0]


@pytest.mark.parametrize(
    ("U", "energy"), [(4, -2), (4, -0.5), (6, -6.5), slow(8, -4), slow(8, -1.5)]
)
def test_friedels_rule(U, energy):
    G, n = conductance(anderson(energy, U, 1.0, 0))
    assert math.sin(math.pi * n) ** 2 == pytest.approx(G, rel=1e-2)


def test_friedels_rule_for_the_spectrum():
    dot = anderson(-1, 4, 1.0, 0)
    A = dyn.spectral_function(dot, [0.0], "converged").A["dot_down"][0]
    n = dyn.steady_state(dot, "converged").occupation["dot_up"]
    assert math.pi * A == pytest.approx(math.sin(math.pi * n) ** 2, rel=1e-2)


@pytest.mark.parametrize("U", [2, 4, slow(6), slow(8)])
def test_the_susceptibilities_of_the_bethe_ansatz(U):
    s, c = bethe(U)
    # The tolerance of an occupation is absolute, so it must be well below the small change.
    field, shift = 0.02 / s, 0.05
    n = dyn.steady_state(
        anderson(-U / 2, U, 1.0, 0, zeeman=field), "converged", tolerance=5e-5
    ).occupation
    assert n["dot_down"] - n["dot_up"] == pytest.approx(2 * s * field / math.pi, rel=1e-2)
    n = dyn.steady_state(anderson(shift - U / 2, U, 1.0, 0), "converged", tolerance=2e-5).occupation
    assert 1 - sum(n.values()) == pytest.approx(2 * c * shift / math.pi, rel=1e-2)


@pytest.mark.parametrize("U", [2, slow(4)])
def test_oguris_coefficient(U):
    s, c = bethe(U)
    bias, p, q = 0.25 / s, (s + c) / 2, (s - c) / 2
    G = conductance(anderson(-U / 2, U, 1.0, 0), bias, tolerance=1e-3)[0]
    assert pytest.approx(3 * (p**2 + 5 * q**2) * bias**2 / 12, rel=0.1) == 1 - G


@pytest.mark.parametrize(("kT", "G"), [(0.1009, 0.080), slow(0.03364, 0.119), slow(0.01121, 0.187)])
def test_the_numerical_renormalization_group_at_a_large_U(kT, G):
    """From NRG Ljubljana's test `legacy_conductance_qs`, whose band ends at 100Δ; good to 2%."""
    assert conductance(anderson(-10, 20, 1.0, kT))[0] == pytest.approx(G, rel=0.03)
