import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import dynamics as dyn
from models import (
    AndersonFormulas,
    anderson,
    double_dot,
    flux_ring,
    lead_self_energies,
    vibrating_molecule,
)

OMEGA = np.linspace(-4, 6, 11)


@pytest.mark.parametrize("zeeman", [0.0, 0.4])
@pytest.mark.parametrize("bandwidth", [None, 8.0])
def test_the_general_solver_equals_the_closed_form(zeeman, bandwidth):
    parameters = (-1.5, 5, (0.6, 0.4), 0.1, bandwidth, 1.2, zeeman)
    formulas, device = AndersonFormulas(*parameters), anderson(*parameters)
    state = dyn.steady_state(device, tolerance=1e-7)
    assert state.current["L"] == pytest.approx(formulas.current, rel=1e-6)
    assert state.state.diag().real[[0, 2, 1, 3]] == pytest.approx(formulas.populations, abs=1e-6)
    phi = dyn.spectral_function(device, OMEGA, tolerance=1e-7).phi
    for index, spin in enumerate(("up", "down")):
        assert phi[:, index, index] == pytest.approx(formulas.kondo(OMEGA, spin), abs=1e-6)


def test_lambda_and_kappa_are_elements_of_the_propagator():
    parameters = (-1.5, 5, (0.6, 0.4), 0.1, 8.0, 1.2, 0.4)
    device = anderson(*parameters)
    rho, (up, down) = dyn.steady_state(device, tolerance=1e-8).state, device.orbitals.values()
    (forward,), (backward,) = dyn.propagator(device, [0.7]), dyn.propagator(device, [-0.7])
    added, removed, other = forward(up.dag() * rho), backward(up * rho), down.dag() * down
    expected = [
        (up * (1 - other) * added).tr(),
        (up * other * added).tr(),
        (up.dag() * (1 - other) * removed).tr(),
        (up.dag() * other * removed).tr(),
    ]
    assert AndersonFormulas(*parameters).lambda_kappa(0.7) == pytest.approx(expected, abs=1e-6)


def test_hartree_fock_is_exact_without_interaction_and_self_consistent_with_it():
    free = (0.5, 0, (0.6, 0.4), 0.2, None, 2.0)
    exact = dyn.steady_state(anderson(*free), "exact", tolerance=1e-7)
    assert AndersonFormulas(*free).hartree_fock_current == pytest.approx(exact.current["L"], 1e-6)
    formulas = AndersonFormulas(-1, 3, (0.5, 0.5), 0.2, zeeman=0.3)
    filled = quad(lambda w: formulas.hartree_fock(w).real * expit(-w / 0.2), -np.inf, 10)[0] / np.pi
    assert formulas.hartree_fock_occupations[0] == pytest.approx(filled, abs=1e-6)


@pytest.mark.parametrize("side", [0, 1])
def test_self_energies_against_a_principal_value(side):
    def weight(omega):
        return 0.8 * 9 / ((omega - 0.3) ** 2 + 9) * expit((omega - 0.3) / 0.2 * (2 * side - 1))

    shift = -quad(weight, -3000, 3000, weight="cauchy", wvar=1.1, limit=500)[0] / (2 * np.pi)
    found = lead_self_energies(1.1, 0.8, 0.2, 0.3, 3.0)[side]
    assert found == pytest.approx(shift - 0.5j * weight(1.1), abs=1e-6)


def test_the_double_dot_at_large_bias():
    """With at most one electron, the Bloch equations of the two levels have a closed form."""
    device = double_dot((0.3, 0), 0.4, 0, (0.6, 0.5), 1.0, bias=2e4, interdot_U=1e8, spin=False)
    # In second order each lead lowers its own level by Γ/2π · ln(U/μ).
    shift = (0.6 - 0.5) / (2 * np.pi) * np.log(1e8 / 1e4)
    expected = 0.16 * 0.5 / (0.16 * (2 + 0.5 / 0.6) + 0.5**2 / 4 + (0.3 - shift) ** 2)
    assert dyn.steady_state(device, "markov").current["L"] == pytest.approx(expected, rel=1e-3)


def test_the_ring_is_periodic_and_even_in_the_flux():
    def current(flux):
        ring = flux_ring((0.1, 0.3, -0.2), 0.5, flux, 0.4, 0.1, bias=0.6)
        return dyn.steady_state(ring, "exact", tolerance=1e-7).current["L"]

    assert [current(1.2), current(-0.2)] == pytest.approx([current(0.2)] * 2, rel=1e-6)
    assert current(0.5) != pytest.approx(current(0.2), rel=0.05)


def test_the_molecule_in_equilibrium_feels_the_polaron_shift():
    molecule = vibrating_molecule(0.3, 1.0, 0.5, 1e-4, 0.2, levels=10)
    state = dyn.steady_state(molecule, "born")
    assert state.occupation["dot"] == pytest.approx(expit(-(0.3 - 0.25) / 0.2), abs=1e-4)


@pytest.mark.slow
def test_the_command_works_beside_a_users_own_models_file(tmp_path, warm):
    (tmp_path / "models.py").write_text("raise SystemExit('the library imported models')")
    command = [sys.executable, "-m", "dynamics", "steady", warm, "--json"]
    assert "scba" in json.loads(subprocess.check_output(command, cwd=tmp_path))
    code = "import dynamics as dyn; print(len(dyn.__all__) > 0)"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "True\n"
    )
