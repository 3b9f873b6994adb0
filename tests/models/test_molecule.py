import numpy as np
import pytest
import qutip
from scipy.special import expit

import dynamics as dyn
from dynamics.device.snapshot import Snapshot
from models import vibrating_molecule


def rate_equation(energy, g, kT, bias, levels=30):
    """The current over Γ, with Franck–Condon factors from QuTiP's displacement operator."""
    factors = np.abs(qutip.displace(200, g).full()[:levels, :levels]) ** 2
    cost = energy - g**2 + np.arange(levels) - np.arange(levels)[:, None]
    (enter, leave), (enter_right, leave_right) = (
        [factors * expit(sign * (mu - cost) / kT) for sign in (1, -1)]
        for mu in (bias / 2, -bias / 2)
    )
    rates = np.block([[0 * cost, leave + leave_right], [(enter + enter_right).T, 0 * cost]])
    rates -= np.diag(rates.sum(axis=0))
    rates[0] = 1
    empty, filled = np.linalg.solve(rates, np.eye(2 * levels)[0]).reshape(2, -1)
    return empty @ enter.sum(axis=1) - filled @ leave.sum(axis=0)


def warnings_of(device, *states):
    rho = np.array([state.full() for state in states])
    rows, columns = np.nonzero(rho.any(axis=0))
    return device.state_warnings(rows, columns, rho[:, rows, columns])


@pytest.mark.parametrize(
    ("energy", "g", "kT", "bias"),
    [(9, 3, 0.05, 3), (16, 4, 0.05, 3), (4.2, -2, 0.1, -4), (0.3, 0.5, 0.1, 3), (1, 1, 0.8, 0.5)],
)
def test_the_default_levels_give_the_franck_condon_current(energy, g, kT, bias):
    device = vibrating_molecule(energy, 1, g, 1e-9, kT, bias=bias)
    state = dyn.steady_state(device, "markov")
    assert state.current["L"] / 1e-9 == pytest.approx(rate_equation(energy, g, kT, bias), rel=3e-4)
    assert device.hamiltonian.dims[1] <= 16
    assert warnings_of(device, state.state) == []


@pytest.mark.parametrize(("energy", "g", "bias"), [(9, 3, 3), (16, 4, 3), (0, 0.2, 5)])
def test_too_few_levels_get_a_warning(energy, g, bias):
    device = vibrating_molecule(energy, 1, g, 1e-6, 0.05, bias=bias, levels=8)
    assert "cut to 8 levels" in warnings_of(device, dyn.steady_state(device, "born").state)[0]


@pytest.mark.parametrize(
    "bias", [dyn.Step(0, 4), dyn.Pulse(0, 4, 1, 5), dyn.Sine(2, 2, 0.1), lambda t: 4.0 * (t > 2)]
)
def test_the_levels_suffice_for_the_highest_bias(bias):
    def levels(bias):
        return vibrating_molecule(1, 1, 1, 0.01, 0.1, bias=bias).hamiltonian.dims[1]

    assert levels(bias) >= levels(4) > levels(0)


def test_a_step_is_followed_through_the_first_swings():
    def current(levels):
        device = vibrating_molecule(2.25, 1, 1.5, 0.05, 0.1, 10, dyn.Step(0, 2), levels)
        return dyn.evolve(device, np.linspace(0, 8, 9), "born", tolerance=1e-3).current["L"]

    many = current(22)
    assert current(None) == pytest.approx(many, abs=5e-4 * many.max())


def test_a_sudden_start_in_a_basis_for_steady_states_gets_a_warning():
    device = vibrating_molecule(4, 1, 2, 0.05, 0.1, 10, 2)
    states = dyn.evolve(device, [0, 5], "born", "empty", tolerance=1e-2).states
    assert "serve for slow changes" in warnings_of(device, *states)[0]


@pytest.mark.parametrize("g", [0.4, 3])
def test_damping_cools_the_vibration_in_its_well_to_the_mean_temperature(g):
    device = vibrating_molecule(g**2, 1, g, 1e-3, (0.2, 0.4), damping=1)
    H = device.H()
    c_ops = [qutip.Qobj(x, dims=H.dims) for x in Snapshot(device, 0).jumps]
    energies, states = (
        H - 100 * device.orbitals["dot"].dag() * device.orbitals["dot"]
    ).eigenstates()
    assert energies[:3] == pytest.approx([-100, -99, -98], abs=1e-3)
    times, thermal = np.array([0, 0.5, 6]), 1 / np.expm1(1 / 0.3)
    quanta = qutip.mesolve(H, states[1], times, c_ops, e_ops=H).expect[0]
    assert quanta == pytest.approx(thermal + (1 - thermal) * np.exp(-times), abs=1e-3)


def test_laboratory_units_and_a_moving_level():
    lab = vibrating_molecule(
        dyn.Step(0, "2 mV"), "1000 µeV", 0.5, 0.1, 0.1, bias="1 mV", levels=4, units="meV"
    )
    assert lab.H(0) == vibrating_molecule(2, 1, 0.5, 0.1, 0.1, levels=4).H()
    assert (lab.units.time, lab.leads[0].mu(0)) == ("ps", pytest.approx(0.5))


@pytest.mark.parametrize("changes", [{"damping": -1}, {"levels": 1}, {"frequency": 0}])
def test_impossible_molecules_are_refused(changes):
    given = {"energy": 0, "frequency": 1, "coupling": 1, "gamma": 1, "kT": 1}
    with pytest.raises(dyn.InputError, match=next(iter(changes))):
        vibrating_molecule(**given | changes)
